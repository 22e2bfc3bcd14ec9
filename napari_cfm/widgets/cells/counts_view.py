"""The figures of the cells in the chosen area. They follow every correction."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from napari_cfm.annotations.corrections import sources_of, sources_text
from napari_cfm.annotations.exchange import write_annotations
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.nucleus_files import measured, write_measured
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.slides.open import image_stem
from napari_cfm.spatial.cell_statistics import (
    PER_MM2,
    CellStatistics,
    Measure,
    cell_statistics,
    nuclei_statistics,
    write_statistics,
)
from napari_cfm.widgets.cells.review import CellReview
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.parts import Button, Label, TextTable, column, listen, row
from napari_cfm.widgets.common.plot import Plot
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

TABLES = "Tables (*.csv *.tsv *.xlsx)"
_RECOUNT_PAUSE_MS = 400


class _Counted(NamedTuple):
    area: str
    statistics: CellStatistics
    nuclei: Nuclei | None
    """Those that were counted, unless only marks were."""
    sources: str
    populations: list[list[str]]
    other_figures: list[list[str]]


class Counts(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._review = session, session.service(CellReview)
        self._workspace, self._regions = session.service(Workspace), session.service(Regions)
        self._counts_marks = False
        self._counted: _Counted | None = None
        self.title, self.caveat, self.saved = Label(tone="heading"), Label(tone="warning"), Label(tone="hint")
        self.populations, self.table, self.plot, self.bar = (
            TextTable(),
            TextTable(),
            Plot(150),
            JobBar(session),
        )
        exports = row(
            Button("Export counts…", self._export_counts, "These tables."),
            Button(
                "Export cells…",
                self._export_cells,
                "Each cell with its measurements; for QuPath, its outline.",
            ),
        )
        self._results = column(
            self.title, self.caveat, self.populations, self.table, self.plot, exports, self.saved
        )
        column(self._results, self.bar, on=self)
        self._results.hide()
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._recount)
        listen(self, session.slide_changed, self._start_over)
        listen(self, self._review.slot.changed, self._start_over)
        listen(self, self._regions.changed, self._recount)
        listen(self, self._workspace.changed, self._cells_changed)

    @property
    def statistics(self) -> CellStatistics | None:
        return self._counted.statistics if self._counted else None

    def count_marked(self) -> None:
        self._counts_marks = True
        self._recount()

    def showEvent(self, event: Any) -> None:
        self._recount()

    def _start_over(self) -> None:
        self._counts_marks, self._counted = False, None
        self._results.hide()
        self._recount()

    def _cells_changed(self) -> None:
        if self.isVisible():
            self._timer.start(_RECOUNT_PAUSE_MS)

    def _recount(self) -> None:
        self._timer.stop()
        self.bar.cancel()
        slide, found, marks = self._session.slide, self._review.slot.value, self._review.marked()
        corrected = None if self._counts_marks else self._review.corrected
        if slide is None or not self.isVisible() or self._session.closed or self._regions.waits_for():
            return
        if corrected is None and not self._counts_marks:
            return
        try:
            area, regions = self._regions.area_name, self._regions.polygons()
            if corrected is not None and found is not None:
                area, regions = found.within(area, regions)
        except CfmError as error:
            self._counted = None
            self._results.hide()
            return self.bar.show_error(str(error))

        def work(progress: Progress) -> _Counted:
            nuclei = None if corrected is None else corrected.merged()
            if nuclei is None:
                statistics = cell_statistics(marks, slide, regions, progress)
            else:
                statistics = nuclei_statistics(nuclei, slide, regions, progress)
                nuclei = nuclei[statistics.was_counted]
            populations = [
                [name, count.text, Measure(name, density.value).text]
                for name, count, density in statistics.populations()
            ]
            others = [
                [each.name, each.text] for each in statistics.measures() if each.unit not in ("", PER_MM2)
            ]
            sources = f"{len(statistics.cells):,} marked" if nuclei is None else sources_text(nuclei)
            return _Counted(area, statistics, nuclei, sources, populations, others)

        self.bar.run("Counting", work, self._show)

    def _show(self, counted: _Counted) -> None:
        self._counted, distances = counted, counted.statistics.distances_um
        caveats = []
        if counted.nuclei is None and not self._workspace.project().image().complete:
            caveats.append("Densities and shares are right only if you marked every cell in this area.")
        if counted.statistics.tissue_mm2 is None:
            caveats.append("Areas and distances need the pixel size: enter it in step 1.")
        self.title.say(f"{counted.area}: {counted.sources}")
        self.caveat.say(" ".join(caveats))
        self.saved.say("")
        self.populations.show_rows(counted.populations, ["", "Cells", PER_MM2])
        self.table.show_rows(counted.other_figures)
        self.plot.setVisible(bool(len(distances)))
        if len(distances):
            axes = self.plot.axes()
            axes.hist(distances, bins=24, range=(0, max(distances.max(), 1)), color="#2f6fb5")
            axes.set(xlabel="Distance to the nearest cancer cell (µm)", ylabel="Lymphocytes")
            self.plot.draw_idle()
        self._results.show()

    def _latest(self) -> _Counted:
        if self._counted is None or self._timer.isActive() or self.bar.busy:
            raise CfmError("Your last correction is still being counted. Try again in a moment.")
        return self._counted

    def _export_counts(self) -> None:
        counted, slide, found = self._latest(), self._session.slide, self._review.slot.value
        assert slide is not None
        about = slide.name, counted.area, counted.sources, found.notes if found and counted.nuclei else ()
        name = f"{image_stem(slide.name)}.statistics.csv"
        self._export(name, TABLES, lambda path: write_statistics(path, counted.statistics, *about))

    def _export_cells(self) -> None:
        counted, slide, colours = self._latest(), self._session.slide, self._workspace.project().colours
        assert slide is not None

        def write(path: Path) -> None:
            nuclei, statistics = counted.nuclei, counted.statistics
            if nuclei is None:
                write_annotations(path, statistics.cells, colours=colours, details=statistics.cell_columns())
            else:
                details: dict[str, Any] = {
                    **measured(nuclei),
                    "source": sources_of(nuclei),
                    **statistics.cell_columns(),
                }
                write_measured(path, nuclei, details, colours)

        self._export(f"{image_stem(slide.name)}.cells.csv", f"{TABLES};;For QuPath (*.geojson)", write)

    def _export(self, name: str, kinds: str, write: Callable[[Path], None]) -> None:
        if path := dialogs.save_file("Export", name, kinds):
            saved = f"Saved {path.name}."
            Job(
                self._session, lambda _: write(path), lambda _: self.saved.say(saved), for_image=False
            ).start()
