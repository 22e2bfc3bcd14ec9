"""Shows which tiles would count as positive, negative or unused for the chosen class."""

from __future__ import annotations

from typing import Any

import numpy as np
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.base.geometry import Window
from napari_cfm.features.recipe import ANALYSIS_MPP
from napari_cfm.project.tiles import TILE_PX, TILE_STRIDE_PX, tile_labels
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.controllers.image_layers import move_layer
from napari_cfm.widgets.controllers.marking import Marking

LAYER_NAME = "Training tiles"
MAX_TILES = 250_000
_DELAY_MS = 150
_COLOURS = np.array([[0, 114, 255, 255], [0, 0, 0, 0], [255, 150, 0, 255]], np.uint8)  # by label + 1


class TilePreview:
    """Tiles overlap, so each colours only its middle ninth."""

    changed = Signal()

    def __init__(self, marking: Marking) -> None:
        self._session = session = marking.session
        self._marking = marking
        self._job: Job | None = None
        self.layer: Any = None
        self.is_on = False
        self.summary = ""
        self._timer = QTimer()
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._compute)
        self._marking.changed.connect(self._update_soon)
        self._marking.workspace.changed.connect(self._update_soon)
        session.viewer.scene.camera.events.center.connect(self._view_moved)
        session.viewer.scene.camera.events.zoom.connect(self._view_moved)
        session.viewer.layers.events.removed.connect(self._layer_removed)
        session.closing.connect(lambda: self._timer.stop())

    def set_on(self, is_on: bool) -> None:
        self.is_on = is_on
        self._compute()

    def _update_soon(self) -> None:
        if self.is_on and not self._session.closed:
            self._timer.start(_DELAY_MS)

    def _view_moved(self) -> None:
        if self._session.slide is not None and self._session.slide.is_whole_slide:
            self._update_soon()

    def _compute(self) -> None:

        session, image, target = self._session, self._marking.workspace.image, self._marking.active_class
        if self._job is not None:
            self._job.cancel()
        slide = session.slide
        if not self.is_on or slide is None or session.project is None or image is None:
            return self._clear("")
        downsample = ANALYSIS_MPP / (slide.mpp or ANALYSIS_MPP)
        downsample = 1.0 if abs(downsample - 1) <= 0.02 else downsample  # as training rounds it
        squares = np.ceil(np.array(slide.shape_at(downsample)) / TILE_STRIDE_PX).astype(int)
        tiles = Window.whole(tuple(np.maximum(squares - TILE_PX // TILE_STRIDE_PX + 1, 1).tolist()))
        if slide.is_whole_slide:
            in_view = Window(*(int(edge / downsample / TILE_STRIDE_PX) for edge in session.visible_window()))
            tiles = tiles.overlap(in_view.grown(2))
        if tiles.is_empty or np.prod(tiles.shape) > MAX_TILES:
            return self._clear("Zoom in on the tissue to see the tiles.")
        case = session.project.case(image)
        origins = np.mgrid[tiles.slices].reshape(2, -1).T * TILE_STRIDE_PX
        self._job = Job(
            session,
            lambda _: tile_labels(case, target, origins, TILE_PX, downsample).reshape(tiles.shape),
            lambda labels: self._show(labels, tiles, downsample * TILE_STRIDE_PX, target),
        ).start()

    def _show(self, labels: np.ndarray, tiles: Window, step_px: float, target: str) -> None:
        from napari.layers import Image

        session, colours = self._session, _COLOURS[labels + 1]
        origin = ((tiles.top + 1) * step_px, (tiles.left + 1) * step_px)
        if self.layer is None:
            self.layer = Image(colours, rgb=True, name=LAYER_NAME, opacity=0.35, **session.placement())
            session.overlays.add(session.add_layer(self.layer, step_px, origin), "marks")
            if (marks := self._marking.cells.layer) is not None:
                move_layer(session.viewer.layers, self.layer, session.viewer.layers.index(marks))
        else:
            self.layer.data = colours
            session.add_layer(self.layer, step_px, origin)
        negative, unused, positive = np.bincount(labels.ravel() + 1, minlength=3).tolist()
        where = " in view" if session.slide is not None and session.slide.is_whole_slide else ""
        self.summary = (
            f"Tiles{where} for {target}: {positive:,} positive (orange), {negative:,} negative (blue), "
            f"{unused:,} unused."
        )
        self.changed.emit()

    def _clear(self, summary: str) -> None:
        layer, self.layer, self.summary = self.layer, None, summary
        if layer is not None:
            self._session.remove_layer(layer)
        self.changed.emit()

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.layer:
            self.layer = None
