"""Aligning each piece of tissue by itself, where the pieces did not land on both slides alike."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.alignment import landmarks as by_hand
from napari_cfm.alignment.alignment import Alignment, PieceVerdict
from napari_cfm.alignment.fitting import Fit, best_affine, fitted
from napari_cfm.alignment.pieces import PiecewiseTransform, Territories
from napari_cfm.alignment.refinement import Evidence, Pair, evidence_for, refine_affine
from napari_cfm.alignment.structure import Density
from napari_cfm.alignment.transform import Transform
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.map import nearest_number

_LEAST_SHARE, _LEAST_SIDE_PX = 0.04, 100  # of the largest piece; smaller ones go with their neighbours
_MOST_PIECES = 120
_PARTNERS_TRIED = 3
_TERRITORY_SIDE_PX = 160
_NO_PAIRS = np.zeros((0, 2, 2))


class _Piece:
    def __init__(self, slide: Slide, owners: np.ndarray, number: int) -> None:
        self._slide, self._owners, self.number, tissue = slide, owners, number, tissue_of(slide)
        places = np.argwhere(tissue.usable & (owners == number))
        self.area_px = len(places) * tissue.downsample**2
        self.points = (places[:: len(places) // 500 + 1] + 0.5) * tissue.downsample - 0.5

    @cached_property
    def density(self) -> Density:
        return Density(self._slide, self._owners == self.number)

    def holds(self, positions: np.ndarray) -> np.ndarray:
        """(n,) bool: which lie in its territory."""
        is_inside = ((positions >= -0.5) & (positions < self._slide.shape)).all(axis=1)
        return is_inside & (tissue_of(self._slide).at(self._owners, positions) == self.number)


class _Match(NamedTuple):
    fixed: _Piece
    moving: _Piece
    affine: Transform
    evidence: Evidence
    follows_the_rest: bool


def align_pieces(
    fixed: Slide,
    moving: Slide,
    common: Transform | None,
    pairs: np.ndarray,
    stated_scale: float | None,
    non_rigid: bool,
    progress: Progress,
) -> Alignment | None:
    """None where one transform serves: the `common` affine holds for every piece, or no
    piece can be aligned.
    """
    (here, fixed_owners), (there, moving_owners) = _pieces_of(fixed), _pieces_of(moving)
    if len(here) == len(there) == 1:
        return None
    matches = _matches(here, there, common, pairs, stated_scale, portion(progress, 0, 0.6))
    unmatched = [piece for piece in (*here, *there) if not any(piece in match[:2] for match in matches)]
    if not matches or (not unmatched and all(match.follows_the_rest for match in matches)):
        return None
    matches.sort(key=lambda match: -match.evidence.least_share * match.fixed.area_px)
    fits: list[Fit] = []
    for done, match in enumerate(matches):
        own, part = (
            _pairs_on(match.fixed, match.moving, pairs),
            portion(progress, 0.6 + 0.4 * done / len(matches), 1),
        )
        fits.append(
            fitted(
                Pair(match.fixed.density, match.moving.density),
                match.affine,
                match.evidence,
                own,
                non_rigid,
                part,
            )
        )
    verdicts = [
        PieceVerdict(
            "moving",
            _centre(match.moving),
            fit.quality if match.evidence.is_beyond_luck else "landmarks",
            fit.evidence.share,
        )
        for match, fit in zip(matches, fits, strict=True)
    ]
    verdicts += [
        PieceVerdict("fixed" if piece in here else "moving", _centre(piece), "failed", 0.0)
        for piece in unmatched
    ]
    transform = PiecewiseTransform.of(
        [fit.transform for fit in fits],
        _territories(fixed, fixed_owners, [match.fixed for match in matches]),
        _territories(moving, moving_owners, [match.moving for match in matches]),
    )
    agreeing, blocks = np.sum([fit.evidence[:2] for fit in fits], axis=0).tolist()
    mismatches = [fit.mismatch_px for fit in fits if fit.mismatch_px is not None]
    is_good = all(verdict.quality == "good" for verdict in verdicts)
    return Alignment(
        transform,
        fixed.shape,
        moving.shape,
        "good" if is_good else "fair",
        agreeing / max(blocks, 1),
        max(mismatches, default=None),
        pairs,
        tuple(verdicts),
    )


def _pieces_of(slide: Slide) -> tuple[list[_Piece], np.ndarray]:
    """The pieces that are large enough to judge, and on the tissue map's grid the number of the nearest."""
    tissue = tissue_of(slide)
    sizes = np.bincount(tissue.pieces[tissue.usable], minlength=2)
    least = max(_LEAST_SHARE * sizes.max(), (_LEAST_SIDE_PX / tissue.downsample) ** 2)
    numbers = np.flatnonzero(sizes >= least)[:_MOST_PIECES]
    if len(numbers) < 2:
        owners = np.broadcast_to(np.uint16(1), tissue.codes.shape)
        return [_Piece(slide, owners, 1)], owners
    owners = nearest_number(np.where(tissue.usable & np.isin(tissue.pieces, numbers), tissue.pieces, 0))
    return [_Piece(slide, owners, number) for number in numbers.tolist()], owners


