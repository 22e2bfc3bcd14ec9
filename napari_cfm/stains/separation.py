"""Separating haematoxylin and the chromogens by colour deconvolution (Ruifrok and Johnston, 2001)."""

from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import read_cleaned, tissue_of
from napari_cfm.tissue.light import STANDARD_GLASS
from napari_cfm.tissue.sampling import sample_windows

DAB_THRESHOLD = 0.2
"""The optical density above which DAB counts as stain: the usual limit of weak (1+) staining."""

_Density = Annotated[float, Field(ge=0, le=1)]
_Brightness = Annotated[float, Field(ge=1, le=255)]
Colour = tuple[_Density, _Density, _Density]
Chromogen = Literal["brown", "red"]
_FAST_RED: Colour = (0.214, 0.851, 0.478)
_BLACK = 30
_PATCH_PX = 512
_LEAST_PIXELS = 200


class Stains(BaseModel):
    """Each stain's unit vector of optical density in red, green and blue, and the colour of bare glass.

    `dab` is the chromogen that is measured, which may be a red one. A `second` is only kept apart from it.
    """

    model_config = ConfigDict(frozen=True)

    haematoxylin: Colour = (0.651, 0.701, 0.290)
    dab: Colour = (0.269, 0.568, 0.778)
    second: Colour | None = None
    white: tuple[_Brightness, _Brightness, _Brightness] = (255, 255, 255)

    @model_validator(mode="after")
    def _differ(self) -> "Stains":
        if np.linalg.norm(np.cross(self.haematoxylin, self.dab)) < 0.05:
            raise ValueError("the two stains have the same colour")
        if self.second and abs(np.linalg.det([self.haematoxylin, self.dab, self.second])) < 0.02:
            raise ValueError("the two chromogens cannot be told apart")
        return self

    @cached_property
    def _unmixing(self) -> list[list[float]]:
        return (
            np.linalg.pinv(np.array([self.haematoxylin, self.dab, *filter(None, [self.second])]))
            .T[:2]
            .tolist()
        )

    def separate(self, rgb: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The optical densities of haematoxylin and of DAB, float32, for uint8 (rows, columns, 3)."""
        import cv2

        amounts = cv2.transform(optical_density(rgb, self.white), np.array(self._unmixing))
        haematoxylin, dab = cv2.split(np.maximum(amounts, 0, out=amounts))
        return haematoxylin, dab

    def chromogen_in(self, rgb: np.ndarray) -> np.ndarray:
        """As `separate` gives it, but black is DAB. It has lost its hue, and no counterstain is that dark."""
        amount = self.separate(rgb)[1]
        if self.dab[2] > self.dab[1] and rgb.min() < _BLACK:
            brightest = np.maximum(np.maximum(rgb[..., 0], rgb[..., 1]), np.maximum(rgb[..., 2], 2))
            np.maximum(amount, 2.2 * np.log10(np.float32(_BLACK) / brightest), out=amount)
        return amount

    def mix(self, haematoxylin: np.ndarray | float, dab: np.ndarray | float) -> np.ndarray:
        """The uint8 RGB of these amounts: the reverse of `separate`."""
        density = np.multiply.outer(haematoxylin, self.haematoxylin) + np.multiply.outer(dab, self.dab)
        return np.rint(np.multiply(self.white, 10.0**-density)).astype(np.uint8)


def optical_density(rgb: np.ndarray, white: tuple[float, float, float]) -> np.ndarray:
    """-log10 of the light that passed, float32, for uint8 (rows, columns, 3)."""
    import cv2

    levels = np.maximum(np.arange(256), 2)[:, None]
    table = np.maximum(np.log10(np.divide(white, levels)), 0).astype(np.float32)
    return cv2.LUT(np.ascontiguousarray(rgb), table[None])


def require_bright_field(slide: Slide) -> None:
    if slide.is_fluorescence:
        raise CfmError(
            f"{slide.name}: looks like fluorescence, which has no DAB. Choose a bright-field IHC image."
        )


def cleaned_white(slide: Slide) -> tuple[float, float, float]:
    """The colour of the glass in what `read_cleaned` gives."""
    light = tissue_of(slide).light
    red, green, blue = np.full(3, STANDARD_GLASS) if light.faults else np.minimum(light.white, 255)
    return float(red), float(green), float(blue)


def as_ihc(slide: Slide) -> Slide:
    """Whoever asks for a score vouches that it is one."""
    return slide if slide.is_ihc else slide.with_options(modality="hdab")


def chromogens_of(slide: Slide) -> tuple[Chromogen, ...]:
    return (
        ("brown", "red")
        if slide.modality == "hdabred"
        else ("red",)
        if slide.modality == "hred"
        else ("brown",)
    )


def stains_of(
    slide: Slide, chromogen: Chromogen | None = None, *, estimate: bool = True, progress: Progress = silent
) -> Stains:
    """For what `read_cleaned` gives: the stain vectors of the slide's usable tissue, or the standard ones.

    They measure the `chromogen`; by default the slide's first.
    """
    require_bright_field(slide)
    tissue_of(slide, progress)
    present, white = chromogens_of(slide), cleaned_white(slide)
    found = _typical_colours(_tissue_colours(slide) if estimate else np.full((1, 1, 3), 255, np.uint8), white)
    chromogen = chromogen or present[0]
    second = next((found[each] for each in present if each != chromogen), None)
    try:
        return Stains(haematoxylin=found["blue"], dab=found[chromogen], second=second, white=white)
    except ValueError:
        return stains_of(slide, chromogen, estimate=False)


def with_colour(stains: Stains, colour: Colour) -> Stains:
    """Measuring a `picked_colour`. Of two chromogens, it replaces the one that it is nearer to."""
    second = stains.second
    if second and np.dot(colour, second) > np.dot(colour, stains.dab):
        second = stains.dab
    try:
        return Stains(haematoxylin=stains.haematoxylin, dab=colour, second=second, white=stains.white)
    except ValueError:
        raise CfmError("The picked colour is too like another stain of this image. Pick it again.") from None


def picked_colour(slide: Slide, position: np.ndarray) -> Colour:
    """The colour of the stain at a (row, column)."""
    require_bright_field(slide)
    row, column = np.rint(position).astype(int).tolist()
    if not (0 <= row < slide.shape[0] and 0 <= column < slide.shape[1]):
        raise CfmError(f"{slide.name}: has no pixel at x = {column}, y = {row}. Pick a place on the stain.")
    pixels = read_cleaned(slide, Window(row, column, row + 1, column + 1).grown(2), 1)
    density = optical_density(pixels, cleaned_white(slide)).reshape(-1, 3)
    typical = density[np.argsort(density.sum(axis=1))[len(density) // 2 :]].mean(axis=0)
    colour = _unit(typical + 1e-6)
    faults = {
        "too pale": typical.max() < 0.15,
        "too dark to have a colour": typical.min() > 1.1,
        "the colour of haematoxylin": np.dot(colour, Stains().haematoxylin) > 0.97,
    }
    if fault := next((words for words, holds in faults.items() if holds), None):
        raise CfmError(f"{slide.name}: that place is {fault}. Pick a clearly stained one, beside the nuclei.")
    return colour


def _tissue_colours(slide: Slide) -> np.ndarray:
    import cv2

    tissue = tissue_of(slide)
    colours = [
        cv2.blur(read_cleaned(slide, window, 1), (3, 3))[::2, ::2][
            tissue.read(tissue.usable, window, 1)[::2, ::2]
        ]
        for window in sample_windows(slide, 1, _PATCH_PX, 16)
    ]
    return np.concatenate([*colours, np.full((1, 3), 255, np.uint8)])[None]


def estimate_stains(rgb: np.ndarray, white: tuple[float, float, float]) -> Stains:
    """Of H-DAB."""
    found = _typical_colours(rgb, white)
    return Stains(haematoxylin=found["blue"], dab=found["brown"], white=white)


def _typical_colours(rgb: np.ndarray, white: tuple[float, float, float]) -> dict[str, Colour]:
    """Take the bluest, the brownest and the reddest pixels' colours, after Macenko et al. (2009).

    A stain that the image lacks keeps its standard vector, so that a negative slide stays negative.
    """
    standard = Stains()
    density = optical_density(rgb, white).reshape(-1, 3)
    strength = np.linalg.norm(density, axis=1)
    usable = (strength > 0.15) & (density.max(axis=1) < 1.2)  # the darkest pixels have lost their hue
    red, green, blue = (directions := density[usable] / strength[usable, None]).T
    brownness, is_clear = blue - red, strength[usable] > 0.3  # -0.36 for standard haematoxylin, 0.51 for DAB

    def typical(candidates: np.ndarray, purity: np.ndarray, usual: Colour) -> Colour:
        if candidates.sum() < _LEAST_PIXELS:
            return usual
        low, high = np.quantile(purity[candidates], (0.5, 0.95))
        vector = _unit(np.median(directions[candidates & (purity >= low) & (purity <= high)], axis=0))
        return vector if np.dot(vector, usual) > 0.85 else usual

    return {
        "blue": typical(brownness < -0.1, -brownness, standard.haematoxylin),
        "brown": typical((brownness > 0.2) & (blue > 0.9 * green) & is_clear, brownness, standard.dab),
        "red": typical((brownness > 0.05) & (green > 0.97 * blue) & is_clear, -red, _FAST_RED),
    }


def with_pure_dab(stains: Stains) -> Stains:
    """Stained nuclei hold haematoxylin too, so a brown that is estimated from them counts that as stain."""
    standard, (red, green, blue) = Stains().dab, stains.dab
    if blue - red >= standard[2] - standard[0] or green > blue:
        return stains
    return Stains(**stains.model_dump() | {"dab": standard})


def _unit(vector: np.ndarray) -> Colour:
    red, green, blue = (round(float(part), 3) for part in vector / np.linalg.norm(vector))
    return red, green, blue
