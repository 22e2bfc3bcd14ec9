"""`napari-cfm quadrat`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.cli.common import AsJson, Mpp, note, print_json, progress_bar, with_encoding

if TYPE_CHECKING:
    from napari_cfm.quadrats.comparison import QuadratSize

SidePx = Annotated[float | None, typer.Option(metavar="N", help="The quadrats' side in pixels.")]
SideUm = Annotated[float | None, typer.Option(metavar="N", help="The quadrats' side in µm.")]
SidePercent = Annotated[
    float | None, typer.Option(metavar="N", help="In percent of the width; 10 by default.")
]
_Threshold = Annotated[float | None, typer.Option(metavar="T", help="For this map alone.")]
_Class = Annotated[str | None, typer.Option(metavar="CLASS", help="If this map is a file of cells.")]


def quadrat_size(side_px: float | None, side_um: float | None, side_percent: float | None) -> QuadratSize:
    from napari_cfm.quadrats.comparison import QuadratSize

    sides: dict[Any, float | None] = {"px": side_px, "um": side_um, "percent": side_percent}
    given = [QuadratSize(value, unit) for unit, value in sides.items() if value is not None]
    if len(given) > 1:
        raise CfmError(
            "The quadrats' size is given twice. Use one of --side-px, --side-um and --side-percent."
        )
    size = given[0] if given else QuadratSize()
    size.in_px(1, 1.0)
    return size


@with_encoding
def quadrat(
    a: Annotated[
        Path, typer.Argument(help="A heatmap, a grey image, an IHC image (its DAB) or a file of cells.")
    ],
    b: Annotated[Path, typer.Argument(help="Another, of the same image.")],
    side_px: SidePx = None,
    side_um: SideUm = None,
    side_percent: SidePercent = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="T", help="A pixel holds the signal above this: 0, or 0.2 for DAB."),
    ] = None,
    threshold_a: _Threshold = None,
    threshold_b: _Threshold = None,
    share: Annotated[
        float | None,
        typer.Option(
            metavar="0..1",
            help="A quadrat holds it above this share of pixels: by default the map's average.",
        ),
    ] = None,
    class_a: _Class = None,
    class_b: _Class = None,
    tissue: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="Test only on this image's tissue.")
    ] = None,
    figure: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Plot the result against size and threshold, as PNG or SVG."),
    ] = None,
    mpp: Mpp = None,
    as_json: AsJson = False,
) -> None:
    """Test whether two maps of one image are co-localised."""
    from napari_cfm.quadrats.comparison import compare
    from napari_cfm.quadrats.display import result_lines
    from napari_cfm.quadrats.maps import tissue_map
    from napari_cfm.sections.map_files import holds_cells, read_cells_map, read_map
    from napari_cfm.slides.open import open_slide
    from napari_cfm.slides.options import SlideOptions
    from napari_cfm.slides.slide import ORDINARY_PX

    size = quadrat_size(side_px, side_um, side_percent)
    SlideOptions().changed("--mpp", mpp=mpp)
    slide = open_slide(tissue, mpp) if tissue else None
    images = {path: read_map(path) for path in (a, b) if not holds_cells(path)}
    described: dict[Path, Any] = images | ({tissue: slide} if tissue else {})
    if not described:
        raise CfmError(
            f"{a.name}: files of cells do not say how large their image is. Name it with --tissue."
        )
    if len({each.shape for each in described.values()}) > 1:
        sizes = " but ".join(
            f"{path.name} is {each.shape[1]} x {each.shape[0]} px" for path, each in described.items()
        )
        raise CfmError(f"The maps must cover the same image: {sizes}. Align them with `napari-cfm register`.")
    shape = next(iter(described.values())).shape
    mpp = mpp or next((each.mpp for each in described.values() if each.mpp), None)
    maps = []
    for path, name, own in ((a, class_a, threshold_a), (b, class_b, threshold_b)):
        one = images.get(path) or read_cells_map(path, name, shape, slide)
        limit = threshold if own is None else own
        maps.append(replace(one, threshold=limit) if limit is not None and one.is_graded else one)
    if slide is None and shape[0] * shape[1] > ORDINARY_PX:
        note(
            "Warning: a slide's glass makes any two maps look co-localised. Leave it out with --tissue SLIDE."
        )
    with progress_bar() as progress:
        mask = tissue_map(slide, progress) if slide else None
        pair = {"Quadrat test": (maps[0], maps[1])}
        comparisons = compare(
            pair, size, mpp=mpp, mask=mask, share=share, vary=bool(figure), progress=progress
        )
    if figure is not None:
        from napari_cfm.report.figures import save_figure
        from napari_cfm.report.quadrat_figures import sensitivity_figure

        save_figure(sensitivity_figure(comparisons, mpp), figure)
    result = comparisons[0].result
    print_json(result.as_dict()) if as_json else typer.echo("\n".join(result_lines(result)))
