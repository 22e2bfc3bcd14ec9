"""A p-value for the correlation of two maps whose neighbouring spots are alike.

Both are written as sums of spatial waves, the eigenvectors of a kernel of the spots' distances. Their
covariance is then a sum over the waves, whose terms are about independent and, for unrelated maps, as likely
to have one sign as the other. That sum over the root of the summed squares is the statistic (Moran spectral
randomisation, in closed form). Two maps that share only a few broad waves cannot be significant.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.spatial.distance import cdist

MIRRORED = 2.0  # two folds each predict the other, which at most doubles the statistic's variance
_MOST_PATCHES = 900


class Products(NamedTuple):
    """(k,) sums and summed squares of the waves' products, for k pairs of maps. They add up over sections."""

    total: np.ndarray
    squares: np.ndarray

    def p_above(self, inflation: float = 1.0) -> np.ndarray:
        """One-sided, for a positive correlation. `inflation` multiplies the variance."""
        return stats.norm.sf(self.total / np.sqrt(inflation * np.maximum(self.squares, 1e-30)))

    def p_either_way(self, inflation: float = 1.0) -> np.ndarray:
        return 2 * np.minimum(self.p_above(inflation), 1 - self.p_above(inflation))


class Waves:
    """Of (n, 2) positions. Many spots are first pooled into square patches."""

    def __init__(self, positions: np.ndarray, sections: int = 1) -> None:
        """Among many `sections`, fewer waves of each are enough, and far quicker to find."""
        most = np.clip(5 * _MOST_PATCHES // sections, _MOST_PATCHES // 3, _MOST_PATCHES)
        extent, patch_of = float(np.ptp(positions, axis=0).max()), np.arange(len(positions))
        side = extent / 200
        while patch_of.max() >= most:
            patch_of, side = np.unique(positions // side, axis=0, return_inverse=True)[1], side * 1.15
        members = sparse.csr_array(
            (np.ones(len(positions), np.float32), (patch_of, np.arange(len(positions))))
        )
        sizes = members.sum(axis=1)[:, None]
        self._pooling = sparse.csr_array(members / np.sqrt(sizes))
        centres, level = members @ positions / sizes, np.sqrt(sizes / sizes.sum())
        centring = np.eye(len(sizes)) - level @ level.T
        kernel = np.exp(-4 * cdist(centres, centres) / max(extent, 1e-9)) * (level @ level.T)
        self._waves = np.linalg.eigh(centring @ kernel @ centring)[1][:, 1:].T.astype(np.float32)

    def products(self, first: np.ndarray, second: np.ndarray) -> Products:
        """For the columns of two (n, k) arrays."""
        terms = (self._waves @ (self._pooling @ unit_columns(first))) * (
            self._waves @ (self._pooling @ unit_columns(second))
        )
        return Products(terms.sum(axis=0, dtype=float), np.square(terms).sum(axis=0, dtype=float))


def unit_columns(values: np.ndarray) -> np.ndarray:
    """Centred and of length 1; 0 where a column does not vary."""
    centred = values - values.mean(axis=0, dtype=float).astype(values.dtype)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-5 * np.abs(values).max(axis=0), lengths, np.inf)


def correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Pearson's r, column by column."""
    return (unit_columns(first) * unit_columns(second)).sum(axis=0)
