"""From the relevance of words to that of local features, and on to pixels."""

import numpy as np
from numba import njit

from napari_cfm.base.geometry import Window
from napari_cfm.features.vocabulary import RANK_WEIGHTS


def word_densities(relevance: np.ndarray, histograms: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Per word, the relevance that a local feature would get by it, times the number of local features.

    This is the paper's R(l): a word's relevance goes to the features in proportion to their mapping
    onto it, and that of empty words evenly to all. A feature's mapping sums to 1, so that even share
    can be added to every word of its type.
    """
    is_used = histograms > 0
    densities = np.divide(relevance, histograms, out=np.zeros_like(relevance), where=is_used)
    unused = np.add.reduceat(np.where(is_used, 0, relevance), bounds[:-1], axis=-1)
    densities += np.repeat(unused, np.diff(bounds), axis=-1)
    return densities


def feature_values(
    words: np.ndarray, tables: np.ndarray, table_rows: np.ndarray, table_columns: np.ndarray
) -> np.ndarray:
    """(types, rows, columns): each point's words, looked up in its (row, column) of `tables`, by rank."""
    return _look_up(words, np.ascontiguousarray(tables, np.float32), table_rows, table_columns, RANK_WEIGHTS)


def spread_over_discs(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    radii_px: list[int],
    window: Window,
    limits: Window,
) -> np.ndarray:
    """The window's pixels, when each of the (types, rows, columns) values is shared out over its disc.

    Only the part of a disc inside `limits` takes a share, so that no relevance is lost over the edge.
    """
    steps = np.zeros((window.shape[0], window.shape[1] + 1))
    inside = np.subtract(limits, window[:2] * 2)
    for plane, radius in zip(values, radii_px, strict=True):
        half_widths = np.sqrt(radius**2 - np.arange(-radius, radius + 1) ** 2).astype(np.int64)
        _add_runs(
            np.ascontiguousarray(plane), rows - window.top, columns - window.left, half_widths, inside, steps
        )
    return np.cumsum(steps[:, :-1], axis=1).astype(np.float32)


@njit(nogil=True, cache=True)
def _look_up(
    words: np.ndarray,
    tables: np.ndarray,
    table_rows: np.ndarray,
    table_columns: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    values = np.zeros((words.shape[2], words.shape[0], words.shape[1]), np.float32)
    for row in range(words.shape[0]):
        for column in range(words.shape[1]):
            table = tables[table_rows[row], table_columns[column]]
            for kind in range(words.shape[2]):
                for rank in range(len(weights)):
                    values[kind, row, column] += weights[rank] * table[words[row, column, kind, rank]]
    return values


@njit(nogil=True, cache=True)
def _add_runs(
    values: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    half_widths: np.ndarray,
    limits: np.ndarray,
    steps: np.ndarray,
) -> None:
    """A disc is one run of pixels in each row: note where each starts and ends, for a sum along the row."""
    radius, width = len(half_widths) // 2, steps.shape[1] - 1
    top, left, bottom, right = limits[0], limits[1], limits[2], limits[3]
    full_area = (2 * half_widths + 1).sum()
    shares = np.empty(len(columns))
    for index, row in enumerate(rows):
        first, last = max(row - radius, top), min(row + radius + 1, bottom)
        if last <= 0 or first >= len(steps):
            continue
        for place, column in enumerate(columns):
            area = full_area
            if last - first <= 2 * radius or column - radius < left or column + radius >= right:
                area = 0
                for line in range(first, last):
                    half = half_widths[line - row + radius]
                    area += max(min(column + half + 1, right) - max(column - half, left), 0)
            shares[place] = values[index, place] / max(area, 1)
        for line in range(max(first, 0), min(last, len(steps))):
            half = half_widths[line - row + radius]
            for place, column in enumerate(columns):
                start, stop = max(column - half, left, 0), min(column + half + 1, right, width)
                if start < stop:
                    steps[line, start] += shares[place]
                    steps[line, stop] -= shares[place]
