"""How a bright-field image was lit: the colour of its glass, and how that falls off towards the edges."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.tissue.kinds import GLASS, TISSUE

STANDARD_GLASS = 243.0

_CELLS_A_SIDE = 12
_LEAST_FALL = 0.1  # of the light, from the brightest place to the dimmest, to count as a vignette
_DIM = 212
_CAST = 0.11  # the logarithm of one colour over another


@dataclass(frozen=True, eq=False)
class Light:
    """Glass at a place has the colour `white` * exp(`shading` @ `_terms`), which is
    `white` where brightest.
    """

    white: np.ndarray
    shading: np.ndarray
    image_shape: tuple[int, int]
    is_from_glass: bool
    is_assumed: bool = False

    @classmethod
    def even(cls, image_shape: tuple[int, int]) -> "Light":
        return cls(np.full(3, STANDARD_GLASS), np.zeros(5), image_shape, False)

    @classmethod
    def assumed(cls, image_shape: tuple[int, int]) -> "Light":
        return replace(cls.even(image_shape), is_assumed=True)

    @classmethod
    def from_numbers(cls, numbers: np.ndarray, image_shape: tuple[int, int]) -> "Light":
        return cls(numbers[:3], numbers[3:8], image_shape, bool(numbers[8]), bool(numbers[9]))

    def numbers(self) -> list[float]:
        return [
            *self.white.tolist(),
            *self.shading.tolist(),
            float(self.is_from_glass),
            float(self.is_assumed),
        ]

    @property
    def faults(self) -> list[str]:
        """Without glass the palest tissue stands in, whose own pink is no cast."""
        red, green, blue = np.log(self.white)
        green_excess = green - (red + blue) / 2
        has_cast = (
            abs(red - blue) > _CAST or (abs(green_excess) if self.is_from_glass else green_excess) > _CAST / 2
        )
        found = {
            "dim light": self.white.max() < _DIM,
            "a colour cast": has_cast,
            "uneven light": self.shading.any(),
        }
        return [name for name, is_there in found.items() if is_there]

    @property
    def sentence(self) -> str:
        if self.is_assumed:
            return "No glass or unstained tissue is in view, so the light was assumed to be ordinary."
        source = "the glass" if self.is_from_glass else "the palest tissue"
        return f"The light was corrected by {source}, for {', '.join(self.faults)}." if self.faults else ""

    def white_at(self, positions: np.ndarray) -> np.ndarray:
        """(n, 3) for (n, 2) image pixels."""
        return self.white * np.exp(_terms(positions, self.image_shape) @ self.shading)[:, None]

    def evened(self, rgb: np.ndarray, window: Window, downsample: float) -> np.ndarray:
        """uint8 RGB as if glass were `STANDARD_GLASS` everywhere."""
        gains = (STANDARD_GLASS / self.white).astype(np.float32)
        if not self.shading.any():
            table = np.minimum(np.arange(256)[:, None] * gains + 0.5, 255).astype(np.uint8)
            return cv2.LUT(rgb, table[None])
        down, across = (
            ((np.arange(start, stop, dtype=np.float32) + 0.5) * downsample - length / 2)
            / _reach(self.image_shape)
            for start, stop, length in zip(window[:2], window[2:], self.image_shape, strict=True)
        )
        level, tilt_down, tilt_across, fall, steep_fall = self.shading.astype(np.float32)
        away = down[:, None] ** 2 + across**2
        shading = level + tilt_down * down[:, None] + tilt_across * across + (fall + steep_fall * away) * away
        lift = np.exp(np.minimum(-shading, 2), dtype=np.float32)
        return cv2.convertScaleAbs(rgb * gains * lift[..., None])


def find_light(
    rgb: np.ndarray, codes: np.ndarray, downsample: float, image_shape: tuple[int, int], may_be_uneven: bool
) -> Light:
    """From a picture of the whole image, and the tissue map's codes for its pixels."""
    is_glass = cv2.erode((codes == GLASS).view(np.uint8), np.ones((7, 7), np.uint8)) > 0
    is_blank = rgb.min(axis=2) >= 254
    # Pure white is fill, unless the exposure is so high that the tissue's gaps are white as well.
    if np.count_nonzero(is_blank & (codes == TISSUE)) < 0.005 * np.count_nonzero(codes == TISSUE):
        is_glass &= ~is_blank
    places, colours, on_glass = _palest_by_cell(rgb, is_glass, codes == TISSUE)
    if not len(places):
        return Light.even(image_shape)
    places, logs = (places + 0.5) * downsample - 0.5, np.log(np.maximum(colours, 1))
    shading = (
        _shading(_terms(places, image_shape), logs.mean(axis=1), on_glass) if may_be_uneven else np.zeros(5)
    )
    logs = logs - (_terms(places, image_shape) @ shading)[:, None]
    brightness = logs.mean(axis=1)
    # Nothing is paler than glass: what seems so means that the "glass" is a flat stain or a dull fill.
    on_glass &= brightness > np.quantile(brightness, 0.95) - 0.2
    chosen = on_glass if on_glass.any() else brightness >= np.quantile(brightness, 0.92)
    return Light(
        np.maximum(np.exp(np.median(logs[chosen], axis=0)), 40), shading, image_shape, bool(on_glass.any())
    )


