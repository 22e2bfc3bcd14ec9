"""Round spots on an image, and what was measured in each."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from napari_cfm.base.errors import CfmError
from napari_cfm.cohort.patients import examples

MAX_SPOTS, MAX_GENES, MAX_STORED_VALUES = 200_000, 100_000, 200_000_000
PART_WIDTH = 0.3
PART_OFFSETS = np.array(
    [place for place in (np.argwhere(np.ones((4, 4))) - 1.5) / 4 if np.hypot(*place) < 0.5]
)
"""Twelve places that are spread over a spot. They and `PART_WIDTH` are shares of its diameter."""
_FEWEST_COUNTED_GENES = 100  # the total of fewer says nothing about a spot's depth of sequencing
_GENE_OF = {
    "HER2": "ERBB2", "ER": "ESR1", "PR": "PGR", "KI67": "MKI67", "P53": "TP53", "P16": "CDKN2A",
    "PDL1": "CD274", "PD1": "PDCD1", "CD3": "CD3E", "CD8": "CD8A", "CD20": "MS4A1", "CD31": "PECAM1",
    "CD45": "PTPRC", "ECADHERIN": "CDH1", "SMA": "ACTA2", "VIMENTIN": "VIM", "CK5": "KRT5", "CK7": "KRT7",
    "CK8": "KRT8", "CK18": "KRT18", "CK19": "KRT19", "CK20": "KRT20", "P63": "TP63",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Spots:
    """`positions` are (n, 2) rows and columns, and `values` is a sparse (n, names) array."""

    source: str
    positions: np.ndarray
    names: list[str]
    values: Any
    stated_diameter_px: float | None = None
    pitch_um: float | None = None
    """How far apart this kind of spot lies, where that is known."""
    is_comparable: bool = False
    """Whether a value means the same on every section, as DAB's density does and a count does not."""
    notes: tuple[str, ...] = ()
    parts: np.ndarray | None = None
    """(n, parts): the one value in discs of about a cell's size, at `PART_OFFSETS`; NaN off the tissue."""

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Any) -> "Spots":
        parts = None if self.parts is None else self.parts[rows]
        return replace(self, positions=self.positions[rows], values=self.values[rows], parts=parts)

    def on_reduced(self, factor: float) -> "Spots":
        """On a copy of their image that has `factor` times its width."""
        diameter = self.stated_diameter_px and self.stated_diameter_px * factor
        note = f"{self.source}: this is its reduced image, so the positions are multiplied by {factor:.3g}."
        positions = (self.positions + 0.5) * factor - 0.5
        return replace(self, positions=positions, stated_diameter_px=diameter, notes=(*self.notes, note))

    @cached_property
    def pitch_px(self) -> float:
        """The usual distance to the nearest other spot."""
        return float(np.median(KDTree(self.positions).query(self.positions, [2])[0]))

    @property
    def diameter_px(self) -> float:
        """Unless stated, half the pitch, as on the usual arrays."""
        return self.stated_diameter_px or self.pitch_px / 2

    @cached_property
    def are_counts(self) -> bool:
        stored = np.nan_to_num(self.values.data[:100_000])
        return len(self.names) >= _FEWEST_COUNTED_GENES and bool(((stored >= 0) & (stored % 1 == 0)).all())

    @property
    def unit(self) -> str:
        return "log(1 + counts per 10,000)" if self.are_counts else "as measured"

    @cached_property
    def totals(self) -> np.ndarray:
        values = self.values
        if np.isnan(values.data).any():
            values = values.copy()
            np.nan_to_num(values.data, copy=False)
        return np.asarray(values.sum(axis=1), np.float32).ravel()

    @cached_property
    def _by_gene(self) -> Any:
        return sparse.csc_array(self.values)

    @cached_property
    def column_of(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.names)}

    def levels(self, names: Sequence[str]) -> np.ndarray:
        """float32 (n, len(names)) in `unit`. A count table leaves out the genes that it never saw."""
        columns = np.array([self.column_of.get(name, -1) for name in names], int)
        values = self._by_gene[:, columns].toarray().astype(np.float32)
        values[:, columns < 0] = 0 if self.are_counts else np.nan
        return np.log1p(1e4 * values / np.maximum(self.totals, 1)[:, None]) if self.are_counts else values


def genes_in(text: str, known: Sequence[str], source: str) -> list[str]:
    """One name, or a set such as "CD3D, CD8A", as `known` spells them."""
    spelt = {name.casefold(): name for name in known} | {name: name for name in known}
    parts = [text.strip()] if text.strip().casefold() in spelt else re.findall(r"[^\s,;+]+", text)
    if not parts:
        raise CfmError(f"{source}: name a gene, or several with commas between them.")
    for part in parts:
        if part not in spelt and part.casefold() not in spelt:
            near = [
                spelt[each] for each in difflib.get_close_matches(part.casefold(), map(str.casefold, known))
            ]
            if (symbol := _GENE_OF.get(part.upper().replace("-", ""), "")).casefold() in spelt:
                raise CfmError(f"{source}: there is no gene {part!r}. The gene of that protein is {symbol}.")
            raise CfmError(
                f"{source}: there is no gene {part[:40]!r}. It has, for example: {examples(near or known)}"
            )
    return list(dict.fromkeys(spelt.get(part) or spelt[part.casefold()] for part in parts))


def check_once_each(source: object, ids: Sequence[str]) -> None:
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise CfmError(
            f"{source}: a spot is listed more than once ({examples(repeated)}). "
            "Keep one entry for each, and only this section's."
        )


def check_size(source: str, spots: int, genes: int, stored: int) -> None:
    if spots > MAX_SPOTS or genes > MAX_GENES or stored > MAX_STORED_VALUES:
        raise CfmError(
            f"{source}: at most {MAX_SPOTS:,} spots, "
            f"{MAX_GENES:,} genes and {MAX_STORED_VALUES:,} values above "
            "zero can be read. Use larger bins, or fewer genes."
        )
