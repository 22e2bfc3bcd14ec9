"""A close-up of the tissue in the panel, free of heatmaps and marks."""

from __future__ import annotations

from typing import Any

import numpy as np
from qtpy.QtCore import QPointF, QRect, Qt, Signal
from qtpy.QtGui import QColor, QImage, QPainter, QPen
from qtpy.QtWidgets import QWidget

from napari_cfm.base.geometry import Window
from napari_cfm.slides.slide import Slide


def cut_out(slide: Slide, position: tuple[float, float], side_um: float) -> np.ndarray:
    """uint8 RGB of the square around an image pixel."""
    row, column = np.round(position).astype(int).tolist()
    square = Window(row, column, row + 1, column + 1).grown(round(side_um / 2 / (slide.mpp or 0.5)))
    inside = square.overlap(Window.whole(slide.shape))
    pixels = np.zeros((*square.shape, 3), np.uint8)  # black beyond the image, as on the canvas
    pixels[inside.within(square)] = slide.read_rgb(inside)
    return pixels


def as_image(pixels: np.ndarray) -> QImage:
    rows, columns = pixels.shape[:2]
    return QImage(pixels.tobytes(), columns, rows, 3 * columns, QImage.Format.Format_RGB888).copy()


class Thumbnail(QWidget):
    clicked = Signal()

    def __init__(self, side_px: int, is_ringed: bool = False) -> None:
        super().__init__()
        self._is_ringed = is_ringed
        self._image, self.caption = QImage(), ""
        self.setFixedSize(side_px, side_px)

    def show_pixels(self, pixels: np.ndarray, caption: str = "") -> None:
        self._image = as_image(pixels)
        self.caption = caption
        self.setFixedHeight(self.width() + self.fontMetrics().height() * bool(caption))
        self.update()

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        painter.drawImage(QRect(0, 0, self.width(), self.width()), self._image)
        if self._is_ringed and self.isEnabled():
            middle, radius = QPointF(self.width() / 2, self.width() / 2), self.width() / 7
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(QPen(QColor("#00ff40"), 1.5))
            painter.drawEllipse(middle, radius, radius)
        text = self.fontMetrics().elidedText(self.caption, Qt.TextElideMode.ElideRight, self.width())
        painter.drawText(self.rect(), Qt.AlignmentFlag.AlignHCenter | Qt.AlignmentFlag.AlignBottom, text)
        painter.end()

    def mouseReleaseEvent(self, event: Any) -> None:
        self.clicked.emit()
