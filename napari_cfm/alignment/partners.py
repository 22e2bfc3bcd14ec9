"""Finding which piece of one section is which of the other."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from napari_cfm.alignment import landmarks as by_hand
from napari_cfm.alignment.evidence import Evidence
from napari_cfm.alignment.fitting import Effort, best_start, start_from
from napari_cfm.alignment.parting import Piece
from napari_cfm.alignment.refinement import Pair
from napari_cfm.alignment.transform import Transform, fit_affine
from napari_cfm.base.progress import Progress, portion, silent

_PARTNERS_TRIED: dict[Effort, int] = {"quick": 12, "likely scales": 3}
_NO_PAIRS = np.zeros((0, 2, 2))
_FILLED = 0.85  # of a piece's area
_ON_TISSUE = 0.05  # of a piece's width


class Match(NamedTuple):
    fixed: Piece
    moving: Piece
    start: Transform
    evidence: Evidence
    is_by_hand: bool = False

    @property
    def pair(self) -> Pair:
        return Pair(self.fixed.density, self.moving.density)


def is_free(piece: Piece, matches: list[Match]) -> bool:
    return not any(piece is match.fixed or piece is match.moving for match in matches)


def pairs_on(fixed: Piece, moving: Piece, pairs: np.ndarray) -> np.ndarray:
    return pairs[fixed.holds(pairs[:, 0]) & moving.holds(pairs[:, 1])]


def affine_on(piece: Piece, transform: Transform) -> Transform:
    """What a transform does to a fixed piece, without its bends."""
    return Transform(fit_affine(piece.points, transform.to_moving(piece.points)))


def overlap(fixed: Piece, moving: Piece, affine: Transform) -> float:
    """The larger share of either that lands on the other."""
    distances = (
        fixed.distances(affine.without_affine(moving.points[:200])),
        moving.distances(affine.to_moving(fixed.points[:200])),
    )
    return max(float(np.mean(each < _ON_TISSUE)) for each in distances)


def find_partners(
    here: list[Piece],
    there: list[Piece],
    common: Transform | None,
    pairs: np.ndarray,
    stated_scale: float | None,
    progress: Progress,
) -> list[Match]:
    """First where the landmarks or the common transform put them. Then each piece that is left is searched
    for, and each find foretells where its neighbours may lie.
    """
    matches = list(_by_landmarks(here, there, pairs, stated_scale))
    if common is not None:
        options = [each for each in product(here, there) if not any(each == match[:2] for match in matches)]
        matches += _foretold(options, common, portion(progress, 0, 0.2))
    searches = list(product(_PARTNERS_TRIED, (*there, *here)))
    tried = set()
    for done, (effort, piece) in enumerate(searches):
        part = portion(progress, 0.2 + 0.8 * done / len(searches), 0.2 + 0.8 * (done + 1) / len(searches))
        # What was measured is worth more than what the files state.
        scale = float(np.median([match.start.scale for match in matches])) if matches else stated_scale
        for fixed, moving in _likely_partners(piece, here, there, matches, scale)[: _PARTNERS_TRIED[effort]]:
            if not is_free(piece, matches) or (fixed, moving, effort) in tried:
                continue
            tried.add((fixed, moving, effort))
            start, evidence = best_start(Pair(fixed.density, moving.density), _NO_PAIRS, scale, part, effort)
            if start is not None and evidence.is_beyond_luck:
                matches.append(Match(fixed, moving, start, evidence))
                options = [
                    each for each in product(here, there) if any(is_free(one, matches) for one in each)
                ]
                matches += _foretold(options, affine_on(fixed, start), part)
    return [match for match in matches if not any(_crowds_out(other, match) for other in matches)]


def _crowds_out(sure: Match, other: Match) -> bool:
    """A piece that its partner fills has no room for one that is merely alike, as round cores are by luck."""
    if not sure.evidence.blocks_confirm or other.evidence.blocks_confirm or other.is_by_hand:
        return False
    ratio = sure.fixed.area_px * sure.start.scale**2 / sure.moving.area_px
    return (other.moving is sure.moving and ratio > _FILLED) or (
        other.fixed is sure.fixed and ratio < 1 / _FILLED
    )


def _by_landmarks(
    here: list[Piece], there: list[Piece], pairs: np.ndarray, scale: float | None
) -> Iterator[Match]:
    for fixed, moving in product(here, there) if len(pairs) else ():
        own = pairs_on(fixed, moving, pairs)
        if (guess := by_hand.best_guess(own)) is not None:
            start, evidence = best_start(Pair(fixed.density, moving.density), own, scale, silent)
            if start is not None and evidence.is_beyond_luck:
                yield Match(fixed, moving, start, evidence)
            else:
                yield Match(fixed, moving, guess, evidence, is_by_hand=True)


def _foretold(options: list[tuple[Piece, Piece]], transform: Transform, progress: Progress) -> list[Match]:
    """Those that the transform lays on each other, if their own tissue confirms it."""
    matches = []
    for fixed, moving in options:
        progress(0.0, "Checking each piece")
        if not moving.holds(transform.to_moving(fixed.points[:200])).any():
            continue
        if overlap(fixed, moving, guess := affine_on(fixed, transform)) > 0.3:
            start, evidence = start_from(Pair(fixed.density, moving.density), guess)
            if evidence.is_beyond_luck:
                matches.append(Match(fixed, moving, start, evidence))
    return matches


def _likely_partners(
    piece: Piece, here: list[Piece], there: list[Piece], matches: list[Match], scale: float | None
) -> list[tuple[Piece, Piece]]:
    """Free ones first, and among them those of a similar size."""
    scale = scale or there[0].width / here[0].width
    options = [(other, piece) for other in here] if piece in there else [(piece, other) for other in there]
    return sorted(
        options,
        key=lambda option: (
            not all(is_free(each, matches) for each in option),
            abs(np.log(option[1].width / option[0].width / scale)),
        ),
    )
