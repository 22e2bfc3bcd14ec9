"""A marker model's evidence per pixel."""

import cv2
import numpy as np

from napari_cfm.base.geometry import Window, covering
from napari_cfm.models.cell.evidence import CellEvidence, enlarged
from napari_cfm.models.marker.model import SpotModel
from napari_cfm.models.network.passes import Pass
from napari_cfm.slides.slide import Slide


class SpotEvidence(CellEvidence):
    """A model that learnt from spots knows nothing of single pixels, so its map is smoothed."""

    def __init__(self, model: SpotModel, slide: Slide) -> None:
        super().__init__(model, slide)
        self._model = model

    def on_model_scale(self, window: Window) -> np.ndarray:
        return self._assembled(
            window, 1, lambda found, part: enlarged(self._smooth(found), 4, found, part)[None]
        )

    on_paper_scale = on_model_scale

    def by_quarter(self, window: Window) -> np.ndarray:
        def read(found: Pass, part: Window) -> np.ndarray:
            return self._smooth(found)[covering(part, 1 / 4).within(covering(found.window, 1 / 4))][None]

        return self._assembled(window, 4, read)

    def _logits(self, found: Pass, part: Window) -> np.ndarray:
        return enlarged(self._levels(found), 4, found, part)[None]

    def _levels(self, found: Pass) -> np.ndarray:
        """At a quarter of the size."""
        points = covering(found.window, 1 / 4)
        positions = (np.mgrid[points.slices].reshape(2, -1).T + 0.5) * 4 - 0.5
        levels = np.empty(points.shape, np.float32)
        for head, own in self._model.heads_at(self._passes, positions):
            np.copyto(levels, head.levels(found.linear(*head.first_layer())), where=own.reshape(levels.shape))
        return levels

    def _smooth(self, found: Pass) -> np.ndarray:
        tissue, points = self._passes.tissue, covering(found.window, 1 / 4)
        usable = tissue.read(tissue.analysed, points, 4 * self._passes.downsample).astype(np.float32)
        sums, weights = (
            cv2.GaussianBlur(each, (0, 0), self._model.smoothing_px / 4)
            for each in (self._levels(found) * usable, usable)
        )
        return np.tanh(sums / np.maximum(weights, np.float32(1e-3)) / 2)
