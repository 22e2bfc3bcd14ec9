"""The paper's kernels between histograms, and their normalisation."""

from collections.abc import Callable

import numpy as np
from numba import njit
from numpy import uint64

from napari_cfm.base.threads import parallel_map

_ROWS_AT_ONCE = 256
_COLUMNS_AT_ONCE = 256  # with a few hundred words, these stay in the processor's cache
TINY = np.float32(1e-12)


def intersection_kernel(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """(n, m) sums of min(x_d, z_d) between the rows of (n, words) and (m, words)."""
    return _pairwise(_intersections, first, first if second is None else second)


def chi_squared_distances(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """(n, m) sums of (x_d - z_d)^2 / (x_d + z_d), with 0 / 0 = 0."""
    return _pairwise(chi_squared_to_columns, first, first if second is None else second)


def hilbert_variance(kernel: np.ndarray) -> float:
    """The paper's constant c, by which a training kernel is divided: mean diagonal minus mean."""
    return float(np.diagonal(kernel).mean(dtype=float) - kernel.mean(dtype=float))


def _pairwise(
    measure: Callable[[np.ndarray, np.ndarray], np.ndarray], first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    first, columns = np.ascontiguousarray(first, np.float32), np.ascontiguousarray(second.T, np.float32)
    starts = range(0, max(len(first), 1), _ROWS_AT_ONCE)
    return np.vstack(list(parallel_map(lambda at: measure(first[at : at + _ROWS_AT_ONCE], columns), starts)))


@njit(nogil=True, cache=True, fastmath=True)
def _intersections(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    result = np.empty((len(rows), columns.shape[1]), np.float32)
    for start in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        part = columns[:, start : start + _COLUMNS_AT_ONCE].copy()
        count = uint64(part.shape[1])
        for row in range(len(rows)):
            sums = np.zeros(part.shape[1], np.float32)
            for word in range(len(part)):
                x = rows[row, word]
                if x > 0:
                    for column in range(count):
                        z = part[word, column]
                        sums[column] += z if z < x else x
            for column in range(len(sums)):  # assigning a slice takes numba seconds to compile
                result[row, start + column] = sums[column]
    return result


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def chi_squared_to_columns(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For (n, words) and (words, m). As x + z - 4xz / (x + z), so that empty words cost nothing."""
    result = np.empty((len(rows), columns.shape[1]), np.float32)
    used = np.empty(len(columns) + 1, np.uint64)
    for start in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        part = columns[:, start : start + _COLUMNS_AT_ONCE]
        totals, inverses = part.sum(axis=0), np.float32(1) / np.maximum(part, TINY)
        count = uint64(part.shape[1])
        for row in range(len(rows)):
            found = 0
            for word in range(len(columns)):
                used[found] = word
                found += rows[row, word] > TINY
            sums = np.zeros(part.shape[1], np.float32)
            for pair in range(found // 2):  # 1/a + 1/b takes one division
                one, two = used[2 * pair], used[2 * pair + 1]
                x_one, x_two = np.float32(1) / rows[row, one], np.float32(1) / rows[row, two]
                for column in range(count):
                    a, b = x_one + inverses[one, column], x_two + inverses[two, column]
                    sums[column] += (a + b) / (a * b)
            if found % 2:
                last = used[found - 1]
                sums += np.float32(1) / (np.float32(1) / rows[row, last] + inverses[last])
            total = rows[row].sum()
            for column in range(count):
                distance = total + totals[column] - np.float32(4) * sums[column]
                result[row, uint64(start) + column] = max(distance, np.float32(0))
    return result
