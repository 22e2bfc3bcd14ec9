"""What a new window shows: the files that were named, an offer of the last project, or the demo."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtWidgets import QDockWidget

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import read_cells
from napari_cfm.project import user_data
from napari_cfm.project.cases import Case
from napari_cfm.project.storage import is_project
from napari_cfm.samples.synthetic_set import SyntheticSet, synthetic_set
from napari_cfm.slides.folders import is_image_folder
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.controllers.saving import load_models
from napari_cfm.widgets.shell.panel import Panel, dock_panel

_ROOMY_PX, _TITLE_BAR_PX = (1440, 900), 32
_DEMO_CELLS_PER_CLASS = 12
_NOT_IMAGES = (".csv", ".tsv", ".txt", ".xlsx", ".geojson", ".json", ".xml", ".ndpa", ".roi", ".gz", ".zip")
_WELCOME = (
    "This is synthetic tissue to practise on, with a few cells already marked. "
    "Try Teach, Check and Compare, or open your own under Images."
)


def launch(files: Sequence[Path], image_options: dict[str, Any]) -> Panel:
    """A new viewer with the panel. The caller runs the event loop."""
    import napari

    panel = dock_panel(napari.Viewer(title="napari-cfm"))
    make_room(panel)
    if files:
        open_files(panel, files, image_options)
    elif user_data.recent_projects():
        panel.offer_demo(partial(open_demo, panel))
    else:
        open_demo(panel)
    return panel


def make_room(panel: Panel) -> None:
    """napari's layer list and controls make way for the image. Its Window menu brings them back."""
    window: Any = panel.window()
    for dock in window.findChildren(QDockWidget):
        if dock.objectName() in ("layer list", "layer controls"):
            dock.hide()
    screen = window.screen().availableGeometry()
    if not window.isMaximized() and window.width() < min(_ROOMY_PX[0], screen.width()):
        window.resize(min(_ROOMY_PX[0], screen.width()), min(_ROOMY_PX[1], screen.height() - _TITLE_BAR_PX))
        window.move(screen.topLeft())


def open_files(panel: Panel, files: Sequence[Path], image_options: dict[str, Any]) -> None:
    """A project, images and models. A table is an image's cells, or without any image a list of images."""

    session, parts = panel.session, panel.parts
    projects = [path for path in files if path.name == "project.json" or is_project(path)]
    models = [path for path in files if path.suffix.lower() == ".cfm"]
    tables = [path for path in files if path.suffix.lower() in _NOT_IMAGES and path not in projects]
    images = [path for path in files if path not in (*projects, *models, *tables)]
    folders = [path for path in images if path.is_dir() and not is_image_folder(path)]
    if projects:
        session.attempt(partial(parts.workspace.open_project, projects[0]))

    def add_the_rest() -> None:
        if models:
            load_models(parts.workspace, models)
        if tables and images and session.slide is not None:
            panel.analyse.teach.marks.importer.import_file(tables[0])

    for source in folders if images else tables:
        parts.adder.add_collection(source, **image_options)
    parts.opener.open_all([path for path in images if path not in folders], add_the_rest, **image_options)


def open_demo(panel: Panel) -> None:
    """A practice project: the synthetic H&E with a few marks, and its IHC and a cohort at hand."""

    session, workspace = panel.session, panel.parts.workspace

    def show(files: SyntheticSet) -> None:
        project = workspace.new_project(practice=True)
        [image] = project.add_cases(
            [Case(image=files.he, cells=_a_few(read_cells(files.cells)))], undoable=False
        )
        project.link_file("ihc", files.ihc, image)
        project.view["cohort"] = {"manifest": str(files.manifest), "table": str(files.markers)}
        workspace.study().change_recipe(organ="breast")
        workspace.go_to(image, welcome)

    def welcome() -> None:
        session.notify(_WELCOME)
        panel.open("analyse")

    Job(session, synthetic_set, show, for_image=False).start()


def _a_few(cells: Cells) -> Cells:
    random = np.random.default_rng(0)
    chosen = [random.permutation(np.flatnonzero(cells.classes == name)) for name in cells.counts()]
    return cells[np.concatenate([each[:_DEMO_CELLS_PER_CLASS] for each in chosen])]
