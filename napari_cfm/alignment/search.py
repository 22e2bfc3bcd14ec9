"""First guesses at how one section lies on another: any angle, either way up, any size."""

from collections.abc import Iterator, Sequence

import cv2
import numpy as np
from scipy import fft

from napari_cfm.alignment.structure import Density, blur, structure
from napari_cfm.alignment.transform import Transform, apply_affine, fit_similarity
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.threads import parallel_map

_ANGLES = 48
_SMALLER_SIDE_PX = 64
_LARGER_SIDE_PX = 448
_SHIFT_SIDE_PX, _CLEAR_PEAK = 160, 15  # in deviations; luck gives about 5


def keypoints_of(
    density: Density, side_px: float, flipped: bool, most: int = 3000
) -> tuple[np.ndarray, np.ndarray]:
    """Their positions, and their descriptors of length 1."""
    step = max(max(density.window.shape) / side_px, density.downsample)
    if (step, flipped, most) not in density.keypoints:
        values, _, window = density.own(step)
        detail = blur(values, 1) - blur(values, 12)
        grey = np.clip(128 + 45 * detail / np.sqrt(blur(detail**2, 16) + 0.03**2), 0, 255).astype(np.uint8)
        sift = cv2.SIFT.create(most, contrastThreshold=0.02)
        keypoints, descriptors = sift.detectAndCompute(grey[:, ::-1].copy() if flipped else grey, None)
        positions = np.array([each.pt[::-1] for each in keypoints]).reshape(-1, 2)
        if flipped:
            positions[:, 1] = grey.shape[1] - 1 - positions[:, 1]
        descriptors = np.zeros((0, 128), np.float32) if descriptors is None else descriptors
        roots = np.sqrt(descriptors / (descriptors.sum(axis=1, keepdims=True) + 1e-9))
        density.keypoints[step, flipped, most] = (positions + window[:2] + 0.5) * step - 0.5, roots
    return density.keypoints[step, flipped, most]


def shift_guesses(fixed: Density, moving: Density, scale: float) -> Iterator[Transform]:
    """For a section that was stained again, which lies on its glass as before: only the scan has moved."""
    step = max(max(fixed.window.shape) / _SHIFT_SIDE_PX, fixed.downsample)
    values, inside, window = fixed.own(step)
    centres = [np.reshape(each.window, (2, 2)).mean(axis=0) for each in (fixed, moving)]
    affine = np.column_stack([scale * np.eye(2), centres[1] - scale * centres[0]])
    seen = (values, inside), moving.seen(Transform(affine), window, step)
    here, there = (fft.rfft2(structure(*each)[..., 0]) for each in seen)
    scores = fft.irfft2(there * here.conj(), values.shape)
    if scores.max() > _CLEAR_PEAK * scores.std() > 0:
        half = np.array(values.shape) // 2
        shift = (np.unravel_index(scores.argmax(), scores.shape) + half) % values.shape - half
        affine[:, 2] += scale * step * shift
        yield Transform(affine)


def keypoint_guesses(fixed: Density, moving: Density, side_px: float) -> Iterator[Transform]:
    """From matching SIFT keypoints: quick and right at any scale, where the sections are close."""
    here, ours = keypoints_of(fixed, side_px, False)
    for flipped in (False, True):
        there, theirs = keypoints_of(moving, side_px, flipped)
        if min(len(here), len(there)) < 8:
            return
        similarity = ours @ theirs.T
        nearest = similarity.argmax(axis=1)
        mutual = np.flatnonzero(similarity.argmax(axis=0)[nearest] == np.arange(len(ours)))
        if len(mutual) < 6:
            continue
        source, target = here[mutual], there[nearest[mutual]]
        _, inliers = cv2.estimateAffinePartial2D(
            (source * [1, -1 if flipped else 1]).astype(np.float32),
            target.astype(np.float32),
            ransacReprojThreshold=max(moving.window.shape) / 100,
            maxIters=20_000,
        )
        agree = inliers.ravel() > 0
        if agree.sum() >= 6 and min(np.ptp(each[agree], axis=0).max() for each in (source, target)) > 16:
            yield Transform(fit_similarity(source[agree], target[agree], flipped=flipped))


