"""Training the paper's tile classifier: does a tile of 102 px hold a cell of the class?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.recipe import WordRecipe, shared_modality
from napari_cfm.features.tiles import SQUARES, Tiling
from napari_cfm.features.vocabulary import Vocabulary
from napari_cfm.features.wordmap import WordMap
from napari_cfm.models.card import Method, ModelCard
from napari_cfm.models.examples import on_usable_tissue, pixel_size_notes, training_set
from napari_cfm.models.kernel.settings import TileOptions, tile_settings
from napari_cfm.models.kernel.svm import TrainingKernel
from napari_cfm.models.model import KernelModel
from napari_cfm.models.network.words import learn_words
from napari_cfm.models.validation import cross_validate, honest_splits
from napari_cfm.project.cases import Case
from napari_cfm.project.tiles import POSITIVE, TILE_PX, TILE_STRIDE_PX, UNUSED, tile_labels
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.kinds import TISSUE

MAX_TRAINING_TILES = 5000  # the kernel matrix grows with the square
COST = 1 / 3  # not the paper's 1: overlapping tiles repeat each other, and the heatmaps turned noisy
_TILES_AT_ONCE = 16


class LabelledTiles(NamedTuple):
    cases: np.ndarray
    """Each tile's index into the cases, ascending."""
    places: np.ndarray
    """(n, 2): its row and column among the image's tiles."""
    labels: np.ndarray

    def only(self, which: np.ndarray) -> "LabelledTiles":
        return LabelledTiles(self.cases[which], self.places[which], self.labels[which])


