"""A transform for sections whose pieces of tissue lie differently on the two slides."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from napari_cfm.alignment.transform import Transform


class Territories(NamedTuple):
    """For each part of an image, the index of the transform that holds there, or -1 if none does."""

    owners: np.ndarray
    downsample: float

    def at(self, positions: np.ndarray) -> np.ndarray:
        places = np.clip((positions + 0.5) / self.downsample, 0, np.subtract(self.owners.shape, 1)).astype(
            int
        )
        return self.owners[places[..., 0], places[..., 1]]


@dataclass(frozen=True, eq=False, kw_only=True)
class PiecewiseTransform(Transform):
    """The inherited fields are those of the first part, which also carries what no part holds for."""

    parts: tuple[Transform, ...]
    in_fixed: Territories
    in_moving: Territories

    @classmethod
    def of(
        cls, parts: list[Transform], in_fixed: Territories, in_moving: Territories
    ) -> "PiecewiseTransform":
        first = parts[0]
        fields = first.affine, first.displacements, first.origin, first.spacing
        return cls(*fields, parts=tuple(parts), in_fixed=in_fixed, in_moving=in_moving)

    def to_moving(self, positions: ArrayLike) -> np.ndarray:
        return self._carried(np.asarray(positions, float), self.in_fixed, to_fixed=False)

    def to_fixed(self, positions: ArrayLike) -> np.ndarray:
        return self._carried(np.asarray(positions, float), self.in_moving, to_fixed=True)

    def _carried(self, positions: np.ndarray, territories: Territories, to_fixed: bool) -> np.ndarray:
        flat = positions.reshape(-1, 2)
        owners, carried = np.maximum(territories.at(flat), 0), np.empty_like(flat)
        for owner in np.unique(owners):
            part = self.parts[owner]
            carried[owners == owner] = (part.to_fixed if to_fixed else part.to_moving)(flat[owners == owner])
        return carried.reshape(positions.shape)
