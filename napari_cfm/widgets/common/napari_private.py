"""The one place that touches napari's private fields. Where one is missing, the public way is taken."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from qtpy.QtWidgets import QApplication, QMainWindow, QWidget

if TYPE_CHECKING:
    from napari.components import ViewerModel
    from napari.layers import Points

_POINT_FIELDS = (
    "_data",
    "_shown",
    "_size",
    "_face",
    "_border",
    "_value",
    "_symbol",
    "_border_width",
    "_clear_extent",
)


def _private(owner: object, path: str) -> Any:
    for name in path.split("."):
        owner = getattr(owner, name, None)
    return owner


@cache
def stop_stray_windows() -> None:
    """For each layer with several levels, napari shows a label before it has a parent.

    It flashes up as a window, which closes whatever list or menu the user has open.
    """
    try:
        module: Any = importlib.import_module("napari._qt.layer_controls.widgets.qt_multiscale_level_control")
        label = module.QtWrappedLabel
    except (ImportError, AttributeError):
        return

    def show(self: QWidget) -> None:
        if self.parent() is not None:
            label.show(self)

    module.QtWrappedLabel = type(label.__name__, (label,), {"show": show})


def main_window(viewer: ViewerModel) -> QMainWindow | None:
    """None for a viewer without a window."""
    if not hasattr(viewer, "window"):
        return None
    if (window := _private(viewer.window, "_qt_window")) is not None:
        return window
    windows = [each for each in QApplication.topLevelWidgets() if isinstance(each, QMainWindow)]
    return next((each for each in windows if each.menuBar() is viewer.window.main_menu), None)


def canvas_widget(viewer: ViewerModel) -> QWidget | None:
    if (window := main_window(viewer)) is None:
        return None
    if (canvas := _private(viewer, "window._qt_viewer.canvas.native")) is not None:
        return canvas
    return next((each for each in window.findChildren(QWidget) if each.inherits("QOpenGLWidget")), None)


def drop_target(viewer: ViewerModel) -> QWidget | None:
    """The widget that gets files dropped on the canvas."""
    widget = canvas_widget(viewer)
    while widget is not None and not widget.acceptDrops():
        widget = widget.parentWidget()
    return widget


def describe_hovered(layer: Points, lines: Callable[[], list[str]]) -> None:
    """What the status bar says after the coordinates. Without the hook, it gives the class alone."""
    if _private(layer, "_get_properties") is not None:
        layer._get_properties = lambda *_, **__: lines()


def show_selection_box(layer: Points, corners: np.ndarray | None) -> None:
    """The rubber band of napari's own select tool. Without it, selecting works unseen."""
    if _private(layer, "_set_highlight") is not None:
        layer._is_selecting, layer._drag_box = corners is not None, corners
        layer._set_highlight(force=True)


def set_rims(layer: Points, symbols: np.ndarray, widths: np.ndarray) -> None:
    if _has_point_fields(layer):  # the setter checks each symbol in Python
        layer._symbol, layer._border_width = symbols, widths
        layer.events.border_width()
    elif len(symbols):
        layer.symbol, layer.border_width = symbols, widths


def set_points(
    layer: Points,
    positions: np.ndarray,
    faces: np.ndarray,
    borders: np.ndarray,
    size: float,
    rim: float,
    features: Any,
) -> None:
    """Each public setter uploads all points again, so this sets the layer's arrays and uploads once."""
    count = len(positions)
    if not _has_point_fields(layer):
        layer.data = positions
        layer.features = features
        if count:
            layer.size, layer.face_color, layer.border_color = size, faces, borders
            layer.symbol, layer.border_width = "disc", rim
        return
    with layer.events.blocker_all(), layer._face.events.blocker_all(), layer._border.events.blocker_all():
        layer._value = None  # the row under the pointer
        layer._data, layer._shown, layer._size = positions, np.ones(count, bool), np.full(count, size)
        layer._symbol, layer._border_width = np.full(count, "disc", object), np.full(count, rim)
        layer._face.colors, layer._border.colors = faces, borders
        layer.features = features
        layer._clear_extent()
    layer.refresh()
    layer.events.features()


def _has_point_fields(layer: Points) -> bool:
    return all(hasattr(layer, name) for name in _POINT_FIELDS)
