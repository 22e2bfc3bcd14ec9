"""`napari-cfm survival`."""

from typing import Annotated, Literal

import typer

from napari_cfm.cli.cohort_options import OutFolder, Patients, Seed, TablePath, WordMethod, spare_inputs
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, with_image_options
from napari_cfm.cli.results_folder import check_folder
from napari_cfm.cli.training_options import cases_of


@with_encoding
@with_image_options
def survival(
    manifest: Patients,
    table: TablePath,
    out: OutFolder,
    time_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Time to death or last contact; usually found.")
    ] = None,
    event_column: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="1 or dead, 0 or alive; usually found.")
    ] = None,
    unit: Annotated[
        Literal["days", "weeks", "months", "years"] | None,
        typer.Option(help="If the column's name has none."),
    ] = None,
    cut_months: Annotated[
        float, typer.Option(min=0, metavar="N", help="Divides short from long survival.")
    ] = 60,
    use_survivors: Annotated[
        bool, typer.Option("--use-survivors", help="Also learn from living patients followed beyond the cut.")
    ] = False,
    permutations: Annotated[
        int, typer.Option(min=39, metavar="N", help="Runs with shuffled outcomes.")
    ] = 999,
    method: WordMethod = "learnt",
    seed: Seed = 0,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Predict survival: Kaplan-Meier curves, log-rank test, concordance, and a model for heatmaps."""
    from napari_cfm.cohort.survival import Protocol, SurvivalResult, analyse_survival
    from napari_cfm.report.cohort_figures import export

    cases = cases_of(manifest, image_options, need_points=False)
    check_folder(out)
    spare_inputs((out / name for name in SurvivalResult.TABLES), manifest, table)
    with progress_bar() as progress:
        result = analyse_survival(
            cases,
            table,
            Protocol(cut_months, use_survivors, seed, permutations),
            time_column=time_column,
            event_column=event_column,
            unit=unit,
            method=method,
            progress=progress,
        )
    export(result, out)
    note("\n".join(result.notes))
    if as_json:
        print_json({"model": str(out / "survival.cfm"), **result.figures})
    else:
        typer.echo(
            f"{result.summary()}\nSaved in {out}; survival.cfm gives heatmaps, in which red means shorter."
        )
