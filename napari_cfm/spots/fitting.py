"""From the looks of spots, and of single cells in them, to their values."""

from dataclasses import replace

import numpy as np

from napari_cfm.base.progress import Progress, silent
from napari_cfm.models.marker.head import Head
from napari_cfm.spots.looks import PART_STEP

_UNITS, _BATCH, _STEPS_AT_ONCE = 32, 256, 50
_MOST_STEPS, _MOST_VISITS = 2000, 3  # the second is how often it may meet each cell
_RATE, _DECAY = 3e-3, 0.5


class Ridge:
    """The penalty is fixed, so that no choice rests on the held-out spots. Values are (spots, genes)."""

    def __init__(
        self, inputs: np.ndarray, groups: np.ndarray, penalty_share: float = 1.0, level_share: float = 0.0
    ) -> None:
        """Each of the `groups` of spots has a level of its own, of which only `level_share` is kept."""
        centred = inputs - inputs.mean(axis=0, dtype=float).astype(inputs.dtype)
        for group in np.unique(groups):
            own = groups == group
            centred[own] -= (1 - level_share) * centred[own].mean(axis=0, dtype=float)
        gram = (centred.T @ centred).astype(float)
        variances = gram.diagonal() / len(inputs)
        spread = np.sqrt(variances) + 0.05 * np.sqrt(variances.mean()) + 1e-12
        scales, penalty = np.outer(spread, spread), penalty_share * (200 + 0.1 * len(inputs))
        self._centred = centred
        self._inverse = np.linalg.inv(gram / scales + penalty * np.eye(len(spread))) / scales

    def weights(self, values: np.ndarray) -> np.ndarray:
        return (self._inverse @ (self._centred.T @ values)).astype(np.float32)


def fit_cells(
    features: np.ndarray, rows: np.ndarray, values: np.ndarray, progress: Progress = silent
) -> Head:
    """A head with a hidden layer, by least squares with AdamW, on some `rows` of cells' int8 features."""
    random, width = np.random.default_rng(0), features.shape[1]
    table = np.zeros((width + 2, 1 + _UNITS), np.float32)
    table[:width, 1:] = random.normal(0, 0.7 / np.sqrt(width), (width, _UNITS))
    head, (slope, mean, square) = Head.from_table(table), np.zeros((3, *table.shape), np.float32)
    steps = min(_MOST_STEPS, _MOST_VISITS * len(rows) // _BATCH)
    for step in range(1, steps + 1):
        if step % _STEPS_AT_ONCE == 0:
            progress(step / steps, "Learning from single cells")
        batch = random.choice(rows, _BATCH)
        inputs = features[batch] * PART_STEP
        sums = inputs @ table[:width] + table[-2]
        errors = (head.levels(sums) - values[batch])[:, None] / np.float32(_BATCH)
        back = np.hstack([errors, errors * head.outputs * (sums[:, 1:] > 0)])
        slope[:width], slope[-2], slope[-1, 1:] = (
            inputs.T @ back,
            back.sum(axis=0),
            errors.T @ sums[:, 1:].clip(0),
        )
        mean += 0.1 * (slope - mean)
        square += 0.01 * (slope * slope - square)
        rate = _RATE * min(step / 50, 1 - step / steps)
        table -= rate * (
            mean / (np.sqrt(square / (1 - 0.99**step)) + 1e-8) + _DECAY * table
        )  # `head` views it
    return head


def averaged(linear: Head, bent: Head) -> Head:
    """They err in different places, so their mean follows a stain better than either."""
    return replace(
        bent,
        weights=(linear.weights + bent.weights) / 2,
        biases=(linear.biases + bent.biases) / 2,
        outputs=bent.outputs / 2,
    )
