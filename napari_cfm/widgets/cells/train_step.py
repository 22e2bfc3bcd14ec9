"""Step 3: train on the marked cells, and see how well the result validates."""

from __future__ import annotations

import math
from collections import Counter
from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtWidgets import QWidget

from napari_cfm.annotations.classes import UNCLASSIFIED
from napari_cfm.project.project import counted
from napari_cfm.widgets.cells.learner import Learner, starter
from napari_cfm.widgets.cells.live import LiveSwitch
from napari_cfm.widgets.cells.model_view import CardView, ModelFiles, describe
from napari_cfm.widgets.cells.state import STARTS
from napari_cfm.widgets.cells.trainer import Trainer
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Fold, Label, column, listen, reveal, row
from napari_cfm.widgets.heatmaps.mapper import Mapper
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    from napari_cfm.models.model import Model

_MAPPED_AT_ONCE_PX = 4 * 10**6


class TrainStep(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._workspace = session, session.service(Workspace)
        self._learner, self._trainer = session.service(Learner), session.service(Trainer)
        self._shown: tuple[Model, ...] | None = None
        self.form = Form(self._learner.state)
        self.marked, self.live = Label(tone="hint"), LiveSwitch(session)
        self.train_button = Button("Train", self._train, primary=True)
        tooltip = "Train the paper's cancer and lymphocyte classifiers, and show their LRP heatmaps."
        self.paper_button = Button("As in the paper", self._train_tiles, tooltip)
        self.bar, self.remark = JobBar(session), Label(tone="warning")
        self.card, self.files = CardView(), ModelFiles(session, lambda: session.models)
        self.about_starter = Label(tone="hint")
        self._starter_box = Fold("About the starter model", column(self.about_starter))
        self._starter_box.toggled.connect(self._describe_starter)
        results = self.bar, self.remark, self.card, self._starter_box, self.files
        column(
            self.form, self.marked, row(self.train_button, self.paper_button), self.live, *results, on=self
        )

        for signal in (self._workspace.changed, self._learner.changed, session.models_changed):
            listen(self, signal, self._refresh)
        listen(self, self._trainer.remarked, self.remark.say)
        listen(self, self._learner.stain_changed, partial(self.remark.say, ""))
        listen(self, session.project_changed, self.bar.cancel)

    def showEvent(self, event: object) -> None:
        self._refresh()

    def _refresh(self) -> None:
        if not self.isVisible():  # counting every image's cells must not slow a click down
            return
        session, learner, is_cell = self._session, self._learner, self._learner.state.method == "cell"
        self.form["start"].offer({text: start for text, start in STARTS.items() if start in learner.starts})
        self.form.follow()
        self.form.show_fields(start=is_cell)
        self.live.setVisible(is_cell)
        self.paper_button.setVisible(is_cell)
        self._starter_box.setVisible(not session.models)
        by_image = self._marked_by_image()
        counts = sum(by_image, Counter())
        classes = "1 class" if len(counts) == 1 else f"{len(counts)} classes"
        self.marked.say(
            f"{counted(counts.total())} of {classes} in {counted(len(by_image), 'image')}." if counts else ""
        )
        waiting = None
        if not counts:
            without = (
                " The starter makes heatmaps without any: see step 4." if "starter" in learner.starts else ""
            )
            waiting = f"Mark some cells first, in step 2.{without}"
        self.paper_button.wait_for(waiting, quietly=True)
        if len(counts) == 1 and is_cell and learner.start == "nothing":
            waiting = "Mark cells of a second class, to tell them apart from."
        self.train_button.wait_for(waiting)
        if session.models is not self._shown:
            self._shown = session.models
            self.card.show_models(session.models)
            self.files.refresh()

    def _describe_starter(self, is_open: bool) -> None:
        if is_open:
            Job(
                self._session, lambda _: describe([starter()]), self.about_starter.say, for_image=False
            ).start()

    def _marked_by_image(self) -> list[Counter[str]]:
        if (project := self._session.project) is None:
            return []
        counts = (+Counter(project.counts(image) | {UNCLASSIFIED: 0}) for image in self._learner.images())
        return [each for each in counts if each]

    def _train(self) -> None:
        self._trainer.train(self.bar, self._show)

    def _train_tiles(self) -> None:
        self._learner.state.method = "fast"
        self._train()

    def _show(self) -> None:
        session, slide = self._session, self._session.slide
        reveal(self.card)
        if slide is not None and session.models and math.prod(slide.shape) <= _MAPPED_AT_ONCE_PX:
            for target in [each for each in session.heatmaps if session.model_for(each) is None]:
                session.service(Results).forget_heatmap(target)
            session.service(Mapper).map(session.models, self.bar)
