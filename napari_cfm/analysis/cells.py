"""Finding an image's cells, by themselves or in one pass with its heatmaps."""

from collections.abc import Sequence

import numpy as np

from napari_cfm.analysis.kinds import FoundCells
from napari_cfm.analysis.stamps import Stamp
from napari_cfm.analysis.store import Kept
from napari_cfm.annotations.named_regions import WHOLE_IMAGE
from napari_cfm.annotations.regions import bounds_of, points_inside
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.heatmaps.compute import HeatmapRun
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.finding import Finder, find_nuclei
from napari_cfm.models.model import Model
from napari_cfm.models.suitability import doubts_about
from napari_cfm.slides.slide import Slide


def found_cells(
    slide: Slide,
    model: Model | None,
    regions: Sequence[np.ndarray] = (),
    area: str = WHOLE_IMAGE,
    progress: Progress = silent,
) -> Kept[FoundCells]:
    nuclei = find_nuclei(
        slide, model, bounds_of(regions) if len(regions) else None, progress=portion(progress, 0, 0.97)
    )
    if len(regions):
        nuclei = nuclei[points_inside(regions, nuclei.positions)]
    nuclei = nuclei.in_reading_order()
    nuclei.prepare()
    notes = tuple(doubts_about(slide, [model] if model else []))
    return Kept(FoundCells(nuclei, tuple(regions), area, notes), Stamp.of(slide, model))


def with_earlier(kept: Kept[FoundCells], earlier: Kept[FoundCells] | None) -> Kept[FoundCells]:
    """Finding the cells of one part leaves those of the others, unless they are out of date."""
    new = kept.value
    if earlier is None or earlier.stamp != kept.stamp or not new.searched:
        return kept
    old = earlier.value
    if not old.searched:
        return earlier
    others = old.nuclei[~points_inside(new.searched, old.nuclei.positions)]
    if not len(others):
        return kept
    nuclei = new.nuclei.joined([others]).in_reading_order()
    nuclei.prepare()
    return Kept(
        FoundCells(nuclei, (*old.searched, *new.searched), "The searched parts", new.notes), kept.stamp
    )


def find_along(run: HeatmapRun, slide: Slide, model: Model | None, progress: Progress = silent) -> None:
    """Have a whole slide's heatmap run find each block's nuclei too, so that
    `found_cells` need not pass again.
    """
    if slide.is_whole_slide and isinstance(model, CellModel):
        finder = Finder(slide, model, progress)
        run.after_block = lambda window: [finder.in_block(block) for block in finder.passes.blocks(window)]
