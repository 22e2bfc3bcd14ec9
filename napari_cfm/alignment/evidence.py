"""Whether the tissue confirms a fit, or agrees no more than by luck."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import fft
from scipy.spatial import KDTree

from napari_cfm.alignment.refinement import CHECK_SIDE_PX, COARSE_SIDE_PX, Pair
from napari_cfm.alignment.structure import blur, depths_in, silhouette, structure
from napari_cfm.alignment.transform import Transform
from napari_cfm.base.geometry import Window

BLOCK_PX, _CHECK_REACH_PX = 24, 12
_AGREEMENT_PX = 2.5
_LIKENESS_SIDES_PX = 50, 100, 200
_LUCK = 4.0  # the standard deviation of the summed z-scores, between unrelated pieces
# The best of many poses needs more than the single one that an outline or a neighbour foretells.
_SEARCHED_LIKENESS, _FORETOLD_LIKENESS = 7.0, 4.2
SOME_LIKENESS = 2.0  # without it, the blocks agree only along the outline
_HOPELESS = 1.0
CLOSE_LIKENESS = 15  # only sections that were cut close together reach it


class Evidence(NamedTuple):
    """Of blocks that don't overlap, how many ask for the same shift as their neighbours.

    Only an affine transform is judged: a flexible one can be bent until unrelated tissue agrees.
    """

    agreeing: int
    blocks: int
    likeness: float = 0.0
    foretold_likeness: float = 0.0
    """That of a pose which was chosen without a search of the inner structure."""

    @property
    def share(self) -> float:
        return self.agreeing / max(self.blocks, 1)

    @property
    def least_share(self) -> float:
        """The share, less what luck could give with so few blocks (Wilson's bound at two deviations)."""
        spread = 2 * np.sqrt(self.agreeing * (1 - self.share) + 1)
        return float((self.agreeing + 2 - spread) / (self.blocks + 4))

    @property
    def blocks_confirm(self) -> bool:
        """Unrelated synthetic sections stay below 0.1, unless they are so small that a few blocks decide."""
        return self.least_share >= (0.1 if self.blocks >= 48 else 0.3) and self.likeness >= SOME_LIKENESS

    @property
    def is_beyond_luck(self) -> bool:
        return (
            self.blocks_confirm
            or self.likeness >= _SEARCHED_LIKENESS
            or self.foretold_likeness >= _FORETOLD_LIKENESS
        )

    @property
    def rank(self) -> tuple[bool, float, float]:
        return self.is_beyond_luck, self.least_share * self.blocks_confirm, self.likeness


def evidence_for(pair: Pair, affine: Transform) -> Evidence:
    """Blocks are only counted where the whole has some likeness."""
    score = likeness(pair, affine, CLOSE_LIKENESS)
    return (count_blocks(pair, affine) if score >= SOME_LIKENESS else Evidence(0, 0))._replace(likeness=score)


def count_blocks(pair: Pair, affine: Transform) -> Evidence:
    """The better of a coarse and a finer look: distant sections share only their larger structures."""
    steps = {pair.step_for(affine, side_px) for side_px in (COARSE_SIDE_PX, CHECK_SIDE_PX)}
    verdicts = [judged_blocks(pair, affine, step)[1] for step in steps]
    return max((Evidence(int(each.sum()), len(each)) for each in verdicts), key=lambda look: look.least_share)


def judged_blocks(pair: Pair, transform: Transform, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The centres of blocks that don't overlap, and which ask for the same shift as their neighbours."""
    centres, shifts, correlations = pair.match(transform, step, BLOCK_PX, BLOCK_PX, _CHECK_REACH_PX)
    if len(centres) < 9:
        return centres, np.zeros(len(centres), bool)
    neighbours = KDTree(centres).query(centres, 9)[1][:, 1:]
    close = np.linalg.norm(shifts[neighbours] - shifts[:, None], axis=2) < _AGREEMENT_PX * step
    return centres, ((close & (correlations[neighbours] > 0)).sum(axis=1) >= 3) & (correlations > 0)


def likeness(pair: Pair, transform: Transform, enough: float = np.inf) -> float:
    """How far the sections' inner structure agrees as a whole, in standard deviations of luck.

    Sections that were cut far apart share too little for single blocks to match, but it adds up over the
    tissue and over scales. The outline is left out: any two round pieces share that.
    Finer scales are skipped once it is `enough`, or hopeless.
    """
    width, finest, scores = pair.width(transform), pair.finest_step(transform), []
    for side_px in _LIKENESS_SIDES_PX:
        step = max(width / side_px, finest)
        if (score := _agreement(pair, transform, step, side_px / 100)) is not None:
            scores.append(score / _LUCK)
        if sum(scores) >= enough or (len(scores) > 1 and sum(scores) < _HOPELESS) or step == finest:
            break
    return sum(scores) if scores else SOME_LIKENESS  # tissue too thin to have an inside is left to the blocks


def _agreement(pair: Pair, transform: Transform, step: float, slack_px: float) -> float | None:
    """The summed z-scores of contrast, direction and grain at one scale."""
    window = Window(*(round(edge / step) for edge in pair.shared(transform)))
    if min(window.shape) < 12:
        return None
    seen = pair.fixed.seen(Transform(np.eye(2, 3)), window, step), pair.moving.seen(transform, window, step)
    depths = [depths_in(silhouette(*each)) for each in seen]
    inner = np.minimum(*depths) > 2 + slack_px
    if inner.sum() < 200:
        return None
    size = [fft.next_fast_len(length + 16, real=True) for length in inner.shape]
    fixed, moving = (
        fft.rfft2(_inner_structure(values, depth, inner, 1 + slack_px), size)
        for (values, _), depth in zip(seen, depths, strict=True)
    )
    products = fixed * moving.conj()
    products = np.stack([products[0], products[1] + products[2], products[3]])
    frequencies = fft.fftfreq(size[0])[:, None] ** 2 + fft.rfftfreq(size[1]) ** 2
    products *= np.exp(-2 * (np.pi * slack_px) ** 2 * frequencies).astype(np.float32)
    by_shift = fft.irfft2(products, size)
    # Bartlett's variance, which allows for how smooth or periodic the tissue is.
    variances = (by_shift**2).sum(axis=(1, 2)) / inner.sum()
    return float((by_shift[:, 0, 0] / np.sqrt(variances + 1e-12)).sum())


def _inner_structure(values: np.ndarray, depth: np.ndarray, inner: np.ndarray, rim_px: float) -> np.ndarray:
    """(4, rows, columns): `structure` and grain, without what the outline alone would give them."""
    solid, weights = (depth > rim_px).astype(np.float32), inner.astype(np.float32)
    values = np.where(solid > 0, values, blur(values * solid, 3) / (blur(solid, 3) + 1e-4))
    grain = np.sqrt(blur((values - blur(values, 1)) ** 2, 1))
    rings = np.minimum(depth[inner], 12).astype(np.intp)
    counts, around = np.maximum(np.bincount(rings), 1), blur(weights, 8)[inner]
    channels = np.zeros((4, *inner.shape), np.float32)
    for channel, source in zip(channels, (*cv2.split(structure(values, inner)), grain), strict=True):
        channel[inner] = source[inner] - (np.bincount(rings, source[inner]) / counts)[rings]
        channel[inner] -= blur(channel, 8)[inner] / around
    return channels
