"""Writing nuclei for other programs: as a table, as outlines for QuPath, and as a numbered image."""

import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.annotations.exchange import (
    GEOJSON_SUFFIXES,
    TABLE_SUFFIXES,
    complete_colours,
    write_annotations,
)
from napari_cfm.annotations.formats.qupath_classes import class_properties
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import atomic_path
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.pyramid_file import write_pyramid
from napari_cfm.slides.slide import ORDINARY_PX, Slide

Details = Mapping[str, Sequence[Any] | np.ndarray]
_SLIDE_REDUCTION = 2  # of the analysis pixels: 1 µm
_AT_ONCE = 20_000


def write_nuclei(
    path: Path | str, nuclei: Nuclei, slide: Slide | None = None, *, progress: Progress = silent
) -> None:
    """Write nuclei in the format that the name's ending chooses.

    Args:
        path: `.csv`, `.tsv` or `.xlsx` gives a row for each, with its measurements; `.geojson` gives
            outlines for QuPath; `.ome.tif` gives an image in which each has the number of its row, from 1.
        nuclei: from `find_nuclei`.
        slide: their image, which `.ome.tif` needs for its size. A whole slide's is reduced to 1 µm per pixel.
        progress: see the API's page.

    Raises:
        CfmError: for another ending, or if the file cannot be written. One that was there stays as it was.
    """
    path = Path(path)
    if path.suffix.lower() in (".tif", ".tiff") and slide is not None:
        write_label_image(path, nuclei, slide.shape, progress)
    else:
        write_measured(path, nuclei, measured(nuclei), progress=progress)


def measured(nuclei: Nuclei) -> dict[str, np.ndarray]:
    """Confidence and measurements, rounded for a file."""
    columns = {"confidence": nuclei.confidence, **nuclei.measurements()}
    digits = {"confidence": 4, "area_px": 1, "area_um2": 1}
    return {name: values.astype(float).round(digits.get(name, 3)) for name, values in columns.items()}


def write_measured(
    path: Path,
    nuclei: Nuclei,
    details: Details,
    colours: Mapping[str, str] | None = None,
    progress: Progress = silent,
) -> None:
    """As a table or as GeoJSON, with these columns."""
    if path.suffix.lower() in GEOJSON_SUFFIXES:
        _write_geojson(path, nuclei, details, complete_colours(nuclei.cells, colours or {}), progress)
    elif path.suffix.lower() in TABLE_SUFFIXES:
        write_annotations(
            path, nuclei.cells, details={name: np.asarray(each).tolist() for name, each in details.items()}
        )
    else:
        raise CfmError(
            f"{path}: nuclei cannot be saved in this format. End the name in .csv, .tsv, .xlsx or .geojson, "
            "or with their slide in .ome.tif."
        )


def write_label_image(
    path: Path, nuclei: Nuclei, image_shape: tuple[int, int], progress: Progress = silent
) -> None:
    downsample = (
        1 if math.prod(image_shape) <= ORDINARY_PX else max(round(nuclei.downsample * _SLIDE_REDUCTION), 1)
    )
    write_pyramid(
        path,
        lambda level, window: nuclei.label_image(window, downsample * 4**level),
        (-(-image_shape[0] // downsample), -(-image_shape[1] // downsample)),
        np.int32,  # QuPath cannot read uint32
        pixel_um=nuclei.mpp and nuclei.mpp * downsample,
        name="nuclei",
        description=json.dumps({"format": "napari-cfm nuclei", "version": 1, "downsample": downsample}),
        factor=4,
        progress=progress,
    )


def _write_geojson(
    path: Path, nuclei: Nuclei, details: Details, colours: Mapping[str, str], progress: Progress
) -> None:
    """QuPath's detections. It counts from a pixel's corner, and we from its centre."""
    properties = [class_properties(name, colours.get(name, "#9e9e9e")) for name in nuclei.names]
    classes = [json.dumps(each["classification"]) for each in properties]
    columns = {name: np.asarray(values) for name, values in details.items()}
    ring = ",".join(["[%.2f,%.2f]"] * (nuclei.ray_steps.shape[1] + 1))
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for start in range(0, len(nuclei), _AT_ONCE):
            progress(start / len(nuclei), f"Saving {path.name}")
            part = nuclei[start : start + _AT_ONCE]
            corners = part.outlines[..., ::-1] + 0.5
            rings = np.concatenate([corners, corners[:, :1]], axis=1).reshape(len(part), -1).tolist()
            values = {name: each[start : start + _AT_ONCE].tolist() for name, each in columns.items()}
            for index, label in enumerate(part.labels.tolist()):
                own = {name: each[index] for name, each in values.items()}
                numbers = {
                    name: value
                    for name, value in own.items()
                    if isinstance(value, int | float) and math.isfinite(value)
                }
                texts = {name: value for name, value in own.items() if isinstance(value, str)}
                texts |= properties[label].get("metadata", {})
                metadata = f', "metadata": {json.dumps(texts)}' if texts else ""
                file.write(
                    f'{"," if start + index else ""}\n{{"type": "Feature", "geometry": {{"type": "Polygon", '
                    f'"coordinates": [[{ring % tuple(rings[index])}]]}}, "properties": '
                    f'{{"objectType": "detection", '
                    f'"classification": {classes[label]}, "measurements": {json.dumps(numbers)}{metadata}}}}}'
                )
        file.write("\n]}\n")
