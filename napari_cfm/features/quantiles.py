"""Deciles of intensity or gradient norm over the two halves of a disc, by counting."""

from functools import cache

import cv2
import numpy as np
from numba import njit
from numpy import uint64

QUANTILES_LENGTH = 18
INTENSITY_LEVELS = np.linspace(0, 1, 256, dtype=np.float32)
# Gradient norms get 256 levels on a square-root scale: most are small.
_LARGEST_SOBEL_NORM = 255 * 20**0.5
GRADIENT_LEVELS = (INTENSITY_LEVELS**2 * (_LARGEST_SOBEL_NORM / 255)).astype(np.float32)


def gradient_norm_codes(channel: np.ndarray) -> np.ndarray:
    """Each pixel's Sobel norm, without blurring, as an index into `GRADIENT_LEVELS`."""
    norm = cv2.magnitude(cv2.Sobel(channel, cv2.CV_32F, 1, 0), cv2.Sobel(channel, cv2.CV_32F, 0, 1))
    return cv2.convertScaleAbs(np.sqrt(norm, out=norm), alpha=255 / _LARGEST_SOBEL_NORM**0.5)


@cache
def _disc(radius_px: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The disc without its centre, in order of direction: any half disc is then one run of it."""
    rows, columns = np.mgrid[-radius_px : radius_px + 1, -radius_px : radius_px + 1]
    inside = (rows**2 + columns**2 <= radius_px**2) & ((rows != 0) | (columns != 0))
    rows, columns = rows[inside], columns[inside]
    directions = np.arctan2(rows, columns) % (2 * np.pi)
    order = np.argsort(directions, kind="stable")
    return rows[order], columns[order], directions[order]


def write_quantiles(
    codes: np.ndarray,
    levels: np.ndarray,
    points: np.ndarray,
    angles: np.ndarray,
    radius_px: int,
    out: np.ndarray,
    start: int,
) -> None:
    """Put the paper's quantile estimator into `out[:, start:start + 18]`.

    `codes` is a uint8 image and `levels` the value of each code. The half that the angle points
    into comes first. Points lie at least `radius_px` inside the image.
    """
    rows, columns, directions = _disc(radius_px)
    width = codes.shape[1]
    firsts = np.searchsorted(directions, (angles.astype(np.float64) - np.pi / 2) % (2 * np.pi))
    offsets = np.tile((rows + radius_px) * width + columns + radius_px, 2).astype(np.uint32)
    corners = (points[:, 0] - radius_px) * width + points[:, 1] - radius_px
    _count(np.ascontiguousarray(codes).reshape(-1), levels, corners, firsts, offsets, out, start)


@njit(nogil=True, cache=True, error_model="numpy")
def _count(
    codes: np.ndarray,
    levels: np.ndarray,
    corners: np.ndarray,
    firsts: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
    start: int,
) -> None:
    half = len(offsets) // 4
    positions = np.arange(1, 10) * (half - 1) / 10
    ranks = positions.astype(np.int64)
    fractions = (positions - ranks).astype(np.float32)
    counts = np.zeros((2, 256), np.uint16)
    for point in range(len(corners)):
        corner, first = uint64(corners[point]), uint64(firsts[point])
        counts[:] = 0
        for index in range(first, first + uint64(half)):
            counts[0, codes[corner + offsets[index]]] += 1
            counts[1, codes[corner + offsets[index + uint64(half)]]] += 1
        for side in range(2):
            code, seen = uint64(0), np.int64(counts[side, 0])
            for decile in range(9):
                while seen <= ranks[decile]:
                    code += uint64(1)
                    seen += counts[side, code]
                lower = levels[code]
                while seen <= ranks[decile] + 1:
                    code += uint64(1)
                    seen += counts[side, code]
                out[point, start + 9 * side + decile] = lower + fractions[decile] * (levels[code] - lower)
