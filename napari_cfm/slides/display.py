"""Pyramids as the arrays that a viewer takes."""

import math
from functools import partial
from typing import Any

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.slides.pyramid import Pyramid

SINGLE_TEXTURE_PX = 4096  # a side that every graphics card takes
_THUMBNAIL_PX = 600


def display_arrays(pyramid: Pyramid, *, preload: bool = True) -> list[Any]:
    """Finest first: (rows, columns, 3) for colour, else 2-D.

    napari reads the whole coarsest level at every pan, so that one is small and in memory.
    """
    is_colour = pyramid.channels == 3

    def read(index: int, window: Window) -> np.ndarray:
        pixels = pyramid.read_quickly(index, window)
        return pixels if is_colour else pixels[..., 0]

    levels: list[Any] = [
        LazyArray(level.shape + (3,) * is_colour, pyramid.dtype, partial(read, index))
        for index, level in enumerate(pyramid.levels)
    ]
    if not preload:
        return levels
    if max(levels[0].shape) <= SINGLE_TEXTURE_PX:
        return [np.asarray(levels[0])]
    levels[-1] = coarsest = np.asarray(levels[-1])
    if (factor := math.ceil(max(coarsest.shape) / _THUMBNAIL_PX)) > 1:
        import cv2

        size = [max(length // factor, 1) for length in coarsest.shape[1::-1]]
        levels.append(cv2.resize(coarsest, size, interpolation=cv2.INTER_AREA))
    return levels
