"""Separating haematoxylin and DAB by colour deconvolution (Ruifrok and Johnston, 2001)."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.slides.slide import Slide
from napari_cfm.slides.tissue import tissue_mask

DAB_THRESHOLD = 0.2
"""The optical density above which DAB counts as stain: the usual limit of weak (1+) staining."""

_Density = Annotated[float, Field(ge=0, le=1)]
_Brightness = Annotated[float, Field(ge=1, le=255)]
_PATCH_PX = 512
_LEAST_PIXELS = 200


class Stains(BaseModel):
    """Each stain's unit vector of optical density in red, green and blue, and the colour of bare glass."""

    model_config = ConfigDict(frozen=True)

    haematoxylin: tuple[_Density, _Density, _Density] = (0.651, 0.701, 0.290)
    dab: tuple[_Density, _Density, _Density] = (0.269, 0.568, 0.778)
    white: tuple[_Brightness, _Brightness, _Brightness] = (255, 255, 255)

    @model_validator(mode="after")
    def _differ(self) -> "Stains":
        if np.linalg.norm(np.cross(self.haematoxylin, self.dab)) < 0.05:
            raise ValueError("the two stains have the same colour")
        return self

    @cached_property
    def _unmixing(self) -> list[list[float]]:
        return np.linalg.pinv(np.array([self.haematoxylin, self.dab])).T.tolist()

    def separate(self, rgb: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The optical densities of haematoxylin and of DAB, float32, for uint8 (rows, columns, 3)."""
        import cv2

        amounts = cv2.transform(optical_density(rgb, self.white), np.array(self._unmixing))
        haematoxylin, dab = cv2.split(np.maximum(amounts, 0, out=amounts))
        return haematoxylin, dab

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


def glass_colour(rgb: np.ndarray) -> tuple[float, float, float]:
    """The colour of the palest pixels. Pure white is left out if it can be: it may be padding."""
    pixels = rgb.reshape(-1, 3)
    pixels = pixels[:: len(pixels) // 300_000 + 1]
    darkest = pixels.min(axis=1)
    scanned = darkest < 254
    pale_grey = scanned & (darkest > 170) & (np.ptp(pixels, axis=1) < 16)
    is_clipped = np.sum(scanned & (darkest >= 249)) > 0.1 * pale_grey.sum()
    if pale_grey.mean() > 0.02 and not is_clipped:
        pixels, darkest = pixels[scanned], darkest[scanned]
    palest = np.median(pixels[darkest >= np.quantile(darkest, 0.97)], axis=0)
    red, green, blue = (palest if palest.min() >= 140 else np.full(3, 255.0)).tolist()
    return red, green, blue


def require_bright_field(slide: Slide) -> None:
    if slide.is_fluorescence:
        raise CfmError(
            f"{slide.name}: looks like fluorescence, which has no DAB. Choose a bright-field IHC image."
        )


def tissue_patches(
    slide: Slide, downsample: float = 1.0, count: int = 16, progress: Progress = silent
) -> list[np.ndarray]:
    """RGB patches spread over the tissue: all of a small image."""
    whole = Window.whole(slide.shape_at(downsample))
    if np.prod(whole.shape) <= count * _PATCH_PX**2:
        return [slide.read(whole, downsample)]
    mask, mask_downsample = tissue_mask(slide, progress)
    spots = np.argwhere(mask if mask.any() else ~mask)
    chosen = spots[np.random.default_rng(0).integers(len(spots), size=count)]
    corners = ((chosen + 0.5) * mask_downsample / downsample).astype(int) - _PATCH_PX // 2
    windows = [Window(top, left, top + _PATCH_PX, left + _PATCH_PX).overlap(whole) for top, left in corners]
    return [slide.read(window, downsample) for window in windows]


def stains_of(slide: Slide, *, estimate: bool = True, progress: Progress = silent) -> Stains:
    """The slide's own stain vectors, or the standard ones. Either way the glass is the slide's own."""
    import cv2

    require_bright_field(slide)
    patches = tissue_patches(slide, progress=progress)
    smooth = [cv2.blur(patch, (3, 3))[::2, ::2].reshape(-1, 3) for patch in patches]
    pixels = np.concatenate(smooth)[None]
    is_sampled = len(patches) > 1
    standard = Stains(white=glass_colour(slide.thumbnail(512)[0] if is_sampled else pixels))
    return estimate_stains(pixels, standard.white) if estimate else standard


def estimate_stains(rgb: np.ndarray, white: tuple[float, float, float]) -> Stains:
    """Take the bluest and the brownest pixels' colours, after Macenko et al. (2009).

    A stain that the image lacks keeps its standard vector, so that a negative slide stays negative.
    """
    standard = Stains(white=white)
    density = optical_density(rgb, white).reshape(-1, 3)
    strength = np.linalg.norm(density, axis=1)
    usable = (strength > 0.15) & (density.max(axis=1) < 1.2)  # the darkest pixels have lost their hue
    directions = density[usable] / strength[usable, None]
    brownness = directions[:, 2] - directions[:, 0]  # -0.36 for standard haematoxylin, 0.51 for DAB

    def typical(candidates: np.ndarray, quantiles: tuple[float, float], usual: tuple) -> tuple:
        if candidates.sum() < _LEAST_PIXELS:
            return usual
        low, high = np.quantile(brownness[candidates], quantiles)
        vector = np.median(directions[candidates & (brownness >= low) & (brownness <= high)], axis=0)
        vector = vector / np.linalg.norm(vector)
        return tuple(round(float(part), 3) for part in vector) if vector @ usual > 0.85 else usual

    return Stains(
        haematoxylin=typical(brownness < -0.1, (0.05, 0.5), standard.haematoxylin),
        dab=typical((brownness > 0.2) & (strength[usable] > 0.3), (0.5, 0.95), standard.dab),
        white=white,
    )
