"""One click, or none, from an open image to its heatmaps and its outlined, named nuclei."""

from __future__ import annotations

from functools import partial

from qtpy.QtWidgets import QWidget

from napari_cfm.annotations.named_regions import (
    WHOLE_IMAGE,
    area_polygons,
    excluded_polygons,
    exclusions_text,
)
from napari_cfm.project import user_data
from napari_cfm.widgets.cells.model_choice import ModelChoice, classifiers_in_use, lacks_classifier
from napari_cfm.widgets.cells.review import CellReview
from napari_cfm.widgets.cells.stale_note import StaleNote, heatmap_changes
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Label, column, listen
from napari_cfm.widgets.heatmaps.mapper import Mapper
from napari_cfm.widgets.images.state import AnalysisState
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session

ON_OPENING = "analyse on opening"
_STARTERS_LIMIT = "The starter knows breast only, and calls benign epithelium cancer too."


class AnalysisBox(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._results, self._review = (
            session,
            session.service(Results),
            session.service(CellReview),
        )
        self.state = AnalysisState(user_data.preference(ON_OPENING, True))
        self._counting: Job | None = None
        self.button = Button(
            "Analyse this image", self.analyse, "Make its heatmaps, and outline its nuclei.", primary=True
        )
        self.bar, self.summary, self.doubts = JobBar(session), Label(), Label(tone="warning")
        self.stale = StaleNote(session, "These results are", self._changes, self.analyse, self.bar)
        parts = (
            ModelChoice(session),
            self.button,
            self.bar,
            self.summary,
            self.stale,
            self.doubts,
            Form(self.state),
        )
        column(*parts, on=self)
        self.state.events.on_opening.connect(partial(user_data.set_preference, ON_OPENING), max_args=1)
        listen(self, self._results.loaded, self._analyse_if_new)
        listen(self, self._review.changed, self._refresh)
        listen(self, session.service(Mapper).remarked, self._remarked)
        listen(self, session.slide_changed, self._refresh)
        self.bar.busy_changed.connect(self._refresh_button)
        self._refresh()

    def analyse(self) -> None:
        session, slide = self._session, self._session.slide
        if slide is None:
            return
        find = partial(self._review.find, (), WHOLE_IMAGE, self.bar)
        if lacks_classifier(session):
            return find()
        regions = area_polygons(session.service(Regions).regions, WHOLE_IMAGE, slide.shape)
        session.service(Mapper).map(
            classifiers_in_use(session), self.bar, regions=regions, then=find, finds_cells=True, is_quiet=True
        )

    def _analyse_if_new(self) -> None:
        if self.state.on_opening and self._results.is_empty and not self.bar.busy:
            self.analyse()

    def _changes(self) -> list[str]:
        return list(dict.fromkeys(self._review.changes() + heatmap_changes(self._session)))

    def _remarked(self, text: str, level: str) -> None:
        if self.bar.busy:
            self.doubts.say(text, level)

    def _refresh_button(self) -> None:
        self.button.setVisible(not self.bar.busy)

    def _refresh(self) -> None:
        kept, corrected = self._review.slot.kept, self._review.corrected
        self.doubts.say(" ".join(kept.value.notes) if kept else "")
        if self._counting is not None:
            self._counting.cancel()
        if kept is None or corrected is None:
            return self.summary.say("")
        from napari_cfm.annotations.nuclei import counts_text
        from napari_cfm.annotations.regions import points_inside
        from napari_cfm.models.cell.starter import starter_model

        project = self._session.project
        regions = project.image().named_regions if project is not None and project.current is not None else ()
        limit = _STARTERS_LIMIT if kept.stamp.model == starter_model().identity else ""

        def show(counts: dict[str, int]) -> None:
            found = f"{kept.value.area}, model-labelled: {counts_text(counts) or 'no nuclei'}."
            self.summary.say(" ".join(filter(None, [found, exclusions_text(regions), limit])))

        def count_outside(_: object) -> dict[str, int]:
            cells = corrected.merged()
            return cells[~points_inside(excluded, cells.positions)].counts()

        if excluded := excluded_polygons(regions):
            self._counting = Job(self._session, count_outside, show).start()
        else:
            show(corrected.counts())
