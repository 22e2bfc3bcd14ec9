"""Fat and other wide empty spaces in the tissue. They are no stroma."""

import math
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from napari_cfm.base.cache import RESULTS_VERSION, load_arrays, store_arrays
from napari_cfm.base.geometry import Window
from napari_cfm.base.threads import parallel_map
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.light import STANDARD_GLASS
from napari_cfm.tissue.map import disc

FAT_PIXEL_UM = 4
_LEAST_RADIUS_UM, _WIDEST_WALL_UM = 12, 16
_EMPTY = 0.9 * STANDARD_GLASS
_MOST_TINT = 70
_BLOCK_PX, _MARGIN_PX = 1024, 16

_known: WeakKeyDictionary[Slide, np.ndarray] = WeakKeyDictionary()


def fat_of(slide: Slide) -> np.ndarray:
    """bool, at `FAT_PIXEL_UM`: spaces as clear as glass and wider than a cell, with the thin walls
    between them.
    """
    if slide not in _known:
        tissue, downsample = tissue_of(slide), FAT_PIXEL_UM / (slide.mpp or ASSUMED_MPP)
        shape, key = (
            slide.shape_at(downsample),
            ("fat", RESULTS_VERSION, slide.content_id, tissue.identity, downsample),
        )
        if (stored := load_arrays(key) if slide.is_whole_slide else None) is None:
            found, blocks = (
                np.zeros(shape, bool),
                [] if slide.is_fluorescence else tissue.blocks(downsample, _BLOCK_PX),
            )
            for block, part in zip(
                blocks, parallel_map(lambda block: _in_block(slide, block, downsample), blocks), strict=True
            ):
                found[block.slices] = part
            stored = {"bits": np.packbits(found)}
            if slide.is_whole_slide:
                store_arrays(key, stored, is_result=True)
        _known[slide] = np.unpackbits(stored["bits"], count=math.prod(shape)).view(bool).reshape(shape)
    return _known[slide]


def _in_block(slide: Slide, block: Window, downsample: float) -> np.ndarray:
    window = block.grown(_MARGIN_PX).overlap(Window.whole(slide.shape_at(downsample)))
    pixels, light = slide.read(window, downsample), tissue_of(slide).light
    if light.is_from_glass and np.ptp(light.white) < _MOST_TINT:  # else its white may be the palest stroma
        pixels = light.evened(pixels, window, downsample)
    is_clear = cv2.inRange(pixels, (_EMPTY,) * 3, (255,) * 3)
    spaces = cv2.morphologyEx(is_clear, cv2.MORPH_OPEN, disc(_LEAST_RADIUS_UM / FAT_PIXEL_UM))
    return (
        cv2.morphologyEx(spaces, cv2.MORPH_CLOSE, disc(_WIDEST_WALL_UM / 2 / FAT_PIXEL_UM))[
            block.within(window)
        ]
        > 0
    )
