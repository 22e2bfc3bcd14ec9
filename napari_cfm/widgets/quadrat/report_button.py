"""Saving the HTML report of the open image or of the whole project."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_cfm.base.progress import Progress, portion
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.forms import Dropdown
from napari_cfm.widgets.common.parts import Button, Label, column, listen, row
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    from napari_cfm.models.model import Model
    from napari_cfm.report.document import Chapter
    from napari_cfm.report.findings import Findings

Gather = Callable[[Progress], list["Chapter"]]


class ReportButton(QWidget):
    """With `results`, which gives a cohort's finished analyses, it reports on those instead."""

    def __init__(self, session: Session, results: Callable[[], Sequence[Any]] | None = None) -> None:
        super().__init__()
        self._session, self._results = session, results
        self._path: Path | None = None
        scopes = {"of this image": "image", "of the whole project": "project"}
        self.scope = Dropdown(scopes if results is None else {"of these results": "results"})
        self._save = Button("Save report…", self._start, "One HTML file that any browser opens and prints.")
        self.with_files = QCheckBox("With figures (PNG, SVG) and tables (CSV)")
        self.bar, self.status = JobBar(session), Label(tone="info")
        self._open = Button("Open it in the browser", self._open_in_browser)
        self._open.hide()
        column(row(self._save, self.scope), self.with_files, self.bar, self.status, self._open, on=self)
        listen(self, session.slide_changed, self._refresh)
        self._refresh()

    def _refresh(self) -> None:
        is_ready = self._session.slide is not None or self._results is not None
        self._save.wait_for(None if is_ready else "Open an image first.", quietly=True)

    def _start(self) -> None:
        from napari_cfm.slides.open import image_stem

        session = self._session
        if self._results is not None:
            if not (results := list(self._results())):
                self.status.say(
                    "There are no results yet. Run a screen or a survival analysis first.", "warning"
                )
                return
            name, gather = "Cohort", _of_results(results)
        elif self.scope.value == "project" and session.project is not None:
            name, gather = session.project.name, _of_project(session)
        else:
            assert session.slide is not None
            name, gather = image_stem(session.slide.name), _of_image(session)
        if (path := dialogs.save_file("Save the report", f"{name} report.html", "Reports (*.html)")) is None:
            return
        folder = path.with_name(f"{path.stem} files") if self.with_files.isChecked() else None

        def work(progress: Progress) -> None:
            from napari_cfm.report.document import check_report_path, write_report

            check_report_path(path)
            chapters = gather(portion(progress, 0, 0.7))
            write_report(path, name, chapters, export_to=folder, progress=portion(progress, 0.7, 1))

        def done(_: None) -> None:
            self._path = path
            self.status.say(f"Saved {path.name}" + (f", and the folder {folder.name}." if folder else "."))
            self._open.show()

        self.status.say("")
        self._open.hide()
        self.bar.run("Making the report", work, done, for_image=False)

    def _open_in_browser(self) -> None:
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(self._path)))


def _of_results(results: Sequence[Any]) -> Gather:
    def gather(progress: Progress) -> list[Chapter]:
        from napari_cfm.report.cohort import result_chapter

        return [result_chapter(result) for result in results]

    return gather


def _of_project(session: Session) -> Gather:
    from napari_cfm.results.records import records_of

    workspace = session.service(Workspace)
    workspace.leaving.emit()  # so that what was just made is on disk
    records, models = records_of(workspace.project(), workspace.cases()), session.all_models

    def gather(progress: Progress) -> list[Chapter]:
        from napari_cfm.report.cohort import cases_chapters
        from napari_cfm.quadrats.comparison import QuadratSize

        return cases_chapters(records, models, QuadratSize(), by_stain=True, progress=progress)[0]

    return gather


def _of_image(session: Session) -> Gather:
    """What is on screen, taken now so that the user can go on working."""
    from napari_cfm.report.case import case_chapters

    found, in_use = _on_screen(session), session.all_models
    results = session.service(Results)
    used = {heatmap.model_identity for heatmap in session.heatmaps.values()}
    used |= {slot.kept.stamp.model for slot in (results.cells, results.ihc) if slot.kept is not None}

    def gather(progress: Progress) -> list[Chapter]:
        _name_models(found, in_use, used - {""})
        found.take_kept_scores()
        found.complete(progress)
        return case_chapters(found)

    return gather


def _name_models(found: Findings, in_use: list[Model], used: set[str]) -> None:
    """Only the models behind what is reported: the user may have trained again since."""
    from napari_cfm.models.cell.starter import starter_model

    found.models = [each for each in (starter_model(), *in_use) if each.identity in used]
    if used - {model.identity for model in found.models}:
        found.warnings.append(
            "Some results come from a model that is no longer in use, so its accuracy is not given."
        )


def _on_screen(session: Session) -> Findings:
    from napari_cfm.results.records import ImageRecord
    from napari_cfm.results.stamps import out_of_date
    from napari_cfm.project.cases import Case
    from napari_cfm.report.findings import Findings
    from napari_cfm.widgets.cells.review import CellReview
    from napari_cfm.widgets.cells.stale_note import check_changes, heatmap_changes
    from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
    from napari_cfm.widgets.ihc.sections import Sections
    from napari_cfm.widgets.ihc.views import Views
    from napari_cfm.widgets.quadrat.testing import QuadratTesting

    slide, workspace, sections = session.slide, session.service(Workspace), session.service(Sections)
    review, testing = session.service(CellReview), session.service(QuadratTesting)
    assert slide is not None
    workspace.leaving.emit()
    image = workspace.image
    record = ImageRecord(Case(slide=slide)) if image is None else ImageRecord.of(workspace.project(), image)
    found = Findings(slide, record, heatmaps=dict(session.heatmaps), found=review.slot.value)
    found.colours, found.marker = session.service(HeatmapLayers).state.colours, session.service(Views).marker
    found.ihc, found.cytokeratin = sections.ihc, sections.cytokeratin
    stale = {
        "The heatmaps are": heatmap_changes(session),
        "The cells are": review.changes(),
        "The Quadrat test is left out, since it is": testing.changes(),
        "The check against a measurement is left out, since it is": check_changes(session),
    }
    found.check = None if check_changes(session) else session.service(Results).check.value
    found.warnings += [out_of_date(what, changes) for what, changes in stale.items() if changes]
    if (tests := testing.slot.value) is not None and not testing.changes():
        found.comparisons, found.quadrat_area, found.quadrat_region = (
            tests.comparisons,
            tests.area,
            tests.region,
        )
    return found
