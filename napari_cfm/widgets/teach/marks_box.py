"""Marks from and for other tools, the regions in which every cell is marked, and the keys."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

from qtpy.QtWidgets import QCheckBox

from napari_cfm.annotations.exchange import write_annotations
from napari_cfm.project.project import Project
from napari_cfm.slides.open import image_stem
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.parts import Button, Label, Pane, column, form, row, shortened
from napari_cfm.widgets.controllers.foreign_points import annotations_of
from napari_cfm.widgets.controllers.marking import Marking
from napari_cfm.widgets.controllers.saving import CELL_FILES, save_as
from napari_cfm.widgets.teach.import_form import ImportForm
from napari_cfm.widgets.teach.tile_preview import TilePreview

_CONTROL = "⌘" if sys.platform == "darwin" else "Ctrl"
KEYS = {
    "1 … 9, 0": "Choose the class",
    "Click": "Mark a cell, or relabel it",
    "Drag": "Move a mark, or the view",
    "Right-click": "Delete a mark, or a false nucleus",
    "Shift+click, drag": "Select marks",
    f"{_CONTROL}+A, Esc": "Select all; select none, or stop",
    "Delete": "Delete the selection",
    f"{_CONTROL}+Z, {_CONTROL}+Y": "Undo, redo",
    "N": "Snap on or off",
    "H": "Hide or show all overlays",
    "PgDn, PgUp": "Next or previous image",
}
_READABLE = (
    "Annotations (*.csv *.tsv *.txt *.xlsx *.geojson *.json *.xml *.ndpa *.roi *.gz *.zip);;All files (*)"
)


class MarksBox(Pane):
    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._session, self._marking, self.importer = marking.session, marking, ImportForm(marking)
        self.snap = QCheckBox("A click snaps to the centre of its nucleus")
        self.snap.clicked.connect(marking.set_snapping)
        files = row(
            Button("Import marks…", self._import, "From a table, QuPath, Fiji, ASAP, ImageScope or napari."),
            Button("Export marks…", self._export, "As a table, or for QuPath."),
        )
        self.from_layer = Button("", self._import_layer)
        keys = form({key: Label(what, "hint") for key, what in KEYS.items()})
        column(files, self.from_layer, self.importer, self.snap, keys, on=self)
        self.follow(marking.changed)
        events = self._session.viewer.layers.events
        for event in (events.inserted, events.removed):
            event.connect(self._refresh_if_shown)

    def refresh(self) -> None:
        self.snap.setChecked(self._marking.snaps)
        self.from_layer.setVisible((layer := self._foreign_layer()) is not None)
        if layer is not None:
            self.from_layer.set_text(f"Import the layer “{shortened(layer.name, 28)}”")

    def _foreign_layer(self) -> Any:
        from napari.layers import Points

        layers = reversed(self._session.viewer.layers)
        return next(
            (each for each in layers if isinstance(each, Points) and not self._session.is_placed(each)), None
        )

    def _import(self) -> None:
        if path := dialogs.open_file("Import marks", _READABLE):
            self.importer.import_file(path)

    def _import_layer(self) -> None:
        if (layer := self._foreign_layer()) is not None:
            found = annotations_of(layer, self._session)
            self.importer.offer(layer.name, lambda _: found)

    def _export(self) -> None:
        project, image = self._marking.workspace.project(), self._marking.workspace.image
        cells, colours, regions = project.cells(image), project.colours, project.regions(image)
        name = image_stem(project.image_path(image)) + (
            ".geojson" if regions else ".csv"
        )  # only GeoJSON holds regions
        kinds = ";;".join(CELL_FILES.split(";;")[:: -1 if regions else 1])
        save_as(
            self._session,
            name,
            kinds,
            lambda path, _: write_annotations(path, cells, colours=colours, regions=regions),
        )


class FullyMarked(Pane):
    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking, self._tiles = marking, TilePreview(marking)
        self.complete = QCheckBox("Every cell in this image is marked")
        self.complete.clicked.connect(lambda ticked: marking.edit(Project.update_image, complete=ticked))
        self.show_tiles, self.tile_counts = (
            QCheckBox("Show the tiles that “As in the paper” will use"),
            Label(tone="hint"),
        )
        self.show_tiles.clicked.connect(self._tiles.set_on)
        hint = Label(
            "Where you have marked every cell, only your marks count, and training learns from the gaps too.",
            "hint",
        )
        drawing = row(
            *(
                Button(f"Draw a {shape}", partial(marking.draw_complete, shape))
                for shape in ("rectangle", "polygon")
            )
        )
        column(hint, drawing, self.complete, self.show_tiles, self.tile_counts, on=self)
        self.follow(marking.workspace.changed, self._tiles.changed)

    def refresh(self) -> None:
        project, image = self._marking.session.project, self._marking.workspace.image
        self.complete.setChecked(bool(project and image is not None and project.image(image).complete))
        self.tile_counts.say(self._tiles.summary)