def exhaustive_guesses(
    fixed: Density, moving: Density, scales: Sequence[float], count: int, progress: Progress = silent
) -> list[Transform]:
    """The best `count` of all angles, flips and shifts at these scales, tried on small pictures."""
    scored = []
    for done, found in enumerate(parallel_map(lambda scale: _at_scale(fixed, moving, scale), scales), 1):
        progress(done / len(scales), "Trying every angle")
        scored += found
    corners = np.array(fixed.window, float)[[[0, 1], [0, 3], [2, 1], [2, 3]]]
    kept: list[Transform] = []
    for _, guess in sorted(scored, key=lambda each: -each[0]):
        landing = apply_affine(guess.affine, corners)
        apart = 0.12 * max(fixed.window.shape) * guess.scale
        if all(np.abs(apply_affine(other.affine, corners) - landing).max() > apart for other in kept):
            kept.append(guess)
            if len(kept) == count:
                break
    return kept


def _at_scale(fixed: Density, moving: Density, scale: float) -> list[tuple[float, Transform]]:
    sides = np.sqrt([np.prod(fixed.window.shape), np.prod(moving.window.shape) / scale**2])
    longest = max(*fixed.window.shape, *np.divide(moving.window.shape, scale))
    step = max(sides.min() / _SMALLER_SIDE_PX, longest / _LARGER_SIDE_PX)
    if sides.min() / step < 24:
        return []
    if sides[0] >= sides[1]:
        return _turning(fixed, moving, scale, step)
    # Turning the smaller picture is quicker.
    return [
        (score, Transform(np.linalg.inv(np.vstack([guess.affine, [0, 0, 1]]))[:2]))
        for score, guess in _turning(moving, fixed, 1 / scale, step * scale)
    ]


def _turning(resting: Density, turned: Density, scale: float, step: float) -> list[tuple[float, Transform]]:
    values, inside, window = resting.own(step)
    side = int(np.hypot(*turned.window.shape) / scale / step) + 1
    size = [fft.next_fast_len(max(length + side // 2, side), real=True) for length in values.shape]

    def spectra(channels: np.ndarray) -> np.ndarray:
        energy = np.einsum("ijk,ijk->ij", channels, channels)
        return fft.rfft2(np.concatenate([np.moveaxis(channels, 2, 0), energy[None]]), size)

    reference = spectra(structure(values, inside))
    centre = np.reshape(turned.window, (2, 2)).mean(axis=0) - 0.5
    found = []
    for angle in np.arange(_ANGLES // 4) * 2 * np.pi / _ANGLES:
        linear = scale * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        affine = np.column_stack([linear, centre - linear @ np.full(2, side * step / 2 - 0.5)])
        channels = structure(*turned.seen(Transform(affine), Window(0, 0, side, side), step))
        for pose, posed in _poses(channels):
            product = reference * spectra(posed).conj()
            agreement, overlap = fft.irfft2(np.stack([product[:3].sum(axis=0), product[3]]), size)
            # As a z-score: a large overlap may correlate less than a small one and still be the surer.
            scores = agreement / np.sqrt(np.maximum(overlap, 0) + 0.2 * overlap.max() + 1e-6)
            peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
            middle = (np.array(values.shape) - side) / 2
            corner = peak - np.rint((peak - middle) / size) * size + window[:2]
            placed = np.column_stack(
                [linear @ pose, centre - linear @ pose @ ((corner + side / 2) * step - 0.5)]
            )
            found.append((float(scores.max()), Transform(placed)))
    return found


def _poses(channels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A square `structure` in its eight turns and flips, each with the matrix back to the original."""
    pose = np.eye(2)
    for _ in range(4):
        yield pose, channels
        yield pose * [1, -1], channels[:, ::-1] * np.array([1, 1, -1], np.float32)
        pose, channels = pose @ [[0, 1], [-1, 0]], np.rot90(channels) * np.array([1, -1, -1], np.float32)
