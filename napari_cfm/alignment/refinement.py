"""From a rough guess to a close fit, by matching blocks at finer and finer scales."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.alignment.structure import Density, Matches, blur, match_blocks, structure
from napari_cfm.alignment.transform import Transform, fit_affine, spans_an_area

COARSE_SIDE_PX = 192
_MAX_BLOCKS = 2500
_STIFFNESS = 0.25
_CHECK_SIDE_PX = 384
_CHECK_REACH_PX = 12
_AGREEMENT_PX = 2.5


class Pair(NamedTuple):
    fixed: Density
    moving: Density

    def finest_step(self, transform: Transform) -> float:
        """In fixed pixels: finer than this, one of the sections has no more detail."""
        return max(self.fixed.downsample, self.moving.downsample / transform.scale)

    def shared(self, transform: Transform) -> Window:
        """The part of the fixed image that both cover."""
        corners = transform.without_affine(np.array(self.moving.window)[[[0, 1], [0, 3], [2, 1], [2, 3]]])
        box = Window(*np.concatenate([corners.min(axis=0), corners.max(axis=0)]).astype(int).tolist())
        return box.grown(max(box.shape) // 16).overlap(self.fixed.window)

    def step_for(self, transform: Transform, side_px: float) -> float:
        """The reduction at which the shared part has about `side_px` squared pixels."""
        side = np.sqrt(np.prod(self.shared(transform).shape, dtype=float))
        return max(side / side_px, self.finest_step(transform))

    def match(self, transform: Transform, step: float, side: int, stride: int, reach: int) -> Matches:
        """`match_blocks` through the transform, with centres and shifts in the fixed image's pixels."""
        window = Window(*(round(edge / step) for edge in self.shared(transform)))
        if min(window.shape) < side:
            return Matches(np.zeros((0, 2)), np.zeros((0, 2)), np.zeros(0))
        here, in_fixed = self.fixed.seen(Transform(np.eye(2, 3)), window, step)
        there, in_moving = self.moving.seen(transform, window, step)
        fixed, moving = structure(here, in_fixed), structure(there, in_moving)
        found = match_blocks(fixed, moving, in_fixed & in_moving, side, stride, reach)
        return Matches(
            (found.centres + window[:2] + 0.5) * step - 0.5, found.shifts * step, found.correlations
        )


def refine_affine(pair: Pair, guess: Transform) -> Transform:
    """Pull a guess that is off by up to a twelfth of the tissue's width on to it."""
    for side_px, reach in ((COARSE_SIDE_PX / 2, 8), (COARSE_SIDE_PX, 8), (COARSE_SIDE_PX, 5)):
        step = pair.step_for(guess, side_px)
        found = pair.match(guess, step, 24, 12 if side_px < COARSE_SIDE_PX else 16, reach)
        centres, shifts, correlations = (each[found.correlations > 0] for each in found)
        if len(centres) < 6 or not spans_an_area(centres):
            continue
        weights = correlations**2
        for tolerance in (4, 3, 2, 1.5, 1.5):
            change = fit_affine(centres, centres + shifts, weights)
            errors = np.linalg.norm(centres @ change[:, :2].T + change[:, 2] - centres - shifts, axis=1)
            weights = correlations**2 / (1 + (errors / (tolerance * step)) ** 2) ** 2
        if np.abs(change[:, :2] - np.eye(2)).max() < 0.3:
            guess = Transform(guess.affine @ np.vstack([change, [0, 0, 1]]))
    return guess


_LEAST_LIKENESS = 6.5  # wrong poses and unrelated sections stay below 5.5


class Evidence(NamedTuple):
    """Of blocks that don't overlap, how many ask for the same shift as their neighbours.

    Only an affine transform is judged: a flexible one can be bent until unrelated tissue agrees.
    """

    agreeing: int
    blocks: int
    likeness: float = 0.0
    """Measured only where the blocks do not decide."""

    @property
    def share(self) -> float:
        return self.agreeing / max(self.blocks, 1)

    @property
    def least_share(self) -> float:
        """The share, less what luck could give with so few blocks (Wilson's bound at two deviations)."""
        spread = 2 * np.sqrt(self.agreeing * (1 - self.share) + 1)
        return float((self.agreeing + 2 - spread) / (self.blocks + 4))

    @property
    def is_beyond_luck(self) -> bool:
        """Unrelated synthetic sections stay below 0.1, unless they are so small that a few blocks decide."""
        return self.least_share >= (0.1 if self.blocks >= 48 else 0.3) or self.likeness >= _LEAST_LIKENESS


