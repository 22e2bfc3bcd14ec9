"""Pictures of known stain: real ones, and real H&E redrawn in other stains."""

from pathlib import Path

import cv2
import numpy as np

from napari_cfm.samples.tissue import make_tissue
from napari_cfm.slides.options import Modality
from training.nuclei import staining
from training.nuclei.fields import breast_fields, outlined_fields
from training.nuclei.immunostain import BROWNS, REDS, Section
from training.public import atlas
from training.textures import as_jpeg, blurred, log_uniform, smooth_noise

_SIDE_PX = 128
_F = np.float32
# The optical densities of nuclei, of cytoplasm, and of collagen or deposits.
_BLACK, _NUCLEAR_RED = (0.6, 0.6, 0.55), (0.2, 0.75, 0.45)
_SPECIAL_STAINS = {
    "trichrome, blue": (_BLACK, (0.2, 0.9, 0.6), (0.95, 0.55, 0.15)),
    "trichrome, green": (_BLACK, (0.25, 0.9, 0.6), (0.9, 0.3, 0.35)),
    "van Gieson": (_BLACK, (0.08, 0.25, 0.9), (0.12, 0.9, 0.5)),
    "Sirius red": ((0.15, 0.35, 0.7), (0.05, 0.18, 0.9), (0.12, 0.9, 0.75)),
    "Alcian blue, Perls": (_NUCLEAR_RED, (0.06, 0.35, 0.25), (1.0, 0.35, 0.1)),
    "reticulin": (_NUCLEAR_RED, (0.2, 0.3, 0.27), (0.9, 0.9, 0.85)),
    "methenamine silver": ((0.6, 0.3, 0.4), (0.65, 0.15, 0.3), (0.9, 0.9, 0.9)),
    "Papanicolaou": ((0.7, 0.65, 0.35), (0.8, 0.35, 0.3), (0.1, 0.6, 0.7)),
    "toluidine blue": ((1.3, 1.1, 0.3), (0.95, 0.7, 0.12), (0.6, 0.9, 0.2)),
    "silver": ((0.45, 0.75, 1.2), (0.15, 0.45, 1.1), (0.4, 0.7, 1.1)),
}


