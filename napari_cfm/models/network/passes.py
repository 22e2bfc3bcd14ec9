"""One pass of the network over one block of a slide, and the blocks that were passed last."""

from dataclasses import dataclass

import cv2
import numba
import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.base.inference import precision, run_network
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.recipe import analysis_downsample
from napari_cfm.features.view import Grid
from napari_cfm.features.wordmap import BLOCK_PX
from napari_cfm.models.network.context import context_level
from napari_cfm.models.network.contrast import immuno_contrast, local_contrast, with_dab_tamed
from napari_cfm.models.network.weights import MAP_LEVELS, Network
from napari_cfm.slides.pieces import RecentPieces
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of

MARGIN_PX = 48
_recent = RecentPieces(240 * 2**20)
_CHANCES = (1 / (1 + np.exp(-MAP_LEVELS[0] * (np.arange(256) - MAP_LEVELS[1])))).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Pass:
    """What the network made of `window`, whose edges are multiples of 16. Positions are analysis pixels."""

    network: Network
    window: Window
    pixels: np.ndarray
    maps: np.ndarray
    levels: tuple[np.ndarray, ...]
    """The bytes of each depth's features."""

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in (self.pixels, self.maps, *self.levels))

    def nearness(self) -> np.ndarray:
        """float32 at half size: about 1 at the centre of a sure nucleus."""
        return self._chances(0)

    def on_nucleus(self) -> np.ndarray:
        """float32 at half size: the chance that a pixel belongs to a nucleus."""
        return self._chances(1)

    def on_nucleus_by_quarter(self) -> np.ndarray:
        return cv2.LUT(self.maps, _CHANCES) @ np.repeat(np.array([0, 0.25], np.float32), 4)

    def features_at(self, positions: np.ndarray) -> np.ndarray:
        """float32 (n, features), linear between the points of each depth's grid."""
        network, places = self.network, (positions - self.window[:2] + 0.5).astype(np.float32)
        parts = [
            _sampled(level, places / np.float32(stride) - np.float32(0.5), np.float32(scale))
            for level, stride, scale in zip(self.levels, network.strides, network.scales, strict=True)
        ]
        return (np.hstack(parts) - network.mean) / network.spread

    def linear(self, weights: np.ndarray, biases: np.ndarray) -> np.ndarray:
        """float32 (rows, columns, k) at a quarter of the size: `features_at` its points @
        weights + biases.
        """
        network, count = self.network, len(biases)
        weights = weights / network.spread[:, None]
        total = np.empty((*self.levels[0].shape[:2], count), np.float32)
        total[:] = biases - network.mean @ weights
        for level, part, scale in zip(self.levels, network.by_depth(weights), network.scales, strict=True):
            sums = _weighted(level, np.ascontiguousarray(part.T * scale, np.float32))
            total += cv2.resize(sums, total.shape[1::-1], interpolation=cv2.INTER_LINEAR).reshape(total.shape)
        return total

    def _chances(self, which: int) -> np.ndarray:
        rows, columns = self.maps.shape[:2]
        pairs = self.maps.view(np.uint16)[..., 2 * which : 2 * which + 2].transpose(0, 2, 1)
        return cv2.LUT(np.ascontiguousarray(pairs).view(np.uint8).reshape(2 * rows, 2 * columns), _CHANCES)


