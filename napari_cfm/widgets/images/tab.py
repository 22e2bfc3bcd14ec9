"""The Images tab: the project's images with their state, and adding and saving."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, cast

from qtpy.QtCore import Qt
from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QSizePolicy, QTableView, QVBoxLayout, QWidget

from napari_cfm.project.project import Project, counted
from napari_cfm.widgets.common.dialogs import dialogs, image_filter
from napari_cfm.widgets.common.parts import Button, Entries, Label, MenuButton, Pane, column, row
from napari_cfm.widgets.controllers.adding import Adder
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.rows import ProjectRows
from napari_cfm.widgets.images.continue_button import ContinueButton
from napari_cfm.widgets.images.image_list import NAME, PATIENT, PIXEL_SIZE, ImageList
from napari_cfm.widgets.images.previews import THUMBNAIL_PX, Previews
from napari_cfm.widgets.images.project_menu import ProjectMenu, project_in
from napari_cfm.widgets.images.question import Question
from napari_cfm.widgets.images.relinking import Relinking


class _ListView(QTableView):
    def keyPressEvent(self, event: Any) -> None:
        if event.key() in (Qt.Key.Key_PageDown, Qt.Key.Key_PageUp):  # they open the next image
            event.ignore()
        else:
            super().keyPressEvent(event)


class ImagesTab(Pane):
    done = QtSignal()  # the user wants to go on with the open image

    def __init__(
        self,
        results: Results,
        adder: Adder,
        rows: ProjectRows,
        about: QWidget,
        analyse_all: Callable[[], object],
    ) -> None:
        super().__init__()
        self._session = results.session
        self._workspace = workspace = results.workspace
        self._adder, self._rows, self._previews = adder, rows, Previews(workspace)
        self._shown: int | None = None
        self.about, self.state = about, Label(tone="hint")
        self.question, self.relinking = (
            Question(workspace, self._previews),
            Relinking(workspace, self._selected),
        )
        self.model, self.menu = ImageList(workspace, rows, self._previews), ProjectMenu(results, adder)
        self.table = self._make_table()
        opening = row(
            Button("Open images…", self._add_files, "Or drop files on the window.", primary=True),
            Button(
                "Open folder…",
                self._add_folder,
                "All images in it, a project, an OME-Zarr image or a DICOM slide.",
            ),
            self.menu,
        )
        tooltip = "Every image and region, into one table. After Cancel, it goes on where it stopped."
        self.selected_menu = MenuButton("Selected images", self._for_selected)
        self._listing = row(Button("Analyse all", analyse_all, tooltip), self.selected_menu)
        parts = (
            opening,
            ContinueButton(workspace),
            self._listing,
            self.question,
            self.relinking,
            self.table,
            about,
            self.state,
        )
        cast(QVBoxLayout, column(*parts, on=self).layout()).addStretch(0)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        rows.show_in(self)
        self.follow(workspace.changed, rows.changed, self._previews.changed)
        self.relinking.relinked.connect(lambda: self.model.refresh(look_for_files=True))
        self.relinking.relinked.connect(self.refresh)
        self.question.answered.connect(lambda: len(self.model.images) == 1 and self.done.emit())

    def _make_table(self) -> Any:
        table: Any = _ListView()
        table.setModel(self.model)
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        triggers = QAbstractItemView.EditTrigger
        table.setEditTriggers(triggers.DoubleClicked | triggers.EditKeyPressed)
        table.setWordWrap(False)
        table.setMinimumHeight(120)
        table.setStyleSheet("QHeaderView::section { padding: 2px; }")
        table.verticalHeader().hide()
        table.verticalHeader().setDefaultSectionSize(THUMBNAIL_PX + 4)
        table.horizontalHeader().setSectionResizeMode(NAME, QHeaderView.ResizeMode.Stretch)
        table.setColumnWidth(PATIENT, 66)
        table.setColumnWidth(PIXEL_SIZE, 54)
        table.clicked.connect(self._row_clicked)
        table.doubleClicked.connect(lambda index: index.column() == NAME and self.done.emit())
        return table

    def showEvent(self, event: Any) -> None:
        self.model.refresh(look_for_files=True)
        self._rows.request()
        self.refresh()

    def refresh(self) -> None:
        model = self.model
        model.refresh()
        if not all(map(self._previews.of, model.images)):
            self._previews.request()
        self.question.refresh()
        self.relinking.show_count(len(model.missing))
        self.state.say(*_saving_state(self._session.project))
        for part in (self.table, self._listing):
            part.setVisible(bool(model.images))
        cast(QVBoxLayout, self.layout()).setStretchFactor(self.table, 1)
        ids = [image.id for image in model.images]
        if self._workspace.image in ids and (self._workspace.image != self._shown or not self._selected()):
            self._shown = self._workspace.image
            self.table.selectRow(ids.index(self._shown))

    def _add_files(self) -> None:
        self._adder.add_files(dialogs.open_files("Open images", image_filter()))

    def _add_folder(self) -> None:
        if (folder := dialogs.folder("Open a folder")) is None:
            return
        if (project := project_in(folder)) is not None:
            self._workspace.open_project(project)
        else:
            self._adder.add_collection(folder)

    def _row_clicked(self, index: Any) -> None:
        if index.column() == NAME and len(self._selected()) == 1:
            self._workspace.go_to(self.model.images[index.row()].id)

    def _selected(self) -> list[int]:
        return [
            self.model.images[row].id for row in sorted({each.row() for each in self.table.selectedIndexes()})
        ]

    def _for_selected(self) -> Entries:
        selected = self._selected()
        return {
            "Set pixel size, stain or patient": partial(self.question.ask_about, selected)
            if selected
            else None,
            "Remove from the project": partial(self._remove, selected) if selected else None,
        }

    def _remove(self, images: list[int]) -> None:
        project = self._workspace.project()
        what = project.image(images[0]).name if len(images) == 1 else counted(len(images), "image")
        project.remove_images(images)
        title = project.undo_title
        self._session.notify(
            f"Removed {what} from the project. No file was deleted.",
            cause=lambda: self._session.project is project and project.undo_title == title,
            action=("Undo", project.undo),
        )


def _saving_state(project: Project | None) -> tuple[str, str]:
    """A sentence, and its tone."""
    if project is None:
        return (
            "Open a picture, a whole slide or a confocal file. Every click is saved as you make it.",
            "hint",
        )
    if project.read_only:
        return f"Nothing can be changed here, because {project.read_only}. “Save as” makes a copy.", "warning"
    if project.save_problem:
        return project.save_problem, "error"
    where = (
        "“Save as”, under Project, gives it a name and a place."
        if project.is_automatic
        else f"It is in {project.folder}"
    )
    return f"The project is saved as you work. {where}", "hint"
