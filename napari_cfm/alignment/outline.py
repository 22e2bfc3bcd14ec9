"""Fitting two sections by their outlines, which outlast the inner structure from one cut to a distant one."""

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import cv2
import numpy as np
from scipy.spatial.distance import cdist

from napari_cfm.alignment.structure import Density, blur, silhouette
from napari_cfm.alignment.transform import Transform, apply_affine, fit_similarity

_SIDE_PX = 128
_POINTS = 240
_ANGLES = 18
_GRID_NODES = 32
# Lengths are shares of the tissue's width.
_FACING = 0.1  # how much further an edge counts if it faces another way
_OTHER_POSE = 0.15
_STIFF_LENGTH = 0.4


class PieceOutline(NamedTuple):
    """Points along the tissue's edge and the way that each faces, all as row + 1j * column.

    `width` is that of a square with the tissue's area.
    """

    points: np.ndarray
    normals: np.ndarray
    centre: complex
    width: float

    def carried(self, affine: np.ndarray) -> "PieceOutline":
        points, centre = (apply_affine(affine, _pairs(each)) @ [1, 1j] for each in (self.points, self.centre))
        normals = _pairs(self.normals) @ np.linalg.inv(affine[:, :2]) @ [1, 1j]
        width = self.width * Transform(affine).scale
        return PieceOutline(points, normals / (np.abs(normals) + 1e-9), complex(centre), width)


_outlines: WeakKeyDictionary[Density, PieceOutline | None] = WeakKeyDictionary()


def outline_of(density: Density) -> PieceOutline | None:
    """None if the tissue is too scattered to have one."""
    if density not in _outlines:
        _outlines[density] = _traced(density)
    return _outlines[density]


def _traced(density: Density) -> PieceOutline | None:
    step = max(np.sqrt(density.tissue_px) / _SIDE_PX, density.downsample)
    values, inside, window = density.own(step)
    solid = silhouette(values, inside)
    contours, _ = cv2.findContours(solid.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_NONE)
    large = [each[:, 0, ::-1] for each in contours if cv2.contourArea(each) > max(0.02 * solid.sum(), 100)]
    if not large:
        return None
    edge = np.concatenate(large)
    edge = edge[:: len(edge) // _POINTS + 1]
    down, across = np.gradient(blur(np.pad(solid, 8).astype(np.float32), 3))
    normals = (down + 1j * across)[tuple(edge.T + 8)]
    points, centre = (
        ((each + window[:2] + 0.5) * step - 0.5) @ [1, 1j] for each in (edge, np.argwhere(solid).mean(axis=0))
    )
    return PieceOutline(
        points, normals / (np.abs(normals) + 1e-9), complex(centre), np.sqrt(solid.sum()) * step
    )


def _pairs(points: np.ndarray | complex) -> np.ndarray:
    return np.stack([np.real(points), np.imag(points)], axis=-1)


def _nearest(here: PieceOutline, there: PieceOutline) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point of either with the nearest of the other: both indices, and their distance in widths."""
    ours, theirs = (
        np.column_stack([each.points / there.width, _FACING * each.normals]).view(float)
        for each in (here, there)
    )
    squares = cdist(ours, theirs, "sqeuclidean")
    own = np.concatenate([np.arange(len(ours)), squares.argmin(axis=0)])
    other = np.concatenate([squares.argmin(axis=1), np.arange(len(theirs))])
    return own, other, np.abs(here.points[own] - there.points[other]) / there.width


def outline_guesses(fixed: Density, moving: Density) -> Iterator[Transform]:
    """The distinct poses in which the outlines agree, at whatever scale. The best comes first."""
    ours, theirs = outline_of(fixed), outline_of(moving)
    if ours is None or theirs is None:
        return
    here, there = (
        each._replace(points=each.points[::3], normals=each.normals[::3]) for each in (ours, theirs)
    )
    found = []
    for flipped in (False, True):
        for turn in np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES):
            source = here.centre + np.array([0, here.width])
            target = there.centre + np.array([0, turn * there.width])
            for _ in range(6):
                affine = fit_similarity(_pairs(source), _pairs(target), flipped=flipped)
                own, other, distances = _nearest(here.carried(affine), there)
                source, target = here.points[own], there.points[other]
            found.append((distances.mean(), affine))
    taken: list[np.ndarray] = []
    for _, affine in sorted(found, key=lambda each: each[0]):
        landing = here.carried(affine).points
        if all(np.abs(landing - other).mean() > _OTHER_POSE * there.width for other in taken):
            taken.append(landing)
            yield Transform(affine)


class Bent(NamedTuple):
    transform: Transform
    misfit: float
    """The mean distance between the outlines, as a share of the tissue's width."""


def bent_to_outline(fixed: Density, moving: Density, guess: Transform) -> Bent | None:
    """An affine guess, with each stretch of tissue turned and shifted until the outlines meet.

    The inner structure has no say in it, and so can still judge it.
    """
    ours, theirs = outline_of(fixed), outline_of(moving)
    if ours is None or theirs is None:
        return None
    here, there = ours, theirs.carried(cv2.invertAffineTransform(guess.affine))

    def moved(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the rigid motion that suits the matches around each place."""
        nearness = 1 / (1 + cdist(_pairs(places), _pairs(source), "sqeuclidean") / reach**2)
        weights = trust * nearness * nearness * nearness
        sums = weights @ np.column_stack([source, target, source.conj() * target]).view(float)
        start, end, product = sums.view(complex).T / weights.sum(axis=1)
        turns = np.exp(1j * np.angle(product - start.conj() * end))
        return end + turns * (places - start), turns

    for reach in np.geomspace(2 * np.abs(ours.points - ours.centre).max(), _STIFF_LENGTH * ours.width, 20):  # noqa: B007
        own, other, distances = _nearest(here, there)
        source, target = ours.points[own], there.points[other]
        trust = 1 / (1 + (distances / (2 * np.median(distances) + 0.01)) ** 2)
        points, turns = moved(ours.points)
        here = ours._replace(points=points, normals=ours.normals * turns)
    spacing = max(fixed.window.shape) / _GRID_NODES
    rows, columns = (int(np.ceil(length / spacing)) + 1 for length in fixed.window.shape)
    grid = guess.on_grid(fixed.window[:2], spacing, (rows, columns))
    nodes = grid.nodes @ [1, 1j]
    field = _pairs(moved(nodes.ravel())[0].reshape(nodes.shape) - nodes)
    bent = Transform(guess.affine, field, grid.origin, spacing)
    return None if bent.folds() else Bent(bent, float(_nearest(here, there)[2].mean()))
