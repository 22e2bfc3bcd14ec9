"""Testing what is learnt from spots on others that it has not seen, for many genes at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.statistics import group_folds
from napari_cfm.models.marker.head import Head
from napari_cfm.spots.dependence import MIRRORED, Products, Waves
from napari_cfm.spots.figures import across_samples, in_cancer, within_samples
from napari_cfm.spots.fitting import Ridge, averaged, fit_cells
from napari_cfm.spots.looks import PART_STEP
from napari_cfm.spots.sections import DescribedSection

BY_PATIENT, BY_SECTION, BY_CORE, BY_BLOCK = "patients", "sections", "cores", "distant blocks"
_FEWEST_FOR_BLOCKS = 60
_GAP = 1 / 12  # of a section's width, between a held-out block and the spots that are learnt from
_FAINT_DAB = 0.03  # a section that varies less is mostly noise, which must not be amplified
_LEVEL_SHARE = 0.2  # how strongly a section is stained overall says little that its spots do not
_DAB_PENALTY = 0.3
_FEWEST_CELLS = 5000


class Performance(NamedTuple):
    """(genes,) Pearson's r on held-out spots; NaN where it cannot be measured.

    All but `r_across` are means over the sections. `r_colour`, `r_density` and `r_cancer` are of baselines.
    """

    r: np.ndarray
    p: np.ndarray
    r_colour: np.ndarray
    r_density: np.ndarray
    r_cancer: np.ndarray
    r_in_cancer: np.ndarray
    r_across: np.ndarray


class Fitted(NamedTuple):
    """The head of all spots and that of each fold, on one scale, and the (n, 1) held-out levels."""

    head: Head
    folds: tuple[Head, ...]
    held_out: np.ndarray


class SpotValidator:
    """By patient if there are several; else by section; else by cores, or by quarters of the one section."""

    def __init__(self, sections: Sequence[DescribedSection]) -> None:
        self._sections, self._is_stain = sections, sections[0].spots.is_comparable
        sizes = [len(each.spots) for each in sections]
        self.section_of = np.repeat(np.arange(len(sections)), sizes)
        self._members = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.features, colours, densities, self._cancer = (
            np.concatenate(each) for each in zip(*(each.looks[:4] for each in sections), strict=True)
        )
        self.scheme, self.folds = _folds(sections, self.section_of)
        self.across, self.samples = _samples(sections, self.scheme, self._members)
        self._waves = [Waves(each.spots.positions, len(sections)) for each in sections]
        self._kinds = self.features, colours, densities[:, None], np.nan_to_num(self._cancer)[:, None]
        self._ridges: dict[int, list[Ridge]] = {}

    def performance(self, values: np.ndarray, predicted: np.ndarray | None = None) -> Performance:
        """Of the linear model, unless its held-out levels are `predicted` already."""
        predicted = self._held_out(values, 0) if predicted is None else predicted
        r, r_colour, r_density, r_cancer = (
            within_samples(each, values, self._members)
            for each in (predicted, *(self._held_out(values, kind) for kind in (1, 2, 3)))
        )
        parts = [
            waves.products(predicted[own], values[own])
            for waves, own in zip(self._waves, self._members, strict=True)
        ]
        p = Products(*np.sum(parts, axis=0)).p_above(MIRRORED)
        return Performance(
            r,
            np.where(r > 0, p, np.maximum(p, 0.5)),
            r_colour,
            r_density,
            np.where(np.isnan(self._cancer).any(), np.nan, r_cancer),
            in_cancer(predicted, values, self._members, self._cancer),
            across_samples(predicted, values, self.samples),
        )

    def fitted(self, values: np.ndarray, progress: Progress = silent) -> Fitted:
        """For (n, 1) values. With enough labels for single cells in every fold, the heads are not linear."""
        trainings = [np.ones(len(values), bool), *(training for training, _ in self.folds)]
        linear = [
            Head.linear(weights, -self.features.mean(axis=0) @ weights)
            for weights in (self._ridge(0, own).weights(self._taught(values, own)[own]) for own in trainings)
        ]
        heads, cells = linear, np.concatenate([each.looks.parts for each in self._sections])
        labels = np.full(cells.shape[:2], np.nan, np.float32)
        for own, section in zip(self._members, self._sections, strict=True):
            labels[own] = np.nan if section.spots.parts is None else section.spots.parts
        if min(np.isfinite(labels[own]).sum() for own in trainings) >= _FEWEST_CELLS:
            heads = []
            for at, (own, plain) in enumerate(zip(trainings, linear, strict=True)):
                taught = self._taught(values, own, labels)
                rows = np.flatnonzero(np.isfinite(taught) & own[:, None])
                part = portion(progress, at / len(trainings), (at + 1) / len(trainings))
                heads.append(
                    averaged(plain, fit_cells(cells.reshape(labels.size, -1), rows, taught.ravel(), part))
                )
        levels = self._levels(heads, linear, cells)
        # No label enters a fold's zero, or its level would speak against what it left out.
        zeros, unit = levels.mean(axis=0), max(float(levels[:, 0].std()), 1e-12)
        held_out = np.empty_like(values)
        for at, (_, tested) in enumerate(self.folds, 1):
            held_out[tested, 0] = (levels[tested, at] - zeros[at]) / unit
        head, *folds = (each.rescaled(float(zero), unit) for each, zero in zip(heads, zeros, strict=True))
        return Fitted(head, tuple(folds), held_out)

    def _levels(self, heads: list[Head], linear: list[Head], cells: np.ndarray) -> np.ndarray:
        """(n, heads) means over the spots: exact for the linear heads, and from the cells for the rest."""
        levels = np.hstack([each.logits(self.features) for each in linear])
        for own in self._members if heads is not linear else ():
            features = (cells[own] * PART_STEP).reshape(-1, cells.shape[2])
            for at, (head, plain) in enumerate(zip(heads, linear, strict=True)):
                levels[own, at] += (
                    (head.logits(features) - plain.logits(features)).reshape(len(own), -1).mean(1)
                )
        return levels

    def _taught(
        self, values: np.ndarray, training: np.ndarray, labels: np.ndarray | None = None
    ) -> np.ndarray:
        """The spots' values, or the `labels` of their cells, as they are learnt.

        A stain is taken relative to its section, so that a few dark sections do not decide everything.
        """
        if not self._is_stain:
            return values
        taught = (values if labels is None else labels).copy()
        overall, spread = values[training].mean(), values[training].std() + _FAINT_DAB
        for own in self._members:
            if len(known := values[own[training[own]]]):
                level = _LEVEL_SHARE * (known.mean() - overall) / spread
                taught[own] = (taught[own] - known.mean()) / (known.std() + _FAINT_DAB) + level
        return taught

    def _ridge(self, kind: int, training: np.ndarray) -> Ridge:
        penalty = 0.01 if kind else _DAB_PENALTY if self._is_stain else 1.0  # a few inputs need hardly any
        inputs, groups = self._kinds[kind][training], self.section_of[training]
        return Ridge(inputs, groups, penalty, _LEVEL_SHARE * self._is_stain)

    def _held_out(self, values: np.ndarray, kind: int) -> np.ndarray:
        if kind not in self._ridges:
            self._ridges[kind] = [self._ridge(kind, training) for training, _ in self.folds]
        inputs, predicted = self._kinds[kind], np.empty_like(values)
        for (training, tested), fit in zip(self.folds, self._ridges[kind], strict=True):
            weights = fit.weights(self._taught(values, training)[training])
            predicted[tested] = (inputs[tested] - inputs.mean(axis=0)) @ weights
        return predicted


def _samples(
    sections: Sequence[DescribedSection], scheme: str, members: list[np.ndarray]
) -> tuple[str, list[np.ndarray]]:
    """What is compared with each other as a whole, and each one's spots."""
    if len({each.picture for each in sections}) < len(sections):
        return BY_CORE, members
    if scheme != BY_PATIENT:
        return BY_SECTION, members
    by_patient: dict[str, list[np.ndarray]] = {}
    for section, own in zip(sections, members, strict=True):
        by_patient.setdefault(section.patient, []).append(own)
    return BY_PATIENT, [np.concatenate(each) for each in by_patient.values()]