def evidence_for(pair: Pair, affine: Transform) -> Evidence:
    """The better of a coarse and a finer look: distant sections share only their larger structures."""
    looks = []
    for step in {pair.step_for(affine, side_px) for side_px in (COARSE_SIDE_PX, _CHECK_SIDE_PX)}:
        centres, shifts, correlations = pair.match(affine, step, 24, 24, _CHECK_REACH_PX)
        if len(centres) < 9:
            looks.append(Evidence(0, len(centres)))
            continue
        neighbours = KDTree(centres).query(centres, 9)[1][:, 1:]
        close = np.linalg.norm(shifts[neighbours] - shifts[:, None], axis=2) < _AGREEMENT_PX * step
        agrees = ((close & (correlations[neighbours] > 0)).sum(axis=1) >= 3) & (correlations > 0)
        looks.append(Evidence(int(agrees.sum()), len(centres)))
    return max(looks, key=lambda look: look.least_share)


def likeness(pair: Pair, affine: Transform) -> float:
    """How far the sections' inner structure agrees as a whole, in standard deviations of shifted copies.

    Sections that were cut far apart share too little for single blocks to match, but it adds up. The tissue's
    outline is left out: any two round pieces share that.
    """
    scores = [0.0]
    for side_px in (COARSE_SIDE_PX / 2, COARSE_SIDE_PX):
        step = pair.step_for(affine, side_px)
        window = Window(*(round(edge / step) for edge in pair.shared(affine)))
        if min(window.shape) < 32:
            continue
        seen = pair.fixed.seen(Transform(np.eye(2, 3)), window, step), pair.moving.seen(affine, window, step)
        inner = np.logical_and.reduce([inside & (blur(values, 1.5) > 0.1) for values, inside in seen])
        inner = ndimage.binary_erosion(ndimage.binary_fill_holes(inner), iterations=5)
        if inner.sum() < 900:
            continue
        fixed, moving = (structure(values, inside) for values, inside in seen)
        fixed, moving = ((each - each[inner].mean(axis=0)) * inner[..., None] for each in (fixed, moving))
        products = signal.fftconvolve(fixed, moving[::-1, ::-1], axes=(0, 1)).sum(axis=2)
        overlaps = signal.fftconvolve(inner * 1.0, inner[::-1, ::-1] * 1.0)
        products /= np.sqrt(np.maximum(overlaps, 1))
        down, across = np.indices(products.shape) - (np.array(inner.shape) - 1)[:, None, None]
        others = products[(np.hypot(down, across) > 8) & (overlaps > 0.3 * inner.sum())]
        if len(others) > 200:
            scores.append(float(products[np.hypot(down, across) < 1.5].max() / others.std()))
    return max(scores)


def refine_non_rigid(pair: Pair, transform: Transform, progress: Progress = silent) -> Transform:
    """Let every part of the tissue move by itself, as smoothly as the matches allow."""
    coarsest, finest = pair.step_for(transform, COARSE_SIDE_PX), pair.finest_step(transform)
    steps = np.geomspace(coarsest, finest, int(np.ceil(np.log2(coarsest / finest) - 0.2)) + 1)
    area = pair.shared(transform)
    for index, step in enumerate(steps):
        progress(index / len(steps), "Fitting the tissue's local stretch")
        stride = max(8, round(np.sqrt(np.prod(area.shape, dtype=float) / _MAX_BLOCKS) / step))
        shape = np.ceil(np.divide(area.shape, stride * step)).astype(int) + 1
        transform = transform.on_grid(area[:2], stride * step, (max(shape[0], 3), max(shape[1], 3)))
        side = int(np.clip(2 * stride, 16, 64))
        for reach in (10, 6, 4) if index == 0 else (6, 4) if index < len(steps) - 1 else (6,):
            found = pair.match(transform, step, side, stride, reach)
            transform = _bent(transform, found, step)
    return transform


