"""Holding examples out without leaks, and measuring accuracy on them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.statistics import area_under_curve, balanced_accuracy, group_folds, grouped_interval
from napari_cfm.models.card import Validation

MAX_FOLDS = 5
Split = tuple[np.ndarray, np.ndarray]
"""The indices to train on, and those held out."""


class HeldOutSplits(NamedTuple):
    scheme: str
    splits: list[Split]
    groups: np.ndarray
    """Each example's patient, image or strip."""


def measured(
    labels: np.ndarray, scores: np.ndarray, scheme: str, unit: str, groups: np.ndarray | None = None
) -> Validation | None:
    """Over the examples that have a score; None unless there are some of each kind."""
    has_score = np.isfinite(scores)
    labels, scores = labels[has_score], scores[has_score]
    if labels.all() or not labels.any():
        return None
    return Validation(
        scheme=scheme,
        unit=unit,
        balanced_accuracy=float(balanced_accuracy(labels, scores)),
        auc=area_under_curve(labels, scores),
        positives=int(labels.sum()),
        negatives=int((~labels).sum()),
        bounds=None
        if groups is None
        else grouped_interval(labels, (scores > 0) == labels, groups[has_score]),
    )


def honest_splits(
    patients: np.ndarray, images: np.ndarray, positions: np.ndarray, gap_px: float, folds: int = MAX_FOLDS
) -> HeldOutSplits:
    """By patient; with one patient by image; with one image by region.

    Regions are strips. Examples within `gap_px` of a held-out strip share pixels with it, so they
    are left out of that fold's training.
    """
    for unit, groups in (("patient", patients), ("image", images)):
        if len(np.unique(groups)) > 1:
            fold_of = group_folds(groups, folds)
            splits = [
                (np.flatnonzero(fold_of != fold), np.flatnonzero(fold_of == fold))
                for fold in np.unique(fold_of)
            ]
            remark = " of one patient" if unit == "image" else ""
            return HeldOutSplits(f"by {unit}{remark}, {len(splits)} folds", splits, groups)
    along = positions[:, np.ptp(positions, axis=0).argmax()]
    edges = np.quantile(along, np.linspace(0, 1, folds + 1)[1:-1])
    strip_of = np.searchsorted(edges, along)
    splits = []
    for strip in np.unique(strip_of):
        held_out = np.flatnonzero(strip_of == strip)
        is_apart = (along <= along[held_out].min() - gap_px) | (along >= along[held_out].max() + gap_px)
        splits.append((np.flatnonzero(is_apart), held_out))
    return HeldOutSplits(f"by region of one image, {len(splits)} strips", splits, strip_of)


def cross_validate(
    labels: np.ndarray,
    splits: HeldOutSplits,
    unit: str,
    score: Callable[[np.ndarray, np.ndarray], np.ndarray],
    progress: Progress = silent,
) -> Validation | None:
    """`score(training, held_out)` for every split that has both kinds to train on."""
    scores = np.full(len(labels), np.nan)
    for done, (training, held_out) in enumerate(splits.splits):
        progress(done / len(splits.splits), "Validating")
        if labels[training].any() and not labels[training].all():
            scores[held_out] = score(training, held_out)
    return measured(labels, scores, splits.scheme, unit, splits.groups)
