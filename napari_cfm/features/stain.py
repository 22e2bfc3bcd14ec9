"""Any stain as a nuclear and a cytoplasm channel of standard strength.

The mixes are fixed and only the strengths are estimated: stain vectors estimated from one field
follow its content, and transferred worse between hospitals.
"""

from collections.abc import Callable

import cv2
import numpy as np

from napari_cfm.slides.options import Modality

Recolour = Callable[[np.ndarray], np.ndarray]
Patch = tuple[np.ndarray, np.ndarray]
"""Pixels, and which of them count."""

ZERO_LEVEL, UNIT_LEVELS = 25, 170  # a channel's byte is ZERO_LEVEL + UNIT_LEVELS * strength

# Rows: the nuclear and the cytoplasm channel, from the optical densities of red, green and blue.
_MIXES: dict[Modality, list[list[float]]] = {
    "he": [[1, -0.1, 0], [-0.5, 1, 0]],
    "h": [[1, -0.1, 0], [-0.5, 1, 0]],
    "hdab": [[0.7, 0.3, 0], [-0.45, 0, 1]],
    "other": [[1, -0.1, 0], [-0.5, 1, 0]],
    "fluorescence": [[1, 0], [0, 1]],
}
_WEAKEST = (0.45, 0.3)  # a field without nuclei must not be stretched until fibres look like them
_DIMMEST_GLASS = 220


def densities(sample: np.ndarray, is_fluorescence: bool) -> np.ndarray:
    """float32 (256, channels): the amount of stain for each byte, given (n, channels) typical pixels."""
    levels = np.arange(256.0)[:, None]
    if is_fluorescence:
        return np.repeat(levels / 255, 2, axis=1).astype(np.float32)
    glass = np.maximum(np.percentile(sample, 99.8, axis=0), _DIMMEST_GLASS)
    return np.log((glass + 4) / (levels + 4)).astype(np.float32)


def stained_pixels(patches: list[Patch], is_fluorescence: bool) -> tuple[np.ndarray, np.ndarray]:
    """The `densities` table of these patches, and the (n, channels) densities of their stained pixels."""
    sample = np.concatenate([pixels[::2, ::2][counts[::2, ::2]] for pixels, counts in patches])
    if not len(sample):
        sample = np.full((1, sample.shape[1]), 0 if is_fluorescence else 255, np.uint8)
    table = densities(sample, is_fluorescence)
    amounts = np.take_along_axis(table, sample, axis=0)
    return table, amounts[amounts.sum(axis=1) > (0.1 if is_fluorescence else 0.3)]


def standard_stain(patches: list[Patch], modality: Modality) -> Recolour:
    """From pixels to uint8 (nuclear, cytoplasm), scaled so that the patches' 99th percentile is 1."""
    table, amounts = stained_pixels(patches, modality == "fluorescence")
    mix = np.array(_MIXES[modality])
    strengths = np.percentile(amounts @ mix.T, 99, axis=0) if len(amounts) else np.ones(2)
    matrix = np.column_stack([mix * UNIT_LEVELS / np.maximum(strengths, _WEAKEST)[:, None], [ZERO_LEVEL] * 2])

    def recolour(pixels: np.ndarray) -> np.ndarray:
        mixed = cv2.transform(cv2.LUT(pixels, table[None]), matrix)
        return cv2.convertScaleAbs(np.maximum(mixed, 0, out=mixed))

    return recolour


def strengths_of(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """float32 nuclear and cytoplasm strength of recoloured pixels: 0 on glass, 1 for dark stain."""
    nuclear, cytoplasm = (
        (channel.astype(np.float32) - np.float32(ZERO_LEVEL)) / np.float32(UNIT_LEVELS)
        for channel in cv2.split(pixels)
    )
    return nuclear, cytoplasm
