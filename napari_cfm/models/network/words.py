"""Learnt words: the network's features, clustered into visual words for the paper's machinery."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.features.recipe import FeatureType, Part, WordRecipe
from napari_cfm.features.view import View
from napari_cfm.features.vocabulary import RANKS, Vocabulary, learn_vocabulary
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import current_network, network_for, network_named
from napari_cfm.slides.options import Modality
from napari_cfm.slides.slide import Slide


def learnt_recipe(modality: Modality, words: int = 256, *, with_tissue: bool = False) -> WordRecipe:
    """`with_tissue` adds the tissue network's features, if it knows the stain."""
    network = network_for(modality) if with_tissue else current_network()
    parts: tuple[Part, ...] = ("network", "context") if network.context else ("network",)
    kind = FeatureType(parts=parts, scale=1.5, words=words, channels="grey")
    return WordRecipe(types=(kind,), step_px=8, modality=modality, network=network.name)


@dataclass(frozen=True, eq=False)
class LearntVocabulary(Vocabulary):
    needs_margin: ClassVar[bool] = False

    def words_at(self, view: View, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        passes = Passes(view.slide, network_named(str(self.recipe.network)))
        positions = np.stack(np.meshgrid(rows, columns, indexing="ij"), -1).reshape(-1, 2) - 0.5
        return self.nearest(0, passes.features_at(positions)[0]).reshape(len(rows), len(columns), 1, RANKS)

    @staticmethod
    def sample(
        view: View, recipe: WordRecipe, window: Window, count: int, random: np.random.Generator
    ) -> list[np.ndarray]:
        passes = Passes(view.slide, network_named(str(recipe.network)))
        around = passes.aligned(window.grown(32))
        positions = random.uniform(window[:2], window[2:], (count, 2)) - 0.5
        positions = positions[passes.tissue.at(passes.tissue.analysed, passes.to_image(positions))]
        return [passes.over(around).features_at(positions)]


def vocabulary_kind(recipe: WordRecipe) -> type[Vocabulary]:
    """Raises if the recipe names a network that is missing."""
    if recipe.network is None:
        return Vocabulary
    if [kind.length for kind in recipe.types] != [network_named(recipe.network).feature_count]:
        raise ValueError("its words do not fit its network")
    return LearntVocabulary


def learn_words(slides: Sequence[Slide], recipe: WordRecipe, progress: Progress = silent) -> Vocabulary:
    """Of the paper's features or of the network's, as the recipe says."""
    return learn_vocabulary(slides, recipe, progress, vocabulary_kind(recipe))
