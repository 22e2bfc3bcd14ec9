"""A heatmap or an IHC section, averaged over each spot."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from napari_cfm.alignment.warp import read_warped
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.sections.section import Section
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.cores import core_centres
from napari_cfm.spots.reading import FEWEST_SPOTS
from napari_cfm.spots.spots import PART_OFFSETS, PART_WIDTH, Spots
from napari_cfm.tissue.finding import tissue_of

DAB = "DAB"
_SAMPLES_ACROSS = 16
_IHC_SPOT_UM = 24, 200  # the least, and the most that a poor alignment may ask for
_MOST_IHC_SPOTS, _MOST_OF_A_CORE = 4000, 400
_SAME_CELLS_UM = 1.0  # only one section that was stained twice matches so closely
_BLOCK_PX, _READING_PX = 512, 15_000  # starting a read costs as much as so many pixels


def heatmap_at(heatmap: Heatmap, slide: Slide, spots: Spots, progress: Progress = silent) -> np.ndarray:
    """(n,) means; NaN where the spot was not mapped."""

    def read(window: Window, downsample: float) -> np.ndarray:
        values = heatmap.read(window, downsample)
        return np.where(values == 0, np.nan, values)  # exactly neutral is what was not analysed

    return _disc_means(read, slide, spots.positions, spots.diameter_px, False, progress)[:, 0]


def ihc_spots(section: Section, slide: Slide, progress: Progress = silent) -> Spots:
    """The section's mean DAB in a grid of spots on the image, each a few times wider than
    the alignment's error. Where both show the same cells, the spots' `parts` are measured too.
    """
    alignment, mpp, tissue = section.alignment, slide.mpp or ASSUMED_MPP, tissue_of(slide, progress)
    if section.doubt:
        raise CfmError(section.doubt)
    if alignment.failed:
        raise CfmError(
            f"{section.slide.name}: could not be aligned with {slide.name}. Check that they are neighbouring "
            "sections, or align them with landmark pairs in the window, under Compare."
        )
    mismatch_um = (alignment.mismatch_px or np.inf) * mpp
    diameter = float(np.clip(4 * mismatch_um, *_IHC_SPOT_UM)) / mpp
    most = max(_MOST_IHC_SPOTS, _MOST_OF_A_CORE * len(core_centres(slide)))
    pitch = max(diameter, np.sqrt(tissue.usable.sum() / most) * tissue.downsample)
    grid = np.mgrid[pitch / 2 : slide.shape[0] : pitch, pitch / 2 : slide.shape[1] : pitch].reshape(2, -1).T
    grid = grid[tissue.at(tissue.usable, grid)]
    theirs = tissue_of(section.slide)
    there = alignment.transform.to_moving(grid)
    grid = grid[alignment.holds_at(there) & theirs.at(theirs.analysed, there)]

    def read(window: Window, downsample: float) -> np.ndarray:
        pixels, covered = read_warped(section.slide, alignment.transform, window, downsample, cleaned=True)
        return np.where(covered, section.stains.separate(pixels)[1], np.nan)

    has_same_cells = mismatch_um <= _SAME_CELLS_UM and alignment.quality != "landmarks"
    dab = _disc_means(read, slide, grid, diameter, has_same_cells, progress).astype(np.float32)
    if (is_kept := np.isfinite(dab[:, 0])).sum() < FEWEST_SPOTS:
        raise CfmError(
            f"{section.slide.name}: it shares too little tissue with {slide.name} for "
            f"{FEWEST_SPOTS} spots of "
            f"{diameter * mpp:.0f} µm. Use larger sections, or improve the alignment."
        )
    notes = () if slide.mpp else (f"{slide.name}: its pixel size is unknown, so {mpp:g} µm was assumed.",)
    return Spots(
        section.slide.name,
        grid[is_kept],
        [DAB],
        sparse.csr_array(dab[is_kept, :1]),
        diameter,
        is_comparable=True,
        notes=notes,
        parts=dab[is_kept, 1:] if has_same_cells else None,
    )


def _disc_means(
    read: Callable[[Window, float], np.ndarray],
    slide: Slide,
    positions: np.ndarray,
    diameter_px: float,
    with_parts: bool,
    progress: Progress,
) -> np.ndarray:
    """(n, discs) of the usable tissue in each spot, and perhaps in its parts.

    NaN unless `read` has values for most of that.
    """
    downsample = max(diameter_px / _SAMPLES_ACROSS, 1.0)
    tissue, whole, width = (
        tissue_of(slide),
        Window.whole(slide.shape_at(downsample)),
        diameter_px / downsample,
    )
    discs = [
        (np.zeros(2), width),
        *((each * width, PART_WIDTH * width) for each in PART_OFFSETS if with_parts),
    ]
    centres, reach, done = (positions + 0.5) / downsample - 0.5, int(width / 2) + 3, 0
    means = np.full((len(positions), len(discs)), np.nan)
    for members, window in _readings(centres, reach):
        progress(done / len(positions), "Measuring the spots")
        done += len(members)
        if (inside := window.overlap(whole)).is_empty:
            continue
        values, usable = np.full(window.shape, np.nan, np.float32), np.zeros(window.shape, bool)
        values[inside.within(window)] = read(inside, downsample)
        usable[inside.within(window)] = tissue.read(tissue.analysed, inside, downsample)
        for index, (offset, across) in enumerate(discs):
            means[members, index] = _around(
                values, usable, centres[members] + offset - window[:2], across / 2
            )
    return means


def _readings(centres: np.ndarray, reach: int) -> Iterator[tuple[np.ndarray, Window]]:
    """Spots that lie close together are read at once; those that are spread over a slide, one by one."""

    def around(members: np.ndarray) -> Window:
        own = np.floor(centres[members]).astype(int)
        return Window(*own.min(axis=0).tolist(), *(own.max(axis=0) + 1).tolist()).grown(reach)

    blocks, block_of = np.unique(centres // _BLOCK_PX, axis=0, return_inverse=True)
    for index in range(len(blocks)):
        members = np.flatnonzero(block_of == index)
        is_close = np.prod(around(members).shape) < _READING_PX * len(members)
        yield from ((each, around(each)) for each in (members[None] if is_close else members[:, None]))


def _around(values: np.ndarray, usable: np.ndarray, centres: np.ndarray, radius: float) -> np.ndarray:
    steps = np.arange(-int(radius) - 1, int(radius) + 2)
    middles = np.rint(centres).astype(int)
    rows, columns = middles[:, :1, None] + steps[:, None], middles[:, 1:, None] + steps
    is_inside = (rows - centres[:, :1, None]) ** 2 + (columns - centres[:, 1:, None]) ** 2 <= radius**2
    is_inside &= usable[rows, columns]
    is_known = is_inside & np.isfinite(near := values[rows, columns])
    counts, sums = is_known.sum(axis=(1, 2)), np.where(is_known, near, 0).sum(axis=(1, 2), dtype=float)
    return np.where(2 * counts > is_inside.sum(axis=(1, 2)), sums / np.maximum(counts, 1), np.nan)
