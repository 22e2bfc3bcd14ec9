"""ImageJ's selections: one `.roi` file, or the ROI Manager's zip of them."""

import logging
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from napari_cfm.annotations.formats.contents import FileContents
from napari_cfm.base.files import is_litter
from napari_cfm.base.text import first_bytes

_SIGNATURE = b"Iout"
_MAX_BYTES = 200 << 20
_AUTOMATIC_NAME = re.compile(r"\d+(-\d+)+")  # the ROI Manager names a selection after its place

logging.getLogger("roifile").addHandler(logging.NullHandler())


def is_imagej(found: FileContents) -> bool:
    head = first_bytes(found.path, 512)
    return head.startswith(_SIGNATURE) or (head.startswith(b"PK\x03\x04") and b".roi" in head.lower())


def read_imagej(found: FileContents) -> None:
    from roifile import ImagejRoi

    found.tool = "ImageJ"
    try:
        for file_name, content in _members(found):
            _read_selection(ImagejRoi.frombytes(content), file_name, found)
    except (
        zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, RuntimeError,
        ValueError, TypeError, IndexError, OverflowError,
    ) as error:  # fmt: skip
        raise found.error("the selections are damaged or cut short. Save them again in Fiji.") from error


def _members(found: FileContents) -> Iterator[tuple[str, bytes]]:
    if not zipfile.is_zipfile(found.path):
        yield "", first_bytes(found.path, _MAX_BYTES)
        return
    with zipfile.ZipFile(found.path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_BYTES:
            raise found.error(f"selections of up to {_MAX_BYTES >> 20} MB can be read. Save a part of them.")
        for name in archive.namelist():
            if name.lower().endswith(".roi") and not is_litter(name):
                yield name.rpartition("/")[2][:-4], archive.read(name)


def _read_selection(roi: Any, file_name: str, found: FileContents) -> None:
    """Its class is its name without a running number, else its group, else a point's counter."""
    title = file_name or roi.name
    title = "" if _AUTOMATIC_NAME.fullmatch(title) else title
    name = re.sub(r"[-_ ]\d+$", "", title) or (f"Group {roi.group}" if roi.group else "")
    found.planes.add((roi.position, roi.z_position, roi.t_position))
    kind = roi.roitype.name
    if kind == "POINT":
        points = roi.coordinates()
        has_counters = roi.counters is not None and roi.counters.any()
        found.add_points(
            points, [f"{name} Counter {each}" for each in roi.counters] if has_counters else name
        )
    elif kind in ("LINE", "FREELINE", "POLYLINE", "ANGLE", "NOROI"):
        found.skipped["lines"] += 1
    else:
        widest = max(roi.coordinates(multi=True), key=lambda rim: np.ptp(rim, axis=0).prod())
        found.add_outline(widest, name, title)
