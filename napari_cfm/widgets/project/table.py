"""The project's images as a table: patient, pixel size, and counts per class."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor, QFont

from napari_cfm.base.errors import CfmError
from napari_cfm.base.numbers import parse_number
from napari_cfm.project.state import ImageEntry
from napari_cfm.slides.options import SlideOptions
from napari_cfm.widgets.common.parts import plain_tooltip
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

NAME, PATIENT, PIXEL_SIZE, FIRST_CLASS = range(4)
_ROOT = QModelIndex()
Role = Qt.ItemDataRole


class ImageTable(QAbstractTableModel):
    """Counts are worked out only for the rows in view, and again only when an image's marks change."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._workspace = session.service(Workspace)
        self.images: list[ImageEntry] = []
        self.missing: set[int] = set()
        self._colours: dict[str, str] = {}
        self._counts: dict[int, tuple[Any, list[int]]] = {}

    def refresh(self, *, look_for_files: bool = False) -> None:
        project = self._session.project
        images, colours = (project.images, project.colours) if project else ([], {})
        if look_for_files or images != self.images:
            self.missing = {image.id for image in project.missing_images()} if project else set()
        if list(colours.items()) != list(self._colours.items()) or _ids(images) != _ids(self.images):
            self.beginResetModel()
            self.images, self._colours, self._counts = images, colours, {}
            self.endResetModel()
        elif images:
            self.images = images
            self.dataChanged.emit(self.index(0, 0), self.index(len(images) - 1, self.columnCount() - 1))

    def counts(self, image: int) -> list[int]:
        project = self._workspace.project()
        marks = project.marks(image)
        if image not in self._counts or self._counts[image][0] is not marks:
            self._counts[image] = marks, list(project.counts(image).values())
        return self._counts[image][1]

    def rowCount(self, parent: Any = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.images)

    def columnCount(self, parent: Any = _ROOT) -> int:
        return 0 if parent.isValid() else FIRST_CLASS + len(self._colours)

    def headerData(self, section: int, orientation: Any, role: int = Role.DisplayRole) -> Any:
        titles = ["Image", "Patient", "µm/px", *(f"marked\n{name}" for name in self._colours)]
        if orientation != Qt.Orientation.Horizontal or section >= len(titles):
            return None
        if role == Role.DisplayRole:
            return titles[section][:27]
        return plain_tooltip(titles[section]) if role == Role.ToolTipRole else None

    def data(self, index: Any, role: int = Role.DisplayRole) -> Any:
        image, column = self.images[index.row()], index.column()
        if role in (Role.DisplayRole, Role.EditRole):
            if column >= FIRST_CLASS:
                return f"{self.counts(image.id)[column - FIRST_CLASS]:,}"
            mpp = image.options.get("mpp") or image.stated_mpp
            return (image.name, image.patient, f"{mpp:.4g}" if mpp else "")[column]
        if role == Role.ToolTipRole and column == NAME:
            path = self._workspace.project().image_path(image.id)
            return plain_tooltip(f"{path} cannot be found." if image.id in self.missing else str(path))
        if role == Role.ForegroundRole and image.id in self.missing:
            return QColor(235, 85, 85)
        if role == Role.FontRole and image.id == self._workspace.image:
            font = QFont()
            font.setBold(True)
            return font
        if role == Role.TextAlignmentRole and column >= PIXEL_SIZE:
            return Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter
        return None

    def flags(self, index: Any) -> Any:
        flags = super().flags(index)
        return flags | Qt.ItemFlag.ItemIsEditable if index.column() in (PATIENT, PIXEL_SIZE) else flags

    def setData(self, index: Any, value: Any, role: int = Role.EditRole) -> bool:
        image, text = self.images[index.row()], str(value).strip()
        if text == self.data(index):
            return False
        try:
            change = {"patient": text} if index.column() == PATIENT else {"options": _with_mpp(image, text)}
            self._workspace.project().update_image(image.id, undoable=True, **change)
        except CfmError as error:
            self._session.notify(str(error), "error")
            return False
        return True


def _ids(images: list[ImageEntry]) -> list[int]:
    return [image.id for image in images]


def _with_mpp(image: ImageEntry, text: str) -> dict[str, Any]:
    """A blank leaves the pixel size to the file."""
    options = {name: value for name, value in image.options.items() if name != "mpp"}
    if not text:
        return options
    mpp = parse_number(text.replace(",", "."))
    return options | {"mpp": SlideOptions().changed(image.name, mpp=mpp if mpp == mpp else text).mpp}
