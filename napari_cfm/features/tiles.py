"""Bag-of-words histograms of overlapping tiles.

A tile is 3 x 3 squares of one stride's side, so each grid point is counted once, into its square.
The last tile of a row or column is cut off by the image's edge.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from napari_cfm.base.geometry import Window
from napari_cfm.features.vocabulary import RANK_WEIGHTS
from napari_cfm.features.wordmap import WordMap

SQUARES = 3


@dataclass(frozen=True, eq=False)
class Tiles:
    """Some tiles of an image, with the grid points in them.

    Attributes:
        window: which tiles; tile (i, j) starts at pixel (i, j) * stride.
        histograms: float32 (rows, columns, words); each feature type's part sums to 1.
        sizes: (rows, columns) how many grid points each tile holds.
        points: the grid points in these tiles, and `words`, their part of the word map.
        square_rows, square_columns: each point's square, counted from the first tile's first.
    """

    window: Window
    histograms: np.ndarray
    sizes: np.ndarray
    points: Window
    words: np.ndarray
    square_rows: np.ndarray
    square_columns: np.ndarray


class Tiling:
    def __init__(self, word_map: WordMap, stride_px: int) -> None:
        self.word_map, self.stride_px, self.side_px = word_map, stride_px, SQUARES * stride_px
        rows, columns = (max(-(-length // stride_px) - SQUARES + 1, 1) for length in word_map.view.shape)
        self.whole = Window(0, 0, rows, columns)

    def origins(self, tiles: Window) -> np.ndarray:
        """(tiles, 2) top left pixels, row by row."""
        return np.mgrid[tiles.slices].reshape(2, -1).T * self.stride_px

    def touching(self, pixels: Window) -> Window:
        near = (edge // self.stride_px - SQUARES + 1 for edge in pixels[:2])
        return Window(*near, *(-(-edge // self.stride_px) for edge in pixels[2:])).overlap(self.whole)

    def pixels(self, tiles: Window) -> Window:
        """What these tiles cover, the image's edge aside."""
        far = (edge + SQUARES - 1 for edge in tiles[2:])
        return Window(*(edge * self.stride_px for edge in (*tiles[:2], *far)))

    def read(self, tiles: Window) -> Tiles:
        points = self.word_map.points_in(self.pixels(tiles))
        words = self.word_map.read(points)
        rows, columns = self.word_map.pixels_of(points)
        square_rows, square_columns = (
            rows // self.stride_px - tiles.top,
            columns // self.stride_px - tiles.left,
        )
        shape = tiles.shape[0] + SQUARES - 1, tiles.shape[1] + SQUARES - 1
        counts = np.zeros((*shape, self.word_map.vocabulary.size), np.uint16)
        _count(words, square_rows, square_columns, counts)
        sizes = sum_over_tiles(
            np.outer(
                np.bincount(square_rows, minlength=shape[0]), np.bincount(square_columns, minlength=shape[1])
            )
        )
        histograms = sum_over_tiles(counts.astype(np.float32))
        histograms *= (RANK_WEIGHTS[-1] / sizes[..., None]).astype(np.float32)
        return Tiles(tiles, histograms, sizes, points, words, square_rows, square_columns)


def sum_over_tiles(squares: np.ndarray) -> np.ndarray:
    """From a value for each square to the sum for each tile."""
    rows = squares[:-2] + squares[1:-1]
    rows += squares[2:]
    tiles = rows[:, :-2] + rows[:, 1:-1]
    tiles += rows[:, 2:]
    return tiles


def sum_over_squares(tiles: np.ndarray) -> np.ndarray:
    """From a value for each tile to the sum, for each square, over the tiles that hold it."""
    return sum_over_tiles(np.pad(tiles, [(SQUARES - 1, SQUARES - 1)] * 2 + [(0, 0)] * (tiles.ndim - 2)))


@njit(nogil=True, cache=True)
def _count(
    words: np.ndarray, square_rows: np.ndarray, square_columns: np.ndarray, counts: np.ndarray
) -> None:
    """In whole multiples of the last rank's weight, so that the order of adding does not matter."""
    for row in range(words.shape[0]):
        for column in range(words.shape[1]):
            square = counts[square_rows[row], square_columns[column]]
            for kind in range(words.shape[2]):
                for rank in range(4):
                    square[words[row, column, kind, rank]] += 8 >> rank