def is_stained_all_over(colours: np.ndarray) -> bool:
    """Whether even the palest of an IHC's (n, 3) colours hold stain, and cannot stand for white.

    Under a colour cast the palest pixels are the warmest. Under a chromogen they are the least warm, and
    there is no plateau of gaps.
    """
    if len(colours) < 100:
        return False
    logs = np.log(colours[:: len(colours) // 50_000 + 1] + 1.0)
    brightness = logs.mean(axis=1)
    palest = np.median(logs[brightness >= np.quantile(brightness, 0.98)], axis=0)
    warmth = [0.5, 0.5] @ (logs[:, :1] - logs[:, 1:]).T
    has_gaps = np.mean(np.abs(logs - palest).max(axis=1) < 0.04) > 0.08 or palest.min() > np.log(_DIM)
    is_warmer = np.quantile(warmth, 0.6) > palest[0] - palest[1:].mean() + 0.04
    return bool(is_warmer and not has_gaps and (np.ptp(palest) > 0.06 or palest.max() < np.log(170)))


def _palest_by_cell(rgb: np.ndarray, is_glass: np.ndarray, is_tissue: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each cell of a grid, the place and colour of its glass or else of its palest tissue, and which."""
    places, colours, on_glass = [], [], []
    for cell in Window.whole(rgb.shape).blocks(max(-(-max(rgb.shape) // _CELLS_A_SIDE), 8)):
        pixels, glass, tissue = (each[cell.slices] for each in (rgb, is_glass, is_tissue))
        has_glass = glass.mean() > 0.1
        if not has_glass and tissue.mean() < 0.3:
            continue
        chosen = glass
        if not has_glass:
            brightness = pixels.sum(axis=2, dtype=np.int16)
            chosen = tissue & (brightness >= np.quantile(brightness[tissue], 0.98))
        places.append(np.argwhere(chosen).mean(axis=0) + cell[:2])
        colours.append(np.median(pixels[chosen], axis=0))
        on_glass.append(has_glass)
    return np.reshape(places, (-1, 2)), np.reshape(colours, (-1, 3)), np.array(on_glass, bool)


def _shading(terms: np.ndarray, brightness: np.ndarray, on_glass: np.ndarray) -> np.ndarray:
    """A smooth dome on top of the cells' brightness, or zeros unless most of them plainly follow one."""
    if len(terms) < 30:
        return np.zeros(5)
    weights = np.ones(len(terms))
    stiffness = np.diag([0, 1e-3, 1e-3, 1e-4, 3e-3])
    for _ in range(25):
        dome = np.linalg.solve((terms.T * weights) @ terms + stiffness, (terms.T * weights) @ brightness)
        above = brightness - terms @ dome
        weights = (
            np.where(on_glass, 1, np.where(above > 0, 0.8, 0.12)) * 0.01 / np.maximum(np.abs(above), 0.01)
        )
    fitted = terms @ dome
    # The palest tissue varies more than glass, and a deep dome stands out from that.
    on_dome = np.abs(above) < np.where(on_glass, 0.03, np.clip(0.16 * np.ptp(fitted), 0.03, 0.07))
    if on_dome.mean() < 0.45 or np.ptp(np.quantile(fitted[on_dome], [0.03, 0.97])) < _LEAST_FALL:
        return np.zeros(5)
    is_rounded = dome[3] + dome[4] < -np.hypot(*dome[1:3])
    if (
        not is_rounded
        and np.ptp(fitted[on_glass & on_dome] if (on_glass & on_dome).any() else 0) < _LEAST_FALL
    ):
        return np.zeros(5)  # without glass, a mere slope is more likely the tissue's
    dome[0] -= fitted.max()
    return dome


def _reach(image_shape: tuple[int, int]) -> float:
    return float(np.hypot(*image_shape) / 2)


def _terms(positions: np.ndarray, image_shape: tuple[int, int]) -> np.ndarray:
    down, across = ((positions + 0.5 - np.divide(image_shape, 2)) / _reach(image_shape)).T
    away = down**2 + across**2
    return np.column_stack([np.ones(len(away)), down, across, away, away**2])
