"""The fields that add, rename, recolour and remove classes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from qtpy.QtGui import QColor
from qtpy.QtWidgets import (
    QColorDialog,
    QLineEdit,
    QWidget,
)

from napari_cfm.annotations.exchange import MAX_NAME_CHARACTERS
from napari_cfm.base.errors import CfmError
from napari_cfm.project.project import Project, counted
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.parts import Button, Label, column, listen, row
from napari_cfm.widgets.controllers.marking import Marking


class ClassEditor(QWidget):
    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking = marking
        self.name = QLineEdit()
        self.name.setPlaceholderText("Name")
        self.name.setMaxLength(MAX_NAME_CHARACTERS)
        self.note = Label(tone="hint")
        actions = {
            "Add": self._add,
            "Rename": self._rename,
            "Colour…": self._recolour,
            "Remove": self._remove,
        }
        buttons = [Button(text, partial(self._attempt, action)) for text, action in actions.items()]
        self.name.returnPressed.connect(partial(self._attempt, self._add))
        column(self.name, row(*buttons), self.note, on=self)
        listen(self, marking.changed, self._refresh)
        listen(self, marking.workspace.changed, self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        self.note.say(f"Rename, Colour and Remove apply to “{self._marking.active_class}”.")

    def _attempt(self, action: Callable[[Project, str], None]) -> None:
        try:
            action(self._marking.workspace.project(), self._marking.active_class)
        except CfmError as error:
            self.note.say(str(error), "error")

    def _add(self, project: Project, _: str) -> None:
        project.add_class(self.name.text())
        self.name.clear()
        self._marking.cells.select(())
        self._marking.choose(project.classes[-1].name)

    def _rename(self, project: Project, name: str) -> None:
        project.rename_class(name, self.name.text())
        self.name.clear()

    def _recolour(self, project: Project, name: str) -> None:
        colour = QColorDialog.getColor(QColor(project.colours[name]), self)
        if colour.isValid():
            project.recolour_class(name, colour.name())

    def _remove(self, project: Project, name: str) -> None:
        count = sum(project.counts(image.id)[name] for image in project.images)
        if not count or dialogs.confirm(
            f"Remove “{name}” and its {counted(count)} from all images?", "Remove"
        ):
            project.remove_class(name)
