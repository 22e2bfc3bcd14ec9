"""What every file format offers: the stored pixels of one picture, level by level."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.options import SlideOptions

MAX_SIDE_PX = 1_000_000
MAX_CHANNELS = 128
MAX_PIECE_BYTES = 540 * 10**6  # the most that is decoded at once: 180 megapixels of 8-bit RGB
MAX_PROJECTED_PLANES = 2000
RGB = ("Red", "Green", "Blue")
UNTRIED = "No real file of this format was tried. Compare the picture and its pixel size with the scanner's."
UNAPPLIED_PROFILE = "Its colour profile is not applied, so colours may differ from the scanner's viewer."


@dataclass
class Layout:
    """What a file says about its picture."""

    format: str
    level_shapes: list[tuple[int, int]]
    dtype: np.dtype
    channels: tuple[str, ...]
    is_rgb: bool = False
    has_alpha: bool = False  # opacity is then channel number len(channels)
    mpp_yx: tuple[float | None, float | None] = (None, None)
    level_downsamples: list[tuple[float, float]] = field(default_factory=list)  # empty: from the shapes
    scenes: tuple[str, ...] = ("",)
    scene: int = 0
    time_count: int = 1
    plane_count: int = 1
    scan_origin: tuple[int, int] = (0, 0)
    centre_on_glass_um: tuple[float, float] | None = None  # Hamamatsu's: (y, x) from the glass's middle
    is_fluorescence: bool = False  # the file says so, whatever the pixels look like
    description: str = ""  # the free text of an OME image
    notes: list[str] = field(default_factory=list)


class Source(ABC):
    """One scene and time point of a file, with one plane or a projection. Reads are thread-safe."""

    def __init__(self, name: str, layout: Layout, options: SlideOptions) -> None:
        self.name, self.layout, self.options = name, layout, options
        rows, columns = layout.level_shapes[0]
        if min(rows, columns) < 2:
            raise no_picture(name, f"only {columns} x {rows} pixels")
        if max(rows, columns) > MAX_SIDE_PX:
            raise CfmError(
                f"{name}: {columns:,} x {rows:,} pixels is beyond the limit of {MAX_SIDE_PX:,} a side. "
                "Export a part of it."
            )
        if not 0 < len(layout.channels) <= MAX_CHANNELS:
            raise CfmError(
                f"{name}: has {len(layout.channels)} channels, and the limit is {MAX_CHANNELS}. "
                "Export the channels that you need."
            )
        if layout.dtype.kind not in "uif":
            raise CfmError(f"{name}: holds {layout.dtype} values, not intensities. Export it as OME-TIFF.")
        check_choice(name, "time point", options.time, layout.time_count)
        check_choice(name, "plane", options.plane or 0, layout.plane_count)
        if options.plane is None and layout.plane_count > MAX_PROJECTED_PLANES:
            raise CfmError(
                f"{name}: has {layout.plane_count:,} planes, and at most {MAX_PROJECTED_PLANES:,} "
                "can be projected. Choose one plane."
            )

    @abstractmethod
    def read_plane(self, level: int, plane: int, window: Window, channels: Sequence[int]) -> np.ndarray:
        """(rows, columns, channels) of a window that lies inside the level."""

    def read(self, level: int, window: Window, channels: Sequence[int]) -> np.ndarray:
        """As `read_plane`, for the chosen plane or projection. Not-a-number becomes 0."""
        chosen = self.options.plane
        planes = range(self.layout.plane_count) if chosen is None else [chosen]
        try:
            pixels = self._finite_plane(level, planes[0], window, channels)
            if len(planes) == 1:
                return pixels
            is_mean = self.options.projection == "mean"
            combine: Callable[..., np.ndarray] = np.add if is_mean else np.maximum
            total = pixels.astype(np.float64 if is_mean else pixels.dtype)
            for plane in planes[1:]:
                combine(total, self._finite_plane(level, plane, window, channels), out=total)
        except CfmError:
            raise
        except Exception as error:  # each decoder has its own exceptions
            raise damaged(self.name, error) from error
        if is_mean:
            total = total / len(planes) + (0 if pixels.dtype.kind == "f" else 0.5)
        return total.astype(pixels.dtype, copy=False)

    def _finite_plane(self, level: int, plane: int, window: Window, channels: Sequence[int]) -> np.ndarray:
        pixels = self.read_plane(level, plane, window, channels).astype(self.layout.dtype, copy=False)
        if pixels.dtype.kind != "f" or np.isfinite(pixels).all():
            return pixels
        return np.nan_to_num(pixels, posinf=0, neginf=0)


def working_dtype(stored: np.dtype) -> np.dtype:
    """The machine's byte order, and no type that OpenCV or the graphics card lacks."""
    if stored.kind == "b":
        return np.dtype(np.uint8)
    if stored.kind == "f" or (stored.kind in "ui" and (stored.itemsize > 2 or stored == np.int8)):
        return np.dtype(np.float32)
    return stored.newbyteorder("=")


def channel_names(names: Sequence[object], count: int) -> tuple[str, ...]:
    """Exactly `count` distinct names on one line each; a missing one is "Channel 1" and so on."""
    result: list[str] = []
    for index in range(min(count, MAX_CHANNELS + 1)):
        name = " ".join(str(names[index] or "").split()) if index < len(names) else ""
        name = name or f"Channel {index + 1}"
        result.append(f"{name} ({index + 1})" if name in result else name)
    return tuple(result) + ("",) * (count - len(result))


def choose_scene(name: str, options: SlideOptions, pixel_counts: Sequence[int]) -> int:
    """The chosen scene, else the first that is not much smaller than the largest (a label or preview)."""
    if options.scene is not None:
        check_choice(name, "scene", options.scene, len(pixel_counts))
        return options.scene
    return next(index for index, count in enumerate(pixel_counts) if 4 * count >= max(pixel_counts))


def check_choice(name: str, what: str, index: int, count: int) -> None:
    if index >= count:
        raise CfmError(f"{name}: has no {what} {index + 1}, only {count}. Choose one from 1 to {count}.")


def check_piece(name: str, shape: Sequence[int], bytes_per_pixel: int) -> None:
    """Refuse, before decoding, a picture that is stored in one piece and would not fit a laptop."""
    if shape[0] * shape[1] * bytes_per_pixel > MAX_PIECE_BYTES:
        raise CfmError(
            f"{name}: {shape[1]:,} x {shape[0]:,} pixels in one piece is beyond the limit of "
            f"{MAX_PIECE_BYTES // bytes_per_pixel / 1e6:.0f} megapixels. Save it as a tiled, pyramidal TIFF."
        )


def profile_notes(profile: bytes | None) -> list[str]:
    """For an embedded ICC profile. Models learn from stored colours, as other analysis programs read them."""
    is_standard = not profile or b"sRGB" in profile[:2000].replace(b"\0", b"")
    return [] if is_standard else [UNAPPLIED_PROFILE]


def damaged(name: str, cause: object) -> CfmError:
    detail = " ".join(str(cause).split())[:160] or type(cause).__name__
    return CfmError(f"{name}: is damaged or cut short ({detail}). Copy or export it again.")


def no_picture(name: str, content: str) -> CfmError:
    return CfmError(f"{name}: holds no XY picture ({content}). Choose a file with an ordinary XY image.")


def owning(close: Callable[[], object], make: Callable[[], Source]) -> Source:
    """`make()`, whose open file is closed when the source goes, or at once if making it fails."""
    try:
        source = make()
    except BaseException:
        close()
        raise
    weakref.finalize(source, close)
    return source
