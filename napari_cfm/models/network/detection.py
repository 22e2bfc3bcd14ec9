"""From the network's maps to single nuclei."""

import math
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from napari_cfm.annotations.outline_pixels import label_means, label_pixels
from napari_cfm.annotations.outlines import RAYS
from napari_cfm.base.cache import RESULTS_VERSION, load_arrays, store_arrays
from napari_cfm.base.geometry import Window
from napari_cfm.models.network.context import HELD_PX
from napari_cfm.models.network.passes import Pass, Passes

SEAM_PX = 3
"""Neighbouring blocks may put one nucleus this far apart, so each also lists those just beyond its border."""

_SMOOTHING = np.array([0.2, 0.6, 0.2], np.float32)
_SURENESS = 12  # how quickly a peak's chance rises with its height
_RIVALS_PX = 20
_DENSITY = np.log10(255 / np.maximum(np.arange(256), 2)).astype(np.float32)
_BRIGHTNESS = np.arange(256, dtype=np.float32) / 255


class Detections(NamedTuple):
    """In analysis pixels. `chances` are over a half."""

    positions: np.ndarray
    chances: np.ndarray
    rays: np.ndarray
    features: np.ndarray

    def only(self, which: np.ndarray) -> "Detections":
        return Detections(*(each[which] for each in self))


def detect(found: Pass, is_ihc: bool = False) -> Detections:
    """All peaks of the pass, but those inside the outline of a higher one."""
    network = found.network
    nearness = cv2.sepFilter2D(found.nearness(), -1, _SMOOTHING, _SMOOTHING, borderType=cv2.BORDER_REPLICATE)
    least = (is_ihc and network.description.least_ihc_peak) or network.description.least_peak
    is_peak = (nearness >= cv2.dilate(nearness, np.ones((3, 3), np.uint8))) & (nearness > least)
    rows, columns = np.divmod(np.flatnonzero(is_peak), nearness.shape[1])
    heights = nearness[rows, columns]

    def offsets(down: int, across: int) -> np.ndarray:
        before, after = (
            nearness[
                np.clip(rows + sign * down, 0, len(nearness) - 1),
                np.clip(columns + sign * across, 0, nearness.shape[1] - 1),
            ]
            for sign in (-1, 1)
        )
        return (after - before) / (2 * (2 * heights - before - after) + 1e-9)

    positions = 2 * np.column_stack([rows + offsets(1, 0), columns + offsets(0, 1)]) + 0.5 + found.window[:2]
    features = found.features_at(positions)
    chances = 1 / (1 + np.exp(-_SURENESS * (heights - least)))
    peaks = Detections(positions, chances, network.rays(features), features)
    return peaks.only(~_is_part_of_another(peaks, heights))


def nuclei_of(passes: Passes, block: Window) -> tuple[Detections, np.ndarray]:
    """Those on usable tissue in a block, or within `SEAM_PX` of it, and their `colours`."""
    peaks = detect(passes.of(block), passes.slide.is_ihc)
    peaks = peaks.only(is_in(peaks.positions, block.grown(SEAM_PX).overlap(Window.whole(passes.shape))))
    peaks = peaks.only(passes.tissue.at(passes.tissue.analysed, passes.to_image(peaks.positions)))
    return peaks, colours(passes, passes.of(block), peaks)


def described_nuclei(passes: Passes, block: Window) -> tuple[Detections, np.ndarray]:
    """As `nuclei_of`.

    A large image's are kept on disk, so that another model names them without a new pass.
    """
    key, is_large = ("nuclei", RESULTS_VERSION, *passes.key, *block), math.prod(passes.shape) > HELD_PX
    if not is_large or (stored := load_arrays(key)) is None:
        peaks, colour = nuclei_of(passes, block)
        stored = {**peaks._asdict(), "features": peaks.features.astype(np.float16), "colour": colour}
        if is_large:
            store_arrays(key, stored, is_result=True)
    colour, stored["features"] = stored.pop("colour"), stored["features"].astype(np.float32)
    return Detections(**stored), colour


def colours(passes: Passes, found: Pass, peaks: Detections) -> np.ndarray:
    """(n, 3), as in `Nuclei.colour`. The rim is left out, since it is mixed with what lies around."""
    labels = label_pixels(peaks.positions - found.window[:2], 0.8 * peaks.rays, found.window.shape)
    if passes.slide.is_fluorescence:
        means = label_means(labels, found.pixels, len(peaks.rays), _BRIGHTNESS)[0, :, :1].repeat(3, axis=1)
    else:
        means = label_means(labels, found.pixels, len(peaks.rays), _DENSITY)[0]
        means += np.log10(passes.tissue.light.white_at(passes.to_image(peaks.positions)) / 255)
    return np.nan_to_num(means).astype(np.float32)


def is_in(positions: np.ndarray, window: Window) -> np.ndarray:
    return np.all((positions + 0.5 >= window[:2]) & (positions + 0.5 < window[2:]), axis=1)


def _is_part_of_another(peaks: Detections, heights: np.ndarray) -> np.ndarray:
    pairs = KDTree(peaks.positions).query_pairs(_RIVALS_PX, output_type="ndarray")
    higher, lower = np.where((heights[pairs[:, 0]] >= heights[pairs[:, 1]])[:, None], pairs, pairs[:, ::-1]).T
    down, across = (peaks.positions[lower] - peaks.positions[higher]).T
    ray = np.rint(np.arctan2(down, across) * RAYS / 2 / np.pi).astype(int)
    reach = (peaks.rays[higher, ray % RAYS] + peaks.rays[lower, (ray + RAYS // 2) % RAYS]) / 2
    is_part = np.zeros(len(heights), bool)
    is_part[lower[np.hypot(down, across) < np.maximum(reach, 4)]] = True
    return is_part
