"""Transforms from pairs of spots that the user matched: (n, 2, 2), the fixed position first."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist, pdist

from napari_cfm.alignment.transform import Shape, Transform, fit_affine, fit_similarity, spans_an_area
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window

MAX_PAIRS = 1000
_GRID_NODES = 96


def check_landmarks(pairs: np.ndarray, fixed: Shape, moving: Shape) -> None:
    if len(pairs) > MAX_PAIRS:
        raise CfmError(f"There are {len(pairs):,} landmark pairs. Give at most {MAX_PAIRS:,}.")
    for side, (name, shape) in enumerate((("fixed", fixed), ("moving", moving))):
        inside = ((pairs[:, side] >= -1) & (pairs[:, side] <= shape)).all(axis=1)
        if not inside.all():
            raise CfmError(f"Landmark {inside.argmin() + 1} lies outside the {name} image. Correct it.")
        if len(pairs) > 1 and pdist(pairs[:, side]).max() < 2:
            raise CfmError(f"The landmarks all lie on one spot of the {name} image. Spread them out.")


def landmark_guesses(pairs: np.ndarray) -> list[Transform]:
    """The best first. Pairs along one line don't tell whether the section is flipped."""
    fixed, moving = pairs[:, 0], pairs[:, 1]
    if len(pairs) < 2:
        return []
    if spans_an_area(fixed) and spans_an_area(moving):
        guesses = [Transform(fit_affine(fixed, moving))]
    else:
        guesses = [Transform(fit_similarity(fixed, moving, flipped=flipped)) for flipped in (False, True)]
    return [guess for guess in guesses if guess.scale > 1e-3]


def best_guess(pairs: np.ndarray) -> Transform | None:
    """The one that fits them best; None unless three or more pairs give one."""
    guesses = landmark_guesses(pairs) if len(pairs) >= 3 else []
    return min(guesses, key=lambda guess: landmark_errors_px(guess, pairs).mean(), default=None)


def landmark_errors_px(transform: Transform, pairs: np.ndarray) -> np.ndarray:
    """In fixed pixels."""
    return np.linalg.norm(transform.to_moving(pairs[:, 0]) - pairs[:, 1], axis=1) / transform.scale


def left_out_error_px(pairs: np.ndarray) -> float | None:
    """The median distance of a landmark from where the others put it."""
    errors = [
        landmark_errors_px(guess, pairs[[index]])[0]
        for index in range(len(pairs) if len(pairs) > 3 else 0)
        for guess in landmark_guesses(np.delete(pairs, index, axis=0))[:1]
    ]
    return float(np.median(errors)) if errors else None


def pinned(transform: Transform, pairs: np.ndarray, area: Window) -> Transform:
    """Bend the tissue around each landmark until the pair meets. Far from all of them nothing changes."""
    spacing = max(area.shape) / _GRID_NODES
    rows, columns = (int(np.ceil(length / spacing)) + 1 for length in area.shape)
    start = transform.on_grid(area[:2], spacing, (rows, columns))
    fixed = pairs[:, 0]
    missing = start.without_affine(pairs[:, 1]) - fixed - start.displacement_at(fixed)
    width = max(max(area.shape) / 8, 2 * np.linalg.norm(missing, axis=1).max())

    def influence(positions: np.ndarray) -> np.ndarray:
        distance = cdist(positions, fixed) * np.sqrt(3) / width
        return (1 + distance) * np.exp(-distance)

    at_nodes, at_pairs = influence(start.nodes.reshape(-1, 2)), influence(fixed)
    for slack in (1e-4, 1e-2, 0.1, 1, 10):  # pairs that contradict each other would fold the tissue
        change = at_nodes @ np.linalg.solve(at_pairs + slack * np.eye(len(pairs)), missing)
        bent = replace(start, displacements=start.displacements + change.reshape(rows, columns, 2))
        if not bent.folds():
            return bent
    return transform
