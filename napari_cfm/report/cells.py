"""The chapters about single cells: their counts, and the scores that rest on them."""

from collections.abc import Mapping, Sequence

import numpy as np

from napari_cfm.annotations.exchange import complete_colours
from napari_cfm.annotations.named_regions import area_polygons
from napari_cfm.annotations.nuclei import Nuclei, counts_text
from napari_cfm.annotations.regions import shared_polygons
from napari_cfm.base.errors import CfmError
from napari_cfm.ihc import ki67
from napari_cfm.renderings.overlays import outline_rendering, rgb
from napari_cfm.report.document import Block, Illustration, ReportTable, Text
from napari_cfm.report.figures import FigurePanel, pictures_figure
from napari_cfm.report.findings import Findings
from napari_cfm.scores import ihc, tumour
from napari_cfm.slides.slide import Slide
from napari_cfm.spatial.cell_statistics import Measure, cell_statistics

_PICTURE_PX = 1000
_MAX_DOTS = 50_000


def counts_sentence(found: Findings) -> str:
    if found.statistics is None:
        return ""
    counts = counts_text(found.statistics.counts)
    return f"Cells: {counts or 'none'} ({found.cells_source})."


def cell_blocks(found: Findings) -> list[Block]:
    if found.statistics is None:
        return []
    measures = found.statistics.measures()
    remark = (
        f"Counted in {'a part of the' if len(found.cell_regions) else 'the whole'} image: "
        f"{found.cells_source}."
    )
    if not found.cells_are_complete:
        measures = [each for each in measures if each.name.startswith("Count") and " in " not in each.name]
        remark += " Not every cell is marked, so shares and densities would mislead and are left out."
    blocks: list[Block] = [Text(remark)]
    if found.nuclei is not None:
        nuclei = found.nuclei[found.statistics.was_counted]
        blocks.append(
            _nuclei_figure("cells", found.slide, nuclei, complete_colours(nuclei.cells, found.record.colours))
        )
    blocks += [_measures("cells", measures), *_by_region(found)]
    if found.tumour is not None:
        blocks += [
            _measures("tumour areas", found.tumour.measures(found.cell_regions)),
            Text(tumour.CAVEAT, "note"),
        ]
    return blocks


def score_blocks(found: Findings) -> list[Block]:
    blocks: list[Block] = []
    if (score := found.ihc_score) is not None:
        thresholds = ", ".join(f"{each:g}" for each in score.settings.thresholds)
        blocks += [
            Text(f"{found.scored_section or found.slide.name}: {score.sentence}"),
            _nuclei_figure("scored cells", found.slide, score.labelled()[0], ihc.COLOURS),
            _measures("scores", score.measures()),
            Text(f"DAB in the {score.settings.compartment} is 1+, 2+ and 3+ above {thresholds}.", "note"),
        ]
    if (phenotypes := found.phenotypes) is not None:
        cells = phenotypes.labelled()[0]
        limits = ", ".join(f"{name} {phenotypes.thresholds[name]:g}" for name in phenotypes.measured.markers)
        blocks += [
            _nuclei_figure("phenotypes", found.slide, cells, phenotypes.colours),
            _measures("phenotypes", phenotypes.measures(found.slide)),
            Text(f"Positive above: {limits}.", "note"),
        ]
    return blocks


def ki67_blocks(found: Findings) -> list[Block]:
    if (result := found.ki67) is None:
        return []
    colours = {name: "#" + bytes(colour).hex() for name, colour in ki67.COLOURS.items()}
    caption = "The interval covers the luck of sampling, not errors of staining or detection."
    counts = [[result.positive, result.negative, f"{result.index:.3f}"]]
    return [
        Text(result.sentence),
        _nuclei_figure("ki67", found.ki67_slide or found.slide, result.labelled, colours, caption),
        ReportTable("ki67", ["Positive", "Negative", "Index"], counts, is_numeric=False),
    ]


def _measures(name: str, measures: Sequence[Measure]) -> ReportTable:
    full = ["measure", "value", "unit"], [list(each) for each in measures]
    shown = [[each.name, each.text] for each in measures]
    return ReportTable(name, ["Measure", "Value"], shown, full=full, is_numbered=name == "cells")


def _by_region(found: Findings) -> list[Block]:
    if found.nuclei is None or found.found is None:
        return []
    names, rows, regions = list(found.nuclei.counts()), [], found.record.regions
    for region in (each for each in regions if not each.is_excluded):
        try:
            polygons = shared_polygons(
                area_polygons(regions, region.name, found.slide.shape), found.found.searched
            )
            own = cell_statistics(found.nuclei.cells, found.slide, polygons)
        except CfmError:
            rows.append([region.name, *["–"] * (len(names) + 1)])
        else:
            area = Measure("", own.tissue_mm2, "mm²").text
            rows.append([region.name, *(f"{own.counts.get(name, 0):,}" for name in names), area])
    return [ReportTable("regions", ["Region", *names, "Tissue"], rows, is_numbered=False)] if rows else []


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
