"""A file's stored levels, with the ones that it lacks made on demand."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from napari_cfm.base import cache
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.slides.pieces import RecentPieces, assemble
from napari_cfm.slides.source import Layout

TILE_PX = 256
COARSEST_PX = 2048  # a level of this size needs none above it
_STEP = 4
_QUICK_PX = 80 * 10**6  # stored pixels that can be decoded while a user waits
_SKETCH_SAMPLES = 600

ReadStored = Callable[[int, Window], np.ndarray]


class Level(NamedTuple):
    shape: tuple[int, int]
    downsample: tuple[float, float]  # along rows and columns
    stored: int  # the stored level that it is, or is made from
    reduction: int  # of that stored level; 1 if it is the stored level itself


def plan_levels(layout: Layout) -> list[Level]:
    """Finest first, at most eight-fold apart, down to one that fits a screen."""
    full = layout.level_shapes[0]
    downsamples = layout.level_downsamples or [level_downsample(full, shape) for shape in layout.level_shapes]
    levels = []
    for stored, (shape, downsample) in enumerate(zip(layout.level_shapes, downsamples, strict=True)):
        following = downsamples[stored + 1][0] if stored + 1 < len(downsamples) else math.inf
        reduction = 1
        levels.append(Level(shape, downsample, stored, reduction))
        while max(shape) > COARSEST_PX and following > 8.5 * downsample[0]:
            shape = (-(-shape[0] // _STEP), -(-shape[1] // _STEP))
            downsample, reduction = (downsample[0] * _STEP, downsample[1] * _STEP), reduction * _STEP
            levels.append(Level(shape, downsample, stored, reduction))
    return levels


def level_downsample(full: Sequence[int], shape: Sequence[int]) -> tuple[float, float]:
    """Scanners reduce by a whole factor and round the size, so 46,000 / 2,874 means 16, not 16.006."""
    ratios = full[0] / shape[0], full[1] / shape[1]
    rough = ratios[0] if shape[0] >= shape[1] else ratios[1]
    for whole in (2 ** round(math.log2(rough)), round(rough)):
        if whole >= 1 and all(abs(big / whole - small) < 1 for big, small in zip(full, shape, strict=True)):
            return float(whole), float(whole)
    return ratios


class Pyramid:
    """Reads any of `levels`. Made levels that were costly are kept in the disk cache under `identity()`."""

    def __init__(
        self,
        levels: list[Level],
        read: ReadStored,
        channels: int,
        dtype: np.dtype,
        identity: Callable[[], str],
    ) -> None:
        self.levels, self.channels, self.dtype = levels, channels, dtype
        self._read_stored, self._identity = read, identity
        self._recent = RecentPieces()

    def read(self, index: int, window: Window) -> np.ndarray:
        level = self.levels[index]
        if level.reduction == 1:
            return self._read_stored(level.stored, window)
        return assemble(
            window, (TILE_PX, TILE_PX), self.channels, self.dtype, lambda *at: self._tile(index, *at)
        )

    def read_quickly(self, index: int, window: Window) -> np.ndarray:
        """As `read`, but coarser where that would mean decoding much of a huge slide."""
        if self._pixels_to_decode(index, window, _QUICK_PX) <= _QUICK_PX:
            return self.read(index, window)
        if index + 1 < len(self.levels) and self.levels[index + 1].reduction > 1:
            above = Window(
                *(edge // _STEP for edge in window[:2]), *(-(-edge // _STEP) for edge in window[2:])
            )
            enlarged = self.read_quickly(index + 1, above).repeat(_STEP, axis=0).repeat(_STEP, axis=1)
            return enlarged[window.within(Window(*(edge * _STEP for edge in above)))]
        return self._sketch(index, window)

    def is_quick(self) -> bool:
        top = len(self.levels) - 1
        return self._pixels_to_decode(top, Window.whole(self.levels[top].shape), _QUICK_PX) <= _QUICK_PX

    def build(self, progress: Progress = silent) -> None:
        """Make the costly levels now, so that every later read is quick."""
        if self.is_quick():
            return
        for index, level in enumerate(self.levels):
            if level.stored == self.levels[-1].stored and level.reduction >= _STEP**2:
                tiles = Window.whole(level.shape).blocks(TILE_PX)
                for done, _ in enumerate(parallel_map(lambda tile, i=index: self.read(i, tile), tiles)):  # type: ignore[misc]
                    progress(
                        (done + 1) / len(tiles) if level.reduction == _STEP**2 else 1.0, "Making an overview"
                    )

    def _is_kept_on_disk(self, index: int) -> bool:
        level = self.levels[index]
        return level.reduction >= _STEP**2 and math.prod(level.shape) * level.reduction**2 > _QUICK_PX

    def _key(self, index: int, row: int, column: int) -> tuple[object, ...]:
        return "level", self._identity(), index, row, column

    def _below(self, index: int, row: int, column: int) -> Window:
        side = TILE_PX * _STEP
        extent = Window(row * side, column * side, (row + 1) * side, (column + 1) * side)
        return extent.overlap(Window.whole(self.levels[index - 1].shape))

    def _tile(self, index: int, row: int, column: int) -> np.ndarray:
        def make() -> np.ndarray:
            on_disk = self._is_kept_on_disk(index)
            if on_disk and (stored := cache.load_arrays(self._key(index, row, column))):
                return stored["pixels"]
            pixels = block_means(self.read(index - 1, self._below(index, row, column)), _STEP)
            if on_disk:
                cache.store_arrays(self._key(index, row, column), {"pixels": pixels}, is_result=True)
            return pixels

        return self._recent.get((index, row, column), make)

    def _pixels_to_decode(self, index: int, window: Window, enough: int) -> int:
        """Counting stops once it passes `enough`."""
        if self.levels[index].reduction == 1:
            return math.prod(window.shape)
        total = 0
        for block in window.blocks(TILE_PX):
            at = index, block.top // TILE_PX, block.left // TILE_PX
            if at in self._recent or (self._is_kept_on_disk(index) and cache.is_stored(self._key(*at))):
                continue
            total += self._pixels_to_decode(index - 1, self._below(*at), enough - total)
            if total > enough:
                break
        return total

    def _sketch(self, index: int, window: Window) -> np.ndarray:
        level = self.levels[index]
        whole = Window.whole(next(each.shape for each in self.levels if each.stored == level.stored))
        side = 2 ** math.ceil(math.log2(max(math.sqrt(math.prod(window.shape) / _SKETCH_SAMPLES), 1)))

        def colour(row: int, column: int) -> np.ndarray:
            top = min(int((row + 0.5) * side * level.reduction), whole.bottom - 1) // 16 * 16
            left = min(int((column + 0.5) * side * level.reduction), whole.right - 1) // 16 * 16
            spot = Window(top, left, top + 16, left + 16).overlap(whole)
            return self._recent.get(
                ("spot", level.stored, spot), lambda: self._read_stored(level.stored, spot).mean(axis=(0, 1))
            )

        rows, columns = (
            np.arange(window.top, window.bottom) // side,
            np.arange(window.left, window.right) // side,
        )
        spots = list(itertools.product(np.unique(rows).tolist(), np.unique(columns).tolist()))
        colours = np.array([colour(*spot) for spot in spots]).astype(self.dtype)
        colours = colours.reshape(rows[-1] - rows[0] + 1, -1, self.channels)
        return colours.take(rows - rows[0], axis=0).take(columns - columns[0], axis=1)


def block_means(pixels: np.ndarray, factor: int) -> np.ndarray:
    """Reduce (rows, columns[, channels]) by a whole factor; the edge repeats to fill the last block."""
    import cv2

    if factor == 1:
        return pixels
    missing = [(0, -length % factor) for length in pixels.shape[:2]] + [(0, 0)] * (pixels.ndim - 2)
    if any(after for _, after in missing):
        pixels = np.pad(pixels, missing, mode="edge")
    rows, columns = pixels.shape[0] // factor, pixels.shape[1] // factor
    reduced = cv2.resize(pixels, (columns, rows), interpolation=cv2.INTER_AREA)
    return reduced.reshape(rows, columns, *pixels.shape[2:])
