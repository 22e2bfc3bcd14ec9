"""Spots, coloured by a gene."""

from collections.abc import Sequence

import cv2
import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.colours import grey
from napari_cfm.renderings.pictures import Rendering
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.spots import Spots

_RAMP = cv2.applyColorMap(np.arange(256, dtype=np.uint8), cv2.COLORMAP_VIRIDIS).reshape(256, 3)[:, ::-1]


def spots_rendering(slide: Slide, spots: Spots, genes: Sequence[str], *, on_grey: bool = False) -> Rendering:
    """See-through between the spots, unless `on_grey`."""
    values = spots.levels(genes).mean(axis=1)
    positions, values = spots.positions[np.isfinite(values)], values[np.isfinite(values)]
    low, high = np.quantile(values, [0.02, 0.98]).tolist() if len(values) else (0.0, 0.0)
    high = high if high > low else float(values.max(initial=low))
    colours = _RAMP[(np.clip((values - low) / (high - low or 1), 0, 1) * 255).astype(int)]

    def draw(window: Window, downsample: float) -> np.ndarray:
        pixels = np.zeros((*window.shape, 4), np.uint8)
        if on_grey:
            pixels[..., :3], pixels[..., 3] = np.atleast_3d(grey(slide.read_rgb(window, downsample))), 255
        centres, radius = (
            (positions + 0.5) / downsample - window[:2],
            max(round(spots.diameter_px / 2 / downsample), 1),
        )
        for at in np.flatnonzero(
            ((centres > -radius) & (centres < np.add(window.shape, radius))).all(axis=1)
        ):
            cv2.circle(
                pixels, centres[at, ::-1].astype(int).tolist(), radius, (*colours[at].tolist(), 255), -1
            )
        return pixels

    title = ", ".join(genes)
    legend = {
        f"{title[:18]} spots: low ({low:.2g})": tuple(_RAMP[0].tolist()),
        f"high ({high:.2g})": tuple(_RAMP[-1].tolist()),
    }
    return Rendering(f"{title}, measured", slide.shape, draw, legend)
