"""Random crops of the fields, with what the network should say about them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numba
import numpy as np
from scipy.spatial import cKDTree

from napari_cfm.annotations.outlines import RAYS
from napari_cfm.models.network.contrast import as_floats, immuno_contrast, local_contrast
from napari_cfm.tissue.light import STANDARD_GLASS
from training.nuclei import staining
from training.nuclei.fields import CLASSES, Field, rays_to
from training.nuclei.immunostain import Section
from training.textures import blurred, log_uniform, smooth_noise

SPOTS = 160  # of a crop, at which classes and outlines are asked for
_CLASS_REACH_PX, _FAR_FROM_NUCLEI_PX = 9, 26
_RADIUS_PX = np.array([8.0, 5.5, 7.0])  # by class, for nuclei that have no outline


class Restaining(NamedTuple):
    """Asks for the second network's IHC. `real_planes` are the amounts of DAB in real fields."""

    real_planes: Sequence[np.ndarray]


class Scene(NamedTuple):
    """A turned and stained piece of a field. Positions are in its pixels."""

    field: Field
    pixels: np.ndarray
    is_fluorescence: bool
    usable: np.ndarray
    centres: np.ndarray
    outlines: np.ndarray | None
    classes: np.ndarray | None
    nuclei: np.ndarray
    maps: np.ndarray | None
    is_seen_as_ihc: bool


class Example(NamedTuple):
    """`maps` are nearness to a centre and nucleus or not, at half size. Each target has its weights.

    Arrays for one crop, and tensors for a batch.
    """

    image: Any
    maps: Any
    map_weights: Any
    spots: Any
    classes: Any
    class_weights: Any
    rays: Any
    ray_weights: Any


def scene_of(
    field: Field, side: int, is_restained: bool, restaining: Restaining | None, random: np.random.Generator
) -> Scene:
    linear, shift = _placement(field, side, random)
    matrix = np.column_stack([linear[::-1, ::-1], shift[::-1]])
    pixels = cv2.warpAffine(
        field.pixels, matrix, (side, side), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT
    )
    usable = cv2.warpAffine(np.ones(field.pixels.shape[:2], np.uint8), matrix, (side, side), flags=0) > 0
    if random.random() < 0.12:  # as where the tissue map leaves something out
        usable &= smooth_noise(random, usable.shape, random.uniform(25, 120)) < random.uniform(0.3, 1.5)
    centres = field.centres @ linear.T + shift
    near = np.all((centres > -20) & (centres < side + 20), axis=1)
    outlines = None if field.outlines is None else field.outlines[near] @ linear.T + shift
    classes = None if field.classes is None else field.classes[near]
    nuclei = np.zeros((side, side), np.int32)
    for number, outline in enumerate(() if outlines is None else _shrunk(outlines), 1):
        cv2.fillPoly(nuclei, [np.rint(outline[:, ::-1] * 16).astype(np.int32)], number, shift=4)
    may_glow = is_restained and not field.is_fluorescence and not field.is_ihc
    is_fluorescence = may_glow and random.random() < (0.1 if restaining else 0.25)
    is_seen_as_ihc = False
    is_fluorescence |= field.is_fluorescence and not is_restained
    if is_fluorescence:
        glow = (
            pixels / np.float32(160)
            if field.is_fluorescence
            else staining.nuclear_stain(pixels, nuclei, random)
        )
        pixels = staining.as_fluorescence(glow, random)
    else:
        if restaining and (is_restained or field.is_ihc):
            density = staining.varied_ihc(pixels, random) if field.is_ihc else None
            if is_restained:
                section = Section(pixels, nuclei, classes, restaining.real_planes, random)
                density = section.stained(density, "nucleus" if field.source == "ihc" else None)
            assert density is not None
        elif is_restained:
            density = staining.as_immunostain(staining.nuclear_stain(pixels, nuclei, random), nuclei, random)
        else:
            density = staining.varied_he(pixels, random)
        if random.random() < (0.02 if restaining and is_restained else 0.06):
            density += _pigment(side, random)
        # The stain is sometimes mistaken.
        is_seen_as_ihc = bool(restaining) and random.random() < (
            0.9 if is_restained or field.is_ihc else 0.03
        )
        if is_seen_as_ihc:  # the light is evened, but never perfectly
            density += (random.normal(0, 0.025, 3) + random.normal(0, 0.03)).astype(np.float32)
        pixels = staining.photographed(density, random, STANDARD_GLASS if is_seen_as_ihc else None)
    maps = None
    if field.maps is not None and not is_restained:  # a stain makes a doubtful nucleus a sure one
        maps = cv2.warpAffine(field.maps, matrix, (side, side), borderMode=cv2.BORDER_REFLECT) / np.float32(
            255
        )
    return Scene(
        field, pixels, is_fluorescence, usable, centres[near], outlines, classes, nuclei, maps, is_seen_as_ihc
    )


