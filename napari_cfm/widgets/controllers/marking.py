"""Marking cells: the chosen class, the edits, and the keys. The mouse is in gestures.py."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from psygnal import Signal

from napari_cfm.annotations.classes import DEFAULT_CLASSES
from napari_cfm.annotations.regions import bounds_of, points_inside
from napari_cfm.annotations.snapping import snap_to_nucleus
from napari_cfm.base.errors import CfmError
from napari_cfm.project import user_data
from napari_cfm.project.project import Project
from napari_cfm.widgets.common.layer_hint import MARKING_HINT, keep_hint
from napari_cfm.widgets.common.lines import LOOK, Lines
from napari_cfm.widgets.common.parts import shortened
from napari_cfm.widgets.common.pointer import HOW_TO_DRAW, NUMBER_KEYS, Pointer, Shape, Tool
from napari_cfm.widgets.controllers.gestures import Gestures
from napari_cfm.widgets.controllers.image_layers import move_layer
from napari_cfm.widgets.controllers.marks_layer import MarksLayer
from napari_cfm.widgets.controllers.results import Results

if TYPE_CHECKING:
    from napari.layers import Points

_MOST_IN_A_STROKE = 2000


class Marking:
    """Marking is on while the layer of marked cells is the selected one, while Teach is open."""

    changed = Signal()  # the class, the tool, the selection, or whether it is on

    def __init__(self, results: Results, pointer: Pointer) -> None:
        self.session = session = results.session
        self.workspace, self._results = results.workspace, results
        self.cells = MarksLayer(session, self._prepare_layer)
        self.regions = Lines(session, "fully marked", LOOK["edge_color"], "marks")
        self._overlays, self._pointer = session.overlays, pointer
        self.snaps = user_data.preference("snap", False)
        self._gestures = Gestures(self)
        self._class_id = 1
        self._layer_was_deleted = False
        self._was_on = False
        self.cells.added.connect(self._add_from_napari)
        self.cells.deleted.connect(self.delete)
        self.cells.selection_changed.connect(lambda: self.changed.emit())
        self.cells.moved.connect(self.move)
        self.workspace.changed.connect(self._project_edited)
        session.heatmap_changed.connect(self._raise_layers, priority=-100)
        self._overlays.changed.connect(self._raise_layers)
        viewer = session.viewer
        viewer.layers.events.removed.connect(self._layer_removed, position="first")
        viewer.layers.events.removing.connect(self._before_removal)
        viewer.layers.events.removed.connect(self._after_removal, position="last")
        viewer.layers.selection.events.active.connect(self._selection_changed)
        keys: dict[str, Callable[[], object]] = {
            "Control-Z": self.undo,
            "Control-Shift-Z": self.redo,
            "Control-Y": self.redo,
            "PageDown": partial(self.workspace.step, 1),
            "PageUp": partial(self.workspace.step, -1),
        }
        session.bind_keys(keys)
        self.changed.connect(self._announce)
        pointer.changed.connect(lambda: self.changed.emit())
        self._overlays.changed.connect(self._selection_changed)
        self.redraw()

    @property
    def active_class(self) -> str:
        project = self.session.project
        if project is None:
            return DEFAULT_CLASSES[self._class_id - 1]
        return next((each for each in project.classes if each.id == self._class_id), project.classes[0]).name

    @property
    def is_on(self) -> bool:
        layer = self.cells.layer
        is_selected = (
            layer is not None and layer.visible and self.session.viewer.layers.selection.active is layer
        )
        return is_selected and self._overlays.stage == "teach"

    def start(self) -> None:
        if self.workspace.image is None:
            return
        self._layer_was_deleted = False
        layer = self.cells.create()
        self.redraw()
        self._raise_layers()
        if self._overlays.are_hidden:
            self._overlays.toggle()
        self._overlays.set_visible(layer, True)
        layer.mode = "pan_zoom"
        if self._overlays.stage == "teach":
            self.session.viewer.layers.selection.active = layer
            self.session.focus_canvas()
        self.changed.emit()

    def stop(self) -> None:
        if self.cells.layer is not None and self.session.viewer.layers.selection.active is self.cells.layer:
            self.session.viewer.layers.selection.clear()

    def choose(self, name: str) -> None:
        """Mark with this class from now on. Selected cells get it too."""
        chosen = self.workspace.project().find_class(name)
        if chosen is not None:
            self._class_id = chosen.id
            layer, selected = self.cells.layer, self.cells.selected_ids
            self.cells.select(())
            if self.is_on and layer is not None and layer.mode != "add":  # that tool selects what it adds
                self.relabel(selected)
            self.use_brush() if self.is_brushing else self.start()
            self.changed.emit()

    def choose_number(self, number: int) -> None:
        classes = self.workspace.project().classes
        if number < len(classes):
            self.choose(classes[number].name)

    @property
    def is_brushing(self) -> bool:
        return self._pointer.tool is not None and self._pointer.tool.on_shape == self._mark_under

    def use_brush(self) -> None:
        hint = f"Brush: every nucleus under it becomes {shortened(self.active_class, 30)}. Esc stops."
        self._pointer.use(
            Tool(
                hint,
                on_number=lambda number, _: self.choose_number(number),
                shape="brush",
                on_shape=self._mark_under,
            )
        )

    def draw_complete(self, shape: Shape) -> None:
        hint = f"{HOW_TO_DRAW[shape]} around the part in which every cell is marked. Esc cancels."
        self._pointer.use(Tool(hint, shape=shape, on_shape=partial(self.edit, Project.add_region)))

    def set_snapping(self, snaps: bool) -> None:
        self.snaps = snaps
        user_data.set_preference("snap", snaps)
        self.changed.emit()

    # Edits

    def click(self, position: np.ndarray, reach_px: float) -> None:
        """Mark a cell, or give the one that is marked there the chosen class."""
        slide = self.session.slide
        hit = self.cells.id_at(position, reach_px)
        if hit is None and self.snaps and slide is not None and self._on_image(position):
            position = snap_to_nucleus(slide, position)
            hit = self.cells.id_at(position, self.cells.width_px / 3)
        ids = () if hit is None else self.with_selection(hit)
        self.cells.select(())
        if len(ids):
            self.relabel(ids)
        elif self._on_image(position):
            self.edit(Project.add_cells, [np.round(position, 1)], self.active_class)

    def _mark_under(self, stroke: np.ndarray) -> None:
        if (corrected := self._results.require().corrected) is None:
            raise CfmError(
                "The brush needs the image's nuclei. Wait for the analysis, or click on the cells."
            )
        found, marks = corrected.found, self.workspace.project().marks(self.workspace.image)
        rows = np.setdiff1d(found.near(bounds_of([stroke])), corrected.settled_rows)
        rows = rows[points_inside([stroke], found.positions[rows])]
        if len(rows) > _MOST_IN_A_STROKE:
            raise CfmError(
                f"That stroke covers {len(rows):,} nuclei. Zoom in, so that you see what you mark."
            )
        if len(ids := marks["id"][points_inside([stroke], marks["position"])]):
            self.relabel(ids)
        if len(rows):
            self.edit(Project.add_cells, found.positions[rows], self.active_class)

    def reject(self, position: np.ndarray) -> None:
        """The found nucleus there is none."""
        if (corrected := self._results.require().corrected) is not None:
            for row in np.setdiff1d(corrected.found.under(position), corrected.settled_rows):
                self.edit(Project.reject_cell, corrected.found.positions[row])

    def with_selection(self, cell: int) -> np.ndarray:
        """What a gesture on this cell applies to: the selection if the cell is in it."""
        selected = self.cells.selected_ids
        return selected if cell in selected else np.array([cell])

    def relabel(self, ids: Any) -> None:
        self.edit(Project.relabel_cells, ids, self.active_class)

    def delete(self, ids: Any) -> None:
        self.edit(Project.delete_cells, ids)

    def move(self, ids: np.ndarray, shift: np.ndarray) -> None:
        """A drop beyond the image's edge puts the cells back."""
        before = self.cells.marks["position"][np.isin(self.cells.marks["id"], ids)]
        if (self._on_image(before + shift) >= self._on_image(before)).all():
            self.edit(Project.move_cells, ids, shift)
        self.redraw()

    def edit(self, action: Callable[..., object], *arguments: Any, **keywords: Any) -> None:
        """After a refusal, the layer is put right."""
        self.workspace.edit(action, *arguments, **keywords)
        self.redraw()

    def undo(self) -> None:
        if self._layer_was_deleted and self.workspace.image is not None:
            self.start()
        else:
            self._replay(Project.undo, "Undone")

    def redo(self) -> None:
        self._replay(Project.redo, "Redone")

    @property
    def undo_title(self) -> str | None:
        if self._layer_was_deleted and self.workspace.image is not None:
            return "remove the layer of marked cells"
        return self.session.project.undo_title if self.session.project else None

    def _replay(self, action: Callable[[Project], str | None], verb: str) -> None:
        if self.session.project is not None and (title := action(self.session.project)):
            self.session.viewer.status = f"{verb}: {title}"

    def _add_from_napari(self, positions: np.ndarray) -> None:
        self.edit(Project.add_cells, positions[self._on_image(positions)], self.active_class)

    def _on_image(self, positions: np.ndarray) -> np.ndarray:
        shape = np.array(self.session.slide.shape if self.session.slide else (0, 0))
        return np.asarray(((positions >= -0.5) & (positions < shape - 0.5)).all(axis=-1))

    # Layers

    def redraw(self) -> None:
        project, image = self.session.project, self.workspace.image
        if project is not None and image is not None:
            if len(project.marks(image)) and not self._layer_was_deleted:
                self.cells.create()
            self.regions.draw(project.regions(image))
        self.cells.draw(project, image)

    def _project_edited(self) -> None:
        self._layer_was_deleted = False
        if self.session.project is None or self._class_id not in [c.id for c in self.session.project.classes]:
            self._class_id = self.session.project.classes[0].id if self.session.project else 1
        self.redraw()
        self._announce()

    def _raise_layers(self) -> None:
        viewer = self.session.viewer
        if not viewer.canvas.grid.enabled:  # there, the order decides which picture a layer is on
            for layer in (self.regions.layer, self.cells.layer):
                if layer is not None:
                    move_layer(viewer.layers, layer, len(viewer.layers) - 1)

    def _prepare_layer(self, layer: Points) -> None:
        self._gestures.attach(layer)
        keys: dict[str, Callable[[], object]] = {
            key: partial(self.choose_number, number) for number, key in enumerate(NUMBER_KEYS)
        }
        keys |= {
            "N": lambda: self.set_snapping(not self.snaps),
            "Escape": self._escape,
            "Control-A": lambda: self.cells.select(self.cells.marks["id"]),
            "Control-V": lambda: None,  # napari pastes points without telling anyone
        }
        self.session.bind_keys(keys, layer)
        keep_hint(layer, MARKING_HINT)
        layer.events.mode.connect(self._mode_changed)
        layer.events.visible.connect(self._selection_changed)
        layer.cursor = "crosshair"

    def _escape(self) -> None:
        if not len(self.cells.selected_ids):
            self.stop()
        self.cells.select(())

    def _mode_changed(self) -> None:
        if (layer := self.cells.layer) is not None and layer.mode == "pan_zoom":
            layer.cursor = "crosshair"

    def _selection_changed(self) -> None:
        if self._overlays.stage != "teach":
            self.stop()
        self.changed.emit()

    def _announce(self) -> None:
        self._pointer.set_marking(
            f"Marking: {shortened(self.active_class, 30)}. Right-click deletes. Esc stops."
            if self.is_on
            else ""
        )

    def _before_removal(self) -> None:
        self._was_on = self.is_on

    def _after_removal(self) -> None:
        if not self._was_on:  # napari selects a neighbour of the layer that went
            self.stop()

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.cells.layer and len(self.cells.marks) and not self.session.closed:
            self._layer_was_deleted = True
            self.session.notify(
                "Only the layer is gone: your marked cells are safe. Undo shows them again.",
                cause=lambda: self._layer_was_deleted,
            )
            self.changed.emit()
