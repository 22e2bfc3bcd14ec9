"""A cohort's patients and table, and how they match."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from psygnal import Signal
from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QWidget

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.cohort.patients import Matching, group_by_patient, left_out_images
from napari_cfm.cohort.tables.feature_table import FeatureTable
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.project.cases import Case
from napari_cfm.project.reading import read_cases
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.frame_table import Column, ResultsTable
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Fold, Label, column, listen, row
from napari_cfm.widgets.controllers.workspace import Workspace

_TABLES = "Tables (*.csv *.tsv *.txt *.gz *.xlsx *.maf *.xena);;All files (*)"


class CohortChoice:
    """The list of images and the table, which the project keeps."""

    changed = Signal()

    def __init__(self, workspace: Workspace) -> None:
        self._session, self._workspace, self._runner = workspace.session, workspace, Runner(workspace.session)
        self.manifest: Path | None = None
        self.table_path: Path | None = None
        self.table: FeatureTable | None = None
        self._listed: list[Case] = []

    def cases(self) -> list[Case]:
        return self._listed or self._workspace.cases()

    def read(self, manifest: Path | None, table_path: Path | None) -> None:
        """If either file cannot be read, the last choice stays."""
        own = [] if manifest else self._workspace.cases()

        def work(progress: Progress) -> tuple[list[Case], FeatureTable | None]:

            listed = read_cases(manifest, need_points=False) if manifest else []
            return listed, read_feature_table(table_path, listed or own, progress) if table_path else None

        def done(result: tuple[list[Case], FeatureTable | None]) -> None:
            self.manifest, self.table_path = manifest, table_path
            self._listed, self.table = result
            if (project := self._session.project) is not None:
                paths = {"manifest": manifest, "table": table_path}
                project.view["cohort"] = {key: path and str(path.absolute()) for key, path in paths.items()}
                project.save_view()
            self.changed.emit()

        self._runner.run("Reading", work, done, for_image=False)

    def restore(self) -> None:
        """Take up the project's choice, as far as its files are still there."""
        project = self._session.project
        kept = project.view.get("cohort") if project is not None else None
        if isinstance(kept, dict) and not self._runner.busy:
            names = [kept.get("manifest"), kept.get("table")]
            manifest, table = (
                Path(name) if isinstance(name, str) and Path(name).exists() else None for name in names
            )
            if (manifest, table) != tuple(
                path and path.absolute() for path in (self.manifest, self.table_path)
            ):
                self.read(manifest, table)


class CohortInputs(QWidget):
    """The images are the project's, unless the user chooses a list."""

    changed = QtSignal()

    def __init__(self, workspace: Workspace) -> None:
        super().__init__()
        self._session = session = workspace.session
        self._choice = choice = CohortChoice(workspace)
        self.images_note, self.table_note = Label(tone="hint"), Label(tone="hint")
        self._use_project = Button(
            "Use the project's images instead", lambda: choice.read(None, choice.table_path)
        )
        self.matching_note = Label()
        self.patients = ResultsTable(
            [Column("id", "Patient or sample", 140), Column("status", "Status")],
            6,
        )
        self._details = Fold("Who was matched or left out", column(self.matching_note, self.patients))
        buttons = row(
            Button("List of images…", self._choose_list, "A table with the columns image and patient."),
            Button("Table of values…", self._choose_table, "Molecular or clinical data, as downloaded."),
        )
        column(buttons, self.images_note, self._use_project, self.table_note, self._details, on=self)
        listen(self, choice.changed, self._refresh)
        listen(self, session.project_changed, self._follow_project)
        self._follow_project()

    @property
    def table(self) -> FeatureTable | None:
        return self._choice.table

    def cases(self) -> list[Case]:
        return self._choice.cases()

    def missing(self, *, needs_table: bool = True) -> str | None:
        """What an analysis still waits for."""
        if self._image_count < 2:
            return "Choose a list of images, or add them to the project."
        return "Choose a table of values." if needs_table and self.table is None else None

    def showEvent(self, event: Any) -> None:
        self._choice.restore()

    def _follow_project(self) -> None:
        if self._session.project is not None:
            listen(self, self._session.project.images_changed, self._refresh)
        if self.isVisible():
            self._choice.restore()
        self._refresh()

    def _choose_list(self) -> None:
        if path := dialogs.open_file("Choose a list of images and patients", _TABLES):
            self._choice.read(path, self._choice.table_path)

    def _choose_table(self) -> None:
        if path := dialogs.open_file("Choose a table of molecular or clinical values", _TABLES):
            self._choice.read(self._choice.manifest, path)

    def _refresh(self) -> None:

        cases = self.cases()
        patients, self._image_count = list(group_by_patient(cases)), len(cases)
        source = self._choice.manifest.name if self._choice.manifest else "The project"
        left_out = left_out_images(cases)
        unused = f" Left out as normal tissue or a later tumour: {len(left_out):,}." if left_out else ""
        self.images_note.say(
            f"{source}: {len(cases):,} images of {len(patients):,} patients.{unused}"
            if len(cases) > 1
            else ""
        )
        project = self._session.project
        self._use_project.setVisible(bool(self._choice.manifest and project and len(project.images) > 1))
        self._details.hide()
        self.table_note.say("")
        if self.table is not None:
            text = f"{self.table.path.name}: {len(self.table.names):,} features"
            try:
                matching = self.table.match(patients) if len(cases) > 1 else None
            except CfmError as error:
                self.table_note.say(str(error), "error")
            else:
                self.table_note.say(
                    f"{text}; {len(matching.columns):,} patients matched." if matching else f"{text}."
                )
                if matching:
                    self._show_matching(self.table, matching)
        self.changed.emit()

    def _show_matching(self, table: FeatureTable, matching: Matching) -> None:
        import pandas as pd

        self.matching_note.say(f"{table.summary()}\n{matching.summary()}")
        rows = sorted(matching.rows(), key=lambda row: (not row[2].startswith("left out"), not row[0]))
        shown = [(sample or patient, status) for patient, sample, status in rows]
        self.patients.show_frame(pd.DataFrame(shown, columns=["id", "status"]))
        self._details.show()
