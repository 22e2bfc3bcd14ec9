"""Each cell's membrane: how strong, how complete, and its grade."""

from typing import NamedTuple

import numpy as np

from napari_cfm.scores.grades import Thresholds
from napari_cfm.stains.zones import LEVELS_PER_DENSITY

MEMBRANE_THRESHOLDS: Thresholds = (0.07, 0.18, 0.6)
"""A membrane is faint above the first optical density, weak to moderate above the second, then intense."""
PARTIAL, COMPLETE = 0.5, 0.75
"""Shares of the circumference. A negative cell borrows up to a third from a positive neighbour."""


class Membranes(NamedTuple):
    """(n,) each: the stained share of the circumference, that part's mean optical density, and the grade.

    1+ is partial or faint, 2+ complete and weak to moderate, and 3+ complete and intense. An intense but
    partial membrane is 2+, as the guideline takes such patterns to be equivocal.
    """

    completeness: np.ndarray
    intensity: np.ndarray
    grades: np.ndarray

    @classmethod
    def of(cls, rays: np.ndarray, thresholds: Thresholds) -> "Membranes":
        faint, weak, intense = (each * LEVELS_PER_DENSITY for each in thresholds)
        is_stained = rays > faint
        completeness, is_complete = is_stained.mean(axis=1), (rays > weak).mean(axis=1) >= COMPLETE
        levels = (rays * is_stained).sum(axis=1, dtype=np.float32) / np.maximum(is_stained.sum(axis=1), 1)
        steps = 1 + (is_complete | (levels > intense)) + (is_complete & (levels > intense)).astype(np.int8)
        return cls(
            completeness, levels / LEVELS_PER_DENSITY, ((completeness >= PARTIAL) * steps).astype(np.int8)
        )
