"""An image, a heatmap or an IHC section, averaged over each spot."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.alignment.warp import read_warped
from napari_cfm.sections.section import Section
from napari_cfm.models.network.detection import detect, is_in
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import current_network
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.reading import FEWEST_SPOTS
from napari_cfm.spots.spots import Spots
from napari_cfm.tissue.finding import tissue_of

DAB = "DAB"
_STEP_PX = 8  # between the points at which the network's features are read
_SAMPLES_ACROSS = 16
_IHC_SPOT_UM = 24, 200  # the least, and the most that a poor alignment may ask for
_MOST_IHC_SPOTS = 4000


class SpotLooks(NamedTuple):
    """Means over each spot's usable tissue: (n, features), (n, 3) optical densities, and nuclei per pixel."""

    features: np.ndarray
    colours: np.ndarray
    densities: np.ndarray


def looks_of(slide: Slide, spots: Spots, progress: Progress = silent) -> SpotLooks:
    passes = Passes(slide, current_network(), progress)
    centres, radius = (
        passes.from_image(spots.positions),
        max(spots.diameter_px / 2 / passes.downsample, _STEP_PX),
    )
    tree, width = KDTree(centres), passes.network.feature_count

    def summed(positions: np.ndarray, values: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        owners = tree.query(positions, distance_upper_bound=radius)[1]
        is_own = (owners < len(spots)) & passes.tissue.at(passes.tissue.analysed, passes.to_image(positions))
        count = int(is_own.sum())
        members = sparse.csr_array(
            (np.ones(count, np.float32), (owners[is_own], np.arange(count))), (len(spots), count)
        )
        return members @ values(positions[is_own])

    def of_block(block: Window) -> np.ndarray:
        found = passes.of(block)

        def described(positions: np.ndarray) -> np.ndarray:
            pixels = found.pixels[*(positions - found.window[:2]).astype(int).T][:, :3]
            colours = np.pad(np.log10(259 / (pixels + 4.0)), ((0, 0), (0, 3 - pixels.shape[1])))
            return np.column_stack([found.features_at(positions), colours, np.ones(len(positions))])

        part = block.overlap(found.window)
        points = (
            np.mgrid[part.top : part.bottom : _STEP_PX, part.left : part.right : _STEP_PX].reshape(2, -1).T
        )
        nuclei = detect(found).positions
        counts = summed(nuclei[is_in(nuclei, block)], lambda each: np.ones((len(each), 1)))
        return np.hstack([summed(points.astype(float), described), counts])

    blocks = [block for block in passes.blocks() if is_in(centres, block.grown(int(radius))).any()]
    sums = np.zeros((len(spots), width + 5))
    for done, part in enumerate(parallel_map(of_block, blocks), 1):
        sums += part
        progress(done / len(blocks), f"Describing the spots of {slide.name}")
    means = (sums / np.maximum(sums[:, -2:-1], 1)).astype(np.float32)
    return SpotLooks(means[:, :width], means[:, width:-2], means[:, -1] / _STEP_PX**2)


def heatmap_at(heatmap: Heatmap, slide: Slide, spots: Spots, progress: Progress = silent) -> np.ndarray:
    """(n,) means; NaN where the spot was not mapped."""
    downsample = max(spots.diameter_px / _SAMPLES_ACROSS, 1.0)

    def read(window: Window) -> np.ndarray:
        values = heatmap.read(window, downsample)
        return np.where(values == 0, np.nan, values)  # exactly neutral is what was not analysed

    return _disc_means(read, downsample, slide, spots.positions, spots.diameter_px, progress)


def ihc_spots(section: Section, slide: Slide, progress: Progress = silent) -> Spots:
    """The section's mean DAB in a grid of spots on the image, each a few times wider than
    the alignment's error.
    """
    alignment, mpp, tissue = section.alignment, slide.mpp or ASSUMED_MPP, tissue_of(slide, progress)
    if section.doubt:
        raise CfmError(section.doubt)
    if alignment.failed:
        raise CfmError(
            f"{section.slide.name}: could not be aligned with {slide.name}. Check that they are neighbouring "
            "sections, or align them with landmark pairs in the viewer's step 6."
        )
    diameter = float(np.clip(4 * (alignment.mismatch_px or np.inf) * mpp, *_IHC_SPOT_UM)) / mpp
    pitch = max(diameter, np.sqrt(tissue.usable.sum() / _MOST_IHC_SPOTS) * tissue.downsample)
    grid = np.mgrid[pitch / 2 : slide.shape[0] : pitch, pitch / 2 : slide.shape[1] : pitch].reshape(2, -1).T
    grid = grid[tissue.at(tissue.usable, grid)]
    theirs = tissue_of(section.slide)
    there = alignment.transform.to_moving(grid)
    grid = grid[alignment.holds_at(there) & theirs.at(theirs.analysed, there)]
    downsample = max(diameter / _SAMPLES_ACROSS, 1.0)

    def read(window: Window) -> np.ndarray:
        pixels, covered = read_warped(section.slide, alignment.transform, window, downsample, cleaned=True)
        return np.where(covered, section.stains.separate(pixels)[1], np.nan)

    dab = _disc_means(read, downsample, slide, grid, diameter, progress)
    if (is_kept := np.isfinite(dab)).sum() < FEWEST_SPOTS:
        raise CfmError(
            f"{section.slide.name}: it shares too little tissue with {slide.name} for "
            f"{FEWEST_SPOTS} spots of "
            f"{diameter * mpp:.0f} µm. Use larger sections, or improve the alignment."
        )
    values = sparse.csr_array(dab[is_kept, None].astype(np.float32))
    notes = () if slide.mpp else (f"{slide.name}: its pixel size is unknown, so {mpp:g} µm was assumed.",)
    return Spots(section.slide.name, grid[is_kept], [DAB], values, diameter, is_comparable=True, notes=notes)


def _disc_means(
    read: Callable[[Window], np.ndarray],
    downsample: float,
    slide: Slide,
    positions: np.ndarray,
    diameter_px: float,
    progress: Progress,
) -> np.ndarray:
    """Of the usable tissue in each disc; NaN unless `read` has values for most of that."""
    tissue, means, whole = (
        tissue_of(slide),
        np.full(len(positions), np.nan),
        Window.whole(slide.shape_at(downsample)),
    )
    for index, (row, column) in enumerate(positions.astype(int).tolist()):
        progress(index / len(positions), "Measuring the spots")
        window = covering(
            Window(row, column, row + 1, column + 1).grown(int(diameter_px / 2)), 1 / downsample
        ).overlap(whole)
        down, across = ((np.arange(each.start, each.stop) + 0.5) * downsample for each in window.slices)
        is_inside = np.hypot(down[:, None] - row, across - column) <= diameter_px / 2
        values = read(window)[is_inside & tissue.read(tissue.analysed, window, downsample)]
        if np.isfinite(values).sum() > len(values) / 2:
            means[index] = np.nanmean(values)
    return means
