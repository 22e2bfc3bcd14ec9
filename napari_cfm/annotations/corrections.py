"""Found nuclei with the user's corrections.

Corrections are places, not rows, so they hold when the cells are found again: a marked cell names the nucleus
under it, and a rejected place removes it. The panel, the exports and the reports all count from here.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import standard_class
from napari_cfm.annotations.nuclei import HIDDEN, RAY_STEPS_PER_PX, Nuclei
from napari_cfm.annotations.outlines import RAYS
from napari_cfm.annotations.regions import bounds_of, points_inside

SAME_CELL_PX = 7  # analysis pixels: 3.5 µm
MODEL_LABELLED, MARKED = "model-labelled", "marked"


@dataclass(frozen=True, eq=False)
class CorrectedNuclei:
    """Making one, and its `counts`, costs as much as there are corrections, however many nuclei there are."""

    found: Nuclei
    marks: Cells
    rejected: np.ndarray
    complete: Sequence[np.ndarray] = ()
    """Polygons in which every cell is marked, so that a nucleus without a mark is none."""

    @cached_property
    def marked_rows(self) -> np.ndarray:
        """For each mark, the nucleus that it lies on, or -1. Of several on one nucleus, the last counts."""
        rows = self.found.nearest(self.marks.positions, SAME_CELL_PX * self.found.downsample)
        is_last = np.zeros(len(rows), bool)
        is_last[len(rows) - 1 - np.unique(rows[::-1], return_index=True)[1]] = True
        return np.where(is_last, rows, -1)

    @cached_property
    def rejected_rows(self) -> np.ndarray:
        rows = self.found.nearest(self.rejected, SAME_CELL_PX * self.found.downsample)
        if len(self.complete):
            near = self.found.near(bounds_of(self.complete))
            rows = np.append(rows, near[points_inside(self.complete, self.found.positions[near])])
        return np.setdiff1d(rows[rows >= 0], self.marked_rows)

    @cached_property
    def settled_rows(self) -> np.ndarray:
        """Ascending: the nuclei that are marked or rejected."""
        return np.union1d(self.marked_rows[self.marked_rows >= 0], self.rejected_rows)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The model's classes, as the marks spell them, and then the marks' others."""
        own = np.unique(self.marks.classes).tolist()
        spelt = {standard_class(name): name for name in own}
        return tuple(
            dict.fromkeys([*(spelt.get(standard_class(name), name) for name in self.found.names), *own])
        )

    @property
    def open_count(self) -> int:
        return len(self.found) - len(self.settled_rows)

    def counts(self) -> dict[str, int]:
        left = self.found.label_counts - np.bincount(
            self.found.labels[self.settled_rows], minlength=len(self.found.names)
        )
        return dict(
            Counter(dict(zip(self.names, left.tolist(), strict=False))) + Counter(self.marks.counts())
        )

    def labels_of(self, rows: np.ndarray) -> np.ndarray:
        """For indices of found nuclei: their places in `names`, or `HIDDEN` for rejected ones."""
        labels = np.where(np.isin(rows, self.rejected_rows), HIDDEN, self.found.labels[rows])
        _, here, marks = np.intersect1d(rows, self.marked_rows, return_indices=True)
        labels[here] = [self.names.index(name) for name in self.marks.classes[marks].tolist()]
        return labels

    def merged(self) -> Nuclei:
        """Every cell once: the nuclei that are neither marked nor rejected, and then the marks.

        A mark has the outline of its nucleus, or else a small circle, and no confidence.
        """
        found, marks, rows = self.found, self.marks, self.marked_rows
        if not len(marks) and not len(self.settled_rows):
            return found
        is_open = np.ones(len(found), bool)
        is_open[self.settled_rows] = False
        ray_steps = np.full((len(marks), RAYS), SAME_CELL_PX * RAY_STEPS_PER_PX, np.uint8)
        colour, positions = np.full((len(marks), 3), np.nan, np.float32), marks.positions.copy()
        for own, theirs in (
            (ray_steps, found.ray_steps),
            (colour, found.colour),
            (positions, found.positions),
        ):
            own[rows >= 0] = theirs[rows[rows >= 0]]
        number = {name: index for index, name in enumerate(self.names)}
        labels = np.array([number[name] for name in marks.classes.tolist()], np.uint8)
        marked = Nuclei(
            positions,
            labels,
            np.full(len(marks), np.nan, np.float32),
            ray_steps,
            colour,
            self.names,
            found.downsample,
            found.mpp,
        )
        return replace(found[is_open], names=self.names).joined([marked])


def sources_of(merged: Nuclei) -> np.ndarray:
    """(n,) who named each of the `merged` cells."""
    return np.where(np.isnan(merged.confidence), MARKED, MODEL_LABELLED)


def sources_text(merged: Nuclei) -> str:
    marked = int(np.isnan(merged.confidence).sum())
    parts = [
        f"{count:,} {name}"
        for name, count in ((MODEL_LABELLED, len(merged) - marked), (MARKED, marked))
        if count
    ]
    return ", ".join(parts) or "no cells"
