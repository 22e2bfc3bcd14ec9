"""The one map of usable tissue that every analysis reads."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from napari_cfm.base.geometry import Window, covering
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.tissue.kinds import FILL, GLASS, LEFT_OUT, TISSUE
from napari_cfm.tissue.light import Light

_RIM_UM = 6  # of glass around tissue that is analysed too, so that no cell at its edge is cut
_SAME_PIECE_UM = 16
_SMALLEST_PIECE_UM2 = 10_000
_WORTH_A_WARNING = 0.02  # of the tissue


@dataclass(frozen=True, eq=False)
class TissueMap:
    """`codes` is uint8, with the numbers in `kinds`; pixel i covers `downsample` image pixels from i * that.

    Methods take windows of a grid whose pixels are `downsample` image pixels wide, as `Slide.read` does.
    """

    codes: np.ndarray
    downsample: float
    image_shape: tuple[int, int]
    mpp: float | None
    light: Light

    @cached_property
    def identity(self) -> str:
        digest = hashlib.sha256(np.ascontiguousarray(self.codes).data)
        digest.update(repr((self.downsample, self.light.numbers())).encode())
        return digest.hexdigest()[:24]

    @property
    def pixel_um(self) -> float:
        return self.downsample * (self.mpp or ASSUMED_MPP)

    @cached_property
    def usable(self) -> np.ndarray:
        return self.codes == TISSUE

    @cached_property
    def analysed(self) -> np.ndarray:
        """The usable tissue, and a narrow rim of the glass beside it."""
        near = cv2.dilate(self.usable.view(np.uint8), disc(_RIM_UM / self.pixel_um)) > 0
        return near & (self.codes <= TISSUE)

    @cached_property
    def is_clean(self) -> bool:
        """Whether it shows only tissue and glass."""
        return bool(self.codes.max() <= TISSUE)

    def read(self, values: np.ndarray, window: Window, downsample: float) -> np.ndarray:
        """Any array on the map's grid, at the centres of a window's pixels.

        It is mirrored beyond the image.
        """
        rows, columns = self._indices(window, downsample)
        part = values[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
        if part.min() == part.max():
            return np.full(window.shape, part[0, 0])
        return part.take(columns - columns.min(), axis=1).take(rows - rows.min(), axis=0)

    def at(self, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Any array on the map's grid, at (n, 2) image pixels."""
        places = (np.reshape(positions, (-1, 2)) + 0.5) / self.downsample
        return values[tuple(np.clip(places, 0, np.subtract(values.shape, 1)).astype(np.intp).T)]

    def trimmed(self, window: Window, downsample: float) -> Window:
        """The smallest part of a window inside the image that holds all that is analysed
        there; maybe empty.
        """
        rows, columns = self._indices(window, downsample)
        part = self.analysed[rows[0] : rows.max() + 1, columns[0] : columns.max() + 1]
        down = np.flatnonzero(part.any(axis=1).take(rows - rows[0], mode="clip")) + window.top
        across = np.flatnonzero(part.any(axis=0).take(columns - columns[0], mode="clip")) + window.left
        if not len(down) or not len(across):
            return Window(0, 0, 0, 0)
        return Window(int(down[0]), int(across[0]), int(down[-1]) + 1, int(across[-1]) + 1)

    def blocks(self, downsample: float, side_px: int) -> list[Window]:
        """The blocks of the grid in which something is analysed."""
        shape = tuple(max(math.ceil(length / downsample - 1e-6), 1) for length in self.image_shape)
        return [
            block
            for block in Window.whole(shape).blocks(side_px)
            if self.analysed[covering(block, downsample / self.downsample).slices].any()
        ]

    @cached_property
    def pieces(self) -> np.ndarray:
        """For every pixel, glass too, the number from 1 of the nearest piece of tissue, largest first.

        Crumbs go with the nearest piece, and a fold or a stroke across a piece does not part it.
        """
        step = max(round(_SAME_PIECE_UM / 2 / self.pixel_um), math.ceil(max(self.codes.shape) / 3000), 1)
        codes = self.codes[::step, ::step]
        tissue = (codes == TISSUE).view(np.uint8)
        bridged = cv2.morphologyEx(tissue, cv2.MORPH_CLOSE, disc(60 / self.pixel_um / step))
        joined = cv2.morphologyEx(
            tissue | (bridged & (codes > TISSUE) & (codes != FILL)), cv2.MORPH_CLOSE, disc(1)
        )
        _, labels, statistics, _ = cv2.connectedComponentsWithStats(joined)
        areas = statistics[1:, cv2.CC_STAT_AREA] * (self.pixel_um * step) ** 2
        kept = [index + 1 for index in np.argsort(-areas)[:1000] if areas[index] >= _SMALLEST_PIECE_UM2]
        if len(kept) < 2:
            return np.broadcast_to(np.uint16(1), self.codes.shape)
        numbers = np.zeros(len(statistics), np.uint16)
        numbers[kept] = np.arange(1, len(kept) + 1)
        owners = nearest_number(numbers[labels])
        return owners.repeat(step, axis=0).repeat(step, axis=1)[: self.codes.shape[0], : self.codes.shape[1]]

    @cached_property
    def areas_px(self) -> dict[int, float]:
        """By kind, in image pixels. The map's last row and column may overhang the image."""
        (rows, columns), codes = self.codes.shape, self.codes
        height, width = np.divide(self.image_shape, self.downsample) - (rows - 1, columns - 1)
        parts = (
            (codes[:-1, :-1], 1),
            (codes[-1:, :-1], height),
            (codes[:-1, -1:], width),
            (codes[-1:, -1:], height * width),
        )
        return {
            code: float(sum(np.count_nonzero(part == code) * weight for part, weight in parts))
            * self.downsample**2
            for code in range(GLASS, FILL + 1)
        }

    @property
    def has_tissue(self) -> bool:
        return self.areas_px[TISSUE] > 0

    @property
    def left_out_px(self) -> dict[str, float]:
        return {kind.name: self.areas_px[code] for code, kind in LEFT_OUT.items() if self.areas_px[code]}

    @property
    def left_out_share(self) -> float:
        """Of all that is not glass."""
        left_out = sum(self.left_out_px.values())
        return left_out / (left_out + self.areas_px[TISSUE]) if left_out else 0.0

    @property
    def is_much_left_out(self) -> bool:
        return self.left_out_share >= _WORTH_A_WARNING

    def mm2(self, area_px: float) -> float | None:
        return None if self.mpp is None else area_px * self.mpp**2 / 1e6

    def area_text(self, area_px: float) -> str:
        mm2 = self.mm2(area_px)
        if mm2 is None:
            return f"{area_px:,.0f} px"
        return (
            f"{mm2 * 1e6:,.0f} µm²"
            if 0 < mm2 < 0.001
            else f"{mm2:,.0f} mm²"
            if mm2 >= 100
            else f"{mm2:.3g} mm²"
        )

    @property
    def sentence(self) -> str:
        """How much is usable, how much was left out, and why."""
        parts = [
            f"Usable tissue: {self.area_text(self.areas_px[TISSUE])}."
            if self.has_tissue
            else "No usable tissue."
        ]
        if self.left_out_px:
            kinds = ", ".join(f"{name} {self.area_text(area)}" for name, area in self.left_out_px.items())
            share = f" ({self.left_out_share:.0%} of the tissue)" if self.left_out_share >= 0.01 else ""
            parts.append(f"Left out: {kinds}{share}.")
        return " ".join(filter(None, [*parts, self.light.sentence]))

    def summary(self) -> dict[str, object]:
        """For `--json`. Areas in mm² are None while the pixel size is unknown."""
        left_out = {kind.name.split()[0]: self.areas_px[code] for code, kind in LEFT_OUT.items()}
        return {
            "tissue_mm2": self.mm2(self.areas_px[TISSUE]),
            "left_out_mm2": {name: self.mm2(area) for name, area in left_out.items()},
            "tissue_px": self.areas_px[TISSUE],
            "left_out_px": left_out,
            "left_out_share": self.left_out_share,
            "light": self.light.sentence,
        }

    def _indices(self, window: Window, downsample: float) -> list[np.ndarray]:
        indices = []
        for start, stop, length, size in zip(
            window[:2], window[2:], self.image_shape, self.codes.shape, strict=True
        ):
            centres = np.abs((np.arange(start, stop) + 0.5) * downsample)
            centres = np.where(centres > length + downsample, np.abs(2 * length - centres), centres)
            indices.append(np.minimum((centres / self.downsample).astype(np.intp), size - 1))
        return indices


def nearest_number(numbers: np.ndarray) -> np.ndarray:
    """With every 0 replaced by the nearest other number."""
    _, nearest = cv2.distanceTransformWithLabels(
        (numbers == 0).view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
    )
    return numbers[numbers > 0][nearest - 1]


def disc(radius_px: float) -> np.ndarray:
    """For OpenCV's morphology; at least 3 pixels wide."""
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * max(round(radius_px), 1) + 1,) * 2)
