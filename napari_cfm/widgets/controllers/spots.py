"""The spots that were measured on the open image, and the genes that are looked at."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.project.project import Project
from napari_cfm.spots.formats.pooled import ALL_SECTIONS, SeveralSections
from napari_cfm.spots.reading import read_spots
from napari_cfm.spots.sections import COUNTS, SECTION, SPOTS
from napari_cfm.spots.spots import Spots, genes_in
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.controllers.workspace import Workspace

_GENE = "gene"  # in the image's data
_ALL = "All of them, since they share this slide"


class OpenSpots:
    changed = Signal()

    def __init__(self, workspace: Workspace) -> None:
        self._session, self._workspace, self._runner = workspace.session, workspace, Runner(workspace.session)
        self.spots: Spots | None = None
        self.genes = ""
        """As they were typed."""
        self._is_awake = False
        self._session.slide_changed.connect(self._restore)

    def wake(self) -> None:
        """From now on, read each image's spots."""
        if not self._is_awake:
            self._is_awake = True
            self._restore()

    def read(self, path: Path, counts: Path | None, section: str = "") -> None:
        if (slide := self._session.slide) is None:
            raise CfmError("Open the spots' image first.")

        def work(progress: Progress) -> Spots | list[str]:
            try:
                return read_spots(path, slide, counts, progress, section=section)
            except SeveralSections as several:
                return several.names

        def done(spots: Spots | list[str]) -> None:
            if isinstance(spots, list):
                question = "This file holds the spots of several sections. Which one is on this image?"
                if (answer := dialogs.choice(question, [*spots, _ALL])) and self._session.slide is slide:
                    self.read(path, counts, ALL_SECTIONS if answer == _ALL else answer)
                return
            self.spots = spots
            self._remember(Project.set_image_data, SECTION, section or None)
            self._remember(Project.link_file, SPOTS, path)
            self._remember(Project.link_file, COUNTS, counts)
            self.choose(self.genes or spots.names[int(spots.values.sum(axis=0).argmax())])

        self._runner.run("Reading the spots", work, done)

    def choose(self, genes: str) -> None:
        self.genes = genes
        if self.spots is not None:
            self._remember(Project.set_image_data, _GENE, genes)
        self.changed.emit()

    def chosen(self) -> list[str]:
        """Raises if the spots have no such gene."""
        return genes_in(self.genes, self.spots.names, self.spots.source) if self.spots else []

    def _remember(self, action: Callable[..., object], *arguments: Any) -> None:
        if not self._workspace.project().read_only:
            self._workspace.edit(action, *arguments)

    def _restore(self) -> None:
        project, image, self.spots = self._session.project, self._workspace.image, None
        if (
            self._is_awake
            and project is not None
            and image is not None
            and (path := project.linked_file(SPOTS, image))
        ):
            self.genes = str(project.image_data(_GENE, image) or self.genes)
            self.read(path, project.linked_file(COUNTS, image), str(project.image_data(SECTION, image) or ""))
        self.changed.emit()
