"""Synthetic IHC on real nuclei: brown or red, in nuclei, cytoplasm or membranes, or in granules."""

from collections.abc import Sequence
from functools import cached_property

import cv2
import numpy as np

from napari_cfm.tissue.map import disc, nearest_number
from training.nuclei.staining import nuclear_stain
from training.textures import blurred, log_uniform, smooth_noise

# Optical densities in red, green and blue, between which laboratories and cameras vary.
_COUNTERSTAINS = np.array([[0.80, 0.55, 0.22], [0.65, 0.70, 0.29], [0.66, 0.62, 0.40], [0.58, 0.76, 0.25]])
BROWNS = np.array([[0.27, 0.57, 0.78], [0.42, 0.58, 0.70], [0.1, 0.42, 0.92], [0.30, 0.64, 0.71]])
REDS = np.array([[0.21, 0.85, 0.48], [0.27, 0.68, 0.68], [0.12, 0.80, 0.58], [0.28, 0.86, 0.42]])
PATTERNS = {
    "none": 0.06,
    "nucleus": 0.44,
    "cytoplasm": 0.2,
    "membrane": 0.23,
    "granules": 0.04,
    "real": 0.03,
}
_F = np.float32


class Section:
    """A crop whose `nuclei` are numbered from 1. `classes` is (nuclei, classes) chances, if they are known.

    `real_planes` are the amounts of DAB in real fields, whose texture is borrowed.
    """

    def __init__(
        self,
        pixels: np.ndarray,
        nuclei: np.ndarray,
        classes: np.ndarray | None,
        real_planes: Sequence[np.ndarray],
        random: np.random.Generator,
    ) -> None:
        self._pixels, self._nuclei, self._classes, self._random = pixels, nuclei, classes, random
        self._real_planes, self._count = real_planes, int(nuclei.max()) + 1
        self._nuclear = nuclear_stain(pixels, nuclei, random)
        self._is_faded = random.random() < 0.35  # a strong chromogen leaves nuclei as mere holes
        self.on_nucleus = blurred((nuclei > 0).astype(_F), random.uniform(0.6, 1.4))

    def stained(self, counterstain: np.ndarray | None = None, pattern: str | None = None) -> np.ndarray:
        """Optical density. Without a real `counterstain`'s density, one is made from the crop's nuclei."""
        random = self._random
        pattern = pattern or str(random.choice(list(PATTERNS), p=list(PATTERNS.values())))
        if pattern == "real" and not self._real_planes:
            pattern = "cytoplasm"
        density = self.counterstain() if counterstain is None else counterstain.copy()
        is_red, is_double = random.random() < 0.17, random.random() < 0.06
        haze = self.flesh * _F(max(random.uniform(-0.2, 0.25), 0))
        layers = [
            (pattern, is_red),
            *[("cytoplasm" if pattern == "nucleus" else "nucleus", not is_red)] * is_double,
        ]
        for kind, red in layers:
            amount = self.amount(kind)
            if kind == "nucleus":  # the chromogen keeps haematoxylin out
                density *= 1 - _F(random.uniform(0, 0.8)) * np.minimum(amount, 1)[..., None]
            elif self._is_faded and kind in ("cytoplasm", "membrane"):
                density *= 1 - _F(random.uniform(0.4, 1)) * np.minimum(2 * blurred(amount, 5), 1)[..., None]
            density += self.coloured(amount + haze, REDS if red else BROWNS)
        return density

    def amount(self, pattern: str) -> np.ndarray:
        """Of a chromogen, in one of the `PATTERNS`."""
        return getattr(self, f"_{pattern}")()

    def _hue(self, hues: np.ndarray) -> np.ndarray:
        mixed = self._random.dirichlet(np.full(len(hues), 0.5)) @ hues
        return np.abs(mixed + self._random.normal(0, 0.035, 3)).astype(_F)

    def coloured(self, amount: np.ndarray, hues: np.ndarray) -> np.ndarray:
        """Thick chromogen also scatters light, which turns it black."""
        black = np.square(np.minimum(amount, 4)) * _F(max(self._random.uniform(-0.08, 0.16), 0))
        return cv2.transform(np.dstack([amount, black]), np.column_stack([self._hue(hues), np.ones(3, _F)]))

    def counterstain(self) -> np.ndarray:
        random = self._random
        blue = self._nuclear ** _F(random.uniform(0.6, 1.3))
        ground = random.uniform(-1.2, 0.8)  # from no cytoplasm at all to one nearly as blue as the nuclei
        outside = 1 - self.on_nucleus
        blue = (
            blue * (1 + _F(0.7 * ground) * outside)
            if ground < 0
            else blue + _F(0.7 * ground) * self.flesh * outside
        )
        if random.random() < 0.5:  # after antigen retrieval, even lymphocytes are pale and grainy
            blue = np.tanh(_F(1.5) * blue) * np.exp(
                _F(random.uniform(0, 0.2)) * self._noise(2, 4) * self.on_nucleus
            )
        blue *= _F(log_uniform(random, 0.2, 1.7))
        blue *= np.exp(_F(random.uniform(0, 0.3)) * self._noise(20, 90))
        if self._classes is not None:  # cancer nuclei are often the palest
            paler = np.append(0, self._classes[:, 0])[: self._count].astype(_F) * _F(
                max(random.uniform(-0.3, 0.35), 0)
            )
            blue *= 1 - blurred(paler[self._nuclei], 1.5)
        return blue[..., None] * self._hue(_COUNTERSTAINS)

    def _noise(self, low_px: float, high_px: float) -> np.ndarray:
        return smooth_noise(self._random, self._nuclei.shape, log_uniform(self._random, low_px, high_px))

    def _grain(self, most: float) -> np.ndarray:
        random = self._random
        return np.exp(
            _F(random.uniform(0.05, most)) * self._noise(1.5, 5)
            + _F(random.uniform(0, most)) * self._noise(6, 20)
        )

    @cached_property
    def flesh(self) -> np.ndarray:
        """About 1 in tissue and 0 on glass, with the texture of the crop's own cytoplasm."""
        if self._pixels.ndim == 2:
            return np.ones(self._nuclei.shape, _F)
        green = -np.log((self._pixels[..., 1] + _F(1)) / 256)
        green = np.maximum(green - min(_F(np.percentile(green[::4, ::4], 2)), _F(0.3)), 0)
        outside = green[::2, ::2][self._nuclei[::2, ::2] == 0]
        typical = max(np.percentile(outside, 65) if len(outside) else 1, 0.12)
        return np.minimum(green / _F(typical), _F(1.4)) ** _F(self._random.uniform(0.4, 1))

    def _none(self) -> np.ndarray:
        return np.zeros(self._nuclei.shape, _F)

    def _nucleus(self) -> np.ndarray:
        """Whether a nucleus is positive says nothing of its class, so that no index is biased by that."""
        random = self._random
        is_positive = random.random(self._count) < random.uniform(0.08, 1) ** 1.5
        strength = (
            is_positive
            * log_uniform(random, 0.45, 5)
            * np.exp(random.uniform(0.3, 1) * random.normal(size=self._count))
        )
        strength[0] = 0
        own = np.minimum(strength, 5.5).astype(_F)[self._nuclei]
        if random.random() < 0.55:  # strong DAB spreads
            side = int(random.choice([3, 3, 5]))
            own = np.maximum(
                own, cv2.dilate(own, disc(side // 2)) * (self._noise(3, 12) > random.uniform(-1.5, 0.3))
            )
        own = self._wavy(own, random.uniform(0, 2))
        if random.random() < 0.3:  # antigen retrieval leaves nuclei ragged
            own *= np.clip(2 * self._noise(2.5, 6) + _F(random.uniform(1.5, 3.5)), 0.05, 1)
        texture = _F(random.uniform(0.1, 0.9))
        nucleoli = 1 + np.maximum(self._noise(2.5, 4) - 0.8, 0) * _F(max(random.uniform(-2, 3), 0))
        return blurred(own * self._grain(0.4) * nucleoli, random.uniform(0.5, 1.8)) * (
            1 - texture + texture * self._nuclear
        )

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Numbered cells, some of them cut beside their nucleus, and each number's strength."""
        random, seeds = self._random, self._nuclei.copy()
        if self._count == 1:
            return seeds, np.zeros(1, _F)
        away = cv2.distanceTransform((seeds == 0).view(np.uint8), cv2.DIST_L2, 3)
        hosts = nearest_number(seeds)
        free = np.argwhere((away > 6) & (away < 16))
        extra = (
            free[
                random.integers(
                    len(free), size=int(len(free) * random.uniform(0, 0.004) * (not self._is_faded))
                )
            ]
            if len(free)
            else free
        )
        for number, (row, column) in enumerate(extra.tolist(), self._count):
            cv2.circle(seeds, (column, row), 2, number, -1)
        chances = np.full(self._count, random.uniform(0.1, 1.3))
        reach = np.full(self._count, log_uniform(random, 2, 14))
        if self._classes is not None and random.random() < 0.75:
            classes = np.vstack([np.zeros(3), self._classes])[: self._count]
            marked = random.choice(3, p=[0.6, 0.32, 0.08])
            chances = (classes.argmax(axis=1) == marked) * random.uniform(0.4, 1.6)
            reach = classes @ [log_uniform(random, 4, 18), random.uniform(1.5, 3.5), random.uniform(2, 6)]
        strength = (random.random(self._count) < chances) * log_uniform(random, 0.5, 4.5)
        owners = np.concatenate([np.arange(self._count), hosts[tuple(extra.T)]])
        strength = strength[owners] * np.exp(random.uniform(0.1, 0.5) * random.normal(size=len(owners)))
        cells = nearest_number(seeds)
        away = cv2.distanceTransform((seeds == 0).view(np.uint8), cv2.DIST_L2, 3)
        cells[away > reach[owners].astype(_F)[cells] * np.exp(0.3 * self._noise(6, 16))] = 0
        strength[0] = 0
        return self._wavy(cells.astype(_F), random.uniform(0.3, 1.2)).astype(np.intp), strength.astype(_F)

    def _wavy(self, values: np.ndarray, by_px: float) -> np.ndarray:
        rows, columns = (each + _F(by_px) * self._noise(5, 12) for each in np.indices(values.shape, _F))
        return cv2.remap(values, columns, rows, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE)

    def _borders(self) -> np.ndarray:
        cells, strength = self._cells
        kernel = np.ones((int(self._random.choice([2, 2, 3])),) * 2, np.uint8)
        is_border = cv2.morphologyEx(cells.astype(_F), cv2.MORPH_GRADIENT, kernel) > 0
        gaps = np.clip(self._noise(5, 16) + _F(self._random.uniform(0.2, 2.5)), 0, 1)
        return is_border * cv2.dilate(strength[cells], kernel) * gaps

    def _sparing_nuclei(self, amount: np.ndarray) -> np.ndarray:
        """A section is thicker than the tip of a nucleus, so some cytoplasm lies over it."""
        over = self._random.uniform(0.03, 0.55) * np.exp(0.4 * self._random.normal(size=self._count))
        over[0] = over[1:].mean() if self._count > 1 else 0
        return amount * (1 - self.on_nucleus * (1 - np.minimum(over, 0.7).astype(_F)[self._nuclei]))

    def _cytoplasm(self) -> np.ndarray:
        random, (cells, strength) = self._random, self._cells
        amount = strength[cells] * self.flesh + self._borders() * _F(max(random.uniform(-0.5, 0.7), 0))
        return self._sparing_nuclei(blurred(amount * self._grain(0.5), random.uniform(0.5, 2)))

    def _membrane(self) -> np.ndarray:
        random, (cells, strength) = self._random, self._cells
        inner = strength[cells] * self.flesh * _F(random.uniform(0, 0.6))
        if not self._is_faded or random.random() < 0.4:  # else only the net of membranes shows the cells
            inner = self._sparing_nuclei(inner)
        lines = self._borders() * _F(1.5) * np.minimum(self.flesh + _F(0.4), 1)
        return blurred((inner + lines) * self._grain(0.35), random.uniform(0.5, 1.7))

    def _granules(self) -> np.ndarray:
        """Secretions, bacteria and debris: ragged clumps between the nuclei."""
        random = self._random
        clumps = self._noise(2.2, 6) + _F(0.6) * self._noise(2, 4) + _F(0.6) * self._noise(20, 60)
        amount = np.clip(clumps - _F(random.uniform(0.3, 2)), 0, 1) * _F(log_uniform(random, 2, 7))
        amount += self.flesh * self._grain(0.4) * _F(max(random.uniform(-0.5, 1), 0))
        return self._sparing_nuclei(blurred(amount, random.uniform(0.5, 1)))

    def _real(self) -> np.ndarray:
        random, (rows, columns) = self._random, self._nuclei.shape
        plane = np.rot90(
            self._real_planes[int(random.integers(len(self._real_planes)))], int(random.integers(4))
        )
        top, left = random.integers(len(plane) - rows + 1), random.integers(plane.shape[1] - columns + 1)
        amount = plane[top : top + rows, left : left + columns].astype(_F) * _F(log_uniform(random, 0.5, 1.3))
        return self._sparing_nuclei(amount * np.minimum(self.flesh + _F(0.3), 1))
