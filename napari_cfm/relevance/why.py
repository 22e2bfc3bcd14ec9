"""Why here? One spot's score, taken apart into pixels or words, and the marked cells most like it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.features.tiles import Tiling
from napari_cfm.features.view import Grid
from napari_cfm.features.vocabulary import RANK_WEIGHTS
from napari_cfm.features.wordmap import WordMap
from napari_cfm.models.cell.model import NetworkModel
from napari_cfm.models.kernel import molecular
from napari_cfm.models.marker.model import SpotModel
from napari_cfm.models.model import KernelModel, Model
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.relevance import Sources, pixel_relevance
from napari_cfm.models.version1.model import WordCellModel
from napari_cfm.models.version1.surroundings import Surroundings
from napari_cfm.project.cases import Case
from napari_cfm.project.tiles import TILE_STRIDE_PX
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.relevance.pixels import word_densities
from napari_cfm.relevance.reasons import Parts, Reason, spot_at, word_reasons
from napari_cfm.relevance.version1 import word_cell_parts
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.kinds import LEFT_OUT

SIMILAR_CELLS = 6
_COMPARED_CELLS, _COMPARED_IMAGES = 3000, 12
_COMPARED_AREAS = 40
_REACH_PX = 96
# Cells are alike by their own looks more than by their company.
_DEPTH_LIKENESS, _SCOPE_LIKENESS = (1.0, 0.7, 0.25, 0.25), (0.6, 1.0, 0.4, 0.0)


class SimilarCell(NamedTuple):
    case: int
    position: tuple[float, float]
    cell_class: str
    similarity: float
    """The cosine between their features."""


class PixelRelevance(NamedTuple):
    """Pixel i of `relevance` and of `picture` covers `downsample` image pixels from
    origin + i * downsample.
    """

    relevance: np.ndarray
    picture: np.ndarray
    downsample: float
    origin: tuple[float, float]


@dataclass(frozen=True)
class Explanation:
    """`baseline`, the `pixels`' relevance and the weights of all `words` and
    `measurements` add up to `score`.

    For a cell model the score is the log odds; for the others, the relevance density at the spot.
    Both lists run from the strongest for to the strongest against.
    """

    target: str
    score: float
    baseline: float
    words: list[Reason]
    measurements: list[Reason]
    similar: list[SimilarCell]
    pixels: PixelRelevance | None = None
    """Of a model on the network, which has no words."""


def explain_spot(
    model: Model,
    slide: Slide,
    position: Any,
    target: str | None = None,
    cases: Sequence[Case] = (),
    progress: Progress = silent,
) -> Explanation:
    """At a (row, column) of the image. Similar cells are sought among the cases', the first cases first."""
    target = target or model.card.targets[0]
    if target not in model.card.targets:
        raise CfmError(f"The model does not know {target!r}. Choose from: {', '.join(model.card.targets)}.")
    position = np.asarray(position, float)
    if not ((position >= -0.5) & (position < np.subtract(slide.shape, 0.5))).all():
        raise CfmError(f"{slide.name}: that spot is outside the image. Click on the tissue.")
    model.downsample_for(slide)
    tissue = tissue_of(slide, progress)
    if not tissue.at(tissue.analysed, position)[0]:
        kind = LEFT_OUT.get(int(tissue.at(tissue.codes, position)[0]))
        raise CfmError(
            f"That spot is not analysed ({kind.name if kind else 'glass'}). Click on usable tissue."
        )
    if isinstance(model, NetworkModel):
        score, baseline, pixels = _pixel_parts(model, slide, position, model.card.targets.index(target))
        similar = _similar_cells(model, slide, position, cases, portion(progress, 0.3, 1))
        return Explanation(target, score, baseline, [], [], similar, pixels)
    if isinstance(model, WordCellModel):
        parts = word_cell_parts(model, slide, position, model.card.targets.index(target))
    else:
        assert isinstance(model, KernelModel)
        parts = _kernel_parts(model, slide, position, portion(progress, 0, 0.5))
    score, baseline, words, measurements = parts
    similar = _similar_cells(model, slide, position, cases, portion(progress, 0.5, 1))
    words, measurements = (sorted(each, key=lambda reason: -reason.weight) for each in (words, measurements))
    return Explanation(target, score, baseline, words, measurements, similar)


def likeliest_target(model: Model, slide: Slide, position: np.ndarray) -> str:
    if len(model.card.targets) == 1:
        return model.card.targets[0]
    explainer = Explainer(model, slide)
    spot = spot_at(Grid(slide, explainer.downsample), np.asarray(position, float))
    return model.card.targets[int(explainer.raw(spot).argmax())]


