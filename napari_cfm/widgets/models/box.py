"""The project's organ, the model that names the cells of this stain, and how good that is."""

from __future__ import annotations

from functools import partial

from napari_cfm.annotations.named_regions import free_name
from napari_cfm.models.cell.starter import is_starter, starter_for
from napari_cfm.models.model import Model
from napari_cfm.models.organs import ORGAN_CHOICES
from napari_cfm.project.attachments import USES_STARTER
from napari_cfm.results.recipe import STARTER
from napari_cfm.widgets.common.card_view import CardView
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Pane, column, row
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.saving import load_models, save_models
from napari_cfm.widgets.models.state import ModelState


class ModelBox(Pane):
    def __init__(self, results: Results) -> None:
        super().__init__()
        self._results, self.state, self.card = results, ModelState(), CardView()
        self.form = Form(self.state)
        self._save = Button(
            "Save model…",
            lambda: save_models(results.session, self._own()),
            "To share it, or to use it in another project.",
        )
        column(
            self.form,
            self.card,
            row(self._save, Button("Load model…", partial(load_models, results.workspace))),
            on=self,
        )
        self.form.edited.connect(
            lambda name, value: results.session.attempt(partial(self._change, name, value))
        )
        self.follow(results.changed)

    def _in_use(self) -> list[Model]:
        if (image := self._results.image) is None:
            return []
        models = [image.cell_model, *image.shelf.classifiers(image.slide.stain_family, image.recipe)]
        return list({id(each): each for each in models if each is not None}.values())

    def _own(self) -> list[Model]:
        return [each for each in self._in_use() if not is_starter(each)]

    def _change(self, name: str, value: str) -> None:
        image, study = self._results.require(), self._results.workspace.study()
        if name == "organ":
            return study.change_recipe(organ=value)
        if image.record.data.get(USES_STARTER):
            study.project.set_image_data(USES_STARTER, None, image.record.id)
        study.change_recipe(cell_models=study.recipe.cell_models | {image.slide.stain_family: value})

    def refresh(self) -> None:
        if (image := self._results.image) is None:
            return
        stain, organ = image.slide.stain_family, image.recipe.organ
        starter, own = starter_for(stain, organ), image.shelf.cell_models(stain)
        options = {starter.card.title if starter else "None: nuclei get no class": STARTER}
        for name, model in own.items():
            options[free_name(model.card.title, options)] = name
        self.form.offer("model", options)
        self.form.offer("organ", ORGAN_CHOICES | ({} if organ in ORGAN_CHOICES.values() else {organ: organ}))
        self.state.update(
            organ=organ, model=next((name for name, each in own.items() if each is image.cell_model), STARTER)
        )
        self.card.show_models(self._in_use())
        self._save.wait_for(None if self._own() else "Teach a model first.", quietly=True)
