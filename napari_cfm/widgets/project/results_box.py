"""Analysing all images of the project into one table."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from qtpy.QtWidgets import QWidget

from napari_cfm.base.progress import Progress
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.frame_table import Column, ResultsTable
from napari_cfm.widgets.common.parts import Button, Label, column, listen, row
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    import pandas as pd

    from napari_cfm.results.records import ImageRecord
    from napari_cfm.results.table import Row
    from napari_cfm.models.model import Model


class ResultsBox(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._workspace = session, session.service(Workspace)
        self._rows: dict[int, list[Row]] = {}
        self._images: list[int] = []
        self.frame: pd.DataFrame | None = None
        tooltip = (
            "Heatmaps, cells and scores of every image and region. After Cancel, it goes on where it stopped."
        )
        self.start_button = Button("Analyse all images", self._analyse, tooltip, primary=True)
        self.export_button = Button("Export table…", self._export, "As CSV or xlsx.")
        self.bar, self.note, self.table = JobBar(session), Label(tone="hint"), ResultsTable([], 7)
        column(row(self.start_button, self.export_button), self.bar, self.note, self.table, on=self)
        self.table.chosen.connect(lambda at: self._workspace.go_to(self._images[at]))
        listen(self, session.project_changed, self._project_changed)
        listen(self, self._workspace.changed, self._refresh_buttons)
        self.bar.busy_changed.connect(self._refresh_buttons)
        self._show()

    def showEvent(self, event: Any) -> None:
        self._read_saved()

    def _project_changed(self) -> None:
        self.bar.cancel()
        self._rows = {}
        self._show()
        if self.isVisible():
            self._read_saved()

    def _snapshot(self) -> tuple[list[int], list[ImageRecord], list[Model]]:
        from napari_cfm.results.records import records_of

        session, project = self._session, self._workspace.project()
        models = session.all_models
        return [each.id for each in project.images], records_of(project, self._workspace.cases()), models

    def _read_saved(self) -> None:
        project = self._session.project
        if project is None or self.bar.busy or not any(project.folder.glob("files/*/results/table.json")):
            return
        images, records, models = self._snapshot()

        def work(progress: Progress) -> dict[int, list[Row]]:
            from napari_cfm.results.table import saved_rows

            return {image: saved_rows(record, models) for image, record in zip(images, records, strict=True)}

        def show(rows: dict[int, list[Row]]) -> None:
            if project is self._session.project and not self.bar.busy:
                self._rows = {image: own or self._rows.get(image, []) for image, own in rows.items()}
                self._show()

        Job(self._session, work, show, for_image=False).start()

    def _analyse(self) -> None:
        self._workspace.project().check_writable()
        self._workspace.leaving.emit()  # so that what was just made here is on disk
        images, records, models = self._snapshot()

        def work(progress: Progress) -> Iterator[tuple[int, list[Row]]]:
            from napari_cfm.results.table import analyse_all

            yield from analyse_all(records, models, progress)

        def take(done: tuple[int, list[Row]]) -> None:
            self._rows[images[done[0]]] = done[1]
            if images[done[0]] == self._workspace.image:
                self._session.service(Results).reload()
            self._show()

        self.note.say("")
        self.bar.run("Analysing", work, on_partial=take, for_image=False)

    def _refresh_buttons(self) -> None:
        has_images = self._session.project is not None and bool(self._session.project.images)
        waiting = "Wait, or cancel." if self.bar.busy else None if has_images else "Add images first."
        self.start_button.wait_for(waiting, quietly=True)
        self.export_button.wait_for(
            None if self.frame is not None else "Analyse the images first.", quietly=True
        )

    def _show(self) -> None:
        images = [each.id for each in self._session.project.images] if self._session.project else []
        self._images = [image for image in images for _ in self._rows.get(image, ())]
        self.table.setVisible(bool(self._images))
        self.frame = None
        if self._images:
            from napari_cfm.results.table import TEXT_COLUMNS, as_frame

            self.frame = as_frame([each for image in images for each in self._rows.get(image, ())])
            width = self.fontMetrics().horizontalAdvance
            columns = [
                Column(
                    name,
                    name,
                    110 if name in TEXT_COLUMNS else width(name) + 34,
                    "{}" if name in TEXT_COLUMNS else "{:,.5g}",
                    name,
                )
                for name in self.frame
            ]
            self.table.show_frame(self.frame, columns)
            if noted := int((self.frame["Notes"] != "").sum()):
                self.note.say(f"Rows with a warning, in the last column: {noted:,}.", "warning")
        self._refresh_buttons()

    def _export(self) -> None:
        from napari_cfm.base.tables import write_table

        name, frame = f"{self._workspace.project().name} results.csv", self.frame
        if frame is not None and (
            path := dialogs.save_file("Export the table", name, "Tables (*.csv *.xlsx)")
        ):
            write_table(path, frame)
            self.note.say(f"Saved {path.name}.")
