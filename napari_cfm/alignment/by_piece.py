"""Aligning each piece of tissue by itself, where the pieces did not land on both slides alike."""

from collections.abc import Callable, Iterator

import numpy as np

from napari_cfm.alignment.alignment import Alignment, PieceVerdict
from napari_cfm.alignment.evidence import BLOCK_PX, judged_blocks
from napari_cfm.alignment.fitting import fitted
from napari_cfm.alignment.joints import joined_matches
from napari_cfm.alignment.parting import Confirmed, Piece, pieces_of
from napari_cfm.alignment.partners import Match, find_partners, is_free, pairs_on
from napari_cfm.alignment.pieces import PiecewiseTransform, Territories
from napari_cfm.alignment.refinement import CHECK_SIDE_PX, Pair
from napari_cfm.alignment.transform import Transform
from napari_cfm.base.progress import Progress, portion
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.map import nearest_number

_TERRITORY_SIDE_PX = 160
_MANY_PIECES, _MOST_TISSUE = 6, 0.85
# Shares of a piece's width.
_IN_PLACE = 0.04
_FAR_FROM_PARTNER = 0.3


def align_pieces(
    fixed: Slide,
    moving: Slide,
    whole: Pair,
    common: Transform | None,
    pairs: np.ndarray,
    stated_scale: float | None,
    non_rigid: bool,
    progress: Progress,
    at_necks: bool = True,
) -> Alignment | None:
    """None where one transform serves: the `common` one holds for every piece, or no
    piece can be aligned.
    """

    def parted(confirmed: tuple[Confirmed, Confirmed]) -> Iterator[list[Piece]]:
        return map(pieces_of, (fixed, moving), whole, confirmed, (at_necks, at_necks))

    confirmed = _confirmed([] if common is None else [(whole, common)])
    here, there = parted(confirmed)
    if len(here) == len(there) == 1 or all(map(Confirmed.covers, confirmed, (here, there))):
        return None
    matches = find_partners(here, there, common, pairs, stated_scale, portion(progress, 0, 0.4))
    if any(match.evidence.blocks_confirm for match in matches):
        # A piece whose own fit holds for only a part of it may be two.
        finer = list(parted(_confirmed([(match.pair, match.start) for match in matches])))
        if len(finer[0]) + len(finer[1]) > len(here) + len(there):
            here, there = finer
            matches = find_partners(here, there, common, pairs, stated_scale, portion(progress, 0.4, 0.55))
    matches = joined_matches(here, there, matches, portion(progress, 0.55, 0.6))
    unmatched = [piece for piece in (*here, *there) if is_free(piece, matches)]
    if at_necks and common is None and len(pairs) >= 3 and unmatched:
        # Landmarks that replace a fit hold for all that hangs together.
        rest = portion(progress, 0.6, 1)
        return align_pieces(fixed, moving, whole, None, pairs, stated_scale, non_rigid, rest, at_necks=False)
    if not matches or (not unmatched and all(_is_in_place(match, common) for match in matches)):
        return None
    matches.sort(key=lambda match: -match.evidence.least_share * match.fixed.area_px)
    fits = [
        fitted(
            match.pair,
            match.start,
            match.evidence,
            pairs_on(match.fixed, match.moving, pairs),
            non_rigid,
            portion(progress, 0.6 + 0.4 * done / len(matches), 0.6 + 0.4 * (done + 1) / len(matches)),
        )
        for done, match in enumerate(matches)
    ]
    verdicts = [
        PieceVerdict(
            "moving",
            _centre(match.moving),
            "landmarks" if match.is_by_hand else fit.quality,
            fit.evidence.share,
        )
        for match, fit in zip(matches, fits, strict=True)
    ]
    verdicts += [
        PieceVerdict("fixed" if piece in here else "moving", _centre(piece), "failed", 0.0)
        for piece in unmatched
    ]
    parts = [fit.transform for fit in fits]
    transform = PiecewiseTransform.of(
        parts,
        _territories(
            fixed, [(*match[:2], part.to_moving) for match, part in zip(matches, parts, strict=True)]
        ),
        _territories(
            moving, [(*match[1::-1], part.to_fixed) for match, part in zip(matches, parts, strict=True)]
        ),
    )
    agreeing, blocks = np.sum([fit.evidence[:2] for fit in fits], axis=0).tolist()
    mismatches = [
        (fit.mismatch_px, match.fixed.area_px)
        for match, fit in zip(matches, fits, strict=True)
        if fit.mismatch_px is not None
    ]
    is_good = all(verdict.quality == "good" for verdict in verdicts)
    return Alignment(
        transform,
        fixed.shape,
        moving.shape,
        "good" if is_good else "fair",
        agreeing / max(blocks, 1),
        _worst(mismatches),
        pairs,
        tuple(verdicts),
    )


