"""From each cell's grade of 0 to 3+ to the share of positive cells, the H-score and the Allred score."""

from typing import NamedTuple

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.statistics import wilson_interval

Thresholds = tuple[float, float, float]
THRESHOLDS: Thresholds = (0.2, 0.4, 0.6)
"""The optical densities of DAB above which a cell is 1+, 2+ and 3+."""
GRADE_NAMES = ("negative", "1+", "2+", "3+")


def checked_thresholds(values: tuple[float, ...]) -> Thresholds:
    if len(values) != 3 or not 0 < values[0] <= values[1] <= values[2] < 3:
        raise CfmError(
            "The thresholds for 1+, 2+ and 3+ must be three rising optical densities between 0 and 3."
        )
    return values[0], values[1], values[2]


def grades_of(dab: np.ndarray, thresholds: Thresholds) -> np.ndarray:
    return np.searchsorted(thresholds, dab).astype(np.int8)


class Grades(NamedTuple):
    """How many cells have each grade. Without any, shares and scores are None."""

    negative: int
    weak: int
    moderate: int
    strong: int

    @classmethod
    def of(cls, grades: np.ndarray) -> "Grades":
        return cls(*np.bincount(grades, minlength=4).tolist())

    @property
    def cells(self) -> int:
        return sum(self)

    @property
    def positive(self) -> int:
        return self.cells - self.negative

    @property
    def percent_positive(self) -> float | None:
        return 100 * self.positive / self.cells if self.cells else None

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval in percent.

        It covers the luck of sampling, not errors of staining or detection.
        """
        low, high = wilson_interval(self.positive, self.cells)
        return 100 * low, 100 * high

    @property
    def h_score(self) -> float | None:
        """1, 2 and 3 times the percentages of weak, moderate and strong cells: 0 to 300."""
        return 100 * self.grade_sum / self.cells if self.cells else None

    @property
    def allred_proportion(self) -> int:
        """0 for none, 1 under a hundredth, 2 up to a tenth, 3 up to a third, 4 up to two thirds, else 5."""
        positive, cells = self.positive, self.cells
        steps = (
            positive > 0,
            100 * positive >= cells,
            10 * positive > cells,
            3 * positive > cells,
            3 * positive > 2 * cells,
        )
        return sum(steps) if positive else 0

    @property
    def allred_intensity(self) -> int:
        """The positive cells' mean grade, rounded."""
        return (2 * self.grade_sum + self.positive) // (2 * self.positive) if self.positive else 0

    @property
    def allred(self) -> int | None:
        return self.allred_proportion + self.allred_intensity if self.cells else None

    @property
    def grade_sum(self) -> int:
        return self.weak + 2 * self.moderate + 3 * self.strong
