"""TIFF in all its kinds: plain, pyramidal, OME, ImageJ, QPTIFF and LSM."""

import math
import re
import threading
from pathlib import Path
from typing import Any

import tifffile
from defusedxml import ElementTree

from napari_cfm.slides.arrays import ArraySource
from napari_cfm.slides.formats.tiff_pages import TiffLevel, recent_pieces_for
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.pixel_size import in_microns
from napari_cfm.slides.source import Source, choose_scene, damaged, no_picture, owning, profile_notes

Sizes = tuple[float | None, float | None]

_NOT_SCENES = ("thumbnail", "label", "macro", "map", "overview", "label image", "macro image")
_FORMAT_NAMES = {"ome": "OME-TIFF", "imagej": "ImageJ TIFF", "qpi": "QPTIFF", "lsm": "Zeiss LSM"}
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
_MAX_UNNAMED_CHANNELS = 8


def open_source(path: Path, options: SlideOptions) -> Source:
    file = tifffile.TiffFile(path)
    return owning(file.close, lambda: _source(path.name, file, options))


def _source(name: str, file: Any, options: SlideOptions) -> Source:
    if not len(file.pages) or not file.series:
        raise damaged(name, "it lists no picture")
    scenes = [each for each in file.series if (each.name or "").lower() not in _NOT_SCENES] or file.series
    if file.is_lsm:
        scenes = scenes[:1]
    scene = choose_scene(
        name, options, [each.keyframe.imagelength * each.keyframe.imagewidth for each in scenes]
    )
    series = scenes[scene]
    if "Y" not in series.axes or "X" not in series.axes:
        raise no_picture(name, f"its axes are {series.axes}")
    _check_described_planes(name, file, series)
    pieces, lock = recent_pieces_for(series), threading.Lock()
    is_colour_coded = series.kind not in ("ome", "lsm") and len(series) == 1
    levels = [TiffLevel(name, each, pieces, lock, is_colour_coded=is_colour_coded) for each in series.levels]
    levels = [
        each
        for each in levels
        if each.shape[:-3] == levels[0].shape[:-3] and each.samples == levels[0].samples
    ]
    for level in levels:
        level.check_complete()
    channels, mpp_yx = _metadata(file, series)
    key = series.keyframe
    extra = tuple(key.extrasamples)
    has_alpha = (
        len(extra) == 1 and extra[0] in (1, 2) and levels[0].samples in (2, 4) and "C" not in series.axes
    )
    is_rgb = (
        levels[0].is_rgb and not file.is_lsm and (levels[0].samples == 3 or has_alpha or "S" in series.axes)
    )
    return ArraySource(
        name,
        levels,
        _named_axes(levels[0]) + "YXS",
        options,
        channels=channels,
        is_rgb=is_rgb,
        has_alpha=has_alpha,
        format=_FORMAT_NAMES.get(series.kind, "TIFF"),
        mpp_yx=mpp_yx,
        scenes=tuple(each.name or "" for each in scenes),
        scene=scene,
        description=_ome_image(file, series).findtext("{*}Description", "") if series.kind == "ome" else "",
        is_fluorescence=file.is_lsm,
        notes=profile_notes(key.tags.valueof("InterColorProfile")),
    )


def _check_described_planes(name: str, file: Any, series: Any) -> None:
    """tifffile falls back to the pages that it finds, which would turn a cut stack into a smaller one."""
    if file.is_imagej and not file.is_ome:
        described = (file.imagej_metadata or {}).get("images", 1)
        if series.kind != "imagej" and described > len(file.pages):
            raise damaged(name, f"it has {len(file.pages)} of its {described} planes")


def _named_axes(level: TiffLevel) -> str:
    """An axis that the file does not name is channels if it is short, else planes, else time.

    Pages of colour count as time, so that unrelated pictures are not projected onto each other.
    """
    axes = list(level.outer_axes)
    for at in reversed(range(len(axes))):
        if axes[at] not in "TZC":
            could_be_channels = level.samples == 1 and level.shape[at] <= _MAX_UNNAMED_CHANNELS
            could_be_channels &= not level.is_inverted  # white is zero only in bright field
            order = "CZT" if could_be_channels else "TZ" if level.is_rgb else "ZT"
            free = [axis for axis in order if axis not in axes]
            axes[at] = free[0] if free and level.shape[at] > 1 and axes[at] in "QIE" else "Q"
    return "".join(axes)


def _metadata(file: Any, series: Any) -> tuple[list[object], Sizes]:
    """Channel names, and the pixel size from the most specific place that states one."""
    channels: list[object] = []
    sizes: Sizes = (None, None)
    if series.kind == "ome":
        channels, sizes = _ome(_ome_image(file, series).find("{*}Pixels"))
    elif file.is_imagej:
        metadata = file.imagej_metadata or {}
        labels = metadata.get("Labels")
        if isinstance(labels, list) and "C" in series.axes:
            channels = [str(label).partition("\n")[0] for label in labels]
        sizes = _resolution(series.keyframe, metadata.get("unit"))
    elif file.is_lsm:
        metadata = file.lsm_metadata or {}
        channels = (metadata.get("ChannelColors") or {}).get("ColorNames", [])
        sizes = in_microns(metadata.get("VoxelSizeY"), "m"), in_microns(metadata.get("VoxelSizeX"), "m")
    elif file.is_qpi:
        channels = [_qptiff_channel(page.aspage().description) for page in series]
    elif stated := re.search(r"\|\s*MPP\s*=\s*([\d.,]+)", series.keyframe.description):
        sizes = (in_microns(stated[1], "µm"),) * 2
    return channels, sizes if any(sizes) else _resolution(series.keyframe)


def _ome_image(file: Any, series: Any) -> Any:
    images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image")
    named = [image for image in images if image.get("Name") == series.name]
    index = next(index for index, each in enumerate(file.series) if each is series)
    return named[0] if len(named) == 1 else images[min(index, len(images) - 1)]


def _ome(pixels: Any) -> tuple[list[object], Sizes]:
    y, x = (
        in_microns(pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "YX"
    )
    return [each.get("Name") or each.get("Fluor") for each in pixels.iterfind("{*}Channel")], (y, x)


def _qptiff_channel(description: str) -> str:
    names = [re.search(f"<{tag}>([^<]+)</{tag}>", description) for tag in ("Biomarker", "Name")]
    return next((name[1] for name in names if name), "")


def _resolution(page: Any, unit: str | None = None) -> Sizes:
    unit = unit or _RESOLUTION_UNITS.get(int(page.tags.valueof("ResolutionUnit", 2)))
    sizes = []
    for tag in ("YResolution", "XResolution"):
        value = page.tags.valueof(tag, (0, 1))
        pixels, length = value[:2] if isinstance(value, tuple) else (value, 1)
        sizes.append(in_microns(length / pixels, unit) if pixels and math.isfinite(pixels) else None)
    return sizes[0], sizes[1]
