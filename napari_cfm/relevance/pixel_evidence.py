"""Relevance in single pixels (LRP), for every model that rests on a network."""

import numpy as np

from napari_cfm.base.geometry import Window, covering
from napari_cfm.models.cell.model import CellModel, NetworkModel
from napari_cfm.models.marker.model import SpotModel
from napari_cfm.models.model import KernelModel
from napari_cfm.models.network.detection import detect, is_in
from napari_cfm.models.network.passes import Pass, Passes
from napari_cfm.models.network.relevance import Sources, pixel_relevance
from napari_cfm.models.network.weights import Network, network_named
from napari_cfm.relevance.histogram_evidence import TileEvidence
from napari_cfm.slides.pieces import RecentPieces
from napari_cfm.slides.slide import Slide

TILE_PX, _MARGIN_PX = 768, 64
_CELL_SCALE = 0.012  # log odds in a pixel that is drawn strong: a sure nucleus has some hundred such
_SPOT_STEP_PX, _SPOT_SCALE = 8, 2.0
_recent = RecentPieces(64 * 2**20)


class PixelEvidence:
    """Scores at points are passed back through the network, in fixed tiles, so that any two readings agree.

    A tile also takes in what the points in its margin give to it.
    """

    def __init__(self, network: Network, slide: Slide, identity: str, maps: int, scale: float) -> None:
        self._passes, self._identity, self._maps, self._scale = Passes(slide, network), identity, maps, scale

    def sources(self, found: Pass) -> Sources:
        raise NotImplementedError

    def raw(self, window: Window) -> np.ndarray:
        """float32 (targets, rows, columns), which add up to the scores of the `sources`."""
        passes, result = self._passes, np.zeros((self._maps, *window.shape), np.float32)
        for part in window.blocks(TILE_PX):
            top, left = (edge - edge % TILE_PX for edge in part[:2])
            tile = Window(top, left, top + TILE_PX, left + TILE_PX).overlap(Window.whole(passes.shape))
            tile = passes.tissue.trimmed(tile, passes.downsample)
            if not (part := part.overlap(tile)).is_empty:
                key = self._identity, *passes.key, tile
                values = _recent.get(key, lambda tile=tile: self._of_tile(tile))  # type: ignore[misc]
                result[:, *part.within(window)] = values[:, *part.within(tile)]
        return result

    def on_model_scale(self, window: Window) -> np.ndarray:
        return np.tanh(self.raw(window) / np.float32(self._scale))

    def _of_tile(self, tile: Window) -> np.ndarray:
        found = self._passes.over(self._passes.aligned(tile.grown(_MARGIN_PX)))
        return pixel_relevance(self._passes, found, self.sources(found))[:, *tile.within(found.window)].copy()

    def _is_analysed(self, positions: np.ndarray) -> np.ndarray:
        passes = self._passes
        return is_in(positions, Window.whole(passes.shape)) & passes.tissue.at(
            passes.tissue.analysed, passes.to_image(positions)
        )


class LinearPixels(PixelEvidence):
    """Explains a cell model's log odds for each nucleus, or a marker's level all over the tissue."""

    def __init__(self, model: NetworkModel, slide: Slide, wanted: list[int]) -> None:
        self._of_cells = isinstance(model, CellModel)
        scale = _CELL_SCALE if self._of_cells else _SPOT_SCALE
        super().__init__(model.network, slide, f"{model.identity}{wanted}", len(wanted), scale)
        self._model, self._classifier, self._wanted = model, model.classifier, wanted

    def raw(self, window: Window) -> np.ndarray:
        result = np.zeros((len(self._classifier.biases), *window.shape), np.float32)
        result[self._wanted] = super().raw(window)
        return result

    def sources(self, found: Pass) -> Sources:
        if self._of_cells:
            positions, weight = detect(found, self._passes.slide.is_ihc).positions, 1
        else:
            points = np.argwhere(np.ones(covering(found.window, 1 / _SPOT_STEP_PX).shape, bool))
            positions, weight = (points + 0.5) * _SPOT_STEP_PX - 0.5 + found.window[:2], _SPOT_STEP_PX**2
        positions = positions[self._is_analysed(positions)]
        if isinstance(self._model, SpotModel):
            levels, gradients = self._model.levels_at(self._passes, positions, found.features_at(positions))
            return Sources(positions, weight * levels[None], gradients, np.arange(len(levels))[None])
        scores = weight * self._classifier.logits(found.features_at(positions))
        return Sources.of_classes(
            positions, scores[:, self._wanted], self._classifier.weights[:, self._wanted]
        )


class WordPixels(PixelEvidence):
    """A learnt word's relevance goes on to the features that make it this word."""

    def __init__(self, model: KernelModel, slide: Slide, words: TileEvidence) -> None:
        network = network_named(str(model.vocabulary.recipe.network))
        super().__init__(network, slide, model.identity, 1, 2 * words.pixel_scale())
        self._words, centres = words, model.vocabulary.centres[0] * model.vocabulary.scalings[0]
        self._weights = np.vstack([centres, -centres])

    def sources(self, found: Pass) -> Sources:
        word_map = self._words.word_map
        values, points = self._words.on_points(found.window.overlap(Window.whole(self._passes.shape)))
        positions = np.stack(np.meshgrid(*word_map.pixels_of(points), indexing="ij"), -1).reshape(-1, 2) - 0.5
        scores, words = values.ravel(), word_map.read(points)[..., 0, 0].ravel()
        kept = is_in(positions, found.window)
        rows = words + (scores < 0) * (len(self._weights) // 2)
        return Sources(positions[kept], scores[None, kept], self._weights, rows[None, kept])
