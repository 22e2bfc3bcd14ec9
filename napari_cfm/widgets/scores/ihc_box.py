"""Ki67, ER, PR, p53 and cytoplasmic markers: the share of positive cells, H-score, Allred score, hotspot."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_cfm.annotations.nucleus_files import write_measured
from napari_cfm.base.errors import CfmError
from napari_cfm.scores.grades import GRADE_NAMES
from napari_cfm.scores.ihc import COLOURS, IhcScore
from napari_cfm.widgets.cells.stale_note import StaleNote
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Fold, Label, TextTable, column, listen, row
from napari_cfm.widgets.ihc.sections import Sections
from napari_cfm.widgets.ihc.views import Views
from napari_cfm.widgets.marking.class_list import ClassList
from napari_cfm.widgets.marking.controller import Marking
from napari_cfm.widgets.scores.exports import Exports, Figures
from napari_cfm.widgets.scores.histogram import Histogram
from napari_cfm.widgets.scores.ihc_scoring import IhcScoring
from napari_cfm.widgets.scores.state import ALL_CELLS, BY_CLICKS, BY_TUMOUR_AREA
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.overlays import Overlays
from napari_cfm.widgets.shell.pointer import Pointer
from napari_cfm.widgets.shell.session import Session


class IhcBox(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._sections, self._pointer = (
            session,
            session.service(Sections),
            session.service(Pointer),
        )
        self.scoring = scoring = session.service(IhcScoring)
        state = scoring.state
        self.what, self.negative = Form(state, "on_section", "counted"), Form(state, "is_negative")
        hint = Label("Choose a class, and click on about ten cancer cells and ten others.", "hint")
        self._teaching = column(hint, ClassList(session.service(Marking)))
        self.score_button = Button("Score", self._measure, primary=True)
        self.bar, self.verdict, self.notes = JobBar(session), Label(tone="info"), Label(tone="warning")
        self.stale = StaleNote(session, "The score is", scoring.changes, self._measure, self.bar)
        self.histogram, self.table, self.hotspot = Histogram(), TextTable(), Label()
        self.grading = Form(state, "weak", "moderate", "strong", "compartment")
        self.field = Form(state, "field_kind", "field_size", "shows_density")
        self._correct = Button(
            "Correct nuclei", lambda: self._pointer.use(scoring.tool), "Corrections can be undone."
        )
        self._go = Button("Go to the hotspot", self._go_to_hotspot)
        self.exports = Exports(session, self._figures, self._writer)
        self._results = column(
            self.stale,
            self.verdict,
            self.hotspot,
            self.histogram,
            self.grading,
            row(self._correct, self._go),
            self.table,
            Fold("Hotspot and density", self.field),
            self.exports,
        )
        column(
            self.what,
            self._teaching,
            self.score_button,
            self.bar,
            self.negative,
            self.notes,
            self._results,
            on=self,
        )
        self.negative.hide()
        self.histogram.dragged.connect(self._dragged)
        self.bar.failed.connect(
            lambda text: self.negative.setVisible("truly negative" in text or state.is_negative)
        )
        for signal in (scoring.changed, self._sections.changed, session.slide_changed):
            listen(self, signal, self._refresh)
        listen(self, scoring.slot.changed, self._show_section)
        listen(self, session.slide_changed, self._new_image)
        self._refresh()

    def showEvent(self, event: Any) -> None:
        self._sections.wake()
        self._refresh()

    def _new_image(self) -> None:
        self.scoring.state.is_negative = False
        self.negative.hide()

    def _measure(self) -> None:
        self._session.service(Marking).stop()
        self.scoring.measure(self.bar)

    def _show_section(self) -> None:
        scored, views = self.scoring.slot.value, self._session.service(Views)
        if scored and scored.section and self._sections.ihc and views.view not in ("side", "swipe", "blend"):
            views.set(view="side", role="ihc")

    def _dragged(self, place: int, value: float) -> None:
        setattr(self.scoring.state, ("weak", "moderate", "strong")[place], max(round(value, 2), 0.02))

    def _refresh(self) -> None:
        slide, section, state, score = (
            self._session.slide,
            self._sections.ihc,
            self.scoring.state,
            self.scoring.score,
        )
        scored = self.scoring.slot.value
        sources = {"The aligned IHC section": True} if section or (scored and scored.section) else {}
        if not sources or (slide is not None and slide.modality == "hdab"):
            sources = {"The open image": False} | sources
        self.what.offer("on_section", sources)
        counted = {"All cells": ALL_CELLS, "Cancer cells, taught by my clicks": BY_CLICKS}
        self.what.offer(
            "counted",
            counted | ({"Cells in the H&E's tumour area": BY_TUMOUR_AREA} if state.on_section else {}),
        )
        self.what.show_fields(on_section=True in sources.values())
        teaches = state.counted == BY_CLICKS and not state.on_section
        self._teaching.setVisible(teaches)
        if self.isVisible():
            self._session.service(Overlays).enter("teach scores" if teaches else "scores")
        waiting = "The section is being opened." if state.on_section and section is None else None
        self.score_button.wait_for("Open an image first." if slide is None else waiting)
        self.notes.say(" ".join(score.notes) if score else self.scoring.problem)
        self._results.setVisible(score is not None)
        if score is not None:
            self._show(score)

    def _show(self, score: IhcScore) -> None:
        grades = score.grades
        self.verdict.say(score.sentence)
        self.histogram.show_values(score.dab[score.is_counted], (0, 1.2), "optical density of DAB")
        self.histogram.show_thresholds(score.settings.thresholds, list(COLOURS.values())[:4])
        rows = [
            [name, f"{count:,}", f"{count / max(grades.cells, 1):.1%}"]
            for name, count in zip(GRADE_NAMES, grades, strict=True)
        ]
        if score.measured.is_cancer is not None:
            rows.append(["positive, but not cancer", f"{score.positive_others:,}", ""])
        self.table.show_rows(rows)
        hotspot = score.hotspot if self.scoring.has_hotspot else None
        self._go.wait_for(None if hotspot else "There is no hotspot.", quietly=True)
        if hotspot is not None:
            self.hotspot.say(f"Hotspot: {hotspot.percent_positive:.1f}% of {hotspot.cells:,} cells.")
        elif self.scoring.has_hotspot:
            self.hotspot.say(score.why_no_hotspot)
        else:
            self.hotspot.say("Hotspot: …")

    def _score(self) -> IhcScore:
        if self.scoring.score is None:
            raise CfmError("Score the image first.")
        return self.scoring.score

    def _go_to_hotspot(self) -> None:
        if (hotspot := self._score().hotspot) is not None:
            self._session.look_at(hotspot.centre, 2.3 * hotspot.radius)

    def _figures(self) -> Figures:
        score = self._score()
        return lambda: (score.measures(), score.notes)

    def _writer(self) -> Callable[[Path], None]:
        score = self._score()
        return lambda path: write_measured(path, *score.labelled(), COLOURS)
