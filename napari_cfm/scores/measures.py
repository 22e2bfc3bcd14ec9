"""One number with its unit, and what it takes to pool it or to check it."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cfm.base.table_writing import write_rows

PER_MM2 = "per mm²"
HER2_SCORE, ER_CATEGORY = "HER2 score", "ER category"
ER_CATEGORIES = "negative", "low positive", "positive"


class Tallied(NamedTuple):
    """How a number follows from cells with names, so that it can be counted again by hand.

    `family` says which names are meant. It counts those in `counted`, perhaps as a share of those in `among`,
    and only in the tumour's area that `where` names.
    """

    family: str
    counted: tuple[str, ...] | None
    """None is every cell."""
    among: tuple[str, ...] | None = ()
    where: str = ""


class Measure(NamedTuple):
    name: str
    value: float | None
    """None where it is not known."""
    unit: str = ""
    parts: tuple[float, float | None] | None = None
    """A numerator and perhaps a denominator, each of which adds up over images."""
    tallied: Tallied | None = None

    @classmethod
    def total(
        cls, name: str, value: float | None, unit: str = "", tallied: Tallied | None = None
    ) -> "Measure":
        return cls(name, value, unit, None if value is None else (value, None), tallied)

    @classmethod
    def ratio(
        cls,
        name: str,
        top: float | None,
        bottom: float | None,
        unit: str = "",
        tallied: Tallied | None = None,
    ) -> "Measure":
        if top is None or bottom is None:
            return cls(name, None, unit)
        top *= 100 if unit == "%" else 1
        return cls(name, top / bottom if bottom else None, unit, (top, bottom), tallied)

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def text(self) -> str:
        if self.name == HER2_SCORE and self.value:
            return f"{self.value:.0f}+"
        if self.name == ER_CATEGORY and self.value is not None:
            return ER_CATEGORIES[int(self.value)]
        return number_text(self.value, self.unit)


def few_cells(count: float, enough: int = 100) -> str:
    """The caveat of a share of so many cells, if it needs one."""
    return f"That rests on only {count:.0f} cells." if 0 < count < enough else ""


def number_text(value: float | None, unit: str = "") -> str:
    if value is None:
        return "–"
    digits = np.format_float_positional(value, 3, unique=False, fractional=False, trim="-")
    return f"{f'{value:,.0f}' if isinstance(value, int) or value >= 100 else digits} {unit}".rstrip()


def write_measures(
    path: Path | str,
    measures: Sequence[Measure],
    image: str,
    area: str,
    source: str,
    warnings: Sequence[str] = (),
) -> None:
    """One row a figure, as CSV, TSV or xlsx. `source` says who classified the cells."""
    rows = [
        [image, area, source, name, value if value is None else round(value, 6), unit]
        for name, value, unit, *_ in measures
    ]
    rows += [[image, area, source, f"Warning: {warning}", None, ""] for warning in warnings]
    write_rows(path, ["image", "area", "cells", "measure", "value", "unit"], rows)
