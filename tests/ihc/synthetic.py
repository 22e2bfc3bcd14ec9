"""Synthetic consecutive sections and Ki67 fields whose truth is known."""

from typing import NamedTuple

import cv2
import numpy as np

from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import Stains

EOSIN = np.array([0.07, 0.99, 0.11])


def smooth_noise(rng, shape, sigma):
    """Mean 0 and deviation 1."""
    step = max(sigma / 2, 1)
    small = rng.standard_normal([int(length / step) + 2 for length in shape]).astype(np.float32)
    values = cv2.resize(
        cv2.GaussianBlur(small, (0, 0), sigma / step), shape[::-1], interpolation=cv2.INTER_CUBIC
    )
    return (values - values.mean()) / values.std()


def tissue(seed=0, shape=(400, 480)):
    """An H&E-like piece of tissue with holes and nests, on glass."""
    rng = np.random.default_rng(seed)
    rows, columns = np.indices(shape)
    radius = np.hypot(rows / shape[0] - 0.5, columns / shape[1] - 0.5)
    solid = (radius + 0.03 * smooth_noise(rng, shape, 30) < 0.42) & (smooth_noise(rng, shape, 5) < 1.3)
    nuclei = 0.3 + 0.2 * np.tanh(2 * smooth_noise(rng, shape, 7)) + 0.1 * smooth_noise(rng, shape, 1.5)
    density = np.multiply.outer(nuclei.clip(0.03), Stains().haematoxylin) + 0.25 * EOSIN
    return cv2.GaussianBlur((244 * 10 ** -(density * solid[..., None])).astype(np.uint8), (0, 0), 0.7)


class Consecutive(NamedTuple):
    fixed: Slide
    moving: Slide
    in_fixed: np.ndarray
    in_moving: np.ndarray

    def error_px(self, transform):
        return np.median(np.linalg.norm(transform.to_fixed(self.in_moving) - self.in_fixed, axis=1))


def _cut_deeper(he, distance):
    """Most detail finer than `distance` pixels belongs to other cells."""
    coarse = cv2.GaussianBlur(he.astype(np.float32), (0, 0), distance)
    detail = he - coarse
    others = detail[::-1, ::-1] * (coarse.min(axis=2, keepdims=True) < 215)
    return np.clip(coarse + 0.45 * detail + 0.9 * others, 0, 255)


def consecutive(
    he, seed=0, angle=0.0, flipped=False, scale=1.0, bend=0.008, change=0.3, keep=1.0, shift=0.0, distance=0.0
):
    """The H&E restained as H-DAB, changed in its details, bent, turned and cropped to `keep` of its width."""
    rng = np.random.default_rng(seed)
    shape, side = he.shape[:2], max(he.shape[:2])
    next_cut = _cut_deeper(he, distance) if distance else he
    red, green, _ = cv2.split(
        np.log10(np.quantile(he, 0.98) / np.maximum(next_cut, 2)).clip(0).astype(np.float32)
    )
    haematoxylin = (
        0.5 * red * np.exp(change * smooth_noise(rng, shape, 1.5) + change * smooth_noise(rng, shape, 8))
    )
    dab = np.minimum(green, 0.5) * (
        smooth_noise(rng, shape, side / 60) + smooth_noise(rng, shape, side / 8) > 0.7
    )
    ihc = Stains(white=(240, 238, 236)).mix(haematoxylin + 0.05 * green, 1.5 * dab)

    turn = np.radians(angle)
    linear = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) / scale
    linear = np.diag([1, -1 if flipped else 1]) @ linear @ (np.eye(2) + rng.normal(0, 0.015, (2, 2)))
    size = tuple(int(keep * length) for length in np.abs(np.linalg.inv(linear)) @ shape)
    source = (np.moveaxis(np.indices(size), 0, -1) - np.divide(size, 2)) @ linear.T + np.multiply(
        shape, 0.5 + shift
    )
    # The section bends, its vessels and glands drift from cut to cut, and single cells jitter.
    for sigma, amount in ((max(size) / 7, bend * side), (15 * scale, distance), (3 * scale, 2 * change)):
        source += amount * np.dstack([smooth_noise(rng, size, sigma) for _ in range(2)])
    if scale < 1:
        ihc = cv2.GaussianBlur(ihc, (0, 0), 0.4 / scale)
    rows, columns = cv2.split(source.astype(np.float32))
    moving = cv2.remap(ihc, columns, rows, cv2.INTER_LINEAR, borderValue=(240, 238, 236))
    moving = np.clip(moving + rng.normal(0, 1.5, moving.shape), 0, 255).astype(np.uint8)

    on_tissue = cv2.remap(cv2.blur(green, (9, 9)), columns, rows, cv2.INTER_LINEAR) > 0.1
    # Landmarks are set where something stands out.
    contrast = cv2.GaussianBlur(np.abs(cv2.blur(green, (7, 7)) - cv2.blur(green, (25, 25))), (0, 0), 2)
    appeal = cv2.remap(contrast, columns, rows, cv2.INTER_LINEAR)[on_tissue].astype(float) ** 2
    spots = rng.choice(np.argwhere(on_tissue), 150, p=appeal / appeal.sum())
    slides = Slide.from_array(he, name="he"), Slide.from_array(moving, name="ihc")
    return Consecutive(*slides, source[tuple(spots.T)], spots.astype(float))


