"""Finding, outlining and naming the nuclei of an image."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.nuclei import NUCLEUS, RAY_STEPS_PER_PX, Nuclei
from napari_cfm.annotations.regions import bounds_of, covered_area, outline_of, points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.model import Model
from napari_cfm.models.network.detection import (
    SEAM_PX,
    Detections,
    colours,
    described_nuclei,
    is_in,
)
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import current_network
from napari_cfm.models.version1.cells import CellFinder
from napari_cfm.models.version1.model import WordCellModel
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.pigment import is_brown_pigment


def find_cells(
    model: Model, slide: Slide, window: Window | None = None, progress: Progress = silent
) -> tuple[Cells, np.ndarray]:
    """Find and name the cells on an image's usable tissue. `find_nuclei` also gives their outlines.

    Args:
        model: a cell model.
        slide: the image.
        window: the part to search, in pixels of the full-size image; by default all of it.
        progress: see the API's page.

    Returns:
        The n model-labelled cells, and (n,) probabilities that there is a cell and that it is of this class.

    Raises:
        CfmError: if it is no cell model or is for another stain, or if the image is too coarse.
    """
    nuclei = find_nuclei(slide, model, window, progress=progress)
    return nuclei.cells, nuclei.confidence.astype(float)


def find_nuclei(
    slide: Slide, model: Model | None = None, window: Window | None = None, *, progress: Progress = silent
) -> Nuclei:
    """Find and outline the nuclei on an image's usable tissue, in any stain.

    Args:
        slide: the image.
        model: a cell model that names them, such as `starter_model()`. Without one, all are called "nucleus".
        window: the part to search, in pixels of the full-size image; by default all of it.
        progress: see the API's page.

    Returns:
        The nuclei whose centres lie in the window. A window has the same ones as the whole image has there.

    Raises:
        CfmError: if it is no cell model or is for another stain, or if the image is too coarse.
    """
    finder = Finder(slide, model, portion(progress, 0, 0.05))
    window = Window.whole(slide.shape) if window is None else Window(*map(int, window))
    nuclei = finder.within(
        [] if window == Window.whole(slide.shape) else [outline_of(window.grown(1))],
        portion(progress, 0.05, 1),
    )
    return nuclei[is_in(nuclei.positions, window)]


def can_find_cells(model: Model) -> bool:
    return isinstance(model, CellModel) or (isinstance(model, WordCellModel) and model.detector is not None)


def require_cell_finder(model: Model) -> None:
    if not can_find_cells(model):
        raise CfmError(
            f"The {model.card.kind} model of {', '.join(model.card.targets)} cannot find single cells. "
            "Use the starter, or a model trained with the cell method."
        )


class Finder:
    """Names the nuclei of a slide's blocks."""

    def __init__(self, slide: Slide, model: Model | None, progress: Progress = silent) -> None:
        if model is not None:
            require_cell_finder(model)
            model.downsample_for(slide)
        self._model = model
        self.passes = Passes(
            slide, model.network if isinstance(model, CellModel) else current_network(), progress
        )
        self.none = Nuclei.none(model.card.targets if model else [NUCLEUS], self.passes.downsample, slide.mpp)
        self._older = CellFinder(model, slide) if isinstance(model, WordCellModel) else None

    def within(
        self,
        regions: Sequence[np.ndarray],
        progress: Progress = silent,
        first: Window | None = None,
        on_block: Callable[[Nuclei], object] = lambda nuclei: None,
    ) -> Nuclei:
        """Those inside (k, 2) polygons, or on the whole image.

        The blocks nearest to `first` are done first.
        """
        passes, area = self.passes, covered_area(regions) if len(regions) else None
        blocks = passes.blocks(
            covering(bounds_of(regions), 1 / passes.downsample).grown(SEAM_PX) if area else None
        )
        if area is not None:
            reaches = (
                covered_area([outline_of(covering(each.grown(SEAM_PX), passes.downsample))])
                for each in blocks
            )
            blocks = [block for block, reach in zip(blocks, reaches, strict=True) if area.intersects(reach)]
        middle = np.add(first[:2], first[2:]) / passes.downsample if first else np.zeros(2)
        order = (
            sorted(blocks, key=lambda each: np.hypot(*(np.add(each[:2], each[2:]) - middle)))
            if first
            else blocks
        )
        found = {}
        for block, part in zip(order, parallel_map(self.in_block, order), strict=True):
            found[block] = part
            on_block(part)
            progress(len(found) / len(blocks), "Finding cells")
        parts = [found[block] for block in blocks]
        nuclei = self.none.joined(parts)
        is_kept = _once(passes, parts, blocks)
        return nuclei[is_kept & points_inside(regions, nuclei.positions) if area else is_kept]

    def in_block(self, block: Window) -> Nuclei:
        """Also those within `SEAM_PX` of it."""
        passes, model, slide = self.passes, self._model, self.passes.slide
        if self._older is None:
            peaks, colour = described_nuclei(passes, block)
            if (
                model
                and slide.apparent_modality == slide.modality == "he"
                and not slide.options.keep_artefacts
            ):
                is_cell = ~is_brown_pigment(colour) | (model.card.modality != "he")
                peaks, colour = peaks.only(is_cell), colour[is_cell]
            chances = peaks.chances[:, None]
            if isinstance(model, CellModel):
                classifier = model.classifier_for(slide.stain_family)
                chances = chances * classifier.probabilities(classifier.logits(peaks.features))
        else:  # its own cells, which the network outlines
            centres, chances = self._older.cells(covering(block, passes.downsample))
            kept = passes.tissue.at(passes.tissue.analysed, centres) & is_in(
                passes.from_image(centres), block
            )
            centres, chances = passes.from_image(centres[kept]), chances[kept]
            features = passes.of(block).features_at(centres)
            peaks = Detections(centres, chances, passes.network.rays(features), features)
            colour = colours(passes, passes.of(block), peaks)
        return replace(
            self.none,
            positions=np.clip(passes.to_image(peaks.positions), 0, np.subtract(passes.slide.shape, 1)).round(
                2
            ),
            labels=chances.argmax(axis=1).astype(np.uint8),
            confidence=chances.max(axis=1).astype(np.float32),
            ray_steps=np.clip(np.rint(peaks.rays * RAY_STEPS_PER_PX), 1, 255).astype(np.uint8),
            colour=colour,
        )


def _once(passes: Passes, parts: list[Nuclei], blocks: list[Window]) -> np.ndarray:
    """Which to keep: a nucleus that two blocks saw counts once, and one that only a
    neighbour saw does not.
    """
    if not parts:
        return np.empty(0, bool)
    places = [passes.from_image(part.positions) for part in parts]
    is_kept = np.concatenate([is_in(own, block) for own, block in zip(places, blocks, strict=True)])
    is_inner = np.concatenate(
        [is_in(own, block.grown(-SEAM_PX)) for own, block in zip(places, blocks, strict=True)]
    )
    near = np.flatnonzero(~is_inner)
    block_of = np.repeat(np.arange(len(parts)), [len(part) for part in parts])[near]
    pairs = KDTree(np.concatenate(places)[near]).query_pairs(SEAM_PX + 1, output_type="ndarray")
    first, second = near[pairs[block_of[pairs[:, 0]] != block_of[pairs[:, 1]]]].T
    is_kept[first] = True
    is_kept[second] = False
    return is_kept
