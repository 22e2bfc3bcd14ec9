"""Screening a table, and seeing the heatmap of any row."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from napari_cfm.cohort.results import load_results
from napari_cfm.cohort.screening import screen_cohort
from napari_cfm.cohort.settings import ScreenSettings
from napari_cfm.models.model import Model
from napari_cfm.widgets.cohort.analysis import Analysis
from napari_cfm.widgets.cohort.inputs import CohortInputs
from napari_cfm.widgets.cohort.state import AUTOMATIC, ScreenState
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.frame_table import Column, ResultsTable
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Fold, Label, column, listen
from napari_cfm.widgets.controllers.analysis import Analyser
from napari_cfm.widgets.controllers.results import Results

_MOST_SITE_COLUMNS = 500
_COLUMNS = [
    Column("feature", "Feature"),
    Column(
        "balanced_accuracy",
        "Accuracy",
        78,
        "{:.2f}",
        "Balanced accuracy on held-out patients; 0.5 is chance.",
    ),
    Column(
        "q", "q", 62, "{:.2g}", "The false discovery rate at which this feature would count as predicted."
    ),
    Column(
        "fdr_monte_carlo",
        "MC FDR",
        66,
        "{:.2g}",
        "The paper's bound: how often shuffled features are as accurate, against how often real ones are.",
    ),
    Column("sites", "Sites", 64, meaning="Whether a hit holds when each hospital or batch is tested apart."),
]


def _listed(text: str) -> list[str]:
    return [part.strip() for part in text.split(";") if part.strip()]


class ScreenAnalysis(Analysis):
    def __init__(self, results: Results, analyser: Analyser, inputs: CohortInputs) -> None:
        session, self._results, self._analyser = results.session, results, analyser
        tooltip = "Test every feature of the table. After Cancel, it goes on where it stopped."
        super().__init__(session, inputs, "Screen the table", tooltip)
        self.state = ScreenState()
        self.form = Form(self.state)
        reopen = Button("Open exported results…", self._open)
        self.options = Fold("Options", column(self.form, reopen))
        self.table = ResultsTable(_COLUMNS)
        self.verdict = Label(tone="hint")
        self._fitter = Runner(session)
        self._keep_button = Button(
            "Keep this marker's model", self._keep, "In the project, with its other markers."
        )
        self._model: Model | None = None
        self.table.chosen.connect(self._choose)
        inputs.changed.connect(self._offer_columns)
        listen(self, session.slide_changed, self._image_changed)
        self.form.edited.connect(self._show_columns)
        self._offer_columns()
        self.arrange([self.options], [self.table, self.verdict, self._keep_button])

    def _offer_columns(self) -> None:
        names = self.inputs.table.names if self.inputs.table else []
        names = names if len(names) <= _MOST_SITE_COLUMNS else []
        self.form.offer("site_column", AUTOMATIC | {name: name for name in names})

    def start(self) -> None:
        cases, table, given = self.inputs.cases(), self.inputs.table, asdict(self.state)
        assert table is not None
        features = _listed(given.pop("features"))
        given |= {name: _listed(given[name]) for name in ("positive", "negative")}
        del given["shows_monte_carlo"]
        given["permutations"] = given["permutations"] or None
        given["folds"] = "sites" if given.pop("sites_apart") else "patients"

        def work(progress: Any) -> Any:

            return screen_cohort(
                cases, table, ScreenSettings.checked(**given), features=features, progress=progress
            )

        self.run("Screening", work)

    def _open(self) -> None:

        if folder := dialogs.folder("Choose the folder of a screen"):
            self.run("Opening", lambda progress: load_results(folder))

    def show_result(self, result: Any) -> None:
        self._fitter.cancel()
        self._drop_marker()
        self.options.set_open(False)
        self.table.show_frame(result.frame)
        self.table.view.setColumnHidden(len(_COLUMNS) - 1, bool((result.frame["sites"] == "").all()))
        self._show_columns()
        self.verdict.say("Choose a row to see its heatmap on the open image.")
        super().show_result(result)
        self.summary.say(f"{result.table_name}: {result.summary()}")

    def _show_columns(self) -> None:
        self.table.view.setColumnHidden(len(_COLUMNS) - 2, not self.state.shows_monte_carlo)

    def _drop_marker(self) -> None:
        """Stepping through the rows must not pile up layers."""
        if self._model is not None:
            heatmap = self.session.heatmaps.get(self._model.card.targets[0])
            if heatmap is not None and heatmap.model_identity == self._model.identity:
                self.session.remove_heatmap(heatmap.target)
                self._results.renew()
        self._model = None
        self._keep_button.hide()

    def _choose(self, row: int) -> None:
        results = self.result
        self._drop_marker()
        self._describe(row)
        self._fitter.run(
            "Fitting its model", lambda progress: results.model(row), self._fitted, for_image=False
        )

    def _describe(self, row: int) -> None:
        text, is_trusted = self.result.describe(row)
        waiting = " Open an image to see its heatmap." if self.session.slide is None else ""
        self.verdict.say(text + waiting, "info" if is_trusted else "warning")

    def _fitted(self, model: Model) -> None:
        self._model = model
        self._keep_button.show()
        if self.session.slide is not None:
            self._analyser.try_out(model)

    def showEvent(self, event: Any) -> None:
        if self._model is not None and self._model.card.targets[0] not in self.session.heatmaps:
            self._image_changed()

    def _image_changed(self) -> None:
        if self._model is not None and self.table.current is not None:
            self._describe(self.table.current)
            if self.isVisible():
                self._fitted(self._model)

    def _keep(self) -> None:
        if self._model is not None:
            self._results.workspace.study().add_model(self._model)
            self._keep_button.hide()
