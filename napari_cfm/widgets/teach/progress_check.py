"""When to stop marking: the learning curve and the confusion matrix."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from qtpy.QtWidgets import QVBoxLayout

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.models.cell.learning import Confusion, LearningCurve
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.results.teaching import Lesson
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Label, Pane, column, listen, reveal
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.teach.trainer import Trainer

if TYPE_CHECKING:
    from napari_cfm.widgets.common.plot import Plot

_FEW_CELLS = 20  # of a class: below this its accuracy is uncertain by over a tenth
_WORTHWHILE_GAIN = 0.01  # for a doubling of the cells


class _Check(NamedTuple):
    confusion: Confusion
    curve: LearningCurve
    remarks: list[str]


class ProgressCheck(Pane):
    def __init__(self, results: Results, trainer: Trainer) -> None:
        super().__init__()
        self._session = session = results.session
        self._workspace, self._trainer = results.workspace, trainer
        self.result: _Check | None = None
        tooltip = "Test the cell model on marked cells that it has not learnt from."
        self.check_button = Button("Draw the learning curve", self._check, tooltip, primary=True)
        self._runner, self.stale = Runner(session), Label(tone="warning")
        self.advice, self.scheme = Label(tone="info"), Label(tone="hint")
        self.remarks = Label(tone="warning")
        self._plots = column()
        self.plots: list[Plot] = []
        self._results = column(self.stale, self.advice, self.remarks, self._plots, self.scheme)
        self._results.hide()
        column(self.check_button, self._results, on=self)
        self.follow(self._workspace.changed)
        listen(self, session.slide_changed, self._forget)
        self._checked: Any = None

    def _marks(self) -> list[np.ndarray]:
        """Marks are immutable, so the same arrays mean the same marks."""
        project = self._session.project
        return [project.marks(each.id) for each in project.images] if project else []

    def refresh(self) -> None:
        marks = self._marks()
        self.check_button.wait_for(None if any(map(len, marks)) else "Mark some cells first.")
        is_stale = self._checked is not None and list(map(id, marks)) != list(map(id, self._checked))
        self.stale.say("The marks have changed since. Draw it again." if is_stale else "")

    def _forget(self) -> None:
        self._runner.cancel()
        self._results.hide()

    def _check(self) -> None:
        project, marks = self._workspace.project(), self._marks()
        accepted = sum(project.provenance(each)["source"].count("accepted") for each in marks)

        def task(learner: LiveLearner, lesson: Lesson, progress: Progress) -> _Check:
            confusion = learner.validation(portion(progress, 0, 0.25))
            if not confusion.counts.any():
                raise CfmError("The marked cells lie too close together to test on. Mark some further apart.")
            flattered = (
                [f"Accepted cells ({accepted:,}) make the model look better than it is."] if accepted else []
            )
            return _Check(
                confusion,
                learner.learning_curve(portion(progress, 0.25, 1)),
                lesson.remarks + learner.flattery + flattered,
            )

        def show(result: _Check) -> None:
            self.result, self._checked = result, marks
            self.advice.say(advice(result.confusion, result.curve))
            scheme = f"Tested on cells that training did not see ({result.confusion.scheme})."
            self.scheme.say(f"{scheme} The band shows how much the parts differ.")
            self.remarks.say(" ".join(result.remarks))
            self._draw(result)
            self.refresh()
            self._results.show()
            reveal(self._results)

        self._runner.run("Checking", self._trainer.with_learner(task), show, for_image=False)

    def _draw(self, result: _Check) -> None:
        from napari_cfm.widgets.common.plot import Plot

        if not self.plots:
            self.plots = [Plot(170), Plot(250)]
            for plot in self.plots:
                cast(QVBoxLayout, self._plots.layout()).addWidget(plot)
        _draw_curve(self.plots[0], result.curve)
        _draw_matrix(self.plots[1], result.confusion)


def advice(confusion: Confusion, curve: LearningCurve) -> str:
    """Whether more marks are likely to help, and of which class."""
    totals = confusion.counts.sum(axis=1)
    tested = np.flatnonzero(totals)
    recalls = confusion.counts.diagonal()[tested] / totals[tested]
    low, high = confusion.interval
    summary = (
        f"On average {recalls.mean():.0%} of a class's cells are named right (95% interval {low:.0%} "
        f"to {high:.0%})."
    )
    if few := [confusion.classes[index] for index in tested if totals[index] < _FEW_CELLS]:
        return f"{summary} That rests on few cells: mark at least {_FEW_CELLS} of {', '.join(few)}."
    weakest = f"The weakest class is {confusion.classes[tested[recalls.argmin()]]} ({recalls.min():.0%})."
    half = np.interp(np.log(curve.cells[-1] / 2), np.log(np.maximum(curve.cells, 1)), curve.accuracy)
    if curve.accuracy[-1] - half >= _WORTHWHILE_GAIN:
        return f"{summary} The curve still rises, so more marks should help. {weakest}"
    return f"{summary} The curve has levelled off: more cells like these will add little. {weakest}"


def _draw_curve(plot: Plot, curve: LearningCurve) -> None:
    from matplotlib.ticker import NullLocator, PercentFormatter

    axes = plot.axes()
    low, high = (np.clip(curve.accuracy + sign * curve.spread, 0, 1) for sign in (-1, 1))
    axes.fill_between(curve.cells, low, high, color="#2f6fb5", alpha=0.2, linewidth=0)
    axes.plot(curve.cells, curve.accuracy, "o-", color="#2f6fb5", clip_on=False)
    axes.set(
        xscale="log",
        xlabel="Marked cells learnt from",
        ylabel="Named right",
        ylim=(min(low.min(), 0.7) - 0.03, 1),
    )
    axes.set_xticks(curve.cells, [f"{count:,}" for count in curve.cells])
    axes.xaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    plot.draw_idle()


def _draw_matrix(plot: Plot, confusion: Confusion) -> None:
    from napari_cfm.report.figures import plain

    used = np.flatnonzero(confusion.counts.sum(axis=0) + confusion.counts.sum(axis=1))
    counts = confusion.counts[np.ix_(used, used)]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    names = [
        plain(textwrap.fill(confusion.classes[index], 12, max_lines=2, placeholder="…")) for index in used
    ]
    axes = plot.axes()
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto")
    for (row, place), count in np.ndenumerate(counts):
        colour = "white" if shares[row, place] > 0.5 else "black"
        axes.text(place, row, f"{count:,}", ha="center", va="center", color=colour, fontsize=9)
    axes.set_xticks(range(len(names)), names, rotation=35, ha="right", rotation_mode="anchor", fontsize=9)
    axes.set_yticks(range(len(names)), names, fontsize=9)
    axes.set(xlabel="The model says", ylabel="You marked")
    plot.draw_idle()
