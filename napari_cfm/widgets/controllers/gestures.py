"""What the mouse does on the layer of marked cells. A drag on bare tissue still pans."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from napari_cfm.project.project import Project
from napari_cfm.project.state import rows_of
from napari_cfm.widgets.common.lines import outline_near
from napari_cfm.widgets.common.napari_private import describe_hovered, show_selection_box
from napari_cfm.widgets.common.pointer import CLICK_SLACK_PX, LEFT, RIGHT
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.marks_layer import MARK_WIDTH_ON_SCREEN_PX, MarksLayer
from napari_cfm.widgets.controllers.workspace import Workspace

if TYPE_CHECKING:
    from napari.layers import Points


_OUTLINE_REACH_PX = 6


class Marker(Protocol):
    """What the gestures need of the controller."""

    session: Session
    workspace: Workspace
    cells: MarksLayer

    @property
    def is_on(self) -> bool: ...
    def click(self, position: np.ndarray, reach_px: float) -> None: ...
    def with_selection(self, cell: int) -> np.ndarray: ...
    def move(self, ids: np.ndarray, shift: np.ndarray) -> None: ...
    def delete(self, ids: Any) -> None: ...
    def reject(self, position: np.ndarray) -> None: ...


class Gestures:
    def __init__(self, marking: Marker) -> None:
        self._marking = marking
        self._session = marking.session
        self._about_hovered: list[str] = []

    def attach(self, layer: Points) -> None:
        layer.mouse_drag_callbacks.append(self._pressed)
        layer.mouse_double_click_callbacks.append(self._double_clicked)
        layer.mouse_move_callbacks.append(self._hovered)
        describe_hovered(layer, lambda: self._about_hovered)

    def _applies(self, layer: Points, event: Any) -> bool:
        layers, grid = self._session.viewer.layers, self._session.viewer.canvas.grid
        if grid.enabled and layers.index(layer) not in grid.contents_at(event.viewbox, layers):
            return False  # the picture beside it, such as the IHC
        return (
            layer.mode == "pan_zoom"
            and self._marking.is_on
            and self._marking.workspace.image is not None
            and self._session.viewer.dims.ndisplay == 2
        )

    def _position(self, event: Any) -> np.ndarray:
        return self._session.to_image(event.position)

    @property
    def _reach_px(self) -> float:
        """A mark is hit where it is drawn."""
        zoom = self._session.screen_px_per_pixel
        return float(np.clip(self._marking.cells.width_px * zoom, *MARK_WIDTH_ON_SCREEN_PX) / 2 + 1) / zoom

    def _pressed(self, layer: Points, event: Any) -> Iterator[None]:
        if not self._applies(layer, event) or "Alt" in event.modifiers or event.button not in (LEFT, RIGHT):
            return
        shown = self._session.slide
        if event.button == RIGHT:
            steps = self._delete(event)
        elif "Shift" in event.modifiers:
            steps = self._select(layer, event)
        else:
            steps = self._click_or_move(event)
        draws = event.button == LEFT and "Shift" in event.modifiers
        with self._session.view_held(draws):
            for _ in steps:
                yield
                if self._session.slide is not shown:  # another image arrived while the button was down
                    return

    def _double_clicked(self, layer: Points, event: Any) -> None:
        """Qt reports the second of two quick clicks in this way only."""
        if self._applies(layer, event) and event.button == LEFT and not event.modifiers:
            self._marking.click(self._position(event), self._reach_px)

    def _click_or_move(self, event: Any) -> Iterator[None]:
        marking, start, on_screen = self._marking, self._position(event), np.array(event.pos)
        cell = marking.cells.id_at(start, self._reach_px)
        ids = None if cell is None else marking.with_selection(cell)
        is_drag = False
        with self._session.view_held(ids is not None):
            while True:
                yield
                is_drag = is_drag or np.hypot(*(event.pos - on_screen)) >= CLICK_SLACK_PX
                if event.type != "mouse_move":
                    break
                event.handled = not is_drag  # else napari pans
                if is_drag and ids is not None:
                    marking.cells.preview_move(ids, self._position(event) - start)
        if not is_drag:
            marking.click(start, self._reach_px)
        elif ids is not None:
            marking.move(ids, np.round(self._position(event) - start, 1))

    def _delete(self, event: Any) -> Iterator[None]:
        marking, position, on_screen = self._marking, self._position(event), np.array(event.pos)
        yield
        while event.type == "mouse_move":
            event.handled = np.hypot(*(event.pos - on_screen)) < CLICK_SLACK_PX
            yield
        if np.hypot(*(event.pos - on_screen)) >= CLICK_SLACK_PX:
            return
        if (cell := marking.cells.id_at(position, self._reach_px)) is not None:
            marking.delete(marking.with_selection(cell))
            return
        regions = marking.workspace.project().regions(marking.workspace.image)
        index = outline_near(regions, position, _OUTLINE_REACH_PX / self._session.screen_px_per_pixel)
        if index is not None:
            marking.workspace.edit(Project.remove_region, index)
        else:
            marking.reject(position)

    def _select(self, layer: Points, event: Any) -> Iterator[None]:
        cells, start, on_screen = self._marking.cells, self._position(event), np.array(event.pos)
        yield
        try:
            while event.type == "mouse_move":
                show_selection_box(layer, np.array([start, self._position(event)]))
                yield
        finally:
            show_selection_box(layer, None)
        if np.hypot(*(event.pos - on_screen)) >= CLICK_SLACK_PX:
            low, high = np.sort([start, self._position(event)], axis=0)
            inside = ((cells.marks["position"] >= low) & (cells.marks["position"] <= high)).all(axis=1)
            cells.select(np.union1d(cells.selected_ids, cells.marks["id"][inside]))
        elif (cell := cells.id_at(start, self._reach_px)) is not None:
            cells.select(np.setxor1d(cells.selected_ids, [cell]))

    def _hovered(self, layer: Points, event: Any) -> None:
        """Who marked the cell under the pointer, and when, goes to the status bar."""
        project, cells = self._session.project, self._marking.cells
        cell = cells.id_at(self._position(event), self._reach_px) if self._applies(layer, event) else None
        lines = []
        if project is not None and cell is not None:
            mark = cells.marks[rows_of(cells.marks, cell)]
            about = project.provenance(mark)
            when = datetime.fromtimestamp(int(mark["time"][0]))
            name = project.classes[project.class_indices(mark)[0]].name
            text = f"{name}, {about['source'][0]} by {about['author'][0]}, {when:%Y-%m-%d %H:%M}"
            lines = [text.replace("<", "‹")]  # napari's label would read tags as HTML
        if lines != self._about_hovered:
            self._about_hovered = lines
            cursor = self._session.viewer.cursor
            cursor.events.position(value=cursor.position)  # napari's status thread may have been quicker
