"""Tissue for scenes, as optical density at about 2 µm per pixel: real slides and fields, some of them in
synthetic stains, and synthetic fat and blood.
"""

from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import cKDTree

from napari_cfm.tissue.network_input import WORKING_MPP
from training.nuclei import staining
from training.nuclei.fields import Field
from training.nuclei.immunostain import BROWNS, REDS, Section
from training.public import atlas
from training.textures import blurred, log_uniform, smooth_noise

_SIDE_PX = 192
_EOSIN, _BLOOD = np.array([0.22, 0.85, 0.42], np.float32), np.array([0.2, 1.0, 0.85], np.float32)
_HAEMATOXYLIN, _DAB = np.array([0.7, 0.68, 0.25], np.float32), np.array([0.35, 0.6, 0.8], np.float32)


class Swatch(NamedTuple):
    density: np.ndarray
    is_bare: np.ndarray
    """1 where a real field may show glass, and 2 where it plainly does."""
    shows_focus: bool
    """Whether it has the fine detail by which blur is seen."""


def swatches(fields: list[Field], count: int, random: np.random.Generator) -> list[Swatch]:
    shares = {"breast": 0.5, "tnbc": 0.1, "nuinsseg": 0.19, "dsb2018": 0.03}
    made = []
    for source, share in shares.items():
        group = [field for field in fields if field.source == source]
        made += [
            _real(group[index], random) for index in random.integers(len(group), size=int(share * count))
        ]
    for make, share in ((_fat, 0.09), (_blood, 0.025), (_lymphoid, 0.025), (_drawn, 0.04)):
        for _ in range(int(share * count)):
            made.append(Swatch(make(random).astype(np.float32), np.zeros((_SIDE_PX,) * 2, np.uint8), False))
    return made


def slide_swatches(data: Path, count: int, random: np.random.Generator) -> list[Swatch]:
    """`count` of each atlas slide, and more of rarer stains.

    The few real artefacts in them count as tissue.
    """
    made = []
    for slide in atlas(data, "train"):
        is_he, overview = slide.stain == "he", slide.open(modality="he").thumbnail(512)[0]
        white = np.quantile(overview, 0.9, axis=(0, 1)).astype(np.float32)
        for share, mpp in ((0.45, 0.9), (0.35, 1.15), (0.12, 2), (0.08, 4)):
            for pixels in slide.fields(
                round(share * count * (1 if is_he else 2)), _SIDE_PX, mpp * WORKING_MPP
            ):
                density = np.log(white / np.maximum(pixels, np.float32(2)))
                is_bare, shows_focus = _bare(density), mpp < 1.2 and _is_detailed(density)
                chance = random.random()
                if is_he and chance < 0.25:
                    density = _with_stained_nests(density, random)
                elif chance < 0.6:
                    density = _recoloured(density, 0.3 if chance < 0.31 else 0.07, random)
                made.append(Swatch(np.clip(density, -0.05, 4.6), is_bare, shows_focus))
    return made


def _bare(density: np.ndarray) -> np.ndarray:
    grey = density.mean(axis=2)
    is_empty = (grey < 0.17) & (np.abs(grey - blurred(grey, 2)) < 0.02)
    maybe, surely = (
        cv2.morphologyEx(
            cv2.medianBlur(is_empty.view(np.uint8), 3), cv2.MORPH_OPEN, np.ones((side, side), np.uint8)
        )
        for side in (15, 55)
    )
    return maybe + cv2.erode(surely, np.ones((5, 5), np.uint8)) * (blurred(grey, 3) < 0.07)


def is_film(density: np.ndarray) -> np.ndarray:
    """Where a wide area is pale and has no grain at all: stain that clings to the glass."""
    grey = blurred(density.mean(axis=2), 0.8)
    is_smooth = (grey < 0.3) & (blurred(np.abs(grey - blurred(grey, 2.5)), 3) < 0.006)
    return cv2.morphologyEx(is_smooth.view(np.uint8), cv2.MORPH_OPEN, np.ones((41, 41), np.uint8)) > 0


