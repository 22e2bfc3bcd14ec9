"""Features by samples, whatever layout they came in."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.tables import column_key
from napari_cfm.cohort.patients import Matching, SampleKind, examples, match_samples

MAX_VALUES = 500_000_000
_LARGEST_CODE = 10


class Feature(NamedTuple):
    name: str
    values: np.ndarray
    """NaN where missing. For a column of text, indices into `classes`."""
    classes: tuple[str, ...] = ()

    def texts(self) -> list[str]:
        """Each sample's value as text; blank where missing."""
        return [
            ""
            if np.isnan(value)
            else self.classes[int(value)]
            if self.classes
            else str(value).removesuffix(".0")
            for value in self.values
        ]


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """`values` is float32 (features, samples), NaN where missing. `names` are unique."""

    path: Path
    names: list[str]
    samples: list[str]
    values: np.ndarray
    layout: str
    """How the file was understood, in words."""
    classes: dict[int, tuple[str, ...]] = field(default_factory=dict)
    """The classes of the features that are text, by row."""
    genes: dict[int, str] = field(default_factory=dict)
    """The gene of a probe or an Ensembl id, where the file says."""
    kinds: Sequence[SampleKind] = ()
    """For each sample, where the file says."""
    is_mutation_list: bool = False
    notes: tuple[str, ...] = ()

    def summary(self) -> str:
        counts = f"{len(self.names):,} features of {len(self.samples):,} samples"
        return " ".join([f"{self.path.name}: {counts} ({self.layout}).", *self.notes])

    def row_of(self, name: str) -> int:
        """By its exact name; else in any case and punctuation; else by one side of `GENE|antibody`."""
        if name in self.names:
            return self.names.index(name)
        key = column_key(name)
        found = [row for row, own in enumerate(self.names) if key and column_key(own) == key] or [
            row
            for row, own in enumerate(self.names)
            if key and key in map(column_key, [*own.split("|"), self.genes.get(row, "")])
        ]
        if len(found) == 1:
            return found[0]
        if found:
            choices = examples([self.names[row] for row in found], count=6)
            raise CfmError(f"{self.path}: {name!r} fits several features. Choose one of: {choices}")
        near = [own for own in self.names if key and key in column_key(own)]
        near = near or difflib.get_close_matches(name, self.names[:30_000]) or self.names
        raise CfmError(
            f"{self.path}: there is no feature {name!r}. Its features include: {examples(near, count=5)}"
        )

    def feature(self, which: str | int) -> Feature:
        row = self.row_of(which) if isinstance(which, str) else which
        return Feature(self.names[row], self.values[row], self.classes.get(row, ()))

    def choices(self, name: str) -> list[str]:
        """What `positive` and `negative` may be: classes, or a few whole numbers. Empty for a measurement."""
        feature = self.feature(name)
        distinct = np.unique(feature.values[~np.isnan(feature.values)])
        if feature.classes:
            return [feature.classes[int(code)] for code in distinct]
        return [f"{value:g}" for value in distinct] if _are_codes(distinct[None])[0] else []

    def only(self, names: Iterable[str]) -> "FeatureTable":
        exact = {name: row for row, name in enumerate(self.names)}
        rows = list(dict.fromkeys(exact[name] if name in exact else self.row_of(name) for name in names))
        return replace(
            self,
            names=[self.names[row] for row in rows],
            values=self.values[rows],
            classes={new: self.classes[old] for new, old in enumerate(rows) if old in self.classes},
            genes={new: self.genes[old] for new, old in enumerate(rows) if old in self.genes},
        )

    def match(self, patients: Sequence[str]) -> Matching:
        matching = match_samples(patients, self.samples, self.kinds)
        if not matching.columns:
            raise CfmError(
                f"{self.path}: none of its tumour samples ({examples(self.samples)}) is a patient with "
                f"images ({examples(patients)}). Give both the same patient ids; 007 is not 7."
            )
        return matching

    def by_patient(self, matching: Matching) -> "FeatureTable":
        """One sample a patient. Repeats are averaged; classes that disagree are missing."""
        values = self.values[:, [used[0] for used in matching.columns.values()]]
        repeated = [(at, used) for at, used in enumerate(matching.columns.values()) if len(used) > 1]
        if repeated:
            is_class = _are_codes(self.values)
            is_class[list(self.classes)] = True
        for column, used in repeated:
            part = self.values[:, used]
            highest, lowest = np.fmax.reduce(part, axis=1), np.fmin.reduce(part, axis=1)
            mean = np.nansum(part, axis=1, dtype=float) / np.maximum((~np.isnan(part)).sum(axis=1), 1)
            agreed = self.is_mutation_list | (highest == lowest) | np.isnan(highest)
            values[:, column] = np.where(agreed, highest, np.where(is_class, np.nan, mean))
        return replace(self, samples=matching.patients, values=np.ascontiguousarray(values), kinds=())


def _are_codes(values: np.ndarray) -> np.ndarray:
    """Which rows hold only small whole numbers, such as grades and copy-number calls."""
    parts = np.array_split(values, len(values) // 4096 + 1)
    return np.concatenate(
        [
            (np.isnan(part) | ((part == part.round()) & (np.abs(part) <= _LARGEST_CODE))).all(1)
            for part in parts
        ]
    )


def class_key(name: str) -> str:
    """Spellings that differ only in case, spacing, width or a final full stop are one class."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".")


def unique_names(names: Iterable[str]) -> list[str]:
    """A repeated name becomes "name (2)"."""
    names = [name or "unnamed" for name in names]
    taken, uses, result = set(names), Counter[str](), []
    for name in names:
        uses[name] += 1
        if uses[name] > 1:
            while f"{name} ({uses[name]})" in taken:
                uses[name] += 1
            name = f"{name} ({uses[name]})"
            taken.add(name)
        result.append(name)
    return result


def check_size(path: Path, value_count: int) -> None:
    if value_count > MAX_VALUES:
        raise CfmError(
            f"{path}: it holds over {MAX_VALUES:,} values. Split its features among several files."
        )