def _pixel_parts(
    model: NetworkModel, slide: Slide, position: np.ndarray, target: int
) -> tuple[float, float, PixelRelevance]:
    passes = Passes(slide, model.network)
    window = passes.aligned(spot_at(passes, position).grown(_REACH_PX))
    found, spot, classifier = passes.over(window), passes.from_image(position)[None], model.classifier
    scores, weights = classifier.logits(found.features_at(spot))[:, [target]], classifier.weights[:, [target]]
    if isinstance(model, SpotModel):
        levels, gradients = model.levels_at(passes, spot, found.features_at(spot))
        scores, weights = levels[:, None], gradients.T
    [relevance] = pixel_relevance(passes, found, Sources.of_classes(spot, scores, weights))
    score = float(scores[0, 0])
    origin = window.top * passes.downsample, window.left * passes.downsample
    picture = slide.read_rgb(window, passes.downsample)
    return (
        score,
        score - float(relevance.sum()),
        PixelRelevance(relevance, picture, passes.downsample, origin),
    )


def _kernel_parts(model: KernelModel, slide: Slide, position: np.ndarray, progress: Progress) -> Parts:
    """The local features whose discs cover the spot, with the mean relevance of the tiles that hold it."""
    vocabulary, word_map = model.vocabulary, WordMap(slide, model.vocabulary)
    spot = spot_at(word_map.view, position)
    if model.card.kind == "molecular":
        histograms = molecular.normalised(molecular.word_counts(slide, vocabulary, progress), vocabulary)[
            None
        ]
    else:
        tiling = Tiling(word_map, TILE_STRIDE_PX)
        histograms = tiling.read(tiling.touching(spot)).histograms.reshape(-1, vocabulary.size)
    densities = word_densities(model.machine.word_relevance(histograms), histograms, vocabulary.bounds).mean(
        axis=0
    )
    points, words, weights = _covering_features(word_map, spot)
    reasons = word_reasons(word_map, points, words, densities[words] * weights)
    return sum(reason.weight for reason in reasons), 0.0, reasons, []


def _covering_features(word_map: WordMap, spot: Window) -> tuple[Window, np.ndarray, np.ndarray]:
    """Grid points near a pixel, their words, and each word's weight in the mean over those that cover it."""
    radii = np.array([kind.radius_px for kind in word_map.vocabulary.recipe.types])
    points = word_map.points_in(spot.grown(int(radii.max())))
    rows, columns = word_map.pixels_of(points)
    covers = np.hypot(rows[:, None] - spot.top, columns - spot.left)[..., None] <= radii
    return (
        points,
        word_map.read(points),
        (covers / np.maximum(covers.sum(axis=(0, 1)), 1))[..., None] * RANK_WEIGHTS,
    )


def _similar_cells(
    model: Model, slide: Slide, position: np.ndarray, cases: Sequence[Case], progress: Progress
) -> list[SimilarCell]:
    """Describing tissue is slow, so of many cells those in the most densely marked areas are compared."""
    [own] = _looks(model, slide, position[None])
    marked = [(index, case) for index, case in enumerate(cases) if len(case.cells)][:_COMPARED_IMAGES]
    found = []
    for done, (index, case) in enumerate(marked):
        progress(done / len(marked), "Comparing with marked cells")
        try:
            other = case.open()
            side = 384 * model.downsample_for(other)
        except CfmError:
            continue  # a missing image, or another stain, has no cells to offer
        cells = case.cells[case.cells.inside(other.shape)]
        if other.content_id == slide.content_id:
            cells = cells[np.hypot(*(cells.positions - position).T) > side / 64]
        if not len(cells):
            continue
        _, area_of, sizes = np.unique(
            cells.positions // side, axis=0, return_inverse=True, return_counts=True
        )
        cells = cells[
            np.isin(area_of, np.argsort(-sizes, kind="stable")[: max(_COMPARED_AREAS // len(marked), 4)])
        ]
        cells = cells[:: -(-len(cells) * len(marked) // _COMPARED_CELLS)]
        similarities = _looks(model, other, cells.positions) @ own
        for best in np.argsort(-similarities)[:SIMILAR_CELLS]:
            row, column = cells.positions[best].tolist()
            found.append(
                SimilarCell(index, (row, column), str(cells.classes[best]), float(similarities[best]))
            )
    return sorted(found, key=lambda cell: -cell.similarity)[:SIMILAR_CELLS]


def _looks(model: Model, slide: Slide, positions: np.ndarray) -> np.ndarray:
    """A unit vector for each position."""
    if isinstance(model, NetworkModel):
        passes = Passes(slide, model.network)
        looks = passes.features_at(passes.from_image(positions))[0]
        looks *= np.repeat(_DEPTH_LIKENESS[: len(model.network.widths)], model.network.widths)
    elif isinstance(model, WordCellModel):
        surroundings = Surroundings(slide, model.encoding)
        looks = surroundings.at(surroundings.nearest_points(surroundings.view.from_image(positions)))
        looks *= np.repeat(_SCOPE_LIKENESS, len(model.encoding.mean))
    else:
        assert isinstance(model, KernelModel)
        word_map = WordMap(slide, model.vocabulary)
        near = (_covering_features(word_map, spot_at(word_map.view, position)) for position in positions)
        looks = np.sqrt(
            [np.bincount(w.ravel(), weights.ravel(), model.vocabulary.size) for _, w, weights in near]
        )
    return looks / np.maximum(np.linalg.norm(looks, axis=1, keepdims=True), 1e-9)
