"""Fluorescence: a threshold for each channel, and phenotypes such as CD8+ CK-."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QLineEdit, QListWidget, QWidget

from napari_cfm.results.records import phenotype_settings
from napari_cfm.results.stamps import Stamp
from napari_cfm.results.store import Kept
from napari_cfm.annotations.nuclei import HIDDEN
from napari_cfm.annotations.nucleus_files import write_measured
from napari_cfm.base.errors import CfmError
from napari_cfm.renderings.overlays import outline_rendering
from napari_cfm.project.attachments import PHENOTYPE_SETTINGS
from napari_cfm.project.project import Project, counted
from napari_cfm.scores.ihc import REMOVED_GRADE
from napari_cfm.scores.phenotypes import MAX_PHENOTYPES, Phenotypes, measure_channels, parse_phenotype
from napari_cfm.spatial.cell_statistics import Measure
from napari_cfm.widgets.cells.review import FINEST_OUTLINE_PX
from napari_cfm.widgets.cells.stale_note import StaleNote, changes_since
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Label, TextTable, column, listen, row
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.images.layers import ImageLayers
from napari_cfm.widgets.marking.controller import Marking
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.scores.exports import Exports, Figures
from napari_cfm.widgets.scores.histogram import Histogram
from napari_cfm.widgets.scores.state import PhenotypeState
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.pointer import Pointer, Tool
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session

_MOST_MARKS = 100  # of a phenotype
_NEGATIVE, _POSITIVE = "#707070", "#ffffff"
_PAUSE_MS = 200


class PhenotypeBox(QWidget):
    """The image shows the phenotypes; while a threshold is being set, its channel and the
    cells that pass it.
    """

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session, self._marking, self._regions = (
            session,
            session.service(Marking),
            session.service(Regions),
        )
        self.slot, self.state = session.service(Results).channels, PhenotypeState()
        self.phenotypes: Phenotypes | None = None
        self.overlay = Overlay(session, "scores")
        self._previews = self._is_loading = False
        self._job: Job | None = None
        self._sources: tuple[object, ...] = ()
        self.measure_button = Button("Measure the cells", self._measure, "In every channel.", primary=True)
        self.bar, self.notes = JobBar(session), Label(tone="warning")
        self.stale = StaleNote(session, "The measurements are", self._changes, self._measure, self.bar)
        self.form, self.histogram, self.table = Form(self.state), Histogram(), TextTable()
        self.rule, self.rules = QLineEdit(), QListWidget()
        self.rules.setFixedHeight(66)
        self._add = Button("Add", self._add_rule)
        self._listed = row(
            self.rules, column(Button("Remove", self._remove_rule), Button("Show", self._show_phenotypes))
        )
        tool = Tool("Right-click removes a cell. Esc ends it.", on_right_click=self._remove_cell)
        actions = row(
            Button("Remove cells", lambda: session.service(Pointer).use(tool), "Such as debris."),
            Button(
                "Make training marks",
                self._mark,
                f"Up to {_MOST_MARKS} cells of each phenotype become marks.",
            ),
        )
        self.said, self.exports = Label(tone="hint"), Exports(session, self._figures, self._writer)
        self._results = column(
            self.stale,
            self.form,
            self.histogram,
            row(self.rule, self._add),
            self._listed,
            self.table,
            actions,
            self.said,
            self.exports,
        )
        column(self.measure_button, self.bar, self.notes, self._results, on=self)
        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._count)
        self.rule.returnPressed.connect(self._add.button.click)
        self.histogram.dragged.connect(
            lambda _, value: setattr(self.state, "threshold", float(f"{value:.4g}"))
        )
        self.state.events.threshold.connect(self._threshold_set)
        self.state.events.channel.connect(self._channel_chosen)
        for signal in (self.slot.changed, self._regions.changed):
            listen(self, signal, self._update)
        listen(self, self._marking.workspace.changed, self._project_edited)
        self._update()

    def _measure(self) -> None:
        if (slide := self._session.slide) is not None:
            self.bar.run(
                "Measuring",
                lambda progress: Kept(measure_channels(slide, progress), Stamp.of(slide)),
                self.slot.keep,
            )

    def _changes(self) -> list[str]:
        return changes_since(self._session, self.slot.kept.stamp, None) if self.slot.kept else []

    def _current(self) -> Phenotypes:
        if self.phenotypes is None:
            raise CfmError("Measure the cells first.")
        return self.phenotypes

    def _store(self, **changes: Any) -> None:
        settings = self._current().settings.model_dump() | changes
        self._marking.edit(Project.set_image_data, PHENOTYPE_SETTINGS, settings)

    def _threshold_set(self, value: float) -> None:
        if not self._is_loading and self.phenotypes is not None:
            self._previews = True
            self._store(thresholds=self.phenotypes.thresholds | {self.state.channel: value})

    def _channel_chosen(self) -> None:
        if not self._is_loading:
            self._previews = True
            self._update()

    def _show_phenotypes(self) -> None:
        self._previews = False
        self._update()

    def _add_rule(self) -> None:
        current, text = self._current(), self.rule.text().strip()
        name, _ = parse_phenotype(text, current.measured.channels)
        others = [
            each
            for each in current.settings.phenotypes
            if parse_phenotype(each, current.measured.channels)[0] != name
        ]
        if len(others) >= MAX_PHENOTYPES:
            raise CfmError(f"There can be {MAX_PHENOTYPES} phenotypes at most. Remove one first.")
        self._previews = False
        self._store(phenotypes=[*others, text])
        self.rule.clear()

    def _remove_rule(self) -> None:
        if (at := self.rules.currentRow()) < 0:
            raise CfmError("Select a phenotype first.")
        self._previews = False
        self._store(
            phenotypes=[each for place, each in enumerate(self._current().settings.phenotypes) if place != at]
        )

    def _remove_cell(self, position: np.ndarray) -> None:
        nuclei = self._current().measured.nuclei
        for centre in nuclei.positions[nuclei.under(position)]:
            self._marking.edit(Project.regrade_cell, centre, REMOVED_GRADE)

    def _mark(self) -> None:
        cells, random = self._current().labelled()[0].cells, np.random.default_rng(0)
        chosen = [
            random.permutation(np.flatnonzero(cells.classes == name))[:_MOST_MARKS] for name in cells.counts()
        ]
        cells = cells[np.concatenate([np.empty(0, int), *chosen])]
        self._marking.edit(
            Project.add_cells, cells.positions, cells.classes, source="accepted", skip_repeats=True
        )
        self.said.say(f"{counted(len(cells))} are marked. Train on them in step 3.")

    def _project_edited(self) -> None:
        project, image = self._session.project, self._marking.workspace.image
        if (
            project is not None
            and image is not None
            and self._sources != (project.image(image).data, project.image(image).regraded)
        ):
            self._update()

    def _update(self) -> None:
        project, image, measured, slide = (
            self._session.project,
            self._marking.workspace.image,
            self.slot.value,
            self._session.slide,
        )
        self.phenotypes = None
        self.said.say("")
        self.notes.say(" ".join(measured.notes) if measured else "")
        if project is not None and image is not None and measured is not None:
            entry = project.image(image)
            self._sources = entry.data, entry.regraded
            try:
                self.phenotypes = Phenotypes(
                    measured,
                    phenotype_settings(entry.data),
                    project.regraded(image),
                    self._regions.polygons(),
                )
            except CfmError as error:
                self.notes.say(str(error))
        self._results.setVisible(self.phenotypes is not None)
        if self.phenotypes is None or slide is None:
            return self.overlay.show(None)
        self._show_settings(self.phenotypes)
        self._show_channel()
        colours, labels = self.phenotypes.colours, self.phenotypes.labels
        if self._previews:
            channel = self.state.channel
            colours = {f"{channel}-": _NEGATIVE, f"{channel}+": _POSITIVE}
            labels = (self.phenotypes.measured.intensity(channel) > self.phenotypes.thresholds[channel]).view(
                np.uint8
            )
        nuclei, labels = self.phenotypes.measured.nuclei, np.where(self.phenotypes.is_counted, labels, HIDDEN)
        rendering = outline_rendering("phenotypes", nuclei, slide.shape, colours, labels.__getitem__)
        self.overlay.show(rendering, FINEST_OUTLINE_PX * nuclei.downsample)
        self._timer.start(_PAUSE_MS)

    def _show_channel(self) -> None:
        channels = self.phenotypes.measured.channels if self.phenotypes else ()
        is_shown = self._previews and self.isVisible() and self.state.channel in channels
        if not self._session.closed:
            self._session.service(ImageLayers).single_out(
                channels.index(self.state.channel) if is_shown else None
            )

    def showEvent(self, event: Any) -> None:
        self._show_channel()

    def hideEvent(self, event: Any) -> None:
        self._show_channel()

    def _show_settings(self, phenotypes: Phenotypes) -> None:
        measured, self._is_loading = phenotypes.measured, True
        self.form.offer("channel", {name: name for name in (*measured.markers, *measured.channels)})
        self.state.threshold = phenotypes.thresholds[self.state.channel]
        self._is_loading = False
        values = measured.intensity(self.state.channel)
        low, high = float(values.min()), float(np.quantile(values[:: len(values) // 20_000 + 1], 0.995))
        self.form["threshold"].native.setSingleStep(float(f"{max(high - low, 0.05) / 50:.1g}"))
        self.histogram.show_values(values, (low, max(high, low + 1e-3)), "mean in the cell")
        self.histogram.show_thresholds([self.state.threshold], ["#8f99a3", "#2f6fb5"])
        example = " ".join(name + sign for name, sign in zip(measured.markers, "+-", strict=False))
        self.rule.setPlaceholderText(f"A phenotype, such as {example}")
        self.rules.clear()
        self.rules.addItems(phenotypes.settings.phenotypes)
        self._listed.setVisible(bool(phenotypes.settings.phenotypes) or self._previews)

    def _count(self) -> None:
        def show(measures: list[Measure]) -> None:
            self.table.show_rows([[each.name, each.text] for each in measures])

        if self._job is not None:
            self._job.cancel()
        if self.phenotypes is not None and not self._session.closed:
            figures = self._figures()
            self._job = Job(self._session, lambda _: figures()[0], show).start()

    def _figures(self) -> Figures:
        phenotypes, slide = self._current(), self._session.slide
        assert slide is not None
        return lambda: (phenotypes.measures(slide), phenotypes.measured.notes)

    def _writer(self) -> Callable[[Path], None]:
        phenotypes = self._current()
        return lambda path: write_measured(path, *phenotypes.labelled(), phenotypes.colours)
