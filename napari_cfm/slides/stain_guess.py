"""Whether a colour picture shows H&E or H-DAB, from a sample of its pixels."""

from typing import NamedTuple

import numpy as np

from napari_cfm.slides.options import Modality

_FEWEST_PIXELS = 30
_DARK = 0.8


class Hues(NamedTuple):
    """Shares of the stained pixels. A violet haematoxylin is `pink` too, but only eosin is `deep_pink`."""

    pink: float = 0.0
    deep_pink: float = 0.0
    brown: float = 0.0
    blue: float = 0.0
    dark_brown: float = 0.0

    @property
    def is_hdab(self) -> bool:
        """Eosin is absent, and there is DAB or a plainly blue counterstain."""
        if self.pink > 0.2:  # a violet counterstain, or H&E with little eosin: faint browns prove nothing
            return self.dark_brown > 0.001 and self.deep_pink < 0.085
        if self.brown > 0.01:
            return self.deep_pink < 0.07
        return self.deep_pink < 0.005 and self.pink < 0.15 and self.blue > 0.3

    @property
    def may_be_hdab(self) -> bool:
        return self.is_hdab or (self.brown > 0.005 and self.deep_pink < 0.07)


def hue_shares(colours: np.ndarray) -> Hues:
    """Of (n, 3) colours from 0 to 1."""
    darkest = colours.min(axis=1)
    is_scanned = darkest < 0.985  # pure white may be fill
    if np.mean(is_scanned & (darkest > 0.6)) > 0.2:
        colours, darkest = colours[is_scanned], darkest[is_scanned]
    white = np.median(colours[darkest >= np.quantile(darkest, 0.985)], axis=0)
    white[1] = max(white[1], np.sqrt(white[0] * white[2]))  # without glass, the palest pixels hold eosin
    density = np.log((white + 0.02) / (np.maximum(colours, 0) + 0.02))
    is_stained = (density.max(axis=1) > 0.25) & (np.ptp(density, axis=1) > 0.2 * density.max(axis=1))
    red, green, blue = density[is_stained & (colours.max(axis=1) > 0.12)].T
    if len(red) < _FEWEST_PIXELS:
        return Hues()
    is_pink = (green > 1.25 * red) & (green > 1.1 * blue)
    is_blue = (red > 1.2 * blue) & (green > 1.05 * blue) & (green > 0.5 * red) & ~is_pink
    brown = is_brown(red, green, blue)
    kinds = is_pink, is_pink & (green > 1.6 * red), brown, is_blue, brown & (blue > _DARK)
    return Hues(*(float(each.mean()) for each in kinds))


def is_brown(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    """Of optical densities: as DAB is, and orange is not."""
    return (blue > green) & (green > 1.05 * red) & (red > 0.15 * blue)


def bright_field_stain(colours: np.ndarray) -> Modality:
    return "hdab" if hue_shares(colours).is_hdab else "he"


def is_underexposed_he(colours: np.ndarray) -> bool:
    """Both stains absorb green most, but not all of it; and unlike fluorescence, nothing is black."""
    red, green, blue = colours.T
    brightest = colours.max(axis=1)
    is_lit = np.mean(brightest < 0.06) < 0.03 and np.median(brightest) > 0.12
    return bool(
        is_lit
        and np.mean(green < np.minimum(red, blue)) > 0.85
        and np.median(green / (brightest + 1e-6)) > 0.15
    )


def is_field_of_view(colours: np.ndarray) -> bool:
    """Whether it is a pale, coloured picture in a dark surround, as through an eyepiece,
    and no fluorescence.
    """
    lit = colours[colours.max(axis=1) > 0.16]
    if len(lit) < 0.03 * len(colours):
        return False
    is_pale = np.median(lit.min(axis=1)) > 0.25 and np.mean(lit.max(axis=1) < 0.35) < 0.15
    return bool(is_pale and np.mean(np.ptp(lit, axis=1) > 0.06) > 0.02)
