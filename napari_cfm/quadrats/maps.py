"""Signals over an image, of any size, that can be read at a lattice of points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import cv2
import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of

MAX_SAMPLES = 4096 * 4096
_BLOCK_PX = 2048
_RELEVANCE_SMOOTHING_UM = 2.5


class Lattice(NamedTuple):
    """Every `step`-th pixel of a window of the full-size image."""

    window: Window
    step: int

    @classmethod
    def over(cls, window: Window, max_samples: int = MAX_SAMPLES) -> "Lattice":
        height, width = window.shape
        return cls(window, max(1, int(np.ceil(np.sqrt(height * width / max_samples)))))

    @property
    def rows(self) -> np.ndarray:
        return self._points(self.window.top, self.window.bottom)

    @property
    def columns(self) -> np.ndarray:
        return self._points(self.window.left, self.window.right)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def _points(self, start: int, stop: int) -> np.ndarray:
        return np.arange(min(start + self.step // 2, stop - 1), stop, self.step)


@dataclass(frozen=True, eq=False)
class SignalMap:
    """One number per pixel of an image; NaN where nothing was measured.

    A pixel holds the signal where it is above `threshold`. `sample(lattice, progress)` gives float32.
    """

    name: str
    shape: tuple[int, int]
    sample: Callable[[Lattice, Progress], np.ndarray]
    threshold: float = 0.0
    mpp: float | None = None
    least_share: float = 0.01
    """Below this share of a quadrat, the signal counts as stray pixels."""
    extent: Window | None = None
    """Where it can have values, if that is not the whole image."""
    is_graded: bool = True
    """False where the values are only 0 and 1, so that another threshold makes no sense."""


def grid_map(
    name: str,
    read: Callable[[Window], np.ndarray],
    grid_shape: tuple[int, ...],
    image_shape: tuple[int, int],
    downsample: float | tuple[float, float] = 1.0,
    origin: tuple[float, float] = (0.0, 0.0),
    **details: Any,
) -> SignalMap:
    """A map whose values lie on a coarser grid that starts at the image pixel `origin`."""

    def sample(lattice: Lattice, progress: Progress = silent) -> np.ndarray:
        return sample_grid(read, grid_shape, lattice, downsample, origin, progress)

    return SignalMap(name, image_shape, sample, **details)


def sample_grid(
    read: Callable[[Window], np.ndarray],
    grid_shape: tuple[int, ...],
    lattice: Lattice,
    downsample: float | tuple[float, float] = 1.0,
    origin: tuple[float, float] = (0.0, 0.0),
    progress: Progress = silent,
) -> np.ndarray:
    """Read block by block and keep the lattice's points. Averaging instead would blur sparse signals away."""
    per_row, per_column = np.broadcast_to(downsample, 2)
    rows = np.floor((lattice.rows + 0.5 - origin[0]) / per_row).astype(int)
    columns = np.floor((lattice.columns + 0.5 - origin[1]) / per_column).astype(int)
    values = np.full(lattice.shape, np.nan, np.float32)
    blocks = [
        (down, across) for down in _runs(rows, grid_shape[0]) for across in _runs(columns, grid_shape[1])
    ]

    def fill(block: tuple[slice, slice]) -> None:
        down, across = rows[block[0]], columns[block[1]]
        pixels = np.asarray(
            read(Window(int(down[0]), int(across[0]), int(down[-1]) + 1, int(across[-1]) + 1))
        )
        values[block] = pixels[down - down[0]][:, across - across[0]]

    for done, _ in enumerate(parallel_map(fill, blocks), 1):
        progress(done / len(blocks), "Reading the maps")
    return values


def _runs(indices: np.ndarray, size: int) -> Iterator[slice]:
    edges = np.searchsorted(indices, [*range(0, size, _BLOCK_PX), size])
    return (slice(start, stop) for start, stop in pairwise(edges) if stop > start)


