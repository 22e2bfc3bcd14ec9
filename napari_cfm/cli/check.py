"""`napari-cfm check`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import portion
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, with_image_options


@with_encoding
@with_image_options
def check(
    heatmap: Annotated[Path, typer.Argument(help="A heatmap's file.")],
    image: Annotated[Path, typer.Argument(help="The image that it is of.")],
    spots: Annotated[
        Path | None, typer.Option(help="A table, an h5ad file or a Space Ranger folder.")
    ] = None,
    counts: Annotated[
        Path | None, typer.Option(help="The spots' counts, if they are in a file of their own.")
    ] = None,
    section_name: Annotated[
        str, typer.Option("--section", metavar="NAME", help="This image's, if the spots' file holds several.")
    ] = "",
    gene: Annotated[str, typer.Option(metavar="NAME[,NAME...]", help="Of several, the mean is taken.")] = "",
    ihc: Annotated[Path | None, typer.Option(help="A neighbouring IHC section, instead of spots.")] = None,
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The scatter plot, as PNG or SVG.")
    ] = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Check a heatmap against genes measured in spots, or against an IHC section."""
    from napari_cfm.heatmaps.files import read_heatmap
    from napari_cfm.project.cases import Case
    from napari_cfm.sections.saved import SavedSection, SectionSettings
    from napari_cfm.slides.open import open_slide
    from napari_cfm.spots.checking import check_heatmap
    from napari_cfm.spots.sections import MeasuredCase

    if (spots is None) == (ihc is None):
        raise CfmError("Give one measurement to check against: --spots or --ihc.")
    mapped, slide = read_heatmap(heatmap), open_slide(image, **image_options)
    section = SavedSection(ihc, SectionSettings(mpp=image_options.get("mpp"))) if ihc else None
    with progress_bar() as progress:
        case = MeasuredCase(Case(slide=slide), spots, counts, section, section_name)
        measured = case.measure(portion(progress, 0, 0.4))
        found = check_heatmap(mapped, slide, measured, "" if ihc else gene, portion(progress, 0.4, 1))
    if figure is not None:
        from napari_cfm.report.figures import save_figure
        from napari_cfm.report.spot_figures import agreement_figure

        save_figure(agreement_figure(found), figure)
    for remark in found.notes:
        note(f"Warning: {remark}")
    print_json(found.as_dict()) if as_json else typer.echo(
        "\n".join([found.sentence, *map(": ".join, found.rows())])
    )
