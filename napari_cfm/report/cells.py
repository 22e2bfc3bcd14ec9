"""The chapters about single cells: their counts, and the scores that rest on them."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.patches import Polygon

from napari_cfm.annotations.corrections import sources_text
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.renderings.overlays import outline_rendering, rgb
from napari_cfm.report.document import Block, Illustration, ReportTable, Text
from napari_cfm.report.figures import FigurePanel, pictures_figure, plain
from napari_cfm.report.findings import Findings
from napari_cfm.results.figures import Figure
from napari_cfm.results.image import Row
from napari_cfm.results.kinds import IHC_SCORE
from napari_cfm.results.table import TableRow, as_frame
from napari_cfm.scores import ihc
from napari_cfm.scores.tumour import TUMOUR_CAVEAT
from napari_cfm.slides.slide import Slide

_PICTURE_PX = 1000
_MAX_DOTS, _MOST_NAMES = 50_000, 100


def headline_blocks(row: Row) -> list[Block]:
    def line(figure: Figure) -> str:
        subject = "IHC, " * (figure.kind == IHC_SCORE.name)
        return f"{subject}{figure.name}: {figure.text}, {figure.check_text}. {figure.out_of_date}".strip()

    return [Text(line(each), "verdict") for each in row.figures[:3]]


def cell_blocks(found: Findings) -> list[Block]:
    image, figures = found.image, found.of_cells
    if image.nuclei is None or not figures:
        return []
    cells = image.statistics().cells
    areas = [each for each in figures if TUMOUR_CAVEAT in each.caveats]
    blocks: list[Block] = [
        Text(f"{figures[0].source} The cells are {sources_text(cells)}."),
        _nuclei_figure("cells", found.slide, cells, image.colours),
        _figures_table("cells", [each for each in figures if each not in areas], found.numbers_cells),
    ]
    return [*blocks, _figures_table("tumour areas", areas)] if areas else blocks


def score_blocks(found: Findings) -> list[Block]:
    image, figures = found.image, [each for each in found.whole.figures if each not in found.of_cells]
    if not figures:
        return []
    if (phenotypes := image.phenotypes()) is not None:
        picture = _nuclei_figure("phenotypes", found.slide, phenotypes.labelled()[0], phenotypes.colours)
        return [Text(figures[0].source), picture, _figures_table("phenotypes", figures)]
    score = image.score()
    assert score is not None
    return [
        Text(f"{figures[0].source} {score.sentence}"),
        _nuclei_figure("scored cells", found.slide, score.labelled()[0], ihc.COLOURS),
        _figures_table("scores", figures),
    ]


def region_blocks(found: Findings) -> list[Block]:
    """The regions on the image, and each one's headline figures."""
    regions, slide = found.image.record.regions, found.slide
    if not regions:
        return []
    figure = pictures_figure(
        [FigurePanel("Regions", slide.thumbnail(_PICTURE_PX)[0], slide.shape, slide.mpp)], at_least=1
    )
    axes, look = figure.axes[0], {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
    for place, region in enumerate(regions):
        colour, (rows, columns) = "#ff1f3d" if region.is_excluded else "#0050ff", region.polygon.T
        hatch = "//" * region.is_excluded
        axes.add_artist(Polygon(np.column_stack([columns, rows]), fill=False, color=colour, hatch=hatch))
        if place < _MOST_NAMES:
            axes.text(
                columns[rows.argmin()],
                rows.min(),
                plain(region.name[:30]),
                color=colour,
                size=7,
                bbox=look,
                clip_on=True,
            )
    picture = Illustration("regions", figure, "Hatched regions are left out.", is_numbered=False)
    return [picture, *all_figures_blocks([TableRow(row, "", ()) for row in found.rows], "regions")]


def all_figures_blocks(table: Sequence[TableRow], name: str = "figures") -> list[Block]:
    """It shows each row's headline figures, and its file holds the whole table."""
    frame = as_frame(table)
    full = list(frame.columns), frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    shown = [
        [
            row.image,
            row.region,
            figure.name,
            figure.text,
            figure.out_of_date or figure.check_text,
            figure.source,
        ]
        for row, *_ in table
        for figure in row.figures[:3]
    ]
    header = ["Image", "Region", "Figure", "Value", "Checked", "Made by"]
    return [ReportTable(name, header, shown, full=full, is_numeric=False, is_numbered=False)]


def ki67_blocks(found: Findings) -> list[Block]:
    if (result := found.ki67) is None:
        return []
    caption = "The interval covers the luck of sampling, not errors of staining or detection."
    counts = [[result.positive, result.negative, f"{result.index:.3f}"]]
    return [
        Text(result.sentence),
        _nuclei_figure(
            "ki67", found.ki67_slide or found.slide, result.score.labelled()[0], ihc.COLOURS, caption
        ),
        ReportTable("ki67", ["Positive", "Negative", "Index"], counts, is_numeric=False),
    ]


def _figures_table(name: str, figures: Sequence[Figure], is_numbered: bool = False) -> ReportTable:
    states = [each.out_of_date or each.check_text for each in figures]
    full = [
        [each.name, each.value, each.unit, state, each.source]
        for each, state in zip(figures, states, strict=True)
    ]
    shown = [[each.name, each.text, state] for each, state in zip(figures, states, strict=True)]
    header = ["measure", "value", "unit", "checked", "source"]
    return ReportTable(
        name, ["Measure", "Value", "Checked"], shown, full=(header, full), is_numbered=is_numbered
    )


def _nuclei_figure(
    name: str, slide: Slide, nuclei: Nuclei, colours: Mapping[str, str], caption: str = ""
) -> Illustration:
    """The image beside its nuclei: as outlines, or as dots where those would be too small."""
    (pixels, downsample), counts = slide.thumbnail(_PICTURE_PX), nuclei.counts()
    legend = {each: np.divide(rgb(colours[each]), 255) for each in counts}
    marked, has_outlines = pixels.copy(), downsample < 1.5 * nuclei.downsample
    if has_outlines:
        palette = {each: colours.get(each, "#000000") for each in nuclei.names}
        lines = outline_rendering(name, nuclei, slide.shape, palette).overview(_PICTURE_PX)
        marked[lines[..., 3] == 255] = lines[lines[..., 3] == 255, :3]
    title = name.capitalize()
    panels = [
        FigurePanel(slide.name, pixels, slide.shape, slide.mpp),
        FigurePanel(title, marked, slide.shape, slide.mpp, legend=legend),
    ]
    figure = pictures_figure(panels)
    if not has_outlines:
        dots = nuclei[:: len(nuclei) // _MAX_DOTS + 1].cells
        size = float(np.clip(1500 * nuclei.downsample / max(slide.shape), 0.5, 4)) ** 2
        for each, colour in legend.items():
            rows, columns = dots.of(each).T
            figure.axes[1].scatter(columns, rows, size, color=colour, linewidths=0, rasterized=True)
    return Illustration(name, figure, caption, is_numbered=name == "ki67")