def array_map(
    values: Any, name: str, image_shape: tuple[int, int] | None = None, **details: Any
) -> SignalMap:
    """A 2-D array, maybe lazy, stretched over `image_shape` if that is given."""
    if not hasattr(values, "shape"):
        values = np.asarray(values)
    if len(values.shape) != 2 or 0 in values.shape:
        raise CfmError(f"{name}: a map needs rows and columns only, but this has the shape {values.shape}.")
    shape = image_shape or (int(values.shape[0]), int(values.shape[1]))
    stretch = shape[0] / values.shape[0], shape[1] / values.shape[1]
    return grid_map(name, lambda window: values[window.slices], values.shape, shape, stretch, **details)


def heatmap_map(heatmap: Heatmap, threshold: float = 0.0) -> SignalMap:
    """A slide's heatmap is read at the coarsest level that is as fine as the lattice.

    The relevance of single pixels changes its sign within a nucleus, so it is smoothed first.
    """

    def sample(lattice: Lattice, progress: Progress = silent) -> np.ndarray:
        level = int(np.clip(np.floor(np.log2(lattice.step / heatmap.downsample)), 0, len(heatmap.coarser)))
        values, downsample = heatmap.levels[level], heatmap.downsample * 2**level

        def read(window: Window) -> np.ndarray:
            part = own = values[window.slices]
            if heatmap.view == "lrp":
                sigma_px = _RELEVANCE_SMOOTHING_UM / (heatmap.mpp or ASSUMED_MPP) / downsample
                wide = window.grown(math.ceil(4 * sigma_px)).overlap(Window.whole(values.shape))
                smooth = cv2.GaussianBlur(np.asarray(values[wide.slices]), (0, 0), sigma_px)
                part = smooth[window.within(wide)] * (own != 0)
            return np.where(own == 0, np.float32("nan"), part) if heatmap.has_gaps else part

        return sample_grid(read, values.shape, lattice, downsample, heatmap.origin, progress)

    name = f"{heatmap.target} heatmap"
    return SignalMap(name, heatmap.image_shape, sample, threshold, heatmap.mpp, extent=heatmap.extent)


def tissue_map(slide: Slide, progress: Progress = silent) -> SignalMap:
    """1 on usable tissue, 0 elsewhere."""
    tissue = tissue_of(slide, progress)
    mask, downsample = tissue.usable, tissue.downsample
    return grid_map("tissue", lambda window: mask[window.slices], mask.shape, slide.shape, downsample)


def cells_map(
    positions: np.ndarray, name: str, image_shape: tuple[int, int], mpp: float | None = None
) -> SignalMap:
    """1 at each cell's (row, column), 0 elsewhere: a quadrat's share then grows with its count of cells."""

    def sample(lattice: Lattice, progress: Progress = silent) -> np.ndarray:
        values = np.zeros(lattice.shape, np.float32)
        offsets = np.reshape(positions, (-1, 2)) + 0.5 - lattice.window[:2]
        offsets = offsets[((offsets >= 0) & (offsets < lattice.window.shape)).all(axis=1)]
        nearest = np.minimum(offsets // lattice.step, np.subtract(lattice.shape, 1)).astype(int)
        values[nearest[:, 0], nearest[:, 1]] = 1
        return values

    return SignalMap(name, image_shape, sample, mpp=mpp, least_share=0.0, is_graded=False)


def inside_polygons(polygons: list[np.ndarray], lattice: Lattice) -> np.ndarray:
    """Which points of the lattice lie in any of the (k, 2) polygons of (row, column) corners."""
    inside = np.zeros(lattice.shape, np.uint8)
    fraction_bits = 4
    for polygon in polygons:
        corners = (polygon - (lattice.rows[0], lattice.columns[0]))[:, ::-1] / lattice.step
        cv2.fillPoly(inside, [np.rint(corners * 2**fraction_bits).astype(np.int32)], 1, shift=fraction_bits)
    return inside > 0
