"""The open image's tissue map: found when it opens, shown as a layer, and changed by the user."""

from __future__ import annotations

from functools import partial

import numpy as np
from psygnal import Signal

from napari_cfm.base.progress import Progress
from napari_cfm.renderings.overlays import tissue_rendering
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.map import TissueMap
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.common.pointer import HOW_TO_DRAW, Pointer, Tool
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.opener import Opener
from napari_cfm.widgets.tissue.state import TissueState


class TissueView:
    changed = Signal()

    def __init__(self, session: Session, opener: Opener, heatmaps: HeatmapLayers, pointer: Pointer) -> None:
        self.session, self._opener, self._heatmaps, self._pointer = session, opener, heatmaps, pointer
        self.state = TissueState()
        self.map: TissueMap | None = None
        """None until it is found."""
        self.overlay = Overlay(session, "tissue")
        self._drawn: tuple[object, ...] = ()
        self.state.events.shows_usable.connect(self._draw)
        self.state.events.keeps_artefacts.connect(self._keep_artefacts)
        self._heatmaps.changed.connect(self._draw)
        self._heatmaps.painted.connect(self._repaint)
        session.overlays.stage_changed.connect(self._draw)
        session.slide_changed.connect(self._find)
        session.leaving_slide.connect(self._forget)
        self._find()

    def edit(self, is_usable: bool) -> None:
        self.state.shows_usable = True
        hint = f"{HOW_TO_DRAW['polygon']} around the part to {'add' if is_usable else 'remove'}. Esc cancels."
        self._pointer.use(Tool(hint, shape="polygon", on_shape=partial(self._edited, is_usable)))

    def take_back(self) -> None:
        if (slide := self.session.slide) is not None:
            self._opener.change(tissue_edits=slide.options.tissue_edits[:-1])

    def _edited(self, is_usable: bool, polygon: np.ndarray) -> None:
        if (slide := self.session.slide) is not None:
            edit = {"is_usable": is_usable, "outline": polygon[:, ::-1].tolist()}
            self._opener.change(tissue_edits=(*slide.options.tissue_edits, edit))

    def _keep_artefacts(self, is_kept: bool) -> None:
        self._opener.change(keep_artefacts=is_kept)

    def _forget(self) -> None:
        self.map = None

    def _find(self) -> None:
        slide, self.map, self._drawn = self.session.slide, None, ()
        if slide is not None:
            self.state.keeps_artefacts = slide.options.keep_artefacts
            Job(self.session, partial(_measured_map, slide), self._show).start()
        self.changed.emit()

    def _show(self, found: TissueMap) -> None:
        self.map = found
        self._draw()
        self.changed.emit()

    def _repaint(self) -> None:
        if self._heatmaps.partial_in_view() is not None:
            self._drawn = ()
            self._draw()

    def _draw(self) -> None:
        if self.map is None:
            return

        tints, heatmap = self.state.shows_usable, self._heatmaps.partial_in_view()
        if (wanted := (self.map, tints, heatmap)) != self._drawn:
            self._drawn = wanted
            is_needed = tints or heatmap is not None or bool(self.map.left_out_px)
            self.overlay.show(tissue_rendering(self.map, tints, heatmap) if is_needed else None)


def _measured_map(slide: Slide, progress: Progress) -> TissueMap:

    found = tissue_of(slide, progress)
    _ = found.areas_px
    return found
