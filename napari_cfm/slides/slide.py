"""One picture of tissue, of any size, read lazily."""

import hashlib
import math
import uuid
from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.slides import intensity
from napari_cfm.slides.arrays import ArraySource, LazyArray, guess_axes
from napari_cfm.slides.display import display_arrays
from napari_cfm.slides.options import IHC, NO_CHANNEL, Modality, SlideOptions, family_of
from napari_cfm.slides.pixel_size import stated_mpp
from napari_cfm.slides.pyramid import Pyramid, plan_levels
from napari_cfm.slides.resample import mirrored, resampled
from napari_cfm.slides.source import Layout, Source
from napari_cfm.slides.stain_guess import StainGuess

ORDINARY_PX = 36 * 10**6
"""Up to here a picture is an ordinary image, analysed everywhere and mapped at full size."""

_READ_VERSION = 1  # raise it when `read` changes, so that cached features are not reused
_LEVEL_TOLERANCE = 1.02  # a level this much too coarse still serves, and saves reading a finer one
# Beyond the nuclei's scale more is harmless, and the first reduced level of a 0.263 µm scan then serves.
_COARSE_MPP, _COARSE_TOLERANCE = 0.9, 1.06
_guesses: WeakKeyDictionary[Source, StainGuess] = WeakKeyDictionary()