class Pictures:
    def __init__(self, data: Path, random: np.random.Generator) -> None:
        self._real: dict[str, list[list[np.ndarray]]] = {"he": [], "hdab": [], "other": []}
        for slide in atlas(data, "train"):
            if slide.stain != "other:CISH":  # its dots are too small to have a colour
                # At low power, PAS has the very colours of a purple H&E.
                sizes = (0.3, 0.45, 0.6, 1) if "PAS" in slide.stain else (0.3, 0.6, 1, 3, 8)
                fields = [each for mpp in sizes for each in slide.fields(10, _SIDE_PX, max(mpp, slide.mpp))]
                self._real[slide.stain.partition(":")[0]].append(fields)
        labelled = [
            each for each in breast_fields(data, None) + outlined_fields(data) if not each.is_fluorescence
        ]
        self._fields = [
            each for each in labelled if min(each.pixels.shape[:2]) > _SIDE_PX and each.source != "dsb2018"
        ]
        self._synthetic = [make_tissue((192, 192), seed) for seed in range(6)]
        self._random = random

    def of(self, stain: Modality) -> list[np.ndarray]:
        random = self._random
        if stain != "other" and random.random() < 0.13:
            return [self._drawn(stain)]
        is_real = stain in self._real and random.random() < {"he": 0.45, "hdab": 0.2, "other": 0.45}[stain]
        if is_real:
            fields = self._real[stain][random.integers(len(self._real[stain]))]
            density = np.hstack(
                [_density(fields[at]) for at in random.integers(len(fields), size=random.integers(1, 6))]
            )
            density = self._varied(density, 0.045)
        elif stain == "he":
            density = self._he()
        else:
            density = self._special() if stain == "other" else self._varied(self._ihc(stain), 0.03)
        return [self._photographed(density)]

    def _crop(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        random = self._random
        field = self._fields[int(random.integers(90 if random.random() < 0.45 else len(self._fields)))]
        corner = random.integers(np.subtract(field.pixels.shape[:2], _SIDE_PX))
        nuclei = np.zeros((_SIDE_PX, _SIDE_PX), np.int32)
        for number, place in enumerate((field.centres - corner).astype(int)[:, ::-1].tolist(), 1):
            cv2.circle(nuclei, place, 7, number, -1)
        return field.pixels[corner[0] :, corner[1] :][:_SIDE_PX, :_SIDE_PX], nuclei, field.classes

    def _varied(self, density: np.ndarray, spread: float) -> np.ndarray:
        mixing = np.eye(3) * np.exp(self._random.normal(0, 1.5 * spread, 3)) + self._random.normal(
            0, spread, (3, 3)
        )
        return cv2.transform(density, mixing * log_uniform(self._random, 0.6, 1.35))

    def _he(self) -> np.ndarray:
        random = self._random
        pixels = self._synthetic[random.integers(6)].he() if random.random() < 0.06 else self._crop()[0]
        density = (
            staining.varied_he(pixels, random)
            if random.random() < 0.5
            else self._varied(_density(pixels), 0.04)
        )
        if random.random() < 0.2:  # little eosin, or a bluish one
            red, green, blue = np.moveaxis(density, 2, 0)
            pull = _F(random.uniform(0.1, 0.5))
            density = np.dstack(
                [red + pull * (_F(0.75) * green - red), green, blue + pull * (_F(0.45) * green - blue)]
            )
        if random.random() < 0.1:  # faded haematoxylin
            density -= np.maximum(density[..., :1] - _F(0.15) * density[..., 1:2], 0) * (
                random.uniform(0.5, 0.9) * np.array([1, 1.05, 0.45])
            ).astype(_F)
        for hue, chance in (((0.15, 1.25, 0.95), 0.3), ((0.45, 0.7, 0.9), 0.08)):  # blood, and brown pigment
            if random.random() < chance:
                spots = np.clip(
                    smooth_noise(random, density.shape, random.uniform(3, 25)) - random.uniform(0.8, 2), 0, 1
                )
                density += spots[..., None] * np.array(hue, _F) * _F(random.uniform(1, 3))
        return density

    def _ihc(self, stain: Modality) -> np.ndarray:
        random = self._random
        if stain == "hdab" and random.random() < 0.06:
            kind = random.choice(["marker", "ki67", "cytokeratin"])
            return self._varied(_density(self._synthetic[random.integers(6)].ihc(kind)), 0.03)
        hues = {"hdab": [BROWNS], "hred": [REDS], "hdabred": [BROWNS, REDS[[0, 2, 3]]]}[stain]
        while True:
            section = Section(*self._crop(), (), random)
            patterns = random.choice(
                ["nucleus", "cytoplasm", "membrane", "granules"], 2, False, [0.4, 0.3, 0.2, 0.1]
            )
            amounts = [section.amount(pattern) for pattern in patterns[: len(hues)]]
            if stain == "hdab" and random.random() < 0.12:
                return self._counterstain(section)
            if stain == "hdab" and random.random() < 0.1:  # strong membranes, and an overexposed counterstain
                lines = section.amount("membrane")
                lines = lines + blurred(lines, 4) * _F(random.uniform(0.3, 1))
                if np.mean(lines > 0.6) > 0.1:
                    return section.counterstain() * _F(random.uniform(0, 0.25)) + section.coloured(
                        lines, BROWNS[[0, 2]]
                    )
            if stain == "hdab" and random.random() < 0.08:  # a sheet without any gap
                amounts[0] = amounts[0] * 0.3 + (1 - section.on_nucleus) * _F(random.uniform(0.3, 1.5))
            if stain != "hdab" and random.random() < 0.5:  # red chromogens often tinge the stroma
                amounts[-1] = amounts[-1] + section.flesh * _F(random.uniform(0.05, 0.35))
            if stain == "hdab" or all(np.mean(each > 0.6) > 0.01 for each in amounts):
                return self._counterstain(section) + sum(map(section.coloured, amounts, hues))

    def _counterstain(self, section: Section) -> np.ndarray:
        """Through many cameras it is violet, and unstained tissue has a faint, warm grey."""
        random, density = self._random, section.counterstain()
        if random.random() < 0.3:
            violet = np.array([0.6, 0.72, 0.25]) + random.normal(0, 0.06, 3)
            density = density[..., 1:2] * (violet / violet[1]).astype(_F)
        faint = np.maximum(smooth_noise(random, density.shape, random.uniform(3, 12)) + 1, 0)[..., None]
        return density + faint * (np.array([0.4, 0.65, 0.6]) * max(random.uniform(-0.15, 0.18), 0)).astype(_F)

    def _special(self) -> np.ndarray:
        random = self._random
        if random.random() < 0.22:
            return self._blood_film()
        pixels, nuclei, _ = self._crop()
        hues = np.array(list(_SPECIAL_STAINS.values())[random.integers(len(_SPECIAL_STAINS))])
        nuclear, flesh = staining.nuclear_stain(pixels, nuclei, random), _density(pixels)[..., 1]
        flesh = flesh / max(np.quantile(flesh, 0.7), 0.2) * np.clip(1.2 - nuclear, 0.1, 1)
        share = np.clip(
            2 * smooth_noise(random, nuclei.shape, log_uniform(random, 5, 50)) + random.uniform(-1.2, 1.5),
            0,
            1,
        )
        amounts = np.dstack([nuclear, flesh * (1 - share), flesh * share]).astype(_F)
        hues = np.abs(hues + random.normal(0, 0.05, (3, 3))) * np.exp(random.normal(-0.1, 0.3, (3, 1)))
        return cv2.transform(amounts, hues.T)

    def _drawn(self, stain: Modality) -> np.ndarray:
        """Teaching and test pictures: plain discs in the textbooks' colours.

        Noise is no special stain either.
        """
        random, side = self._random, _SIDE_PX
        if stain == "he" and random.random() < 0.25:
            noise = np.dstack([smooth_noise(random, (side, side), log_uniform(random, 1, 8)) for _ in "rgb"])
            return np.clip(random.uniform(110, 220, 3) + noise * random.uniform(35, 70), 0, 255).astype(
                np.uint8
            )
        step, radius = int(random.integers(20, 50)), random.uniform(5, 10)
        cell, place = np.divmod(np.indices((side, side)), step)
        away = np.hypot(*(place - step / 2))
        nucleus = np.clip(radius - away, 0, 1)
        outer = radius + random.uniform(3, 10)
        zones = [nucleus, np.clip(outer - away, 0, 1) - nucleus, np.exp(-(((away - outer) / 1.5) ** 2))]
        density = (random.uniform(0, 0.25) + random.uniform(0.4, 1.8) * nucleus)[..., None] * [
            0.65,
            0.7,
            0.29,
        ]
        if stain == "he":
            density += (random.uniform(0.3, 1.3) * (1 - random.random() * nucleus))[..., None] * [
                0.1,
                0.95,
                0.3,
            ]
        hues = {
            "he": [],
            "hdab": [BROWNS[0]],
            "hred": [REDS[random.integers(2)]],
            "hdabred": [BROWNS[0], REDS[0]],
        }[stain]
        for hue, zone in zip(hues, random.permutation(3), strict=False):
            is_positive = random.random((8, 8)) < random.uniform(0.25, 1.1)
            strengths = (
                is_positive
                * log_uniform(random, 0.5, 2.4)
                * np.exp(random.normal(0, random.random() / 2, (8, 8)))
            )
            density += (zones[zone] * strengths[*cell])[..., None] * hue
        density += random.normal(0, random.uniform(0, 0.03), (side, side, 1))
        return np.clip(random.uniform(235, 255) * np.exp(-density), 0, 255).astype(np.uint8)

    def _blood_film(self) -> np.ndarray:
        """Dull, pale red cells without nuclei, and a few violet white cells."""
        random, radius = self._random, int(self._random.integers(6, 45))
        red, white = np.zeros((2, _SIDE_PX, 2 * _SIDE_PX), _F)
        for plane, count, size in (
            (red, 2 + random.uniform(2500, 6000) / radius**2, 1),
            (white, random.uniform(1, 3), 1.3),
        ):
            for place in random.integers(0, plane.shape[::-1], (int(count), 2)).tolist():
                cv2.circle(plane, place, int(size * radius), random.uniform(0.8, 1.2), -1)
        red = np.maximum(
            blurred(red, 1 + radius / 15) - 0.6 * np.maximum(blurred(red, radius / 3) - 0.5, 0), 0
        ) * (1 - np.minimum(white, 1))
        white = blurred(white, 1) * np.exp(0.25 * smooth_noise(random, white.shape, radius / 2))
        hues = np.array([[0.3, 0.75, 0.6], [0.6, 0.9, -0.05]]) + random.normal(0, 0.12, (2, 3))
        return cv2.transform(
            np.dstack([red * log_uniform(random, 0.18, 0.7), white * random.uniform(0.6, 1.6)]).astype(_F),
            hues.T,
        )

    def _photographed(self, density: np.ndarray) -> np.ndarray:
        random = self._random
        if random.random() < 0.45:
            density = np.pad(density, [(0, int(random.integers(4, 100))), (0, 0), (0, 0)])
        light = np.exp(-density)
        if random.random() < 0.3:  # a camera's own saturation and exposure
            grey = light.mean(axis=2, keepdims=True)
            light = np.clip(
                (grey + (light - grey) * _F(random.uniform(0.7, 1.5))) * _F(random.uniform(1, 1.2)), 0, 1
            )
        if random.random() < 0.2:
            light = blurred(light, random.uniform(0.6, 2))
        if random.random() < 0.2:
            ink = np.clip(
                smooth_noise(random, light.shape, log_uniform(random, 25, 90)) - random.uniform(0.5, 1.3),
                0,
                0.3,
            ) * _F(random.uniform(3, 10))
            light *= np.exp(
                -ink[..., None] * (REDS[2] if random.random() < 0.3 else random.uniform(0.1, 1, 3)).astype(_F)
            )
        if random.random() < 0.3:
            by = 1 / log_uniform(random, 1.3, 4)
            light = cv2.resize(light, None, fx=by, fy=by, interpolation=cv2.INTER_AREA)
        white = np.full(3, random.uniform(225, 262)) * np.exp(random.normal(0, 0.012, 3))
        if random.random() < 0.35:
            cast = np.exp(random.normal(0.03, 0.12) * np.array([1, 0, -1.2]) + random.normal(0, 0.035, 3))
            white = random.uniform(130, 255) * cast / cast.max()
        values = light * white.astype(_F)
        if random.random() < 0.1:
            values = np.pad(values, [(0, 0), (int(random.integers(5, 60)), 0), (0, 0)])
        pixels = np.clip(values + random.normal(0, random.uniform(0, 2), values.shape), 0, 255).astype(
            np.uint8
        )
        return as_jpeg(pixels, int(random.integers(55, 95))) if random.random() < 0.4 else pixels


def _density(pixels: np.ndarray) -> np.ndarray:
    return np.maximum(np.log(246 / (pixels + _F(1))), 0)
