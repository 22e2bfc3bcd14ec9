"""Hollow rings on the image, for what a model points at, and dots, for what a person edits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from psygnal import Signal

from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.widgets.common.layer_hint import keep_hint
from napari_cfm.widgets.common.overlays import Group
from napari_cfm.widgets.common.session import Session

if TYPE_CHECKING:
    from napari.layers import Points

WIDTH_UM = 17
DOT_PX = 12
_LINE_UM = 1.0
_LEAST_ON_SCREEN_PX = 20


class Rings:
    """A layer that goes with the open image."""

    removed = Signal()

    def __init__(self, session: Session, name: str) -> None:
        self._session, self._name = session, name
        self.layer: Points | None = None
        session.viewer.layers.events.removed.connect(self._layer_removed)

    @property
    def width_px(self) -> float:
        slide = self._session.slide
        return WIDTH_UM / ((slide.mpp if slide else None) or ASSUMED_MPP)

    def show(self, positions: Any) -> None:
        layer = self.layer if self.layer is not None else self._create()
        layer.data = np.array(positions, float).reshape(-1, 2)
        layer.selected_data = set()
        if len(layer.data):
            layer.size, layer.face_color, layer.border_color = self.width_px, "transparent", "white"
            layer.events.canvas_size_limits()  # napari skips them while a layer is empty
        layer.editable = False

    def remove(self) -> None:
        self._session.remove_layer(self.layer)

    def _create(self) -> Points:
        from napari.layers import Points

        self.layer = layer = Points(
            ndim=2,
            name=self._name,
            border_width=_LINE_UM / WIDTH_UM,
            canvas_size_limits=(_LEAST_ON_SCREEN_PX, 10_000),
            **self._session.placement(),
        )
        keep_hint(layer, "")
        return self._session.add_layer(layer)

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
            self.removed.emit()


class Dots:
    """Filled dots of one size on the screen, which napari's own tools cannot edit."""

    def __init__(self, session: Session, name: str, group: Group, symbol: str = "disc") -> None:
        self._session, self._name, self._group, self._symbol = session, name, group, symbol
        self.layer: Points | None = None

    def show(self, positions: Any, colours: Any) -> None:
        from napari.layers import Points

        session = self._session
        if self.layer is None or self.layer not in session.viewer.layers:
            limits = DOT_PX - 1, DOT_PX + 1  # a dot that meets them gets a thick rim
            self.layer = Points(ndim=2, name=self._name, canvas_size_limits=limits, **session.placement())
            keep_hint(self.layer, "")
            session.overlays.add(session.add_layer(self.layer), self._group)
        layer = self.layer
        layer.size = layer.current_size = DOT_PX / session.screen_px_per_pixel  # new data is drawn at once
        layer.data = np.array(positions, float).reshape(-1, 2)
        layer.selected_data = set()
        if len(layer.data):
            layer.face_color, layer.border_color = colours, "black"
            layer.symbol, layer.border_width = self._symbol, 0.12
            layer.events.canvas_size_limits()
        layer.editable = False

    def remove(self) -> None:
        self._session.remove_layer(self.layer)
