"""The paper's own measure: pixel accuracy, against the distance from a marked cell."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from qtpy.QtWidgets import QVBoxLayout

from napari_cfm.base.progress import Progress, portion
from napari_cfm.relevance.evaluation import NEAR_PX, evaluate
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Label, Pane, column, listen, reveal
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.saving import save_as
from napari_cfm.widgets.teach.state import DistanceState
from napari_cfm.widgets.teach.trainer import Trainer

if TYPE_CHECKING:
    from napari_cfm.widgets.common.plot import Plot


class DistanceCheck(Pane):
    def __init__(self, results: Results, trainer: Trainer) -> None:
        super().__init__()
        self._session, self._trainer, self.state = results.session, trainer, DistanceState()
        self._runner, self.form = Runner(self._session), Form(self.state)
        self.result: dict[str, Any] | None = None
        self.plot: Plot | None = None
        tooltip = (
            "Train without each group of patients in turn, from the marks alone, and test on that group."
        )
        self.button = Button("Measure it", self._measure, tooltip)
        self.summary, self.remarks, self._plots = Label(tone="info"), Label(tone="warning"), column()
        self._outcome = column(self.summary, self.remarks, self._plots, Button("Save plot…", self._save))
        self._outcome.hide()
        self._measured_on: object = None
        self._notes: list[str] = []
        column(self.form, self.button, self._outcome, on=self)
        self.follow(results.workspace.changed, self._runner.busy_changed)
        listen(self, self._session.project_changed, self._forget)

    def refresh(self) -> None:
        project = self._session.project
        self.form.offer("target", {name: name for name in (project.colours if project else ())})
        marked = sum(len(project.marks(each.id)) > 0 for each in project.images) if project else 0
        busy = "Wait for it, or cancel it." if self._runner.busy else None
        self.button.wait_for(busy if marked > 1 else "Mark cells on the images of two patients or more.")
        is_stale = self.result is not None and self._measured_on != self._trainer.marks()
        self.remarks.say(
            " ".join(["The marks have changed since. Measure it again."] * is_stale + self._notes)
        )

    def _forget(self) -> None:
        self._runner.cancel()
        self.result = None
        self._outcome.hide()

    def _measure(self) -> None:
        read_lesson, marks, state = self._trainer.lesson(), self._trainer.marks(), replace(self.state)
        training = self._trainer.state
        method, options = (training.method, training.tile_options()) if state.of_tiles else ("cell", {})

        def work(progress: Progress) -> dict[str, Any]:
            cases, remarks = read_lesson(portion(progress, 0, 0.02))
            result = evaluate(
                cases, state.target or "", method, progress=portion(progress, 0.02, 1), **options
            )
            if not all(case.has_patient for case in cases):
                remarks.append(
                    "Images without a patient count as one each. If some share one, this is too high."
                )
            return result | {"notes": remarks + result["notes"]}

        def show(result: dict[str, Any]) -> None:
            self.result, self._measured_on, self._notes = result, marks, result["notes"]
            self._show(result)

        self._runner.run("Measuring", work, show, for_image=False)

    def _show(self, result: dict[str, Any]) -> None:
        from napari_cfm.report.paper_figures import draw_distance
        from napari_cfm.widgets.common.plot import Plot

        accuracy, model = result["pixel_accuracy"], "cell" if result["method"] == "cell" else "tile"
        self.summary.say(
            f"{result['target']}: mark cells of other classes too, to measure its pixel accuracy."
            if accuracy is None
            else f"{result['target']}, {model} model: {accuracy:.0%} of the pixels within {NEAR_PX} of "
            f"a marked cell have the right sign, validated {result['scheme']}."
        )
        if self.plot is None:
            self.plot = Plot()
            cast(QVBoxLayout, self._plots.layout()).addWidget(self.plot)
        draw_distance(self.plot.figure, result)
        self.plot.draw_idle()
        self.refresh()
        self._outcome.show()
        reveal(self._outcome)

    def _save(self) -> None:
        from napari_cfm.report.figures import save_figure
        from napari_cfm.report.paper_figures import distance_figure

        if (result := self.result) is not None:
            save_as(
                self._session,
                "distance.png",
                "Figures (*.png *.svg)",
                lambda path, _: save_figure(distance_figure(result), path),
            )
