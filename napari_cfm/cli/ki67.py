"""`napari-cfm ki67`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar
from napari_cfm.cli.image_options import ImageOptions, Organ, with_image_options
from napari_cfm.cli.score import CountedCells, tumour_model


@with_image_options
def ki67(
    image: Annotated[Path, typer.Argument(help="An H-DAB image or whole slide.")],
    model: Annotated[
        Path | None,
        typer.Option(metavar="M.cfm", help="Your model of cancer in IHC, in place of the starter."),
    ] = None,
    threshold: Annotated[
        float | None,
        typer.Option(
            help="DAB's optical density in a positive nucleus: 0.2 (weak, the default), 0.4, 0.6 (strong)."
        ),
    ] = None,
    stains: Annotated[
        Literal["estimated", "standard"], typer.Option(help="Where the stains' colours come from.")
    ] = "estimated",
    diameter_px: Annotated[
        float | None, typer.Option(help="Of a typical nucleus; estimated by default.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save every nucleus, as CSV, xlsx or GeoJSON.")
    ] = None,
    cells: CountedCells = None,
    organ: Organ = "",
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Count positive and negative tumour nuclei, and give the Ki67 index."""
    from napari_cfm.annotations.exchange import check_writable_format
    from napari_cfm.scores.ki67 import count_ki67, write_ki67
    from napari_cfm.slides.open import open_slide
    from napari_cfm.stains.separation import DAB_THRESHOLD, stains_of

    slide, cancer_model = open_slide(image, **image_options), tumour_model(model, organ)
    if out is not None:
        check_writable_format(out)
    with progress_bar() as progress:
        result = count_ki67(
            slide,
            threshold=DAB_THRESHOLD if threshold is None else threshold,
            stains=None if stains == "estimated" else stains_of(slide, estimate=False),
            cancer_model=cancer_model,
            diameter_px=diameter_px,
            counted=cells,
            progress=progress,
        )
    if not result.positive + result.negative:
        raise CfmError(f"{slide.name}: {result.sentence} Choose an H-DAB image that shows stained nuclei.")
    if out is not None:
        write_ki67(out, result)
    for remark in result.notes if as_json else ():
        note(remark)
    if result.score.limit:
        note(f"Note: {result.score.limit}")
    print_json(result.as_dict()) if as_json else typer.echo(result.sentence)
