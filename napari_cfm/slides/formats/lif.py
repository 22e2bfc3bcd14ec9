"""Leica LIF. Its pixels are never compressed, so windows are read straight from the file."""

import math
from pathlib import Path
from typing import Any

import liffile
import numpy as np

from napari_cfm.slides.arrays import ArraySource, Stacked
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.pixel_size import in_microns
from napari_cfm.slides.source import Source, choose_scene, damaged, no_picture

_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T", "10": "M"}  # M: the unjoined tiles of a mosaic
_COLOUR_TAGS = ["1", "2", "3"]  # red, green, blue
_DESCRIPTION = "./Data/Image/ImageDescription"


def open_source(path: Path, options: SlideOptions) -> Source:
    with liffile.LifFile(path) as file:
        images: list[Any] = [image for image in file.images if not image.is_flim]
        if not images:
            raise damaged(path.name, "it lists no picture")
        pictures = [
            image for image in images if [axis for axis in image.dims if axis != "S"][-2:] == ["Y", "X"]
        ]
        if not pictures:
            raise no_picture(path.name, "only line or XZ scans")
        scenes = [(image, tile) for image in pictures for tile in range(image.sizes.get("M", 1))]
        scene = choose_scene(path.name, options, [image.sizes["Y"] * image.sizes["X"] for image, _ in scenes])
        image, tile = scenes[scene]
        channels = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
        is_rgb = sorted(each.get("ChannelTag", "") for each in channels) == _COLOUR_TAGS
        if is_rgb:
            channels.sort(key=lambda each: each.get("ChannelTag"))
        dimensions: dict[str, Any] = {
            _AXES[each.get("DimID")]: each
            for each in image.xml_element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription")
            if each.get("DimID") in _AXES
        }
        start = image.memory_block.offset + tile * int(dimensions.pop("M", {}).get("BytesInc", 0))
        planes = [
            _mapped(path, start + int(each.get("BytesInc")), image.dtype, dimensions) for each in channels
        ]
        return ArraySource(
            path.name,
            [Stacked(planes)],
            "C" + "".join(dimensions),
            options,
            channels=_dyes(image, len(channels)) or [each.get("LUTName") for each in channels],
            is_rgb=is_rgb,
            format="Leica LIF",
            mpp_yx=(_pixel_size(dimensions["Y"]), _pixel_size(dimensions["X"])),
            scenes=tuple(
                each.name + (f", tile {at + 1}" if "M" in each.sizes else "") for each, at in scenes
            ),
            scene=scene,
            is_fluorescence=not is_rgb and len(channels) > 1,
        )


def _mapped(path: Path, start: int, dtype: np.dtype, dimensions: dict[str, Any]) -> np.ndarray:
    shape = [int(each.get("NumberOfElements")) for each in dimensions.values()]
    strides = [int(each.get("BytesInc")) for each in dimensions.values()]
    end = (
        start
        + sum((length - 1) * stride for length, stride in zip(shape, strides, strict=True))
        + dtype.itemsize
    )
    if start < 0 or end > path.stat().st_size or not math.prod(shape):
        raise damaged(path.name, "its pixels end beyond the end of the file")
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), start, strides)


def _pixel_size(dimension: Any) -> float | None:
    """The length runs from the first pixel's centre to the last one's."""
    steps = int(dimension.get("NumberOfElements")) - 1
    return in_microns(float(dimension.get("Length", 0)) / max(steps, 1), dimension.get("Unit"))


def _dyes(image: Any, count: int) -> list[str]:
    """The dyes' names, where the file has exactly one for each channel."""
    stated = [
        each.findtext("Value", "")
        for each in image.xml_element.iterfind(f"{_DESCRIPTION}/Channels/ChannelDescription/ChannelProperty")
        if each.findtext("Key") == "DyeName"
    ]
    detected = dict.fromkeys(each.get("DyeName") for each in image.xml_element.iter("MultiBand"))
    for names in (stated, [name for name in detected if name]):
        if len(names) == count and all(names):
            return [name.rpartition("/")[2] for name in names]
    return []
