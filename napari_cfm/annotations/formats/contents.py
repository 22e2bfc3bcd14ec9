"""What a reader finds in a file, and the one rule that tells a nucleus from a region."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.annotations.formats.qupath_classes import is_ignored
from napari_cfm.annotations.regions import without_closing_corner
from napari_cfm.base.errors import CfmError

MAX_CELLS = 2_000_000
MAX_COORDINATE = 1e8
CELL_WIDTH_UM = 30.0
"""A cell's outline has at most the area of a disc this wide, and is at most twice as long."""
CELL_WIDTH_PX = 80.0
"""The same while the pixel size is unknown: 20 µm at 40x, 40 µm at 20x."""


class Outline(NamedTuple):
    polygon: np.ndarray
    """(k, 2) rows and columns."""
    name: str
    """Its class, layer or group."""
    title: str = ""
    """What this one is called, if it has a name of its own."""


@dataclass
class FileContents:
    """Readers give (x, y) as their files do; what is kept here is (row, column)."""

    path: Path
    mpp: float | None = None
    image_name: str = ""
    is_calibrated: bool = False
    """Whether the image's own file states its pixel size."""
    image_shape: tuple[int, int] | None = None
    centre_on_glass_um: tuple[float, float] | None = None
    stated_mpp_yx: tuple[float | None, float | None] = (None, None)
    wants_areas: bool = False
    """Whether regions are imported. A named GeoJSON annotation is then one, however small."""
    tool: str = ""
    positions: list[np.ndarray] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    outlines: list[Outline] = field(default_factory=list)
    excluded: list[Outline] = field(default_factory=list)
    complete_regions: list[np.ndarray] = field(default_factory=list)
    colours: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    planes: set[Any] = field(default_factory=set)

    def note(self, text: str) -> None:
        self.notes.append(f"{self.path}: {text}")

    def error(self, text: str) -> CfmError:
        return CfmError(f"{self.path}: {text}")

    def rows_and_columns(self, xy: Any) -> np.ndarray:
        """Of a list of (x, y) or (x, y, z). Raises ValueError for anything else."""
        points = np.array(xy, dtype=float)
        if not points.size:
            return np.empty((0, 2))
        if points.ndim != 2 or points.shape[1] < 2:
            raise ValueError("a position is not a pair of numbers")
        if not (np.abs(points[:, :2]) <= MAX_COORDINATE).all():
            raise self.error("a position is not a number, or lies beyond any image. Export it again.")
        return points[:, [1, 0]]

    def add_points(self, xy: Any, names: str | list[str]) -> None:
        self._add(self.rows_and_columns(xy), names)

    def add_outline(self, xy: Any, name: str, title: str = "") -> None:
        """As its centre if it has a cell's size, else as a region."""
        polygon = self.rows_and_columns(xy)
        if not len(polygon):
            return
        centre, area = centre_and_area(polygon)
        if self.fits_a_cell(area, np.hypot(*np.ptp(polygon, axis=0))):
            self._add(centre[None], name)
        else:
            self.add_region(without_closing_corner(polygon), name, title)

    def fits_a_cell(self, area_px: float, length_px: float = 0.0, *, called_cell: bool = False) -> bool:
        width = (CELL_WIDTH_UM / self.mpp if self.mpp else CELL_WIDTH_PX) * (2 if called_cell else 1)
        return bool(area_px <= np.pi * width**2 / 4 and length_px <= 2 * width)

    def add_region(self, polygon: np.ndarray, name: str, title: str = "") -> None:
        """`polygon` is in rows and columns already."""
        outline = Outline(polygon, name, title)
        if len(polygon) < 3:
            self.skipped["lines"] += 1
        elif is_ignored(name):
            self.skipped["excluded areas"] += not self.wants_areas
            self.excluded.append(outline)
        else:
            self.outlines.append(outline)

    def set_colour(self, name: str, rgb: int | None) -> None:
        if rgb is not None:
            self.colours.setdefault(name, f"#{rgb & 0xFFFFFF:06x}")

    def check_count(self, count: int) -> None:
        if count > MAX_CELLS:
            raise self.error(f"it holds over {MAX_CELLS:,} cells. Export a part of them.")

    def _add(self, positions: np.ndarray, names: str | list[str]) -> None:
        self.check_count(len(self.names) + len(positions))
        self.positions.append(positions)
        self.names += [names] * len(positions) if isinstance(names, str) else names


def ellipse_in(corners: np.ndarray) -> np.ndarray:
    """The polygon of the ellipse that fills the box with these opposite corners."""
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    return corners.mean(axis=0) + np.ptp(corners, axis=0) / 2 * np.column_stack(
        [np.cos(angles), np.sin(angles)]
    )


def centre_and_area(polygon: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre of mass, by the shoelace formula. For a line or a figure of eight, the box's middle."""
    low, high = polygon.min(axis=0), polygon.max(axis=0)
    here = polygon - low
    ahead = np.concatenate([here[1:], here[:1]])
    crossed = here[:, 0] * ahead[:, 1] - ahead[:, 0] * here[:, 1]
    area = crossed.sum() / 2
    if abs(area) <= 0.05 * np.prod(high - low):
        return (low + high) / 2, abs(area)
    return np.clip(low + crossed @ (here + ahead) / (6 * area), low, high), abs(area)
