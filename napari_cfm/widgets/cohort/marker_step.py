"""Step 5: learn a molecular marker from a table, or from a measurement on the section, and map it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QCompleter, QWidget

from napari_cfm.base.progress import Progress
from napari_cfm.widgets.cells.model_shelf import ModelShelf
from napari_cfm.widgets.cells.model_view import CardView, ModelFiles
from napari_cfm.widgets.cohort.inputs import CohortInputs
from napari_cfm.widgets.cohort.measurements import MeasurementBox
from napari_cfm.widgets.cohort.state import MarkerState
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Fold, Label, accordion, column, listen, reveal
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.heatmaps.mapper import Mapper
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session

if TYPE_CHECKING:
    from napari_cfm.cohort.tables.feature_table import FeatureTable
    from napari_cfm.models.model import Model

_LONGEST_LIST = 300  # beyond it, the marker's name is typed


class MarkerStep(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._shelf = session, session.service(ModelShelf)
        self._table: FeatureTable | None = None
        self._known: dict[str, Model] = {}
        self.inputs = CohortInputs(session)
        self.state = state = MarkerState()
        self.form, self.more = (
            Form(state, "listed", "typed", "positive", "negative"),
            Form(state, "split", "method"),
        )
        self.choice, self._is_typed = Form(state, "model"), False
        self.train_button = Button("Train marker model", self._train, primary=True)
        self.bar, self.map_bar = JobBar(session), JobBar(session)

        self.verdict, self.card, self.score = Label(), CardView(), Label()
        self.map_button = Button("Show its heatmap", self._map, "Where the image speaks for high or low.")
        self._results = column(
            self.choice, self.verdict, self.card, self.map_button, self.map_bar, self.score
        )
        self.files = ModelFiles(session, self._chosen)
        more = Fold("More settings", self.more)
        training = self.inputs, self.form, more, self.train_button, self.bar
        self.measurements = MeasurementBox(session, self._trained)
        self.sources = (
            Fold("From a table of patients' values", column(*training), is_open=True),
            Fold("From spots or IHC on the section", self.measurements),
        )
        column(accordion(*self.sources), self._results, self.files, on=self)

        self.inputs.changed.connect(self._inputs_changed)
        state.events.listed.connect(self._marker_chosen)
        state.events.typed.connect(self._marker_chosen)
        state.events.model.connect(self._show_model)
        listen(self, session.models_changed, self._models_changed)
        listen(self, session.slide_changed, self._show_model)
        listen(self, session.project_changed, self.bar.cancel)
        self._inputs_changed()
        self._models_changed()

    @property
    def marker(self) -> str | None:
        if self._table is None or not self._is_typed:
            return self.state.listed if self._table is not None else None
        typed = self.state.typed.strip()
        return typed if typed in self._names else self._by_spelling.get(typed.casefold())

    def _inputs_changed(self) -> None:
        if self.inputs.table is not self._table or self._table is None:
            self._table = self.inputs.table
            names = list(self._table.names) if self._table else []
            self._names, self._by_spelling = set(names), {name.casefold(): name for name in names}
            self._is_typed = is_long = len(names) > _LONGEST_LIST
            self.form.offer("listed", {} if is_long else {name: name for name in names})
            self.form.show_fields(listed=not is_long, typed=is_long)
            completer = QCompleter(names if is_long else [], self.form["typed"].native)
            completer.setCaseSensitivity(Qt.CaseSensitivity.CaseInsensitive)
            completer.setFilterMode(Qt.MatchFlag.MatchContains)
            self.form["typed"].native.setCompleter(completer)
        self.form.setVisible(self._table is not None)
        self._marker_chosen()

    def _marker_chosen(self) -> None:
        is_known = self._table is not None and self.marker in self._names
        classes = (
            {name: name for name in self._table.choices(self.marker)}
            if self._table and self.marker and is_known
            else {}
        )
        self.form.offer("positive", {"(the usual class)": None} | classes)
        self.form.offer("negative", {"(all others)": None} | classes)
        self.form.show_fields(positive=bool(classes), negative=bool(classes))
        self.more["split"].enabled = not classes
        self.train_button.wait_for(self.inputs.missing() or (None if self.marker else "Choose a marker."))

    def _train(self) -> None:
        from napari_cfm.cohort.training import train_from_table

        assert self.marker is not None and self._table is not None
        train = partial(
            train_from_table,
            self.inputs.cases(),
            self._table,
            self.marker,
            method=self.state.method,
            positive=self.state.positive,
            negative=self.state.negative,
            quantile=(self.state.split or None) if self.more["split"].enabled else None,
        )
        self.bar.run("Training", lambda progress: train(progress=progress), self._trained, for_image=False)

    def _trained(self, model: Model) -> None:
        self._session.service(Results).forget_heatmap(model.card.targets[0])
        self._shelf.keep(model)
        reveal(self._results)
        if (slide := self._session.slide) is not None and not slide.is_whole_slide:
            self._map()

    @property
    def model(self) -> Model | None:
        return self._session.marker_models.get(self.state.model or "")

    def _chosen(self) -> list[Model]:
        return [] if self.model is None else [self.model]

    def _models_changed(self) -> None:
        models = self._session.marker_models
        if models != self._known or not models:
            new = [name for name, model in models.items() if self._known.get(name) is not model]
            self._known = dict(models)
            self.choice.offer("model", {name: name for name in models})
            self.choice.setVisible(len(models) > 1)
            if new:
                self.state.model = new[-1]
            self._show_model()

    def _show_model(self) -> None:
        model = self.model
        self._results.setVisible(model is not None)
        self.files.refresh()
        self.score.say("")
        if model is not None:
            from napari_cfm.cohort.reliability import beats_chance
            from napari_cfm.cohort.training import verdict

            self.verdict.say(verdict(model), "info" if beats_chance(model) else "warning")
            self.card.show_models([model])
            self.map_button.wait_for("Open an image first." if self._session.slide is None else None)

    def _map(self) -> None:
        from napari_cfm.relevance.scores import image_score, scores_images

        model, slide = self.model, self._session.slide
        assert slide is not None and model is not None

        def describe(progress: Progress) -> str:
            from napari_cfm.cohort.reliability import judge
            from napari_cfm.models.card import NO_TEST
            from napari_cfm.models.suitability import misfit

            score = image_score(model, slide, progress)
            caveat = f" {NO_TEST}" if slide.name in model.card.trained_on.images else ""
            sentence = judge(model, score, misfit(slide, model)).sentence
            return (
                f"{model.card.targets[0]}: this image scores {score:+.2f}. "
                f"{sentence[:1].upper()}{sentence[1:]}{caveat}"
            )

        def show_score(text: str) -> None:
            if self.model is model:
                self.score.say(text)

        def mapped() -> None:
            self._session.service(HeatmapLayers).show_only(model.card.targets[0])
            if scores_images(model):
                self.map_bar.run("Scoring", describe, show_score)

        self._session.service(Mapper).map([model], self.map_bar, then=mapped)
