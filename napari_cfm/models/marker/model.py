"""A marker model, with the folds that map its own training images."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.models.card import ModelCard
from napari_cfm.models.cell.model import NetworkModel
from napari_cfm.models.marker.head import Head
from napari_cfm.models.model import StoredArrays
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import Network
from napari_cfm.slides.slide import Slide

HELD_OUT = "This image trained the model, so its map comes from a copy that learnt without it."
PARTS_HELD_OUT = "This image trained the model, so each part's map comes from a copy that learnt without it."
WIDEST_SMOOTHING_PX = 16  # as the margin of a pass allows
_MOST_UNITS = 100  # OpenCV resizes only so many channels
_PLACES = "places_"


@dataclass(frozen=True, eq=False, repr=False)
class SpotModel(NetworkModel):
    """Its mean over a spot is the predicted level, in standard deviations of the training spots' predictions.

    Attributes:
        folds: the heads that validated it. A model of format 2 has none.
        places: for each training image's `content_id`, (m, 3): a row, a column, and the fold that left out
            what is nearest to them.
    """

    classifier: Head
    folds: tuple[Head, ...] = ()
    places: Mapping[str, np.ndarray] = field(default_factory=dict)
    smoothing_px: float = WIDEST_SMOOTHING_PX

    def remark_on(self, slide: Slide) -> str:
        if (places := self.places.get(slide.content_id)) is None:
            return super().remark_on(slide)
        return PARTS_HELD_OUT if np.ptp(places[:, 2]) else HELD_OUT

    def heads_at(self, passes: Passes, positions: np.ndarray) -> list[tuple[Head, np.ndarray]]:
        """Each head that answers for some of (n, 2) analysis pixels, and the mask of those."""
        if (places := self.places.get(passes.slide.content_id)) is None:
            return [(self.classifier, np.ones(len(positions), bool))]
        folds = places[KDTree(places[:, :2]).query(passes.to_image(positions))[1], 2]
        return [(self.folds[fold], folds == fold) for fold in np.unique(folds)]

    def levels_at(
        self, passes: Passes, positions: np.ndarray, features: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """float32 (n,) levels, and their (n, features) gradients."""
        levels, gradients = np.zeros(len(features), np.float32), np.zeros(features.shape, np.float32)
        for head, own in self.heads_at(passes, positions):
            levels[own], gradients[own] = head.logits(features[own])[:, 0], head.gradients(features[own])
        return levels, gradients

    def arrays(self) -> dict[str, np.ndarray]:
        if not self.folds:
            return super().arrays()
        return {
            "heads": np.stack([head.table() for head in (self.classifier, *self.folds)]),
            "smoothing_px": np.array(self.smoothing_px, np.float32),
            **{_PLACES + picture: places for picture, places in self.places.items()},
        }

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header, arrays = super().stored()
        return header | {"version": 3 if self.folds else 2}, arrays

    @classmethod
    def from_arrays(cls, card: ModelCard, network: Network, stored: StoredArrays) -> Self:
        features = network.feature_count
        looks = stored.take("looks", None, features)
        if "heads" not in stored:
            head = Head.linear(stored.take("weights", features, 1), stored.take("biases", 1))
            return cls(card, network, head, looks)
        head, *folds = map(Head.from_table, stored.take("heads", None, features + 2, None))
        places = {
            name.removeprefix(_PLACES): stored.take(name, None, 3, dtype=np.int32)
            for name in stored.names
            if name.startswith(_PLACES)
        }
        smoothing_px = float(stored.take("smoothing_px"))
        if not folds or len(head.outputs) > _MOST_UNITS or not 1 <= smoothing_px <= WIDEST_SMOOTHING_PX:
            raise ValueError("its heads do not fit the rest")
        if not all(np.isin(each[:, 2], range(len(folds))).all() for each in places.values()):
            raise ValueError("a training image has no fold")
        return cls(card, network, head, looks, tuple(folds), places, smoothing_px)
