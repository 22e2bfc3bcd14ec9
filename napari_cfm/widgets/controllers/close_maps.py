"""The heatmap of what is in view, where mapping a whole slide again would take minutes."""

from __future__ import annotations

from napari_cfm.base.geometry import Window
from napari_cfm.features.recipe import analysis_downsample
from napari_cfm.heatmaps.compute import compute_heatmaps
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.results import Results

_ENDING = " (in view)"
_WIDEST_PX = 2200  # of the analysis
_PAUSE_MS = 250


class CloseMaps:
    """Zoomed in, they stand in for a map that is out of date, and give the relevance of single pixels."""

    def __init__(self, results: Results, layers: HeatmapLayers) -> None:
        self._session, self._results, self._layers = results.session, results, layers
        self._made: tuple[object, Window] | None = None
        self._mapper = Refresher(self._session, self._prepare, self._show, pause_ms=_PAUSE_MS)
        camera = self._session.viewer.scene.camera
        for event in (camera.events.center, camera.events.zoom):
            event.connect(self._request)
        for signal in (results.changed, layers.changed):
            signal.connect(self._request)

    def _request(self) -> None:
        if self._session.slide is not None and self._session.slide.is_whole_slide:
            self._mapper.request()

    def _prepare(self) -> Work | None:
        image, view, layers = self._results.image, self._session.visible_window(), self._layers
        target = layers.shown[-1] if layers.shown else ""
        if image is None or (model := image.model_of(target)) is None or view.is_empty:
            return None
        slide, kind = image.slide, image.recipe.heatmap_view
        is_close = max(view.shape) <= _WIDEST_PX * analysis_downsample(slide)
        if not is_close or (target not in layers.stale and kind == image.heatmap_view):
            self._made = None
            layers.end_previews(_ENDING)
            return None
        key = slide, model.identity, target, kind
        if self._made is not None and self._made[0] == key and self._made[1].overlap(view) == view:
            return None
        self._made = key, view
        return lambda progress: compute_heatmaps(
            model, slide, targets=[target], window=view, view=kind, progress=progress
        )[target]

    def _show(self, heatmap: Heatmap) -> None:
        self._layers.preview(heatmap, _ENDING)
