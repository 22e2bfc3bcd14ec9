"""Local features of one patch of pixels: SIFT, quantiles, and their concatenations."""

from collections.abc import Callable, Iterable
from typing import Any

import cv2
import numpy as np

from napari_cfm.features import quantiles, sift
from napari_cfm.features.recipe import CHANNEL_COUNTS, PART_LENGTHS, ChannelSet, FeatureType

# Rows of (red, green, blue, 255) weights, after the paper's equations for grey, o1 and o2.
_MIXES = {
    "grey": (1 / 3, 1 / 3, 1 / 3, 0),
    "o1": (1 / 2, -1 / 2, 0, 1 / 2),
    "o2": (1 / 4, 1 / 4, -1 / 2, 1 / 2),
}
_CHANNELS: dict[ChannelSet, tuple[int | str, ...]] = {
    "rgb": (0, 1, 2),
    "red-blue": (0, 2),
    "opponent": ("grey", "o1", "o2"),
    "grey": ("grey",),
    "nuclear": (0,),
    "fluorescence": (0, 1),
}


def margin_px(types: Iterable[FeatureType]) -> int:
    """The pixels that a patch needs around its points. It is even, as a patch's origin must be."""
    reach = max(max(sift.reach_px(each.scale, each.smoothing_px), each.radius_px + 1) for each in types)
    return reach + reach % 2


def channel_image(pixels: np.ndarray, channel: int | str) -> np.ndarray:
    """One uint8 channel of (rows, columns, channels): an index, or "grey", "o1" or "o2"."""
    if isinstance(channel, int):
        return np.ascontiguousarray(pixels[..., channel])
    return cv2.transform(pixels, np.array([_MIXES[channel]]) * [1, 1, 1, 255])


class Patch:
    """Describes (n, 2) int64 `points` of uint8 `pixels`, sharing the work between feature types.

    Points lie `margin_px` inside. For results that do not depend on how an image is cut up, the patch
    starts on even coordinates of the image.
    """

    def __init__(self, pixels: np.ndarray, points: np.ndarray) -> None:
        self._pixels, self._points = pixels, points
        self._made: dict[tuple[Any, ...], np.ndarray] = {}

    def describe(self, kind: FeatureType, which: slice = slice(None), out: Any = None) -> np.ndarray:
        """float32 (points, kind.length), part by part and within a part channel by channel."""
        channels = _CHANNELS[kind.channels]
        points, angles = self._points[which], self._angles(channels[0], kind)[which]
        out = np.empty((len(points), kind.length), np.float32) if out is None else out
        start = 0
        for part in kind.parts:
            for channel in channels:
                if part == "sift":
                    cells = self._cells(channel, kind)
                    sift.write_descriptors(cells, points, angles, kind.scale, out, start)
                else:
                    levels = quantiles.GRADIENT_LEVELS if part == "gnq" else quantiles.INTENSITY_LEVELS
                    codes = self._gradient_norms(channel) if part == "gnq" else self._channel(channel)
                    quantiles.write_quantiles(codes, levels, points, angles, kind.radius_px, out, start)
                start += PART_LENGTHS[part]
        return out

    def _once(self, key: tuple[Any, ...], make: Callable[[], np.ndarray]) -> np.ndarray:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def _channel(self, channel: int | str) -> np.ndarray:
        return self._once(("channel", channel), lambda: channel_image(self._pixels, channel))

    def _gradient_norms(self, channel: int | str) -> np.ndarray:
        return self._once(("norms", channel), lambda: quantiles.gradient_norm_codes(self._channel(channel)))

    def _cells(self, channel: int | str, kind: FeatureType) -> np.ndarray:
        smoothing = kind.smoothing_px or sift.smoothing_px(kind.scale)
        planes = self._once(
            ("planes", channel, smoothing), lambda: sift.gradient_planes(self._channel(channel), smoothing)
        )
        return self._once(
            ("cells", channel, smoothing, kind.scale), lambda: sift.cell_planes(planes, kind.scale)
        )

    def _angles(self, channel: int | str, kind: FeatureType) -> np.ndarray:
        return self._once(
            ("angles", channel, kind.smoothing_px, kind.scale),
            lambda: sift.dominant_angles(self._cells(channel, kind), self._points, kind.scale),
        )


def part_weights(kind: FeatureType) -> np.ndarray:
    """The weight of each dimension in the squared distance: 1/128 and 1/18, so that parts count equally."""
    lengths = [PART_LENGTHS[part] for part in kind.parts]
    return np.repeat([1 / length for length in lengths], np.multiply(lengths, CHANNEL_COUNTS[kind.channels]))
