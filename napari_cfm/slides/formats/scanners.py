"""The scanners' formats, through OpenSlide."""

import threading
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import openslide
import tifffile

from napari_cfm.base.geometry import Window
from napari_cfm.slides.formats.tiff_pages import TiffLevel
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.pieces import SharedPieces, assemble
from napari_cfm.slides.pixel_size import in_microns
from napari_cfm.slides.pyramid import level_downsample
from napari_cfm.slides.source import RGB, UNAPPLIED_PROFILE, Layout, Source, check_choice

_TILE_PX = 512
_OPENSLIDE_CACHE_BYTES = 8 * 2**20
_VENDORS = {
    "aperio": "Aperio SVS",
    "dicom": "DICOM",
    "hamamatsu": "Hamamatsu",
    "leica": "Leica SCN",
    "mirax": "MIRAX",
}


def vendor(path: Path) -> str | None:
    """The scanner that wrote the file; None for a plain TIFF, which the TIFF reader knows better."""
    found = openslide.OpenSlide.detect_format(path)
    return None if found == "generic-tiff" else found


class ScannerSource(Source):
    """The picture starts at the corner of the scan bounds, as it does in QuPath."""

    def __init__(self, path: Path, options: SlideOptions) -> None:
        check_choice(path.name, "scene", options.scene or 0, 1)
        self._slide = slide = openslide.OpenSlide(path)
        slide.set_cache(openslide.OpenSlideCache(_OPENSLIDE_CACHE_BYTES))
        self._recent = SharedPieces()
        stated = slide.properties
        canvas = slide.dimensions[::-1]
        origin = int(stated.get("openslide.bounds-y", 0)), int(stated.get("openslide.bounds-x", 0))
        shape = (
            int(stated.get("openslide.bounds-height", canvas[0])),
            int(stated.get("openslide.bounds-width", canvas[1])),
        )
        shapes = [size[::-1] for size in slide.level_dimensions]
        downsamples = [level_downsample(canvas, each) for each in shapes]
        if shape != canvas:
            shapes = [
                (max(int(shape[0] / down), 1), max(int(shape[1] / across), 1)) for down, across in downsamples
            ]
        mpp_y, mpp_x = (in_microns(stated.get(f"openslide.mpp-{axis}"), "µm") for axis in "yx")
        name = stated.get("openslide.vendor", "scanner")
        down_nm, across_nm = (stated.get(f"hamamatsu.{axis}OffsetFromSlideCentre") for axis in "YX")
        layout = Layout(
            format=_VENDORS.get(name, name.capitalize()),
            level_shapes=shapes,
            level_downsamples=downsamples,
            dtype=np.dtype(np.uint8),
            channels=RGB,
            is_rgb=True,
            mpp_yx=(mpp_y, mpp_x),
            scan_origin=origin,
            centre_on_glass_um=(float(down_nm) / 1000, float(across_nm) / 1000)
            if down_nm and across_nm
            else None,
            notes=[UNAPPLIED_PROFILE] if "openslide.icc-size" in stated else [],
        )
        self._plain: dict[int, TiffLevel] = {}
        if name == "aperio":
            weakref.finalize(self, (file := tifffile.TiffFile(path)).close)
            self._plain = _plain_jpeg_levels(file, shapes)
        layout.has_alpha = not self._plain
        super().__init__(path.name, layout, options)

    def read_plane(self, level: int, plane: int, window: Window, channels: Sequence[int]) -> np.ndarray:
        if level in self._plain:
            pixels = self._plain[level][*window.slices, slice(None)]
            return pixels if list(channels) == [0, 1, 2] else pixels[..., list(channels)]

        # OpenSlide interpolates by where a request starts, so requests always start on one grid.
        def tile(row: int, column: int) -> np.ndarray:
            return self._recent.get((level, row, column), lambda: self._read_tile(level, row, column))

        pixels = assemble(window, (_TILE_PX, _TILE_PX), 4, np.uint8, tile)
        if not self.layout.has_alpha:
            pixels[pixels[..., 3] == 0] = 255
        return pixels if list(channels) == [0, 1, 2, 3] else pixels[..., list(channels)]

    def _read_tile(self, level: int, row: int, column: int) -> np.ndarray:
        # It divides a position by its own factor (16.003, say) to find the level's pixel.
        its_factor = self._slide.level_downsamples[level]
        y, x = (
            round((origin / downsample + index * _TILE_PX) * its_factor)
            for origin, downsample, index in zip(
                self.layout.scan_origin, self.layout.level_downsamples[level], (row, column), strict=True
            )
        )
        return np.asarray(self._slide.read_region((x, y), level, (_TILE_PX, _TILE_PX)))


def _plain_jpeg_levels(file: tifffile.TiffFile, shapes: list[tuple[int, int]]) -> dict[int, TiffLevel]:
    """The finer levels of an SVS are ordinary TIFF, which decodes many times faster without OpenSlide.

    The coarsest stays with OpenSlide: stored results know their slide by its pixels. All series are searched,
    because tifffile takes the second page for a thumbnail, which a converted file may lack.
    """
    pieces, lock = SharedPieces(), threading.Lock()
    stored = {
        level.shape: level
        for series in file.series
        for level in series.levels
        if level.keyframe.is_tiled and level.keyframe.compression == tifffile.COMPRESSION.JPEG
    }
    levels = {
        index: TiffLevel(file.filename, stored[*shape, 3], pieces, lock, is_colour_coded=False)
        for index, shape in enumerate(shapes[:-1] or shapes)
        if (*shape, 3) in stored
    }
    for level in levels.values():
        level.check_complete()
    return levels
