"""Spots, coloured by a gene."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.colours import colourise, stops_of
from napari_cfm.quadrats.maps import SignalMap, grid_map
from napari_cfm.renderings.pictures import Rendering, scaled_rendering, with_alpha
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.spots import Spots


def spots_rendering(
    slide: Slide, spots: Spots, genes: Sequence[str], colours: str = "paper", *, on_grey: bool = False
) -> Rendering:
    """On a heatmap's scale, with their mean as the neutral point.

    See-through between them, unless `on_grey`.
    """
    draw_levels, title = _painter(spots, genes, spots.diameter_px), f"{', '.join(genes)}, measured"
    if on_grey:
        return scaled_rendering(title, slide, draw_levels, colours)

    def draw(window: Window, downsample: float) -> np.ndarray:
        levels = draw_levels(window, downsample)
        return with_alpha(colourise(levels, colours), levels != 0)

    stops = stops_of(colours)
    return Rendering(title, slide.shape, draw, {f"{title[:18]}: low": stops[-1.0], "high": stops[1.0]})


def spots_map(slide: Slide, spots: Spots, genes: Sequence[str]) -> SignalMap:
    """Each spot stands for its surroundings, and holds the signal above the spots' mean."""
    draw_levels = _painter(spots, genes, 1.42 * spots.pitch_px)
    downsample = max(spots.pitch_px / 16, 1.0)
    levels = cache(lambda: draw_levels(Window.whole(slide.shape_at(downsample)), downsample))

    def read(window: Window) -> np.ndarray:
        return np.where((part := levels()[window.slices]) == 0, np.float32("nan"), part)

    return grid_map(f"{', '.join(genes)} spots", read, slide.shape_at(downsample), slide.shape, downsample)


def _painter(spots: Spots, genes: Sequence[str], width_px: float) -> Callable[[Window, float], np.ndarray]:
    """It draws the nearest spot's level from -1 to 1, and 0 beyond all spots."""
    values = spots.levels(genes).mean(axis=1)
    tree, values = KDTree(spots.positions[np.isfinite(values)]), values[np.isfinite(values)]
    levels = np.tanh((values - values.mean()) / (1.5 * values.std() or 1)) if len(values) else values
    levels = np.append(np.where(levels == 0, -1e-6, levels), 0).astype(np.float32)

    def draw(window: Window, downsample: float) -> np.ndarray:
        places = (np.moveaxis(np.mgrid[window.slices], 0, -1) + 0.5) * downsample - 0.5
        return levels[tree.query(places, distance_upper_bound=max(width_px / 2, downsample))[1]]

    return draw
