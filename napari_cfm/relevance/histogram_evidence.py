"""Pixel relevance for the paper's SVMs: tile classifiers and molecular models."""

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.features.tiles import SQUARES, Tiles, Tiling, sum_over_squares
from napari_cfm.features.wordmap import WordMap
from napari_cfm.models.kernel import molecular
from napari_cfm.models.model import KernelModel
from napari_cfm.project.tiles import TILE_STRIDE_PX
from napari_cfm.relevance.pixels import feature_values, spread_over_discs, word_densities
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of


class TileEvidence:
    """Each tile is scored and explained alone; a local feature gets the mean over the tiles that hold it."""

    def __init__(self, model: KernelModel, slide: Slide, stride_px: int = TILE_STRIDE_PX) -> None:
        self._model = model
        self.word_map = WordMap(slide, model.vocabulary)
        self._tiling = Tiling(self.word_map, stride_px)
        self._image = Window.whole(self.word_map.view.shape)
        self._radii = [kind.radius_px for kind in model.vocabulary.recipe.types]

    def raw(self, window: Window) -> np.ndarray:
        """Relevance per pixel. A tile's pixels sum to its score; where tiles overlap, it is their mean."""
        return self._to_pixels(*self.on_points(window), window)

    def on_points(self, window: Window) -> tuple[np.ndarray, Window]:
        """(types, rows, columns) relevance of the local features near a window, and their grid points."""
        tiles = self._tiles_near(window)
        return self._mean_over_tiles(tiles, self._densities(tiles) / tiles.sizes[..., None]), tiles.points

    def pixel_scale(self) -> float:
        """The `raw` relevance that is 1 on the model's scale, before that is squeezed."""
        return float(self._model.evidence_scale / (SQUARES * TILE_STRIDE_PX) ** 2)

    def on_model_scale(self, window: Window) -> np.ndarray:
        tiles = self._tiles_near(window)
        density = self._to_pixels(self._mean_over_tiles(tiles, self._densities(tiles)), tiles.points, window)
        return np.tanh(density * np.float32(self.word_map.step_px**2 / self._model.evidence_scale))

    def on_paper_scale(self, window: Window) -> np.ndarray:
        """The paper's hm(p): each tile's map over its own maximum, then the mean over tiles."""
        tiling = self._tiling
        tiles = tiling.read(tiling.touching(window))
        densities = self._densities(tiles)
        total, count = np.zeros((2, *window.shape), np.float32)
        for row, column in np.ndindex(tiles.window.shape):
            top, left = tiles.window.top + row, tiles.window.left + column
            covered = tiling.pixels(Window(top, left, top + 1, left + 1))
            points, covered = tiling.word_map.points_in(covered), covered.overlap(self._image)
            first_table = (np.zeros(length, np.int64) for length in points.shape)
            words = np.ascontiguousarray(tiles.words[points.within(tiles.points)])
            values = feature_values(words, densities[None, None, row, column], *first_table)
            own = spread_over_discs(values, *tiling.word_map.pixels_of(points), self._radii, covered, covered)
            shared = covered.overlap(window)
            total[shared.within(window)] += own[shared.within(covered)] / max(np.abs(own).max(), 1e-30)
            count[shared.within(window)] += 1
        return total / count

    def _tiles_near(self, window: Window) -> Tiles:
        return self._tiling.read(self._tiling.touching(window.grown(max(self._radii))))

    def _densities(self, tiles: Tiles) -> np.ndarray:
        """(rows, columns, words), as in `word_densities`."""
        histograms = tiles.histograms.reshape(-1, self._model.vocabulary.size)
        relevance = self._model.machine.word_relevance(histograms)
        return word_densities(relevance, histograms, self._model.vocabulary.bounds).reshape(
            tiles.histograms.shape
        )

    def _mean_over_tiles(self, tiles: Tiles, tables: np.ndarray) -> np.ndarray:
        sums = feature_values(tiles.words, sum_over_squares(tables), tiles.square_rows, tiles.square_columns)
        counts = sum_over_squares(np.ones(tiles.window.shape, np.float32))
        return sums / counts[np.ix_(tiles.square_rows, tiles.square_columns)]

    def _to_pixels(self, values: np.ndarray, points: Window, window: Window) -> np.ndarray:
        rows, columns = self.word_map.pixels_of(points)
        return spread_over_discs(values, rows, columns, self._radii, window, self._image)


class MolecularEvidence(TileEvidence):
    """The whole image has one score, so all its tiles share one relevance for each word."""

    def __init__(self, model: KernelModel, slide: Slide, counts: np.ndarray) -> None:
        super().__init__(model, slide, molecular.STRIDE_PX)
        histogram = molecular.normalised(counts, model.vocabulary)[None]
        self._table = word_densities(
            model.machine.word_relevance(histogram), histogram, model.vocabulary.bounds
        )
        self._tile_count = counts.sum() / len(self._radii)

    def pixel_scale(self) -> float:
        return float(self._model.evidence_scale / self._tile_count / molecular.STRIDE_PX**2)

    def on_points(self, window: Window) -> tuple[np.ndarray, Window]:
        """The image's points sum to its score."""
        word_map = self.word_map
        points = word_map.points_in(window.grown(max(self._radii)))
        weights = (
            molecular.point_weights(self._tiling, tissue_of(word_map.view.slide), points) / self._tile_count
        )
        return self._values(word_map.read(points)) * weights.astype(np.float32), points

    def on_model_scale(self, window: Window) -> np.ndarray:
        word_map = self.word_map
        points = word_map.points_in(window.grown(max(self._radii)))
        density = self._to_pixels(self._values(word_map.read(points)), points, window)
        return np.tanh(density * np.float32(word_map.step_px**2 / self._model.evidence_scale))

    def _densities(self, tiles: Tiles) -> np.ndarray:
        return np.broadcast_to(self._table, tiles.histograms.shape).copy()

    def _values(self, words: np.ndarray) -> np.ndarray:
        return feature_values(
            words, self._table[None], *(np.zeros(length, np.int64) for length in words.shape[:2])
        )
