"""Fitting one transform to two sections, or to a piece of each."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from napari_cfm.alignment import landmarks as by_hand
from napari_cfm.alignment.alignment import Quality
from napari_cfm.alignment.evidence import (
    CLOSE_LIKENESS,
    Evidence,
    count_blocks,
    evidence_for,
    likeness,
)
from napari_cfm.alignment.outline import bent_to_outline, outline_guesses
from napari_cfm.alignment.refinement import (
    Pair,
    finished_at_once,
    matched_tissue,
    refine_affine,
    refine_non_rigid,
    typical_mismatch_px,
)
from napari_cfm.alignment.search import exhaustive_guesses, keypoint_guesses, shift_guesses
from napari_cfm.alignment.transform import Transform, fit_affine, spans_an_area
from napari_cfm.base.progress import Progress, portion

Effort = Literal["quick", "likely scales", "any scale"]
"""The second follows a quick search that found nothing. The last includes both."""
_CONVINCING, _ALL_OVER = 0.5, 0.8  # shares of agreeing blocks
_CERTAIN_LIKENESS = 8
_FEW_KEYPOINTS_PX, _MANY_KEYPOINTS_PX = 256, 900
_UNTURNED_DEGREES = 1.0  # a neighbouring section seldom lands on its glass so straight
_LIKELY_DONE = 0.3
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
    """The closest fit that starts from a rough one which the tissue confirms."""
    is_unturned = abs(guess.angle_degrees) < _UNTURNED_DEGREES and not guess.is_flipped
    may_be_restained = non_rigid and is_unturned and evidence.share >= _ALL_OVER
    if may_be_restained and (close := finished_at_once(pair, guess)) is not None:
        transform, distance = close
        return Fit(
            by_hand.pinned(transform, pairs, pair.fixed.window) if len(pairs) else transform,
            evidence,
            distance,
        )
    transform = refine_non_rigid(pair, guess, portion(progress, 0, 0.9))
    progress(0.9, "Checking the fit")
    affine = _nearest_affine(pair, transform)
    if evidence.share < _ALL_OVER:
        evidence = max(
            evidence, count_blocks(pair, affine), key=lambda each: (each.blocks > 0, each.least_share)
        )
    if not non_rigid:
        transform = _affine_through(affine, pairs)
    elif len(pairs):
        transform = by_hand.pinned(transform, pairs, pair.fixed.window)
    mismatch = typical_mismatch_px(pair, transform)
    return Fit(transform, evidence, mismatch if np.isfinite(mismatch) else None)


def best_start(
    pair: Pair,
    pairs: np.ndarray,
    stated_scale: float | None,
    progress: Progress,
    effort: Effort = "any scale",
) -> tuple[Transform | None, Evidence]:
    """The rough fit that the tissue confirms best: an affine, or one that is bent to the outline."""
    tried: list[tuple[Transform, Evidence]] = []
    tolerance = _LANDMARK_TOLERANCE * max(pair.fixed.window.shape)
    for done, guesses in _rounds(pair, pairs, stated_scale, effort, progress):
        for guess, is_foretold in guesses:
            progress(done, "Looking for the same tissue")
            start, evidence = start_from(pair, guess) if is_foretold else _refined(pair, guess)
            if not len(pairs) or np.median(by_hand.landmark_errors_px(start, pairs)) <= tolerance:
                tried.append((start, evidence))
                if evidence.is_beyond_luck and evidence.least_share >= _CONVINCING:
                    return _or_bent(pair, start, evidence, start)[0], evidence
        if done >= _LIKELY_DONE and any(evidence.likeness >= _CERTAIN_LIKENESS for _, evidence in tried):
            break
    if not tried:
        return None, Evidence(0, 0)
    start, evidence = max(tried, key=lambda each: each[1].rank)
    return _or_bent(pair, start, evidence, start)[0] if evidence.is_beyond_luck else start, evidence


def start_from(pair: Pair, guess: Transform) -> tuple[Transform, Evidence]:
    """As `best_start`, for the one pose that something other than the inner structure foretells."""
    affine, evidence = _refined(pair, guess)
    start, score = _or_bent(pair, affine, evidence, guess)
    # Refining has sought likeness, so the affine's counts only together with the bent guess's.
    foretold = max(score, (score + evidence.likeness) / 2)
    return start, evidence._replace(likeness=max(score, evidence.likeness), foretold_likeness=foretold)


def _refined(pair: Pair, guess: Transform) -> tuple[Transform, Evidence]:
    affine = refine_affine(pair, guess)
    return affine, evidence_for(pair, affine)


def _or_bent(pair: Pair, start: Transform, evidence: Evidence, guess: Transform) -> tuple[Transform, float]:
    """The better of `start` and the guess bent to the outline, and the latter's likeness.

    A long piece may have curved so much that no affine brings both its ends within reach.
    """
    if evidence.share >= _ALL_OVER or not start.is_affine or (bent := bent_to_outline(*pair, guess)) is None:
        return start, 0.0
    # A close fit's likeness was cut short.
    to_beat = likeness(pair, start) if evidence.likeness >= CLOSE_LIKENESS else evidence.likeness
    score = likeness(pair, bent.transform)
    return bent.transform if score > to_beat else start, score


def _rounds(
    pair: Pair, pairs: np.ndarray, stated_scale: float | None, effort: Effort, progress: Progress
) -> Iterator[tuple[float, Iterable[tuple[Transform, bool]]]]:
    """Cheap and likely ones first: the share that is done, and guesses with whether each is foretold."""

    def searched(guesses: Iterable[Transform]) -> Iterator[tuple[Transform, bool]]:
        return ((guess, False) for guess in guesses)

    yield 0.0, searched(by_hand.landmark_guesses(pairs))
    if len(pairs) >= 3:
        return
    if effort != "likely scales":
        yield 0.0, searched(shift_guesses(*pair, stated_scale or 1.0))
        yield 0.05, searched(keypoint_guesses(*pair, _FEW_KEYPOINTS_PX))
        yield 0.1, ((guess, True) for guess in islice(outline_guesses(*pair), 1))
    if effort == "quick":
        return
    by_tissue = np.sqrt(pair.moving.tissue_px / pair.fixed.tissue_px)
    by_frame = np.sqrt(np.prod(pair.moving.window.shape) / np.prod(pair.fixed.window.shape))
    scales = [stated_scale or by_tissue, by_tissue] + [by_frame, 1.0] * (effort == "any scale")
    likely, count = _distinct(scales, []), 6 if effort == "any scale" else 4
    yield (
        _LIKELY_DONE,
        searched(exhaustive_guesses(*pair, likely, count, portion(progress, 0.1, _LIKELY_DONE))),
    )
    if effort == "any scale":
        yield 0.4, searched(keypoint_guesses(*pair, _MANY_KEYPOINTS_PX))
        # Pixel sizes are often missing or wrong, and the images may show different parts of the tissue.
        others = _distinct(list(by_frame * 1.12 ** np.arange(-8, 9)), likely)
        yield 0.9, searched(exhaustive_guesses(*pair, others, 10, portion(progress, 0.4, 0.9)))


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
