"""A `Rendering` as a napari layer that draws only what is in view."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.renderings.pictures import Rendering
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.widgets.common.background_levels import BackgroundLevels
from napari_cfm.widgets.common.overlays import Group
from napari_cfm.widgets.common.session import Session

LEGEND = "cfm_legend"
"""In a layer's metadata: {text: colour}, which the canvas shows while the layer is visible."""
_COARSEST_PX = 512


class RenderingLayer:
    """Its levels halve exactly, with transparent padding, so that none of them drifts.

    `finest` is the first level's downsample. With `decodes`, a whole slide's pixels are read in the
    background.
    """

    def __init__(
        self,
        session: Session,
        rendering: Rendering,
        prefix: str = "",
        finest: float = 1.0,
        decodes: bool = True,
    ) -> None:
        from napari.layers import Image

        self._session, self._prefix, self.finest = session, prefix, finest
        self.rendering = rendering
        self.from_column: float | None = None
        """Left of this column of the image it is transparent."""
        halvings = max(math.ceil(math.log2(max(rendering.shape) / finest / _COARSEST_PX)), 1)
        steps = [finest * 2**level for level in range(halvings + 1)]
        self._overview = self._whole(steps[-1])  # napari asks for it at every move, for its thumbnail
        self._steps, (rows, columns) = steps, self._overview.shape[:2]
        shapes = [(rows << level, columns << level, 4) for level in range(halvings, -1, -1)]
        self._sources: list[Any] = [
            *(
                LazyArray(shape, np.uint8, partial(self._draw, step))
                for shape, step in zip(shapes, steps[:-1], strict=False)
            ),
            self._overview,
        ]
        self._background = None
        if decodes and session.slide is not None and session.slide.is_whole_slide:
            self._background = BackgroundLevels(session, self._sources)
            self._sources = self._background.levels
        self.layer = Image(
            [LazyArray(shape, np.uint8, partial(self._read, level)) for level, shape in enumerate(shapes)],
            multiscale=True,
            rgb=True,
            name=prefix + rendering.title,
            contrast_limits=(0, 255),
            blending="translucent_no_depth",
            cache=False,
            **session.placement(finest),
        )
        if self._background is not None:
            self._background.on_ready = self.layer.refresh

    def show(self, rendering: Rendering) -> None:
        """Draw another picture of the same image."""
        self.rendering = rendering
        self._overview[:] = self._whole(self._steps[-1])
        if self._background is not None:
            self._background.forget()
        self.layer.name = self._prefix + rendering.title
        self.layer.refresh()

    def remove(self) -> None:
        self._session.remove_layer(self.layer)

    def _whole(self, downsample: float) -> np.ndarray:
        return self.rendering.read(Window.whole(self.rendering.shape_at(downsample)), downsample)

    def _draw(self, downsample: float, window: Window) -> np.ndarray:
        return self.rendering.read(window, downsample)

    def _read(self, level: int, window: Window) -> np.ndarray:
        pixels = self._sources[level][window.slices]
        if self.from_column is not None:
            pixels = pixels.copy()
            pixels[:, : max(round((self.from_column + 0.5) / self._steps[level]) - window.left, 0), 3] = 0
        return pixels


class Overlay:
    """A see-through rendering that comes and goes, with its legend."""

    def __init__(self, session: Session, group: Group) -> None:
        self._session, self._group = session, group
        self._shown: RenderingLayer | None = None

    @property
    def layer(self) -> Any:
        shown = self._shown
        return shown.layer if shown is not None and shown.layer in self._session.viewer.layers else None

    def show(self, rendering: Rendering | None, finest: float = 1.0, **metadata: Any) -> None:
        """None removes it."""
        session = self._session
        if self._shown is not None and (
            rendering is None or self.layer is None or self._shown.finest != finest
        ):
            self._shown.remove()
            self._shown = None
        if rendering is None:
            return
        if self._shown is None:
            self._shown = RenderingLayer(session, rendering, finest=finest, decodes=False)
            self._shown.layer.metadata.update(metadata, **{LEGEND: rendering.legend})
            session.overlays.add(self._shown.layer, self._group)
            session.add_layer(self._shown.layer, finest)
        else:
            self._shown.layer.metadata.update(metadata, **{LEGEND: rendering.legend})
            self._shown.show(rendering)
        session.overlays.changed.emit()
