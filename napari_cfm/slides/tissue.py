"""Telling tissue from glass."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.slides.slide import Slide

_MASK_SIDE_PX = 2048
_MIN_STAIN = 12  # grey levels by which the most absorbed colour is darker than glass
_MIN_TINT = 7  # grey levels between colours, beyond those of glass: faint haematoxylin
_NOISE_UM = 4  # smaller than any nucleus
_MIN_SIGNAL = 16  # grey levels above the background of fluorescence
_SPECK_UM2 = 2500  # dust: less than about 25 cells
_GAP_UM = 30  # between the nuclei of one tissue

_masks: WeakKeyDictionary[Slide, dict[float, tuple[np.ndarray, float]]] = WeakKeyDictionary()


def tissue_mask(
    slide: Slide, progress: Progress = silent, *, speck_um2: float = _SPECK_UM2
) -> tuple[np.ndarray, float]:
    """Where there is tissue, and the mask's downsample. It errs towards tissue: pale stroma counts."""
    known = _masks.setdefault(slide, {})
    if speck_um2 not in known:
        known[speck_um2] = _find_tissue(slide, progress, speck_um2)
    mask, downsample = known[speck_um2]
    return mask.copy(), downsample


def _find_tissue(slide: Slide, progress: Progress, speck_um2: float) -> tuple[np.ndarray, float]:
    import cv2

    slide.build_overview(progress)
    downsample = float(2 ** max(math.ceil(math.log2(max(slide.shape) / _MASK_SIDE_PX)), 0))
    pixels = slide.read(Window.whole(slide.shape_at(downsample)), downsample)
    pixel_um = (slide.mpp or 0.5) * downsample
    stained = _fluorescent(pixels, pixel_um) if slide.is_fluorescence else _absorbing(pixels)
    side = 2 * min(round(_GAP_UM / pixel_um / (1 if slide.is_fluorescence else 4)), 30) + 1
    mask = cv2.morphologyEx(stained.astype(np.uint8), cv2.MORPH_CLOSE, np.ones((side, side), np.uint8))
    _, labels, statistics, _ = cv2.connectedComponentsWithStats(mask, connectivity=8)
    is_tissue = statistics[:, cv2.CC_STAT_AREA] >= min(speck_um2 / pixel_um**2, mask.size / 1000)
    is_tissue[0] = False
    return is_tissue[labels], downsample


def tissue_blocks(slide: Slide, downsample: float, side_px: int, progress: Progress = silent) -> list[Window]:
    """The blocks of the analysis grid that hold tissue; every block of an ordinary image."""
    blocks = Window.whole(slide.shape_at(downsample)).blocks(side_px)
    if not slide.is_whole_slide:
        return blocks
    mask, mask_downsample = tissue_mask(slide, progress)
    scale = downsample / mask_downsample
    return [block for block in blocks if mask[covering(block, scale).slices].any()]


def covering(window: Window, scale: float) -> Window:
    """The smallest window that covers this one in a grid with `scale` pixels for each of its own."""
    top, left = (math.floor(edge * scale + 1e-6) for edge in window[:2])
    bottom, right = (math.ceil(edge * scale - 1e-6) for edge in window[2:])
    return Window(top, left, bottom, right)


def _absorbing(pixels: np.ndarray) -> np.ndarray:
    red, green, blue = pixels[..., 0], pixels[..., 1], pixels[..., 2]
    darkest, brightest = np.minimum(np.minimum(red, green), blue), np.maximum(np.maximum(red, green), blue)
    tint = brightest - darkest
    glass, glass_tint = _glass(darkest, tint)
    is_stained = (darkest < glass - _MIN_STAIN) | (tint > glass_tint + _MIN_TINT)
    return is_stained & (brightest > 20)  # black is padding


def _glass(darkest: np.ndarray, tint: np.ndarray) -> tuple[int, int]:
    """The commonest brightness of pale, grey pixels, and their tint. Pure white may be unscanned."""
    is_pale = (darkest > 170) & (tint < 16)
    counts = np.bincount(darkest[is_pale], minlength=256)[:253]
    peaks = np.convolve(counts, np.ones(5), mode="same")
    level = int(peaks.argmax())
    if peaks[level] > 0.02 * darkest.size and peaks[level] > 0.4 * counts.sum():
        return level, int(np.median(tint[is_pale & (darkest >= level - 2) & (darkest <= level + 2)]))
    return 245, 0


def _fluorescent(pixels: np.ndarray, pixel_um: float) -> np.ndarray:
    import cv2

    side = min(round(_NOISE_UM / pixel_um), 15) | 1
    signal = cv2.blur(np.maximum(pixels[..., 0], pixels[..., 1]), (side, side))
    return signal > min(float(np.quantile(signal[::4, ::4], 0.05)), 2 * _MIN_SIGNAL) + _MIN_SIGNAL
