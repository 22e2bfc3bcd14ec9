"""Resampling in which a pixel's value never depends on the window that it was asked for in."""

from collections.abc import Callable

import numpy as np

from napari_cfm.base.geometry import Window

Pair = tuple[float, float]
Read = Callable[[Window], np.ndarray]
"""Returns (rows, columns, channels) for a window inside an image."""

_PIECE_PX = 2048  # of the source, so that a large reduction needs little memory


def resampled(
    read: Read, shape: tuple[int, int], window: Window, step: Pair, shift: Pair = (0.0, 0.0)
) -> np.ndarray:
    """`window` of a grid whose pixel i covers shift + [i * step, (i + 1) * step) of the source.

    Each pixel is the mean of the source over that span, with the source's running sum interpolated by a
    cubic. For whole steps this is the plain block mean; for others it keeps the sharpness that linear
    interpolation would lose. The source is mirrored at its edges.
    """
    if step == (1.0, 1.0) and shift == (0.0, 0.0):
        return mirrored(read, shape, window)
    side = max(int(_PIECE_PX / max(*step, 1.0)), 1)
    if max(window.shape) <= side:
        return _resampled_piece(read, shape, window, step, shift)
    result = None
    for block in window.blocks(side):
        piece = _resampled_piece(read, shape, block, step, shift)
        if result is None:
            result = np.empty((*window.shape, piece.shape[2]), piece.dtype)
        result[block.within(window)] = piece
    assert result is not None
    return result


def mirrored(read: Read, shape: tuple[int, int], window: Window) -> np.ndarray:
    """A window that may overhang the image. The mirror stands on the edge, so edge pixels repeat."""
    if window.overlap(Window.whole(shape)) == window:
        return read(window)
    rows = _reflect(np.arange(window.top, window.bottom), shape[0])
    columns = _reflect(np.arange(window.left, window.right), shape[1])
    inside = _bounds(rows, columns)
    return read(inside).take(rows - inside.top, axis=0).take(columns - inside.left, axis=1)


def _resampled_piece(
    read: Read, shape: tuple[int, int], window: Window, step: Pair, shift: Pair
) -> np.ndarray:
    from napari_cfm.slides.resample_kernel import weighted_sums  # numba is slow to import

    rows, row_weights = _taps(window.top, window.bottom, step[0], shift[0], shape[0])
    columns, column_weights = _taps(window.left, window.right, step[1], shift[1], shape[1])
    inside = _bounds(rows, columns)
    source = np.require(read(inside), requirements=["C", "W"])
    is_halved = step == (2, 2) and shift == (0, 0) and inside == Window(*(2 * edge for edge in window))
    if is_halved and source.dtype == np.uint8 and source.shape[2] == 3:
        import cv2

        return cv2.resize(source, window.shape[::-1], interpolation=cv2.INTER_AREA)  # it rounds as we do
    result = np.empty((*window.shape, source.shape[2]), source.dtype)
    if source.dtype.kind == "f":
        low, high, rounding = -np.inf, np.inf, 0.0
    else:
        low, high, rounding = np.iinfo(source.dtype).min, np.iinfo(source.dtype).max, 0.5
    weighted_sums(
        source,
        rows - inside.top,
        row_weights,
        columns - inside.left,
        column_weights,
        (np.float32(low), np.float32(high), np.float32(rounding)),
        result,
    )
    return result


def _taps(start: int, stop: int, step: float, shift: float, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Source indices and weights, each (pixels, taps), along one axis."""
    edges = np.arange(start, stop + 1) * step + shift
    near, far = edges[:-1, None], edges[1:, None]
    if step == int(step) and shift == int(shift):
        indices = near.astype(np.int64) + np.arange(int(step))
        return _reflect(indices, length), np.full(indices.shape, 1 / step, np.float32)
    indices = np.floor(near).astype(np.int64) + np.arange(-1, int(step) + 3)
    weights = (_share_before(far - indices) - _share_before(near - indices)) / step
    return _reflect(indices, length), weights.astype(np.float32)


def _share_before(position: np.ndarray) -> np.ndarray:
    """How much of the pixel on [0, 1) lies before `position`: a Catmull-Rom spline through 0, 0, 1, 1."""
    before, inside, after = (np.clip(position - start, 0, 1) for start in (-1, 0, 1))
    rise = inside * (0.5 + inside * (1.5 - inside))
    return 0.5 * before**2 * (before - 1) + rise + 0.5 * after * (1 - after) ** 2


def _reflect(indices: np.ndarray, length: int) -> np.ndarray:
    folded = indices % (2 * length)
    return np.minimum(folded, 2 * length - 1 - folded)


def _bounds(rows: np.ndarray, columns: np.ndarray) -> Window:
    return Window(int(rows.min()), int(columns.min()), int(rows.max()) + 1, int(columns.max()) + 1)
