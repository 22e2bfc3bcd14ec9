"""Heatmaps as pyramidal OME-TIFF that lies on the image."""

import json
import math
import re
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import atomic_path
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.heatmaps.canvas import SpilledArray, halved_shapes
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.slides.open import image_stem, open_source
from napari_cfm.slides.pixel_size import stated_mpp
from napari_cfm.slides.pyramid import block_means
from napari_cfm.slides.resample import resampled
from napari_cfm.slides.slide import ORDINARY_PX
from napari_cfm.slides.source import Source, damaged
from napari_cfm.slides.tissue import covering

FORMAT = "napari-cfm heatmap"
FORMAT_VERSION = 1
_TILE_PX = 512
_CLASSIC_TIFF_BYTES = 3 * 2**30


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


def heatmap_name(image: Path | str, target: str) -> str:
    """`<image stem>.<target>.ome.tif`; what file systems forbid in a target's name becomes `_`."""
    safe = re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", target)[:100]
    return f"{image_stem(image)}.{safe}.ome.tif"


def write_heatmap(path: Path | str, heatmap: Heatmap, progress: Progress = silent) -> None:
    """Cover the whole image: at full size, or for a whole slide reduced by a whole factor."""
    import tifffile

    downsample = 1 if math.prod(heatmap.image_shape) <= ORDINARY_PX else max(round(heatmap.downsample), 1)
    shapes = halved_shapes(heatmap.shape_at(downsample))
    header = _Header(
        target=heatmap.target,
        downsample=downsample,
        image_shape=heatmap.image_shape,
        analysed=heatmap.extent,
        mpp=heatmap.mpp,
        view=heatmap.view,
        model_identity=heatmap.model_identity,
        inputs=heatmap.inputs,
    )
    read = partial(heatmap.read, downsample=downsample)
    is_big = math.prod(shapes[0]) * 4 * 4 / 3 > _CLASSIC_TIFF_BYTES
    with atomic_path(path) as temporary, tifffile.TiffWriter(temporary, ome=True, bigtiff=is_big) as file:
        for level, shape in enumerate(shapes):
            halved = SpilledArray(shapes[level + 1]) if level + 1 < len(shapes) else None
            share = portion(progress, 1 - 4.0**-level, 1.0 if halved is None else 1 - 4.0 ** -(level + 1))
            first = {"subifds": len(shapes) - 1 or None, "metadata": _ome_fields(header)}
            file.write(
                _compressed_tiles(read, shape, halved, share),
                shape=shape,
                dtype=np.float32,
                tile=(_TILE_PX, _TILE_PX),
                compression="zlib",
                photometric="minisblack",
                software="napari-cfm",
                **_resolution(heatmap.mpp, downsample * 2**level),
                **({"subfiletype": 1, "metadata": None} if level else first),
            )
            read = partial(lambda values, window: values[window.slices], halved)  # type: ignore[arg-type]


def _ome_fields(header: _Header) -> dict[str, Any]:
    name = "".join(filter(str.isprintable, header.target))
    description = json.dumps(header.model_dump())
    fields: dict[str, Any] = {
        "axes": "YX",
        "Name": name,
        "Description": description,
        "Channel": {"Name": name},
    }
    if header.mpp:
        fields["PhysicalSizeX"] = fields["PhysicalSizeY"] = header.mpp * header.downsample
    return fields


def _resolution(mpp: float | None, downsample: float) -> dict[str, Any]:
    return {"resolution": (1e4 / (mpp * downsample),) * 2, "resolutionunit": "CENTIMETER"} if mpp else {}


def _compressed_tiles(
    read: Any, shape: tuple[int, int], halved: SpilledArray | None, progress: Progress
) -> Iterator[bytes]:
    """Also fills `halved`, from which the next level is written."""
    empty = zlib.compress(bytes(_TILE_PX**2 * 4))

    def compress(window: Window) -> bytes:
        values = read(window)
        if not values.any():
            return empty
        if halved is not None:
            small = block_means(values, 2)
            top, left = window.top // 2, window.left // 2
            halved[top : top + small.shape[0], left : left + small.shape[1]] = small
        padded = np.pad(values, [(0, _TILE_PX - length) for length in values.shape])
        return zlib.compress(padded.data, 1)

    windows = Window.whole(shape).blocks(_TILE_PX)
    for done, tile in enumerate(parallel_map(compress, windows), 1):
        progress(done / len(windows), "Saving the heatmap")
        yield tile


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
    """A heatmap that we wrote, lazily if it is large. Any other one-channel image is taken as it is."""
    path = Path(path)
    source = open_source(path)
    layout = source.layout
    if len(layout.channels) != 1:
        raise CfmError(
            f"{path.name}: has {len(layout.channels)} channels, but a heatmap has one. Choose a heatmap."
        )
    if FORMAT not in layout.description:
        values = _values(source, 0, Window.whole(layout.level_shapes[0]))
        return Heatmap(image_stem(path), values, mpp=stated_mpp(layout)[0])
    header = _parse_header(path.name, layout.description)
    window = covering(Window(*header.analysed), 1 / header.downsample)
    window = window.overlap(Window.whole(layout.level_shapes[0]))
    if window.is_empty:
        raise damaged(path.name, "it covers no part of its image")
    count = min(len(halved_shapes(window.shape)), len(layout.level_shapes))
    levels = [_values(source, level, window) for level in range(count)]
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
    )


def _parse_header(name: str, description: str) -> _Header:
    try:
        fields = json.loads(description)
        if fields["version"] > FORMAT_VERSION:
            raise CfmError(f"{name}: was written by a newer napari-cfm. Update napari-cfm to open it.")
        return _Header(**fields)
    except (ValueError, KeyError, TypeError, ValidationError) as error:
        raise damaged(name, "its description cannot be read") from error


def _values(source: Source, level: int, part: Window) -> Any:
    """`part` of the finest level, halved `level` times. Its corner may fall between this level's pixels."""
    factor = 2**level

    def stored(window: Window) -> np.ndarray:
        return source.read(level, window, [0]).astype(np.float32, copy=False)

    def read(window: Window) -> np.ndarray:
        shift = part.top / factor, part.left / factor
        return resampled(stored, source.layout.level_shapes[level], window, (1.0, 1.0), shift)[..., 0]

    values = LazyArray(tuple(-(-length // factor) for length in part.shape), np.float32, read)
    return values if math.prod(source.layout.level_shapes[0]) > ORDINARY_PX else np.asarray(values)
