"""The Project tab: its images, where it is kept, and who is marking."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QLineEdit, QSizePolicy, QTableView

from napari_cfm.base.errors import CfmError
from napari_cfm.base.numbers import parse_number
from napari_cfm.base.progress import Progress, portion
from napari_cfm.project import user_data
from napari_cfm.project.adding import Additions, from_files, from_folder, from_manifest
from napari_cfm.project.document import project_name
from napari_cfm.project.export import Export
from napari_cfm.project.image_paths import search_folder, size_of
from napari_cfm.project.project import Project, counted
from napari_cfm.project.storage import is_project
from napari_cfm.widgets.common.dialogs import dialogs, image_filter
from napari_cfm.widgets.common.forms import Dropdown, Form
from napari_cfm.widgets.common.parts import Button, Fold, Label, column, form, listen, plain_tooltip, row
from napari_cfm.widgets.marking.step import PAGE_KEYS, PagesThroughImages, saving_state
from napari_cfm.widgets.project.results_box import ResultsBox
from napari_cfm.widgets.project.state import BulkState
from napari_cfm.widgets.project.table import NAME, PATIENT, PIXEL_SIZE, ImageTable
from napari_cfm.widgets.shell.continue_button import ContinueButton
from napari_cfm.widgets.shell.jobs import JobBar, Work
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

_MOST_PROBLEMS_SHOWN = 5
_INNER_FOLDER = "CFM project"


class _TableView(QTableView):
    def keyPressEvent(self, event: Any) -> None:
        if event.key() in PAGE_KEYS:
            event.ignore()
        else:
            super().keyPressEvent(event)


class ProjectTab(PagesThroughImages):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._workspace = workspace = session.service(Workspace)
        self._shown: int | None = None
        self.title, self.state = Label(tone="heading"), Label(tone="hint")
        self.recent = Dropdown()
        self.recent.native.activated.connect(self._open_recent)
        self.save_as = Button("Save as…", self._save_as, "Go on in a folder of your choice.")
        self.export = Button(
            "Export…",
            self._export,
            "Every image's marked and found cells as CSV and GeoJSON, with a manifest.",
        )
        self.model = ImageTable(session)
        self.table = self._make_table()
        self.totals = Label(tone="hint")
        self.missing = Label(tone="warning")
        self.relink = row(
            Button("Search a folder…", self._search, "Finds the missing images by their names and sizes."),
            Button(
                "Choose the file…", self._choose_file, "For the selected image, or the first missing one."
            ),
        )
        self.remove = Button("Remove", self._remove, "Takes the selected images off the list. Files stay.")
        self._steps = [
            Button("Previous", lambda: workspace.step(-1), "Page Up"),
            Button("Next", lambda: workspace.step(1), "Page Down"),
        ]
        self.author = QLineEdit(user_data.author_name())
        self.author.setToolTip(plain_tooltip("Recorded with every cell that you mark."))
        self.author.editingFinished.connect(self._set_author)
        self.job_bar, self.result = JobBar(session), Label(tone="hint")
        self.bulk, self.results = Form(BulkState()), ResultsBox(session)
        setting = row(
            Button("Set for the selected", lambda: self._set_options(self._selected())),
            Button("Set for all", lambda: self._set_options([each.id for each in self.model.images])),
        )
        column(
            self.title,
            self.state,
            ContinueButton(session),
            row(Button("New…", self._new), Button("Open…", self._open), self.save_as, self.export),
            self.recent,
            row(
                Button("Add images…", self._add_files),
                Button("Add folder…", self._add_folder),
                Button(
                    "Add manifest…",
                    self._add_manifest,
                    "A table with the column image; also points, patient, mpp.",
                ),
            ),
            self.job_bar,
            self.result,
            self.missing,
            self.relink,
            self.table,
            self.totals,
            row(*self._steps, self.remove),
            self.results,
            Fold("Pixel size and stain of many images", column(self.bulk, setting)),
            form({"Your name": self.author}),
            on=self,
        )
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        listen(self, workspace.changed, self._refresh_if_shown)
        listen(self, session.project_changed, self._project_changed)
        self._project_changed()

    def _make_table(self) -> QTableView:
        table = _TableView()
        table.setModel(self.model)
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        triggers = QAbstractItemView.EditTrigger
        table.setEditTriggers(triggers.DoubleClicked | triggers.EditKeyPressed)
        table.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        table.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        table.setWordWrap(False)
        table.setMinimumHeight(120)
        table.setStyleSheet("QHeaderView::section { padding: 2px; }")
        rows, columns = table.verticalHeader(), table.horizontalHeader()
        assert rows is not None and columns is not None
        rows.hide()
        rows.setDefaultSectionSize(22)
        columns.setSectionResizeMode(QHeaderView.ResizeMode.Interactive)
        table.clicked.connect(self._row_clicked)
        self.model.modelReset.connect(self._size_columns)
        return table

    def _size_columns(self) -> None:
        for at in range(self.model.columnCount()):
            title_px = self.fontMetrics().horizontalAdvance(
                self.model.headerData(at, Qt.Orientation.Horizontal)
            )
            self.table.setColumnWidth(at, {NAME: 130, PATIENT: 105}.get(at, title_px + 20))

    def showEvent(self, event: Any) -> None:
        super().showEvent(event)
        self._list_recent()
        self._refresh(look_for_files=True)

    def _project_changed(self) -> None:
        self.job_bar.cancel()
        self.result.say("")
        self._list_recent()
        self._refresh(look_for_files=True)

    def _refresh_if_shown(self) -> None:
        """A hidden tab must not slow clicks down."""
        if self.isVisible():
            self._refresh()

    def _refresh(self, *, look_for_files: bool = False) -> None:
        project, model = self._session.project, self.model
        model.refresh(look_for_files=look_for_files)
        self.title.say(project.name if project else "No project yet")
        text, tone = saving_state(project)
        if tone == "hint":
            text = (
                "Opening an image starts one."
                if project is None
                else f"Saved as you work, in {project.folder}"
            )
            if project is not None and project.is_automatic:
                text = "Saved as you work. “Save as” gives it a name and a place."
        self.state.say(text.replace("See the Project tab", "“Save as” makes a copy to work on"), tone)
        for button in (self.export, self.remove, *self._steps):
            button.wait_for(None if model.images else "Add images first.", quietly=True)
        self.save_as.wait_for(None if project else "Open an image first.", quietly=True)
        self.missing.say(
            f"{counted(len(model.missing), 'image')} (in red) cannot be found." if model.missing else ""
        )
        self.relink.setVisible(bool(model.missing))
        totals = map(sum, zip(*(model.counts(image.id) for image in model.images), strict=True))
        parts = [
            f"{count:,} {name}"
            for name, count in zip(project.colours if project else (), totals, strict=False)
            if count
        ]
        self.totals.say(
            f"{counted(len(model.images), 'image')}. Cells that you marked: {', '.join(parts) or 'none yet'}."
            if model.images
            else ""
        )
        ids = [image.id for image in model.images]
        if self._workspace.image != self._shown and self._workspace.image in ids:
            self._shown = self._workspace.image
            self.table.selectRow(ids.index(self._shown))

    def _row_clicked(self, index: Any) -> None:
        if index.column() not in (PATIENT, PIXEL_SIZE) and len(self._selected()) == 1:
            self._workspace.go_to(self.model.images[index.row()].id)

    def _selected(self) -> list[int]:
        return [
            self.model.images[row].id for row in sorted({each.row() for each in self.table.selectedIndexes()})
        ]

    def _set_options(self, images: list[int]) -> None:
        state: Any = self.bulk.state
        text = state.mpp.strip()
        mpp = parse_number(text.replace(",", "."))
        options = {"mpp": (mpp if mpp == mpp else text) if text else None, "modality": state.modality}
        options = {name: value for name, value in options.items() if value is not None}
        if not images or not options:
            raise CfmError(
                "Select images in the table first." if options else "Give a pixel size or a stain first."
            )
        self._workspace.project().set_options(images, **options)
        self.result.say(f"Set for {counted(len(images), 'image')}. Undo takes it back.")

    def _set_author(self) -> None:
        user_data.set_preference("author", self.author.text().strip())
        self.author.setText(user_data.author_name())
        if self._session.project is not None:
            self._session.project.author = self.author.text()

    # Where it is kept

    def _list_recent(self) -> None:
        project = self._session.project
        folders = [
            each
            for each in user_data.recent_projects()
            if not project or project.read_only or each != project.folder
        ]
        options: dict[str, Path | None] = {"Open a recent project…": None}
        for folder in folders:
            name = project_name(folder)
            options[f"{name} ({folder})" if name in options else name] = folder
        self.recent.offer(options)
        self.recent.value = None
        self.recent.native.setVisible(bool(folders))

    def _open_recent(self) -> None:
        folder = self.recent.value
        self.recent.value = None
        try:
            if folder is not None:
                self._workspace.open_project(folder)
        except CfmError as error:
            self.result.say(str(error), "error")

    def _new(self) -> None:
        if folder := dialogs.folder("Choose a folder for the new project"):
            self._workspace.new_project(_vacant(folder))

    def _open(self) -> None:
        if folder := dialogs.folder("Choose a project's folder"):
            inner = folder / _INNER_FOLDER
            self._workspace.open_project(inner if is_project(inner) and not is_project(folder) else folder)

    def _save_as(self) -> None:
        if folder := dialogs.folder("Choose a folder for the project"):
            self._workspace.save_as(_vacant(folder))
            self._list_recent()
            self._refresh()

    def _export(self) -> None:
        from napari_cfm.results.records import records_of, write_found_cells

        if folder := dialogs.folder("Choose a folder for the exported cells"):
            export, target = Export.of(self._workspace.project()), _vacant(folder, "exported cells")
            self._workspace.leaving.emit()  # so that what was just found is on disk
            records = records_of(self._workspace.project())

            def work(progress: Progress) -> None:
                export.write(target, portion(progress, 0, 0.3))
                write_found_cells(records, target / "found cells", portion(progress, 0.3, 1))

            self._run("Exporting", work, lambda _: self.result.say(f"Saved in {target}"))

    # Images

    def _run(self, title: str, work: Work, on_done: Any) -> None:
        self.result.say("")
        self.job_bar.run(title, work, on_done, for_image=False)

    def _add_files(self) -> None:
        if paths := dialogs.open_files("Add images", image_filter()):
            self._add(lambda progress: from_files(paths, progress))

    def _add_folder(self) -> None:
        if folder := dialogs.folder("Add the images in a folder"):
            self._add(lambda progress: from_folder(folder, progress))

    def _add_manifest(self) -> None:
        if path := dialogs.open_file("Add the images in a manifest", "Tables (*.csv *.tsv *.txt *.xlsx)"):
            self._add(lambda progress: from_manifest(path, progress))

    def _add(self, work: Work) -> None:
        if self._session.project is not None and self._session.project.is_practice:
            self._workspace.new_project()
        self._workspace.project().check_writable()
        self._run("Adding images", work, self._added)

    def _added(self, additions: Additions) -> None:
        project = self._workspace.project()
        before = len(project.images)
        ids = project.add_cases(additions.cases)
        problems = additions.problems[:_MOST_PROBLEMS_SHOWN]
        if more := len(additions.problems) - len(problems):
            problems.append(f"And {more:,} more.")
        lines = [f"Added {counted(len(project.images) - before, 'image')}.", *problems]
        self.result.say("\n".join(lines), "warning" if problems else "hint")
        if ids and self._workspace.image is None:
            self._workspace.go_to(ids[0])

    def _remove(self) -> None:
        if not (selected := self._selected()):
            raise CfmError("Select an image in the table first.")
        self._workspace.project().remove_images(selected)

    def _search(self) -> None:
        if folder := dialogs.folder("Where are the images now?"):
            missing = self._workspace.project().missing_images()
            self._run("Searching", lambda progress: search_folder(missing, folder, progress), self._relink)

    def _choose_file(self) -> None:
        project = self._workspace.project()
        missing = project.missing_images()
        image = next((each for each in missing if each.id in self._selected()), next(iter(missing), None))
        if image is not None and (path := dialogs.open_file(f"Where is {image.name} now?", image_filter())):
            question = (
                f"{path.name} is not the same size as {image.name} was. Put the marks on it all the same?"
            )
            if image.size_bytes in (None, size_of(path)) or dialogs.confirm(question, "Relink"):
                others = [each for each in missing if each != image]
                self._run(
                    "Looking for the others",
                    lambda progress: search_folder(others, path.parent, progress) if others else {},
                    lambda found: self._relink(found | {image.id: path}),
                )

    def _relink(self, found: dict[int, Path]) -> None:
        project: Project = self._workspace.project()
        project.relink(found)
        self.result.say(f"Found {counted(len(found), 'image')}.")
        self._refresh(look_for_files=True)
        if self._workspace.image is None and project.current in found:
            self._workspace.go_to(project.current)


def _vacant(folder: Path, name: str = "") -> Path:
    """The folder if it is empty, else a new one in it: people choose the one that holds their images."""
    target, number = folder, 1
    while target.exists() and (target.is_file() or any(target.glob("[!.]*"))):
        target, number = folder / f"{name or _INNER_FOLDER}{f' {number}' if number > 1 else ''}", number + 1
    return target
