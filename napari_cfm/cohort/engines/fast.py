"""Nested cross-validation of a least-squares SVM without fitting anything twice.

With M = K + I / C and G = inv(M) - inv(M) 1 1' inv(M) / (1' inv(M) 1), the model that was trained without the
patients H predicts y[H] - inv(G[H, H]) (G y)[H] for them. H is one fold (outer loop) or two (inner loop), so
a feature costs 55 small Cholesky factorisations, which all its thresholds share.

The classes weigh equally: the decision boundary lies midway between their mean fitted values.
"""

import numpy as np
import scipy.linalg
from numba import njit

from napari_cfm.cohort.engines.lanes import LANES, load, minus_product, store, times

TILE = 3  # nine running sums and their operands fill the sixteen vector registers


class FastEngine:
    def __init__(self, kernel: np.ndarray, costs: tuple[float, ...]) -> None:
        self._ridges = 1 / np.asarray(costs, float)
        size = len(kernel)
        spectrum, basis = np.linalg.eigh(kernel)
        self._inverse = np.empty((size, size, LANES), np.float32)
        for lane in range(LANES):
            ridge = self._ridges[min(lane, len(costs) - 1)]
            inverse = (basis / (np.maximum(spectrum, 0) + ridge)) @ basis.T
            sums = inverse.sum(axis=1)
            self._inverse[:, :, lane] = inverse - np.outer(sums, sums) / sums.sum()
        self._last = np.arange(size), self._inverse

    def cross_validate(
        self, present: np.ndarray, folds: np.ndarray, labels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `engines.Engine`."""
        inverse = self._restricted(present)
        size = len(present)
        weights = labels.astype(np.float32) @ inverse.reshape(size, size * LANES)
        order = np.argsort(folds, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(folds))])
        width = 2 * (int(np.diff(starts).max()) + TILE) + 1  # odd, so that rows do not share cache sets
        return _nested(inverse, weights.reshape(-1, size, LANES), labels, order, starts, width, self._ridges)

    def _restricted(self, present: np.ndarray) -> np.ndarray:
        """G as if the cohort held only these patients: a Schur complement."""
        size = len(self._inverse)
        for known, restricted in ((np.arange(size), self._inverse), self._last):
            if np.array_equal(known, present):
                return restricted
        absent = np.setdiff1d(np.arange(size), present)
        corner = self._inverse[np.ix_(absent, absent)].astype(float)
        edge = self._inverse[np.ix_(absent, present)]
        parts = np.zeros((len(present), len(absent), LANES), np.float32)
        for lane in range(len(self._ridges)):
            factor = np.linalg.cholesky(corner[:, :, lane])
            part = scipy.linalg.solve_triangular(factor, edge[:, :, lane], lower=True, check_finite=False)
            parts[:, :, lane] = part.T
        restricted = _minus_gram(self._inverse, present, parts)
        self._last = present, restricted  # whole blocks of a table lack the same patients
        return restricted


@njit(nogil=True, cache=True)
def _minus_gram(inverse: np.ndarray, present: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """inverse[present, present] - parts @ parts.T in every lane, four columns at a time."""
    size, depth = parts.shape[:2]
    result = np.empty((size, size, LANES), np.float32)
    for row in range(size):
        source = present[row] * len(inverse)
        for first in range(0, size, 4):
            a, b, c, d = first, min(first + 1, size - 1), min(first + 2, size - 1), min(first + 3, size - 1)
            sum_a, sum_b = load(inverse, source + present[a]), load(inverse, source + present[b])
            sum_c, sum_d = load(inverse, source + present[c]), load(inverse, source + present[d])
            for k in range(depth):
                own = load(parts, row * depth + k)
                sum_a = minus_product(sum_a, own, load(parts, a * depth + k))
                sum_b = minus_product(sum_b, own, load(parts, b * depth + k))
                sum_c = minus_product(sum_c, own, load(parts, c * depth + k))
                sum_d = minus_product(sum_d, own, load(parts, d * depth + k))
            store(result, row * size + a, sum_a)
            store(result, row * size + b, sum_b)
            store(result, row * size + c, sum_c)
            store(result, row * size + d, sum_d)
    return result


@njit(nogil=True, cache=True, inline="always")
def _subtract_products(
    work: np.ndarray, out: int, left: int, right: int, count: int, width: int, across: int, along: int
) -> None:
    """out[r, c] -= sum over k < count of left[r, k] * right[c, k], for a 3 x 3 tile.

    `out`, `left` and `right` are offsets into `work`; `across` and `along` are right's strides for c and k.
    """
    second, third = out + width, out + 2 * width
    s00, s01, s02 = load(work, out), load(work, out + 1), load(work, out + 2)
    s10, s11, s12 = load(work, second), load(work, second + 1), load(work, second + 2)
    s20, s21, s22 = load(work, third), load(work, third + 1), load(work, third + 2)
    for k in range(count):
        at = right + k * along
        b0, b1, b2 = load(work, at), load(work, at + across), load(work, at + 2 * across)
        a = load(work, left + k)
        s00, s01, s02 = minus_product(s00, a, b0), minus_product(s01, a, b1), minus_product(s02, a, b2)
        a = load(work, left + width + k)
        s10, s11, s12 = minus_product(s10, a, b0), minus_product(s11, a, b1), minus_product(s12, a, b2)
        a = load(work, left + 2 * width + k)
        s20, s21, s22 = minus_product(s20, a, b0), minus_product(s21, a, b1), minus_product(s22, a, b2)
    for at, x, y, z in ((out, s00, s01, s02), (second, s10, s11, s12), (third, s20, s21, s22)):
        store(work, at, x)
        store(work, at + 1, y)
        store(work, at + 2, z)


@njit(nogil=True, cache=True)
def _forward(work: np.ndarray, row: int, first: int, stop: int) -> None:
    """Forward substitution in three rows, for the columns `first` to `stop`.

    The factor L is in the top rows of `work`, with the reciprocals of its diagonal.
    """
    width = work.shape[1]
    for column in range(first, stop, TILE):
        _subtract_products(work, row * width + column, row * width, column * width, column, width, width, 1)
        top = column * width + column
        middle, bottom = top + width, top + 2 * width
        for line in range(row, row + TILE):
            at = line * width + column
            x = times(load(work, at), load(work, top))
            y = times(minus_product(load(work, at + 1), x, load(work, middle)), load(work, middle + 1))
            z = minus_product(load(work, at + 2), x, load(work, bottom))
            z = times(minus_product(z, y, load(work, bottom + 1)), load(work, bottom + 2))
            store(work, at, x)
            store(work, at + 1, y)
            store(work, at + 2, z)


@njit(nogil=True, cache=True)
def _backward(work: np.ndarray, row: int, size: int) -> None:
    width = work.shape[1]
    for column in range(size - TILE, -1, -TILE):
        out, below = row * width + column, (column + TILE) * width + column
        _subtract_products(work, out, out + TILE, below, size - column - TILE, width, 1, width)
        top = column * width + column
        middle, bottom = top + width, top + 2 * width
        for line in range(row, row + TILE):
            at = line * width + column
            z = times(load(work, at + 2), load(work, bottom + 2))
            y = times(minus_product(load(work, at + 1), z, load(work, bottom + 1)), load(work, middle + 1))
            x = minus_product(load(work, at), z, load(work, bottom))
            x = times(minus_product(x, y, load(work, middle)), load(work, top))
            store(work, at, x)
            store(work, at + 1, y)
            store(work, at + 2, z)


@njit(nogil=True, cache=True, error_model="numpy")
def _extend_factor(work: np.ndarray, inverse: np.ndarray, held: np.ndarray, first: int, stop: int) -> None:
    """Add the rows `first` to `stop` to the Cholesky factor of G[held, held]. A patient of -1 is padding."""
    width, size = work.shape[1], len(inverse)
    for row in range(first, stop, TILE):
        for line in range(row, row + TILE):
            for column in range(row + TILE):
                if held[line] >= 0 and held[column] >= 0:
                    store(work, line * width + column, load(inverse, held[line] * size + held[column]))
                else:
                    for lane in range(LANES):
                        work[line, column, lane] = line == column
        _forward(work, row, 0, row)
        _subtract_products(work, row * width + row, row * width, row * width, row, width, width, 1)
        for line in range(row, row + TILE):
            for column in range(row, line + 1):
                value = load(work, line * width + column)
                for k in range(row, column):
                    value = minus_product(value, load(work, line * width + k), load(work, column * width + k))
                if column < line:
                    value = times(value, load(work, column * width + column))
                store(work, line * width + column, value)
            for lane in range(LANES):
                work[line, line, lane] = np.float32(1) / np.sqrt(
                    max(work[line, line, lane], np.float32(1e-12))
                )


@njit(nogil=True, cache=True)
def _hold_out(held: np.ndarray, first: int, patients: np.ndarray) -> int:
    stop = first + (len(patients) + TILE - 1) // TILE * TILE
    for place in range(stop - first):
        held[first + place] = patients[place] if place < len(patients) else -1
    return stop


@njit(nogil=True, cache=True, error_model="numpy")
def _score_held_out(
    work: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    totals: np.ndarray,
    ridges: np.ndarray,
    held: np.ndarray,
    first: int,
    stop: int,
    scores: np.ndarray,
) -> None:
    """Fill scores (labellings, held, lanes), given the factor. The columns before `first` are reused."""
    width, size, count = work.shape[1], weights.shape[1], len(labels)
    rows = (len(work) - width) // 2
    halfway, solved = width, width + rows
    for index in range(count):
        for column in range(first, stop):
            if held[column] >= 0:
                store(work, (halfway + index) * width + column, load(weights, index * size + held[column]))
            else:
                work[halfway + index, column] = 0
    for row in range(0, rows, TILE):
        _forward(work, halfway + row, first, stop)
        for line in range(row, row + TILE):
            for column in range(stop):
                store(work, (solved + line) * width + column, load(work, (halfway + line) * width + column))
        _backward(work, solved + row, stop)
    terms = np.zeros((4, LANES), np.float32)  # y' G y of the training set, gain, offset of low, of high
    for index in range(count):
        high = totals[index, 0]
        low = size - high
        energy = load(totals, 2 * index + 1)
        for column in range(stop):
            if held[column] >= 0:
                high -= labels[index, held[column]]
                low -= not labels[index, held[column]]
            value = load(work, (halfway + index) * width + column)
            energy = minus_product(energy, value, value)
        store(terms, 0, energy)
        for lane in range(len(ridges)):
            if high == 0 or low == 0:
                terms[1, lane], terms[2:, lane] = 0, 1 if low == 0 else -1
                continue
            residual = ridges[lane] * terms[0, lane]
            mean_high, mean_low = 1 - residual / high, residual / low
            gain = 2 / max(mean_high - mean_low, 1e-4)
            terms[1, lane] = gain
            terms[2, lane] = -gain * (mean_high + mean_low) / 2
            terms[3, lane] = terms[2, lane] + gain
        for column in range(stop):
            offset = load(terms, 2 + labels[index, max(held[column], 0)])
            error = load(work, (solved + index) * width + column)
            store(scores, index * width + column, minus_product(offset, load(terms, 1), error))


@njit(nogil=True, cache=True)
def _nested(
    inverse: np.ndarray,
    weights: np.ndarray,
    labels: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    width: int,
    ridges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    count, size = labels.shape
    fold_count, cost_count = len(starts) - 1, len(ridges)
    work = np.zeros((width + 2 * ((count + TILE - 1) // TILE * TILE), width, LANES), np.float32)
    held = np.empty(width, np.int64)
    scores = np.empty((count, width, LANES), np.float32)
    outer = np.empty((count, size, cost_count), np.float32)
    called_high = np.zeros((count, fold_count, 2, cost_count), np.int64)
    totals = np.zeros((count, 2 * LANES), np.float32)  # the number of high patients; y' G y
    for index in range(count):
        for patient in range(size):
            if labels[index, patient]:
                totals[index, 0] += 1
                for lane in range(LANES):
                    totals[index, LANES + lane] += weights[index, patient, lane]
    zero = np.int64(0)  # for a plain 0, numba would compile each kernel twice
    for one in range(fold_count):
        middle = _hold_out(held, zero, order[starts[one] : starts[one + 1]])
        _extend_factor(work, inverse, held, zero, middle)
        _score_held_out(work, weights, labels, totals, ridges, held, zero, middle, scores)
        for index in range(count):
            for column in range(starts[one + 1] - starts[one]):
                for lane in range(cost_count):
                    outer[index, held[column], lane] = scores[index, column, lane]
        if cost_count == 1:
            continue
        for other in range(one + 1, fold_count):
            stop = _hold_out(held, middle, order[starts[other] : starts[other + 1]])
            _extend_factor(work, inverse, held, middle, stop)
            _score_held_out(work, weights, labels, totals, ridges, held, middle, stop, scores)
            for index in range(count):
                for column in range(stop):
                    if held[column] >= 0:
                        fold, label = other if column < middle else one, int(labels[index, held[column]])
                        for lane in range(cost_count):
                            called_high[index, fold, label, lane] += scores[index, column, lane] > 0
    return outer, called_high