def examples_of(scene: Scene, side: int, corners: np.ndarray, random: np.random.Generator) -> list[Example]:
    """Crops at these corners of the scene. Their spots are the same places in the tissue."""
    spots, *targets = _spots(scene, corners.max(axis=0), corners.min(axis=0) + side, random)
    radii = _radii(scene)
    examples = []
    for corner in corners:
        window = slice(corner[0], corner[0] + side), slice(corner[1], corner[1] + side)
        usable = scene.usable[window]
        pixels = scene.pixels[window]
        image = as_floats(
            immuno_contrast(pixels, usable)
            if scene.is_seen_as_ihc
            else local_contrast(pixels, usable, scene.is_fluorescence)
        )
        nearness = _nearness(scene.centres - corner, np.clip(0.46 * radii, 2.4, 4.6), side // 2)
        inside, seen = (_halved(each) for each in (scene.nuclei[window] > 0, usable))
        if scene.maps is not None:
            nearness, inside = _halved(scene.maps[window]).transpose(2, 0, 1)
        trust = seen * np.where(np.maximum(nearness, inside) > 0.1, 1, scene.field.completeness)
        weights = np.array([trust, trust * (scene.outlines is not None)], np.float32)
        own_spots = (spots - corner).astype(np.float32)
        examples.append(Example(image, np.array([nearness, inside]), weights, own_spots, *targets))
    return examples


def _placement(field: Field, side: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """scene = linear @ field + shift."""

    def turn(angle: float) -> np.ndarray:
        return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])

    stretch = np.exp(random.normal(0, 0.11))
    scale = np.exp(np.clip(random.normal(0, 0.15), -0.33, 0.36))
    angles = random.uniform(0, 2 * np.pi, 2)
    linear = turn(angles[0]) @ np.diag([stretch, random.choice([-1, 1]) / stretch]) @ turn(angles[1]) * scale
    shape = np.array(field.pixels.shape[:2])
    inset = np.minimum(0.42 * side / scale, shape / 2)
    return linear, side / 2 - linear @ random.uniform(inset, shape - inset)


def _shrunk(outlines: np.ndarray) -> np.ndarray:
    """By the 0.4 px that OpenCV's filling adds."""
    spokes = outlines - outlines.mean(axis=1, keepdims=True)
    return outlines - 0.4 * spokes / np.maximum(np.linalg.norm(spokes, axis=2, keepdims=True), 0.5)


def _pigment(side: int, random: np.random.Generator) -> np.ndarray:
    """The density of ragged, colourless specks of carbon or dust."""
    specks = smooth_noise(random, (side, side), log_uniform(random, 4, 12))
    specks += np.float32(0.35) * smooth_noise(random, (side, side), 2.5)
    dark = blurred((specks > random.uniform(1.7, 2.5)).astype(np.float32), 0.7)
    return dark[..., None] * np.float32(random.uniform(2.5, 5))


def _radii(scene: Scene) -> np.ndarray:
    if scene.outlines is not None:
        return np.linalg.norm(scene.outlines - scene.centres[:, None], axis=2).mean(axis=1)
    assert scene.classes is not None
    return scene.classes @ _RADIUS_PX


def _halved(mask: np.ndarray) -> np.ndarray:
    return cv2.resize(mask.astype(np.float32), None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def _spots(
    scene: Scene, start: np.ndarray, stop: np.ndarray, random: np.random.Generator
) -> list[np.ndarray]:
    """Places near centres, then anywhere; their classes and rays, each with weights."""
    shown = np.flatnonzero(np.all((scene.centres >= start) & (scene.centres < stop - 1), axis=1))
    owners = random.permutation(np.tile(shown, 2))[: SPOTS * 5 // 8]
    count = len(owners)
    spots = random.uniform(start, stop - 1, (SPOTS, 2))
    jitter = random.normal(0, 0.17, (count, 2)) * _radii(scene)[owners, None]
    spots[:count] = np.clip(scene.centres[owners] + jitter, start, stop - 1)
    is_seen = scene.usable[tuple(np.rint(spots).astype(int).T)]
    classes, class_weights = np.zeros((SPOTS, len(CLASSES)), np.float32), np.zeros(SPOTS, np.float32)
    rays, ray_weights = np.ones((SPOTS, RAYS), np.float32), np.zeros(SPOTS, np.float32)
    is_marked = scene.field.source == "breast"  # its classes are people's, and its outlines the model's
    crowding = max(2 * len(shown) / max(count, 1), 1)
    if scene.classes is not None and len(scene.centres):
        distances, nearest = cKDTree(scene.centres).query(spots)
        is_far = distances > _FAR_FROM_NUCLEI_PX
        classes[:] = np.where(is_far[:, None], np.array(CLASSES) == "stroma", scene.classes[nearest])
        class_weights[:] = np.where(distances < _CLASS_REACH_PX, 0.5, np.where(is_far, 0.1 * is_marked, 0.15))
        class_weights[:count] = crowding
        class_weights *= 1 if is_marked else 0.08 if scene.field.is_ihc else 0.35
    if scene.outlines is not None:
        rays[:count] = rays_to(scene.outlines[owners], spots[:count])
        is_guessed = scene.field.source == "atlas" or scene.field.is_ihc
        ray_weights[:count] = 0.15 if is_marked else 0.03 if is_guessed else 1
    return [spots, classes, class_weights * is_seen, rays, ray_weights * is_seen]


@numba.njit(cache=True, fastmath=True)
def _nearness(centres: np.ndarray, sigmas: np.ndarray, side: int) -> np.ndarray:
    """At half size, the highest of the centres' Gaussians."""
    nearness = np.zeros((side, side), np.float32)
    for index in range(len(centres)):
        y, x = (centres[index] - 0.5) / 2
        for row in range(max(int(y) - 7, 0), min(int(y) + 9, side)):
            for column in range(max(int(x) - 7, 0), min(int(x) + 9, side)):
                value = np.exp(-2 * ((row - y) ** 2 + (column - x) ** 2) / sigmas[index] ** 2)
                nearness[row, column] = max(nearness[row, column], value)
    return nearness
