"""The inner loop of `resample`."""

import numba
import numpy as np


@numba.njit(nogil=True, cache=True)
def weighted_sums(
    source: np.ndarray,
    rows: np.ndarray,
    row_weights: np.ndarray,
    columns: np.ndarray,
    column_weights: np.ndarray,
    bounds: tuple[np.float32, np.float32, np.float32],
    result: np.ndarray,
) -> None:
    """A separable filter. No fast-math: the order of the sums must not depend on the window."""
    low, high, rounding = bounds
    channels = source.shape[2]
    lines = source.reshape(source.shape[0], -1)
    line = np.empty(lines.shape[1], np.float32)
    for row in range(result.shape[0]):
        line[:] = 0
        for tap in range(rows.shape[1]):
            weight, values = row_weights[row, tap], lines[rows[row, tap]]
            for at in range(line.size):
                line[at] += weight * np.float32(values[at])
        if channels == 3:  # the same sums, side by side
            for column in range(result.shape[1]):
                red = green = blue = rounding
                for tap in range(columns.shape[1]):
                    weight, first = column_weights[column, tap], np.uint64(columns[column, tap] * 3)
                    red += weight * line[first]
                    green += weight * line[first + np.uint64(1)]
                    blue += weight * line[first + np.uint64(2)]
                result[row, column, 0] = min(max(red, low), high)
                result[row, column, 1] = min(max(green, low), high)
                result[row, column, 2] = min(max(blue, low), high)
            continue
        for column in range(result.shape[1]):
            for channel in range(channels):
                total = rounding
                for tap in range(columns.shape[1]):
                    total += (
                        column_weights[column, tap]
                        * line[np.uint64(columns[column, tap] * channels + channel)]
                    )
                result[row, column, channel] = min(max(total, low), high)