def _matches(
    here: list[_Piece],
    there: list[_Piece],
    common: Transform | None,
    pairs: np.ndarray,
    stated_scale: float | None,
    progress: Progress,
) -> list[_Match]:
    """First where the common transform or the landmarks put them; then each piece that is
    left is searched for.
    """
    matches, tried = [], set()
    for moving in there:
        progress(0.0, "Checking each piece")
        for fixed in here:
            own = _pairs_on(fixed, moving, pairs)
            if (guess := by_hand.best_guess(own)) is not None:
                affine, evidence = best_affine(_pair(fixed, moving), own, stated_scale, silent)
                matches.append(
                    _Match(
                        fixed,
                        moving,
                        affine if affine and evidence.is_beyond_luck else guess,
                        evidence,
                        False,
                    )
                )
            elif common is not None and _overlap(fixed, moving, common) > 0.2:
                affine = refine_affine(_pair(fixed, moving), common)
                if (evidence := evidence_for(_pair(fixed, moving), affine)).is_beyond_luck:
                    moved = np.hypot(
                        *(affine.to_fixed(moving.points) - common.to_fixed(moving.points)).T
                    ).max()
                    matches.append(
                        _Match(fixed, moving, affine, evidence, moved < 0.04 * np.sqrt(fixed.area_px))
                    )
    scale = stated_scale or (common.scale if common else None)
    for done, piece in enumerate((*there, *here)):
        if any(piece in match[:2] for match in matches):
            continue
        options = (
            [(other, piece) for other in here] if piece in there else [(piece, other) for other in there]
        )
        # Free partners first, and among them those of a similar size.
        options.sort(
            key=lambda option: (
                any(each in match[:2] for each in option for match in matches),
                abs(np.log(option[1].area_px / option[0].area_px / (scale or 1) ** 2)),
            )
        )
        for fixed, moving in options[:_PARTNERS_TRIED]:
            if (fixed, moving) not in tried:
                tried.add((fixed, moving))
                part = portion(progress, done / len(here + there), (done + 1) / len(here + there))
                affine, evidence = best_affine(
                    Pair(fixed.density, moving.density), _NO_PAIRS, scale, part, any_scale=scale is None
                )
                if affine is not None and evidence.is_beyond_luck:
                    matches.append(_Match(fixed, moving, affine, evidence, False))
                    break
    return matches


def _pair(fixed: _Piece, moving: _Piece) -> Pair:
    return Pair(fixed.density, moving.density)


def _overlap(fixed: _Piece, moving: _Piece, transform: Transform) -> float:
    return max(
        fixed.holds(transform.to_fixed(moving.points)).mean(),
        moving.holds(transform.to_moving(fixed.points)).mean(),
    )


def _pairs_on(fixed: _Piece, moving: _Piece, pairs: np.ndarray) -> np.ndarray:
    return pairs[fixed.holds(pairs[:, 0]) & moving.holds(pairs[:, 1])]


def _centre(piece: _Piece) -> tuple[float, float]:
    row, column = piece.points.mean(axis=0).tolist()
    return row, column


def _territories(slide: Slide, owners: np.ndarray, pieces: list[_Piece]) -> Territories:
    """A piece with several matches goes with the first, which is the best."""
    step = max(max(owners.shape) // _TERRITORY_SIDE_PX // (1 + len(pieces) // 8), 1)
    parts = np.full(int(owners.max()) + 1, -1)
    for index, piece in reversed(list(enumerate(pieces))):
        parts[piece.number] = index
    return Territories(
        parts[owners[step // 2 :: step, step // 2 :: step]], step * tissue_of(slide).downsample
    )
