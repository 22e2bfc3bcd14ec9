"""From outlines to the pixels inside them."""

from typing import Any

import numba
import numpy as np

from napari_cfm.annotations.outlines import RAYS

_LAST = RAYS - 1  # as a mask, which is quicker than a remainder


def label_pixels(
    centres: np.ndarray, rays: np.ndarray, shape: tuple[int, int], ring_px: float = 0.0
) -> np.ndarray:
    """int32: each nucleus's index plus 1, and 0 elsewhere. Centres and rays are in the pixels of `shape`.

    Where outlines overlap, a pixel goes to the nucleus in which it lies deeper. The ring of `ring_px`
    around each gets the negative of its number.
    """
    labels, depths = np.zeros(shape, np.int32), np.full(shape, np.inf, np.float32)
    _paint(centres.astype(np.float32), rays.astype(np.float32), np.float32(ring_px), labels, depths)
    return labels


def label_means(
    labels: np.ndarray, values: np.ndarray, count: int, table: np.ndarray | None = None
) -> np.ndarray:
    """(2, count, channels) means of (rows, columns, channels): in each nucleus, and in its ring.

    NaN if empty. With a `table`, the values are bytes that stand for its entries.
    """
    sums = _sums(labels, np.ascontiguousarray(values), count, table)
    return np.divide(
        sums[..., :-1], sums[..., -1:], out=np.full_like(sums[..., :-1], np.nan), where=sums[..., -1:] > 0
    )


@numba.njit(cache=True, nogil=True, fastmath={"afn", "arcp", "contract"})
def _paint(
    centres: np.ndarray, rays: np.ndarray, ring: float, labels: np.ndarray, depths: np.ndarray
) -> None:
    for index in range(len(centres)):
        y, x, own = centres[index, 0], centres[index, 1], rays[index]
        reach = own.max() + ring
        for row in range(max(int(y - reach), 0), min(int(y + reach) + 2, labels.shape[0])):
            down = np.float32(row) - y
            chord = np.sqrt(max(reach * reach - down * down, np.float32(0.5)))
            for column in range(max(int(x - chord), 0), min(int(x + chord) + 2, labels.shape[1])):
                across = np.float32(column) - x
                distance = np.sqrt(down * down + across * across)
                if distance > max(reach, 0.71):
                    continue
                turn = _turn(down, across)
                ray = int(turn)
                rim = own[ray & _LAST] + (turn - np.float32(ray)) * (
                    own[(ray + 1) & _LAST] - own[ray & _LAST]
                )
                if max(abs(down), abs(across)) <= 0.5:  # however small, a nucleus keeps its own pixel
                    depth = distance - np.float32(1)
                elif distance <= rim:
                    depth = distance / rim
                elif distance <= rim + ring:
                    depth = np.float32(2) + distance - rim
                else:
                    continue
                if depth < depths[row, column]:
                    depths[row, column], labels[row, column] = depth, index + 1 if depth < 2 else -index - 1


@numba.njit(cache=True, nogil=True, fastmath=True, inline="always")
def _turn(down: Any, across: Any) -> Any:
    """The angle in rays, from 0 to RAYS, to within a fiftieth of one: several times
    quicker than `arctan2`.
    """
    share = min(abs(down), abs(across)) / max(abs(down), abs(across), np.float32(1e-6))
    turn = share * (np.float32(RAYS / 8) + np.float32(0.273 * RAYS / 2 / np.pi) * (np.float32(1) - share))
    turn = np.float32(RAYS / 4) - turn if abs(down) > abs(across) else turn
    turn = np.float32(RAYS / 2) - turn if across < 0 else turn
    return np.float32(RAYS) - turn if down < 0 else turn


@numba.njit(cache=True, nogil=True)
def _sums(labels: np.ndarray, values: np.ndarray, count: int, table: np.ndarray | None) -> np.ndarray:
    channels = values.shape[2]
    sums = np.zeros((2, count, channels + 1))
    for row in range(labels.shape[0]):
        for column in range(labels.shape[1]):
            label = labels[row, column]
            if label:
                part, index = int(label < 0), abs(label) - 1
                for channel in range(channels):
                    value = values[row, column, channel]
                    sums[part, index, channel] += value if table is None else table[int(value)]
                sums[part, index, channels] += 1
    return sums