def _folds(
    sections: Sequence[DescribedSection], section_of: np.ndarray
) -> tuple[str, list[tuple[np.ndarray, np.ndarray]]]:
    """Masks of the spots to learn from and to test."""
    patients, pictures = [each.patient for each in sections], [each.picture for each in sections]
    for scheme, groups in (
        (BY_PATIENT, patients if all(patients) else []),
        (BY_SECTION, pictures),
        (BY_CORE, list(map(str, range(len(sections))))),
    ):
        if len(set(groups)) > 1:
            fold_of = group_folds(groups)[section_of]
            return scheme, [(fold_of != fold, fold_of == fold) for fold in np.unique(fold_of)]
    positions = sections[0].spots.positions
    if len(positions) < _FEWEST_FOR_BLOCKS:
        raise CfmError(
            f"{sections[0].name}: {len(positions)} spots are too few to learn from and to test "
            "on. Add a section."
        )
    long = int(np.ptp(positions, axis=0).argmax())
    halves = np.array_split(np.argsort(positions[:, long], kind="stable"), 2)
    quarters = [
        part
        for half in halves
        for part in np.array_split(half[np.argsort(positions[half, 1 - long], kind="stable")], 2)
    ]
    gap = _GAP * np.sqrt(np.ptp(positions, axis=0).prod())
    return BY_BLOCK, [
        (KDTree(positions[own]).query(positions)[0] > gap, np.isin(np.arange(len(positions)), own))
        for own in quarters
    ]
