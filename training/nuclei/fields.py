"""The labelled images that the network may learn from, at 0.5 µm per pixel."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numba
import numpy as np
import pandas as pd
from scipy import ndimage

from napari_cfm.annotations.outlines import DIRECTIONS, RAYS
from napari_cfm.features.recipe import ANALYSIS_MPP

CLASSES = ("cancer", "lymphocyte", "stroma")


@dataclass
class Field:
    """Positions are (row, column).

    Attributes:
        pixels: uint8 RGB, or one channel of fluorescence.
        outlines: (n, RAYS, 2) polygons, or None where the nuclei are marked by points alone.
        classes: (n, classes) probabilities, or None.
        completeness: how far unmarked tissue can be trusted to hold no nucleus, from 0 to 1.
        maps: uint8 (rows, columns, 2), a network's own nearness and nucleus, where they are the labels.
    """

    source: str
    group: str
    pixels: np.ndarray
    centres: np.ndarray
    outlines: np.ndarray | None = None
    classes: np.ndarray | None = None
    completeness: float = 1.0
    maps: np.ndarray | None = None

    @property
    def is_ihc(self) -> bool:
        return self.source in ("counterstain", "ihc")

    @property
    def is_fluorescence(self) -> bool:
        return self.pixels.ndim == 2


def breast_fields(data: Path, without_fold: int | None) -> list[Field]:
    fields = []
    for row in pd.read_csv(data / "breast" / "manifest.csv").itertuples():
        if row.fold != without_fold:
            marks = pd.read_csv(data / "breast" / row.points)
            classes = (marks["class"].to_numpy(str)[:, None] == np.array(CLASSES)).astype(np.float32)
            pixels = read_rgb(data / "breast" / row.image)
            fields.append(
                Field("breast", row.patient, pixels, marks[["y", "x"]].to_numpy(float), None, classes)
            )
    return fields


def outlined_fields(data: Path) -> list[Field]:
    """The rows of the nuclei set that shipped weights may be trained on."""
    fields = []
    for row in pd.read_csv(data / "nuclei" / "index.csv").query("use == 'train'").itertuples():
        pixels = read_rgb(data / "nuclei" / row.image)
        labels = cv2.imread(str(data / "nuclei" / row.outlines), cv2.IMREAD_UNCHANGED)
        shape = np.rint(np.multiply(labels.shape, row.mpp / ANALYSIS_MPP)).astype(int)
        resampling = cv2.INTER_AREA if row.mpp < ANALYSIS_MPP else cv2.INTER_CUBIC
        pixels = cv2.resize(pixels, shape[::-1].tolist(), interpolation=resampling)
        centres, outlines = ((each + 0.5) * shape / labels.shape - 0.5 for each in star_outlines(labels))
        source = row.set
        if row.stain == "fluorescence":
            source, pixels = "fluorescence", stretched(pixels.max(axis=2))
        completeness = 1.0 if row.complete == "yes" else 0.6
        fields.append(Field(source, row.group, pixels, centres, outlines, None, completeness))
    return fields


def read_rgb(path: Path) -> np.ndarray:
    return cv2.cvtColor(cv2.imread(str(path)), cv2.COLOR_BGR2RGB)


def stretched(glow: np.ndarray) -> np.ndarray:
    """To the whole range of a byte, as a `Slide` gives fluorescence."""
    low, high = np.percentile(glow, [1, 99.9])
    return np.clip((glow - low) * 255 / max(high - low, 1e-3), 0, 255).astype(np.uint8)


def star_outlines(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each numbered object's centroid, and the polygon of its farthest points along the rays."""
    numbers = np.unique(labels[labels > 0])
    centres = np.reshape(ndimage.center_of_mass(labels > 0, labels, numbers), (-1, 2))
    lengths = _ray_lengths(labels.astype(np.int32), numbers.astype(np.int32), centres)
    return centres, centres[:, None] + lengths[..., None] * DIRECTIONS


@numba.njit(cache=True)
def _ray_lengths(labels: np.ndarray, numbers: np.ndarray, centres: np.ndarray) -> np.ndarray:
    lengths = np.full((len(numbers), RAYS), 0.5)
    for index in range(len(numbers)):
        for ray in range(RAYS):
            length = 0.0
            while length < lengths[index, ray] + 6:  # small holes and dents do not end a ray
                row = int(np.floor(centres[index, 0] + length * DIRECTIONS[ray, 0] + 0.5))
                column = int(np.floor(centres[index, 1] + length * DIRECTIONS[ray, 1] + 0.5))
                is_inside = 0 <= row < labels.shape[0] and 0 <= column < labels.shape[1]
                if is_inside and labels[row, column] == numbers[index]:
                    lengths[index, ray] = max(length + 0.1, 0.5)
                length += 0.2
    return lengths


@numba.njit(cache=True, fastmath=True)
def rays_to(outlines: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """(n, RAYS): how far each ray runs from an origin before it last leaves that nucleus's polygon."""
    lengths = np.full((len(origins), RAYS), 0.5, np.float32)
    for index in range(len(origins)):
        for corner in range(RAYS):
            y, x = outlines[index, corner - 1] - origins[index]
            dy, dx = outlines[index, corner] - outlines[index, corner - 1]
            for ray in range(RAYS):
                down, across = DIRECTIONS[ray, 0], DIRECTIONS[ray, 1]
                turn = across * dy - down * dx
                if abs(turn) > 1e-9 and -1e-6 <= (x * down - y * across) / turn <= 1 + 1e-6:
                    lengths[index, ray] = max(lengths[index, ray], (x * dy - y * dx) / turn)
    return lengths
