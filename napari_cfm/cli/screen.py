"""`napari-cfm screen`."""

from typing import Annotated, Literal

import typer

from napari_cfm.base.cluster import connect
from napari_cfm.cli.cohort_options import (
    Negative,
    OutFolder,
    Patients,
    Positive,
    Seed,
    SiteColumn,
    TablePath,
    WordMethod,
    print_top,
    spare_inputs,
)
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, Scheduler, with_image_options
from napari_cfm.cli.results_folder import check_folder
from napari_cfm.cli.training_options import cases_of


@with_encoding
@with_image_options
def screen(
    manifest: Patients,
    table: TablePath,
    out: OutFolder,
    feature: Annotated[
        list[str] | None,
        typer.Option("--feature", "--target", metavar="NAME", help="Screen only this; repeatable."),
    ] = None,
    positive: Positive = None,
    negative: Negative = None,
    quantile: Annotated[
        float | None, typer.Option(help="Split only here, instead of at nine deciles.")
    ] = None,
    engine: Annotated[
        Literal["auto", "fast", "exact"], typer.Option(help="auto is exact if that takes a minute or less.")
    ] = "auto",
    confirm: Annotated[
        int, typer.Option(metavar="N", help="Repeat the fast engine's N best hits exactly.")
    ] = 200,
    folds: Annotated[
        Literal["patients", "sites"], typer.Option(help="sites: never train on a tested patient's site.")
    ] = "patients",
    site: SiteColumn = None,
    fdr: Annotated[
        Literal["bh", "by"], typer.Option(help="Benjamini-Hochberg, or the stricter Benjamini-Yekutieli.")
    ] = "bh",
    alpha: Annotated[float, typer.Option(help="The false discovery rate.")] = 0.05,
    permutations: Annotated[
        int | None, typer.Option(metavar="N", help="Shuffled features, which check the p-values.")
    ] = None,
    min_cases: Annotated[int, typer.Option(metavar="N", help="The fewest patients on either side.")] = 5,
    best_by: Annotated[
        Literal["evidence", "accuracy"],
        typer.Option(
            help="Report the quantile with the smallest p or, as the paper does, the best accuracy."
        ),
    ] = "evidence",
    method: WordMethod = "learnt",
    seed: Seed = 0,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Find the features of a table that the images predict. Repeat an interrupted command to resume it."""
    from napari_cfm.cohort.results import ScreenResults
    from napari_cfm.cohort.screening import screen_cohort
    from napari_cfm.cohort.settings import ScreenSettings
    from napari_cfm.report.cohort_figures import export

    settings = ScreenSettings.checked(
        method=method,
        engine=engine,
        folds=folds,
        site_column=site,
        positive=positive or (),
        negative=negative or (),
        quantile=quantile,
        best_by=best_by,
        min_cases=min_cases,
        fdr=fdr,
        alpha=alpha,
        permutations=permutations,
        confirm=confirm,
        seed=seed,
    )
    cases = cases_of(manifest, image_options, need_points=False)
    check_folder(out)
    spare_inputs((out / name for name in ScreenResults.TABLES), manifest, table)
    with connect(scheduler) as cluster, progress_bar() as progress:
        results = screen_cohort(
            cases, table, settings, features=feature or (), cluster=cluster, progress=progress
        )
    export(results, out)
    note("\n".join(results.notes))
    if as_json:
        print_json(
            {"results": str(out / "results.csv"), "engine": results.settings.engine, **results.counts()}
        )
    else:
        columns = ["feature", "n", "balanced_accuracy", "auc", "q", "significant", "sites"]
        print_top(results.summary(), results.frame, columns, out)
