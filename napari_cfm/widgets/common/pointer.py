"""What a click or a drag on the image does just now. The canvas always says so."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from psygnal import Signal

from napari_cfm.annotations.regions import simplified, stroke_along
from napari_cfm.widgets.common.lines import Lines
from napari_cfm.widgets.common.session import Session

LEFT, RIGHT = 1, 2
CLICK_SLACK_PX = 5  # on screen: a hand that moves this little meant to click
NUMBER_KEYS = "1234567890"
AtPosition = Callable[[np.ndarray], object]


Shape = Literal["rectangle", "polygon", "brush", "line"]
HOW_TO_DRAW: dict[Shape, str] = {
    "rectangle": "Drag a rectangle",
    "polygon": "Click the corners and double-click the last, or drag a line",
    "brush": "Paint",
}
_BRUSH_PX = 14  # its radius on the screen


@dataclass(frozen=True, eq=False)
class Tool:
    """Positions are image pixels. A tool without a `shape` leaves drags to pan the view."""

    hint: str
    on_click: AtPosition | None = None
    on_right_click: AtPosition | None = None
    on_number: Callable[[int, np.ndarray], object] | None = None
    """The key's place from 0, and where the pointer is."""
    shape: Shape | None = None
    on_shape: AtPosition | None = None
    """The polygon, after which only a brush stays in hand; or a line's two ends, all through the drag."""
    on_enter: Callable[[], object] | None = None


class Pointer:
    changed = Signal()
    number_pressed = Signal(int)  # while no tool takes it

    def __init__(self, session: Session) -> None:
        self._session, self._overlays = session, session.overlays
        self.tool: Tool | None = None
        self.marking_hint = ""
        """Set while cells are being marked, which the marks' own layer does."""
        self._trace = Lines(session, "drawing", "#00e5ff", None)
        self._corners: list[np.ndarray] = []
        self._zooms: list[Any] = []
        viewer = session.viewer
        viewer.mouse_drag_callbacks.append(self._pressed)
        viewer.mouse_double_click_callbacks.append(self._double_clicked)
        session.bind_keys({"Escape": self.put_down, "Enter": self._entered})
        session.bind_keys({key: partial(self._number, place) for place, key in enumerate(NUMBER_KEYS)})
        session.leaving_slide.connect(self.put_down)
        self._overlays.stage_changed.connect(self.put_down)

    @property
    def hint(self) -> str:
        return self.tool.hint if self.tool else self.marking_hint

    def use(self, tool: Tool) -> None:
        if self._session.slide is not None:
            self._trace.remove()
            if tool.shape:  # adding its layer in the drag would swallow the first moves
                self._trace.draw([], even_if_empty=True)
            self.tool, self._corners = tool, []
            self._session.viewer.layers.selection.clear()
            self._session.focus_canvas()
            self._announce()

    def put_down(self) -> None:
        if self.tool is not None:
            self.tool = None
            self._trace.remove()
            self._announce()

    def set_marking(self, hint: str) -> None:
        if hint:
            self.put_down()
        if hint != self.marking_hint:
            self.marking_hint = hint
            self._announce()

    def _announce(self) -> None:
        # Two quick clicks are two cells, not a request to zoom.
        callbacks = self._session.viewer.mouse_double_click_callbacks
        if self.hint:
            self._zooms += [each for each in callbacks if "zoom" in getattr(each, "__name__", "")]
            callbacks[:] = [each for each in callbacks if each not in self._zooms]
        else:
            callbacks.extend(self._zooms)
            self._zooms = []
        self.changed.emit()

    def _pressed(self, _: object, event: Any) -> Iterator[None]:
        tool, button, on_screen = self.tool, event.button, np.array(event.pos)
        if tool is None:
            return
        path, is_drag = [self._session.to_image(event.position)], False
        shape = tool.shape if button == LEFT else None
        with self._session.view_held(shape is not None):
            while event.type != "mouse_release":
                yield
                if tool is not self.tool:
                    return
                is_drag = is_drag or np.hypot(*(event.pos - on_screen)) >= CLICK_SLACK_PX
                event.handled = event.type == "mouse_move" and not is_drag  # else napari pans
                if shape and is_drag:
                    path.append(self._session.to_image(event.position))
                    self._trace.draw([outline := self._outline(shape, path)])
                    self._call(tool.on_shape if shape == "line" else None, outline)
        if shape == "polygon" and (self._corners or not is_drag):
            self._add_corners(path)
        elif shape == "brush" or (shape in ("rectangle", "polygon") and is_drag):
            self._finish(self._outline(shape, path))
        elif not is_drag and not self._overlays.are_hidden:
            self._call({LEFT: tool.on_click, RIGHT: tool.on_right_click}.get(button), path[0])

    def _outline(self, shape: Shape, path: list[np.ndarray]) -> np.ndarray:
        (top, left), (bottom, right) = path[0], path[-1]
        if shape == "rectangle":
            return np.array([[top, left], [top, right], [bottom, right], [bottom, left]])
        if shape == "brush":
            return stroke_along(np.array(path), _BRUSH_PX / self._session.screen_px_per_pixel)
        return np.array([path[0], path[-1]] if shape == "line" else [*self._corners, *path])

    def _add_corners(self, path: list[np.ndarray]) -> None:
        reach = 2 * CLICK_SLACK_PX / self._session.screen_px_per_pixel
        if len(self._corners) > 2 and np.hypot(*(path[-1] - self._corners[0])) < reach:
            self._finish(np.array([*self._corners, *path[:-1]]))
        else:
            self._corners += path
            self._trace.draw([np.array(self._corners)])

    def _finish(self, outline: np.ndarray) -> None:
        tool, polygon, self._corners = self.tool, _on_image(self._session, outline), []
        self._trace.draw([])
        if tool is not None and polygon is not None:
            if tool.shape != "brush":
                self.put_down()
            self._call(tool.on_shape, polygon)

    def _entered(self) -> None:
        if self.tool is not None and len(self._corners) > 2:
            self._finish(np.array(self._corners))
        elif self.tool is not None and self.tool.on_enter:
            self._session.attempt(self.tool.on_enter)

    def _double_clicked(self, _: object, event: Any) -> None:
        """Qt reports the second of two quick clicks in this way only."""
        if self.tool is not None and self.tool.shape == "polygon":
            self._entered()
        elif self.tool is not None and event.button == LEFT and not self._overlays.are_hidden:
            self._call(self.tool.on_click, self._session.to_image(event.position))

    def _number(self, place: int) -> None:
        if self.tool is None:
            self.number_pressed.emit(place)
        elif self.tool.on_number and not self._overlays.are_hidden:
            position = self._session.to_image(self._session.viewer.cursor.position)
            self._call(partial(self.tool.on_number, place), position)

    def _call(self, action: AtPosition | None, value: np.ndarray) -> None:
        if action is not None:
            self._session.attempt(partial(action, value))


def _on_image(session: Session, path: np.ndarray) -> np.ndarray | None:
    """A drawn outline, tidied and kept on the image; None if it encloses next to nothing."""
    assert session.slide is not None
    screen_px = 1 / session.screen_px_per_pixel
    polygon = simplified(np.round(np.clip(path, -0.5, np.array(session.slide.shape) - 0.5), 1), screen_px / 2)
    return (
        polygon if len(polygon) >= 3 and np.ptp(polygon, axis=0).min() >= CLICK_SLACK_PX * screen_px else None
    )
