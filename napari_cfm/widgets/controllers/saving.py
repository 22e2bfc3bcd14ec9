"""Asking where to save something, and writing it in the background. Also the files of models."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.base.table_writing import FOR_EXCEL, excel_advice
from napari_cfm.models.model import Model
from napari_cfm.models.store import load_model, save_model
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Entries
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.workspace import Workspace

if TYPE_CHECKING:
    from napari_cfm.report.document import Chapter

TABLES = f"Tables (*.xlsx *.csv *.tsv);;CSV for Excel (*{FOR_EXCEL})"
CELL_FILES = "Tables (*.csv *.tsv *.xlsx);;For QuPath (*.geojson)"
_MODEL_FILES = "Models (*.cfm)"


def save_as(session: Session, name: str, kinds: str, write: Callable[[Path, Progress], object]) -> None:
    """`name` is the suggestion."""
    if path := dialogs.save_file("Save", name, kinds):
        save_to(session, path, write)


def save_to(session: Session, path: Path, write: Callable[[Path, Progress], object]) -> None:
    def done(_: object) -> None:
        url: QUrl = QUrl.fromLocalFile(str(path))
        action = (
            ("Open", lambda: QDesktopServices.openUrl(url)) if path.suffix in ("", ".html", ".xlsx") else None
        )
        session.notify(f"Saved {path.name}. {excel_advice(path)}".strip(), action=action)

    Runner(session, writes=True).run(f"Saving {path.name}", partial(write, path), done, for_image=False)


def report_entries(
    session: Session, title: str, gatherer: Callable[[], Callable[[Progress], list[Chapter]]]
) -> Entries:
    """For a menu. `gatherer` is called at the click; what it gives runs off the main thread."""

    def save(with_files: bool) -> None:
        gather = gatherer()

        def write(path: Path, progress: Progress) -> None:
            from napari_cfm.report.document import check_report_path, write_report

            check_report_path(path)
            chapters, folder = gather(portion(progress, 0, 0.7)), path.with_name(f"{path.stem} files")
            write_report(
                path,
                title,
                chapters,
                export_to=folder if with_files else None,
                progress=portion(progress, 0.7, 1),
            )

        save_as(session, f"{title} report.html", "Reports (*.html)", write)

    return {
        "Report…": partial(save, False),
        "Report, with its pictures and tables as files…": partial(save, True),
    }


def save_models(session: Session, models: Sequence[Model]) -> None:
    for model in models:
        name = "cells" if model.card.kind == "cell" else model.card.targets[0]
        save_as(session, f"{name}.cfm", _MODEL_FILES, lambda path, _, model=model: save_model(model, path))  # type: ignore[misc]


def load_models(workspace: Workspace, paths: Sequence[Path] | None = None) -> None:
    """Use these files' models, or ask for some. One that cannot be read does not stop the others."""
    chosen = dialogs.open_files("Load models", _MODEL_FILES) if paths is None else paths
    problems: list[str] = []

    def work(_: Progress) -> Iterator[Model]:
        for path in chosen:
            try:
                yield load_model(path)
            except CfmError as error:
                problems.append(str(error))

    def done(_: None) -> None:
        if problems:
            workspace.session.notify(" ".join(problems), "error")

    Runner(workspace.session).run(
        "Loading", work, done, on_partial=lambda model: workspace.study().add_model(model), for_image=False
    )
