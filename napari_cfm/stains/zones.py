"""A chromogen's amount in each nucleus, around it and along its membrane, read along rays from its centre."""

from typing import NamedTuple

import cv2
import numba
import numpy as np

from napari_cfm.annotations.outlines import DIRECTIONS

SPOKES = 16
LEVELS_PER_DENSITY = 100  # of the bytes that hold a membrane

_INSIDE = np.sqrt((np.arange(4, dtype=np.float32) + 0.5) / 4) * np.float32(0.78)  # rings of equal area
_RING_PX = 4  # 2 µm
_INTENSE = 0.75


class CellStain(NamedTuple):
    """Optical densities, for n cells.

    Attributes:
        nuclear: (n,) the mean of the nucleus's more stained half, since a speckled nucleus is positive too.
        ring: (n,) the cytoplasm, on the more stained side of the middle: a stained neighbour does not count.
        edge: (n,) the same along the outline. A lymphocyte's thin cytoplasm is often outlined with its
            nucleus.
        is_hollow: (n,) bool, the edge is darker than the middle. A black middle proves nothing.
        membrane: (n, SPOKES) uint8, the strongest line that each ray crosses.
    """

    nuclear: np.ndarray
    ring: np.ndarray
    edge: np.ndarray
    is_hollow: np.ndarray
    membrane: np.ndarray


def lines_of(amount: np.ndarray) -> np.ndarray:
    """About the height of a float32 picture's lines. Dots, edges and broad bands give little.

    An intense membrane is thicker than a faint one.
    """
    thin = _ridges(amount, 1.1, 5, 0.5)
    if amount.max() < _INTENSE:
        return thin
    return np.maximum(thin, _ridges(amount, 2, 11, 0) * np.clip(5 * (amount - np.float32(_INTENSE)), 0, 1))


def _ridges(amount: np.ndarray, sigma: float, widest_px: int, flatness: float) -> np.ndarray:
    smooth = cv2.GaussianBlur(amount, (0, 0), sigma)
    down, across, both = (cv2.Sobel(smooth, -1, *orders, scale=0.25) for orders in ((0, 2), (2, 0), (1, 1)))
    mean, spread = (down + across) / 2, cv2.magnitude((down - across) / 2, both)
    bend = spread - mean - np.abs(spread + mean)  # across a line, less along it
    narrow = cv2.morphologyEx(smooth, cv2.MORPH_TOPHAT, np.ones((widest_px,) * 2, np.uint8))
    return np.maximum(np.minimum(6 * sigma**2 * bend, 3 * narrow - flatness * smooth), 0)


def measure_zones(
    amount: np.ndarray,
    lines: np.ndarray,
    labels: np.ndarray,
    centres: np.ndarray,
    rays: np.ndarray,
    own: np.ndarray,
) -> CellStain:
    """For the nuclei at the indices `own`. `labels` numbers all nuclei from 1, and ends the others' rays."""
    step = len(DIRECTIONS) // SPOKES
    inside, rim, ring, membrane = _along_rays(
        amount,
        lines,
        labels,
        centres[own].astype(np.float32),
        np.ascontiguousarray(rays[own, ::step], np.float32),
        own + 1,
        DIRECTIONS[::step].astype(np.float32),
    )
    centre, edge = inside[:, :, 0].mean(axis=1), _upper_middle(rim)
    # A membrane that lies on its nucleus is no line of its own.
    membrane = np.fmax(membrane, rim - ring - 0.3 * centre[:, None])
    values = np.sort(inside.reshape(len(own), SPOKES * len(_INSIDE)), axis=1)
    return CellStain(
        values[:, values.shape[1] // 2 :].mean(axis=1),
        _upper_middle(ring),
        edge,
        (edge > 1.15 * centre + 0.06) & (centre < 0.9),
        np.clip(membrane * LEVELS_PER_DENSITY + 0.5, 0, 255).astype(np.uint8),
    )


def _upper_middle(values: np.ndarray) -> np.ndarray:
    """The 55th percentile of each row's numbers; 0 for a cell that is hemmed in on all sides."""
    places = (0.55 * np.isfinite(values).sum(axis=1)).astype(int)
    return np.nan_to_num(np.sort(values, axis=1)[np.arange(len(values)), places])


@numba.njit(cache=True, nogil=True)
def _along_rays(
    amount: np.ndarray,
    lines: np.ndarray,
    labels: np.ndarray,
    centres: np.ndarray,
    rays: np.ndarray,
    numbers: np.ndarray,
    directions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    count, (rows, columns) = len(centres), amount.shape
    inside = np.zeros((count, SPOKES, len(_INSIDE)), np.float32)
    rim, membrane = np.zeros((count, SPOKES), np.float32), np.zeros((count, SPOKES), np.float32)
    ring = np.full((count, SPOKES), np.nan, np.float32)
    for cell in range(count):
        y, x = centres[cell, 0] + 0.5, centres[cell, 1] + 0.5
        for spoke in range(SPOKES):
            for step in range(len(_INSIDE)):
                length = _INSIDE[step] * rays[cell, spoke]
                row = min(max(int(y + length * directions[spoke, 0]), 0), rows - 1)
                column = min(max(int(x + length * directions[spoke, 1]), 0), columns - 1)
                inside[cell, spoke, step] = amount[row, column]
        centre = inside[cell, :, :2].mean()
        reach = min(
            max(2.2 * (rays[cell].mean() - 3), _RING_PX + 1), 20
        )  # a larger nucleus has a larger cell
        for spoke in range(SPOKES):
            radius, total, steps = rays[cell, spoke], 0.0, 0
            length = 0.75 * radius
            while length < radius + reach:
                row, column = int(y + length * directions[spoke, 0]), int(x + length * directions[spoke, 1])
                if not (0 <= row < rows and 0 <= column < columns):
                    break
                if labels[row, column] > 0 and labels[row, column] != numbers[cell]:
                    break
                value = amount[row, column]
                if length < radius + 2:
                    rim[cell, spoke] = max(rim[cell, spoke], value)
                if 0 <= length - 1.12 * radius < _RING_PX:
                    total, steps = total + value, steps + 1
                membrane[cell, spoke] = max(
                    membrane[cell, spoke], min(value - centre / 2, lines[row, column])
                )
                length += 0.8
            if steps:
                ring[cell, spoke] = total / steps
    return inside, rim, ring, membrane
