"""On the canvas: an overview map to click on, and the magnification."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QRectF, Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPen
from qtpy.QtWidgets import QHBoxLayout, QLabel, QWidget

from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.canvas.display import Display
from napari_cfm.widgets.canvas.toolbar import bar_button, canvas_bar
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.common.thumbnail import as_image

MAGNIFICATIONS = (2, 5, 10, 20, 40)
_UM_AT_1X = 10  # on one pixel of the screen, as scanners count: 20x is 0.5 µm
_MAP_PX, _MARGIN_PX = 150, 6


class OverviewMap(QWidget):
    def __init__(self, session: Session, canvas: Any) -> None:
        super().__init__(canvas)
        self._session, self._image = session, QImage()
        self.setCursor(Qt.CursorShape.PointingHandCursor)

    @property
    def is_ready(self) -> bool:
        return not self._image.isNull()

    def show_pixels(self, pixels: np.ndarray | None) -> None:
        self._image = QImage() if pixels is None else as_image(pixels)
        self.setFixedSize(self._image.size())

    def paintEvent(self, event: Any) -> None:
        if (slide := self._session.slide) is None:
            return
        painter, view = QPainter(self), self._session.visible_window()
        painter.drawImage(0, 0, self._image)
        painter.setPen(QPen(QColor("black"), 2))
        painter.drawRect(self.rect())
        scale = self.width() / slide.shape[1]
        painter.setPen(QPen(QColor("#0050ff"), 2))
        painter.drawRect(
            QRectF(view.left * scale, view.top * scale, view.shape[1] * scale, view.shape[0] * scale)
        )
        painter.end()

    def mousePressEvent(self, event: Any) -> None:
        if (slide := self._session.slide) is not None:
            share = np.clip([event.pos().y() / self.height(), event.pos().x() / self.width()], 0, 1)
            self._session.look_at(share * slide.shape)

    mouseMoveEvent = mouseDoubleClickEvent = mousePressEvent

    def mouseReleaseEvent(self, event: Any) -> None:
        event.accept()


class Navigator:
    def __init__(self, session: Session, canvas: QWidget, display: Display) -> None:
        self._session, self._canvas, self.display = session, canvas, display
        self.map, self.bar = OverviewMap(session, canvas), canvas_bar(canvas, layout := QHBoxLayout())
        self.magnification = QLabel()
        self.magnification.setMinimumWidth(42)
        layout.addWidget(self.magnification)
        bar_button(self.bar, "Fit", session.fit_view)
        self._powers = [
            bar_button(self.bar, f"{power}x", partial(self._magnify, power)) for power in MAGNIFICATIONS
        ]
        self._shows_display = bar_button(self.bar, "Display", self._refresh, is_checkable=True)
        viewer, camera = session.viewer, session.viewer.scene.camera
        for event in (camera.events.center, camera.events.zoom, viewer.canvas.events.size):
            event.connect(self._refresh)
        session.slide_changed.connect(self._slide_changed)
        self._slide_changed()

    def _slide_changed(self) -> None:
        self.map.show_pixels(None)
        if (slide := self._session.slide) is not None:
            Job(self._session, partial(_overview, slide), self._show_overview).start()
        self._refresh()

    def _show_overview(self, pixels: np.ndarray) -> None:
        self.map.show_pixels(pixels)
        self._refresh()

    def _magnify(self, power: int) -> None:
        session = self._session
        if session.slide is not None and session.slide.mpp:
            session.viewer.scene.camera.zoom *= (
                power / _UM_AT_1X * session.slide.mpp / session.screen_px_per_pixel
            )

    def _refresh(self) -> None:
        session, slide = self._session, self._session.slide
        if session.closed:
            return
        self.bar.setVisible(slide is not None)
        self.display.bar.setVisible(slide is not None and self._shows_display.isChecked())
        self.map.setVisible(
            slide is not None and self.map.is_ready and session.visible_window() != Window.whole(slide.shape)
        )
        if slide is None:
            return
        zoom = session.screen_px_per_pixel
        power = _UM_AT_1X * zoom / slide.mpp if slide.mpp else None
        self.magnification.setText(
            f"{zoom:.0%}" if power is None else f"{power:.{2 if power < 100 else 4}g}x"
        )
        for button in self._powers:
            button.setEnabled(power is not None)
            button.setToolTip("" if power else "Enter the pixel size under Images first.")
        self.bar.adjustSize()
        self.bar.move(_MARGIN_PX, self._canvas.height() - self.bar.height() - _MARGIN_PX)
        self.map.move(_MARGIN_PX, self.bar.y() - self.map.height() - 3)
        self.map.update()
        self.display.bar.adjustSize()
        self.display.bar.move(_MAP_PX + 2 * _MARGIN_PX, self.bar.y() - self.display.bar.height() - 3)


def _overview(slide: Slide, progress: Progress) -> np.ndarray:
    return slide.thumbnail(_MAP_PX, progress)[0]
