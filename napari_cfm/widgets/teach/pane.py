"""Teach: mark cells or name those of the gallery, train, and see how well the model does on marks
it has not seen.
"""

from __future__ import annotations

import numpy as np
from qtpy.QtWidgets import QWidget

from napari_cfm.annotations.classes import standard_class
from napari_cfm.models.cell.starter import is_starter
from napari_cfm.models.model import Model
from napari_cfm.results.image import ImageResults
from napari_cfm.widgets.common.card_view import accuracy_text
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.key_row import KeyRow
from napari_cfm.widgets.common.parts import Button, Fold, Label, Pane, accordion, column, row
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.marking import Marking
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.teach.class_editor import ClassEditor
from napari_cfm.widgets.teach.distance_check import DistanceCheck
from napari_cfm.widgets.teach.marks_box import FullyMarked, MarksBox
from napari_cfm.widgets.teach.progress_check import ProgressCheck
from napari_cfm.widgets.teach.trainer import Trainer


class TeachPane(Pane):
    def __init__(
        self, results: Results, trainer: Trainer, marking: Marking, heatmaps: HeatmapLayers, gallery: QWidget
    ) -> None:
        super().__init__()
        self._results, self._trainer, self._marking, self._heatmaps = results, trainer, marking, heatmaps
        self._followed = ""
        self.accuracy, self.remark, self.gallery = Label(tone="info"), Label(tone="caveat"), gallery
        self.classes = KeyRow(self._class_clicked, with_names=True)
        self.train_button = Button(
            "Train", trainer.train, "The cell model, on the marks as they are.", primary=True
        )
        tooltip = "Train the paper's cancer and lymphocyte classifiers on tiles, and show their LRP heatmaps."
        self.paper_button = Button("As in the paper", trainer.train_tiles, tooltip)
        self.undo = Button("Undo", marking.undo)
        self.form = Form(trainer.state, "builds_on", "open_image_only")
        self.tiles = Form(trainer.state, "method", "channels", "kernel")
        self.marks, self.editor, self.progress = (
            MarksBox(marking),
            ClassEditor(marking),
            ProgressCheck(results, trainer),
        )
        self.tiles.edited.connect(lambda: self.tiles.show_fields(channels=trainer.state.method != "learnt"))
        self.fully_marked, self.distance = FullyMarked(marking), DistanceCheck(results, trainer)
        paper = (
            Label("For “As in the paper”:", "hint"),
            self.tiles,
            Fold("Accuracy against distance", self.distance),
        )
        folds = {
            "Have I marked enough?": self.progress,
            "Classes": self.editor,
            "Import, export and keys": self.marks,
            "Fully marked regions": self.fully_marked,
            "How it learns": column(self.form, *paper),
        }
        self.folds = {title: Fold(title, part) for title, part in folds.items()}
        training = row(self.train_button, Form(trainer.state, "is_live"), self.paper_button, self.undo)
        choose = Label("Choose a class, then click or brush its cells:")
        column(
            self.accuracy,
            choose,
            self.classes,
            gallery,
            training,
            self.remark,
            accordion(*self.folds.values()),
            on=self,
            spacing_px=4,
        )
        self.follow(results.changed, marking.changed, trainer.changed, trainer.runner.busy_changed)

    def _class_clicked(self, place: int) -> None:
        marking = self._marking
        name = marking.workspace.project().classes[place].name
        if marking.is_on and name == marking.active_class and not len(marking.cells.selected_ids):
            marking.stop()
        else:
            marking.choose(name)

    def refresh(self) -> None:
        marking, image, project = self._marking, self._results.image, self._results.session.project
        self.setEnabled(image is not None)
        if image is None or project is None:
            return self.accuracy.say("")
        is_marking = marking.is_on or marking.is_brushing
        self.classes.show_names(
            project.colours, marking.active_class if is_marking else None, project.counts(image.record.id)
        )
        self.undo.wait_for(None if marking.undo_title else "Nothing to undo.", quietly=True)
        self.accuracy.say(self._accuracy(image))
        is_behind = not self._trainer.is_learning and self._trainer.has_new_marks()
        self.remark.say(
            " ".join(
                filter(
                    None,
                    [
                        "The model has not learnt these marks yet: press Train." * is_behind,
                        self._trainer.remark,
                    ],
                )
            )
        )
        self._follow_class(is_marking)

    def _accuracy(self, image: ImageResults) -> str:
        models: list[Model | None] = [*image.shelf.classifiers(image.slide.stain_family, image.recipe)] or [
            image.cell_model
        ]
        own = [each for each in models if each is not None and not is_starter(each)]
        tested = {name: found for model in own for name, found in model.card.validation.items()}
        if not tested:  # about as long as the accuracy, so that the buttons below stay put
            return "Mark a few cells of two classes. The model's accuracy then appears here."
        weakest = min(tested, key=lambda name: tested[name].balanced_accuracy)
        mean = np.mean([each.balanced_accuracy for each in tested.values()])
        return f"Accuracy on held-out marks: {mean:.0%}. Lowest: {weakest}, {accuracy_text(tested[weakest])}."

    def _follow_class(self, is_marking: bool) -> None:
        name, heatmaps = self._marking.active_class, self._heatmaps
        name = name if name in heatmaps.targets else standard_class(name)
        if is_marking and name != self._followed and name in heatmaps.targets and heatmaps.shown:
            self._followed = name
            heatmaps.show_only(name)
