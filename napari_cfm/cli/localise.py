"""`napari-cfm localise`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import portion
from napari_cfm.cli.cohort_options import OutFolder, Patients, print_top, spare_inputs
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, with_image_options
from napari_cfm.cli.results_folder import check_folder
from napari_cfm.cli.training_options import cases_of


@with_encoding
@with_image_options
def localise(
    manifest: Patients,
    out: OutFolder,
    screen: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A screen, whose hits are the markers.")
    ] = None,
    top: Annotated[int, typer.Option(min=1, metavar="N", help="How many of its hits.")] = 20,
    feature: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="This feature of the screen instead; repeatable.")
    ] = None,
    model: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="M.cfm", help="A marker's model, or one of cells instead of the starter; repeatable."
        ),
    ] = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Find where markers live: correlate their heatmaps with the cancer, lymphocyte and stroma maps."""
    from napari_cfm.cohort import localisation
    from napari_cfm.cohort.results import load_results
    from napari_cfm.models.store import load_model
    from napari_cfm.report.cohort_figures import export

    models = [load_model(path) for path in model or ()]
    markers = [each for each in models if each.card.kind == "molecular"]
    if screen is None and (feature or not markers):
        raise CfmError(
            "There are no markers to look for. Give a screen's folder (--screen) or a marker's --model."
        )
    cases = cases_of(manifest, image_options, need_points=False)
    check_folder(out)
    spare_inputs((out / name for name in localisation.Localisation.TABLES), manifest)
    with progress_bar() as progress:
        if screen is not None:
            markers += localisation.marker_models(
                load_results(screen), feature or (), top, portion(progress, 0, 0.05)
            )
        cell_models = [each for each in models if each.card.kind != "molecular"]
        result = localisation.localise(cases, markers, cell_models, portion(progress, 0.05, 1))
    export(result, out)
    for remark in result.notes:
        note(remark)
    if as_json:
        print_json({"patients": len(result.patients), "correlations": result.frame.to_dict("records")})
    else:
        print_top(result.summary(), result.frame, ["marker", "compartment", "correlation", "q"], out)
