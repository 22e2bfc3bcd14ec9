"""One click back to the last project."""

from __future__ import annotations

from pathlib import Path

from napari_cfm.project import user_data
from napari_cfm.project.document import project_name
from napari_cfm.widgets.common.parts import Button, listen, shortened
from napari_cfm.widgets.controllers.workspace import Workspace


class ContinueButton(Button):
    """Shown only while no project, or the demo, is open."""

    def __init__(self, workspace: Workspace) -> None:
        super().__init__("", self._continue, "Opens it where you left off.")
        self._session, self._workspace = workspace.session, workspace
        self._folder: Path | None = None
        listen(self, self._session.project_changed, self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        project = self._session.project
        recent = user_data.recent_projects() if project is None or project.is_practice else []
        self._folder = next((each for each in recent if project is None or each != project.folder), None)
        if self._folder is not None:
            self.set_text(f"Continue “{shortened(project_name(self._folder), 34)}”")
        if self._folder is None or self.parent() is not None:  # shown without a parent, it would be a window
            self.setVisible(self._folder is not None)

    def _continue(self) -> None:
        if self._folder is not None:
            self._workspace.open_project(self._folder)
