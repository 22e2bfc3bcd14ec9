"""The random squares in which a user checks a figure, and what they found in each.

A checked square holds the user's own list of its cells, so it stays good when the model changes.
"""

import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import standard_class
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.regions import covered_area
from napari_cfm.base.geometry import Window
from napari_cfm.results.objects import Area, ImageObjects
from napari_cfm.scores.estimates import SquareSample
from napari_cfm.scores.measures import Tallied
from napari_cfm.scores.tumour import CLASSES, is_countable
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.tissue.finding import tissue_of

SIDE_UM = 60
CHECKS = "checked squares"
"""In an image's data."""
_Coordinate = Annotated[float, Field(ge=-1e8, le=1e8)]


class Checks(BaseModel):
    """For each family of names, and each square by its index, the x, y and name of its cells."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    side_px: int = Field(ge=8, le=100_000)
    seed: int = Field(ge=0)
    families: dict[str, dict[int, list[tuple[_Coordinate, _Coordinate, str]]]] = {}


class Squares:
    """Those of an area of an image. A square with a marked cell has trained the model, and is never drawn."""

    def __init__(self, image: ImageObjects, area: Area, family: str) -> None:
        self.image, self.family, slide = image, family, image.slide
        self.checks = _stored(image) or Checks(
            side_px=max(round(SIDE_UM / (slide.mpp or ASSUMED_MPP)), 8),
            seed=zlib.crc32(ascii(image.name).encode()),
        )
        self._side, self._shape = self.checks.side_px, slide.shape_at(self.checks.side_px)
        self._regions, self.named = _named(image, area, family)
        self._cells = self.named[is_countable(self.named.positions, slide, self._regions)]
        self._square_of = self._index(self._cells.positions)
        self._checked = self.checks.families.get(family, {})
        is_open = self._on_tissue()
        is_open[self._square_of] = True
        self._count = int(is_open.sum())
        is_open[self._index(image.record.marks.positions)] = False
        numbers = np.random.default_rng(self.checks.seed).random(len(is_open))
        order = np.flatnonzero(is_open)[np.argsort(numbers[is_open])]
        done = next(
            (place for place, index in enumerate(order) if int(index) not in self._checked), len(order)
        )
        self.done: list[int] = order[:done].tolist()
        self.next: int | None = int(order[done]) if done < len(order) else None
        self._numbers = numbers

    @property
    def next_number(self) -> float:
        return 1.0 if self.next is None else float(self._numbers[self.next])

    def window(self, index: int) -> Window:
        top, left = (place * self._side for place in divmod(index, self._shape[1]))
        return Window(top, left, top + self._side, left + self._side).overlap(
            Window.whole(self.image.slide.shape)
        )

    def cells_in(self, index: int) -> Cells:
        """As the user left them, or else as the model has them."""
        if (stored := self._checked.get(index)) is not None:
            return Cells([(y, x) for x, y, _ in stored], [name for *_, name in stored])
        near = self.named[self.named.near(self.window(index))]
        return near[self._index(near.positions) == index].cells

    def with_square(self, index: int, cells: Cells) -> dict[str, Any]:
        """What to store under `CHECKS` once the user has mended a square."""
        listed = [
            (x, y, name)
            for (y, x), name in zip(cells.positions.tolist(), cells.classes.tolist(), strict=True)
        ]
        families = self.checks.families | {self.family: self._checked | {index: listed}}
        return self.checks.model_copy(update={"families": families}).model_dump(mode="json")

    def sample(self, tallied: Tallied) -> SquareSample:
        cells, size = self._cells, math.prod(self._shape)
        top, bottom = (
            np.bincount(self._square_of[which], minlength=size).astype(float)
            for which in self._counted(tallied, cells.positions, cells.names, cells.labels)
        )
        rows = []
        for index in self.done:
            own = self.cells_in(index)
            own = own[is_countable(own.positions, self.image.slide, self._regions)]
            counted = self._counted(tallied, own.positions, *np.unique(own.classes, return_inverse=True))
            rows.append((self._numbers[index], top[index], bottom[index], *(each.sum() for each in counted)))
        sums = top.sum(), bottom.sum(), top @ top, top @ bottom, bottom @ bottom
        plain = tuple(tuple(map(float, row)) for row in rows)
        return SquareSample(self._count, tuple(map(float, sums)), plain, self.next_number)

    def _counted(
        self, tallied: Tallied, positions: np.ndarray, names: Any, labels: np.ndarray
    ) -> list[np.ndarray]:
        """Which cells are in the numerator, and which in the denominator."""
        is_there = self.image.tumour.holds(tallied.where, positions) if tallied.where else True

        def among(wanted: Sequence[str] | None) -> np.ndarray:
            meanings = set(map(standard_class, names if wanted is None else wanted))
            return np.array([standard_class(name) in meanings for name in names], bool)[labels] & is_there

        return [among(tallied.counted), among(tallied.among)]

    def _index(self, positions: np.ndarray) -> np.ndarray:
        rows, columns = np.clip((positions + 0.5) // self._side, 0, np.subtract(self._shape, 1)).astype(int).T
        return rows * self._shape[1] + columns

    def _on_tissue(self) -> np.ndarray:
        import shapely

        tissue, (rows, columns), parts = tissue_of(self.image.slide), self._shape, 4
        usable = tissue.read(tissue.usable, Window(0, 0, rows * parts, columns * parts), self._side / parts)
        is_open = usable.reshape(rows, parts, columns, parts).any(axis=(1, 3)).ravel()
        if len(self._regions):
            corners = np.column_stack(np.divmod(np.flatnonzero(is_open), columns)) * self._side - 0.5
            boxes = shapely.box(*(corners + 1).T, *(corners + self._side - 1).T)
            is_open[is_open] = shapely.intersects(covered_area(self._regions), boxes)
        return is_open


def has_checks(image: ImageObjects) -> bool:
    return bool(image.record.data.get(CHECKS))


def _stored(image: ImageObjects) -> Checks | None:
    with suppress(ValidationError):
        return Checks.model_validate(image.record.data.get(CHECKS))
    return None


def _named(image: ImageObjects, area: Area, family: str) -> tuple[Sequence[np.ndarray], Nuclei]:
    """An area's polygons, and all the image's cells with the names of a family."""
    if family == CLASSES:
        assert image.nuclei is not None
        return image.searched(area), image.nuclei
    if (phenotypes := image.phenotypes(area)) is not None:
        return phenotypes.regions, phenotypes.within(()).as_either(family)
    score = image.score(area)
    assert score is not None
    return score.regions, score.within(()).as_either()