class Passes(Grid):
    """A slide as the network sees it, in fixed blocks, so that any two readings agree. Thread-safe."""

    def __init__(self, slide: Slide, network: Network, progress: Progress = silent) -> None:
        super().__init__(slide, analysis_downsample(slide))
        self.network, self.tissue = network, tissue_of(slide, progress)
        self.key = (
            network.name,
            precision(),
            slide.content_id,
            slide.stain_family,
            self.tissue.identity,
            self.downsample,
            BLOCK_PX,
        )

    def blocks(self, window: Window | None = None) -> list[Window]:
        """Those with usable tissue that a window of analysis pixels touches."""
        whole = Window.whole(self.shape)
        parts = (whole if window is None else window.overlap(whole)).blocks(BLOCK_PX)
        blocks = (self.block_at(*part[:2]) for part in parts)
        return [block for block in blocks if not self.tissue.trimmed(block, self.downsample).is_empty]

    def block_at(self, row: int, column: int) -> Window:
        top, left = row // BLOCK_PX * BLOCK_PX, column // BLOCK_PX * BLOCK_PX
        return Window(top, left, top + BLOCK_PX, left + BLOCK_PX).overlap(Window.whole(self.shape))

    def of(self, block: Window) -> Pass:
        """For one of `blocks`. It covers the block's tissue and a margin."""

        return _recent.get((*self.key, block), lambda: self.over(self.window_of(block)))

    def window_of(self, block: Window) -> Window:
        return self.aligned(self.tissue.trimmed(block, self.downsample).grown(MARGIN_PX))

    def over(self, window: Window) -> Pass:
        """For any `aligned` window."""
        network, (pixels, contrast) = self.network, self.read(window)
        maps, *levels = run_network(network.stem, contrast)
        levels += [context_level(self, network.context, window)] if network.context else []
        return Pass(network, window, pixels, maps, tuple(levels))

    def aligned(self, window: Window) -> Window:
        """Cut to the image, and then grown to multiples of 16."""
        window = window.overlap(Window.whole(self.shape))
        return Window(*(edge - edge % 16 for edge in window[:2]), *(edge + -edge % 16 for edge in window[2:]))

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The pixels of an `aligned` window, and their `local_contrast`."""
        pixels = self.slide.read(window, self.downsample)
        usable = self.tissue.read(self.tissue.analysed, window, self.downsample)
        usable[self.shape[0] - window.top :] = usable[:, self.shape[1] - window.left :] = False
        if not self.slide.is_ihc:
            return pixels, local_contrast(pixels, usable, self.slide.is_fluorescence)
        evened = self.tissue.light.evened(pixels, window, self.downsample)
        if self.network.description.knows_ihc:
            return pixels, immuno_contrast(evened, usable)
        return pixels, local_contrast(with_dab_tamed(evened), usable, False)

    def features_at(
        self, positions: np.ndarray, progress: Progress = silent
    ) -> tuple[np.ndarray, np.ndarray]:
        """(n, features) at analysis pixels, and the chance of a nucleus there. Both are 0 far from tissue."""
        positions = np.clip(positions, 0, np.subtract(self.shape, 1))
        features = np.zeros((len(positions), self.network.feature_count), np.float32)
        on_nucleus = np.zeros(len(positions), np.float32)
        corners = (positions + 0.5).astype(int) // BLOCK_PX * BLOCK_PX
        _, first, block_of = np.unique(corners @ [self.shape[1], 1], return_index=True, return_inverse=True)
        corners = corners[first]

        def fill(index: int) -> None:
            members = np.flatnonzero(block_of == index)
            block = self.block_at(*corners[index].tolist())
            if self.blocks(block):
                found = self.of(block)
                features[members] = found.features_at(positions[members])
                places = ((positions[members] + 0.5 - found.window[:2]) / 4).astype(int)
                maps = found.maps[tuple(np.clip(places, 0, np.subtract(found.maps.shape[:2], 1)).T)]
                on_nucleus[members] = _CHANCES[maps[:, 4:].max(axis=1)]

        for done, _ in enumerate(parallel_map(fill, range(len(corners))), 1):
            progress(done / len(corners), "Describing the cells")
        return features, on_nucleus


@numba.njit(cache=True, nogil=True, fastmath=True)
def _sampled(level: np.ndarray, places: np.ndarray, scale: float) -> np.ndarray:
    rows, columns, channels = level.shape
    result = np.empty((len(places), channels), np.float32)
    for index in range(len(places)):
        y, x = min(max(places[index, 0], 0), rows - 1), min(max(places[index, 1], 0), columns - 1)
        top, left = int(y), int(x)
        bottom, right = min(top + 1, rows - 1), min(left + 1, columns - 1)
        down, across = np.float32(y - top), np.float32(x - left)
        for channel in range(channels):
            above = level[top, left, channel] * (1 - across) + level[top, right, channel] * across
            below = level[bottom, left, channel] * (1 - across) + level[bottom, right, channel] * across
            result[index, channel] = (above + down * (below - above)) * scale
    return result


def _weighted(level: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """level @ weights.T, a few rows at a time, so that the floats stay in the processor's cache."""
    sums = np.empty((*level.shape[:2], len(weights)), np.float32)
    for top in range(0, len(level), 8):
        rows = level[top : top + 8]
        np.matmul(
            rows.reshape(-1, rows.shape[2]).astype(np.float32),
            weights.T,
            out=sums[top : top + 8].reshape(-1, len(weights)),
        )
    return sums
