"""Synthetic slides: tissue on glass with artefacts, and for each pixel the answers that count as right."""

import string

import cv2
import numpy as np

from napari_cfm.tissue.network_input import OUTPUTS, palest_colour
from training.textures import as_jpeg, blurred, log_uniform, smooth_noise
from training.tissue.swatches import Swatch

SIDE_PX = 160
GLASS, TISSUE, PEN, FOLD, BUBBLE, BLUR, TEXT, FILL = (np.uint8(1 << index) for index in range(len(OUTPUTS)))
_SHAPE = (SIDE_PX, SIDE_PX)
_ROWS, _COLUMNS = np.indices(_SHAPE, np.float32)
# Densities in red, green and blue of black, blue, green, teal, red, orange, yellow and violet ink.
_INKS = np.array(
    [[1, 1, 1], [1, 0.95, 0.8], [1, 0.6, 0.12], [1, 0.85, 0.3], [1, 0.22, 0.7], [1, 0.25, 0.35],
     [0.08, 1, 0.85], [0.12, 1, 0.7], [0.03, 0.4, 1], [0.03, 0.1, 1], [0.55, 1, 0.2]], np.float32
)  # fmt: skip
_INK_SHARES = np.array([4, 2, 3, 2, 3, 2, 4, 3, 1, 0.5, 1.5]) / 26


