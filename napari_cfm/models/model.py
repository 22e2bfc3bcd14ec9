"""What all models share, and the arrays that stand for one in its file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_cfm.base.statistics import ALPHA
from napari_cfm.features.appearance import ASPECTS
from napari_cfm.features.recipe import WordRecipe
from napari_cfm.features.vocabulary import Vocabulary
from napari_cfm.models.card import NO_TEST, ModelCard
from napari_cfm.models.kernel.chi_squared import ChiSquaredMachine
from napari_cfm.models.kernel.machine import Machine
from napari_cfm.models.kernel.svm import IntersectionMachine
from napari_cfm.models.network.words import vocabulary_kind
from napari_cfm.slides.slide import Slide


class StoredArrays:
    """A file's arrays. Compiled code trusts their shapes, so each is checked as it is taken."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._arrays, self.names = arrays, list(arrays)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def take(self, name: str, *shape: int | None, dtype: type = np.float32) -> np.ndarray:
        """None in `shape` stands for any length but 0."""
        if name not in self._arrays:
            raise ValueError(f"the array {name} is missing")
        array = self._arrays[name]
        fits = array.ndim == len(shape) and all(
            length > 0 if wanted is None else length == wanted
            for length, wanted in zip(array.shape, shape, strict=True)
        )
        if not fits or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise ValueError(f"the array {name} does not fit the rest")
        return np.array(array, dtype, order="C")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A trained model. `card` says what it maps, what it was trained on and how well it validated."""

    card: ModelCard

    def __repr__(self) -> str:
        return f"<Model of {', '.join(self.card.targets)}: {self.card.kind}, {self.card.method}>"

    @cached_property
    def identity(self) -> str:
        """Changes with everything that changes a prediction."""
        digest = hashlib.sha256(f"{self.card.kind} {self.card.targets} {self.features_identity}".encode())
        for name, array in sorted(self.arrays().items()):
            digest.update(name.encode() + array.tobytes())
        return digest.hexdigest()[:32]

    @property
    def features_identity(self) -> str:
        raise NotImplementedError

    def downsample_for(self, slide: Slide) -> float:
        """Image pixels per analysis pixel. Raises if the model cannot take the slide."""
        raise NotImplementedError

    def remark_on(self, slide: Slide) -> str:
        """What a user must know of a marker's result on an image that trained it; else nothing."""
        return NO_TEST * (self.card.kind == "molecular" and slide.name in self.card.trained_on.images)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that prediction needs, beside the card and the features."""
        raise NotImplementedError

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Its file's further header fields, with the oldest format version that can hold
        it, and its arrays.
        """
        raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class WordModel(Model):
    """A model that reads visual words."""

    vocabulary: Vocabulary

    @property
    def features_identity(self) -> str:
        return self.vocabulary.identity

    def downsample_for(self, slide: Slide) -> float:
        return self.vocabulary.downsample_for(slide)

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header = {
            "version": self.vocabulary.recipe.format_version,
            "recipe": self.vocabulary.recipe.model_dump(),
        }
        return header, vocabulary_arrays(self.vocabulary) | self.arrays()


@dataclass(frozen=True, eq=False, repr=False)
class KernelModel(WordModel):
    """The paper's SVM on histograms: of each tile, or of the whole image if the kind is "molecular".

    `evidence_scale` is the relevance density that the heatmap shows as tanh(1).
    """

    machine: Machine
    evidence_scale: float

    @classmethod
    def scaled_to(
        cls, histograms: np.ndarray, card: ModelCard, vocabulary: Vocabulary, machine: Machine
    ) -> "KernelModel":
        """With the colour scale that suits these training histograms."""
        sample = histograms[:: -(-len(histograms) // 128)]
        typical = float(np.median(np.abs(machine.word_relevance(sample)).sum(axis=1)))
        return cls(card, vocabulary, machine, max(typical, 1e-6))

    def arrays(self) -> dict[str, np.ndarray]:
        machine = self.machine
        arrays = {
            "support": machine.support,
            "coefficients": machine.coefficients,
            "bias": np.array(machine.bias),
            "weights": machine.weights,
            "evidence_scale": np.array(self.evidence_scale),
        }
        if isinstance(machine, ChiSquaredMachine):
            arrays |= {"widths": machine.widths, "candidates": machine.candidates}
        return arrays

    @classmethod
    def from_arrays(cls, card: ModelCard, vocabulary: Vocabulary, stored: StoredArrays) -> "KernelModel":
        types = len(vocabulary.recipe.types)
        support = stored.take("support", None, vocabulary.size)
        shared = (
            support,
            stored.take("coefficients", len(support), dtype=float),
            float(stored.take("bias", dtype=float)),
            stored.take("weights", types, dtype=float),
            vocabulary.bounds,
        )
        machine: Machine = IntersectionMachine(*shared)
        if "widths" in stored:
            candidates = stored.take("candidates", None, vocabulary.size)
            machine = ChiSquaredMachine(*shared, stored.take("widths", types, dtype=float), candidates)
        return cls(card, vocabulary, machine, float(stored.take("evidence_scale", dtype=float)))


def vocabulary_arrays(vocabulary: Vocabulary) -> dict[str, np.ndarray]:
    arrays = {f"scaling_{index}": array for index, array in enumerate(vocabulary.scalings)}
    if vocabulary.appearance is not None:
        arrays["appearance"] = vocabulary.appearance
    return arrays | {f"centres_{index}": array for index, array in enumerate(vocabulary.centres)}


def vocabulary_from_arrays(recipe: WordRecipe, stored: StoredArrays) -> Vocabulary:
    kinds = list(enumerate(recipe.types))
    return vocabulary_kind(recipe)(
        recipe,
        tuple(stored.take(f"scaling_{index}", kind.length) for index, kind in kinds),
        tuple(stored.take(f"centres_{index}", kind.words, kind.length) for index, kind in kinds),
        stored.take("appearance", 2, len(ASPECTS)) if "appearance" in stored else None,
    )


def beats_chance(model: Model) -> bool:
    """Of a marker model: by its q-value if it came from a screen, else by its corrected p-value."""
    details = model.card.details
    return bool(details.get("q", details.get("p", 1.0)) <= details.get("alpha", ALPHA))
