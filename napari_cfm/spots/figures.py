"""Three questions for a map and a measurement, and whether a plain baseline answers as well.

Maps and values are (spots, genes). A sample is the indices of one section's, core's or patient's spots.
"""

from collections.abc import Sequence

import numpy as np

from napari_cfm.spots.dependence import correlations
from napari_cfm.spots.reading import FEWEST_SPOTS

_FEWEST_SAMPLES = 6
_CLEAR_GAIN = 0.05  # in r


def within_samples(mapped: np.ndarray, values: np.ndarray, samples: Sequence[np.ndarray]) -> np.ndarray:
    """Does it say where the marker is? The mean of the samples' r."""
    if not samples:
        return np.full(values.shape[1], np.nan)
    return np.mean([correlations(mapped[own], values[own]) for own in samples], axis=0)


def in_cancer(
    mapped: np.ndarray, values: np.ndarray, samples: Sequence[np.ndarray], cancer: np.ndarray
) -> np.ndarray:
    """Does it say which part of a tumour has it? The same, among the spots whose `cancer` is above 0."""
    tumours = [own[cancer[own] > 0] for own in samples]
    return within_samples(mapped, values, [own for own in tumours if len(own) >= FEWEST_SPOTS])


def across_samples(mapped: np.ndarray, values: np.ndarray, samples: Sequence[np.ndarray]) -> np.ndarray:
    """Does it say who has more? The r of the samples' means."""
    if len(samples) < _FEWEST_SAMPLES:
        return np.full(values.shape[1], np.nan)
    return correlations(*(np.array([each[own].mean(axis=0) for own in samples]) for each in (mapped, values)))


def optional(figures: np.ndarray) -> float | None:
    """The first gene's."""
    return None if np.isnan(figures[0]) else float(figures[0])


def as_good_as(r: float, r_cancer: float | None, r_colour: float, r_density: float) -> str:
    """A sentence on the best baseline, unless `r` is clearly above all."""
    baselines = {"The cancer heatmap": r_cancer or 0.0, "Colour": r_colour, "Cell density": r_density}
    name = max(baselines, key=lambda each: abs(baselines[each]))
    if (gain := abs(r) - abs(baselines[name])) >= _CLEAR_GAIN:
        return ""
    how = "better" if gain <= -_CLEAR_GAIN else "about as well"
    return f"{name} alone does {how} (r = {baselines[name]:.2f} against {r:.2f})."
