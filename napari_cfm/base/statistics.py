"""Measures of accuracy, their intervals, and folds. A score above 0 says yes."""

import math
from collections.abc import Sequence

import numpy as np

Z_95 = 1.959964

ALPHA = 0.05


def balanced_accuracy(labels: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The mean of the true positive and the true negative rate, along the last axis."""
    called, high = scores > 0, labels.sum(axis=-1)
    return (
        (called & labels).sum(axis=-1) / high + (~called & ~labels).sum(axis=-1) / (labels.shape[-1] - high)
    ) / 2


def area_under_curve(labels: np.ndarray, scores: np.ndarray) -> float:
    """The chance that a positive example outscores a negative one; ties count half."""
    low, high = np.sort(scores[~labels]), scores[labels]
    return float(
        (low.searchsorted(high) + low.searchsorted(high, "right")).sum() / (2 * len(low) * len(high))
    )


def wilson_interval(hits: float, count: float, z: float = Z_95) -> tuple[float, float]:
    """From 0 to 1 if nothing was counted."""
    middle = (hits + z**2 / 2) / (count + z**2)
    half = z * math.sqrt(hits * (count - hits) / max(count, 1) + z**2 / 4) / (count + z**2)
    return (max(middle - half, 0.0) if hits else 0.0), (min(middle + half, 1.0) if hits < count else 1.0)


def balanced_interval(accuracy: float, class_sizes: Sequence[int]) -> tuple[float, float]:
    """Wilson's 95% interval for a mean of the classes' hit rates, over independent examples such
    as patients.
    """
    return wilson_interval(accuracy * _worth(class_sizes), _worth(class_sizes))


def grouped_interval(classes: np.ndarray, is_right: np.ndarray, groups: np.ndarray) -> tuple[float, float]:
    """The same where only the groups are independent, as patients are and their cells are not.

    The jackknife over groups says how many independent examples they are worth (Korn and Graubard, 1998).
    """
    from scipy.special import stdtrit

    (_, class_of), (_, group_of) = (np.unique(each, return_inverse=True) for each in (classes, groups))
    hits, totals = np.zeros((2, group_of.max() + 1, class_of.max() + 1))
    np.add.at(hits, (group_of, class_of), is_right)
    np.add.at(totals, (group_of, class_of), 1)
    rates, count = hits.sum(axis=0) / totals.sum(axis=0), len(hits)
    if count < 2:
        return 0.0, 1.0
    rest = totals.sum(axis=0) - totals
    without = np.where(rest > 0, (hits.sum(axis=0) - hits) / np.maximum(rest, 1), 0.5).mean(axis=1)
    accuracy, variance = float(rates.mean()), (count - 1) * float(without.var())
    worth = min(
        _worth(totals.sum(axis=0).tolist()), accuracy * (1 - accuracy) / variance if variance else math.inf
    )
    worth = max(worth * (Z_95 / float(stdtrit(count - 1, 0.975))) ** 2, 0.5)
    return wilson_interval(accuracy * worth, worth)


def _worth(class_sizes: Sequence[float]) -> float:
    return len(class_sizes) ** 2 / sum(1 / max(size, 1) for size in class_sizes)


def group_folds(groups: Sequence[str] | np.ndarray, folds: int = 5) -> np.ndarray:
    """A fold for each example, such that a group is never split and folds are of similar size."""
    _, which, sizes = np.unique(np.asarray(groups), return_inverse=True, return_counts=True)
    fold_of_group, fold_sizes = np.zeros(len(sizes), int), np.zeros(min(folds, len(sizes)), int)
    for group in np.argsort(-sizes, kind="stable"):
        fold_of_group[group] = fold_sizes.argmin()
        fold_sizes[fold_of_group[group]] += sizes[group]
    return fold_of_group[which]