class Scene:
    """`light` is the share of light that passes, and `answers` has a bit for each right answer.

    With `rarities`, films of stain, coverslips, thumbnails and screenshots are several times as common.
    """

    def __init__(self, bank: list[Swatch], random: np.random.Generator, rarities: bool = False) -> None:
        self._random, self._bank, self._rarities = random, bank, rarities
        self._cover = self._outline()
        self._density, is_bare, self._shows_focus = self._tissue()
        self._density *= self._cover[..., None]
        self.answers = np.where(
            self._cover > 0.5, np.array([TISSUE, TISSUE | GLASS, GLASS])[is_bare], GLASS
        ).astype(np.uint8)
        self._add_holes()
        if random.random() < 0.22:
            self._add_fold()
        self.light = cv2.exp(-self._density)
        artefacts = (self._add_blur, 0.15), (self._add_dirt, 0.3), (self._add_bubble, 0.12)
        for add in (self._add_tint, self._add_coverslip):
            if random.random() < (0.16 if rarities else 0.07):
                add()
        for add, chance in (*artefacts, (self._add_pen, 0.36), (self._add_pen, 0.08)):
            if random.random() < chance:
                add()
        for _ in range(random.integers(2, 6) if random.random() < 0.08 else 0):  # as on a thumbnail
            self._add_pen(widest_px=8)
        if rarities and random.random() < 0.16:
            self._add_scribbles()

    def photographed(self) -> tuple[np.ndarray, np.ndarray]:
        """uint8 RGB, and the white that the product would take for it."""
        random = self._random
        white = np.full(3, random.uniform(228, 262)) * np.exp(random.normal(0, 0.012, 3))
        if random.random() < 0.4:
            cast = np.exp(random.normal(0, 0.13) * np.array([1, 0, -1.2]) + random.normal(0, 0.04, 3))
            white = random.uniform(130, 250) * cast / cast.max()
        values = self.light * white.astype(np.float32)
        if random.random() < 0.3:
            away = self._distance(*random.uniform(0, SIDE_PX, 2)) ** 2
            values *= (1 - np.float32(random.uniform(0, 0.5)) * away / away.max())[..., None]
        if random.random() < 0.06:
            values[:] = values.mean(axis=2, keepdims=True)
            white = np.full(3, white.mean())
        if random.random() < 0.25:
            values = blurred(values, random.uniform(0.3, 0.55))
        values += random.standard_normal(values.shape, np.float32) * np.float32(
            max(random.uniform(-0.7, 2), 0)
        )
        for add, chance in ((self._add_fill, 0.2), (self._add_text, 0.12)):
            if random.random() < chance:
                add(values)
        if self._rarities and random.random() < 0.1:
            self._add_menus(values)
        pixels = np.clip(values + 0.5, 0, 255).astype(np.uint8)
        if random.random() < 0.35:
            pixels = as_jpeg(pixels, int(random.integers(60, 95)))
        return pixels, palest_colour(pixels[::2, ::2]) if random.random() < 0.6 else np.minimum(white, 255)

    def _noise(self, low_px: float, high_px: float) -> np.ndarray:
        return smooth_noise(self._random, _SHAPE, log_uniform(self._random, low_px, high_px))

    def _distance(self, row: float, column: float) -> np.ndarray:
        return np.hypot(_ROWS - np.float32(row), _COLUMNS - np.float32(column))

    def _across(self, waviness: float) -> np.ndarray:
        """The signed distance from a random line, which may bend."""
        random = self._random
        angle = random.integers(4) * np.pi / 2 if random.random() < 0.35 else random.uniform(0, 2 * np.pi)
        row, column = random.uniform(0, SIDE_PX, 2)
        straight = ((_ROWS - row) * np.sin(angle) + (_COLUMNS - column) * np.cos(angle)).astype(np.float32)
        return straight + np.float32(max(random.uniform(-0.4, 1), 0) * waviness) * self._noise(70, 160)

    def _region(self) -> np.ndarray:
        """Above 0 inside a random shape, in about pixels from its edge."""
        random, kind = self._random, self._random.random()
        if kind < 0.45:
            size = log_uniform(random, 25, 150)
            rough = np.float32(random.uniform(0, 2.5)) * self._noise(4, 14)
            return (
                smooth_noise(random, _SHAPE, size) + np.float32(random.uniform(-0.7, 1))
            ) * size / 2 + rough
        if kind < 0.6:
            return np.float32(random.uniform(30, 130)) - self._distance(*random.uniform(20, SIDE_PX - 20, 2))
        if kind < 0.8:
            (row, column), (height, width) = random.uniform(20, SIDE_PX - 20, 2), random.uniform(25, 120, 2)
            return np.minimum(height - np.abs(_ROWS - row), width - np.abs(_COLUMNS - column)).astype(
                np.float32
            )
        return self._across(15)

    def _outline(self) -> np.ndarray:
        kind = self._random.random()
        if kind < 0.42:
            return np.full(_SHAPE, kind > 0.1, np.float32)
        inside = self._region()
        if self._random.random() < 0.25:  # a second piece, beyond a gap
            inside = np.maximum(
                inside, np.minimum(-inside - np.float32(self._random.uniform(5, 40)), self._region())
            )
        return np.clip(inside + 0.5, 0, 1)

    def _texture(self) -> tuple[np.ndarray, np.ndarray, bool]:
        random = self._random
        swatch = self._bank[random.integers(len(self._bank))]
        turns = int(random.integers(4))
        turned = [np.rot90(each, turns) for each in swatch[:2]]
        top, left = (random.integers(max(side - SIDE_PX, 0) + 2 * side) for side in turned[1].shape)
        shift = np.array([[1, 0, -left], [0, 1, -top]], np.float32)
        density, is_bare = (
            cv2.warpAffine(np.ascontiguousarray(each), shift, _SHAPE, flags=0, borderMode=cv2.BORDER_REFLECT)
            for each in turned
        )
        if random.random() < 0.5:
            density *= np.exp(np.float32(random.uniform(0, 0.25)) * self._noise(3, 60))[..., None]
        return density, is_bare, swatch.shows_focus

    def _tissue(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        density, is_bare, is_sharp = self._texture()
        shows_focus = np.full(_SHAPE, is_sharp)
        for _ in range(self._random.choice([0, 0, 0, 1, 1, 2])):
            other, other_bare, is_sharp = self._texture()
            share = np.clip(self._region() / np.float32(log_uniform(self._random, 1, 8)), 0, 1)
            density += (other - density) * share[..., None]
            is_bare, shows_focus = (
                np.where(share > 0.5, other_bare, is_bare),
                np.where(share > 0.5, is_sharp, shows_focus),
            )
        return density, is_bare, shows_focus

    def _add_holes(self) -> None:
        """Lumens and air spaces: small ones belong to the tissue."""
        if self._random.random() < 0.2:
            noise = self._noise(2.5, 20)
            level = np.float32(self._random.uniform(0, 1.2))
            is_hole = np.abs(noise) > 0.2 + level / 3 if self._random.random() < 0.4 else noise > level
            self._density *= blurred((~is_hole).astype(np.float32), 0.5)[..., None]
            self.answers |= GLASS * cv2.morphologyEx(
                is_hole.view(np.uint8), cv2.MORPH_OPEN, np.ones((11, 11))
            )

    def _mark(self, sure: np.ndarray, doubtful: np.ndarray, answer: np.uint8) -> None:
        self.answers[doubtful] |= answer
        self.answers[sure] = answer

    def _add_fold(self) -> None:
        """Two or three layers of the same tissue, along a band."""
        random = self._random
        half_width = log_uniform(random, 4, 34) * np.exp(
            np.float32(random.uniform(0, 0.25)) * self._noise(30, 90)
        )
        depth = (half_width - np.abs(self._across(18))) / np.float32(random.uniform(0.7, 2.5))
        band = np.clip(depth + 0.5, 0, 1) * self._cover
        shifts = random.integers(-25, 25, (random.choice([1, 2, 2]), 2)) * (random.random() < 0.85)
        layers = np.sum([np.roll(self._density, shift, (0, 1)) for shift in shifts], axis=0)
        layers = blurred(layers, log_uniform(random, 0.3, 1.5)) * np.float32(random.uniform(0.8, 1.2))
        self._density += layers * band[..., None]
        self._mark((band > 0.5) & (blurred(layers.mean(axis=2), 4) > 0.3), band > 0.1, FOLD)

    def _add_blur(self) -> None:
        random = self._random
        share = np.clip(self._region() / np.float32(log_uniform(random, 1, 25)), 0, 1)
        share = np.ones(_SHAPE, np.float32) if random.random() < 0.2 else share
        self.light += (blurred(self.light, log_uniform(random, 1, 4)) - self.light) * share[..., None]
        is_tissue = self.answers == TISSUE
        self._mark((share > 0.9) & is_tissue & self._shows_focus, share > 0.3, BLUR)
        self.answers[(share > 0.9) & is_tissue & ~self._shows_focus] |= GLASS

    def _add_dirt(self) -> None:
        """Neither tissue nor reason to leave it out: dust, specks of pigment, haze and scan stripes."""
        random = self._random
        specks = blurred((random.random(_SHAPE) < log_uniform(random, 5e-5, 3e-3)).astype(np.float32), 0.9)
        dirt = specks[..., None] * np.float32(log_uniform(random, 0.5, 12))
        haze = np.maximum(self._noise(40, 160), 0) * np.float32(max(random.uniform(-0.1, 0.13), 0))
        stripes = np.sin(_COLUMNS / np.float32(random.uniform(4, 40))) * np.float32(random.uniform(0, 0.015))
        self.light *= np.exp(-dirt - (haze + stripes)[..., None] * np.array([0.3, 1, 0.5], np.float32))

    def _add_tint(self) -> None:
        """Stain that clings to the glass: a smooth film, with round drops."""
        random = self._random
        film = np.exp(np.float32(0.3) * self._noise(30, 160)) * np.float32(random.uniform(0.02, 0.16))
        for _ in range(random.integers(4)):
            depth = np.float32(log_uniform(random, 4, 80)) - self._distance(*random.uniform(0, SIDE_PX, 2))
            drop = np.clip(depth / 2, 0, 1) + np.float32(random.uniform(0, 0.7)) * np.exp(-((depth / 3) ** 2))
            film += (
                drop * np.float32(random.uniform(0.02, 0.22)) * np.exp(np.float32(0.08) * self._noise(2, 8))
            )
        hue = np.array([random.uniform(0.2, 0.8), 1, random.uniform(0.15, 0.6)], np.float32)
        self.light *= np.exp(-film[..., None] * hue)

    def _add_coverslip(self) -> None:
        """Its edge: straight, dull lines side by side, with yellowed resin between them."""
        random, across = self._random, self._across(0)
        for _ in range(random.integers(1, 5)):
            line = np.exp(
                -(((across - np.float32(random.normal(0, 9))) / np.float32(log_uniform(random, 0.7, 7))) ** 2)
            )
            line = line * np.exp(np.float32(random.uniform(0, 0.35)) * self._noise(2, 30))
            hue = 1 + random.uniform(0, 0.45) * np.array([-1, -0.3, 1]) + random.normal(0, 0.04, 3)
            strength = log_uniform(random, 0.1, 1.3)
            self.light *= np.exp(-line[..., None] * (strength * hue).astype(np.float32))
            self._mark(line * strength > 0.45, line * strength > 0.1, BUBBLE | GLASS)

    def _add_bubble(self) -> None:
        """A dark rim; inside it the tissue is duller. The rim alone may be a coverslip's edge or a hair."""
        random = self._random
        radius = log_uniform(random, 10, 400)
        angle, away = random.uniform(0, 2 * np.pi), max(radius + random.uniform(-70, 20), 0)
        centre = SIDE_PX / 2 + away * np.array([np.sin(angle), np.cos(angle)]) + random.normal(0, 20, 2)
        depth = (
            np.float32(radius)
            - self._distance(*centre)
            + np.float32(random.uniform(0, min(radius / 12, 8))) * self._noise(50, 120)
        )
        width = np.float32(log_uniform(random, 0.5, 4))
        rim, inside = np.exp(-((depth / width) ** 2)), np.clip(depth, 0, 1)
        dull = blurred(self.light, log_uniform(random, 0.4, 1.5)) * np.float32(random.uniform(0.78, 1))
        dull += (dull.mean(axis=2, keepdims=True) - dull) * np.float32(random.uniform(0, 0.4))
        self.light += (dull - self.light) * inside[..., None]
        self.light *= np.exp(-rim * np.float32(random.uniform(0.7, 3)))[..., None]
        was_bare = (self.answers & GLASS) > 0
        self._mark((rim > 0.4) | ((depth > 0) & (radius < 75) & ~was_bare), depth > -2 * width, BUBBLE)

    def _add_pen(self, widest_px: float = 130) -> None:
        random = self._random
        half_width = log_uniform(random, 1, widest_px)
        if random.random() < 0.2:
            away = self._distance(*random.uniform(0, SIDE_PX, 2))
            away = np.abs(away - np.float32(random.uniform(15, 90))) if random.random() < 0.6 else away / 2
        else:
            away = np.abs(self._across(25))
        softness = np.float32(log_uniform(random, 0.7, max(min(1.6 * half_width, 60), 1)))
        depth = (
            np.float32(half_width)
            - away
            + np.float32(random.uniform(0, 0.15) * min(half_width, 40)) * self._noise(4, 40)
        )
        amount = np.clip(depth / softness + 0.5, 0, 1)
        streaks = np.sin(away / np.float32(random.uniform(0.7, 6)) + self._noise(20, 60))
        for pattern in (self._noise(1, 6), self._noise(10, 60), streaks):
            amount = amount * np.exp(np.float32(max(random.uniform(-0.3, 0.42), 0)) * pattern)
        hue = (
            _INKS[random.choice(len(_INKS), p=_INK_SHARES)] + random.normal(0, 0.06, 3)
            if random.random() < 0.85
            else random.random(3)
        )
        hue = (np.abs(hue) / np.abs(hue).max()).astype(np.float32)
        strength = np.float32(log_uniform(random, 0.9, 4.5))
        if random.random() < 0.25:  # paint hides what lies under it
            cover = np.minimum(amount * np.float32(random.uniform(0.55, 1.1)), 1)
            self.light += (np.exp(-hue * max(strength, 1.5)) - self.light) * cover[..., None]
            thickness = 1.5 * cover
        else:
            thickness = amount * strength
            self.light = self.light * np.exp(-thickness[..., None] * hue)
            self.light += (
                np.minimum(amount, 1)[..., None]
                * np.float32(max(random.uniform(-0.1, 0.14), 0))
                * np.exp(-hue)
            )
        self._mark(blurred(thickness, 0.7) > 0.4, thickness > 0.1, PEN)

    def _add_scribbles(self) -> None:
        """On a thumbnail, a pen's rings and strokes are as small as glands, but smoother, and of
        one width.
        """
        random, ink = self._random, np.zeros(_SHAPE, np.float32)
        for _ in range(random.integers(1, 6)):
            angles = np.linspace(0, random.uniform(1, 8), 24) + random.uniform(0, 7)
            radii = (
                log_uniform(random, 7, 45)
                * np.exp(random.normal(0, 0.25, 2))
                * (1 + random.normal(0, 0.03) * angles[:, None])
            )
            path = random.uniform(0, SIDE_PX, 2) + radii * np.column_stack([np.cos(angles), np.sin(angles)])
            stroke = cv2.polylines(
                np.zeros(_SHAPE, np.float32), [path.astype(np.int32)], False, 1, int(random.integers(2, 8))
            )
            ink += blurred(stroke, random.uniform(0.5, 1.2))
        ink *= np.exp(np.float32(random.uniform(0, 0.4)) * self._noise(4, 20))
        hue = np.abs(_INKS[random.choice([0, 0, 1, 2, 3, 4, 5, 6, 7])] + random.normal(0, 0.05, 3))
        self.light *= np.exp(-ink[..., None] * (hue * random.uniform(0.7, 2.4)).astype(np.float32))
        self._mark(ink > 0.45, ink > 0.1, PEN)

    def _add_menus(self, values: np.ndarray) -> None:
        """A program's panel beside the picture: flat, with ruled lines, small words and coloured icons."""
        random, side = self._random, int(SIDE_PX * self._random.uniform(1.5, 4.5))
        level = int(random.choice([255, 244, 236, 225, 45]))
        panel = np.full((side, side, 3), level, np.uint8)
        for top in range(int(random.integers(20)), side, int(random.integers(16, 50))):
            cv2.line(panel, (0, top + 5), (side, top + 5), [level - int(random.integers(0, 40))] * 3)
            for left in random.integers(-40, side, random.integers(4)).tolist():
                words = "".join(random.choice(list(string.ascii_letters + "    "), random.integers(3, 16)))
                for colour in (random.integers(0, 255, 3).tolist(), [int(level < 99) * 200 + 30] * 3):
                    left += 1  # a screen's letters have coloured fringes
                    cv2.putText(panel, words, (left, top), 0, 0.45, colour, 1, cv2.LINE_AA)
                if random.random() < 0.25:
                    cv2.rectangle(
                        panel, (left - 20, top - 10), (left - 9, top), random.integers(0, 255, 3).tolist(), -1
                    )
        inside = np.rot90(random.uniform(20, 1.3 * SIDE_PX) > _ROWS, int(random.integers(4)))
        values[inside] = cv2.resize(panel, _SHAPE, interpolation=cv2.INTER_AREA)[inside]
        self._mark(inside, inside, TEXT | GLASS | FILL)

    def _add_fill(self, values: np.ndarray) -> None:
        """Unscanned areas, and an eyepiece's surround."""
        random = self._random
        if random.random() < 0.35:
            outside = self._distance(*random.uniform(40, SIDE_PX - 40, 2)) - np.float32(
                random.uniform(55, 150)
            )
        else:
            outside = (
                self._across(0) if random.random() < 0.6 else np.minimum(self._across(0), self._across(0))
            )
        if random.random() < 0.25:  # a scanner leaves out whole tiles
            step = int(random.integers(6, 50))
            outside = np.sign(outside[::step, ::step]).repeat(step, 0).repeat(step, 1)[:SIDE_PX, :SIDE_PX]
        share = np.clip(
            outside / np.float32(log_uniform(random, 1, 6) if random.random() < 0.4 else 1) + 0.5, 0, 1
        )
        level = random.choice([0, 0, random.uniform(0, 35), 255, random.uniform(35, 140)])
        fill = level + random.standard_normal(values.shape, np.float32) * random.choice([0, 1.5])
        values += (fill - values) * share[..., None]
        self._mark(share > 0.5, share > 0.05, GLASS if level == 255 else FILL)

    def _add_text(self, values: np.ndarray) -> None:
        """Lettering and scale bars, bare or on a box."""
        random = self._random
        ink, box = np.zeros((2, 3 * SIDE_PX, 3 * SIDE_PX), np.uint8)
        words = "".join(
            random.choice(list(string.ascii_letters + 3 * string.digits + "  -."), random.integers(3, 14))
        )
        size, font = log_uniform(random, 0.45, 2.5), int(random.choice([0, 2, 3]))
        left, bottom = random.integers(-20, 2 * SIDE_PX), random.integers(20, 3 * SIDE_PX)
        thickness = max(round(size * random.uniform(1.2, 3)), 1)
        cv2.putText(ink, words, (left, bottom), font, size, 255, thickness, cv2.LINE_AA)
        (width, height), _ = cv2.getTextSize(words, font, size, thickness)
        lowest = bottom + height // 4
        if random.random() < 0.4:
            lowest = bottom + height
            cv2.rectangle(ink, (left, bottom + height * 2 // 3), (left + width, lowest), 255, -1)
        cv2.rectangle(box, (left - 3, bottom - height - 3), (left + width + 3, lowest + 3), 255, -1)
        letters, label = (
            cv2.resize(each, _SHAPE, interpolation=cv2.INTER_AREA) / np.float32(255) for each in (ink, box)
        )
        colour = [np.zeros(3), np.zeros(3), np.full(3, 255), random.integers(0, 2, 3) * 255][
            random.integers(4)
        ]
        if random.random() < 0.3:
            values += (255 * (colour.mean() < 150) - values) * label[..., None]
        is_legible = (np.abs(values - colour).max(axis=2) * letters).sum() > 70 * letters.sum()
        values += (colour - values) * letters[..., None]
        self._mark((label > 0.5) & is_legible, blurred(label, 2) > 0.1, TEXT)
