"""How good held-out scores are, and how likely that is by chance."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Procedure = Literal["bh", "by"]
_TAIL_SHARE, _FEWEST_IN_TAIL = 0.1, 10


def hoeffding_exponent(accuracy: ArrayLike, high_count: ArrayLike, low_count: ArrayLike) -> np.ndarray:
    """Minus the logarithm of the paper's p-value: 2 t² 4 n+ n- / (n+ + n-), with t = accuracy - 1/2."""
    effective = 4 * np.multiply(high_count, low_count) / np.add(high_count, low_count)
    return 2 * np.maximum(np.subtract(accuracy, 0.5), 0) ** 2 * effective


def corrected_p(exponent: float, splits_tried: int) -> float:
    """Bonferroni's bound for having reported the best of several splits."""
    return float(min(splits_tried * np.exp(-exponent), 1.0))


def calibrated(p_values: np.ndarray, shuffled: np.ndarray) -> np.ndarray:
    """Each p, or the share of shuffled features that would reach it if that is larger.

    Hoeffding's bound assumes independent predictions, but every patient also trains the others' models. In a
    large cohort it is too small far out in the tail, which is where a genome's threshold lies. That tail is
    extrapolated as an exponential in -log p, whose scale is raised by one standard error.
    """
    null = -np.log(np.maximum(shuffled, 1e-300))
    start = np.quantile(null, 1 - _TAIL_SHARE) if len(null) else 0.0
    excess = null[null > start] - start
    if len(excess) < _FEWEST_IN_TAIL:
        return p_values
    scale = excess.mean() * (1 + 1 / np.sqrt(len(excess)))
    beyond = np.minimum(p_values * np.exp(start), 1) ** (1 / scale)
    return np.maximum(p_values, len(excess) / len(null) * beyond)


def adjusted(p_values: np.ndarray, procedure: Procedure = "bh") -> np.ndarray:
    """q-values by the step-up rule of Benjamini-Hochberg, or of Benjamini-Yekutieli for any dependence."""
    from scipy.stats import false_discovery_control

    return (
        np.atleast_1d(false_discovery_control(p_values, method=procedure)) if len(p_values) else np.empty(0)
    )


def rejection_level(hit_count: int, tested: int, alpha: float, procedure: Procedure) -> float:
    """The p-value up to which the step-up rule rejected."""
    penalty = float((1 / np.arange(1, tested + 1)).sum()) if procedure == "by" else 1.0
    return alpha * hit_count / (tested * penalty)


def monte_carlo_fdr(accuracies: np.ndarray, shuffled: np.ndarray) -> np.ndarray:
    """The paper's bound min(1, MC(Bac >= t) / True(Bac >= t)), with t each feature's own accuracy.

    One is added to the count of shuffled runs, since no number of them can show a rate of zero.
    """
    if not len(shuffled):
        return np.full(len(accuracies), np.nan)
    at_least = accuracies - 1e-9
    by_chance = (1 + len(shuffled) - np.sort(shuffled).searchsorted(at_least)) / (1 + len(shuffled))
    observed = 1 - np.sort(accuracies).searchsorted(at_least) / len(accuracies)
    return np.minimum(by_chance / observed, 1)