def ki67_field(seed=0, share=0.3, radius=8.0, side=400, blue=0.35, crowding=1.0, wash=0.02, cytoplasm=0.25):
    """RGB, the nuclei's centres and which are positive. Nuclei touch, differ, and some are pale inside."""
    rng = np.random.default_rng(seed)
    shape = side, side
    haematoxylin, dab, taken = np.zeros((3, *shape), np.float32)
    grain = 90 * smooth_noise(rng, shape, 8 * radius)
    centres, positive = [], []
    for row, column in rng.integers(0, side, (int(crowding * side**2 / radius**2 / 3), 2)).tolist():
        is_positive = rng.random() < share
        size, stretch = radius * rng.lognormal(0.1 * is_positive, 0.22), rng.uniform(1, 1.55)
        axes, angle = (
            np.array([2 * size * stretch, 2 * size / stretch]),
            grain[row, column] + rng.normal(0, 25),
        )
        inside = cv2.ellipse(np.zeros(shape, np.uint8), ((column, row), axes, angle), 1, -1).view(bool)
        if taken[inside].mean() > 0.01:
            continue
        depth = blue * rng.lognormal(0, 0.25) * np.sqrt(radius / size)
        taken[inside], haematoxylin[inside], dab[inside] = 1, depth, rng.uniform(0.4, 1.6) * is_positive
        if size > radius and rng.random() < 0.5:
            cv2.ellipse(haematoxylin, ((column, row), 0.55 * axes, angle), 0.6 * depth, -1)
        centres.append((row, column))
        positive.append(is_positive)
    around = np.minimum(4 * cv2.GaussianBlur(taken, (0, 0), radius), 1) * np.exp(
        0.3 * smooth_noise(rng, shape, radius / 2)
    )
    haematoxylin = np.maximum(
        haematoxylin * np.exp(0.12 * smooth_noise(rng, shape, radius / 5)), blue * cytoplasm * around
    )
    dab = dab * np.exp(0.4 * smooth_noise(rng, shape, radius / 4)) + wash * around
    blurred = (cv2.GaussianBlur(each, (0, 0), radius / 9) for each in (haematoxylin, dab))
    pixels = Stains(white=(232, 230, 226)).mix(*blurred) + rng.normal(0, 2, (*shape, 3))
    return np.clip(pixels, 0, 255).astype(np.uint8), np.array(centres, float), np.array(positive)
