"""What the tissue network cannot see from nearby pixels: whether a patch can be what it was taken for."""

from collections.abc import Iterator
from functools import cached_property

import cv2
import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.slides.options import IHC, Modality
from napari_cfm.tissue.kinds import BLUR, FILL, FOLD, GLASS, PEN, TEXT, TISSUE
from napari_cfm.tissue.map import disc
from napari_cfm.tissue.network_input import LEVELS_PER_UNIT, ZERO_LEVEL

_LAYERED = 1.5  # two layers have twice the density of one; less a margin for the tissue's own variation
_LEAST_LENGTH = 1.6  # in its own thicknesses
_BESIDE_UM = 60
_THINNEST_PEN_UM = 80
_BLACKEST_INK = 10
_CRUMB_UM2 = 30_000
_LEAST_COLOUR = 0.05  # the difference in optical density between a stain's strongest and weakest colour
_STAIN_REACH_PX = 24  # of the network's answer: half the width of a large fat cell, and some more


def is_colourless(rgb: np.ndarray) -> bool:
    return not np.ptp(rgb[::4, ::4], axis=2).any()


def _is_film(most: np.ndarray, colour: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Stain on the glass is pale, without grain, and without the white gaps that fat and loose
    tissue have.
    """
    grain = cv2.blur((contrast > 0.09 * LEVELS_PER_UNIT).view(np.uint8) * np.uint8(255), (17, 17))
    is_tinted = cv2.medianBlur(colour, 5) > 0.012 * LEVELS_PER_UNIT
    return is_tinted & (most < ZERO_LEVEL + 0.33 * LEVELS_PER_UNIT) & (grain < 3)


def _is_print(rgb: np.ndarray, most: np.ndarray, colour: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Lettering and ruled lines around a screenshot: grey strokes, on a flatter grey than a camera gives."""
    red, green, blue = cv2.split(rgb[::2, ::2])
    is_screen = (red == green) & (green == blue) & (green == rgb[1::2, 1::2, 1])
    if is_screen.mean() < 0.02:
        return np.zeros(most.shape, bool)
    is_grey = colour <= 0.03 * LEVELS_PER_UNIT + cv2.subtract(most, ZERO_LEVEL) // 10
    is_stroke = contrast > 0.08 * LEVELS_PER_UNIT
    grey, coloured, ground = (
        cv2.blur(each.view(np.uint8) * np.uint8(255), (25, 25))
        for each in (is_stroke & is_grey, is_stroke & ~is_grey, is_screen)
    )
    return (grey > 4) & (grey // 2 > coloured) & (ground > 20)


def drop_unstained(codes: np.ndarray, rgb: np.ndarray, density: np.ndarray, is_grey: bool) -> None:
    """In place: far from any stain it is glass. Noise, a smooth tint and a colourless line are no stain.

    `rgb` and its `density_bytes` are twice the size of `codes`.
    """
    red, green, blue, _ = cv2.split(cv2.resize(density, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA))
    most = cv2.max(cv2.max(red, green), blue)
    colour = cv2.subtract(most, cv2.min(cv2.min(red, green), blue))
    contrast = cv2.subtract(most, cv2.blur(most, (9, 9)))
    is_stain = contrast > 0.04 * LEVELS_PER_UNIT
    if not is_grey:
        is_bare = _is_film(most, colour, contrast) | _is_print(rgb, most, colour, contrast)
        codes[is_bare & ((codes == TISSUE) | (codes == BLUR))] = GLASS
        is_stain &= colour > _LEAST_COLOUR * LEVELS_PER_UNIT
        is_stain |= (codes == BLUR) & (colour > 1.5 * _LEAST_COLOUR * LEVELS_PER_UNIT)
        is_stain |= colour > 3 * _LEAST_COLOUR * LEVELS_PER_UNIT
    may_be_tissue = (codes == TISSUE) | (codes == BLUR)
    is_stain &= may_be_tissue & (
        cv2.dilate(((codes > TISSUE) & (codes != BLUR)).view(np.uint8), disc(3)) == 0
    )
    share = cv2.blur(is_stain.view(np.uint8) * np.uint8(255), (2 * _STAIN_REACH_PX + 1,) * 2)
    codes[may_be_tissue & (share < 2)] = GLASS


class _Picture:
    """The RGB `overview`, one pixel of whose map is `step` of its own, and `pixel_um` wide."""

    def __init__(self, overview: np.ndarray, white: np.ndarray, step: float, pixel_um: float) -> None:
        self._overview, self._white, self._step, self.pixel_um = overview, white, step, pixel_um

    def density(self, window: Window, mask: np.ndarray) -> np.ndarray:
        """(n, 3), of a sample of the map's pixels."""
        return np.log((self._white + 4) / (self._overview[self._places(window, mask)] + 4.0))

    def roughness(self, window: Window, mask: np.ndarray) -> float:
        return float(self._roughness[self._places(window, mask)].mean())

    @cached_property
    def _roughness(self) -> np.ndarray:
        logs = np.log(self._overview[..., 1] + np.float32(4))
        return np.abs(logs - cv2.blur(logs, (2 * max(round(2 * self._step), 1) + 1,) * 2))

    def _places(self, window: Window, mask: np.ndarray) -> tuple[np.ndarray, ...]:
        places = (np.argwhere(mask)[:: int(mask.sum()) // 5000 + 1] + window[:2] + 0.5) * self._step
        return tuple(np.minimum(places.astype(int), np.subtract(self._overview.shape[:2], 1)).T)


class _Patch:
    """Connected pixels of one kind, and the tissue beside them."""

    def __init__(self, codes: np.ndarray, picture: _Picture, window: Window, mask: np.ndarray, reach: int):
        self._codes, self._picture, self._window, self._mask = codes[window.slices], picture, window, mask
        self.density = picture.density(window, mask)
        away = cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)
        self._around = (away > 0) & (away <= reach)
        self._beside = self._around & (self._codes == TISSUE)

    def becomes(self, code: int) -> None:
        self._codes[self._mask] = code

    @cached_property
    def _thickness(self) -> float:
        return 2 * float(cv2.distanceTransform(np.pad(self._mask, 1).view(np.uint8), cv2.DIST_L2, 5).max())

    @cached_property
    def _colour_beside(self) -> np.ndarray:
        return self._picture.density(self._window, self._beside).mean(axis=0)

    def _is_rougher(self, times: float) -> bool:
        own, beside = (self._picture.roughness(self._window, each) for each in (self._mask, self._beside))
        return own > times * beside

    def is_fold(self) -> bool:
        """A dense band, unlike a nodule. It is straight or rough, unlike an epithelium."""
        area = np.count_nonzero(self._mask)
        if area <= _LEAST_LENGTH * self._thickness**2:
            return False
        if not self._beside.any():
            return True
        is_straight = area > 0.6 * cv2.contourArea(cv2.convexHull(cv2.findNonZero(self._mask.view(np.uint8))))
        is_dense = (self.density.mean(axis=0) >= _LAYERED * self._colour_beside).all()
        return bool(is_dense and (is_straight or self._is_rougher(1.1)))

    def is_crowded_nuclei(self) -> bool:
        """Within the tissue, and either of its hue, or of haematoxylin's and rougher than ink leaves it."""
        if self._beside.sum() <= 2 * np.count_nonzero(self._around & (self._codes == GLASS)):
            return False
        red, green, blue = own = self.density.mean(axis=0)
        if not (0.85 * red < green < 2 * red and blue < 0.66 * green):
            return False
        alike = own @ self._colour_beside / (np.linalg.norm(own) * np.linalg.norm(self._colour_beside) + 1e-9)
        return bool(alike > 0.996 or self._is_rougher(1.4))

    def is_chromogen(self, has_red: bool) -> bool:
        """The strongest DAB is as black as ink. A thin patch is judged by its paler rim, which is brown."""
        is_judged = self.density.mean(axis=1) > 0.4
        if self._thickness * self._picture.pixel_um < _THINNEST_PEN_UM:
            is_judged &= self.density.min(axis=1) < 2
        red, green, blue = self.density[is_judged].T
        is_warm = (green > 1.05 * red) & (blue > (0.9 * red if has_red else green)) & (red > 0.15 * blue)
        return bool(np.count_nonzero(is_warm) > 0.5 * len(red))

    def is_pale_stroma(self) -> bool:
        """It has no edges even in focus."""
        return bool(self._beside.any() and self.density.mean() < 0.25)

    def is_dust(self) -> bool:
        """It has no colour beyond the tinge of any dark speck, or nothing as dark as a nucleus."""
        colour = np.ptp(self.density, axis=1) - 0.15 * self.density.max(axis=1)
        return bool(
            np.quantile(colour, 0.9) < _LEAST_COLOUR or np.quantile(self.density.max(axis=1), 0.97) < 0.28
        )


def mark_surround(codes: np.ndarray, overview: np.ndarray, step: float) -> None:
    """In place: flat black that reaches the image's edge is fill, and so is what was found along its rim."""
    is_black = cv2.morphologyEx(
        (overview.max(axis=2) < _BLACKEST_INK).view(np.uint8), cv2.MORPH_OPEN, disc(1)
    )
    if not is_black.any():
        return
    _, labels = cv2.connectedComponents(is_black)
    rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    lengths = np.bincount(rim, minlength=labels.max() + 1)
    lengths[0] = 0
    is_fill = (lengths > 0.03 * len(rim))[labels].view(np.uint8)
    rows, columns = (
        np.minimum(((np.arange(count) + 0.5) * step).astype(int), length - 1)
        for count, length in zip(codes.shape, is_fill.shape, strict=True)
    )
    is_fill = is_fill[rows][:, columns]
    is_rim = (codes > TISSUE) & (cv2.dilate(is_fill, disc(10)) > 0)
    codes[(is_fill > 0) | is_rim] = FILL
    # The network keeps well clear of black, but a sharp frame spoils nothing beside it.
    colours = overview[rows][:, columns][is_rim]
    is_rim[is_rim] = (colours.max(axis=1) > 70) & (np.ptp(colours, axis=1) > 20)
    is_near_tissue = cv2.dilate((codes == TISSUE).view(np.uint8), disc(6)) > 0
    codes[is_rim & is_near_tissue & (cv2.dilate(is_fill, disc(1)) == 0)] = TISSUE


def check_patches(
    codes: np.ndarray, overview: np.ndarray, white: np.ndarray, step: float, pixel_um: float, stain: Modality
) -> None:
    """In place. One pixel of `codes` is `step` pixels of the RGB `overview`, and `pixel_um` wide."""
    picture, is_tissue = _Picture(overview, white, step, pixel_um), codes == TISSUE
    if not is_tissue.any():
        return
    if codes.max() > TISSUE:
        for code in (FOLD, PEN, TEXT, BLUR):
            for patch in _patches(codes, picture, code):
                if _is_tissue(patch, code, stain):
                    patch.becomes(TISSUE)
    if not is_colourless(overview) and is_tissue.mean() < 0.35:
        for patch in _patches(codes, picture, TISSUE, _CRUMB_UM2 / pixel_um**2):
            if patch.is_dust():
                patch.becomes(GLASS)
    if is_tissue.mean() < 0.5:
        _drop_coverslip(codes, picture)


def _drop_coverslip(codes: np.ndarray, picture: _Picture) -> None:
    """Its edge is a few rows or columns of dull "tissue" from side to side, and holds no stained nuclei."""
    for turned in (False, True):
        lines = codes.T if turned else codes
        is_across = ((lines > GLASS) & (lines != FILL)).mean(axis=1) > 0.75
        if not is_across.any() or is_across.mean() > 0.2:
            continue
        reach = 2 * max(len(lines) // 30, 2) + 1
        band = (
            (np.convolve(is_across, np.ones(reach), "same") > 0)[:, None] & (lines > GLASS) & (lines != FILL)
        )
        band = band.T if turned else band
        density = picture.density(Window.whole(codes.shape), band)
        (red, green, blue), warmth = np.median(density, axis=0), density[:, 2] - density[:, 0]
        is_dull = blue + 0.02 >= green >= red - 0.02 and blue - red < 0.25
        is_stained = np.mean((warmth < -0.1) | (warmth > 0.4)) > 0.003
        if is_dull and not is_stained and band.any(axis=int(turned)).mean() > 0.95:
            codes[band] = GLASS


def _is_tissue(patch: _Patch, code: int, stain: Modality) -> bool:
    if code == FOLD:
        return not patch.is_fold()
    if code == BLUR:
        return stain not in IHC and patch.is_pale_stroma()
    return (stain in IHC and patch.is_chromogen(stain != "hdab")) or patch.is_crowded_nuclei()


def _patches(codes: np.ndarray, picture: _Picture, code: int, largest_px: float = np.inf) -> Iterator[_Patch]:
    if not (is_of_kind := codes == code).any():
        return
    count, labels, statistics, _ = cv2.connectedComponentsWithStats(is_of_kind.view(np.uint8))
    reach = max(round(_BESIDE_UM / picture.pixel_um), 2)
    for label, (left, top, width, height, area) in enumerate(statistics.tolist()[1:count], 1):
        if area <= largest_px:
            window = Window(top, left, top + height, left + width).grown(reach)
            window = window.overlap(Window.whole(codes.shape))
            yield _Patch(codes, picture, window, labels[window.slices] == label, reach)