def train_tile_model(
    cases: Sequence[Case],
    target: str,
    method: Method,
    options: TileOptions,
    progress: Progress = silent,
    validate: bool = True,
) -> KernelModel:
    """`cases` are opened ones."""
    cases, notes = on_usable_tissue(cases)
    slides = [case.open() for case in cases]
    recipe, kernel_name = tile_settings(target, method, shared_modality(slides), options)
    tiles = labelled_tiles(cases, target, recipe)
    if tiles.labels.all():
        raise CfmError(
            f"There are no counter-examples for {target}: no marked tile is free of it. Mark cells of other "
            "classes away from it, draw a region in which every cell is marked, or use the cell method."
        )
    tiles = thinned(tiles, MAX_TRAINING_TILES)
    vocabulary = learn_words(slides, recipe, portion(progress, 0, 0.2))
    histograms = tile_histograms(cases, tiles, vocabulary, portion(progress, 0.2, 0.8))
    kernel = TrainingKernel(histograms, vocabulary.bounds, kernel_name, portion(progress, 0.8, 0.88))
    cost = COST / len(recipe.types)  # as if the kernels were averaged
    machine = kernel.fit(tiles.labels, cost)

    validation, notes = None, notes + pixel_size_notes(cases, recipe.mpp)
    if validate:
        patients = np.array([case.patient for case in cases])[tiles.cases]
        validation = cross_validate(
            tiles.labels,
            honest_splits(patients, tiles.cases, tiles.places * TILE_STRIDE_PX, TILE_PX),
            "tile",
            lambda training, held_out: kernel.held_out_scores(tiles.labels, training, held_out, cost),
            portion(progress, 0.9, 1),
        )
        if validation is None:
            notes.append(
                f"Too few separate areas are marked to validate {target}. Mark cells in more places."
            )
    sample = histograms[:: -(-len(histograms) // 128)]
    residuals = machine.word_relevance(sample).sum(axis=1) - machine.scores(sample)
    card = ModelCard(
        kind="tile",
        method=method,
        targets=(target,),
        modality=recipe.modality,
        mpp=recipe.mpp,
        trained_on=training_set(cases),
        validation={target: validation} if validation else {},
        notes=tuple(notes),
        details={
            "kernel": kernel_name,
            "positive_tiles": int(tiles.labels.sum()),
            "negative_tiles": int((~tiles.labels).sum()),
            "median_relevance_residual": float(np.median(np.abs(residuals))),
        },
    )
    return KernelModel.scaled_to(histograms, card, vocabulary, machine)


def labelled_tiles(cases: Sequence[Case], target: str, recipe: WordRecipe) -> LabelledTiles:
    """Every tile that counts as positive or negative."""
    indices, places, labels = [], [], []
    for index, case in enumerate(cases):
        downsample = recipe.downsample_for(case.open())
        candidates = _near_marks(case, downsample)
        found = tile_labels(case, target, candidates * TILE_STRIDE_PX, TILE_PX, downsample)
        found[_is_spoilt(case, candidates, downsample)] = UNUSED
        places.append(candidates[found != UNUSED])
        labels.append(found[found != UNUSED] == POSITIVE)
        indices.append(np.full(len(labels[-1]), index))
    return LabelledTiles(np.concatenate(indices), np.concatenate(places), np.concatenate(labels))


def thinned(tiles: LabelledTiles, most: int) -> LabelledTiles:
    """A random choice, in which the rarer kind keeps up to half the places."""
    if len(tiles.labels) <= most:
        return tiles
    order = np.random.default_rng(0).permutation(len(tiles.labels))
    rare, common = sorted((order[tiles.labels[order]], order[~tiles.labels[order]]), key=len)
    rare = rare[: most // 2]
    return tiles.only(np.sort(np.concatenate([rare, common[: most - len(rare)]])))


def tile_histograms(
    cases: Sequence[Case], tiles: LabelledTiles, vocabulary: Vocabulary, progress: Progress = silent
) -> np.ndarray:
    histograms = np.empty((len(tiles.labels), vocabulary.size), np.float32)
    groups = np.column_stack([tiles.cases, tiles.places // _TILES_AT_ONCE])
    keys, group_of = np.unique(groups, axis=0, return_inverse=True)

    def fill(group: int) -> None:
        members = np.flatnonzero(group_of == group)
        places = tiles.places[members]
        tiling = Tiling(WordMap(cases[keys[group, 0]].open(), vocabulary), TILE_STRIDE_PX)
        window = Window(*places.min(axis=0).tolist(), *(places.max(axis=0) + 1).tolist())
        histograms[members] = tiling.read(window).histograms[tuple((places - window[:2]).T)]

    for done, _ in enumerate(parallel_map(fill, range(len(keys))), 1):
        progress(done / len(keys), "Describing the tissue")
    return histograms


def _is_spoilt(case: Case, places: np.ndarray, downsample: float) -> np.ndarray:
    """Whether over a quarter of each tile is left out, judged at nine spots."""
    tissue = tissue_of(case.open())
    spots = (
        (places[:, None] + np.mgrid[:SQUARES, :SQUARES].reshape(2, -1).T + 0.5) * TILE_STRIDE_PX * downsample
    )
    return (tissue.at(tissue.codes, spots) > TISSUE).reshape(len(places), SQUARES**2).mean(axis=1) > 0.25


def _near_marks(case: Case, downsample: float) -> np.ndarray:
    """(n, 2) tiles that can have a label. On a slide they are a small share of all."""
    shape = np.array(case.open().shape_at(downsample))
    counts = np.maximum(-(-shape // TILE_STRIDE_PX) - SQUARES + 1, 1)
    if case.complete:
        return np.mgrid[: counts[0], : counts[1]].reshape(2, -1).T

    def squares(positions: np.ndarray) -> np.ndarray:
        return np.floor((positions + 0.5) / downsample / TILE_STRIDE_PX).astype(int)

    back = np.mgrid[:SQUARES, :SQUARES].reshape(2, -1).T
    found = [(np.unique(squares(case.cells.positions), axis=0)[:, None] - back).reshape(-1, 2)]
    for region in case.regions:
        low, high = (
            np.maximum(squares(region).min(axis=0), 0),
            np.minimum(squares(region).max(axis=0), counts),
        )
        found.append(
            np.mgrid[low[0] : max(high[0], low[0]) + 1, low[1] : max(high[1], low[1]) + 1].reshape(2, -1).T
        )
    return np.unique(np.clip(np.concatenate(found), 0, counts - 1), axis=0)
