"""Finding images that have moved."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QWidget

from napari_cfm.project.image_paths import search_folder, size_of
from napari_cfm.project.project import counted
from napari_cfm.project.state import ImageEntry
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Label, column, listen, row
from napari_cfm.widgets.controllers.workspace import Workspace


class Relinking(QWidget):
    relinked = QtSignal()

    def __init__(self, workspace: Workspace, selected: Callable[[], list[int]]) -> None:
        super().__init__()
        self._workspace, self._selected, self._runner = workspace, selected, Runner(workspace.session)
        self.missing = Label(tone="warning")
        buttons = row(
            Button("Search a folder…", self._search, "Finds the missing images by their names and sizes."),
            Button(
                "Choose the file…", self._choose_file, "For the selected image, or the first missing one."
            ),
        )
        column(self.missing, buttons, on=self)
        listen(self, workspace.session.project_changed, self._runner.cancel)

    def show_count(self, count: int) -> None:
        self.missing.say(f"{counted(count, 'image')} (in red) cannot be found.")
        self.setVisible(bool(count))

    def _search(self) -> None:
        if folder := dialogs.folder("Where are the images now?"):
            self._look_in(folder, self._workspace.project().missing_images(), {})

    def _choose_file(self) -> None:
        missing = self._workspace.project().missing_images()
        image = next((each for each in missing if each.id in self._selected()), next(iter(missing), None))
        if image is not None and (path := dialogs.open_image(f"Where is {image.name} now?")):
            question = (
                f"{path.name} is not the same size as {image.name} was. Put the marks on it all the same?"
            )
            if image.size_bytes in (None, size_of(path)) or dialogs.confirm(question, "Relink"):
                self._look_in(path.parent, [each for each in missing if each != image], {image.id: path})

    def _look_in(self, folder: Path, missing: list[ImageEntry], known: dict[int, Path]) -> None:
        def relink(found: dict[int, Path]) -> None:
            project, found = self._workspace.project(), found | known
            project.relink(found)
            self._workspace.session.notify(f"Found {counted(len(found), 'image')}.")
            self.relinked.emit()
            if self._workspace.image is None and project.current in found:
                self._workspace.go_to(project.current)

        self._runner.run(
            "Searching",
            lambda progress: search_folder(missing, folder, progress) if missing else {},
            relink,
            for_image=False,
        )
