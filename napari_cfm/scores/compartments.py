"""The kinds of tissue, the user's corrections of them, and their file."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Annotated, NamedTuple

import cv2
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.pyramid_file import write_pyramid
from napari_cfm.slides.slide import Slide

CANCER, BENIGN, STROMA, FAT, EPITHELIUM = range(1, 6)
STROKES = "compartment strokes"
"""In an image's data."""
_Coordinate = Annotated[float, Field(ge=-1e8, le=1e8)]


class TissueKind(NamedTuple):
    """`of_class` is the class whose colour it has."""

    name: str
    of_class: str


COMPARTMENTS = {
    CANCER: TissueKind("cancer", "cancer"),
    BENIGN: TissueKind("benign epithelium", "normal epithelium"),
    STROMA: TissueKind("stroma", "stroma"),
    FAT: TissueKind("fat or empty space", "fat"),
    EPITHELIUM: TissueKind("epithelium, benign or not", "epithelial"),
}


class Stroke(BaseModel):
    """(x, y) corners of an area that the user gave another kind."""

    model_config = ConfigDict(frozen=True)

    code: int = Field(ge=CANCER, le=FAT)
    outline: tuple[tuple[_Coordinate, _Coordinate], ...] = Field(min_length=3)


def strokes_in(stored: object) -> tuple[Stroke, ...]:
    with suppress(ValidationError):
        return TypeAdapter(tuple[Stroke, ...]).validate_python(stored or ())
    return ()


def paint(codes: np.ndarray, strokes: Sequence[Stroke], downsample: float) -> None:
    for stroke in strokes:
        corners = (np.array(stroke.outline) + 0.5) / downsample - 0.5
        cv2.fillPoly(codes, [np.rint(corners * 16).astype(np.int32)], stroke.code, shift=4)


def regridded(
    values: np.ndarray, downsample: float, shape: tuple[int, int], wanted: float, is_smooth: bool = False
) -> np.ndarray:
    """A map whose pixels are `downsample` image pixels wide, on a grid whose pixels are `wanted` wide."""
    scale = wanted / downsample
    matrix = np.array([[scale, 0, (scale - 1) / 2], [0, scale, (scale - 1) / 2]])
    way = cv2.INTER_LINEAR if is_smooth else cv2.INTER_NEAREST
    return cv2.warpAffine(
        values, matrix, shape[::-1], flags=way | cv2.WARP_INVERSE_MAP, borderMode=cv2.BORDER_REPLICATE
    )


def write_compartments(
    path: Path,
    slide: Slide,
    codes: np.ndarray,
    downsample: float,
    notes: Sequence[str],
    progress: Progress = silent,
) -> None:
    """uint8 OME-TIFF: at full size, or for a whole slide reduced by a whole factor."""
    reduction = max(round(downsample), 1) if slide.is_whole_slide else 1

    def read(level: int, window: Window) -> np.ndarray:
        rows, columns = (
            ((np.arange(start, stop) + 0.5) * reduction * 2**level / downsample).astype(int)
            for start, stop in zip(window[:2], window[2:], strict=True)
        )
        return codes.take(rows, 0, mode="clip").take(columns, 1, mode="clip")

    kinds = {0: "not analysed"} | {code: kind.name for code, kind in COMPARTMENTS.items()}
    header = {
        "format": "napari-cfm compartments",
        "version": 1,
        "downsample": reduction,
        "kinds": kinds,
        "notes": list(notes),
    }
    write_pyramid(
        path,
        read,
        slide.shape_at(reduction),
        np.uint8,
        pixel_um=slide.mpp and slide.mpp * reduction,
        name="compartments",
        description=json.dumps(header),
        progress=progress,
    )
