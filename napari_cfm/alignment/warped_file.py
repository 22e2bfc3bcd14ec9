"""Saving an aligned section as pyramidal OME-TIFF that lies on the fixed image."""

import math
from pathlib import Path

import numpy as np

from napari_cfm.alignment.transform import Transform
from napari_cfm.alignment.warp import read_warped
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.pyramid_file import write_pyramid
from napari_cfm.slides.slide import Slide

_USUAL_LIMIT_PX = 400 * 10**6


def usual_downsample(fixed: Slide) -> int:
    """1, unless that would take minutes and gigabytes."""
    return 2 ** max(math.ceil(math.log2(math.prod(fixed.shape) / _USUAL_LIMIT_PX) / 2), 0)


def write_warped(
    path: Path,
    fixed: Slide,
    moving: Slide,
    transform: Transform,
    downsample: int = 1,
    progress: Progress = silent,
) -> None:
    """Lossless for an ordinary image; JPEG tiles for a whole slide."""
    write_pyramid(
        path,
        lambda level, window: read_warped(moving, transform, window, downsample * 4**level)[0],
        fixed.shape_at(downsample),
        np.uint8,
        pixel_um=fixed.mpp and fixed.mpp * downsample,
        is_rgb=True,
        is_lossy=fixed.is_whole_slide,
        factor=4,
        progress=progress,
    )