def _is_detailed(density: np.ndarray) -> bool:
    grey = density.mean(axis=2)
    return bool(np.std(grey - blurred(grey, 2)) > 0.05)


def _recoloured(density: np.ndarray, spread: float, random: np.random.Generator) -> np.ndarray:
    stains = np.array([_HAEMATOXYLIN, _EOSIN, np.cross(_HAEMATOXYLIN, _EOSIN)])
    varied = stains + random.normal(0, spread, (3, 3))
    varied[:2] = np.abs(varied[:2]) * np.exp(random.normal(0.05, 0.3, (2, 1)))
    return cv2.transform(density, (np.linalg.inv(stains) @ varied).T)


def _with_stained_nests(density: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """IHC in which the cellular parts, or some of them, are brown or red, up to black."""
    red, green = np.maximum(density[..., 0], 0), np.maximum(density[..., 1], 0)
    shape, cellular = red.shape, blurred(red, random.uniform(1, 4))
    cellular += (
        np.float32(random.uniform(0, 1))
        * cellular.std()
        * smooth_noise(random, shape, random.uniform(15, 90))
    )
    nests = blurred((cellular > np.quantile(cellular, random.uniform(0.3, 0.97))).astype(np.float32), 0.6)
    texture = np.minimum(green / max(np.quantile(green, 0.7), 0.15), 1.3) * np.exp(
        np.float32(random.uniform(0.1, 0.45)) * smooth_noise(random, shape, random.uniform(1.3, 4))
    )
    amount = nests * texture * np.float32(log_uniform(random, 0.8, 4.5))
    hues = REDS if random.random() < 0.3 else BROWNS
    hue = (random.dirichlet(np.ones(len(hues))) @ hues).astype(np.float32)
    blue = red * np.float32(log_uniform(random, 0.4, 1.2))
    return (blue[..., None] * _hue(_HAEMATOXYLIN, random) + amount[..., None] * hue).astype(np.float32)


def _real(field: Field, random: np.random.Generator) -> Swatch:
    white = np.maximum(np.percentile(field.pixels[::3, ::3], 99.7, axis=(0, 1)), 170)
    pixels = np.minimum(field.pixels * (255 / white), 255).astype(np.uint8)
    if random.random() < 0.45:
        nuclei = np.zeros(pixels.shape[:2], np.int32)
        for number, (row, column) in enumerate(field.centres.astype(int).tolist(), 1):
            cv2.circle(nuclei, (column, row), int(random.integers(5, 9)), number, -1)
        density = Section(pixels, nuclei, field.classes, (), random).stained()
    elif random.random() < 0.4:
        density = np.log(256 / (pixels + np.float32(1)))
    else:
        density = staining.varied_he(pixels, random)
    least = 3 if field.source == "nuinsseg" else 1.5
    factor = random.uniform(3.4, 4.7) if random.random() < 0.65 else log_uniform(random, least, 11)
    light = cv2.resize(np.exp(-density), None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
    density = -np.log(np.clip(light, 0.01, 1.05)).astype(np.float32)
    is_bare = np.minimum(_bare(density), "fat" not in field.group)
    return Swatch(density, is_bare, factor > 3 and _is_detailed(density))


def _hue(base: np.ndarray, random: np.random.Generator) -> np.ndarray:
    mix = random.uniform(0, 1) ** 2
    return np.abs((1 - mix) * base + mix * _HAEMATOXYLIN + random.normal(0, 0.05, 3))


def _fat(random: np.random.Generator) -> np.ndarray:
    """Thin, partly torn membranes around empty cells; at its smallest, like lung at low power."""
    shape, width = (_SIDE_PX,) * 2, log_uniform(random, 7, 70)
    seeds = np.mgrid[-width : _SIDE_PX + width : width, -width : _SIDE_PX + width : width].reshape(2, -1).T
    places = np.indices(shape) + np.array([smooth_noise(random, shape, width / 2) for _ in "yx"]) * width / 25
    distances, _ = cKDTree(seeds + random.normal(0, width / 3.5, seeds.shape)).query(
        places.reshape(2, -1).T, 3
    )
    wall, corner = ((distances[:, index] - distances[:, 0]).reshape(shape) for index in (1, 2))
    thickness = random.uniform(0.6, 1.6) * np.exp(0.4 * smooth_noise(random, shape, 12))
    membranes = np.exp(-((wall / thickness) ** 2)) + np.exp(-((corner / (3 * thickness)) ** 2))
    membranes *= np.exp(0.5 * smooth_noise(random, shape, 3)) * (smooth_noise(random, shape, 15) > -1.3)
    nuclei = blurred(((random.random(shape) < 0.015) & (wall < 1.5)).astype(np.float32), 0.9) * 6
    return (membranes[..., None] * _hue(_EOSIN, random) + nuclei[..., None] * _HAEMATOXYLIN) * log_uniform(
        random, 0.1, 0.9
    )


def _granular(random: np.random.Generator, contrast: float) -> np.ndarray:
    shape = (_SIDE_PX,) * 2
    grains = smooth_noise(random, shape, random.uniform(1, 2.2)) + 0.4 * smooth_noise(random, shape, 9)
    cracks = np.clip(smooth_noise(random, shape, random.uniform(2, 6)) + random.uniform(1.2, 2.5), 0.15, 1)
    return (np.maximum(1 + contrast * grains, 0.1) * cracks)[..., None]


def _blood(random: np.random.Generator) -> np.ndarray:
    hue = _BLOOD + random.normal(0, 0.08, 3) - [0, 0, random.uniform(0, 0.35)]
    white_cells = blurred((random.random((_SIDE_PX,) * 2) < random.uniform(0, 0.01)).astype(np.float32), 0.9)
    cells = _granular(random, random.uniform(0.1, 0.3)) * np.abs(hue) * random.uniform(0.7, 2)
    return cells + 7 * white_cells[..., None] * _HAEMATOXYLIN


def _lymphoid(random: np.random.Generator) -> np.ndarray:
    nuclei = _granular(random, random.uniform(0.2, 0.4)) * np.abs(_HAEMATOXYLIN + random.normal(0, 0.05, 3))
    return nuclei * random.uniform(1, 2.2) + _EOSIN * random.uniform(0.1, 0.6)


def _drawn(random: np.random.Generator) -> np.ndarray:
    """Plain discs on a plain ground, as in smears, cell blocks and teaching pictures."""
    side, radius = 3 * _SIDE_PX, random.uniform(3.5, 13)
    ground = _hue(_EOSIN if random.random() < 0.5 else _HAEMATOXYLIN, random) * max(
        random.uniform(-0.2, 0.5), 0
    )
    density = np.tile(ground.astype(np.float32), (side, side, 1))
    step, brown_share = radius * random.uniform(2.2, 6), max(random.uniform(-0.4, 1), 0)
    grid = np.mgrid[0:side:step, 0:side:step].reshape(2, -1).T
    blue, has_rim = _hue(_HAEMATOXYLIN, random) * random.uniform(0.5, 2), random.random() < 0.25
    for place in (grid + random.normal(0, step * max(random.uniform(-0.2, 0.3), 0), grid.shape)).astype(int):
        is_brown, brown = random.random() < brown_share, _DAB * random.uniform(0.5, 2.5)
        if is_brown and has_rim:
            cv2.circle(
                density, place.tolist(), int(1.6 * radius), brown.tolist(), int(random.choice([-1, 2]))
            )
        cv2.circle(
            density, place.tolist(), int(radius), (brown if is_brown and not has_rim else blue).tolist(), -1
        )
    return -np.log(cv2.resize(np.exp(-density), (_SIDE_PX,) * 2, interpolation=cv2.INTER_AREA))
