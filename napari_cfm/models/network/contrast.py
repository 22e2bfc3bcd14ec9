"""What the network sees: each pixel's stain against the usable tissue within 36 µm of it.

Light multiplies a pixel's value, so it adds to its optical density, and subtracting the nearby mean removes
exposure, colour cast and vignetting. Dividing by the nearby spread removes the stain's strength.
Released networks rely on every number here.
"""

import cv2
import numba
import numpy as np

ZERO_LEVEL, LEVELS_PER_SPREAD = 80, 20  # a byte of input is ZERO_LEVEL + LEVELS_PER_SPREAD * contrast

_CELL_PX = 8
_WINDOW = cv2.getGaussianKernel(19, 4.0).astype(np.float32)  # in cells
_LEAST_SPREAD = 0.08  # a field without nuclei must not be stretched until fibres look like them
_GLASS, _DAB_KNEE, _DAB_GAIN = 243, 0.25, 2.0
_DENSITY = -np.log((np.arange(256, dtype=np.float32) + 4) / 259)
_GLOW = 1.5 * (np.arange(256, dtype=np.float32) / 255) ** np.float32(0.7)
_TAMED = np.float32(0.5) * np.log1p(
    np.maximum(_DENSITY - _DENSITY[_GLASS], np.float32(-0.1)) / np.float32(0.25)
)
_HUE_LEVELS = np.rint(70 * (_TAMED - _TAMED.min())).astype(np.uint8)


def local_contrast(pixels: np.ndarray, usable: np.ndarray, is_fluorescence: bool) -> np.ndarray:
    """uint8 (rows, columns, 4): the contrast of three colours, and 1 on usable tissue. All are 0 elsewhere.

    Args:
        pixels: uint8 (rows, columns, channels), as `Slide.read` gives them; both sides are multiples of 8.
            Of fluorescence only the nuclear channel is used, as if it were a grey stain.
        usable: bool (rows, columns).
    """
    if is_fluorescence:
        pixels = cv2.cvtColor(np.ascontiguousarray(pixels[..., 0]), cv2.COLOR_GRAY2RGB)
    return _contrast(pixels, usable, _GLOW if is_fluorescence else _DENSITY)


def immuno_contrast(evened: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """As `local_contrast`, for evenly lit IHC. Networks from the second on take it.

    Strong DAB is twenty times as dense as a pale counterstain, so densities are compressed. The fourth
    channel adds each pixel's own hue, above 1 for a chromogen and below for haematoxylin: against brown
    cytoplasm, an empty hole would look as blue as a nucleus.
    """
    contrast = _contrast(evened, usable, _TAMED)
    red, _, blue = cv2.split(cv2.LUT(np.ascontiguousarray(evened), _HUE_LEVELS))
    hue = cv2.addWeighted(blue, 1, red, -1, ZERO_LEVEL + LEVELS_PER_SPREAD)
    np.copyto(contrast[..., 3], hue, where=usable)
    return contrast


def _contrast(pixels: np.ndarray, usable: np.ndarray, table: np.ndarray) -> np.ndarray:
    pixels, usable = np.ascontiguousarray(pixels), np.ascontiguousarray(usable)
    sums = cv2.sepFilter2D(_cell_sums(pixels, usable, table), -1, _WINDOW, _WINDOW, borderType=0)
    moments = sums[..., :4] / np.maximum(sums[..., 4:], np.float32(1e-6))
    variance = np.maximum(moments[..., 3] - np.square(moments[..., :3]).sum(axis=2), 0) / 3
    gain = LEVELS_PER_SPREAD / np.sqrt(variance + np.float32(_LEAST_SPREAD**2))
    moments[..., :3] = ZERO_LEVEL + 0.5 - moments[..., :3] * gain[..., None]
    moments[..., 3] = gain
    return _scaled(pixels, usable, table, moments)


def with_dab_tamed(evened: np.ndarray) -> np.ndarray:
    """For the first network: dark pixels of evenly lit uint8 RGB are lightened, and keep their hue."""
    density = cv2.LUT(np.ascontiguousarray(evened), _DENSITY - _DENSITY[_GLASS])
    strength = np.maximum(cv2.transform(density, np.full((1, 3), 1 / (3 * _DAB_KNEE))), np.float32(1e-3))
    density *= (np.float32(-_DAB_GAIN) * np.log1p(strength) / strength)[..., None]
    return np.clip((_GLASS + 4) * np.exp(density) - 3.5, 0, 255).astype(np.uint8)


def as_floats(contrast: np.ndarray) -> np.ndarray:
    """The numbers that the bytes of `local_contrast` stand for."""
    return (contrast.astype(np.float32) - np.float32(ZERO_LEVEL)) / np.float32(LEVELS_PER_SPREAD)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _cell_sums(pixels: np.ndarray, usable: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each cell's usable pixels: the three colours' sums, the sum of all their squares, and the count."""
    sums = np.zeros((pixels.shape[0] // _CELL_PX, pixels.shape[1] // _CELL_PX, 5), np.float32)
    for row in range(pixels.shape[0]):
        line, allowed, cells = pixels[row], usable[row], sums[row // _CELL_PX]
        for cell in range(len(cells)):
            red = green = blue = squares = count = np.float32(0)
            for column in range(cell * _CELL_PX, (cell + 1) * _CELL_PX):
                if allowed[column]:
                    r, g, b = table[line[column, 0]], table[line[column, 1]], table[line[column, 2]]
                    red, green, blue = red + r, green + g, blue + b
                    squares += r * r + g * g + b * b
                    count += np.float32(1)
            for index, value in enumerate((red, green, blue, squares, count)):
                cells[cell, index] += value
    return sums


@numba.njit(cache=True, nogil=True, fastmath=True)
def _scaled(pixels: np.ndarray, usable: np.ndarray, table: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    """`scaling` holds three offsets and a gain at each cell's centre; they are linear in between."""
    rows, columns = usable.shape
    result = np.empty((rows, columns, 4), np.uint8)
    flat = scaling.reshape(len(scaling), -1)
    cells = np.empty(flat.shape[1] + 8, np.float32)  # one row, with its first and last cell repeated
    for row in range(rows):
        place = min(max((row + 0.5) / _CELL_PX - 0.5, 0), len(flat) - 1)
        above, below = flat[int(place)], flat[min(int(place) + 1, len(flat) - 1)]
        down = np.float32(place - int(place))
        for index in range(len(above)):
            cells[index + 4] = above[index] + down * (below[index] - above[index])
        for index in range(4):
            cells[index], cells[len(above) + 4 + index] = cells[index + 4], cells[len(above) + index]
        line, allowed, out = pixels[row], usable[row], result[row]
        for column in range(columns):
            if not allowed[column]:
                out[column, 0] = out[column, 1] = out[column, 2] = out[column, 3] = ZERO_LEVEL
                continue
            shifted = np.uint32(column + _CELL_PX // 2)
            at = shifted // np.uint32(_CELL_PX) * np.uint32(4)
            across = (np.float32(shifted % np.uint32(_CELL_PX)) + np.float32(0.5)) / np.float32(_CELL_PX)
            gain = cells[at + 3] + across * (cells[at + 7] - cells[at + 3])
            for colour in range(3):
                offset = cells[at + colour] + across * (cells[at + 4 + colour] - cells[at + colour])
                level = offset + gain * table[line[column, colour]]
                out[column, colour] = np.int32(min(max(level, np.float32(0)), np.float32(255)))
            out[column, 3] = ZERO_LEVEL + LEVELS_PER_SPREAD
    return result
