"""The project's marker models: how well each predicts, its heatmap, and what it says of the open image."""

from __future__ import annotations

from functools import partial
from typing import cast

from napari_cfm.base.progress import Progress
from napari_cfm.cohort.reliability import judge
from napari_cfm.cohort.training import verdict
from napari_cfm.models.model import Model, beats_chance
from napari_cfm.models.suitability import misfit
from napari_cfm.relevance.scores import image_score, scores_images
from napari_cfm.widgets.cohort.state import MarkerChoice
from napari_cfm.widgets.common.card_view import CardView
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Fold, Label, Pane, column, reveal, row
from napari_cfm.widgets.controllers.analysis import Analyser
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.saving import load_models, save_models


class MarkerBox(Pane):
    def __init__(self, results: Results, analyser: Analyser, heatmaps: HeatmapLayers) -> None:
        super().__init__()
        self._results, self._analyser, self._heatmaps, self.state = (
            results,
            analyser,
            heatmaps,
            MarkerChoice(),
        )
        self._runner, self._scored = Runner(results.session), cast(object, None)
        self.choice, self.verdict, self.card, self.score = Form(self.state), Label(), CardView(), Label()
        self.map_button = Button(
            "Show its heatmap", self._map, "Where the image speaks for high or low.", primary=True
        )
        self._save = Button("Save…", lambda: save_models(results.session, [self.model] if self.model else []))
        self._about = column(self.choice, self.verdict, self.score, Fold("Its accuracy", column(self.card)))
        self._none = Label(
            "Learn a marker from spots or an IHC section below, or from a cohort's table.", "hint"
        )
        column(
            self._none,
            self._about,
            row(self.map_button, self._save, Button("Load…", partial(load_models, results.workspace))),
            on=self,
        )
        self.choice.edited.connect(self.refresh)
        self.follow(results.changed)

    @property
    def model(self) -> Model | None:
        return self._results.workspace.shelf.markers().get(self.state.model or "")

    def take(self, model: Model) -> None:
        """A newly trained one."""
        self.state.model = model.card.targets[0]
        self._results.workspace.study().add_model(model)
        reveal(self)
        if (slide := self._results.session.slide) is not None and not slide.is_whole_slide:
            self._results.session.attempt(self._map)

    def refresh(self) -> None:
        chosen = self.state.model
        self.choice.offer("model", {name: name for name in self._results.workspace.shelf.markers()})
        model, slide = self.model, self._results.session.slide
        self._none.setVisible(model is None)
        self._about.setVisible(model is not None)
        self.map_button.wait_for(None if model and slide else "It needs a marker and an image.", quietly=True)
        self._save.wait_for(None if model else "Learn a marker first.", quietly=True)
        if self._scored != (model, slide) or chosen != self.state.model:
            self.score.say("")
        if model is not None:
            self.verdict.say(verdict(model), "info" if beats_chance(model) else "warning")
            self.card.show_models([model])

    def _map(self) -> None:
        model, slide = self.model, self._results.require().slide
        assert model is not None
        model.downsample_for(slide)  # it refuses another stain

        def describe(progress: Progress) -> str:
            score = image_score(model, slide, progress)
            caveat = f" {model.remark_on(slide)}".rstrip()
            sentence = judge(model, score, misfit(slide, model)).sentence
            return f"This image scores {score:+.2f}. {sentence[:1].upper()}{sentence[1:]}{caveat}"

        def show_score(text: str) -> None:
            self._scored = model, slide
            self.score.say(text if self.model is model else "")

        def mapped() -> None:
            self._results.show_heatmap(model.card.targets[0])
            if scores_images(model):
                self._runner.run("Scoring", describe, show_score)

        self._analyser.map([model], mapped)
