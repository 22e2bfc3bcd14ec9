"""Outlines on the image. Lines rather than shapes: those could be edited behind the project's back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cfm.renderings.overlays import rgb
from napari_cfm.widgets.common.overlays import Group
from napari_cfm.widgets.common.rendering_layer import LEGEND
from napari_cfm.widgets.common.session import Session

if TYPE_CHECKING:
    from napari.layers import Vectors

LOOK: dict[str, Any] = {"vector_style": "line", "edge_color": "#00c853", "opacity": 1.0}
_LINE_ON_SCREEN_PX = 2.5


def edges(polygons: Sequence[np.ndarray]) -> np.ndarray:
    """(n, 2, 2): each edge's start and its step."""
    sides = [np.stack([each, np.roll(each, -1, axis=0) - each], axis=1) for each in polygons]
    return np.concatenate([np.empty((0, 2, 2)), *sides])


def outline_near(polygons: Sequence[np.ndarray], position: np.ndarray, reach_px: float) -> int | None:
    """The index of the last polygon whose outline passes within reach."""
    for index in reversed(range(len(polygons))):
        start, step = edges([polygons[index]]).transpose(1, 0, 2)
        along = ((position - start) * step).sum(axis=1) / np.maximum((step**2).sum(axis=1), 1e-12)
        if np.hypot(*(start + along.clip(0, 1)[:, None] * step - position).T).min() <= reach_px:
            return index
    return None


class Lines:
    """The layer is made when there is first something to draw."""

    def __init__(self, session: Session, name: str, colour: str, group: Group | None) -> None:
        self._session, self._name, self._colour, self._group = session, name, colour, group
        self.layer: Vectors | None = None
        self._drawn: Sequence[np.ndarray] = ()
        session.viewer.layers.events.removed.connect(self._layer_removed)
        session.viewer.scene.camera.events.zoom.connect(self._keep_line_width)

    def draw(self, polygons: Sequence[np.ndarray], *, even_if_empty: bool = False) -> None:
        from napari.layers import Vectors

        session = self._session
        if self.layer is None and (polygons or even_if_empty):
            look = LOOK | {"edge_color": self._colour, "name": self._name}
            look["metadata"] = {LEGEND: {self._name: rgb(self._colour)}} if self._group else {}
            self.layer = session.add_layer(Vectors(edges(polygons), **look, **session.placement()))
            if self._group is not None:
                session.overlays.add(self.layer, self._group)
            self._keep_line_width()
        elif self.layer is not None and polygons is not self._drawn:
            self.layer.data = edges(polygons)
            if len(polygons):
                self.layer.edge_color = self._colour
        self._drawn = polygons

    def remove(self) -> None:
        self._session.remove_layer(self.layer)

    def _keep_line_width(self) -> None:
        if self.layer is not None:
            self.layer.edge_width = _LINE_ON_SCREEN_PX / self._session.screen_px_per_pixel

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
