"""The wide table below the image: a row for each image, region and patient."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd
from qtpy.QtCore import QSize

from napari_cfm.base.progress import Progress
from napari_cfm.base.table_writing import write_table
from napari_cfm.project.state import ImageEntry
from napari_cfm.quadrats.comparison import QuadratSize
from napari_cfm.results.table import TEXT_COLUMNS, as_frame, table_of, with_patients
from napari_cfm.widgets.common.frame_table import Column, ResultsTable
from napari_cfm.widgets.common.parts import Button, Docked, Entries, MenuButton, column, listen, row
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.rows import ProjectRows
from napari_cfm.widgets.controllers.saving import TABLES, report_entries, save_as

TABLE_NAME = "Table of results"
_TEXT_PX = {"Image": 170, "Region": 140, "Made by": 300, "Notes": 600, "Checked": 80}


class TableDock(Docked):
    def __init__(self, results: Results, rows: ProjectRows, regions: Regions) -> None:
        super().__init__(results.session)
        self._results, self._rows, self._regions = results, rows, regions
        self._targets: list[tuple[int, str]] = []
        self.frame: pd.DataFrame | None = None
        self.table = ResultsTable([], None)
        buttons = (
            Button("Save table…", self._save, "For Excel, or as CSV.", primary=True),
            MenuButton("Report of all", self._reports),
        )
        column(row(*buttons, self.table.search), self.table, on=self, spacing_px=3)
        self.table.chosen.connect(self._go_to)
        rows.show_in(self)
        listen(self, rows.changed, self._show)
        listen(self, results.workspace.changed, self._follow_patients)
        self._patients: list[str] = []
        self._show()

    def sizeHint(self) -> QSize:
        return QSize(900, 210)

    def showEvent(self, event: Any) -> None:
        self._rows.request()

    def _entries(self) -> list[ImageEntry]:
        project = self.session.project
        return [each for each in (project.images if project else ()) if each.id in self._rows.by_image]

    def _follow_patients(self) -> None:
        if self.isVisible() and [each.patient for each in self._entries()] != self._patients:
            self._show()

    def _show(self) -> None:
        entries = self._entries()
        self._patients = [each.patient for each in entries]
        table = with_patients([self._rows.by_image[each.id] for each in entries], self._patients)
        self._targets = [(entries[each.images[0]].id, each.row.region) for each in table]
        self.frame = frame = as_frame(table)
        width = self.fontMetrics().horizontalAdvance
        columns = [
            Column(name, name, _TEXT_PX.get(name, 110), meaning=name)
            if name in TEXT_COLUMNS
            else Column(name, name, width(name) + 34, "", name)
            for name in frame
        ]
        self.table.show_frame(frame, columns)

    def _go_to(self, at: int) -> None:
        image, region = self._targets[at]

        def look() -> None:
            self._regions.choose(region)
            self._regions.look_at_chosen()

        self._results.workspace.go_to(image, look)

    def _save(self) -> None:
        images, name = self._results.of_all(), self._results.workspace.project().name
        save_as(
            self.session,
            f"{name} results.xlsx",
            TABLES,
            lambda path, progress: write_table(path, table_of(images, False, progress)),
        )

    def _reports(self) -> Entries:
        def gatherer() -> Callable[[Progress], list[Any]]:
            from napari_cfm.report.cohort import cases_chapters

            images = self._results.of_all()
            return lambda progress: cases_chapters(images, len(images), QuadratSize(), progress=progress)[0]

        return report_entries(self.session, self._results.workspace.project().name, gatherer)
