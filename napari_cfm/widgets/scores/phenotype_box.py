"""Fluorescence: a threshold for each channel, and phenotypes such as CD8+ CK-."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QLineEdit, QListWidget

from napari_cfm.base.errors import CfmError
from napari_cfm.project.project import Project, counted
from napari_cfm.scores.phenotypes import MAX_PHENOTYPES, Phenotypes, PhenotypeSettings, parse_phenotype
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.parts import Button, column, row
from napari_cfm.widgets.controllers.image_layers import ImageLayers
from napari_cfm.widgets.controllers.outlines import Outlines
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.scores.histogram import Histogram
from napari_cfm.widgets.scores.recipe_pane import RecipePane
from napari_cfm.widgets.scores.state import PhenotypeState

_MOST_MARKS = 100  # of a phenotype


class PhenotypeBox(RecipePane):
    """While a threshold is being set, the image shows its channel and the cells that pass it."""

    def __init__(self, results: Results, outlines: Outlines, images: ImageLayers) -> None:
        super().__init__(results, "phenotypes")
        self._outlines, self._images, self.state = outlines, images, PhenotypeState()
        self.phenotypes: Phenotypes | None = None
        self.form, self.histogram = Form(self.state), Histogram()
        self.rule, self.rules = QLineEdit(), QListWidget()
        self.rules.setFixedHeight(66)
        add = Button("Add", self._add_rule)
        listed = row(
            self.rules,
            column(Button("Remove", self._remove_rule), Button("Show", partial(self._preview, None))),
        )
        marking = Button(
            "Make training marks", self._mark, f"Up to {_MOST_MARKS} cells of each phenotype become marks."
        )
        column(self.form, self.histogram, row(self.rule, add), listed, marking, on=self)
        self.rule.returnPressed.connect(add.button.click)
        self.form.edited.connect(self._edited)
        self.histogram.dragged.connect(lambda _, value: self._edited("threshold", float(f"{value:.4g}")))
        self._reader = Refresher(self.session, self._prepare, self._show, on_error=lambda _: self._show(None))
        self.follow(results.changed)

    def refresh(self) -> None:
        self.follow_departure()
        self._reader.request()

    def hideEvent(self, event: Any) -> None:
        if not self.session.closed:
            self._preview(None)

    def _edited(self, name: str, value: Any) -> None:
        if name == "is_own":
            return self.own_chosen()
        if name == "threshold":
            self.state.threshold = value
            self.change(cutoffs=self._settings().thresholds | {self.state.channel: value})
        self._preview(self.state.channel)
        self._reader.request()

    def _preview(self, channel: str | None) -> None:
        channels = self.phenotypes.measured.channels if self.phenotypes else ()
        self._outlines.show_channel(channel)
        self._images.single_out(channels.index(channel) if channel in channels else None)

    def _settings(self) -> PhenotypeSettings:
        return self.results.require().recipe.phenotypes

    def _current(self) -> Phenotypes:
        if self.phenotypes is None:
            raise CfmError("The cells are not measured yet. Analyse the image first.")
        return self.phenotypes

    def _add_rule(self) -> None:
        channels, text = self._current().measured.channels, self.rule.text().strip()
        name, others = parse_phenotype(text, channels)[0], []
        for each in self._settings().phenotypes:
            with suppress(CfmError):  # it may be for another image's channels
                if parse_phenotype(each, channels)[0] == name:
                    continue
            others.append(each)
        if len(others) >= MAX_PHENOTYPES:
            raise CfmError(f"There can be {MAX_PHENOTYPES} phenotypes at most. Remove one first.")
        self._preview(None)
        self.change(rules=[*others, text])
        self.rule.clear()

    def _remove_rule(self) -> None:
        if (at := self.rules.currentRow()) < 0:
            raise CfmError("Select a phenotype first.")
        self.change(rules=[each for place, each in enumerate(self._settings().phenotypes) if place != at])

    def _mark(self) -> None:
        cells, random = self._current().labelled()[0].cells, np.random.default_rng(0)
        chosen = [
            random.permutation(np.flatnonzero(cells.classes == name))[:_MOST_MARKS] for name in cells.counts()
        ]
        cells = cells[np.concatenate([np.empty(0, int), *chosen])]
        self.results.workspace.edit(
            Project.add_cells, cells.positions, cells.classes, source="accepted", skip_repeats=True
        )
        self.session.notify(f"{counted(len(cells))} are marked. Train on them under Teach.")

    def _prepare(self) -> Work | None:
        image = self.results.image
        return (
            None if image is None else lambda _: (found := image.phenotypes()) and found.thresholds and found
        )

    def _show(self, phenotypes: Phenotypes | None) -> None:
        self.phenotypes = phenotypes
        self.setEnabled(phenotypes is not None)
        if phenotypes is None or self.is_saving or self._reader.is_waiting:
            return
        measured = phenotypes.measured
        self.form.offer("channel", {name: name for name in (*measured.markers, *measured.channels)})
        self.state.threshold = phenotypes.thresholds[self.state.channel]
        values = measured.intensity(self.state.channel)
        low, high = float(values.min()), float(np.quantile(values[:: len(values) // 20_000 + 1], 0.995))
        self.form["threshold"].native.setSingleStep(float(f"{max(high - low, 0.05) / 50:.1g}"))
        self.histogram.show_values(values, (low, max(high, low + 1e-3)), "mean in the cell")
        self.histogram.show_thresholds([self.state.threshold], ["#8f99a3", "#2f6fb5"])
        example = " ".join(name + sign for name, sign in zip(measured.markers, "+-", strict=False))
        self.rule.setPlaceholderText(f"A phenotype, such as {example}")
        self.rules.clear()
        self.rules.addItems(phenotypes.settings.phenotypes)
