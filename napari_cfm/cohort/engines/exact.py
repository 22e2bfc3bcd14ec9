"""Nested cross-validation of the paper's SVM, by sequential minimal optimisation from warm starts.

The dual is kept as b = y * alpha, in a box, with sum(b) = 0; `slack` is y - K b. A held-out patient has an
empty box, so their prediction comes with the fit. Pairs are chosen and the solver stops as in LIBSVM.
The inner folds are the other nine outer ones, so each fit without two folds serves two outer steps.

The kernels use plain loops, since array expressions take numba several times as long to compile.
"""

import numpy as np
from numba import njit

TOLERANCE = 1e-3
INDEX_BITS = 12
_INDEX_MASK = np.int32(2**INDEX_BITS - 1)
_BARRED = np.float32(-1e30)
_AT_BOUND = 1e-9


class ExactEngine:
    def __init__(self, kernel: np.ndarray, costs: tuple[float, ...], tolerance: float = TOLERANCE) -> None:
        # Centring changes no prediction, and keeps the digits that matter in single precision.
        means = kernel.mean(axis=0)
        self._kernel = (kernel - means - means[:, None] + means.mean()).astype(np.float32)
        self._costs = np.asarray(costs, float)
        self._tolerance = tolerance

    def cross_validate(
        self, present: np.ndarray, folds: np.ndarray, labels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """See `engines.Engine`."""
        kernel = self._kernel[np.ix_(present, present)]
        parts = [
            _nested(kernel, row, folds, int(folds.max()) + 1, self._costs, self._tolerance) for row in labels
        ]
        return np.stack([part[0] for part in parts]), np.stack([part[1] for part in parts])

    def train_and_score(self, labels: np.ndarray, training: np.ndarray, cost: float) -> np.ndarray:
        """Everybody's score under one SVM, trained where `training` is true."""
        start = np.zeros(len(labels))
        return _fit(self._kernel, labels, training, cost, start, self._tolerance)


@njit(nogil=True, cache=True, inline="always")
def _key(value: float, index: int) -> np.int32:
    """Value and index in one integer, because the maximum of integers vectorises and an argmax does not."""
    return np.int32((np.float32(value).view(np.int32) & ~_INDEX_MASK) | np.int32(index))


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _best_partner(
    row: np.ndarray, diagonal: np.ndarray, slack: np.ndarray, may_fall: np.ndarray, first: int
) -> tuple[int, float]:
    """The patient whose pairing with `first` gains most, and the largest violation of optimality."""
    best, widest = np.int32(0), np.int32(0)
    top, own = slack[first], diagonal[first]
    for index in range(len(slack)):
        gap = max(top - slack[index] + may_fall[index], np.float32(0))
        curvature = max(own + diagonal[index] - np.float32(2) * row[index], np.float32(1e-6))
        best = max(best, _key(gap * gap / curvature, index))
        widest = max(widest, np.float32(gap).view(np.int32))
    return int(best & _INDEX_MASK), float(np.int32(widest).view(np.float32))


@njit(nogil=True, cache=True, fastmath=True)
def _move(
    slack: np.ndarray,
    rising: np.ndarray,
    falling: np.ndarray,
    step: float,
    may_rise: np.ndarray,
    floor: float,
) -> int:
    """Update `slack`; return who has the largest and may rise, or -1 if none is above `floor`."""
    best = np.int32(0)
    length, lowest = np.float32(step), np.float32(floor)
    for index in range(len(slack)):
        value = slack[index] - length * (rising[index] - falling[index])
        slack[index] = value
        best = max(best, _key(value - lowest + may_rise[index], index))
    return int(best & _INDEX_MASK) if best > 0 else -1


@njit(nogil=True, cache=True)
def _feasible(share: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """A dual near `share * bound` that sums to zero. Patients at a bound stay there where possible."""
    dual, room = np.empty(len(share)), np.empty(len(share))
    excess = all_room = heavy = 0.0
    for patient in range(len(share)):
        part = min(max(share[patient], 0.0), 1.0)
        dual[patient], room[patient] = part * bound[patient], part * (1 - part) * abs(bound[patient])
        excess, all_room = excess + dual[patient], all_room + room[patient]
    for patient in range(len(share)):
        heavy += dual[patient] if dual[patient] * excess > 0 else 0.0
    for patient in range(len(share)):
        if abs(excess) < all_room:
            dual[patient] -= excess * room[patient] / all_room
        elif dual[patient] * excess > 0:
            dual[patient] *= max(1 - excess / heavy, 0.0)
    return dual


@njit(nogil=True, cache=True)
def _steepest(slack: np.ndarray, may_rise: np.ndarray) -> int:
    best = 0
    for patient in range(len(slack)):
        if slack[patient] + may_rise[patient] > slack[best] + may_rise[best]:
            best = patient
    return best


@njit(nogil=True, cache=True)
def _bias(slack: np.ndarray, may_rise: np.ndarray, may_fall: np.ndarray) -> float:
    """With no patient on the margin, any bias in an interval is optimal: this takes its middle."""
    total, free, lowest, highest = 0.0, 0, -np.inf, np.inf
    for patient in range(len(slack)):
        if may_rise[patient] == may_fall[patient] == 0:
            total, free = total + slack[patient], free + 1
        lowest = max(lowest, slack[patient] + may_rise[patient])
        highest = min(highest, slack[patient] - may_fall[patient])
    return total / free if free else (lowest + highest) / 2


@njit(nogil=True, cache=True)
def _fit(
    kernel: np.ndarray,
    labels: np.ndarray,
    training: np.ndarray,
    cost: float,
    share: np.ndarray,
    tolerance: float,
) -> np.ndarray:
    """Scores of all patients. `share` is alpha over its bound: the start, and on return the solution."""
    size, trained, high = len(labels), 0, 0
    slack, diagonal = np.empty(size, np.float32), np.empty(size, np.float32)
    for patient in range(size):
        trained, high = trained + training[patient], high + (training[patient] and labels[patient])
    if high == 0 or high == trained:
        slack.fill(1 if high else -1)
        return slack
    bound, upper, lower = np.empty(size), np.empty(size), np.empty(size)
    for patient in range(size):
        slack[patient], diagonal[patient] = 1 if labels[patient] else -1, kernel[patient, patient]
        weight = trained / (2 * high) if labels[patient] else -trained / (2 * (trained - high))
        bound[patient] = weight * cost * training[patient]
        upper[patient], lower[patient] = max(bound[patient], 0.0), min(bound[patient], 0.0)
    dual = _feasible(share, bound)
    may_rise, may_fall = np.empty(size, np.float32), np.empty(size, np.float32)
    for patient in range(size):
        may_rise[patient] = 0 if dual[patient] < upper[patient] - _AT_BOUND else _BARRED
        may_fall[patient] = 0 if dual[patient] > lower[patient] + _AT_BOUND else _BARRED
        if dual[patient] != 0:
            pull, row = np.float32(dual[patient]), kernel[patient]
            for index in range(size):
                slack[index] -= pull * row[index]
    first = _steepest(slack, may_rise)
    for _ in range(2000 * size):
        second, violation = _best_partner(kernel[first], diagonal, slack, may_fall, first)
        if violation < tolerance:
            first = _steepest(slack, may_rise)  # the keys are rounded, so check once without them
            second, violation = _best_partner(kernel[first], diagonal, slack, may_fall, first)
            if violation < tolerance:
                break
        gap = slack[first] - slack[second]
        step = gap / max(diagonal[first] + diagonal[second] - 2 * kernel[first, second], 1e-12)
        step = min(step, upper[first] - dual[first], dual[second] - lower[second])
        dual[first] += step
        dual[second] -= step
        for moved in (first, second):
            may_rise[moved] = 0 if dual[moved] < upper[moved] - _AT_BOUND else _BARRED
            may_fall[moved] = 0 if dual[moved] > lower[moved] + _AT_BOUND else _BARRED
        first = _move(slack, kernel[first], kernel[second], step, may_rise, slack[first] - violation)
        if first < 0:
            first = _steepest(slack, may_rise)
    bias = np.float32(_bias(slack, may_rise, may_fall))
    for patient in range(size):
        share[patient] = dual[patient] / bound[patient] if training[patient] else 0
        slack[patient] = np.float32(1 if labels[patient] else -1) - slack[patient] + bias
    return slack


@njit(nogil=True, cache=True)
def _nested(
    kernel: np.ndarray,
    labels: np.ndarray,
    folds: np.ndarray,
    fold_count: int,
    costs: np.ndarray,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    size = len(labels)
    outer = np.empty((size, len(costs)), np.float32)
    called_high = np.zeros((fold_count, 2, len(costs)), np.int64)
    whole, start, without = np.empty(size), np.empty(size), np.empty((fold_count, size))
    training = np.empty(size, np.bool_)
    for step, cost in enumerate(costs):
        for patient in range(size):
            is_at_bound = step == 0 or whole[patient] > 1 - 1e-6
            whole[patient] = 1 if is_at_bound else whole[patient] * costs[step - 1] / cost
            training[patient] = True
        _fit(kernel, labels, training, cost, whole, tolerance)
        for one in range(fold_count):
            for patient in range(size):
                without[one, patient], training[patient] = whole[patient], folds[patient] != one
            scores = _fit(kernel, labels, training, cost, without[one], tolerance)
            for patient in range(size):
                if not training[patient]:
                    outer[patient, step] = scores[patient]
        if len(costs) == 1:
            break
        for one in range(fold_count):
            for other in range(one + 1, fold_count):
                for patient in range(size):
                    training[patient] = folds[patient] != one and folds[patient] != other
                    start[patient] = without[one, patient] + without[other, patient] - whole[patient]
                scores = _fit(kernel, labels, training, cost, start, tolerance)
                for patient in range(size):
                    if not training[patient]:
                        fold = one + other - folds[patient]
                        called_high[fold, int(labels[patient]), step] += scores[patient] > 0
    return outer, called_high
