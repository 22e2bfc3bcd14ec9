"""An image that is already a napari layer, as a Slide."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.arrays import Stacked, guess_axes
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.pixel_size import PLAUSIBLE_MPP, in_microns
from napari_cfm.slides.slide import Slide

_COMPARED_PX = 512


class LayerImage(NamedTuple):
    """What is taken from the layer on the main thread, so that `open` can run on another."""

    name: str
    channels: dict[str, list[Any]]  # the levels of each layer that belongs to the picture
    is_rgb: bool
    mpp: float | None
    path: Path | None

    @classmethod
    def of(cls, layer: Any, others: Sequence[Any] = ()) -> LayerImage:
        """Grey layers among `others` that lie exactly on a grey `layer` are its further channels."""
        group = [each for each in others if each is layer or _is_channel_of(each, layer)] or [layer]
        path = Path(layer.source.path) if layer.source.path else None
        channels = {each.name: list(each.data) if each.multiscale else [each.data] for each in group}
        return cls(layer.name, channels, layer.rgb, _layer_mpp(layer), path)

    @property
    def axes(self) -> str:
        shape = next(iter(self.channels.values()))[0].shape
        if self.is_rgb:
            return _outer_axes(len(shape) - 3) + "YXS"
        if len(self.channels) > 1:
            return "C" + _outer_axes(len(shape) - 2) + "YX"
        return guess_axes(self.name, shape)

    @property
    def is_shown_as_picture(self) -> bool:
        """False for channels that come last: napari then takes them for the columns."""
        return self.is_rgb or self.axes.endswith("YX")

    def open(self) -> Slide:
        if len(self.channels) == 1:
            [levels] = self.channels.values()
            slide = Slide.from_array(levels, self.mpp, self.name, axes=self.axes)
            return self._file_of(slide) or slide
        stacks = [
            np.stack(level) if all(type(each) is np.ndarray for each in level) else Stacked(level)
            for level in zip(*self.channels.values(), strict=True)
        ]
        return Slide.from_array(stacks, self.mpp, self.name, channels=list(self.channels), axes=self.axes)

    def _file_of(self, slide: Slide) -> Slide | None:
        """The layer's file, if it shows the same: it knows more, and a project can find it again."""
        if self.path is None:
            return None
        with suppress(CfmError):
            file = open_slide(self.path)
            top, left = (max(length - _COMPARED_PX, 0) // 2 for length in slide.shape)
            middle = Window(top, left, top + _COMPARED_PX, left + _COMPARED_PX)
            if file.shape == slide.shape and np.array_equal(file.read(middle), slide.read(middle)):
                return file if file.mpp or not self.mpp else file.with_options(mpp=self.mpp)
        return None


def _outer_axes(count: int) -> str:
    return ("Q" * count + "TZ")[-count:] if count else ""


def _is_channel_of(other: Any, layer: Any) -> bool:
    return (
        not layer.rgb
        and not other.rgb
        and other.source.path == layer.source.path
        and np.array_equal(other.level_shapes, layer.level_shapes)
        and np.array_equal(other.extent.world, layer.extent.world)
    )


def _layer_mpp(layer: Any) -> float | None:
    """A scale without a unit of length could mean anything, so it gives None."""
    leading = (0,) * (layer.ndim - 2)
    corner, down, right = (
        np.asarray(layer.data_to_world((*leading, *at))) for at in ((0, 0), (1, 0), (0, 1))
    )
    size = np.sqrt(np.linalg.norm(down - corner) * np.linalg.norm(right - corner))
    mpp = in_microns(f"{size:.7g}", layer.units[-1])
    return mpp if mpp and PLAUSIBLE_MPP[0] <= mpp <= PLAUSIBLE_MPP[1] else None
