"""Step 3: train on the marked cells, and see how well the result validates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from magicgui.widgets import CheckBox, ComboBox
from qtpy.QtWidgets import QWidget

from napari_cfm.annotations.classes import UNCLASSIFIED, standard_class
from napari_cfm.annotations.project import counted
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.widgets.jobs import JobBar
from napari_cfm.widgets.model_shelf import ModelShelf
from napari_cfm.widgets.model_view import CardView, ModelFiles
from napari_cfm.widgets.parts import Button, Label, column, form, listen
from napari_cfm.widgets.session import Session
from napari_cfm.widgets.workspace import Workspace

if TYPE_CHECKING:
    from napari_cfm.annotations.cases import Case
    from napari_cfm.models.model import Model

_METHODS = [
    ("Single cells (recommended)", "cell"),
    ("The paper's tiles, fast", "fast"),
    ("The paper's tiles, exactly (slow)", "paper"),
]
_IMAGES = [("All images of the project", False), ("The open image only", True)]
_TILE_TARGETS = ("cancer", "lymphocyte")


class TrainStep(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._workspace = session, session.service(Workspace)
        self._shelf = session.service(ModelShelf)
        self.method, self.images = ComboBox(choices=_METHODS), ComboBox(choices=_IMAGES)
        self.refine = CheckBox(text="Build on the starter model (breast H&&E)")
        self.marked = Label(tone="hint")
        self.train_button = Button("Train", self._train, primary=True)
        self.bar, self.remark = JobBar(session), Label(tone="warning")
        self.card, self.files = CardView(), ModelFiles(session, lambda: session.models)
        settings = form({"Method": self.method, "Learn from": self.images})
        column(
            settings,
            self.refine,
            self.marked,
            self.train_button,
            self.bar,
            self.remark,
            self.card,
            self.files,
            on=self,
        )
        for field in (self.method, self.images, self.refine):
            field.changed.connect(self._refresh)
        listen(self, self._workspace.changed, self._refresh)
        listen(self, session.models_changed, self._show_models)
        listen(self, session.project_changed, self.bar.cancel)
        self._show_models()

    def showEvent(self, event: object) -> None:
        self._refresh()
        self._show_models()

    def _refresh(self) -> None:
        if not self.isVisible():  # counting every image's cells must not slow a click down
            return
        project, image = self._session.project, self._workspace.image
        ids = (
            []
            if project is None
            else [each.id for each in project.images if each.id == image or not self.images.value]
        )
        by_image = [+Counter(project.counts(each)) for each in ids if project is not None]
        counts = sum(by_image, Counter())
        del counts[UNCLASSIFIED]
        images = sum(map(bool, by_image))
        self.marked.say(
            f"{counted(counts.total())} of {len(counts)} classes in {counted(images, 'image')}."
            if counts
            else ""
        )
        self.train_button.wait_for(None if counts else "Mark some cells first, in step 2.")

    def _show_models(self) -> None:
        if self.isVisible():
            self.card.show_models(self._session.models)
            self.files.refresh()

    def _train(self) -> None:
        self.remark.say("")
        self.bar.run(
            "Training",
            partial(_train_tiles, self._workspace.cases(), self.method.value),
            self._trained,
            for_image=False,
        )

    def _trained(self, result: tuple[list[Model], list[str]]) -> None:
        models, problems = result
        self._shelf.keep(*models)
        self.remark.say(" ".join(problems))


def _train_tiles(cases: Sequence[Case], method: str, progress: Progress) -> tuple[list[Model], list[str]]:
    """The paper's two classifiers. One that cannot be trained is named, and the other is still made."""
    from napari_cfm.models.examples import class_counts
    from napari_cfm.models.training import train

    marked = list(class_counts(cases))
    targets = [
        name for wanted in _TILE_TARGETS for name in marked if standard_class(name) == wanted
    ] or marked
    models, problems = [], []
    for index, target in enumerate(targets):
        part = portion(progress, index / len(targets), (index + 1) / len(targets))
        try:
            models.append(train(cases, target, method, progress=part))
        except CfmError as error:
            problems.append(str(error))
    if not models:
        raise CfmError(problems[0] if problems else "No cells are marked yet. Mark some in step 2.")
    return models, problems
