"""The cells that a model found, with the user's corrections. They train nothing until they are accepted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from psygnal import Signal

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import colour_for
from napari_cfm.annotations.corrections import CorrectedNuclei
from napari_cfm.annotations.named_regions import excluded_polygons
from napari_cfm.annotations.nuclei import HIDDEN, NUCLEUS
from napari_cfm.annotations.regions import points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.project.project import Project
from napari_cfm.widgets.cells.model_choice import finder_in_use
from napari_cfm.widgets.cells.stale_note import changes_since
from napari_cfm.widgets.cells.state import ReviewState
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.marking.controller import Marking
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.pointer import Tool
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session

if TYPE_CHECKING:
    from napari_cfm.results.kinds import FoundCells
    from napari_cfm.results.store import Kept

FINEST_OUTLINE_PX = 0.25  # of the analysis
_PLAIN = "#00e676"


class CellReview:
    """Corrections are the project's marks and rejected places, so they last and can be undone."""

    changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session, self._marking = session, session.service(Marking)
        self.slot, self.state = session.service(Results).cells, ReviewState()
        self.corrected: CorrectedNuclei | None = None
        self.overlay = Overlay(session, "cells")
        self.tool = Tool(
            "Correcting cells: click, or point and press a class's number. Right-click rejects. Esc ends it.",
            self._clicked,
            self._reject,
            self._name_by_number,
        )
        self._sources: tuple[object, ...] = ()
        self.slot.changed.connect(self._update)
        self._marking.workspace.changed.connect(self._update)
        self._update()

    def marked(self) -> Cells:
        project, image = self._session.project, self._marking.workspace.image
        return Cells() if project is None or image is None else project.cells(image)

    def find(
        self, regions: Sequence[np.ndarray], area: str, bar: JobBar, then: Callable[[], object] | None = None
    ) -> None:
        slide, finder, earlier = self._session.slide, finder_in_use(self._session), self.slot.kept
        assert slide is not None

        def work(progress: Progress) -> Kept[FoundCells]:
            from napari_cfm.results.cells import found_cells

            return found_cells(slide, finder(), regions, area, progress, earlier)

        def done(kept: Kept[FoundCells]) -> None:
            self.slot.keep(kept)
            if then is not None:
                then()

        bar.run("Finding cells", work, done)

    def find_again(self, bar: JobBar) -> None:
        if (found := self.slot.value) is not None:
            self.find(found.searched, found.area, bar)

    def changes(self) -> list[str]:
        kept = self.slot.kept
        return (
            [] if kept is None else changes_since(self._session, kept.stamp, finder_in_use(self._session)())
        )

    def open_in_view(self, least_confidence: float = 0.0) -> np.ndarray:
        """The indices of found nuclei that are neither marked nor rejected."""
        if self.corrected is None:
            return np.empty(0, int)
        view, found = self._session.visible_window(), self.corrected.found
        rows = np.setdiff1d(found.near(view), self.corrected.settled_rows, assume_unique=True)
        positions = found.positions[rows] + 0.5
        is_seen = ((positions >= view[:2]) & (positions < view[2:])).all(axis=1)
        return rows[is_seen & (found.confidence[rows] >= least_confidence)]

    def accept(self, rows: np.ndarray, name: str | None = None) -> None:
        """One step to undo. With a `name`, the class is the user's own."""
        if self.corrected is not None and len(rows):
            cells = self.corrected.found[rows].cells
            if name is None and NUCLEUS in cells.classes:
                raise CfmError("These nuclei have no class to accept. Choose the class that a click gives.")
            source = "accepted" if name is None else "clicked"
            self._marking.edit(Project.add_cells, cells.positions, name or cells.classes, source=source)

    def _at(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The found nucleus under a position, and the id of its mark: one or none of each."""
        if self.corrected is None:
            return np.empty(0, int), np.empty(0, int)
        rows = self.corrected.found.under(position)
        marks = self._marking.workspace.project().marks(self._marking.workspace.image)
        return rows, marks["id"][np.isin(self.corrected.marked_rows, rows)]

    def _name(self, position: np.ndarray, name: str | None) -> None:
        rows, ids = self._at(position)
        if not len(ids):
            self.accept(rows, name)
        elif name is not None:
            self._marking.edit(Project.relabel_cells, ids, name)

    def _clicked(self, position: np.ndarray) -> None:
        self._name(position, self.state.click_class)

    def _name_by_number(self, number: int, position: np.ndarray) -> None:
        classes = self._marking.workspace.project().classes
        if number < len(classes):
            self._name(position, classes[number].name)

    def _reject(self, position: np.ndarray) -> None:
        rows, ids = self._at(position)
        if self.corrected is not None and len(rows):
            centre, is_rejected = (
                self.corrected.found.positions[rows[0]],
                rows[0] in self.corrected.rejected_rows,
            )
            self._marking.delete(ids)
            if not is_rejected:
                self._marking.edit(Project.reject_cell, centre)

    def _update(self) -> None:
        found, project, image = self.slot.value, self._session.project, self._marking.workspace.image
        sources: tuple[object, ...] = (None,)
        if found is not None and project is not None and image is not None:
            entry = project.image(image)
            sources = found, project.marks(image), entry.rejected, project.classes, entry.named_regions
        if list(map(id, sources)) == list(map(id, self._sources)):
            return
        self._sources, self.corrected = sources, None
        if found is not None and project is not None and image is not None:
            self.corrected = CorrectedNuclei(found.nuclei, project.cells(image), project.rejected(image))
        self._draw()
        self.changed.emit()

    def _draw(self) -> None:
        corrected, slide = self.corrected, self._session.slide
        if corrected is None or slide is None:
            return self.overlay.show(None)
        from napari_cfm.renderings.overlays import outline_rendering

        project, colours = self._marking.workspace.project(), dict[str, str]()
        for name in corrected.names:
            own = project.find_class(name)
            colours[name] = (
                own.colour if own else _PLAIN if name == NUCLEUS else colour_for(name, colours.values())
            )
        excluded = excluded_polygons(project.image().named_regions)

        def labels_of(rows: np.ndarray) -> np.ndarray:
            labels = corrected.labels_of(rows)
            return (
                np.where(points_inside(excluded, corrected.found.positions[rows]), HIDDEN, labels)
                if excluded
                else labels
            )

        rendering = outline_rendering("nuclei", corrected.found, slide.shape, colours, labels_of)
        self.overlay.show(rendering, FINEST_OUTLINE_PX * corrected.found.downsample)
