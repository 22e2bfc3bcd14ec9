"""The open image's marked cells as a points layer. The project holds them: the layer only shows them."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from psygnal import Signal

from napari_cfm.project.project import Project
from napari_cfm.project.state import NO_MARKS, rows_of
from napari_cfm.widgets.common.napari_private import set_points, set_rims
from napari_cfm.widgets.common.rendering_layer import LEGEND
from napari_cfm.widgets.common.session import Session

if TYPE_CHECKING:
    from napari.layers import Points


LAYER_NAME = "marked cells"
MARK_WIDTH_UM = 3.5
MARK_WIDTH_ON_SCREEN_PX = (9, 18)
_RIM, _SELECTED_RIM = 0.12, 0.3


class MarksLayer:
    """Edits made with napari's own tools are passed on as signals, so they are saved and undone like ours."""

    added = Signal(object)  # positions
    deleted = Signal(object)  # ids
    moved = Signal(object, object)  # ids and their shifts
    selection_changed = Signal()

    def __init__(self, session: Session, prepare: Callable[[Points], None]) -> None:
        self._session = session
        self._prepare = prepare
        self.layer: Points | None = None
        self.marks = NO_MARKS
        """What the layer shows, row for row."""
        self._drawn: tuple[Any, ...] = ()
        self._is_drawing = False
        session.viewer.layers.events.removed.connect(self._layer_removed)

    @property
    def width_px(self) -> float:
        slide = self._session.slide
        return MARK_WIDTH_UM / ((slide.mpp if slide else None) or 0.5)

    def create(self) -> Points:
        from napari.layers import Points

        if self.layer is None:
            layer = Points(
                ndim=2,
                name=LAYER_NAME,
                size=self.width_px,
                metadata={LEGEND: {LAYER_NAME: (255, 255, 255)}},
                canvas_size_limits=MARK_WIDTH_ON_SCREEN_PX,
                **self._session.placement(),
            )
            layer.events.data.connect(self._edited_in_napari)
            layer.selected_data.events.items_changed.connect(self._show_selection)
            self._prepare(layer)
            self.layer, self.marks, self._drawn = layer, NO_MARKS, ()
            self._session.overlays.add(self._session.add_layer(layer, keep=True), "marks")
        return self.layer

    def draw(self, project: Project | None, image: int | None) -> None:
        """Cells that were selected stay so."""
        layer = self.layer
        marks = NO_MARKS if project is None or image is None else project.marks(image)
        drawn = project, image, project and project.classes, self.width_px
        if layer is None or (marks is self.marks and drawn == self._drawn):
            return
        selected = self.selected_ids if drawn[:2] == self._drawn[:2] else ()
        colours = project.colours if project else {}
        classes = project.class_indices(marks) if project else np.empty(0, int)
        self.marks, self._drawn, self._is_drawing = marks, drawn, True
        try:
            _set_points(layer, marks["position"], classes, colours, self.width_px)
        finally:
            self._is_drawing = False
        if len(selected):
            self.select(selected)

    def forget(self) -> None:
        """The layer may differ from the project: the next `draw` must not be skipped."""
        self._drawn = self._drawn[:2]

    @property
    def selected_ids(self) -> np.ndarray:
        rows = np.fromiter(self.layer.selected_data if self.layer else (), int)
        return self.marks["id"][np.sort(rows[rows < len(self.marks)])]

    def select(self, ids: Any) -> None:
        if self.layer is not None and (len(ids) or self.layer.selected_data):
            self.layer.selected_data = rows_of(self.marks, ids).tolist()

    def _show_selection(self) -> None:
        """napari's own thin outline is hard to see on tissue."""
        layer = self.layer
        if layer is not None and not self._is_drawing and len(layer.data) == len(self.marks):
            selected = np.isin(self.marks["id"], self.selected_ids)
            symbols = np.array(["disc", "square"], object)[selected.astype(int)]
            set_rims(layer, symbols, np.where(selected, _SELECTED_RIM, _RIM))
        self.selection_changed.emit()

    def preview_move(self, ids: np.ndarray, shift: np.ndarray) -> None:
        if self.layer is not None:
            rows = rows_of(self.marks, ids)
            self.layer.data[rows] = self.marks["position"][rows] + shift
            self.layer.refresh(thumbnail=False, extent=False)
            self.forget()

    def id_at(self, position: np.ndarray, reach_px: float) -> int | None:
        """The nearest cell within reach."""
        positions = self.marks["position"]
        near = np.flatnonzero(np.abs(positions[:, 0] - position[0]) <= reach_px)
        distances = np.hypot(*(positions[near] - position).T)
        if not len(near) or distances.min() > reach_px:
            return None
        return int(self.marks["id"][near[distances.argmin()]])

    def _edited_in_napari(self, event: Any) -> None:
        if self._is_drawing or self.layer is None or not str(event.action).endswith("ed"):
            return
        ids, old, new = self.marks["id"], self.marks["position"], np.array(self.layer.data)[:, -2:]
        removed = list(event.data_indices) if event.action == "removed" else []
        self.forget()
        if len(new) > len(old) and np.array_equal(new[: len(old)], old):
            self.added.emit(new[len(old) :])
        elif len(new) == len(old):
            rows = (new != old).any(axis=1)
            self.moved.emit(ids[rows], (new - old)[rows])
        else:  # whatever else was assigned to the layer deletes nothing
            self.deleted.emit(ids[removed] if len(new) else ids)

    def _layer_removed(self, event: Any) -> None:
        if self.layer is not None and event.value is self.layer:
            self.layer.events.data.disconnect(self._edited_in_napari)
            self.layer, self.marks = None, NO_MARKS


def _set_points(
    layer: Points, positions: np.ndarray, classes: np.ndarray, colours: dict[str, str], width_px: float
) -> None:
    import pandas as pd
    from napari.utils.colormaps.standardize_color import transform_color

    if layer.selected_data:
        layer.selected_data = set()
    faces = transform_color(list(colours.values()) or "white")[classes]
    rims = faces * (0.25, 0.25, 0.25, 1)  # dark, to stand out on any heatmap
    features = pd.DataFrame({"class": pd.Categorical.from_codes(classes, list(colours))})
    set_points(layer, np.array(positions), faces, rims, width_px, _RIM, features)
