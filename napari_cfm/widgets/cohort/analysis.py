"""What a cohort's analyses share: a button, progress, a sentence, a table, a plot and Export."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from napari_cfm.widgets.cohort.inputs import CohortInputs
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.jobs import Runner, Work
from napari_cfm.widgets.common.parts import Button, Label, column
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.saving import save_to

_PLOT_PX_PER_INCH = 78


class Analysis(QWidget):
    """A subclass lays itself out with `arrange`, and says what it `waits_for`."""

    finished = Signal()

    def __init__(self, session: Session, inputs: CohortInputs, action: str, tooltip: str) -> None:
        super().__init__()
        self.session, self.inputs = session, inputs
        self.result: Any = None
        self.start_button = Button(action, self.start, tooltip, primary=True)
        self.runner = Runner(session)
        self.summary, self.remarks = Label(), Label(tone="warning")
        self.plot: Any = None
        self._plot_holder = column()
        self.export_button = Button("Export…", self._export, "Tables as CSV, and the plot as PNG and SVG.")
        inputs.changed.connect(self.refresh)
        self.runner.busy_changed.connect(self.refresh)

    def arrange(self, before: list[Any], after: list[Any]) -> None:
        """`before` is what to ask the user, and `after` shows the result."""
        self._outcome = column(self.summary, self.remarks, *after, self._plot_holder, self.export_button)
        self._outcome.hide()
        column(*before, self.start_button, self._outcome, on=self)
        self.setContentsMargins(4, 0, 4, 8)
        self.refresh()

    def waits_for(self) -> str | None:
        return self.inputs.missing()

    def start(self) -> None:
        raise NotImplementedError

    def refresh(self) -> None:
        self.start_button.wait_for(
            "Wait, or cancel." if self.runner.busy else self.waits_for(), quietly=self.runner.busy
        )

    def run(self, title: str, work: Work) -> None:
        self.runner.run(title, work, self.show_result, for_image=False)

    def show_result(self, result: Any) -> None:
        from napari_cfm.report import cohort_figures
        from napari_cfm.widgets.common.plot import Plot

        self.result = result
        self.summary.say(result.summary())
        doubts = [note for note in getattr(result, "notes", ()) if note.startswith("Image")]
        self.remarks.say(
            "\n".join([*doubts[:3], f"… and {len(doubts) - 3} more."] if len(doubts) > 3 else doubts)
        )
        if self.plot is None:
            self.plot = Plot()
            self._plot_holder.layout().addWidget(self.plot)  # type: ignore[union-attr]
        self.plot.setFixedHeight(round(_PLOT_PX_PER_INCH * cohort_figures.height_in(result)))
        self.plot.figure.clear()
        cohort_figures.draw(self.plot.figure, result)
        self.plot.draw_idle()
        self._outcome.show()
        self.finished.emit()

    def forget(self) -> None:
        self.runner.cancel()
        self.result = None
        self._outcome.hide()
        self.refresh()

    def _export(self) -> None:
        from napari_cfm.report.cohort_figures import export

        folder, result = dialogs.folder("Choose a folder for the results"), self.result
        if folder is None:
            return
        taken = ", ".join(name for name in result.TABLES if (folder / name).exists())
        if taken and not dialogs.confirm(f"{folder.name} already holds {taken}. Replace?", "Replace"):
            return
        save_to(self.session, folder, lambda path, _: export(result, path))
