"""Aligning a consecutive section to the H&E."""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from napari_cfm.alignment import landmarks as by_hand
from napari_cfm.alignment.alignment import Alignment
from napari_cfm.alignment.by_piece import align_pieces
from napari_cfm.alignment.fitting import best_start, fitted
from napari_cfm.alignment.refinement import Pair
from napari_cfm.alignment.structure import Density
from napari_cfm.alignment.transform import Transform
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of

LEAST_SIDE_PX = 96
_CONFIRMED = "good", "fair"


def register(
    fixed: Slide,
    moving: Slide,
    *,
    non_rigid: bool = True,
    landmarks: ArrayLike = (),
    progress: Progress = silent,
) -> Alignment:
    """Align a neighbouring section at any angle, flip and pixel size, each piece of tissue by itself.

    Args:
        fixed: the image that stays as it is, usually the H&E.
        moving: the other section.
        non_rigid: whether the tissue may stretch locally.
        landmarks: (n, 2, 2): for each pair of matching spots, (row, column) in `fixed`, then in `moving`.
            They correct the automatic fit, or replace it where that fails.
        progress: see the API's page.

    Returns:
        The alignment. Check its `quality`: "good", "fair", "landmarks" or "failed". Its `transform` carries
        (..., 2) positions `to_fixed` and `to_moving`.

    Raises:
        CfmError: if an image is blank or under 96 pixels a side, or a landmark lies outside it.
    """
    pairs = np.array(landmarks, float).reshape(-1, 2, 2)
    by_hand.check_landmarks(pairs, fixed.shape, moving.shape)
    slides = fixed, moving
    for slide in slides:
        if min(slide.shape) < LEAST_SIDE_PX:
            raise CfmError(f"{slide.name}: is too small to align. It needs {LEAST_SIDE_PX} pixels each way.")
    maps = [tissue_of(each, portion(progress, at / 20, (at + 1) / 20)) for at, each in enumerate(slides)]
    if not any(each.is_much_left_out for each in maps):
        return _aligned(fixed, moving, pairs, non_rigid, portion(progress, 0.1, 1))
    # What is unfit for counting cells, such as blur or a very dark stain, may be all that there is to align.
    found = None
    with suppress(CfmError):  # blank without what was left out
        found = _aligned(fixed, moving, pairs, non_rigid, portion(progress, 0.1, 0.6))
        if _shortfall(found) == (False, 0):
            return found
    fixed, moving = (each.with_options(keep_artefacts=True) for each in slides)
    again = _aligned(fixed, moving, pairs, non_rigid, portion(progress, 0.6, 1))
    return (
        found if found and found.quality in _CONFIRMED and _shortfall(found) <= _shortfall(again) else again
    )


def _shortfall(alignment: Alignment) -> tuple[bool, int]:
    """Whether the tissue confirms nothing, and how many pieces are not aligned."""
    return alignment.quality not in _CONFIRMED, sum(each.quality == "failed" for each in alignment.pieces)


def _aligned(
    fixed: Slide, moving: Slide, pairs: np.ndarray, non_rigid: bool, progress: Progress
) -> Alignment:
    pair = Pair(_read(fixed, portion(progress, 0, 0.1)), _read(moving, portion(progress, 0.1, 0.2)))
    stated_scale = fixed.mpp / moving.mpp if fixed.mpp and moving.mpp else None
    transform, evidence = best_start(pair, pairs, stated_scale, portion(progress, 0.2, 0.5))
    common = transform if evidence.is_beyond_luck else None
    if (
        by_piece := align_pieces(
            fixed, moving, pair, common, pairs, stated_scale, non_rigid, portion(progress, 0.5, 0.8)
        )
    ) is not None:
        return by_piece
    if common is None:
        return _by_landmarks_alone(fixed, moving, pairs, non_rigid)
    fit = fitted(pair, common, evidence, pairs, non_rigid, portion(progress, 0.8, 1))
    return Alignment(
        fit.transform, fixed.shape, moving.shape, fit.quality, fit.evidence.share, fit.mismatch_px, pairs
    )


def _read(slide: Slide, progress: Progress) -> Density:
    progress(0.0, f"Reading {slide.name}")
    tissue_of(slide, progress)  # `Density` would find it without progress or Cancel
    density = Density(slide)
    if density.is_blank:
        raise CfmError(f"{slide.name}: shows no tissue, so it cannot be aligned. Choose another image.")
    return density


def _by_landmarks_alone(fixed: Slide, moving: Slide, pairs: np.ndarray, non_rigid: bool) -> Alignment:
    if (transform := by_hand.best_guess(pairs)) is None:
        centred = Transform.centred(fixed.shape, moving.shape)
        return Alignment(centred, fixed.shape, moving.shape, "failed", landmarks=pairs)
    if non_rigid and len(pairs) > 3:
        transform = by_hand.pinned(transform, pairs, Window.whole(fixed.shape))
    error = by_hand.left_out_error_px(pairs)
    return Alignment(transform, fixed.shape, moving.shape, "landmarks", mismatch_px=error, landmarks=pairs)
