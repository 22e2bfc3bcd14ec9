"""Heatmaps as pyramidal OME-TIFF that lies on the image."""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.pyramid_file import reduced_shapes, write_pyramid
from napari_cfm.heatmaps.canvas import SpilledArray
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.slides.open import image_stem, open_source
from napari_cfm.slides.pixel_size import stated_mpp
from napari_cfm.slides.pyramid import block_means
from napari_cfm.slides.resample import resampled
from napari_cfm.slides.slide import ORDINARY_PX
from napari_cfm.slides.source import Source, damaged

FORMAT = "napari-cfm heatmap"
FORMAT_VERSION = 1


class _Header(BaseModel):
    """JSON in the OME image's description."""

    format: str = FORMAT
    version: int = FORMAT_VERSION
    target: str
    downsample: float = Field(gt=0)
    image_shape: tuple[int, int]
    analysed: tuple[int, int, int, int]  # top, left, bottom and right in the image's pixels
    mpp: float | None
    view: str
    model_identity: str
    inputs: str = ""
    notes: tuple[str, ...] = ()
    picture: str = ""
    has_gaps: bool = False


def heatmap_name(image: Path | str, target: str) -> str:
    return f"{image_stem(image)}.{heatmap_ending(target)}"


def heatmap_ending(target: str) -> str:
    """`<target>.ome.tif`; what file systems forbid in a target's name becomes `_`."""
    return re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", target)[:100] + ".ome.tif"


def write_heatmap(path: Path | str, heatmap: Heatmap, progress: Progress = silent) -> None:
    """Write a pyramidal OME-TIFF of the whole image: at full size, or for a whole slide reduced.

    Args:
        path: the file, usually `NAME.TARGET.ome.tif`.
        heatmap: from `compute_heatmaps`. What it does not cover is 0.
        progress: see the API's page.

    Raises:
        CfmError: if it cannot be written. A file that was there stays as it was.
    """
    downsample = 1 if math.prod(heatmap.image_shape) <= ORDINARY_PX else max(round(heatmap.downsample), 1)
    shapes = reduced_shapes(heatmap.shape_at(downsample))
    header = _Header(
        target=heatmap.target,
        downsample=downsample,
        image_shape=heatmap.image_shape,
        analysed=heatmap.extent,
        mpp=heatmap.mpp,
        view=heatmap.view,
        model_identity=heatmap.model_identity,
        inputs=heatmap.inputs,
        notes=heatmap.notes,
        picture=heatmap.picture,
        has_gaps=heatmap.has_gaps,
    )
    halves = [SpilledArray(shape) for shape in shapes[1:]]

    def read(level: int, window: Window) -> np.ndarray:
        """Each level fills the next."""
        values = halves[level - 1][window.slices] if level else heatmap.read(window, downsample)
        if level < len(halves) and values.any():
            halves[level][covering(window, 1 / 2).slices] = block_means(values, 2)
        return values

    write_pyramid(
        path,
        read,
        shapes[0],
        np.float32,
        pixel_um=heatmap.mpp and heatmap.mpp * downsample,
        name=heatmap.target,
        description=json.dumps(header.model_dump()),
        progress=progress,
    )


def is_heatmap_file(path: Path | str) -> bool:
    """Whether `write_heatmap` wrote it."""
    return FORMAT in _description(Path(path))


def is_saved(path: Path, heatmap: Heatmap) -> bool:
    """Whether the file already holds what this heatmap will be."""
    return bool(heatmap.inputs) and heatmap.inputs in _description(path)


def _description(path: Path) -> str:
    try:
        with path.open("rb") as file:
            is_tiff = file.read(2) in (b"II", b"MM")  # other formats are costly to open, or decoded whole
        return open_source(path).layout.description if is_tiff else ""
    except (CfmError, OSError):
        return ""


def read_heatmap(path: Path | str) -> Heatmap:
    """The heatmap in the file `path`, read lazily if it is large. Any one-channel image is taken as it is.

    Raises:
        CfmError: if the file cannot be read, has several channels, or is from a later release.
    """
    return open_heatmap(Path(path))


def open_heatmap(path: Path, in_haste: bool = False) -> Heatmap:
    """`in_haste` leaves every whole slide's heatmap on disk until it is looked at."""
    source = open_source(path)
    layout = source.layout
    if len(layout.channels) != 1:
        raise CfmError(
            f"{path.name}: has {len(layout.channels)} channels, but a heatmap has one. Choose a heatmap."
        )
    if FORMAT not in layout.description:
        shape = layout.level_shapes[0]
        values = _values(source, 0, Window.whole(shape), math.prod(shape) > ORDINARY_PX)
        return Heatmap(image_stem(path), values, mpp=stated_mpp(layout)[0])
    header = _parse_header(path.name, layout.description)
    window = covering(Window(*header.analysed), 1 / header.downsample)
    window = window.overlap(Window.whole(layout.level_shapes[0]))
    if window.is_empty:
        raise damaged(path.name, "it covers no part of its image")
    count = min(len(reduced_shapes(window.shape)), len(layout.level_shapes))
    is_lazy = math.prod(header.image_shape if in_haste else layout.level_shapes[0]) > ORDINARY_PX
    levels = [_values(source, level, window, is_lazy) for level in range(count)]
    return Heatmap(
        header.target,
        levels[0],
        header.downsample,
        (window.top * header.downsample, window.left * header.downsample),
        header.image_shape,
        header.mpp,
        tuple(levels[1:]),
        header.view,
        header.model_identity,
        header.inputs,
        header.notes,
        header.picture,
        header.has_gaps,
    )


def _parse_header(name: str, description: str) -> _Header:
    try:
        fields = json.loads(description)
        if fields["version"] > FORMAT_VERSION:
            raise CfmError(f"{name}: was written by a newer napari-cfm. Update napari-cfm to open it.")
        return _Header(**fields)
    except (ValueError, KeyError, TypeError, ValidationError) as error:
        raise damaged(name, "its description cannot be read") from error


def _values(source: Source, level: int, part: Window, is_lazy: bool) -> Any:
    """`part` of the finest level, halved `level` times. Its corner may fall between this level's pixels."""
    factor = 2**level

    def stored(window: Window) -> np.ndarray:
        return source.read(level, window, [0]).astype(np.float32, copy=False)

    def read(window: Window) -> np.ndarray:
        shift = part.top / factor, part.left / factor
        return resampled(stored, source.layout.level_shapes[level], window, (1.0, 1.0), shift)[..., 0]

    values = LazyArray(tuple(-(-length // factor) for length in part.shape), np.float32, read)
    return values if is_lazy else np.asarray(values)
