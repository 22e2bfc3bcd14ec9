"""Reading a section through a transform, as if it lay on the fixed image."""

import math

import cv2
import numpy as np

from napari_cfm.alignment.pieces import PiecewiseTransform
from napari_cfm.alignment.transform import Transform
from napari_cfm.base.geometry import Window
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import read_cleaned, tissue_of
from napari_cfm.tissue.kinds import TISSUE

_BLOCK_PX = 1024
_NODE_PX = 8  # the transform is evaluated this far apart, and interpolated between


def moving_positions(transform: Transform, window: Window, downsample: float) -> np.ndarray:
    """float32 (rows, columns, 2): where a window of the reduced fixed image lies in the moving one.

    Positions count from the moving image's corner, so the centre of its first pixel is (0.5, 0.5).
    """
    # The nodes lie on one lattice whatever the window, so that neighbouring windows agree.
    first = np.array(window[:2]) // _NODE_PX - 1
    count = -(-np.array(window[2:]) // _NODE_PX) + 1 - first
    nodes = (np.moveaxis(np.indices(count), 0, -1) + first + 0.5) * _NODE_PX * downsample - 0.5
    coarse = (transform.to_moving(nodes) + 0.5).astype(np.float32)
    fine = cv2.resize(coarse, None, fx=_NODE_PX, fy=_NODE_PX, interpolation=cv2.INTER_LINEAR)
    top, left = first * _NODE_PX
    return np.asarray(fine)[window.within(Window(top, left, 0, 0))]


def read_warped(
    slide: Slide, transform: Transform, window: Window, downsample: float = 1.0, *, cleaned: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """uint8 RGB for a window of the reduced fixed image, and where the slide covers it. The rest is white.

    With `cleaned`, the pixels are `read_cleaned`, and what the tissue map leaves out is not covered.
    """
    pixels = np.full((*window.shape, 3), 255, np.uint8)
    covered = np.zeros(window.shape, bool)
    for block in window.blocks(_BLOCK_PX):
        for part, is_own in _parts_in(transform, block, downsample):
            if (warped := _warped(slide, part, block, downsample, cleaned)) is not None:
                inside = warped[1] & is_own
                np.copyto(pixels[block.within(window)], warped[0], where=inside[..., None])
                covered[block.within(window)] |= inside
    return pixels, covered


def _parts_in(transform: Transform, block: Window, downsample: float) -> list[tuple[Transform, np.ndarray]]:
    if not isinstance(transform, PiecewiseTransform):
        return [(transform, np.ones(block.shape, bool))]
    owners = transform.in_fixed.at((np.moveaxis(np.mgrid[block.slices], 0, -1) + 0.5) * downsample - 0.5)
    return [(transform.parts[owner], owners == owner) for owner in np.unique(owners) if owner >= 0]


def _warped(
    slide: Slide, transform: Transform, block: Window, downsample: float, cleaned: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    rows, columns = np.moveaxis(moving_positions(transform, block, downsample), 2, 0)
    inside = (rows >= 0) & (rows <= slide.shape[0]) & (columns >= 0) & (columns <= slide.shape[1])
    if not inside.any():
        return None
    if cleaned and not (tissue := tissue_of(slide)).is_clean:
        inside &= tissue.at(tissue.codes, np.dstack([rows, columns]) - 0.5).reshape(inside.shape) <= TISSUE
    # A power of two is usually a stored level, or a cheap reduction of one.
    reduction = 2.0 ** max(math.floor(math.log2(downsample * transform.scale) + 0.4), 0)
    rows, columns = rows / reduction - 0.5, columns / reduction - 0.5
    needed = Window(int(rows.min()), int(columns.min()), int(rows.max()), int(columns.max())).grown(2)
    needed = needed.overlap(Window.whole(slide.shape_at(reduction)))
    source = read_cleaned(slide, needed, reduction) if cleaned else slide.read_rgb(needed, reduction)
    maps = columns - needed.left, rows - needed.top
    return cv2.remap(source, *maps, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE), inside
