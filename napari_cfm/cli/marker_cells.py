"""`napari-cfm marker-cells`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.cli.cohort_options import OutFolder, Patients, print_top, spare_inputs
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, with_image_options
from napari_cfm.cli.results_folder import check_folder
from napari_cfm.cli.training_options import cases_of


@with_encoding
@with_image_options
def marker_cells(
    manifest: Patients,
    model: Annotated[Path, typer.Option(metavar="M.cfm", help="A marker's model.")],
    out: OutFolder,
    cell_model: Annotated[
        Path | None, typer.Option(metavar="M.cfm", help="Names the cells instead of the starter.")
    ] = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Say which cells carry a marker's evidence, and show the most telling ones."""
    from napari_cfm.cohort import marker_cells as analysis
    from napari_cfm.models.cell.starter import starter_model
    from napari_cfm.models.store import load_model
    from napari_cfm.report.cohort_figures import export

    marker, finder = load_model(model), load_model(cell_model) if cell_model else starter_model()
    if marker.card.kind != "molecular":
        raise CfmError(
            f"{model}: it maps cells, not a marker. Choose a model trained with --table or --spatial."
        )
    cases = cases_of(manifest, image_options, need_points=False)
    check_folder(out)
    spare_inputs((out / name for name in analysis.MarkerCells.TABLES), manifest)
    with progress_bar() as progress:
        result = analysis.marker_cells(cases, marker, finder, progress)
    export(result, out)
    for remark in result.notes:
        note(remark)
    if as_json:
        print_json(
            {
                "marker": result.marker,
                "sentence": result.summary(),
                "classes": result.frame.to_dict("records"),
            }
        )
    else:
        print_top(result.summary(), result.frame, list(result.frame), out)