def _worst(mismatches: list[tuple[float, float]]) -> float | None:
    """Of each piece's (distance, area). Among many, a crumb of one core must not speak for a microarray."""
    if len(mismatches) < _MANY_PIECES:
        return max((distance for distance, _ in mismatches), default=None)
    distances, areas = np.array(sorted(mismatches)).T
    return float(distances[np.searchsorted(np.cumsum(areas), _MOST_TISSUE * areas.sum())])


def _confirmed(fits: list[tuple[Pair, Transform]]) -> tuple[Confirmed, Confirmed]:
    """On the fixed slide, and on the moving one."""
    blocks = [np.zeros((0, 6))]
    for pair, transform in fits:
        step = pair.step_for(transform, CHECK_SIDE_PX)
        centres, agrees = judged_blocks(pair, transform, step)
        areas = np.full(len(centres), (BLOCK_PX * step) ** 2)
        blocks.append(
            np.column_stack([centres, areas, transform.to_moving(centres), areas * transform.scale**2])[
                agrees
            ]
        )
    here, there = np.hsplit(np.concatenate(blocks), 2)
    return Confirmed(here[:, :2], here[:, 2]), Confirmed(there[:, :2], there[:, 2])


def _is_in_place(match: Match, common: Transform | None) -> bool:
    if common is None or match.is_by_hand:
        return False
    places = min(
        match.fixed.points, match.start.to_fixed(match.moving.points), key=lambda each: each.var(axis=0).sum()
    )
    apart = np.linalg.norm(match.start.to_moving(places) - common.to_moving(places), axis=1)
    return bool(apart.max() < _IN_PLACE * match.moving.width)


def _centre(piece: Piece) -> tuple[float, float]:
    row, column = piece.points.mean(axis=0).tolist()
    return row, column


def _territories(
    slide: Slide, parts: list[tuple[Piece, Piece, Callable[[np.ndarray], np.ndarray]]]
) -> Territories:
    """`parts` has a piece, its partner and the way there.

    What is one piece on this slide may be several on the other, so tissue goes with the first part that
    carries it on to a partner, or else nearest to one.
    """
    tissue, numbers = tissue_of(slide), parts[0][0].owners
    step = max(max(numbers.shape) // _TERRITORY_SIDE_PX // (1 + len(parts) // 8), 1)
    numbers, usable = (each[step // 2 :: step, step // 2 :: step] for each in (numbers, tissue.usable))
    owners, least = np.full(numbers.shape, -1), np.full(numbers.shape, np.inf)
    for index, (piece, partner, carry) in enumerate(parts):
        cells = np.argwhere(numbers == piece.number)
        distances = partner.distances(carry((cells + 0.5) * step * tissue.downsample - 0.5)).clip(_IN_PLACE)
        is_nearer = distances < least[tuple(cells.T)]
        owners[tuple(cells[is_nearer].T)], least[tuple(cells[is_nearer].T)] = index, distances[is_nearer]
    owners[usable & (least > _FAR_FROM_PARTNER)] = -1
    if usable.any():  # glass goes with the nearest tissue
        owners = nearest_number(np.where(usable, owners + 2, 0)) - 2
    return Territories(owners, step * tissue.downsample)
