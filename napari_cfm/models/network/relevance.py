"""Layer-wise relevance propagation (LRP) from scores on the networks' features down to the pixels.

`backward` has the rule within a network.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numba
import numpy as np

from napari_cfm.base.geometry import covering
from napari_cfm.models.network import contrast
from napari_cfm.models.network.backward import passed_back
from napari_cfm.models.network.context import context_window, darkness
from napari_cfm.models.network.passes import Pass, Passes
from napari_cfm.models.network.weights import CONTEXT_FEATURES, CONTEXT_STRIDE, DARKNESS_SCALE, FEATURES

_CONTEXT_GAMMA = 1.0  # its input is not centred, so with less, half of a score is lost to its biases


class Sources(NamedTuple):
    """Scores at n analysis pixels, each of which rises with the features by a row of `weights`.

    `scores` and `rows` are (maps, n), and `weights` is (any, features).
    """

    positions: np.ndarray
    scores: np.ndarray
    weights: np.ndarray
    rows: np.ndarray

    @classmethod
    def of_classes(cls, positions: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> "Sources":
        """For (n, classes) `scores` and (features, classes) `weights`."""
        return cls(
            positions, scores.T, weights.T, np.arange(weights.shape[1])[:, None].repeat(len(positions), 1)
        )


def pixel_relevance(passes: Passes, found: Pass, sources: Sources) -> np.ndarray:
    """float32 (maps, rows, columns) for the pass's window. Each map adds up to about its scores."""
    network, window = passes.network, found.window
    on_features = feature_relevance(found, sources)
    image = contrast.as_floats(passes.read(window)[1])
    pixels = passed_back(
        network.stem,
        network.description.layers,
        network.arrays,
        image,
        dict(zip(FEATURES, on_features, strict=False)),
    )
    if (context := network.context) is not None:
        wide, own = context_window(passes, window), on_features[-1]
        spread = np.zeros((len(own), *covering(wide, 1 / CONTEXT_STRIDE).shape, own.shape[-1]), np.float32)
        spread[
            (slice(None), *covering(window, 1 / CONTEXT_STRIDE).within(covering(wide, 1 / CONTEXT_STRIDE)))
        ] = own
        image = darkness(passes, wide) * np.float32(DARKNESS_SCALE)
        halved = passed_back(
            context.stem,
            context.description.layers,
            context.arrays,
            image,
            {CONTEXT_FEATURES: spread},
            _CONTEXT_GAMMA,
        )
        for plane, part in zip(pixels, halved, strict=True):
            plane += cv2.resize(part / 4, None, fx=2, fy=2, interpolation=cv2.INTER_LINEAR)[
                window.within(wide)
            ]
    return pixels


def feature_relevance(found: Pass, sources: Sources) -> Sequence[np.ndarray]:
    """For each depth, float32 (maps, rows, columns, channels).

    A score goes to the features that are above their mean and speak for its sign, by their contributions.
    """
    network, places = found.network, (sources.positions - found.window[:2] + 0.5).astype(np.float32)
    weights = network.by_depth(np.ascontiguousarray((sources.weights / network.spread).T, np.float32))
    depths = [
        (
            level,
            places / np.float32(stride) - np.float32(0.5),
            np.ascontiguousarray(part.T * np.float32(scale)),
            mean / np.float32(scale),
        )
        for level, stride, scale, part, mean in zip(
            found.levels,
            network.strides,
            network.scales,
            weights,
            network.by_depth(network.mean),
            strict=True,
        )
    ]
    relevance = [np.zeros((len(sources.scores), *level.shape), np.float32) for level in found.levels]
    for index, (scores, rows) in enumerate(zip(sources.scores.astype(np.float32), sources.rows, strict=True)):
        signs, totals = np.sign(scores), np.zeros(len(scores), np.float32)
        for depth, own in zip(depths, relevance, strict=True):
            _share(*depth, rows, signs, totals, own[index], False)
        rates = np.divide(scores, totals, out=np.zeros_like(scores), where=totals > 0)
        for depth, own in zip(depths, relevance, strict=True):
            _share(*depth, rows, signs, rates, own[index], True)
    return relevance


@numba.njit(cache=True, nogil=True, fastmath=True)
def _share(
    level: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    rows: np.ndarray,
    signs: np.ndarray,
    amounts: np.ndarray,
    relevance: np.ndarray,
    hands_out: bool,
) -> None:
    """Adds each source's contributions up in `amounts`, or `hands_out` that much for each unit of them."""
    for index in range(len(places)):
        y, x = (
            min(max(places[index, 0], 0), level.shape[0] - 1),
            min(max(places[index, 1], 0), level.shape[1] - 1),
        )
        own = weights[rows[index]]
        for row in range(int(y), min(int(y) + 2, level.shape[0])):
            for column in range(int(x), min(int(x) + 2, level.shape[1])):
                nearness, total = np.float32((1 - abs(y - row)) * (1 - abs(x - column))), np.float32(0)
                for channel in range(len(own)):
                    part = (
                        max(level[row, column, channel] - means[channel], np.float32(0))
                        * max(signs[index] * own[channel], np.float32(0))
                        * nearness
                    )
                    total += part
                    if hands_out:
                        relevance[row, column, channel] += part * amounts[index]
                if not hands_out:
                    amounts[index] += total
