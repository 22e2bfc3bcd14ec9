"""On the canvas: what the colours mean, the switches of the layers, and what a click does."""

from __future__ import annotations

import html
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QLabel, QWidget

from napari_cfm.widgets.common.pointer import Pointer
from napari_cfm.widgets.common.rendering_layer import LEGEND
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.pane_marks import DARK_LABEL, swatches
from napari_cfm.widgets.controllers.views import Views

_BADGE = "background: #2f6fb5; color: white; padding: 4px 8px; font-weight: bold;"
_MARGIN_PX = 6
_STEPS = 12
_MOST_KEYS, _KEYS_A_LINE = 14, 4


def _link(target: str, text: str) -> str:
    return f'<a href="{target}" style="color: #9cc9ff; text-decoration: none">{text}</a>'


class Legend:
    """Small Qt widgets: changing them costs no redrawing of the images."""

    def __init__(
        self, session: Session, canvas: QWidget, heatmaps: HeatmapLayers, pointer: Pointer, views: Views
    ) -> None:
        self._session, self._canvas, self._heatmaps, self._overlays = (
            session,
            canvas,
            heatmaps,
            session.overlays,
        )
        self._pointer, self._views = pointer, views
        self._switches: list[Callable[[], object]] = []
        self.key, self.badge = QLabel(canvas), QLabel(canvas)
        self.key.setTextFormat(Qt.TextFormat.RichText)
        self.key.setAttribute(Qt.WidgetAttribute.WA_NoMousePropagation)
        self.key.linkActivated.connect(lambda place: self._switches[int(place)]())
        self.badge.setTextFormat(Qt.TextFormat.PlainText)
        self.badge.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        for label, style in ((self.key, DARK_LABEL), (self.badge, _BADGE)):
            label.setStyleSheet(style)
            label.hide()
        self._soon = QTimer(canvas)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self._refresh)
        for signal in (heatmaps.changed, self._overlays.changed, pointer.changed, views.changed):
            signal.connect(self._refresh_soon)
        viewer = session.viewer
        for event in (viewer.layers.events, viewer.canvas.events.size, viewer.canvas.grid.events.enabled):
            event.connect(self._changed)

    def _changed(self, event: Any) -> None:
        if event.type in ("visible", "inserted", "removed", "size", "enabled"):
            self._refresh_soon()

    def _refresh_soon(self) -> None:
        if not self._session.closed:
            self._soon.start(0)

    def _switch(self, text: str, is_on: bool, action: Callable[[], object]) -> str:
        self._switches.append(action)
        return _link(str(len(self._switches) - 1), f"{'☑' if is_on else '☐'}&nbsp;{html.escape(text[:30])}")

    def _lines(self) -> list[str]:
        heatmaps, overlays, lines = self._heatmaps, self._overlays, []
        if overlays.are_hidden:
            return ["Overlays are hidden. H shows them."]
        if self._views.panes:  # each has its own legend
            return []
        if heatmaps.targets and overlays.belongs("heatmap"):
            shown = heatmaps.shown
            switches = [
                self._switch(
                    name, name in shown, partial(heatmaps.show_only, None if name in shown else name)
                )
                for name in heatmaps.targets
            ]
            lines += _wrapped(["Heatmap:", *switches])
            lines += [
                f"<b>{html.escape(heatmaps.title(name))}</b>: {self._ramp(heatmaps.layers[name])}"
                for name in shown
            ]
        for layer in overlays.switchable():
            if legend := layer.metadata.get(LEGEND):
                switch = self._switch(
                    layer.name, layer.visible, partial(overlays.set_visible, layer, not layer.visible)
                )
                keys = swatches({"": legend[layer.name]} if list(legend) == [layer.name] else legend)
                lines += _wrapped([switch, *(keys[:_MOST_KEYS] if layer.visible else ())])
        return lines

    def _refresh(self) -> None:
        if self._session.closed:
            return
        self._switches = []
        self.key.setText("<br>".join(self._lines()))
        self.badge.setText(self._pointer.hint)
        for label in (self.key, self.badge):
            label.adjustSize()
            label.setVisible(bool(label.text()))
        self.key.move(_MARGIN_PX, _MARGIN_PX + 26 * self._session.viewer.canvas.grid.enabled)
        self.badge.move(
            max((self._canvas.width() - self.badge.width()) // 2, 0),
            self._canvas.height() - self.badge.height() - 48,
        )

    def _ramp(self, layer: Any) -> str:
        """From the layer's own colour map, so that the two cannot differ."""
        is_for_only = self._heatmaps.is_for_only
        colours = layer.colormap.map(
            np.linspace(0.52, 0.7, _STEPS) if is_for_only else np.linspace(0, 1, _STEPS)
        )
        blocks = "".join(
            '<span style="background-color: rgba({:.0f}, {:.0f}, {:.0f}, {:.0f})">&nbsp;</span>'.format(
                *255 * each
            )
            for each in colours
        )
        return f"weak {blocks} strong" if is_for_only else f"against {blocks} for"


def _wrapped(parts: list[str]) -> list[str]:
    return [
        " &nbsp;".join(parts[start : start + _KEYS_A_LINE + 1])
        for start in range(0, len(parts), _KEYS_A_LINE + 1)
    ]
