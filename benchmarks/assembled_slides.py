"""Aperio slides of any size, assembled from the breast images.

Tissue repeats every 4,096 pixels, and equal tiles share their bytes in the file, so that it is written in
seconds. The readers know nothing of that, and decode every tile that is read.
"""

from functools import cache
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile

from benchmarks.common import reference_data
from napari_cfm.base.geometry import Window
from napari_cfm.base.threads import parallel_map
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.pyramid import block_means
from napari_cfm.slides.slide import Slide

_CROP_PX, _CROPS_A_SIDE, _TILE_PX, _GLASS = 512, 8, 256, 243


@cache
def _mosaic(factor: int) -> np.ndarray:
    if factor > 1:
        return block_means(_mosaic(1), factor)
    paths = sorted((reference_data() / "breast" / "images").iterdir())[: _CROPS_A_SIDE**2]
    crops = [open_slide(path).read(Window(0, 0, _CROP_PX, _CROP_PX)) for path in paths]
    return np.vstack([np.hstack(crops[start::_CROPS_A_SIDE]) for start in range(_CROPS_A_SIDE)])


def assemble_slide(path: Path, side_px: int, tissue: Window) -> Path:
    """A square slide at 0.5 µm/px, with a level at every factor of 4, and glass around `tissue`."""
    factors = [4**level for level in range(8) if level == 0 or side_px / 4 ** (level - 1) > 4000]
    tilings = [_tiles(side_px // factor, factor, tissue) for factor in factors]
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for factor, (distinct, places) in zip(factors, tilings, strict=True):
            file.write(
                iter(distinct + [b"\0"] * (len(places) - len(distinct))),
                shape=(side_px // factor, side_px // factor, 3),
                dtype=np.uint8,
                tile=(_TILE_PX, _TILE_PX),
                compression="jpeg",
                description="Aperio Image Library\nassembled|AppMag = 20|MPP = 0.5",
                metadata=None,
            )
    with tifffile.TiffFile(path, mode="r+") as file:
        for page, (_, places) in zip(file.pages, tilings, strict=True):
            for tag in (page.tags["TileOffsets"], page.tags["TileByteCounts"]):
                tag.overwrite(np.take(tag.value, places).tolist())
    return path


def _tiles(side_px: int, factor: int, tissue: Window) -> tuple[list[bytes], list[int]]:
    """The distinct tiles of a level, and which of them lies at each place."""
    mosaic, tissue = _mosaic(factor), Window(*(edge // factor for edge in tissue))
    distinct, known, places = [], {}, []
    for tile in Window(0, 0, side_px, side_px).blocks(_TILE_PX):
        part = tile.overlap(tissue)
        look = (
            None
            if part.is_empty
            else (part.top % len(mosaic), part.left % len(mosaic), repr(part.within(tile)))
        )
        if look not in known:
            known[look] = len(distinct)
            pixels = np.full((_TILE_PX, _TILE_PX, 3), _GLASS, np.uint8)
            if look is not None:
                rows, columns = (np.arange(each.start, each.stop) % len(mosaic) for each in part.slices)
                pixels[part.within(tile)] = mosaic[np.ix_(rows, columns)]
            distinct.append(imagecodecs.jpeg8_encode(pixels, level=80))
        places.append(known[look])
    return distinct, places


def copy_as_svs(slide: Slide, path: Path) -> Path:
    """With JPEG tiles and its own pixel size, for releases that cannot read its format."""
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for factor in (1, 4, 16, 64):
            shape = slide.shape_at(factor)

            def row_of_tiles(top: int, factor: int = factor, width: int = shape[1]) -> list[bytes]:
                pixels = slide.read(Window(top, 0, top + _TILE_PX, width + -width % _TILE_PX), factor)
                tiles = np.hsplit(pixels, pixels.shape[1] // _TILE_PX)
                return [imagecodecs.jpeg8_encode(np.ascontiguousarray(each), level=80) for each in tiles]

            file.write(
                (tile for row in parallel_map(row_of_tiles, range(0, shape[0], _TILE_PX)) for tile in row),
                shape=(*shape, 3),
                dtype=np.uint8,
                tile=(_TILE_PX, _TILE_PX),
                compression="jpeg",
                description=f"Aperio Image Library\ncopied|MPP = {slide.mpp}",
                metadata=None,
            )
    return path
