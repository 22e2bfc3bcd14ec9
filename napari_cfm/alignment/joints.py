"""Aligning pieces by how they hang together, where the sections were cut too far apart to match inside.

One outline proves nothing, since any two cores look alike. It counts only for a piece that is joined, at the
same spot on both slides, to one that is aligned, or to two more whose outlines fit as well.
"""

from collections.abc import Iterator
from itertools import islice, product

import numpy as np

from napari_cfm.alignment.evidence import CLOSE_LIKENESS, SOME_LIKENESS, Evidence
from napari_cfm.alignment.fitting import start_from
from napari_cfm.alignment.outline import bent_to_outline, outline_guesses
from napari_cfm.alignment.parting import Piece
from napari_cfm.alignment.partners import Match, affine_on, is_free, overlap
from napari_cfm.alignment.refinement import Pair
from napari_cfm.alignment.transform import Transform
from napari_cfm.base.progress import Progress

# Lengths are shares of a piece's width.
_TOUCHING = 0.1
_SAME_JOINT = 0.15
_MOST_MISFIT = 0.04
_LEAST_MISFIT = 0.012  # sections whose outlines are this alike are close, and would match inside
_MOST_TURN_DEGREES, _MOST_STRETCH = 30, 1.25
_POSES = 6
_LEAST_CHAIN, _MOST_SEEDS = 3, 36
_CHAIN_LIKENESS = 2.5  # in one piece at least; cores of one needle may break alike by chance


def joined_matches(
    here: list[Piece], there: list[Piece], confirmed: list[Match], progress: Progress
) -> list[Match]:
    """`confirmed`, and the matches that their joints add."""
    search = _Search(here, there, progress)
    # Beside a piece that matches closely, a true partner would have matched too.
    anchors = [match for match in confirmed if match.evidence.likeness < CLOSE_LIKENESS]
    matches = confirmed + search.grown(anchors, confirmed, may_follow=True)
    return matches + search.only_chain(matches)


class _Search:
    def __init__(self, here: list[Piece], there: list[Piece], progress: Progress) -> None:
        self._sides, self._progress = (here, there), progress
        self._joints: dict[Piece, dict[Piece, np.ndarray]] = {}
        self._fits: dict[tuple[Piece, Piece], list[Match]] = {}

    def grown(self, anchors: list[Match], taken: list[Match], may_follow: bool) -> list[Match]:
        """The matches that hang on the anchors, or on each other."""
        added: list[Match] = []
        queue = list(anchors)
        for anchor in queue:
            for fixed, moving in product(*([each, *self._joints_of(each)] for each in anchor[:2])):
                free = [is_free(each, taken + added) for each in (fixed, moving)]
                match = self._hinged(anchor, fixed, moving) if all(free) else None
                if match is None and may_follow and any(free):
                    match = _following(anchor, fixed, moving)
                if match is not None:
                    added.append(match)
                    queue.append(match)
        return added

    def only_chain(self, taken: list[Match]) -> list[Match]:
        """The longest row of joined pieces whose outlines all fit, unless it fits in another way too."""
        middles = (
            [each for each in side if is_free(each, taken) and len(self._joints_of(each)) > 1]
            for side in self._sides
        )
        chains = [
            [seed, *self.grown([seed], [*taken, seed], may_follow=False)]
            for fixed, moving in islice(product(*middles), _MOST_SEEDS)
            for seed in self._outline_fits(fixed, moving)
        ]
        longest = max(chains, key=len, default=[])
        ways = {
            frozenset((match.fixed, match.moving, match.start.is_flipped) for match in chain)
            for chain in chains
            if len(chain) == len(longest)
        }
        if len(longest) < _LEAST_CHAIN or len(ways) > 1:
            return []
        longest[0] = _best_inside(longest[:1])
        return longest if max(match.evidence.likeness for match in longest) >= _CHAIN_LIKENESS else []

    def _joints_of(self, piece: Piece) -> dict[Piece, np.ndarray]:
        """The pieces that it touches, each with the spot."""
        if piece not in self._joints:
            self._joints[piece] = {}
            for other in next(side for side in self._sides if piece in side):
                if other is not piece:
                    gaps = other.distances(piece.points) * other.width / min(piece.width, other.width)
                    if gaps.min() < _TOUCHING:
                        self._joints[piece][other] = piece.points[gaps < gaps.min() + _TOUCHING].mean(axis=0)
        return self._joints[piece]

    def _outline_fits(self, fixed: Piece, moving: Piece) -> list[Match]:
        if (fixed, moving) not in self._fits:
            self._progress(0.0, "Comparing the pieces' outlines")
            self._fits[fixed, moving] = list(_outline_fits(fixed, moving))
        return self._fits[fixed, moving]

    def _hinged(self, anchor: Match, fixed: Piece, moving: Piece) -> Match | None:
        """The pose in which the outlines fit, if it only swings the piece about the joint."""
        joint, other = self._joints_of(anchor.fixed)[fixed], self._joints_of(anchor.moving)[moving]
        tolerance, ours = _SAME_JOINT * moving.width, affine_on(anchor.fixed, anchor.start)
        if np.linalg.norm(anchor.start.to_moving(joint) - other) > tolerance:
            return None
        fits = [
            match
            for match in self._outline_fits(fixed, moving)
            if match.start.is_flipped == ours.is_flipped
            and abs((match.start.angle_degrees - ours.angle_degrees + 180) % 360 - 180) < _MOST_TURN_DEGREES
            and 1 / _MOST_STRETCH < match.start.scale / ours.scale < _MOST_STRETCH
            and np.linalg.norm(match.start.to_moving(joint) - other) < tolerance
        ]
        return _best_inside(fits) if fits else None


def _outline_fits(fixed: Piece, moving: Piece) -> Iterator[Match]:
    pair = Pair(fixed.density, moving.density)
    for guess in islice(outline_guesses(*pair), _POSES):
        if (bent := bent_to_outline(*pair, guess)) and _LEAST_MISFIT < bent.misfit < _MOST_MISFIT:
            yield Match(fixed, moving, bent.transform, Evidence(0, 0))


def _best_inside(fits: list[Match]) -> Match:
    """The one with most likeness, or the best outline if none has enough to choose by."""
    best = max(map(_judged_inside, fits), key=lambda match: match.evidence.likeness)
    return best if best.evidence.likeness >= _CHAIN_LIKENESS else fits[0]


def _judged_inside(match: Match) -> Match:
    """Refined by the inner structure, since an outline leaves a core free to slide along itself."""
    start, evidence = start_from(match.pair, Transform(match.start.affine))
    return match._replace(start=start, evidence=evidence)


def _following(anchor: Match, fixed: Piece, moving: Piece) -> Match | None:
    """A lobe that lies where the rest of its tissue puts it, and has some likeness there."""
    guess = affine_on(anchor.fixed, anchor.start)
    if overlap(fixed, moving, guess) < 0.8:
        return None
    match = _judged_inside(Match(fixed, moving, guess, Evidence(0, 0)))
    return match if match.evidence.likeness >= SOME_LIKENESS else None
