"""Windows of a TIFF's planes, decoding only the tiles or strips that they touch."""

import math
import threading
from typing import Any

import numpy as np
import tifffile

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.pieces import DEFAULT_BYTES, Pieces, RecentPieces, SharedPieces, assemble
from napari_cfm.slides.source import MAX_PIECE_BYTES, check_piece, damaged

PHOTOMETRIC = tifffile.PHOTOMETRIC
_DECODED_AS_RGB = (6, 7, 33003, 33005, 34712, 34892)  # JPEG and JPEG 2000
_BAND_ROWS = 1536  # a row of analysis blocks, with margins


class TiffLevel:
    """One level of a series, as an array whose last axes are (rows, columns, samples).

    It takes what `ArraySource` asks: an integer for every other axis, then three slices.
    Palettes, CMYK and inverted grey come out as ordinary RGB or grey.
    """

    def __init__(
        self, name: str, series: Any, pieces: Pieces, lock: threading.Lock, *, is_colour_coded: bool
    ) -> None:
        self._name, self._series, self._pieces, self._lock = name, series, pieces, lock
        self._key = key = series.keyframe
        self._planar, self._depth, rows, columns, self._contiguous = key.shaped
        outer = [
            (axis, size) for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YXS"
        ]
        self._outer_shape = tuple(size for _, size in outer)
        self.outer_axes = "".join(axis for axis, _ in outer)
        stored = self._planar * self._contiguous
        if math.prod(self._outer_shape) * rows * columns * stored != math.prod(series.shape):
            # The description names the samples of a pixel as channels.
            self._outer_shape, self.outer_axes = _without_samples(outer, stored, series.axes)
        if key.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB):
            raise CfmError(f"{name}: its colours are stored as Lab, which cannot be read. Save it as RGB.")
        self._is_palette = is_colour_coded and key.photometric == PHOTOMETRIC.PALETTE and stored == 1
        self._is_cmyk = key.photometric == PHOTOMETRIC.SEPARATED and stored >= 4
        self.is_rgb = (
            self._is_palette or self._is_cmyk or key.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
        )
        self.samples = 3 if self._is_palette or self._is_cmyk else stored
        self.shape = (*self._outer_shape, rows, columns, self.samples)
        self.dtype = np.dtype(np.uint8) if self._is_palette else np.dtype(key.dtype)
        # In a file of several channels, or in ImageJ's stacks, it is only a way to show the values.
        is_one_grey = is_colour_coded or (series.kind not in ("imagej", "lsm") and "C" not in series.axes)
        self._is_premultiplied = tuple(key.extrasamples) == (1,) and stored in (2, 4) and not self._is_cmyk
        self._is_in_jpeg_planes = self._planar > 1 and key.compression == tifffile.COMPRESSION.JPEG
        self.is_inverted = (
            is_one_grey and key.photometric == PHOTOMETRIC.MINISWHITE and self.dtype.kind == "u"
        )
        self._piece_shape = (
            (key.tilelength, key.tilewidth) if key.is_tiled else (min(key.rowsperstrip, rows), columns)
        )
        self._is_raw = key.is_final and not key.is_tiled
        if not self._is_raw:
            check_piece(name, self._piece_shape, self._contiguous * key.dtype.itemsize)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        *outer, rows, columns, _ = index
        window = Window(rows.start, columns.start, rows.stop, columns.stop)
        number, depth = divmod(
            int(np.ravel_multi_index(outer, self._outer_shape)) if outer else 0, self._depth
        )
        planes = [self._read(number, sample * self._depth + depth, window) for sample in range(self._planar)]
        pixels = planes[0] if len(planes) == 1 else np.concatenate(planes, axis=2)
        if self._is_palette:
            palette = self._key.colormap.T
            return (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)[
                pixels[..., 0].astype(np.intp)
            ]
        if self._key.photometric == PHOTOMETRIC.YCBCR and self._key.compression not in _DECODED_AS_RGB:
            import cv2

            return cv2.cvtColor(pixels[..., [0, 2, 1]], cv2.COLOR_YCrCb2RGB)
        if self._is_cmyk:
            full = np.iinfo(self.dtype).max if self.dtype.kind == "u" else 1.0
            light = (full - pixels[..., :3].astype(np.float32)) * (1 - pixels[..., 3:4] / np.float32(full))
            return (light + 0.5 * (self.dtype.kind == "u")).astype(self.dtype)
        if self._is_premultiplied:
            full = np.iinfo(self.dtype).max if self.dtype.kind in "ui" else 1.0
            colours = pixels[..., :-1] * (np.float32(full) / np.maximum(pixels[..., -1:], np.float32(1e-6)))
            colours = np.minimum(colours + 0.5 * (self.dtype.kind in "ui"), full).astype(self.dtype)
            return np.concatenate([colours, pixels[..., -1:]], axis=2)
        return 2**self._key.bitspersample - 1 - pixels if self.is_inverted else pixels

    def check_complete(self) -> None:
        """Notice a file that was cut short now, not in the middle of an analysis."""
        for number in {0, math.prod(self._outer_shape) // self._depth - 1}:
            page, shift = self._page(number)
            ends = np.add(page.dataoffsets, page.databytecounts, dtype=np.float64) + shift
            if not len(ends) or ends.max() > page.parent.filehandle.size:
                raise damaged(self._name, "its pixels end beyond the end of the file")

    def _page(self, number: int) -> tuple[Any, int]:
        """The page, and how far behind its pixels the wanted ones lie: large ImageJ files list one page."""
        with self._lock:
            if self._series.is_truncated:
                return self._key, number * self._key.nbytes
            page = self._series[number]
        if page is None:
            raise damaged(self._name, "a plane, or a file that belongs to it, is missing")
        return page, 0

    def _read(self, number: int, layer: int, window: Window) -> np.ndarray:
        page, shift = self._page(number)
        if self._is_raw:
            return self._read_raw(page, shift, layer, window)
        rows, columns = self.shape[-3:-1]
        down, across = -(-rows // self._piece_shape[0]), -(-columns // self._piece_shape[1])

        def piece(row: int, column: int) -> np.ndarray:
            index = (layer * down + row) * across + column
            offset, count = int(page.dataoffsets[index]), int(page.databytecounts[index])
            return self._pieces.get(
                (id(self), number, index), lambda: self._decode(page, index, offset, count)
            )

        return assemble(window, self._piece_shape, self._contiguous, self._key.dtype, piece)

    def _decode(self, page: Any, index: int, offset: int, count: int) -> np.ndarray:
        key = self._key
        if offset == 0 or count == 0:  # a tile that was never scanned
            is_white = key.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and key.dtype.kind == "u"
            blank = np.full((1, 1, 1), np.iinfo(key.dtype).max if is_white else 0, key.dtype)
            return np.broadcast_to(blank, (*self._piece_shape, self._contiguous))
        data = self._bytes(page, offset, count)
        if self._is_in_jpeg_planes:  # Bio-Formats calls them YCbCr, though they are red, green and blue
            import imagecodecs

            return imagecodecs.jpeg_decode(data, tables=page.jpegtables, header=key.jpegheader)[..., None]
        return key.decode(data, index, jpegtables=page.jpegtables, jpegheader=key.jpegheader)[0][0]

    def _read_raw(self, page: Any, shift: int, layer: int, window: Window) -> np.ndarray:
        rows, columns = self.shape[-3:-1]
        dtype = self._key.dtype.newbyteorder(page.parent.byteorder)
        pixel_bytes = self._contiguous * dtype.itemsize
        start = (
            int(page.dataoffsets[0])
            + shift
            + ((layer * rows + window.top) * columns + window.left) * pixel_bytes
        )
        height, width = window.shape
        if width == columns:
            data = self._bytes(page, start, height * width * pixel_bytes)
        else:
            starts = range(start, start + height * columns * pixel_bytes, columns * pixel_bytes)
            data = b"".join(self._bytes(page, at, width * pixel_bytes) for at in starts)
        return np.frombuffer(data, dtype).reshape(height, width, self._contiguous)

    def _bytes(self, page: Any, offset: int, count: int) -> bytes:
        with self._lock:
            file = page.parent.filehandle
            if offset + count > file.size:
                raise damaged(self._name, "its pixels end beyond the end of the file")
            if file.closed:  # another file of a multi-file OME-TIFF
                file.open()
            file.seek(offset)
            return file.read(count)


def recent_pieces_for(series: Any) -> Pieces:
    """Strips span the picture's width, so a whole band of them must stay decoded."""
    key = series.keyframe
    if key.is_tiled:
        return SharedPieces()
    band_bytes = series.nbytes * min(max(_BAND_ROWS, 2 * key.rowsperstrip) / key.imagelength, 1)
    return (
        SharedPieces() if band_bytes <= DEFAULT_BYTES else RecentPieces(int(min(band_bytes, MAX_PIECE_BYTES)))
    )


def _without_samples(outer: list[tuple[str, int]], samples: int, axes: str) -> tuple[tuple[int, ...], str]:
    kept = list(outer)
    at = max((i for i, (_, size) in enumerate(kept) if size == samples), default=None)
    if at is None:
        raise ValueError(f"its axes {axes} do not fit its pages")
    del kept[at]
    return tuple(size for _, size in kept), "".join(axis for axis, _ in kept)
