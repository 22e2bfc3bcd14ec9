"""Fields of whole slides, whose nuclei are model-labelled: H&E of many organs, and real IHC."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage

from napari_cfm.annotations.outlines import DIRECTIONS
from napari_cfm.features.recipe import ANALYSIS_MPP
from napari_cfm.stains.separation import Stains, optical_density
from napari_cfm.tissue.light import STANDARD_GLASS
from napari_cfm.tissue.map import disc
from training.nuclei.fields import Field
from training.nuclei.labelling import answers_in_all_poses, maps_in_all_poses
from training.nuclei.model import NucleusNet
from training.public import atlas
from training.textures import blurred

_SIDE_PX = 256
_HE_FIELDS, _IHC_FIELDS, _IHC_CANDIDATES = 70, 150, 700
_WITHOUT_EPITHELIUM = ("anthracosis", "hodgkin", "fistula")
_LEAST_PEAK = 0.26
GRANULAR = ("trypsin", "helicobacterpylori")
"""The cases whose DAB lies in granules or bacteria."""
_GLASS = (STANDARD_GLASS,) * 3


def he_fields(data: Path) -> list[Field]:
    return [
        Field("atlas", slide.case, pixels, np.empty((0, 2)))
        for slide in atlas(data, "train")
        if slide.stain == "he"
        for pixels in slide.fields(_HE_FIELDS, _SIDE_PX, ANALYSIS_MPP)
    ]


def ihc_fields(data: Path) -> tuple[list[Field], list[Field]]:
    """Evenly lit: those with hardly any DAB, and those with the most. None of the stains is nuclear."""
    bare, stained = [], []
    for slide in (each for each in atlas(data, "train") if each.stain == "hdab"):
        squares = slide.fields(_IHC_CANDIDATES, _SIDE_PX, ANALYSIS_MPP)
        gains = STANDARD_GLASS / np.quantile(np.array(squares)[:, ::8, ::8], 0.995, axis=(0, 1, 2))
        squares = sorted(
            (np.minimum(each * gains, 255).astype(np.uint8) for each in squares),
            key=lambda each: np.mean(dab_of(each) > 0.7),
        )
        bare += [
            Field("counterstain", slide.case, each, np.empty((0, 2)))
            for each in squares[:_IHC_FIELDS]
            if np.mean(dab_of(each) > 0.7) < 0.002
        ]
        stained += [Field("ihc", slide.case, each, np.empty((0, 2))) for each in squares[-_IHC_FIELDS:]]
    return bare, stained


def dab_of(evened: np.ndarray) -> np.ndarray:
    """In natural logarithms, as the synthetic stains are."""
    return Stains(white=_GLASS).separate(evened)[1] * np.float32(np.log(10))


def label_fields(network: NucleusNet, fields: list[Field]) -> None:
    """The first network's mean answer over the mirror images, corrected by what is known of the slide."""
    for field in fields:
        seen = replace(field, pixels=_nuclei_alone(field)) if field.source == "ihc" else field
        maps = maps_in_all_poses(network, seen)
        nearness = cv2.GaussianBlur(maps[..., 0], (0, 0), 1)
        is_peak = (nearness == ndimage.maximum_filter(nearness, 9)) & (nearness > _LEAST_PEAK)
        is_peak &= seen is field or blurred(seen.pixels, 1.5) > 70
        field.centres = seen.centres = np.argwhere(is_peak).astype(float)
        logits, rays = answers_in_all_poses(network, seen)
        if field.source == "ihc":
            field.completeness = 0.5
            is_stained = cv2.blur(dab_of(field.pixels), (21, 21))[is_peak] > 0.6
            logits[is_stained] = 3, -3, -3  # these markers stain epithelium
        else:  # its doubts are taught too, so that the threshold keeps its meaning
            field.maps = np.rint(maps * 255).astype(np.uint8)
        logits[:, 0] -= 3 * (field.group in _WITHOUT_EPITHELIUM)
        chances = 1 / (1 + np.exp(-logits))
        field.classes = chances / chances.sum(axis=1, keepdims=True)
        field.outlines = field.centres[:, None] + rays[..., None] * DIRECTIONS


def _nuclei_alone(field: Field) -> np.ndarray:
    """As fluorescence: what is blue, and in an evenly stained cytoplasm, the holes that are not empty."""
    red, _, blue = np.moveaxis(blurred(optical_density(field.pixels, _GLASS), 0.8), 2, 0)
    glow = np.clip((red - 0.72 * blue) / 0.16, 0, 1.3) * np.clip(
        (0.75 - blue) / 0.25, 0, 1
    )  # black has no hue
    if field.group not in GRANULAR:
        around = cv2.morphologyEx(blue, cv2.MORPH_CLOSE, disc(10))
        holes = np.clip((around - blue) / (0.45 * around + 0.05), 0, 1.2) * np.clip(around / 0.25 - 1, 0, 1)
        glow = np.maximum(glow, holes * np.clip(red / 0.08 - 0.6, 0, 1))
    return np.rint(glow * 180).astype(np.uint8)