class Slide:
    """A lazy pyramid that knows its pixel size, stain and channels. See `open_slide` and `from_array`.

    Attributes:
        shape: rows and columns at full size.
        mpp: µm per pixel, or None if it is unknown.
        channels: the names of the file's channels.
        nuclear_channel, cytoplasm_channel: indices into `channels`; None for bright field.
        pyramid: the levels of what `read` returns.
        notes: what the user should know about how the file was read.
    """

    def __init__(
        self,
        name: str,
        path: Path | None,
        options: SlideOptions,
        open_source: Callable[[SlideOptions], Source],
        fingerprint: Callable[[], str],
        source: Source | None = None,
    ) -> None:
        self.name, self.path, self.options = name, path, options
        self._open_source, self._fingerprint = open_source, fingerprint
        self._source = source or open_source(options)
        self.layout: Layout = self._source.layout
        self.shape: tuple[int, int] = self.layout.level_shapes[0]
        self.channels: tuple[str, ...] = self.layout.channels
        self.stated_mpp, size_notes = stated_mpp(self.layout)
        self.mpp: float | None = options.mpp or self.stated_mpp
        self.notes: list[str] = self.layout.notes + ([] if options.mpp else size_notes)

        sample, self.modality = intensity.sample_and_modality(self._source, options.modality)
        self._sample_digest = hashlib.sha256(sample.tobytes()).hexdigest()
        self.is_grey = intensity.is_grey(sample)
        if self.is_grey and not options.modality:
            self.notes += intensity.doubt_about_grey(self.layout, sample, self.modality)
        self.nuclear_channel: int | None = None
        self.cytoplasm_channel: int | None = None
        if self.is_fluorescence:
            self.ranges = [intensity.signal_range(values) for values in sample.T]
            self._analysed = self._choose_channels(sample)
        elif len(self.channels) in (1, 3):
            self.ranges = [(0.0, intensity.white_level(sample))] * len(self.channels)
            self._analysed = intensity.colour_order(self.channels) or list(range(len(self.channels)))
            if self.modality == "he" and not options.modality:
                self.modality = self.stain_guess.stain
            if self.layout.plane_count > 1 and options.plane is None and options.projection == "max":
                self.notes.append(
                    "Projecting a bright-field stack fades its stain. Choose the sharpest plane."
                )
        else:
            raise CfmError(
                f"{name}: has {len(self.channels)} channels, so it is not a colour picture of a stain. "
                "Choose fluorescence as its stain."
            )
        if self.projection:
            self.notes.append(self.projection)
        self.pyramid = self._make_pyramid()

    @classmethod
    def from_array(
        cls,
        array: Any,
        mpp: float | None = None,
        name: str = "image",
        modality: str | None = None,
        channels: Sequence[str] | None = None,
        *,
        axes: str | None = None,
        **options: Any,
    ) -> "Slide":
        """Wrap (rows, columns[, channels]), or a list of such levels, finest first. Lazy arrays stay lazy.

        Other layouts are guessed, unless `axes` names them with letters from "TZCYXS" (S is RGB).
        """
        levels = list(array) if isinstance(array, Sequence) else [array]
        if not levels or not all(hasattr(level, "shape") for level in levels):
            raise CfmError(f"{name}: is not an array of pixels. Pass a NumPy, Dask or Zarr array.")
        is_colour = channels is not None and [each.lower() for each in channels] == ["red", "green", "blue"]
        names = () if channels is None or is_colour else channels
        axes = axes or guess_axes(name, levels[0].shape, len(names) or None)
        return cls(
            name,
            None,
            SlideOptions().changed(name, mpp=mpp, modality=modality, **options),
            partial(ArraySource, name, levels, axes, channels=names, format="array"),
            cache(partial(_array_fingerprint, levels[0], axes)),
        )

    def with_options(self, **changes: Any) -> "Slide":
        """The same file with other `SlideOptions`; None restores a default."""
        options = self.options.changed(self.name, **changes)
        source = self._source if options.picture == self.options.picture else None
        return Slide(self.name, self.path, options, self._open_source, self._fingerprint, source)

    def __repr__(self) -> str:
        return f"<Slide {self.name!r}: {self.shape[1]} x {self.shape[0]} px, {self.modality}, mpp={self.mpp}>"

    @property
    def is_fluorescence(self) -> bool:
        return self.modality == "fluorescence"

    @property
    def is_ihc(self) -> bool:
        return self.modality in IHC

    @property
    def stain_family(self) -> Modality:
        return family_of(self.modality)

    @cached_property
    def stain_guess(self) -> StainGuess:
        """What its colours suggest, whatever was chosen. It means something in bright field only."""
        if self.is_fluorescence or len(self.channels) != 3 or self.is_grey:
            return StainGuess()
        if self._source not in _guesses:
            _guesses[self._source] = intensity.guessed_stain(self._source, self.ranges[0][1])
        return _guesses[self._source]

    @cached_property
    def apparent_modality(self) -> Modality:
        """The stain that its pixels suggest, whatever was chosen."""
        if not self.options.modality:
            return self.modality
        kind = intensity.sample_and_modality(self._source, None)[1]
        return self.stain_guess.stain if kind == "he" else kind

    @property
    def projection(self) -> str:
        """A sentence if several planes are merged into the picture."""
        if self.layout.plane_count == 1 or self.options.plane is not None:
            return ""
        kind = "brightest value" if self.options.projection == "max" else "mean"
        return (
            f"Its {self.layout.plane_count} planes are projected into one picture, by their {kind}, "
            "so cells that lie above each other merge."
        )

    @property
    def is_whole_slide(self) -> bool:
        return math.prod(self.shape) > ORDINARY_PX

    @property
    def scan_origin(self) -> tuple[int, int]:
        """Where pixel (0, 0) lies on the scanner's canvas. As in QuPath, that is the bounds' corner."""
        return self.layout.scan_origin

    @cached_property
    def content_id(self) -> str:
        """Changes with the file's content and with every choice that changes `read`."""
        picture = self.layout.scene, *self.options.picture[1:]
        parts = (
            _READ_VERSION,
            self._fingerprint(),
            self._sample_digest,
            picture,
            self.is_fluorescence,
            self._analysed,
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]

    def shape_at(self, downsample: float) -> tuple[int, int]:
        """The shape of the analysis grid, whose last pixel may overhang the image."""
        rows, columns = (max(math.ceil(length / downsample - 1e-6), 1) for length in self.shape)
        return rows, columns

    def read(self, window: Window, downsample: float = 1.0) -> np.ndarray:
        """uint8 (rows, columns, channels) of a window of the image reduced by `downsample`.

        The window is in those reduced pixels, and is mirrored beyond the image. Channels are RGB for bright
        field, and (nuclear, cytoplasm), bright on black, for fluorescence. Any two reads agree exactly where
        they overlap. Thread-safe.
        """
        return self._read(self.pyramid, Window(*map(int, window)), downsample)

    def read_channels(self, window: Window, downsample: float = 1.0) -> np.ndarray:
        """As `read`, with all the channels of a fluorescence image, as float32 of their stored values."""
        return np.dstack([self._read(each, window, downsample) for each in self.display_pyramids]).astype(
            np.float32
        )

    def _read(self, pyramid: Pyramid, window: Window, downsample: float) -> np.ndarray:
        if window.is_empty:
            return np.zeros((*window.shape, pyramid.channels), pyramid.dtype)
        levels, is_coarse = pyramid.levels, downsample * (self.mpp or 0) > _COARSE_MPP
        coarsest = downsample * (_COARSE_TOLERANCE if is_coarse else _LEVEL_TOLERANCE)
        index = max((i for i, each in enumerate(levels) if max(each.downsample) <= coarsest), default=0)
        step = downsample / levels[index].downsample[0], downsample / levels[index].downsample[1]
        read_inside = partial(resampled, partial(pyramid.read, index), levels[index].shape, step=step)
        return np.require(
            mirrored(read_inside, self.shape_at(downsample), window), requirements=["C", "W", "O"]
        )

    def read_rgb(self, window: Window, downsample: float = 1.0) -> np.ndarray:
        """As `read`, for the eye: fluorescence has blue nuclei and green cytoplasm."""
        pixels = self.read(window, downsample)
        if not self.is_fluorescence:
            return pixels
        colours = np.array([[0.15, 0.3, 1.0], [0.1, 0.8, 0.1]], np.float32)
        return np.minimum(pixels @ colours, 255).astype(np.uint8)

    def thumbnail(self, max_side_px: int = 1024, progress: Progress = silent) -> tuple[np.ndarray, float]:
        """The whole picture as uint8 RGB, never enlarged, and its downsample."""
        downsample = max(max(self.shape) / max_side_px, 1.0)
        self.build_overview(progress)
        return self.read_rgb(Window.whole(self.shape_at(downsample)), downsample), downsample

    def build_overview(self, progress: Progress = silent) -> None:
        """Make the coarse levels that a huge file lacks. Otherwise it returns at once."""
        self.pyramid.build(progress)

    @cached_property
    def display_pyramids(self) -> list[Pyramid]:
        """One of RGB for bright field; for fluorescence, one for each channel, with its stored values."""
        if not self.is_fluorescence:
            return [self.pyramid]
        return [
            Pyramid(
                self.pyramid.levels,
                partial(self._source.read, channels=[channel]),
                1,
                self.layout.dtype,
                partial("{0.content_id} channel {1}".format, self, channel),
            )
            for channel in range(len(self.channels))
        ]

    @cached_property
    def display_levels(self) -> list[list[Any]]:
        """For each of `display_pyramids`, what a viewer takes: see `display_arrays`."""
        return [
            display_arrays(pyramid, preload=not self.is_fluorescence or index in self.shown_channels)
            for index, pyramid in enumerate(self.display_pyramids)
        ]

    @property
    def shown_channels(self) -> list[int]:
        """All of a few channels; of many, those that are analysed."""
        return list(range(len(self.channels))) if len(self.channels) <= 4 else self._analysed

    def build_display(self, progress: Progress = silent) -> None:
        """As `build_overview`, for `display_levels`, which until then may hold sketches."""
        pyramids = self.display_pyramids
        chosen = self.shown_channels if self.is_fluorescence else [0]
        for done, index in enumerate(chosen):
            pyramids[index].build(portion(progress, done / len(chosen), (done + 1) / len(chosen)))
            self.display_levels[index] = display_arrays(pyramids[index])

    @property
    def levels(self) -> list[LazyArray]:
        """Lazy (rows, columns, channels) arrays for display, finest first: see `display_pyramids`."""
        pyramids = self.display_pyramids

        def read(index: int, window: Window) -> np.ndarray:
            return np.concatenate([pyramid.read_quickly(index, window) for pyramid in pyramids], axis=2)

        count = sum(pyramid.channels for pyramid in pyramids)
        return [
            LazyArray((*level.shape, count), pyramids[0].dtype, partial(read, index))
            for index, level in enumerate(self.pyramid.levels)
        ]

    def _choose_channels(self, sample: np.ndarray) -> list[int]:
        nuclear, cytoplasm = self.options.nuclear_channel, self.options.cytoplasm_channel
        given = None if nuclear is None else self._channel_index(nuclear)
        self.nuclear_channel, self.cytoplasm_channel = intensity.guess_channels(self.layout, sample, given)
        name = self.channels[self.nuclear_channel]
        if nuclear is None and len(self.channels) > 1 and not intensity.is_nuclear_name(name):
            self.notes.append(f"{name} is taken for the nuclear channel; choose another if that is wrong.")
        if cytoplasm is not None:
            is_none = str(cytoplasm).lower() == NO_CHANNEL
            self.cytoplasm_channel = None if is_none else self._channel_index(cytoplasm)
        return [each for each in (self.nuclear_channel, self.cytoplasm_channel) if each is not None]

    def _channel_index(self, choice: int | str) -> int:
        """An int is an index. Text is a name, or else a channel's number as users count, from 1."""
        names = [name.casefold() for name in self.channels]
        if isinstance(choice, int):
            index = choice
        elif (text := choice.strip().casefold()) in names:
            index = names.index(text)
        else:
            index = int(text) - 1 if text.isdecimal() else -1
        if not 0 <= index < len(names):
            raise CfmError(
                f"{self.name}: has no channel {choice!r}. Choose from: {', '.join(self.channels)}."
            )
        return index

    def _make_pyramid(self) -> Pyramid:
        ranges = [self.ranges[channel] for channel in self._analysed]
        read = partial(_read_as_bytes, self._source, self._analysed, ranges, self.is_fluorescence)
        channels = 2 if self.is_fluorescence else 3
        return Pyramid(plan_levels(self.layout), read, channels, np.dtype(np.uint8), lambda: self.content_id)


