"""The project's images as a list: thumbnail and state, patient, and pixel size."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt
from qtpy.QtGui import QColor

from napari_cfm.base.numbers import parse_number
from napari_cfm.models.cell.starter import NO_ORGAN
from napari_cfm.project.state import ImageEntry
from napari_cfm.results.figures import Figure
from napari_cfm.results.tallying import NO_PIXEL_SIZE
from napari_cfm.widgets.common.parts import plain_tooltip
from napari_cfm.widgets.controllers.rows import ProjectRows
from napari_cfm.widgets.controllers.workspace import Workspace
from napari_cfm.widgets.images.previews import Previews

NAME, PATIENT, PIXEL_SIZE = range(3)
_TITLES = "Image", "Patient", "µm/px"
_ROOT = QModelIndex()
DataRole = Qt.ItemDataRole


def pixel_size_in(text: str) -> float | str | None:
    """What a user typed, for `SlideOptions` to judge."""
    text = text.lower().replace(",", ".").strip().rstrip("µμum/px ") or text.strip()
    return (mpp if (mpp := parse_number(text)) == mpp else text) if text else None


def _in_brief(figure: Figure) -> str:
    """The list has no room for caveats, so it shows no figure that rests on a guess."""
    if figure.out_of_date:
        return "Out of date"
    if NO_PIXEL_SIZE in figure.caveats:
        return "Needs its pixel size"
    return f"{'If breast: ' * (NO_ORGAN in figure.caveats)}{figure.name} {figure.text}"


class ImageList(QAbstractTableModel):
    def __init__(self, workspace: Workspace, rows: ProjectRows, previews: Previews) -> None:
        super().__init__()
        self._session, self._workspace, self._rows, self._previews = (
            workspace.session,
            workspace,
            rows,
            previews,
        )
        self.images: list[ImageEntry] = []
        self.missing: set[int] = set()

    def refresh(self, *, look_for_files: bool = False) -> None:
        project = self._session.project
        images = project.images if project else []
        if look_for_files or images != self.images:
            self.missing = {image.id for image in project.missing_images()} if project else set()
        if [each.id for each in images] != [each.id for each in self.images]:
            self.beginResetModel()
            self.images = images
            self.endResetModel()
        elif images:
            self.images = images
            self.dataChanged.emit(self.index(0, 0), self.index(len(images) - 1, PIXEL_SIZE))

    def state_of(self, image: ImageEntry) -> str:
        if image.id in self.missing:
            return "Cannot be found"
        rows, preview = self._rows.by_image.get(image.id), self._previews.of(image)
        state = ""
        if rows and rows[0].figures:
            state = _in_brief(rows[0].figures[0])
        elif rows:
            state = rows[0].notes[-1].removeprefix(f"{image.name}: ").rstrip(".") if rows[0].notes else ""
        marked = len(self._workspace.project().marks(image.id))
        return "\n".join(
            filter(
                None,
                [
                    ", ".join(filter(None, [preview and preview.stain, f"{marked:,} marked" * bool(marked)])),
                    state,
                ],
            )
        )

    def rowCount(self, parent: Any = _ROOT) -> int:
        return 0 if parent.isValid() else len(self.images)

    def columnCount(self, parent: Any = _ROOT) -> int:
        return 0 if parent.isValid() else len(_TITLES)

    def headerData(self, section: int, orientation: Any, role: int = DataRole.DisplayRole) -> Any:
        return (
            _TITLES[section]
            if (orientation, role) == (Qt.Orientation.Horizontal, DataRole.DisplayRole)
            else None
        )

    def data(self, index: Any, role: int = DataRole.DisplayRole) -> Any:
        image, column = self.images[index.row()], index.column()
        if role in (DataRole.DisplayRole, DataRole.EditRole):
            mpp = image.options.get("mpp") or image.stated_mpp
            mpp = mpp or ((preview := self._previews.of(image)) and preview.mpp)
            return (
                f"{image.name}\n{self.state_of(image)}"
                if column == NAME
                else image.patient
                if column == PATIENT
                else f"{mpp:.4g}"
                if mpp
                else ""
            )
        if role == DataRole.DecorationRole and column == NAME:
            return (preview := self._previews.of(image)) and preview.picture
        if role == DataRole.ToolTipRole:
            about = f"{self._workspace.project().image_path(image.id)}. {self.state_of(image)}"
            return plain_tooltip(about if column == NAME else "Double-click to change it.")
        return QColor(235, 85, 85) if role == DataRole.ForegroundRole and image.id in self.missing else None

    def flags(self, index: Any) -> Any:
        flags = super().flags(index)
        return flags if index.column() == NAME else flags | Qt.ItemFlag.ItemIsEditable

    def setData(self, index: Any, value: Any, role: int = DataRole.EditRole) -> bool:
        image, text, project = self.images[index.row()], str(value).strip(), self._workspace.project()
        if text == self.data(index):
            return False
        if index.column() == PATIENT:
            self._session.attempt(lambda: project.set_patient([image.id], text))
        else:
            self._session.attempt(lambda: project.set_options([image.id], mpp=pixel_size_in(text)))
        return True
