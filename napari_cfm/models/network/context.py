"""The tissue network's pass over a part of a slide."""

import math

import numpy as np

from napari_cfm.base.cache import RESULTS_VERSION, load_arrays, store_arrays
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.inference import run_network
from napari_cfm.features.view import Grid
from napari_cfm.models.network.weights import CONTEXT_STRIDE, ContextNetwork
from napari_cfm.tissue.finding import read_cleaned, tissue_of

HELD_PX = 8 * 10**6
"""Of the analysis: up to here, an image's passes stay in memory.

What a larger one needs again is kept on disk.
"""
_MARGIN_PX = 80  # of the analysis, beyond the margin of the nucleus network's pass
_COARSEST_PX = 64


def context_window(grid: Grid, window: Window) -> Window:
    """The analysis pixels that it reads to describe those of `window`."""
    wide = window.grown(_MARGIN_PX).overlap(Window.whole(grid.shape))
    return Window(
        *(edge - edge % _COARSEST_PX for edge in wide[:2]),
        *(edge + -edge % _COARSEST_PX for edge in wide[2:]),
    )


def darkness(grid: Grid, window: Window) -> np.ndarray:
    """Its uint8 input, at half the size of a `context_window`. Beyond the image, the tissue is mirrored."""
    halved = covering(window, 1 / 2)
    inside = halved.overlap(Window.whole(grid.slide.shape_at(2 * grid.downsample)))
    pixels = read_cleaned(grid.slide, inside, 2 * grid.downsample)
    lacking = np.subtract(halved.shape, inside.shape)
    image = np.zeros((*halved.shape, 4), np.uint8)
    image[..., :3] = ~(
        np.pad(pixels, ((0, lacking[0]), (0, lacking[1]), (0, 0)), "symmetric") if lacking.any() else pixels
    )
    return image


def context_level(grid: Grid, network: ContextNetwork, window: Window) -> np.ndarray:
    """The bytes of its features, for analysis pixels whose edges are multiples of `CONTEXT_STRIDE`."""
    slide, is_large = grid.slide, math.prod(grid.shape) > HELD_PX
    key = (
        "context",
        RESULTS_VERSION,
        network.name,
        slide.content_id,
        tissue_of(slide).identity,
        grid.downsample,
        *window,
    )
    if is_large and (stored := load_arrays(key)) is not None:
        return stored["level"]
    wide = context_window(grid, window)
    [level] = run_network(network.stem, darkness(grid, wide))
    level = np.ascontiguousarray(
        level[covering(window, 1 / CONTEXT_STRIDE).within(covering(wide, 1 / CONTEXT_STRIDE))]
    )
    if is_large:
        store_arrays(key, {"level": level})
    return level
