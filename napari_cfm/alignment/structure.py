"""What two differently stained sections have in common, and where small blocks of it match."""

from typing import NamedTuple

import cv2
import numpy as np

from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.threads import parallel_map
from napari_cfm.alignment.transform import Transform
from napari_cfm.alignment.warp import moving_positions
from napari_cfm.ihc.stains import cleaned_white, optical_density
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import read_cleaned, tissue_of

_ORDINARY_SIDE_PX, _SLIDE_SIDE_PX = 2048, 3072
_NOISE = 0.015  # contrast below this share of the tissue's density is not amplified
_LEAST_ENERGY = 0.15


def blur(values: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(values, (0, 0), sigma)


class Density:
    """How much stain a section holds around its tissue: 0 on glass, about 1 in dense tissue.

    Attributes:
        window: the part of the slide that was read, in its full-size pixels.
        tissue_px: the tissue's area in those pixels.
    """

    def __init__(self, slide: Slide, territory: np.ndarray | None = None) -> None:
        """`territory` is a mask on the tissue map's grid, beyond which the slide counts as glass."""
        tissue = tissue_of(slide)
        mask, mask_downsample = (
            tissue.usable if territory is None else tissue.usable & territory,
            tissue.downsample,
        )
        self.tissue_px = float(mask.sum() or mask.size) * mask_downsample**2
        self.window = Window.whole(slide.shape)
        if mask.any():
            left, top, width, height = cv2.boundingRect(mask.astype(np.uint8))
            around = Window(top, left, top + height, left + width).grown(max(width, height) // 16)
            self.window = covering(around, mask_downsample).overlap(self.window)
        self.downsample = max(
            max(self.window.shape) / (_SLIDE_SIDE_PX if slide.is_whole_slide else _ORDINARY_SIDE_PX), 1.0
        )
        read = covering(self.window, 1 / self.downsample).overlap(
            Window.whole(slide.shape_at(self.downsample))
        )
        self._corner = np.multiply(read[1::-1], self.downsample).astype(np.float32)
        self._levels = [_density(slide, read, self.downsample)]
        if territory is not None:
            self._levels[0] *= tissue.read(territory, read, self.downsample)
        while min(self._levels[-1].shape) >= 16:
            height, width = (length // 2 for length in self._levels[-1].shape)
            even = self._levels[-1][: 2 * height, : 2 * width]
            self._levels.append(cv2.resize(even, (width, height), interpolation=cv2.INTER_AREA))

    @property
    def is_blank(self) -> bool:
        return float(self._levels[0].std()) < _NOISE

    def seen(self, transform: Transform, window: Window, step: float) -> tuple[np.ndarray, np.ndarray]:
        """Its values, and where it has any, on a window of another image reduced by `step`."""
        wanted = step * transform.scale / self.downsample
        level = int(np.clip(np.floor(np.log2(wanted) + 0.4), 0, len(self._levels) - 1))
        values, pixel = self._levels[level], self.downsample * 2**level
        rows, columns = cv2.split(moving_positions(transform, window, step))
        rows, columns = (rows - self._corner[1]) / pixel - 0.5, (columns - self._corner[0]) / pixel - 0.5
        inside = (rows >= -0.5) & (rows <= values.shape[0] - 0.5)
        inside &= (columns >= -0.5) & (columns <= values.shape[1] - 0.5)
        return cv2.remap(values, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT), inside

    def own(self, step: float) -> tuple[np.ndarray, np.ndarray, Window]:
        """As `seen`, in its own image reduced by `step`; also the window that it fills there."""
        window = covering(self.window, 1 / step)
        return *self.seen(Transform(np.eye(2, 3)), window, step), window


def _density(slide: Slide, window: Window, downsample: float) -> np.ndarray:
    pixels = read_cleaned(slide, window, downsample)
    if slide.is_fluorescence:
        density = pixels.sum(axis=2, dtype=np.float32) / 255
    else:
        # Red light: haematoxylin absorbs it most, eosin and DAB least.
        density = cv2.transform(optical_density(pixels, cleaned_white(slide)), np.array([[0.6, 0.3, 0.1]]))
        black = cv2.erode(
            cv2.inRange(slide.read(window, downsample), (0, 0, 0), (6, 6, 6)), np.ones((3, 3), np.uint8)
        )
        density[cv2.dilate(black, np.ones((7, 7), np.uint8)) > 0] = 0  # the rim of padding, as from turning
    sample = density[::2, ::2]
    stained = sample[sample > 0.04]
    typical = max(float(np.median(stained)), 0.08) if stained.size else 0.08
    # Saturating keeps dense DAB, which the other section lacks, from outweighing the tissue.
    return (1.6 * density / (density + np.float32(typical))).astype(np.float32)


def structure(density: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """float32 (rows, columns, 3): local contrast, and the direction of edges whichever side is darker."""
    smooth = blur(density, 0.8)
    detail = smooth - blur(density, 4)
    contrast = detail / np.sqrt(blur(detail * detail, 6) + _NOISE**2)
    down, across = (cv2.Sobel(smooth, cv2.CV_32F, *order, scale=1 / 8) for order in ((0, 1), (1, 0)))
    power = down * down + across * across
    scale = 1.5 / (power + blur(power, 4) + (_NOISE / 2) ** 2)
    channels = contrast, blur((down * down - across * across) * scale, 1), blur(2 * down * across * scale, 1)
    return cv2.merge([channel * inside for channel in channels])


class Matches(NamedTuple):
    """For blocks of tissue: the centre, how far off its best match lies, and that match's correlation."""

    centres: np.ndarray
    shifts: np.ndarray
    correlations: np.ndarray


def match_blocks(
    fixed: np.ndarray, moving: np.ndarray, usable: np.ndarray, side: int, stride: int, reach: int
) -> Matches:
    """Look for each block of one `structure` within `reach` pixels of its place in the other.

    A block whose best match lies at the limit of the search gets the correlation 0.
    """
    padded = cv2.copyMakeBorder(moving, reach, reach, reach, reach, cv2.BORDER_CONSTANT)
    tops, lefts = (
        np.arange((length - side) % stride // 2, length - side + 1, stride) for length in usable.shape
    )
    is_worth = cv2.blur(usable.astype(np.float32), (side, side), anchor=(0, 0)) > 0.6
    is_worth &= cv2.blur(fixed[..., 0] ** 2, (side, side), anchor=(0, 0)) > _LEAST_ENERGY

    def match_row(top: int) -> list[tuple[float, ...]]:
        found: list[tuple[float, ...]] = []
        for left in lefts[is_worth[top, lefts]]:
            area = padded[top : top + side + 2 * reach, left : left + side + 2 * reach]
            scores = cv2.matchTemplate(
                area, fixed[top : top + side, left : left + side], cv2.TM_CCOEFF_NORMED
            )
            found.append((top, left, *_peak(scores)))
        return found

    rows = np.array([each for found in parallel_map(match_row, tops) for each in found]).reshape(-1, 5)
    return Matches(rows[:, :2] + (side - 1) / 2, rows[:, 2:4] - reach, rows[:, 4])


def _peak(scores: np.ndarray) -> tuple[float, float, float]:
    _, best, _, (column, row) = cv2.minMaxLoc(scores)
    if not (0 < row < len(scores) - 1 and 0 < column < len(scores) - 1):
        return row, column, 0.0

    def vertex(before: float, after: float) -> float:
        return (after - before) / (2 * (2 * best - before - after) + 1e-9)

    down = vertex(scores[row - 1, column], scores[row + 1, column])
    return row + down, column + vertex(scores[row, column - 1], scores[row, column + 1]), max(best, 0.0)
