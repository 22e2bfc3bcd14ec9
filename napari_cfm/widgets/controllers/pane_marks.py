"""Titles and the shared cursor over the panes of napari's grid, and the swipe's line."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QPainter, QPen
from qtpy.QtWidgets import QLabel, QWidget

from napari_cfm.heatmaps.colours import Colour
from napari_cfm.widgets.common.napari_private import canvas_widget
from napari_cfm.widgets.common.session import Session

Title = tuple[str, dict[str, Colour]]
"""A pane's name and its legend."""

_CROSS_PX = 31
DARK_LABEL = "background: rgba(0, 0, 0, 190); color: white; padding: 3px;"


def swatches(legend: Mapping[str, Colour]) -> list[str]:
    return [
        f'<span style="color: rgb{colour}">■</span>&nbsp;{html.escape(text[:40])}'
        for text, colour in legend.items()
    ]


class _Cross(QWidget):
    def paintEvent(self, event: Any) -> None:
        painter, middle = QPainter(self), _CROSS_PX // 2
        for colour, width in (("black", 4), ("yellow", 2)):
            painter.setPen(QPen(QColor(colour), width))
            for start, stop in ((2, middle - 5), (middle + 5, _CROSS_PX - 3)):
                painter.drawLine(start, middle, stop, middle)
                painter.drawLine(middle, start, middle, stop)
        painter.end()


class PaneMarks:
    """Small Qt widgets on the canvas: moving them costs no redrawing of the images."""

    def __init__(self, session: Session) -> None:
        self._viewer = viewer = session.viewer
        self._canvas = canvas_widget(viewer)
        self.labels: list[QLabel] = []
        self.crosses: list[QWidget] = []
        self.line: QWidget | None = None
        self._line_at: float | None = None
        self._titles: list[Title] = []
        viewer.cursor.events.position.connect(self._follow_cursor)
        viewer.canvas.events.size.connect(self._place)
        session.closing.connect(self._forget)

    def show(self, titles: Sequence[Title]) -> None:
        if list(titles) == self._titles:
            self._place()
            return
        self._titles = list(titles)
        for widget in (*self.labels, *self.crosses):
            widget.hide()
            widget.deleteLater()
        self.labels, self.crosses = [], []
        for name, legend in titles if self._canvas is not None else ():
            label = QLabel(" &nbsp; ".join([f"<b>{html.escape(name)}</b>", *swatches(legend)]))
            self.labels.append(self._put(label, DARK_LABEL))
            label.show()
            self.crosses.append(self._put(_Cross(), "background: transparent;"))
            self.crosses[-1].setFixedSize(_CROSS_PX, _CROSS_PX)
        self._place()

    def show_line(self, share: float | None) -> None:
        """A vertical line at this share of the canvas' width."""
        self._line_at = share
        if self.line is None and self._canvas is not None and share is not None:
            self.line = self._put(QLabel(), "background: yellow; border: 1px solid black; padding: 0;")
        self._place()

    def _put(self, widget: Any, style: str) -> Any:
        widget.setParent(self._canvas)
        widget.setStyleSheet(style)
        widget.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        widget.hide()
        return widget

    def _panes(self) -> list[tuple[tuple[int, int], np.ndarray, np.ndarray]]:
        """Each pane's place in the grid, and its corner and size on the canvas as (down, right)."""
        assert self._canvas is not None
        shape = np.array(self._viewer.canvas.grid.actual_shape(self._viewer.layers))
        gap = self._viewer.canvas.grid.spacing * (self._viewer.canvas.grid.spacing >= 1)
        size = (np.array([self._canvas.height(), self._canvas.width()]) - gap * (shape - 1)) / shape
        return [((row, column), (size + gap) * (row, column), size) for row, column in np.ndindex(*shape)]

    def _place(self) -> None:
        if self._canvas is None:
            return
        for label, (_, corner, size) in zip(self.labels, self._panes(), strict=False):
            label.setWordWrap(False)
            room = max(int(size[1]) - 8, 20)
            width = min(label.sizeHint().width(), room)
            label.setWordWrap(width == room)
            height = label.heightForWidth(width) if width == room else label.sizeHint().height()
            label.setGeometry(int(corner[1]) + 4, int(corner[0]) + 4, width, height)
        if self.line is not None:
            self.line.setVisible(self._line_at is not None)
            self.line.setGeometry(
                round((self._line_at or 0) * self._canvas.width()) - 2, 0, 4, self._canvas.height()
            )

    def _follow_cursor(self) -> None:
        if len(self.crosses) < 2:
            return
        cursor, camera = self._viewer.cursor, self._viewer.scene.camera
        offset = np.subtract(cursor.position[-2:], camera.center[-2:]) * camera.zoom
        for cross, (place, corner, size) in zip(self.crosses, self._panes(), strict=False):
            is_shown = place != cursor.viewbox and bool((np.abs(offset) <= size / 2).all())
            if is_shown:
                down, right = corner + size / 2 + offset - _CROSS_PX // 2
                cross.move(round(right), round(down))
            cross.setVisible(is_shown)

    def _forget(self) -> None:
        self._canvas, self.line, self.labels, self.crosses = None, None, [], []
