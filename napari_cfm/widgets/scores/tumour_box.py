"""H&E: the tumour's area and invasive margin, stromal lymphocytes by area, and the tumour cell share."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_cfm.annotations.exchange import write_areas
from napari_cfm.annotations.named_regions import WHOLE_IMAGE
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.renderings.overlays import mask_rendering
from napari_cfm.scores.tumour import CAVEAT, TumourAreas, tumour_areas
from napari_cfm.spatial.cell_statistics import Measure, nuclei_statistics
from napari_cfm.widgets.cells.model_choice import ModelChoice
from napari_cfm.widgets.cells.review import CellReview
from napari_cfm.widgets.cells.stale_note import StaleNote
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Label, TextTable, column, listen
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.scores.exports import Exports, Figures
from napari_cfm.widgets.scores.state import TumourState
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.session import Session

_FROM_COUNTS = ("Tumour cell share", "Tumour area")


class TumourBox(QWidget):
    """It follows from the found cells and their corrections, whenever it is in view."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._review, self._regions = (
            session,
            session.service(CellReview),
            session.service(Regions),
        )
        self.state, self.overlay = TumourState(), Overlay(session, "scores")
        self.areas: TumourAreas | None = None
        self._area = WHOLE_IMAGE
        self.measures: list[Measure] = []
        self.bar, self.table, self.notes = JobBar(session), TextTable(), Label(tone="warning")
        self.find_button = Button(
            "Find the cells", lambda: self._review.find((), WHOLE_IMAGE, self.bar), primary=True
        )
        stale = StaleNote(
            session,
            "The cells are",
            self._review.changes,
            lambda: self._review.find_again(self.bar),
            self.bar,
        )
        self.exports = Exports(session, self._figures, self._writer, "areas", lambda: self._area)
        self._results = column(
            stale, self.notes, self.table, Label(CAVEAT, "hint"), Form(self.state), self.exports
        )
        column(ModelChoice(session), self.find_button, self.bar, self._results, on=self)
        self._results.hide()
        self.state.events.is_shown.connect(self._draw)
        for signal in (self._review.changed, self._regions.changed):
            listen(self, signal, self._measure)

    def showEvent(self, event: Any) -> None:
        self._measure()

    def hideEvent(self, event: Any) -> None:
        if not self._session.closed:
            self.overlay.show(None)

    def _measure(self) -> None:
        slide, found, corrected = self._session.slide, self._review.slot.value, self._review.corrected
        self.areas = None
        self._results.hide()
        self.find_button.setVisible(corrected is None)
        self.find_button.wait_for(self._regions.waits_for())
        if (
            slide is None
            or found is None
            or corrected is None
            or not self.isVisible()
            or self._regions.waits_for()
        ):
            return self._draw()
        try:
            self._area, regions = found.within(self._regions.area_name, self._regions.polygons())
        except CfmError as error:
            return self.bar.show_error(str(error))

        def work(progress: Progress) -> tuple[TumourAreas, list[Measure]]:
            cells = corrected.merged()
            areas = tumour_areas(cells, slide, portion(progress, 0, 0.5))
            counts = nuclei_statistics(cells, slide, regions, portion(progress, 0.5, 1)).measures()
            first, *others = areas.measures(regions)
            return areas, [first, *(each for each in counts if each.name in _FROM_COUNTS), *others]

        is_part = self._area != self._regions.area_name
        part = [f"Cells were found in only a part of this area, and the figures are for that: {self._area}."]
        self.notes.say(" ".join([*(part if is_part else []), *found.notes]))
        self.find_button.setVisible(is_part)
        self.bar.run("Measuring", work, self._show)

    def _show(self, measured: tuple[TumourAreas, list[Measure]]) -> None:
        self.areas, self.measures = measured
        self.table.show_rows([[each.name, each.text] for each in self.measures])
        self._results.show()
        self._draw()

    def _draw(self) -> None:
        areas, slide = self.areas, self._session.slide
        if areas is None or slide is None or not self.state.is_shown or not self.isVisible():
            self.overlay.show(None)
        else:
            self.overlay.show(mask_rendering("tumour", areas.masks(), areas.downsample, slide.shape))

    def _figures(self) -> Figures:
        measures, notes = self.measures, [CAVEAT, self.notes.text()]
        return lambda: (measures, list(filter(None, notes)))

    def _writer(self) -> Callable[[Path], None]:
        areas = self.areas
        assert areas is not None
        return lambda path: write_areas(path, areas.outlines())