def _bent(transform: Transform, found: Matches, step: float) -> Transform:
    """Add the smooth field that best explains the matches, disregarding those that stand alone."""
    centres, shifts, correlations = (each[found.correlations > 0] for each in found)
    if len(centres) < 6:
        return transform
    shape = transform.displacements.shape[:2]
    sampling = _interpolation(shape, (centres - transform.origin) / transform.spacing)
    wanted = shifts + transform.displacement_at(centres + shifts)
    current = transform.displacements.reshape(-1, 2)
    # The further apart the sections were cut, the more the matches scatter, and the more must be averaged.
    neighbours = KDTree(centres).query(centres, min(25, len(centres)))[1][:, 1:]
    scatter = float(np.median(np.linalg.norm(shifts - np.median(shifts[neighbours], axis=1), axis=1))) / step
    roughness = _roughness(shape) * _STIFFNESS * (scatter**2 + 0.1)
    trust = (correlations / np.median(correlations)) ** 3
    field = current
    for tolerance in (6, 2.5, 1.5):
        errors = np.linalg.norm(sampling @ field - wanted, axis=1) / (max(tolerance, 4 * scatter) * step)
        weighted = sampling.T @ sparse.diags(trust / (1 + errors**2) ** 2)
        # Without matches, what coarser scales found stays as it is.
        system = weighted @ sampling + roughness + 1e-4 * sparse.identity(len(current))
        pull = weighted @ (wanted - sampling @ current) - 0.3 * (roughness @ current)
        field = current + spsolve(system.tocsc(), pull, permc_spec="MMD_AT_PLUS_A")
    for share in (1, 0.5, 0.25):
        bent = replace(transform, displacements=(current + share * (field - current)).reshape(*shape, 2))
        if not bent.folds():
            return bent
    return transform


def _interpolation(shape: tuple[int, ...], positions: np.ndarray) -> sparse.csr_matrix:
    """The matrix that reads a grid linearly at these positions."""
    corner = np.clip(np.floor(positions).astype(int), 0, np.subtract(shape, 2))
    past = np.clip(positions - corner, 0, 1)
    offsets = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    weights = np.where(offsets, past[:, None], 1 - past[:, None]).prod(axis=2)
    nodes = (corner[:, None] + offsets) @ [shape[1], 1]
    starts = np.arange(len(positions) + 1) * 4
    return sparse.csr_matrix((weights.ravel(), nodes.ravel(), starts), (len(positions), np.prod(shape)))


def _roughness(shape: tuple[int, ...]) -> sparse.csr_matrix:
    """A thin plate's bending energy, with a little tension so that it levels off beyond the tissue."""

    def energy(down: int, across: int) -> sparse.csr_matrix:
        rows, columns = (
            sparse.csr_matrix(np.diff(np.eye(length), order, axis=0))
            for length, order in zip(shape, (down, across), strict=True)
        )
        return sparse.kron(rows.T @ rows, columns.T @ columns, "csr")

    return energy(2, 0) + 2 * energy(1, 1) + energy(0, 2) + 0.03 * (energy(1, 0) + energy(0, 1))


def matched_tissue(pair: Pair, transform: Transform) -> np.ndarray:
    """(n, 2) positions spread over the tissue that the sections share."""
    step = pair.step_for(transform, _CHECK_SIDE_PX)
    found = pair.match(transform, step, 24, 18, 4)
    return found.centres[found.correlations > 0]


def typical_mismatch_px(pair: Pair, transform: Transform) -> float:
    """The median distance from a block of tissue to its best match nearby, in fixed pixels."""
    step = pair.step_for(transform, 2 * _CHECK_SIDE_PX)
    found = pair.match(transform, step, 32, 32, 10)
    return float(np.median(np.linalg.norm(found.shifts, axis=1))) if len(found.shifts) else float("nan")
