"""Models of the network's features, and among them those of cells, which are linear in them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.features.recipe import analysis_downsample, check_stain
from napari_cfm.models.card import ModelCard
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.model import Model, StoredArrays
from napari_cfm.models.network.weights import Network
from napari_cfm.slides.options import MODALITY_NAMES, Modality
from napari_cfm.slides.slide import Slide

_IHC_LEANING = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class NetworkModel(Model):
    """`looks` is (images, features): the `look_of` its training images."""

    network: Network
    classifier: Classifier
    looks: np.ndarray

    @property
    def features_identity(self) -> str:
        return self.network.name

    def downsample_for(self, slide: Slide) -> float:
        if self.card.suits(slide.modality):
            return analysis_downsample(slide)
        if (
            slide.stain_family in ("hdab", "other")
            and slide.options.modality is None
            and self.card.modality == "he"
        ):
            seen = (
                "is unknown" if slide.modality == "other" else f"looks like {MODALITY_NAMES[slide.modality]}"
            )
            raise CfmError(
                f"{slide.name}: its stain {seen}, but the model needs H&E. Choose or train a model "
                "for this stain, or set the image's stain to H&E if that is what it is."
            )
        check_stain(slide, self.card.modality)
        return analysis_downsample(slide)

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self.classifier, name) for name in ("weights", "biases", "shares")}

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return {"version": 2, "network": self.network.name}, self.arrays() | {"looks": self.looks}

    @classmethod
    def from_arrays(cls, card: ModelCard, network: Network, stored: StoredArrays) -> Self:
        features, classes = network.feature_count, len(card.targets)
        classifier = Classifier(
            stored.take("weights", features, classes),
            stored.take("biases", classes),
            stored.take("shares", classes),
        )
        return cls(card, network, classifier, stored.take("looks", None, features))


class CellModel(NetworkModel):
    """For every place and class, the log odds that the nearest cell is of that class."""

    def classifier_for(self, stain: Modality) -> Classifier:
        """Without eosin, tumour cells show no cytoplasm and pass for others; and IHC is ordered
        for tumours.
        """
        if stain != "hdab" or self.card.modality != "he":
            return self.classifier
        leaning = _IHC_LEANING * np.isin(self.card.targets, ("cancer", "epithelial"))
        return replace(self.classifier, biases=(self.classifier.biases + leaning).astype(np.float32))
