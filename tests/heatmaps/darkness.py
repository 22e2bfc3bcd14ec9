"""A stand-in for a model, whose evidence can be worked out by hand: for tests of geometry and scheduling."""

import uuid
from types import SimpleNamespace

import numpy as np

from napari_cfm.slides.pyramid import block_means


def darkness(pixels):
    return (150 - pixels[..., 1].astype(np.float32)) / 150


class Darkness:
    """Model and explainer in one. It notes the windows that it is asked for."""

    def __init__(self, targets=("cancer", "lymphocyte")):
        self.targets, self.identity, self.asked = targets, uuid.uuid4().hex, []
        self.card = SimpleNamespace(
            targets=targets, mpp=0.5, modality="he", kind="cell", trained_on=SimpleNamespace(counts={})
        )

    def explaining(self, slide):
        self.model, self.slide, self.downsample = self, slide, 0.5 / (slide.mpp or 0.5)
        self.view, self.wanted = "model", self.targets
        self.shape = slide.shape_at(self.downsample)
        return self

    def prepare(self, progress):
        pass

    def evidence(self, window):
        self.asked.append(window)
        values = darkness(self.slide.read(window, self.downsample))
        return np.stack([values, -values][: len(self.targets)])

    def reduced(self, window, by):
        return np.stack([block_means(plane, by) for plane in self.evidence(window)])


def stand_in(monkeypatch):
    monkeypatch.setattr(
        "napari_cfm.heatmaps.compute.Explainer", lambda model, slide, *_, **__: model.explaining(slide)
    )
    monkeypatch.setattr("napari_cfm.heatmaps.compute.doubts_about", lambda *_: [])
    monkeypatch.setattr("napari_cfm.heatmaps.compute.BLOCK_PX", 128)
    return Darkness()
