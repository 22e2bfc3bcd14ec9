"""The four nearest words of every grid point: the one expensive thing, so it is cached on disk."""

import numpy as np

from napari_cfm.base.cache import load_arrays, store_arrays
from napari_cfm.base.geometry import Window
from napari_cfm.features.chunks import ChunkedGrid
from napari_cfm.features.descriptors import Patch, margin_px
from napari_cfm.features.view import View, view_of
from napari_cfm.features.vocabulary import RANKS, Vocabulary
from napari_cfm.slides.slide import Slide

CHUNK_PX = 384
BLOCK_PX = 4 * CHUNK_PX
"""The side of the blocks, in analysis pixels, in which it pays to work on a large image."""

_VERSION = 1  # raise it when descriptors change, so that cached words are not reused
_BATCH_POINTS = 512  # descriptors and their products then stay in the processor's cache
_MEMORY_BYTES = 48 * 2**20


class WordMap(ChunkedGrid):
    """A lazy uint16 (rows, columns, types, 4) grid. `shape` and `read` count grid points, not pixels."""

    def __init__(self, slide: Slide, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.view = view_of(slide, vocabulary.recipe)
        self.step_px: int = vocabulary.recipe.step_px
        self._key = ("words", _VERSION, slide.content_id, vocabulary.identity, repr(self.view.downsample))
        super().__init__(
            grid_shape(self.view.shape, self.step_px), CHUNK_PX // self.step_px, self._words, _MEMORY_BYTES
        )

    def pixels_of(self, points: Window) -> tuple[np.ndarray, np.ndarray]:
        """The pixel rows and columns on which these grid points lie."""
        return pixels_of(points, self.step_px)

    def points_in(self, pixels: Window) -> Window:
        """The grid points that lie on these pixels."""
        step = self.step_px
        return Window(*(-((step // 2 - edge) // step) for edge in pixels)).overlap(Window.whole(self.shape))

    def _words(self, chunk: Window) -> np.ndarray:
        key = (*self._key, *chunk)
        if (stored := load_arrays(key)) is not None:
            return stored["words"]
        words = nearest_words(self.view, self.vocabulary, chunk)
        store_arrays(key, {"words": words})
        return words


def grid_shape(shape_px: tuple[int, int], step_px: int) -> tuple[int, int]:
    rows, columns = (max(-((step_px // 2 - length) // step_px), 1) for length in shape_px)
    return rows, columns


def pixels_of(points: Window, step_px: int) -> tuple[np.ndarray, np.ndarray]:
    return (
        np.arange(points.top, points.bottom) * step_px + step_px // 2,
        np.arange(points.left, points.right) * step_px + step_px // 2,
    )


def nearest_words(view: View, vocabulary: Vocabulary, points: Window) -> np.ndarray:
    """The words of a window of grid points, computed in one piece."""
    types = vocabulary.recipe.types
    rows, columns = pixels_of(points, vocabulary.recipe.step_px)
    first_even = rows[0] // 2 * 2, columns[0] // 2 * 2
    window = Window(*first_even, rows[-1] + 2, columns[-1] + 2).grown(margin_px(types))
    positions = np.stack(np.meshgrid(rows - window.top, columns - window.left, indexing="ij"), -1)
    patch = Patch(view.read(window), positions.reshape(-1, 2).astype(np.int64))
    count = len(rows) * len(columns)
    words = np.empty((count, len(types), RANKS), np.uint16)
    for index, kind in enumerate(types):
        batch = np.empty((_BATCH_POINTS, kind.length), np.float32)
        for start in range(0, count, _BATCH_POINTS):
            which = slice(start, min(start + _BATCH_POINTS, count))
            descriptors = patch.describe(kind, which, batch[: which.stop - start])
            words[which, index] = vocabulary.nearest(index, descriptors)
    return words.reshape(*points.shape, len(types), RANKS)
