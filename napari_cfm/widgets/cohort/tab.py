"""A cohort: one marker, screening, gene sets, where markers live, and survival."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from qtpy.QtWidgets import QWidget

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.cohort.gene_sets import enrichment, gene_scores, read_gmt
from napari_cfm.cohort.localisation import localise, marker_models
from napari_cfm.cohort.marker_cells import marker_cells
from napari_cfm.cohort.survival import Protocol, analyse_survival
from napari_cfm.cohort.training import verdict
from napari_cfm.models.model import beats_chance
from napari_cfm.report.cohort import result_chapter
from napari_cfm.widgets.cohort.analysis import Analysis
from napari_cfm.widgets.cohort.inputs import CohortInputs
from napari_cfm.widgets.cohort.learning import MarkerLearning
from napari_cfm.widgets.cohort.screen import ScreenAnalysis
from napari_cfm.widgets.cohort.state import (
    AUTOMATIC,
    GeneSetState,
    LocalisationState,
    MarkerChoice,
    SurvivalState,
)
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.frame_table import Column, ResultsTable
from napari_cfm.widgets.common.parts import Button, Fold, MenuButton, accordion, column, listen
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.analysis import Analyser
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.saving import report_entries
from napari_cfm.widgets.controllers.workspace import Workspace

_MOST_COLUMNS = 1000
_Q = Column("q", "q", 62, "{:.2g}", "The false discovery rate at which this row would count.")
_NO_SCREEN = "Screen a table first."


class GeneSetAnalysis(Analysis):
    def __init__(self, session: Session, inputs: CohortInputs, screen: ScreenAnalysis) -> None:
        tooltip = "Are the genes of a set better predicted than the rest? Takes a GMT file."
        super().__init__(session, inputs, "Test gene sets…", tooltip)
        self._screen = screen
        self.state = GeneSetState()
        meaning = "Spearman's correlation of membership with balanced accuracy."
        self.table = ResultsTable(
            [Column("gene_set", "Gene set"), Column("correlation", "r", 56, "{:+.2f}", meaning), _Q], 6
        )
        screen.finished.connect(self.forget)
        self.arrange([Form(self.state)], [self.table])

    def waits_for(self) -> str | None:
        return _NO_SCREEN if self._screen.result is None else None

    def start(self) -> None:

        results, min_genes = self._screen.result, self.state.min_genes
        if path := dialogs.open_file("Choose gene sets", "Gene sets (*.gmt *.gmt.gz *.txt);;All files (*)"):
            test = partial(enrichment, name=path.name, min_genes=min_genes, seed=results.settings.seed)
            self.run(
                "Testing",
                lambda progress: test(gene_scores(results.frame), read_gmt(path), progress=progress),
            )

    def show_result(self, result: Any) -> None:
        self.table.show_frame(result.kept())
        super().show_result(result)


class LocalisationAnalysis(Analysis):
    def __init__(self, workspace: Workspace, inputs: CohortInputs, screen: ScreenAnalysis) -> None:
        session, self._workspace = workspace.session, workspace
        tooltip = (
            "Correlate the markers' heatmaps with the cancer, lymphocyte and stroma maps of all patients."
        )
        super().__init__(session, inputs, "Compare with the cell maps", tooltip)
        self._screen = screen
        self.state = LocalisationState()
        meaning = "The mean correlation of the two heatmaps; below 0, the marker avoids these cells."
        columns = [Column("marker", "Marker"), Column("compartment", "Cells", 84)]
        self.table = ResultsTable([*columns, Column("correlation", "r", 52, "{:+.2f}", meaning), _Q], 6)
        screen.finished.connect(self.forget)
        screen.table.chosen.connect(self.refresh)
        self.state.events.top.connect(self.refresh)
        self.arrange([Form(self.state)], [self.table])

    def waits_for(self) -> str | None:
        results = self._screen.result
        if results is None:
            return _NO_SCREEN
        if not self.state.top and self._screen.table.current is None:
            return "Choose a row of the screen's results."
        if self.state.top and not results.frame["significant"].any():
            return "The screen has no hits."
        return self.inputs.missing(needs_table=False)

    def start(self) -> None:

        results, cases, top, cell_models = (
            self._screen.result,
            self.inputs.cases(),
            self.state.top,
            self._workspace.shelf.classifiers("he", self._workspace.recipe),
        )
        features = [] if top else [results.frame["feature"][self._screen.table.current]]

        def work(progress: Progress) -> Any:
            markers = marker_models(results, features, top, portion(progress, 0, 0.05))
            return localise(cases, markers, cell_models, portion(progress, 0.05, 1))

        self.run("Comparing", work)

    def show_result(self, result: Any) -> None:
        self.table.show_frame(result.frame)
        super().show_result(result)


class MarkerCellsAnalysis(Analysis):
    def __init__(self, workspace: Workspace, inputs: CohortInputs) -> None:
        session, self._workspace = workspace.session, workspace
        tooltip = "Sum the marker's relevance over the nuclei of each class, in all patients."
        super().__init__(session, inputs, "Find the telling cells", tooltip)
        self.state = MarkerChoice()
        self.form = Form(self.state)
        listen(self, workspace.changed, self.refresh)
        self.arrange([self.form], [])

    def waits_for(self) -> str | None:
        self.form.offer("model", {name: name for name in self._workspace.shelf.markers()})
        if not self._workspace.shelf.markers():
            return "Learn a marker first, or keep one of the screen's."
        return self.inputs.missing(needs_table=False)

    def start(self) -> None:

        cases, marker = self.inputs.cases(), self._workspace.shelf.markers()[self.state.model or ""]
        if (finder := self._workspace.shelf.cell_model(marker.card.modality, self._workspace.recipe)) is None:
            raise CfmError("No model names the cells of this stain yet. Teach one first.")
        self.run("Finding", lambda progress: marker_cells(cases, marker, finder, progress))


class SurvivalAnalysis(Analysis):
    def __init__(self, session: Session, analyser: Analyser, inputs: CohortInputs) -> None:
        self._analyser = analyser
        tooltip = "Learn early against late death from the images, and compare the predicted groups."
        super().__init__(session, inputs, "Predict survival", tooltip)
        self.state = SurvivalState()
        self.form = Form(self.state)
        self.heatmap_button = Button(
            "Show survival heatmap", self._show_map, "Colour speaks for shorter survival."
        )
        inputs.changed.connect(self._offer_columns)
        self._offer_columns()
        listen(self, session.slide_changed, self.refresh)
        self.arrange([Fold("Options", self.form)], [self.heatmap_button])

    def _offer_columns(self) -> None:
        names = self.inputs.table.names[:_MOST_COLUMNS] if self.inputs.table else []
        for field in ("time_column", "event_column"):
            self.form.offer(field, AUTOMATIC | {name: name for name in names})

    def refresh(self) -> None:
        super().refresh()
        self.heatmap_button.wait_for("Open an image first." if self.session.slide is None else None)

    def start(self) -> None:

        assert self.inputs.table is not None
        analyse = partial(
            analyse_survival,
            self.inputs.cases(),
            self.inputs.table,
            Protocol(self.state.cut, self.state.use_survivors),
            time_column=self.state.time_column,
            event_column=self.state.event_column,
            unit=self.state.unit,
        )
        self.forget()  # curves of another table must not stand under a refusal
        self.run("Predicting survival", lambda progress: analyse(progress=progress))

    def _show_map(self) -> None:

        model = self.result.model
        self.remarks.say(
            f"Colour speaks for shorter survival. {verdict(model)}",
            "info" if beats_chance(model) else "warning",
        )
        self._analyser.try_out(model)


class CohortTab(QWidget):
    def __init__(self, results: Results, analyser: Analyser) -> None:
        super().__init__()
        session, workspace = results.session, results.workspace
        self.inputs = inputs = CohortInputs(workspace)
        self.learning, self.screening = (
            MarkerLearning(session, inputs),
            ScreenAnalysis(results, analyser, inputs),
        )
        self.gene_sets = GeneSetAnalysis(session, inputs, self.screening)
        self.localisation = LocalisationAnalysis(workspace, inputs, self.screening)
        self.marker_cells = MarkerCellsAnalysis(workspace, inputs)
        self.survival = SurvivalAnalysis(session, analyser, inputs)
        self._analyses = {
            "What do the images predict?": self.screening,
            "Gene sets": self.gene_sets,
            "Where a marker lives": self.localisation,
            "Survival": self.survival,
            "Which cells carry a marker": self.marker_cells,
        }
        folds = [Fold(title, part) for title, part in self._analyses.items()]
        self.report = MenuButton(
            "Report of these results", lambda: report_entries(session, "Cohort", self._gatherer)
        )
        self.report.hide()
        for part in self._analyses.values():
            part.finished.connect(self.report.show)
        column(
            inputs,
            accordion(Fold("Learn one marker", self.learning, is_open=True), *folds),
            self.report,
            on=self,
        )

    def _gatherer(self) -> Callable[[Progress], list[Any]]:
        if not (found := [part.result for part in self._analyses.values() if part.result]):
            raise CfmError("There are no results yet. Run a screen or a survival analysis first.")
        return lambda _: [result_chapter(result) for result in found]
