"""The nuclei on the canvas, in the colours of their classes, grades or phenotypes."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.annotations.classes import colours_of_classes
from napari_cfm.annotations.named_regions import excluded_polygons
from napari_cfm.annotations.nuclei import HIDDEN, Nuclei
from napari_cfm.annotations.regions import points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.features.recipe import ANALYSIS_MPP
from napari_cfm.renderings.overlays import blocks_rendering, outline_rendering
from napari_cfm.renderings.pictures import Rendering
from napari_cfm.results.analysing import first_look
from napari_cfm.results.image import ImageResults
from napari_cfm.scores.ihc import COLOURS
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.controllers.analysis import Analyser
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.views import ON_IHC

FINEST_OUTLINE_PX = 0.25  # of the analysis
_NEGATIVE, _POSITIVE = "#707070", "#ffffff"
_WIDEST_LOOK_PX = 4000  # of the analysis: from further away, no outlines are seen


class _Drawn(NamedTuple):
    own: Rendering | None
    of_section: Rendering | None


class Outlines:
    def __init__(self, results: Results, analyser: Analyser) -> None:
        self._session = session = results.session
        self._results, self._analyser = results, analyser
        self.overlay, self.on_section = Overlay(session, "cells"), Overlay(session, "ihc")
        self._early = Overlay(session, "cells")
        self._channel: str | None = None
        self._drawer = Refresher(session, self._prepare, self._show)
        self._looker = Refresher(session, self._prepare_look, self._add_look, on_error=lambda _: None)
        self._is_complete = True
        self._looked_at: list[Window] = []
        for signal in (results.changed, session.overlays.stage_changed):
            signal.connect(self._drawer.request)
        analyser.found_more.connect(self._draw_early)
        analyser.changed.connect(self._look)
        session.leaving_slide.connect(self._leave)
        camera = session.viewer.scene.camera
        for event in (camera.events.center, camera.events.zoom):
            event.connect(self._look)

    @property
    def early_layer(self) -> Any:
        return self._early.layer

    def show_channel(self, channel: str | None) -> None:
        """The cells that pass one channel's threshold, in place of the phenotypes."""
        self._channel = channel
        self._drawer.request()

    def _leave(self) -> None:
        self._is_complete, self._looked_at = True, []

    def _prepare(self) -> Work | None:
        image, by_class, channel = self._results.image, self._session.overlays.stage == "teach", self._channel
        return None if image is None else lambda _: (_drawn(image, by_class, channel), image.covers())

    def _show(self, made: tuple[_Drawn, bool]) -> None:
        drawn, self._is_complete = made
        self.overlay.show(drawn.own, self._finest())
        self.on_section.show(drawn.of_section, self._finest(), **{ON_IHC: True})
        if self._is_complete:
            self._analyser.blocks.clear()
            self._early.show(None)
        self._look()

    def _finest(self) -> float:
        slide = self._session.slide
        return FINEST_OUTLINE_PX * (max(ANALYSIS_MPP / slide.mpp, 1) if slide and slide.mpp else 1)

    def _look(self) -> None:
        slide = self._session.slide
        if (
            not self._is_complete
            and self._analyser.runner.busy
            and slide is not None
            and slide.is_whole_slide
        ):
            self._looker.request()

    def _prepare_look(self) -> Work | None:
        image, view = self._results.image, self._session.visible_window()
        if (
            image is None
            or view.is_empty
            or max(view.shape) * FINEST_OUTLINE_PX > _WIDEST_LOOK_PX * self._finest()
        ):
            return None
        row, column = np.add(view[:2], view[2:]) // 2
        if any(
            each.top <= row < each.bottom and each.left <= column < each.right for each in self._looked_at
        ):
            return None
        self._looked_at.append(
            Window(row, column, row, column).grown(round(300 * self._finest() / FINEST_OUTLINE_PX))
        )
        return lambda _: first_look(image.slide, image.cell_model, view)

    def _add_look(self, nuclei: Nuclei) -> None:
        if len(nuclei) and not self._is_complete:
            self._analyser.blocks.append(nuclei)
            self._draw_early()

    def _draw_early(self) -> None:
        slide, project, blocks = self._session.slide, self._session.project, list(self._analyser.blocks)
        if blocks and slide is not None and project is not None and not self._is_complete:
            colours = colours_of_classes(blocks[0].names, project.colours)
            self._early.show(blocks_rendering("nuclei so far", blocks, slide.shape, colours), self._finest())


def _drawn(image: ImageResults, by_class: bool, channel: str | None) -> _Drawn:
    shape, score, phenotypes = image.slide.shape, None, None
    with suppress(CfmError):  # the figures say why
        score, phenotypes = image.score(), image.phenotypes()
    graded = None
    if score is not None:
        colours = COLOURS if score.counts_tumour else dict(list(COLOURS.items())[:4])
        graded = outline_rendering(
            "scored nuclei", score.nuclei, shape, colours, score.drawn_labels.__getitem__
        )
    if graded is not None and image.slide.is_ihc and not by_class:
        return _Drawn(graded, None)
    if phenotypes is not None and not by_class and (channel or image.cell_model is None):
        colours, labels = phenotypes.colours, phenotypes.labels
        if channel in phenotypes.thresholds:
            colours = {f"{channel}-": _NEGATIVE, f"{channel}+": _POSITIVE}
            labels = (phenotypes.measured.intensity(channel) > phenotypes.thresholds[channel]).view(np.uint8)
        labels = np.where(phenotypes.is_counted, labels, HIDDEN)
        return _Drawn(
            outline_rendering("phenotypes", phenotypes.measured.nuclei, shape, colours, labels.__getitem__),
            None,
        )
    return _Drawn(_by_class(image), None if image.slide.is_ihc else graded)


def _by_class(image: ImageResults) -> Rendering | None:
    if (corrected := image.corrected) is None:
        return None
    excluded, _ = excluded_polygons(image.record.regions), corrected.settled_rows

    def labels_of(rows: np.ndarray) -> np.ndarray:
        labels = corrected.labels_of(rows)
        return (
            np.where(points_inside(excluded, corrected.found.positions[rows]), HIDDEN, labels)
            if excluded
            else labels
        )

    colours = {name: image.colours[name] for name in corrected.names}
    return outline_rendering("nuclei", corrected.found, image.slide.shape, colours, labels_of)