def _read_as_bytes(
    source: Source,
    channels: list[int],
    ranges: list[tuple[float, float]],
    is_fluorescence: bool,
    level: int,
    window: Window,
) -> np.ndarray:
    """What is analysed. Transparent pixels become background."""
    alpha = [len(source.layout.channels)] if source.layout.has_alpha else []
    stored = source.read(level, window, channels + alpha)
    if alpha and stored.shape[2] == 4 and stored.dtype == np.uint8:
        import cv2

        colours = cv2.cvtColor(np.ascontiguousarray(stored), cv2.COLOR_RGBA2RGB)  # NumPy copies bytewise
    else:
        colours = stored[..., : len(channels)]
    pixels = intensity.to_bytes(colours, ranges)
    if alpha:
        opaque = 255 if stored.dtype == np.uint8 else ranges[0][1]
        if stored[..., -1].min() < opaque:
            opacity = np.clip(stored[..., -1:].astype(np.float32) / opaque, 0, 1)
            pixels = (pixels * opacity + (0 if is_fluorescence else 255) * (1 - opacity) + 0.5).astype(
                np.uint8
            )
    if len(channels) > 1:
        return pixels
    return np.concatenate([pixels, np.zeros_like(pixels)] if is_fluorescence else [pixels] * 3, axis=2)


def _array_fingerprint(array: Any, axes: str) -> str:
    """A lazy array is too costly to hash, so its results are cached only while the Slide lives."""
    if not isinstance(array, np.ndarray) or array.nbytes > 2**30:
        return uuid.uuid4().hex
    digest = hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()
    return f"{digest} {array.shape} {array.dtype} {axes}"
