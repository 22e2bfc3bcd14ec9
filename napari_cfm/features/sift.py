"""Rotation-invariant dense SIFT with VLFeat's geometry, without visiting pixels per keypoint.

The gradient is split into 32 orientation planes at half resolution. Blurred by about a cell's
width, a plane holds at every spot what a SIFT cell centred there would collect, so a descriptor
is 16 look-ups at the rotated cell centres, with the bins shifted by the keypoint's angle.
"""

import math

import cv2
import numpy as np
from numba import njit
from numpy import uint64

SIFT_LENGTH = 128
_PLANES = 32
_TABLE_ANGLES = 256
_BASE_SMOOTHING_PX = 1.6 * 2 ** (1 / 3)
_CAMERA_SMOOTHING_PX = 0.5
_FLAT_GRADIENT = 1e-3  # grey levels a pixel; below this lies only rounding noise
_RESAMPLING_VARIANCE_PX2 = 0.25 + 2 / 3  # the 2 x 2 sum and the bilinear look-up blur too


def _bin_weights() -> np.ndarray:
    """Each gradient angle's share in each plane. Planes are stored as 4 phases of SIFT's 8 bins."""
    slot = np.arange(_PLANES)
    plane_turns = (slot % 8 * 4 + slot // 8) / _PLANES
    apart = (np.arange(_TABLE_ANGLES + 1)[:, None] / _TABLE_ANGLES - plane_turns + 0.5) % 1 - 0.5
    return np.maximum(1 - 8 * np.abs(apart), 0).astype(np.float32)


_BIN_WEIGHTS = _bin_weights()


def smoothing_px(scale: float) -> float:
    """The level of VLFeat's pyramid that serves this keypoint scale."""
    level = max(0, round(3 * math.log2(scale / _BASE_SMOOTHING_PX)))
    return _BASE_SMOOTHING_PX * 2 ** (level / 3)


def reach_px(scale: float, smoothing: float | None = None) -> int:
    """How far from a keypoint a pixel can still change its descriptor."""
    corner_cell = 4.5 * math.sqrt(2) * scale
    return (
        math.ceil(corner_cell)
        + 2 * _radius(_cell_blur(scale))
        + _radius(smoothing or smoothing_px(scale))
        + 4
    )


def gradient_planes(channel: np.ndarray, smoothing: float) -> np.ndarray:
    """(rows / 2, columns / 2, 32) gradient magnitude by orientation; scales of one level share it."""
    smooth = blur(channel.astype(np.float32), math.sqrt(smoothing**2 - _CAMERA_SMOOTHING_PX**2))
    along_columns = cv2.Sobel(smooth, cv2.CV_32F, 1, 0, ksize=1, scale=0.5)
    along_rows = cv2.Sobel(smooth, cv2.CV_32F, 0, 1, ksize=1, scale=0.5)
    magnitude, angle = cv2.cartToPolar(along_columns, along_rows)
    return _split_by_angle(magnitude, angle, _BIN_WEIGHTS)


def cell_planes(planes: np.ndarray, scale: float) -> np.ndarray:
    """`gradient_planes` pooled over one SIFT cell of this scale."""
    return blur(planes, _cell_blur(scale))


def dominant_angles(cells: np.ndarray, points: np.ndarray, scale: float) -> np.ndarray:
    """The strongest gradient direction at each (row, column), in radians; 0 on a flat patch."""
    # VLFeat pools orientations over 1.5 scales, a little more than a cell does.
    spread_px = scale * math.sqrt(1.5**2 - 1.23**2)
    return _dominant_angles(cells.reshape(-1), cells.shape[1], points, spread_px * math.sqrt(2) / 2)


def write_descriptors(
    cells: np.ndarray, points: np.ndarray, angles: np.ndarray, scale: float, out: np.ndarray, start: int
) -> None:
    """Put each point's 128 values into `out[:, start:start + 128]`. Points lie `reach_px` inside."""
    _describe(cells.reshape(-1), cells.shape[1], points, angles, 1.5 * scale, out, start)


def _cell_blur(scale: float) -> float:
    return math.sqrt(max((0.41 * 3 * scale) ** 2 - _RESAMPLING_VARIANCE_PX2, 0.25)) / 2


def _radius(sigma: float) -> int:
    return math.ceil(2.7 * sigma)


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    kernel = cv2.getGaussianKernel(2 * _radius(sigma) + 1, sigma, cv2.CV_32F)
    return cv2.sepFilter2D(image, -1, kernel, kernel)


# Unsigned indices spare numba the test for negative ones, which would stop vectorisation.
@njit(nogil=True, cache=True, fastmath={"contract"})
def _split_by_angle(magnitude: np.ndarray, angle: np.ndarray, table: np.ndarray) -> np.ndarray:
    rows, columns = magnitude.shape[0] // 2, magnitude.shape[1] // 2
    planes = np.zeros((rows, columns, _PLANES), np.float32)
    to_entry = np.float32(_TABLE_ANGLES / (2 * np.pi))
    count = uint64(table.shape[1])
    for row in range(2 * rows):
        for column in range(2 * columns):
            strength = magnitude[row, column]
            if strength > _FLAT_GRADIENT:
                entry = min(uint64(angle[row, column] * to_entry + np.float32(0.5)), uint64(_TABLE_ANGLES))
                half_row, half_column = uint64(row >> 1), uint64(column >> 1)
                for plane in range(count):
                    planes[half_row, half_column, plane] += strength * table[entry, plane]
    return planes


@njit(nogil=True, cache=True, inline="always")
def _corners(row: float, column: float, width: int) -> tuple:
    """Start of the upper left of four neighbours in the flat planes, and their bilinear weights."""
    top, left = int(row), int(column)
    down, right = np.float32(row - top), np.float32(column - left)
    up, back = np.float32(1) - down, np.float32(1) - right
    return (top * width + left) * _PLANES, up * back, up * right, down * back, down * right


@njit(nogil=True, cache=True, fastmath={"contract"}, error_model="numpy")
def _dominant_angles(cells: np.ndarray, width: int, points: np.ndarray, offset: float) -> np.ndarray:
    angles = np.zeros(len(points), np.float32)
    pooled = np.empty(_PLANES, np.float32)
    beside, below = uint64(_PLANES), uint64(width * _PLANES)
    for point in range(len(points)):
        row, column = points[point, 0] / 2 - 0.25, points[point, 1] / 2 - 0.25
        pooled[:] = 0
        for down, right in ((-1, 0), (1, 0), (0, -1), (0, 1)):
            first, a, b, c, d = _corners(row + down * offset, column + right * offset, width)
            for slot in range(uint64(_PLANES)):
                at = uint64(first) + slot
                upper = a * cells[at] + b * cells[at + beside]
                pooled[slot] += upper + c * cells[at + below] + d * cells[at + below + beside]
        best, peak = 0, np.float32(0)
        for slot in range(_PLANES):
            if pooled[slot] > peak:
                best, peak = slot, pooled[slot]
        if peak > 0:
            plane = best % 8 * 4 + best // 8
            previous, following = (plane - 1) % _PLANES, (plane + 1) % _PLANES
            before = pooled[previous % 4 * 8 + previous // 4]
            after = pooled[following % 4 * 8 + following // 4]
            curvature = before + after - 2 * peak
            shift = 0.5 * (before - after) / curvature if curvature < 0 else 0.0
            angles[point] = (plane + shift) % _PLANES * (2 * np.pi / _PLANES)
    return angles


@njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _describe(
    cells: np.ndarray,
    width: int,
    points: np.ndarray,
    angles: np.ndarray,
    cell_side: float,
    out: np.ndarray,
    start: int,
) -> None:
    window = np.empty(16, np.float32)
    for cell in range(16):
        window[cell] = np.exp(-((cell // 4 - 1.5) ** 2 + (cell % 4 - 1.5) ** 2) / 8)
    values = np.empty(SIFT_LENGTH, np.float32)
    beside, below = uint64(_PLANES), uint64(width * _PLANES)
    for point in range(len(points)):
        row, column = points[point, 0] / 2 - 0.25, points[point, 1] / 2 - 0.25
        cosine, sine = cell_side * np.cos(angles[point]), cell_side * np.sin(angles[point])
        plane = int(angles[point] * (_PLANES / (2 * np.pi)) + 0.5) % _PLANES
        phase, turn = plane % 4 * 8, uint64(plane // 4)
        for cell in range(16):
            across, along = cell // 4 - 1.5, cell % 4 - 1.5
            first, a, b, c, d = _corners(
                row + along * sine + across * cosine, column + along * cosine - across * sine, width
            )
            for slot in range(uint64(8)):
                at = uint64(first + phase) + slot
                upper = a * cells[at] + b * cells[at + beside]
                lower = c * cells[at + below] + d * cells[at + below + beside]
                values[uint64(cell * 8) + slot] = window[cell] * (upper + lower)
        squares = np.float32(1e-20)
        for index in range(SIFT_LENGTH):
            squares += values[index] * values[index]
        ceiling = np.float32(0.2) * np.sqrt(squares)
        squares = np.float32(1e-20)
        for index in range(SIFT_LENGTH):
            values[index] = min(values[index], ceiling)
            squares += values[index] * values[index]
        to_unit = np.float32(1) / np.sqrt(squares)
        for cell in range(uint64(16)):
            for slot in range(uint64(8)):
                source = cell * uint64(8) + ((slot + turn) & uint64(7))
                out[point, uint64(start) + cell * uint64(8) + slot] = values[source] * to_unit
