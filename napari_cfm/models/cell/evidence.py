"""A cell model's evidence per pixel: its log odds, dimmed between nuclei so that single cells stand out."""

from collections.abc import Callable

import cv2
import numpy as np

from napari_cfm.base.geometry import Window, covering
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.cell.model import NetworkModel
from napari_cfm.models.network.passes import Pass, Passes
from napari_cfm.slides.slide import Slide

_BETWEEN_NUCLEI = 0.3


class CellEvidence:
    """Each reading is float32 (targets, rows, columns) for a window of analysis pixels inside the image."""

    def __init__(self, model: NetworkModel, slide: Slide) -> None:
        self._classifier, self._passes = model.classifier, Passes(slide, model.network)

    def raw(self, window: Window) -> np.ndarray:
        """Each pixel's log odds."""
        return self._assembled(window, 1, self._logits)

    def on_model_scale(self, window: Window) -> np.ndarray:
        def read(found: Pass, part: Window) -> np.ndarray:
            return _heat(self._logits(found, part), enlarged(found.on_nucleus(), 2, found, part))

        return self._assembled(window, 1, read)

    on_paper_scale = on_model_scale

    def by_quarter(self, window: Window) -> np.ndarray:
        """`on_model_scale` at a quarter of the size, which is the network's own grid."""

        def read(found: Pass, part: Window) -> np.ndarray:
            inside = covering(part, 1 / 4).within(covering(found.window, 1 / 4))
            return heat_by_quarter(found, self._classifier)[:, *inside]

        return self._assembled(window, 4, read)

    def _logits(self, found: Pass, part: Window) -> np.ndarray:
        logits = found.linear(self._classifier.weights, self._classifier.biases)
        return np.array([enlarged(plane, 4, found, part) for plane in logits.transpose(2, 0, 1)])

    def _assembled(self, window: Window, by: int, read: Callable[[Pass, Window], np.ndarray]) -> np.ndarray:
        reduced = covering(window, 1 / by)
        result = np.zeros((len(self._classifier.biases), *reduced.shape), np.float32)
        for block in self._passes.blocks(window):
            found = self._passes.of(block)
            if not (part := window.overlap(block).overlap(found.window)).is_empty:
                result[(slice(None), *covering(part, 1 / by).within(reduced))] = read(found, part)
        return result


def heat_by_quarter(found: Pass, classifier: Classifier) -> np.ndarray:
    """float32 (classes, rows, columns): the heatmaps of a whole pass, at a quarter of the size."""
    logits = found.linear(classifier.weights, classifier.biases)
    return _heat(np.ascontiguousarray(logits.transpose(2, 0, 1)), found.on_nucleus_by_quarter())


def enlarged(plane: np.ndarray, factor: int, found: Pass, part: Window) -> np.ndarray:
    """The pixels of `part`, linear between the points of a plane that covers the pass
    `factor` times smaller.
    """
    covered = covering(found.window, 1 / factor)
    points = covering(part, 1 / factor).grown(1).overlap(covered)
    values = cv2.resize(
        plane[points.within(covered)], None, fx=factor, fy=factor, interpolation=cv2.INTER_LINEAR
    )
    return values[part.within(covering(points, factor))]


def _heat(logits: np.ndarray, on_nucleus: np.ndarray) -> np.ndarray:
    """In place: 2 p - 1 for the class's probability p, dimmed where there is no nucleus."""
    logits *= np.float32(0.5)
    np.tanh(logits, out=logits)
    logits *= np.float32(_BETWEEN_NUCLEI) + np.float32(1 - _BETWEEN_NUCLEI) * on_nucleus
    return logits
