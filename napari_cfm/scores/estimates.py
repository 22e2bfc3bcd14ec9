"""A corrected figure from the model's count of the whole, and a person's count of random squares.

This is the regression estimator of survey sampling (Cochran, Sampling Techniques, chapter 7), also known as
prediction-powered inference. It does not assume that the model is any good: a poor one only widens it.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from napari_cfm.base.statistics import Z_95, wilson_interval

FEWEST_SQUARES = 5
_DOUBT_SQUARES, _UNSEEN, _SKEW = 2.0, 0.5, 3.0  # chosen with `benchmarks.checking tuning`


class SquareSample(NamedTuple):
    """What is known of one figure in the squares of a region.

    Each square has a random number, and they are checked in its order. So the samples of several images add
    up to a random sample of them all.

    Attributes:
        squares: how many there are.
        sums: over all of them, of the model's numerator x and denominator z: x, z, x², xz and z².
        rows: of each checked square, its number, the model's x and z, and the person's.
        next_number: that of the first square that is not checked; 1 if there is none.
    """

    squares: int
    sums: tuple[float, ...]
    rows: tuple[tuple[float, ...], ...]
    next_number: float


class Estimate(NamedTuple):
    """A corrected value and its 95% interval, from this many checked `squares` of `all_squares`."""

    value: float
    low: float
    high: float
    squares: int
    all_squares: int

    def squares_for(self, half_width: float) -> int:
        """About how many more are needed until the interval reaches no further than this on either side."""
        now = ((self.high - self.low) / 2 * Z_95 / _quantile(self.squares)) ** 2
        if (self.high - self.low) / 2 <= half_width or self.squares >= self.all_squares:
            return 0
        per_square = now / (1 / self.squares - 1 / self.all_squares)
        return max(math.ceil(1 / (half_width**2 / per_square + 1 / self.all_squares)) - self.squares, 1)


def joined_samples(samples: Sequence[SquareSample]) -> SquareSample:
    cut = min(each.next_number for each in samples)
    return SquareSample(
        sum(each.squares for each in samples),
        tuple(np.sum([each.sums for each in samples], axis=0).tolist()),
        tuple(row for each in samples for row in each.rows if row[0] < cut),
        cut,
    )


def estimate(sample: SquareSample, is_share: bool, scale: float = 1.0) -> Estimate | None:
    """Of the total, or of the share from 0 to 1, times `scale`. None while there are too few squares."""
    count, squares = len(sample.rows), sample.squares
    if not count or count < min(FEWEST_SQUARES, squares):
        return None
    _, model_top, model_bottom, top, bottom = np.array(sample.rows).T
    all_top, all_bottom, *products = sample.sums
    rough = top.sum() / max(bottom.sum(), 1) if is_share else 0.0
    weight = _weight(model_top - rough * model_bottom, top - rough * bottom)
    total = max(weight * all_top + squares * float(np.mean(top - weight * model_top)), top.sum())
    whole = max(
        weight * all_bottom + squares * float(np.mean(bottom - weight * model_bottom)), bottom.sum(), 1
    )
    share = min(total / whole, 1.0) if is_share else 0.0
    errors = top - share * bottom - weight * (model_top - share * model_bottom)
    spread = (
        np.dot(products, [1, -2 * share, share**2]) / squares
        - ((all_top - share * all_bottom) / squares) ** 2
    )
    # A few squares may all miss where the model fails, so their own scatter is never the whole doubt.
    level = max(total, all_top) / squares * (1 - share) + 1 / count
    doubt = level + max(spread, 0) / 4 + errors.mean() ** 2
    variance = (np.square(errors - errors.mean()).sum() + _DOUBT_SQUARES * doubt) / max(count - 1, 1)
    # Nor do they vouch for it in squares that are fuller than any of them.
    seen = model_top - share * model_bottom
    variance += _UNSEEN * max(spread - np.var(seen), 0)
    # The model corrects for squares that happen to be untypical, by a weight that is itself a guess.
    variance += count * (weight / 2 * (seen.mean() - (all_top - share * all_bottom) / squares)) ** 2
    half = _quantile(count) * squares * math.sqrt(variance * (1 / count - 1 / squares))
    if is_share:
        value, half = share, half / whole
        worth = (share * (1 - share) + half**2 / Z_95**2) * Z_95**2 / max(half, 1e-9) ** 2
        low, high = wilson_interval(share * worth, worth) if half else (share, share)
        high = max(high, share + half + _SKEW * max(1 - 2 * share, 0) * half**2 / (2 * share + half + 1e-9))
        low = min(low, share - half - _SKEW * max(2 * share - 1, 0) * half**2 / (2 - 2 * share + half + 1e-9))
        low, high = max(min(low, share - half), 0), min(max(high, share + half), 1)
    else:  # counts are skewed: the truth lies far above more often than far below
        value, low = total, max(total - half, top.sum())
        high = total + half + _SKEW * half**2 / (2 * total + half + 1e-9)
    return Estimate(float(value * scale), float(low * scale), float(high * scale), count, squares)


def _weight(model: np.ndarray, person: np.ndarray) -> float:
    """How far the model's count is relied on: fully, unless the squares speak against it."""
    spread, prior = np.square(model - model.mean()).sum(), 2 * (np.abs(model).mean() + 1)
    return float(
        np.clip(((model - model.mean()) @ (person - person.mean()) + prior) / (spread + prior), 0, 1.5)
    )


@cache
def _quantile(count: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(max(count - 1, 1), 0.975))
