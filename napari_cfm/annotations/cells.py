"""Marked cells: where they are and what they are."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False, init=False)
class Cells:
    """An immutable list of cells.

    Args:
        positions: (n, 2) rows and columns in the full-size image.
        classes: n names, or one for all.

    Raises:
        ValueError: if the shapes differ from these, or a position is not finite.
    """

    positions: np.ndarray
    """(n, 2) float: row and column in the full-size image, with a pixel's centre at whole numbers."""
    classes: np.ndarray
    """(n,) str."""

    def __init__(self, positions: Any = (), classes: Any = ()) -> None:
        positions = np.array(positions, dtype=float)
        if positions.size and (positions.ndim > 2 or positions.shape[-1] != 2):
            raise ValueError(f"positions must have the shape (n, 2), not {positions.shape}")
        positions = positions.reshape(-1, 2)
        classes = np.array([classes] * len(positions) if isinstance(classes, str) else classes, dtype=str)
        if classes.shape != (len(positions),):
            raise ValueError(f"{len(positions)} positions need as many classes, not {classes.size}")
        if not np.isfinite(positions).all():
            raise ValueError("positions must be finite")
        for name, array in (("positions", positions), ("classes", classes)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, which: Any) -> "Cells":
        """Those that a mask, a slice or an array of indices picks."""
        return Cells(self.positions[which], np.atleast_1d(self.classes[which]))

    def __add__(self, other: "Cells") -> "Cells":
        return Cells(np.vstack([self.positions, other.positions]), np.hstack([self.classes, other.classes]))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Cells)
            and np.array_equal(self.positions, other.positions)
            and np.array_equal(self.classes, other.classes)
        )

    def counts(self) -> dict[str, int]:
        """The number of cells in each class that has any."""
        return dict(Counter(self.classes.tolist()))

    def of(self, name: str) -> np.ndarray:
        """The (k, 2) positions of one class."""
        return self.positions[self.classes == name]

    def renamed(self, names: Mapping[str, str | None]) -> "Cells":
        """With these classes renamed; those mapped to None are left out."""
        new = [names.get(name, name) for name in self.classes.tolist()]
        kept = np.array([name is not None for name in new], dtype=bool)
        return Cells(self.positions[kept], [name for name in new if name is not None])

    def inside(self, shape: tuple[int, ...]) -> np.ndarray:
        """(n,) bool: which lie on an image of this shape. Half a pixel is allowed for others' rounding."""
        return np.asarray(((self.positions >= -1) & (self.positions <= np.array(shape[:2]))).all(axis=1))
