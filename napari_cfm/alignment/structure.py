"""What two differently stained sections have in common, and where small blocks of it match."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from napari_cfm.alignment.transform import Transform
from napari_cfm.alignment.warp import moving_positions
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.threads import parallel_map
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import cleaned_white, optical_density
from napari_cfm.tissue.finding import read_cleaned, tissue_of

_ORDINARY_SIDE_PX, _SLIDE_SIDE_PX = 2048, 3072
_NOISE = 0.015  # contrast below this share of the tissue's density is not amplified
_LEAST_ENERGY = 0.15
PALEST_TISSUE = 0.25
_BATCH = 48  # blocks whose spectra fit the processor's cache together


def blur(values: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(values, (2 * round(2.5 * sigma) + 1,) * 2, sigma)


def _wide_blur(values: np.ndarray, sigma: float) -> np.ndarray:
    """As `blur`, but quicker by working at half size."""
    height, width = values.shape
    return cv2.pyrUp(blur(cv2.pyrDown(values), np.sqrt(sigma**2 - 2) / 2), dstsize=(width, height))


class Density:
    """How much stain a section holds around its tissue: 0 on glass, about 1 in dense tissue.

    Attributes:
        window: the part of the slide that was read, in its full-size pixels.
        tissue_px: the tissue's area in those pixels.
        keypoints: what the search has described so far, kept for the next partner.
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
        self.keypoints: dict[tuple[float, bool, int], tuple[np.ndarray, np.ndarray]] = {}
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


def silhouette(density: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Where there is tissue, with its holes filled."""
    padded = np.pad(inside & (blur(density, 1.5) > PALEST_TISSUE), 1).view(np.uint8)
    cv2.floodFill(padded, None, (0, 0), 2)
    return padded[1:-1, 1:-1] != 2


def depths_in(mask: np.ndarray) -> np.ndarray:
    """How far each pixel lies from the mask's edge, or the image's."""
    return cv2.distanceTransform(np.pad(mask, 1).view(np.uint8), cv2.DIST_L2, 5)[1:-1, 1:-1]


def structure(density: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """float32 (rows, columns, 3): local contrast, and the direction of edges whichever side is darker."""
    smooth = blur(density, 0.8)
    detail = smooth - _wide_blur(density, 4)
    contrast = detail / np.sqrt(_wide_blur(detail * detail, 6) + _NOISE**2)
    down, across = (cv2.Sobel(smooth, cv2.CV_32F, *order, scale=1 / 8) for order in ((0, 1), (1, 0)))
    power = down * down + across * across
    scale = 1.5 / (power + _wide_blur(power, 4) + (_NOISE / 2) ** 2)
    channels = contrast, blur((down * down - across * across) * scale, 1), blur(2 * down * across * scale, 1)
    merged = cv2.merge(channels)
    return merged if inside.all() else cv2.copyTo(merged, inside.view(np.uint8))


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
    tops, lefts = (
        np.arange((length - side) % stride // 2, length - side + 1, stride) for length in usable.shape
    )
    corners = np.stack(np.meshgrid(tops, lefts, indexing="ij"), axis=-1).reshape(-1, 2)
    for values, least in ((usable.astype(np.float32), 0.6), (fixed[..., 0] ** 2, _LEAST_ENERGY)):
        corners = corners[_block_means(values, side)[tuple(corners.T)] > least]
    padded = np.stack(cv2.split(cv2.copyMakeBorder(moving, reach, reach, reach, reach, cv2.BORDER_CONSTANT)))
    variances = _block_means(np.einsum("cij,cij->ij", padded, padded), side)
    variances -= sum(_block_means(each, side) ** 2 for each in padded)
    span = 2 * reach + 1
    all_blocks, all_areas, all_variances = (
        sliding_window_view(values, (length, length), axis=(-2, -1))  # type: ignore[call-overload]
        for values, length in (
            (np.stack(cv2.split(fixed)), side),
            (padded, side + 2 * reach),
            (variances, span),
        )
    )
    size = [fft.next_fast_len(side + 2 * reach, real=True)] * 2

    def match_some(start: int) -> np.ndarray:
        rows, columns = corners[start : start + _BATCH].T
        blocks, areas = all_blocks[:, rows, columns], all_areas[:, rows, columns]
        blocks -= blocks.mean(axis=(2, 3), keepdims=True)
        spectra = (fft.rfft2(areas, size) * fft.rfft2(blocks, size).conj()).sum(axis=0)
        energies = np.einsum("cnij,cnij->n", blocks, blocks)[:, None, None] * side**2
        norms = np.sqrt(energies * np.maximum(all_variances[rows, columns], 1e-3) + 1e-9)
        return _peaks(fft.irfft2(spectra, size)[:, :span, :span] / norms)

    peaks = np.concatenate([np.zeros((0, 3)), *parallel_map(match_some, range(0, len(corners), _BATCH))])
    return Matches(corners + (side - 1) / 2, peaks[:, :2] - reach, peaks[:, 2])


def _block_means(values: np.ndarray, side: int) -> np.ndarray:
    """At each block's top left corner."""
    return cv2.blur(values, (side, side), anchor=(0, 0))


def _peaks(scores: np.ndarray) -> np.ndarray:
    """(n, 3) for n square maps: the row and column of the highest point, between pixels, and its height."""
    count, span, _ = scores.shape
    each, places = np.arange(count), np.array(np.divmod(scores.reshape(count, -1).argmax(axis=1), span))
    rows, columns = inner = places.clip(1, span - 2)
    is_inside, best = (inner == places).all(axis=0), scores[each, rows, columns]
    before = np.array([scores[each, rows - 1, columns], scores[each, rows, columns - 1]])
    after = np.array([scores[each, rows + 1, columns], scores[each, rows, columns + 1]])
    vertices = is_inside * (after - before) / (2 * np.maximum(2 * best - before - after, 1e-9))
    return np.column_stack([*(places + vertices), is_inside * best.clip(0)])
