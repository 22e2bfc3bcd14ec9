"""File > Open Sample. Each entry gives layers, which the panel takes over."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from napari_cfm.annotations.exchange import read_cells
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.project.cases import Case
from napari_cfm.project.reading import read_cases
from napari_cfm.project.user_data import data_folder
from napari_cfm.samples import downloads
from napari_cfm.samples.shapes import write_shapes
from napari_cfm.samples.synthetic_set import synthetic_set
from napari_cfm.widgets.plugin.image_reader import LayerData, read

if TYPE_CHECKING:
    from napari_cfm.widgets.shell.panel import Panel

Result = TypeVar("Result")
_SHAPE_IMAGES = 100


def synthetic_he() -> list[LayerData]:
    files = _fetched(synthetic_set)
    return _shown([Case(image=files.he, cells=read_cells(files.cells), complete=True)], ihc=files.ihc)


def synthetic_confocal() -> list[LayerData]:
    files = _fetched(synthetic_set)
    return _shown([Case(image=files.confocal, cells=read_cells(files.cells), complete=True)])


def synthetic_cohort() -> list[LayerData]:
    files = _fetched(synthetic_set)
    return _shown(read_cases(files.manifest), table=files.markers)


def synthetic_shapes() -> list[LayerData]:
    folder = data_folder() / "samples" / "shapes"
    cases = _fetched(lambda progress: write_shapes(folder, _SHAPE_IMAGES, progress))
    return _shown(
        cases,
        table=folder / "scores.csv",
        credit="The paper's synthetic shapes. Learn Score under Compare, from the cohort.",
    )


def real_breast() -> list[LayerData]:
    cases = _fetched(lambda progress: read_cases(downloads.fetch_breast_set(progress)))
    return _shown(cases, credit=downloads.BREAST.credit)


def real_ihc_pair() -> list[LayerData]:
    he, ihc = _fetched(downloads.fetch_ihc_pair)
    return _shown([Case(image=he)], ihc=ihc, credit=downloads.RAT_KIDNEY.credit)


def _panel() -> Panel | None:
    import napari

    from napari_cfm.widgets.shell.panel import dock_panel

    viewer = napari.current_viewer()
    return None if viewer is None else dock_panel(viewer)


def _fetched(work: Callable[[Progress], Result]) -> Result:
    """napari wants the layers before the menu's call returns, so the window runs on in a loop of ours."""
    if (panel := _panel()) is None:
        return work(silent)
    from qtpy.QtCore import QEventLoop, Qt
    from qtpy.QtWidgets import QProgressDialog

    from napari_cfm.widgets.common.jobs import Job

    results: list[Result] = []
    errors: list[str] = []
    loop, dialog = QEventLoop(), QProgressDialog("Getting the sample…", "Cancel", 0, 100, panel)
    dialog.setWindowModality(Qt.WindowModality.WindowModal)
    dialog.setMinimumDuration(400)
    job = Job(panel.session, work, results.append, on_error=errors.append, for_image=False)
    job.progressed.connect(lambda done, _: dialog.setValue(int(99 * done)))
    job.progressed.connect(lambda _, message: dialog.setLabelText(message))
    job.ended.connect(loop.quit)
    dialog.canceled.connect(loop.quit)
    dialog.destroyed.connect(loop.quit)
    job.start()
    loop.exec()
    job.cancel()
    dialog.deleteLater()
    if not results:
        raise CfmError(errors[0] if errors else "The sample was cancelled. What has arrived is kept.")
    return results[0]


def _shown(
    cases: list[Case],
    *,
    ihc: Path | None = None,
    table: Path | None = None,
    credit: str = "Synthetic tissue.",
) -> list[LayerData]:
    """The first case's layers. With a window, all cases become a practice project."""
    first = cases[0]
    layers = read(str(first.image))
    for _, look, _ in layers:
        look["metadata"]["credit"] = credit
    if (panel := _panel()) is None:
        return layers + (read(str(ihc)) if ihc else []) + _points(first, layers[0][1])

    project = panel.parts.workspace.new_project(practice=True)
    image = project.add_cases(cases, undoable=False)[0]
    project.link_file("ihc", ihc, image)
    if table is not None:
        project.view["cohort"] = {"manifest": None, "table": str(table)}
    others = f" All {len(cases)} images are under Images." * (len(cases) > 1)
    panel.session.notify(credit + others)
    return layers


def _points(case: Case, image_look: dict[str, Any]) -> list[LayerData]:
    from napari_cfm.annotations.classes import DEFAULT_COLOURS

    look = {
        "name": "cells",
        "features": {"class": case.cells.classes.astype(object)},
        "face_color": [DEFAULT_COLOURS[name] for name in case.cells.classes],
        "size": 7,
        **{name: image_look[name] for name in ("scale", "units")},
    }
    return [(case.cells.positions.copy(), look, "points")] if len(case.cells) else []
