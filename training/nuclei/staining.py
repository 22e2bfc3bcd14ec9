"""A crop as another laboratory, stain or camera would show it."""

import cv2
import numpy as np

from napari_cfm.tissue.light import STANDARD_GLASS
from training.textures import as_jpeg, blurred, log_uniform, smooth_noise

# Optical densities in red, green and blue (Ruifrok and Johnston, 2001).
_HAEMATOXYLIN, _EOSIN, _DAB = np.array([[0.65, 0.70, 0.29], [0.07, 0.99, 0.11], [0.27, 0.57, 0.78]])
_COUNTERSTAIN = np.array([0.80, 0.55, 0.22])  # without eosin, haematoxylin is bluer
_STAINS = np.array([_HAEMATOXYLIN, _EOSIN, np.cross(_HAEMATOXYLIN, _EOSIN)])
_UNMIXING = np.linalg.inv(_STAINS)
_DENSITY = -np.log((np.arange(256, dtype=np.float32) + 1) / 256)


def varied_he(pixels: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Optical density with other hues, strengths and contrast."""
    density = cv2.LUT(pixels, _DENSITY ** np.float32(log_uniform(random, 0.75, 1.3)))
    strengths = [log_uniform(random, 0.65, 1.35), log_uniform(random, 0.45, 1.6), random.uniform(0, 1.5)]
    stains = (_STAINS + random.normal(0, 0.07, (3, 3))) * np.array(strengths)[:, None]
    return cv2.transform(density, (_UNMIXING @ stains).T * log_uniform(random, 0.55, 1.25))


def varied_ihc(evened: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The optical density of real IHC, with other hues and strengths."""
    density = np.maximum(cv2.LUT(evened, _DENSITY - _DENSITY[int(STANDARD_GLASS)]), 0)
    stains = np.array([_HAEMATOXYLIN, _DAB, np.cross(_HAEMATOXYLIN, _DAB)])
    strengths = np.array(
        [log_uniform(random, 0.5, 1.8), log_uniform(random, 0.5, 1.3), random.uniform(0.3, 1.3)]
    )
    varied = (stains + random.normal(0, 0.05, (3, 3))) * strengths[:, None]
    return cv2.transform(density, (np.linalg.inv(stains) @ varied).T)


def nuclear_stain(pixels: np.ndarray, nuclei: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(rows, columns), about 1 in nuclei. `nuclei` numbers their pixels from 1."""
    if pixels.ndim == 2:
        amount = pixels.astype(np.float32)
    else:
        density = cv2.LUT(pixels, _DENSITY)
        amount = density[..., 0] - np.float32(random.uniform(0, 0.25)) * density[..., 1]
        amount = np.maximum(amount - np.float32(np.percentile(amount[::4, ::4], 3)), 0)
        leak = np.float32(random.uniform(0.35, 1))
        amount *= leak + (1 - leak) * blurred((nuclei > 0).astype(np.float32), 1.5)
    typical = np.median(amount[nuclei > 0]) if nuclei.any() else 3 * amount.max()
    return np.minimum(amount / np.float32(max(typical, 0.1)), np.float32(2.5))


def as_immunostain(amount: np.ndarray, nuclei: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Optical density: haematoxylin alone, or with DAB in some nuclei, or around them."""
    blue = amount ** np.float32(random.uniform(0.6, 1.3)) * np.float32(log_uniform(random, 0.25, 1.3))
    brown = blurred(amount, 2) * np.float32(random.uniform(0, 0.12))
    count, kind = nuclei.max() + 1, random.random()
    is_positive = random.random(count) < random.uniform(0.03, 0.95) ** 1.5
    strength = is_positive * log_uniform(random, 0.7, 3.5) * np.exp(0.6 * random.normal(size=count))
    strength[0] = 0
    own = np.minimum(strength, 4.5).astype(np.float32)[nuclei]
    grain = np.exp(
        np.float32(random.uniform(0.05, 0.45)) * smooth_noise(random, amount.shape, random.uniform(2, 5))
    )
    if kind < 0.65:
        texture = np.float32(random.uniform(0.1, 0.9))
        brown += blurred(own * grain, random.uniform(0.6, 1.4)) * (1 - texture + texture * amount)
        blue *= 1 - np.float32(random.uniform(0, 0.7)) * blurred(np.minimum(own, 1), 1)
    elif kind < 0.82:
        side = 2 * int(random.integers(2, 7)) + 1
        cell = cv2.dilate(own, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side)))
        if random.random() < 0.5:
            cell = cv2.morphologyEx(cell, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
        brown += blurred(np.minimum(cell, 2) * grain * (nuclei == 0), 0.9) * np.float32(0.6)
    mix = random.uniform(-0.3, 1.3)
    hues = np.array([mix * _COUNTERSTAIN + (1 - mix) * _HAEMATOXYLIN, _DAB]) + random.normal(0, 0.06, (2, 3))
    if kind > 0.95:
        hues[:] = 0.58  # a grey camera
    return cv2.transform(np.dstack([blue, brown]).astype(np.float32), hues.T)


def photographed(density: np.ndarray, random: np.random.Generator, white: float | None = None) -> np.ndarray:
    """uint8 RGB, with a camera's exposure, flare, sharpness and noise."""
    flare = np.float32(random.uniform(0, 0.05))
    light = cv2.exp(-density) * (1 - flare) + flare
    pixels = _through_optics(light * np.float32(white or random.uniform(190, 275)), random)
    return as_jpeg(pixels, int(random.integers(45, 95))) if random.random() < 0.3 else pixels


def as_fluorescence(glow: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """uint8 (rows, columns, 1), from a glow of about 1 in nuclei."""
    glow = glow ** np.float32(log_uniform(random, 0.7, 1.5))
    glow = glow + blurred(glow, 6) * np.float32(max(random.uniform(-0.7, 0.7), 0))
    level = np.float32(log_uniform(random, 50, 190))
    return _through_optics(glow * level + np.float32(max(random.uniform(-25, 25), 0)), random)[..., None]


def _through_optics(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    chance = random.random()
    if chance < 0.3:
        values = blurred(values, log_uniform(random, 0.4, 1.4))
    elif chance < 0.6:
        values = values + np.float32(random.uniform(0.2, 1.3)) * (
            values - blurred(values, random.uniform(0.7, 2))
        )
    if random.random() < 0.4:
        values = values + np.float32(random.uniform(0.5, 5)) * random.standard_normal(
            values.shape, np.float32
        )
    return np.clip(values, 0, 255).astype(np.uint8)
