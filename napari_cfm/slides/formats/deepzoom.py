"""DeepZoom: a small XML file, `a.dzi`, beside the folder `a_files` of tiles, with a folder for each level."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from defusedxml import ElementTree

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.folders import tile_folder
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.pieces import SharedPieces, assemble
from napari_cfm.slides.pixel_size import in_microns
from napari_cfm.slides.source import RGB, Layout, Source, check_choice, check_piece, damaged

_SMALLEST_LEVEL_PX = 256
_LARGEST_XML_BYTES = 2**22


class DeepZoomSource(Source):
    """A missing tile is glass, since writers may skip blank ones."""

    def __init__(self, path: Path, options: SlideOptions) -> None:
        check_choice(path.name, "scene", options.scene or 0, 1)
        image = ElementTree.fromstring(_start_of(path))
        size = next(each for each in image if each.tag.endswith("Size"))
        shape = int(size.attrib["Height"]), int(size.attrib["Width"])
        self._side, self._overlap = int(image.attrib["TileSize"]), int(image.attrib.get("Overlap", 0))
        self._ending, self._folder = image.attrib["Format"], tile_folder(path)
        if self._side < 16 or not 0 <= self._overlap < self._side or not self._ending.isalnum():
            raise damaged(path.name, "its tiles are described wrongly")
        check_piece(path.name, (self._side, self._side), 3)
        self._finest = math.ceil(math.log2(max(*shape, 1)))
        if not (self._folder / str(self._finest)).is_dir():
            raise CfmError(
                f"{path.name}: its tiles in {self._folder.name}/{self._finest} are missing. "
                "Keep the file and its folder side by side."
            )
        shapes = [shape]
        while (
            max(shapes[-1]) > _SMALLEST_LEVEL_PX and (self._folder / str(self._finest - len(shapes))).is_dir()
        ):
            shapes.append((-(-shapes[-1][0] // 2), -(-shapes[-1][1] // 2)))
        self._recent = SharedPieces()
        layout = Layout(
            format="DeepZoom",
            level_shapes=shapes,
            level_downsamples=[(2.0**level, 2.0**level) for level in range(len(shapes))],
            dtype=np.dtype(np.uint8),
            channels=RGB,
            is_rgb=True,
            mpp_yx=_pixel_size(self._folder / "vips-properties.xml", shape[1]),
        )
        super().__init__(path.name, layout, options)

    def read_plane(self, level: int, plane: int, window: Window, channels: Sequence[int]) -> np.ndarray:
        def tile(row: int, column: int) -> np.ndarray:
            return self._recent.get((level, row, column), lambda: self._read_tile(level, row, column))

        pixels = assemble(window, (self._side, self._side), 3, np.uint8, tile)
        return pixels if list(channels) == [0, 1, 2] else pixels[..., list(channels)]

    def _read_tile(self, level: int, row: int, column: int) -> np.ndarray:
        side, name = self._side, f"{self._finest - level}/{column}_{row}.{self._ending}"
        whole = Window.whole(self.layout.level_shapes[level])
        rows, columns = (
            Window(row * side, column * side, (row + 1) * side, (column + 1) * side).overlap(whole).shape
        )
        try:
            content = np.frombuffer((self._folder / name).read_bytes(), np.uint8)
        except FileNotFoundError:
            if not self._folder.is_dir():
                raise
            return np.full((rows, columns, 3), 255, np.uint8)
        pixels = cv2.imdecode(content, cv2.IMREAD_UNCHANGED) if len(content) else None
        top, left = self._overlap * (row > 0), self._overlap * (column > 0)
        if pixels is None or pixels.shape[0] < top + rows or pixels.shape[1] < left + columns:
            raise damaged(self.name, f"the tile {name} cannot be read")
        return _as_rgb(pixels)[top : top + rows, left : left + columns]


def open_source(path: Path, options: SlideOptions) -> Source:
    return DeepZoomSource(path, options)


def _as_rgb(stored: np.ndarray) -> np.ndarray:
    """Transparent pixels become glass."""
    pixels = stored if stored.dtype == np.uint8 else (stored >> 8).astype(np.uint8)
    if pixels.ndim == 2:
        return cv2.cvtColor(pixels, cv2.COLOR_GRAY2RGB)
    if pixels.shape[2] == 4:
        pixels = (255.5 - (255 - pixels[..., :3]) * (pixels[..., 3:] / np.float32(255))).astype(np.uint8)
    return cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB)


def _start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_LARGEST_XML_BYTES)


def _pixel_size(properties: Path, width: int) -> tuple[float | None, float | None]:
    """DeepZoom has none, but libvips keeps the scanner's. It does not hold for a slide that was resized."""
    with suppress(OSError, ValueError, ElementTree.ParseError):
        entries = ElementTree.fromstring(_start_of(properties)).iterfind(".//{*}property")
        stated = {each.findtext("{*}name"): each.findtext("{*}value") for each in entries}
        widths = (stated.get(name) for name in ("openslide.level[0].width", "openslide.bounds-width"))
        if str(width) in widths:
            return in_microns(stated.get("openslide.mpp-y"), "µm"), in_microns(
                stated.get("openslide.mpp-x"), "µm"
            )
    return None, None
