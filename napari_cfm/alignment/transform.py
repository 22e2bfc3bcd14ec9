"""Where each pixel of the fixed section lies in the moving one."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

Shape = tuple[int, int]
_INVERSION_STEPS = 60


@dataclass(frozen=True, eq=False)
class Transform:
    """moving = affine @ (fixed + displacement(fixed), 1), all in (row, column) of the full-size images.

    `displacements` is (rows, columns, 2) on a grid that starts at `origin` and has a node every `spacing`
    pixels. It is interpolated linearly, and constant beyond the grid.
    """

    affine: np.ndarray
    displacements: np.ndarray = field(default_factory=lambda: np.zeros((1, 1, 2)))
    origin: tuple[float, float] = (0.0, 0.0)
    spacing: float = 1.0

    @classmethod
    def centred(cls, fixed: Shape, moving: Shape, scale: float | None = None) -> "Transform":
        """Centre on centre, unturned. Without a `scale` (moving pixels per fixed one) all of it just fits."""
        scale = scale or max(moving[0] / fixed[0], moving[1] / fixed[1])
        shift = (np.subtract(moving, 1) - scale * np.subtract(fixed, 1)) / 2
        return cls(np.column_stack([np.eye(2) * scale, shift]))

    @property
    def is_affine(self) -> bool:
        return not self.displacements.any()

    @property
    def scale(self) -> float:
        """Moving pixels per fixed pixel."""
        return float(np.sqrt(abs(np.linalg.det(self.affine[:, :2]))))

    @property
    def is_flipped(self) -> bool:
        return bool(np.linalg.det(self.affine[:, :2]) < 0)

    @property
    def angle_degrees(self) -> float:
        """How far the moving image is turned anticlockwise, after any mirroring from left to right."""
        (a, b), (c, d) = self.affine[:, :2] * [1, -1 if self.is_flipped else 1]
        return float(np.degrees(np.arctan2(c - b, a + d)))

    @property
    def nodes(self) -> np.ndarray:
        """The grid's (rows, columns, 2) positions in the fixed image."""
        return np.moveaxis(np.indices(self.displacements.shape[:2]), 0, -1) * self.spacing + self.origin

    def displacement_at(self, positions: np.ndarray) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        at = ((positions - self.origin) / self.spacing).reshape(-1, 2).T
        parts = [
            map_coordinates(self.displacements[..., axis], at, order=1, mode="nearest") for axis in (0, 1)
        ]
        return np.stack(parts, axis=-1).reshape(positions.shape)

    def to_moving(self, positions: Any) -> np.ndarray:
        """(..., 2) positions in the fixed image, carried into the moving one."""
        positions = np.asarray(positions, float)
        return apply_affine(self.affine, positions + self.displacement_at(positions))

    def to_fixed(self, positions: Any) -> np.ndarray:
        """(..., 2) positions in the moving image, carried into the fixed one."""
        target = self.without_affine(positions)
        found = target.copy()
        for _ in range(_INVERSION_STEPS):
            error = found + self.displacement_at(found) - target
            if not error.size or np.abs(error).max() < 1e-4:
                break
            found -= 0.7 * error  # damped, so that it converges where the tissue is stretched, too
        return found

    def without_affine(self, positions: Any) -> np.ndarray:
        """Positions in the moving image, with the affine part undone."""
        return (np.asarray(positions, float) - self.affine[:, 2]) @ np.linalg.inv(self.affine[:, :2]).T

    def on_grid(self, origin: tuple[float, float], spacing: float, shape: Shape) -> "Transform":
        """The same mapping, on another grid."""
        blank = Transform(self.affine, np.zeros((*shape, 2)), origin, spacing)
        return replace(blank, displacements=self.displacement_at(blank.nodes))

    def folds(self) -> bool:
        """Whether it crushes tissue or turns it inside out anywhere."""
        if min(self.displacements.shape[:2]) < 2:
            return False
        down, across = np.gradient(self.displacements, self.spacing, axis=(0, 1))
        area = (1 + down[..., 0]) * (1 + across[..., 1]) - down[..., 1] * across[..., 0]
        return bool(area.min() < 0.2)


def apply_affine(affine: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return positions @ affine[:, :2].T + affine[:, 2]


def fit_affine(source: np.ndarray, target: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The least-squares 2 x 3 matrix between (n, 2) positions."""
    weights = np.ones(len(source)) if weights is None else weights
    centre, target_centre = (np.average(each, axis=0, weights=weights) for each in (source, target))
    root = np.sqrt(weights)[:, None]
    linear = np.linalg.lstsq((source - centre) * root, (target - target_centre) * root, rcond=None)[0].T
    return np.column_stack([linear, target_centre - linear @ centre])


def fit_similarity(source: np.ndarray, target: np.ndarray, *, flipped: bool) -> np.ndarray:
    """As `fit_affine`, but only turning, scaling and shifting. Two positions are enough."""
    mirror = np.array([1, -1 if flipped else 1])
    start, end = ((each - each.mean(axis=0)) @ [1, 1j] for each in (source * mirror, target))
    turn = np.vdot(start, end) / np.vdot(start, start)
    linear = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]) * mirror
    return np.column_stack([linear, target.mean(axis=0) - linear @ source.mean(axis=0)])


def spans_an_area(positions: np.ndarray) -> bool:
    """Whether the positions are far enough from one line to settle an affine transform."""
    if len(positions) < 3:
        return False
    long, short = np.linalg.svd(positions - positions.mean(axis=0), compute_uv=False)
    return bool(short > 0.1 * long)
