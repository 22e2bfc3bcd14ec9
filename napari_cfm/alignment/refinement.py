"""From a rough guess to a close fit, by matching blocks at finer and finer scales."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.spatial import KDTree

from napari_cfm.alignment.structure import Density, Matches, match_blocks, structure
from napari_cfm.alignment.transform import Transform, fit_affine, spans_an_area
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent

COARSE_SIDE_PX = 192
_MAX_BLOCKS = 2500
_FEWEST_CLOSE = 48
_STIFFNESS = 0.25
_SIDES = (1, 0), (-1, 0), (0, 1), (0, -1)
CHECK_SIDE_PX = 384
_SETTLED_PX = 0.5  # at the scale of the matches; below it, matching again changes nothing
_MOST_FRAME = 1.8  # the widths of a square of the tissue's area; a thin core leaves most of its frame empty


class Pair(NamedTuple):
    fixed: Density
    moving: Density

    def finest_step(self, transform: Transform) -> float:
        """In fixed pixels: finer than this, one of the sections has no more detail."""
        return max(self.fixed.downsample, self.moving.downsample / transform.scale)

    def width(self, transform: Transform) -> float:
        """In fixed pixels: that of a square with the smaller tissue's area."""
        return float(np.sqrt(min(self.fixed.tissue_px, self.moving.tissue_px / transform.scale**2)))

    def shared(self, transform: Transform) -> Window:
        """The part of the fixed image that both cover."""
        corners = transform.without_affine(np.array(self.moving.window)[[[0, 1], [0, 3], [2, 1], [2, 3]]])
        box = Window(*np.concatenate([corners.min(axis=0), corners.max(axis=0)]).astype(int).tolist())
        return box.grown(max(box.shape) // 16).overlap(self.fixed.window)

    def step_for(self, transform: Transform, side_px: float) -> float:
        """The reduction at which the shared part has about `side_px` squared pixels."""
        side = np.sqrt(np.prod(self.shared(transform).shape, dtype=float))
        return max(min(side, _MOST_FRAME * self.width(transform)) / side_px, self.finest_step(transform))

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
        if len(centres) < 6:
            continue
        if not spans_an_area(centres):  # along a thin core, the blocks' own width must hold it across
            centres = np.concatenate([centres + 12 * step * np.array(side) for side in _SIDES])
            shifts, correlations = np.tile(shifts, (len(_SIDES), 1)), np.tile(correlations, len(_SIDES))
        weights = correlations**2
        for tolerance in (4, 3, 2, 1.5, 1.5):
            change = fit_affine(centres, centres + shifts, weights)
            errors = np.linalg.norm(centres @ change[:, :2].T + change[:, 2] - centres - shifts, axis=1)
            weights = correlations**2 / (1 + (errors / (tolerance * step)) ** 2) ** 2
        if np.abs(change[:, :2] - np.eye(2)).max() < 0.3:
            guess = Transform(guess.affine @ np.vstack([change, [0, 0, 1]]))
        if side_px == COARSE_SIDE_PX and _is_settled(found, step):
            break
    return guess


def _is_settled(found: Matches, step: float) -> bool:
    """Whether nearly all blocks already lie where they match best."""
    distances = np.linalg.norm(found.shifts, axis=1)
    return len(distances) > 0 and bool(np.quantile(distances, 0.8) < _SETTLED_PX * step)


def refine_non_rigid(pair: Pair, transform: Transform, progress: Progress = silent) -> Transform:
    """Let every part of the tissue move by itself, as smoothly as the matches allow."""
    coarsest, finest = pair.step_for(transform, COARSE_SIDE_PX), pair.finest_step(transform)
    steps = np.geomspace(coarsest, finest, int(np.ceil(np.log2(coarsest / finest) - 0.2)) + 1)
    area = pair.shared(transform)
    is_settled = False
    for index, step in enumerate(steps):
        if is_settled and index % 2 and index < len(steps) - 1:  # close enough for the scale after this one
            continue
        progress(index / len(steps), "Fitting the tissue's local stretch")
        stride = max(8, round(np.sqrt(np.prod(area.shape, dtype=float) / _MAX_BLOCKS) / step))
        shape = np.ceil(np.divide(area.shape, stride * step)).astype(int) + 1
        transform = transform.on_grid(area[:2], stride * step, (max(shape[0], 3), max(shape[1], 3)))
        # Where the sections match this sharply, small blocks and a short reach find the same.
        side = int(np.clip(stride if is_settled else 2 * stride, 16, 64))
        reaches = (10, 6, 4) if index == 0 else (6, 4) if index < len(steps) - 1 else (6,)
        for reach in (4,) * len(reaches) if is_settled else reaches:
            found = pair.match(transform, step, side, stride, reach)
            transform = _bent(transform, found, step)
            if is_settled := _is_settled(found, step):
                break
    return transform


def finished_at_once(pair: Pair, transform: Transform) -> tuple[Transform, float] | None:
    """Where the blocks lie within two pixels after one bend at most, as on a section that was stained twice.

    The transform, and the median distance before its last bend, which is then an upper bound.
    """
    step, area = pair.step_for(transform, 1.5 * CHECK_SIDE_PX), pair.shared(transform)
    rows, columns = np.maximum(np.ceil(np.divide(area.shape, 24 * step)).astype(int) + 1, 3)
    transform = transform.on_grid(area[:2], 24 * step, (rows, columns))
    for reach in (4, 6):
        found = pair.match(transform, step, 24, 24, reach)
        distances = np.where(found.correlations > 0, np.linalg.norm(found.shifts, axis=1), np.inf)
        close = np.count_nonzero(distances < 2 * pair.finest_step(transform))
        if close < max(_FEWEST_CLOSE, len(distances) / 2):
            break
        transform = _bent(transform, found, step)
        if close >= 0.88 * len(distances):
            return transform, float(np.median(distances))
    return None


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
        field = current + _solved(system, pull, 2 * shape[1])
    for share in (1, 0.5, 0.25):
        bent = replace(transform, displacements=(current + share * (field - current)).reshape(*shape, 2))
        if not bent.folds():
            return bent
    return transform


def _solved(system: sparse.spmatrix, pull: np.ndarray, band: int) -> np.ndarray:
    """For a symmetric system in which no node is tied to one more than `band` places on."""
    entries = system.tocoo()
    is_lower = entries.row >= entries.col
    bands = np.zeros((band + 1, len(pull)), order="F")
    bands[(entries.row - entries.col)[is_lower], entries.col[is_lower]] = entries.data[is_lower]
    return solveh_banded(bands, pull, overwrite_ab=True, lower=True, check_finite=False)


def _interpolation(shape: tuple[int, ...], positions: np.ndarray) -> sparse.csr_matrix:
    """The matrix that reads a grid linearly at these positions."""
    corner = np.clip(np.floor(positions).astype(int), 0, np.subtract(shape, 2))
    past = np.clip(positions - corner, 0, 1)
    offsets = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    weights = np.where(offsets, past[:, None], 1 - past[:, None]).prod(axis=2)
    nodes = (corner[:, None] + offsets) @ [shape[1], 1]
    starts = np.arange(len(positions) + 1) * 4
    return sparse.csr_matrix((weights.ravel(), nodes.ravel(), starts), (len(positions), np.prod(shape)))


@lru_cache(1)
def _roughness(shape: tuple[int, ...]) -> sparse.csr_matrix:
    """A thin plate's bending energy, with a little tension so that it levels off beyond the tissue."""

    def energy(down: int, across: int) -> sparse.csr_matrix:
        rows, columns = (
            np.diff(np.eye(length), order, axis=0)
            for length, order in zip(shape, (down, across), strict=True)
        )
        return sparse.kron(sparse.coo_matrix(rows.T @ rows), sparse.coo_matrix(columns.T @ columns), "csr")

    return energy(2, 0) + 2 * energy(1, 1) + energy(0, 2) + 0.03 * (energy(1, 0) + energy(0, 1))


def matched_tissue(pair: Pair, transform: Transform) -> np.ndarray:
    """(n, 2) positions spread over the tissue that the sections share."""
    step = pair.step_for(transform, CHECK_SIDE_PX)
    found = pair.match(transform, step, 24, 18, 4)
    return found.centres[found.correlations > 0]


def typical_mismatch_px(pair: Pair, transform: Transform) -> float:
    """The median distance from a block of tissue to its best match nearby, in fixed pixels."""
    step = pair.step_for(transform, 2 * CHECK_SIDE_PX)
    found = pair.match(transform, step, 32, 40, 10)
    return float(np.median(np.linalg.norm(found.shifts, axis=1))) if len(found.shifts) else float("nan")
