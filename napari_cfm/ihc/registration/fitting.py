"""Fitting one transform to two sections, or to a piece of each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_cfm.base.progress import Progress, portion
from napari_cfm.alignment import landmarks as by_hand
from napari_cfm.alignment.alignment import Quality
from napari_cfm.alignment.refinement import (
    Evidence,
    Pair,
    evidence_for,
    likeness,
    matched_tissue,
    refine_affine,
    refine_non_rigid,
    typical_mismatch_px,
)
from napari_cfm.alignment.search import exhaustive_guesses, keypoint_guesses
from napari_cfm.alignment.transform import Transform, fit_affine, spans_an_area

_CONVINCING = 0.5  # shares of agreeing blocks
_LANDMARK_TOLERANCE = 0.1  # of the tissue's width; a fit further from the landmarks is another fit


class Fit(NamedTuple):
    transform: Transform
    evidence: Evidence
    mismatch_px: float | None

    @property
    def quality(self) -> Quality:
        return "good" if self.evidence.least_share >= _CONVINCING else "fair"


def fitted(
    pair: Pair, guess: Transform, evidence: Evidence, pairs: np.ndarray, non_rigid: bool, progress: Progress
) -> Fit:
    """The closest fit that starts from an affine which the tissue confirms."""
    transform = refine_non_rigid(pair, guess, portion(progress, 0, 0.9))
    progress(0.9, "Checking the fit")
    affine = _nearest_affine(pair, transform)
    evidence = max(evidence, evidence_for(pair, affine), key=lambda each: each.least_share)
    if not non_rigid:
        transform = _affine_through(affine, pairs)
    elif len(pairs):
        transform = by_hand.pinned(transform, pairs, pair.fixed.window)
    mismatch = typical_mismatch_px(pair, transform)
    return Fit(transform, evidence, mismatch if np.isfinite(mismatch) else None)


def best_affine(
    pair: Pair, pairs: np.ndarray, stated_scale: float | None, progress: Progress, any_scale: bool = True
) -> tuple[Transform | None, Evidence]:
    best, strongest, tried = None, Evidence(0, 0), []
    tolerance = _LANDMARK_TOLERANCE * max(pair.fixed.window.shape)
    for done, guess in _guesses(pair, pairs, stated_scale, any_scale, progress):
        progress(done, "Looking for the same tissue")
        refined = refine_affine(pair, guess)
        if len(pairs) and np.median(by_hand.landmark_errors_px(refined, pairs)) > tolerance:
            continue
        evidence = evidence_for(pair, refined)
        tried.append((refined, evidence))
        if evidence.least_share > strongest.least_share:
            best, strongest = refined, evidence
        if strongest.least_share >= _CONVINCING:
            break
    if tried and not strongest.is_beyond_luck:
        scores = [likeness(pair, affine) for affine, _ in tried]
        affine, evidence = tried[int(np.argmax(scores))]
        if (evidence := evidence._replace(likeness=max(scores))).is_beyond_luck:
            return affine, evidence
    return best, strongest


def _guesses(
    pair: Pair, pairs: np.ndarray, stated_scale: float | None, any_scale: bool, progress: Progress
) -> Iterator[tuple[float, Transform]]:
    """Cheap and likely ones first, each with the share of the search that is done."""
    yield from ((0.0, guess) for guess in by_hand.landmark_guesses(pairs))
    if len(pairs) >= 3:
        return
    yield from ((0.1, guess) for guess in keypoint_guesses(*pair))
    by_tissue = np.sqrt(pair.moving.tissue_px / pair.fixed.tissue_px)
    by_frame = np.sqrt(np.prod(pair.moving.window.shape) / np.prod(pair.fixed.window.shape))
    likely = _distinct([stated_scale or 1.0, by_tissue, by_frame, 1.0], [])
    yield from ((0.3, each) for each in exhaustive_guesses(*pair, likely, 6, portion(progress, 0.1, 0.3)))
    if not any_scale:
        return
    # Files' pixel sizes are often missing or wrong, and the images may show different parts of the tissue.
    others = _distinct(list(by_frame * 1.12 ** np.arange(-8, 9)), likely)
    yield from ((0.9, each) for each in exhaustive_guesses(*pair, others, 10, portion(progress, 0.3, 0.9)))


def _distinct(scales: list[float], tried: list[float]) -> list[float]:
    kept: list[float] = []
    for scale in scales:
        if all(abs(np.log(scale / other)) > 0.04 for other in kept + tried):
            kept.append(float(scale))
    return kept


def _nearest_affine(pair: Pair, transform: Transform) -> Transform:
    """The best affine over all the tissue. One fitted to the matches would suit only its stiffest part."""
    tissue = matched_tissue(pair, transform)
    return Transform(
        fit_affine(tissue, transform.to_moving(tissue)) if spans_an_area(tissue) else transform.affine
    )


def _affine_through(automatic: Transform, pairs: np.ndarray) -> Transform:
    if spans_an_area(pairs[:, 0]) and spans_an_area(pairs[:, 1]):
        return Transform(fit_affine(pairs[:, 0], pairs[:, 1]))
    affine = automatic.affine.copy()
    if len(pairs):
        affine[:, 2] += (pairs[:, 1] - automatic.to_moving(pairs[:, 0])).mean(axis=0)
    return Transform(affine)
