"""The paper's synthetic experiment: grey shapes whose numbers make up a "molecular" score."""

from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from napari_cfm.base.files import write_atomically
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.table_writing import write_rows
from napari_cfm.project.cases import Case

SIDE_PX = 300
SQUARE, CIRCLE, ELLIPSE = 1, 2, 3
WEIGHTS = {SQUARE: 0.0, CIRCLE: 0.3, ELLIPSE: 0.6}
NOISE = 0.1  # the upper end of the uniform noise on each weight, and on the sum
_CORNERS = (-1, -1), (-1, SIDE_PX), (SIDE_PX, SIDE_PX), (SIDE_PX, -1)
AS_TISSUE: dict[str, Any] = {
    "mpp": 0.5,
    "modality": "h",
    "tissue_edits": [{"outline": _CORNERS, "is_usable": True}],
}
"""Options for opening an image of shapes, so that its background is not taken for glass."""
_GREY = 128
_PLACING_TRIES = 200


class Shapes(NamedTuple):
    pixels: np.ndarray
    """uint8 (300, 300)."""
    kinds: np.ndarray
    """Each pixel's shape, or 0."""
    true_score: float
    score: float
    """With the noise of measuring."""


def make_shapes(seed: int) -> Shapes:
    random = np.random.default_rng(seed)
    count = max(round(random.normal(15, 2)), 1)
    circles = 0 if random.random() < 1 / 3 else round(count * random.uniform(0.1, 1))
    pixels, kinds = np.full((SIDE_PX, SIDE_PX), 255, np.uint8), np.zeros((SIDE_PX, SIDE_PX), np.uint8)
    true_score, counts = 0.0, dict.fromkeys(WEIGHTS, 0)
    for kind in [CIRCLE] * circles + random.choice([SQUARE, ELLIPSE], count - circles).tolist():
        outline = _outline(kind, random)
        for _ in range(_PLACING_TRIES):
            corners = [np.round(outline + random.uniform(20, SIDE_PX - 20, 2)).astype(np.int32)]
            covered = cv2.fillPoly(np.zeros_like(kinds), corners, 1)
            if not kinds[cv2.dilate(covered, np.ones((5, 5), np.uint8)) > 0].any():
                kinds[covered > 0], pixels[covered > 0] = kind, _GREY
                cv2.polylines(pixels, corners, True, 0)
                true_score += WEIGHTS[kind]
                counts[kind] += 1
                break
    blurred = cv2.GaussianBlur(pixels.astype(np.float32), (5, 5), 0) + random.uniform(-1, 1, pixels.shape)
    score = true_score + random.uniform(0, NOISE, 4) @ [*counts.values(), 1]
    return Shapes(np.clip(blurred.round(), 0, 255).astype(np.uint8), kinds, true_score, float(score))


def write_shapes(folder: Path, count: int, progress: Progress = silent) -> list[Case]:
    """Images, each a patient of its own, and their `scores.csv`."""
    cases, rows = [], []
    for seed in range(count):
        progress(seed / count, "Drawing shapes")
        shapes, path = make_shapes(seed), folder / f"shapes {seed + 1}.png"
        write_atomically(path, cv2.imencode(".png", shapes.pixels)[1].tobytes())
        cases.append(Case(image=path, patient=path.stem, options=AS_TISSUE))
        rows.append((path.stem, round(shapes.score, 3)))
    write_rows(folder / "scores.csv", ["patient", "Score"], rows)
    return cases


def _outline(kind: int, random: np.random.Generator) -> np.ndarray:
    if kind == SQUARE:
        corners = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]]) * random.normal(20, 1) / 2
    else:
        radii = [random.normal(10, 1)] * 2 if kind == CIRCLE else [10, random.normal(15, 1)]
        angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
        corners = np.column_stack([np.cos(angles), np.sin(angles)]) * radii
    turn = random.uniform(0, np.pi)
    return corners @ np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
