"""Finding an image's cells, by themselves or in one pass with its heatmaps."""

from collections.abc import Sequence

import numpy as np

from napari_cfm.results.kinds import FoundCells
from napari_cfm.results.stamps import Stamp
from napari_cfm.results.store import Kept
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
    earlier: Kept[FoundCells] | None = None,
) -> Kept[FoundCells]:
    """Finding the cells of a part leaves the `earlier` ones elsewhere, unless they are out of date."""
    stamp, searched = Stamp.of(slide, model), tuple(regions)
    old = earlier.value if searched and earlier is not None and earlier.stamp == stamp else None
    if old is not None and not old.searched:
        return Kept(old, stamp)
    nuclei = find_nuclei(
        slide, model, bounds_of(searched) if searched else None, progress=portion(progress, 0, 0.97)
    )
    if searched:
        nuclei = nuclei[points_inside(searched, nuclei.positions)]
    if old is not None and len(others := old.nuclei[~points_inside(searched, old.nuclei.positions)]):
        nuclei, searched, area = nuclei.joined([others]), old.searched + searched, "The searched parts"
    nuclei = nuclei.in_reading_order()
    nuclei.prepare()
    notes = tuple(doubts_about(slide, [model] if model else []))
    return Kept(FoundCells(nuclei, searched, area, notes), stamp)


def find_along(run: HeatmapRun, slide: Slide, model: Model | None, progress: Progress = silent) -> None:
    """Have a whole slide's heatmap run find each block's nuclei too, so that
    `found_cells` need not pass again.
    """
    if slide.is_whole_slide and isinstance(model, CellModel):
        finder = Finder(slide, model, progress)
        run.after_block = lambda window: [finder.in_block(block) for block in finder.passes.blocks(window)]
