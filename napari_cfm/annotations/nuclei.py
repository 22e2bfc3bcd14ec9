"""Nuclei that a model found: their places, classes, outlines and stain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_cfm.annotations import outlines
from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import standard_class
from napari_cfm.base.geometry import Window

NUCLEUS = "nucleus"
"""The class of nuclei that no model named."""
HIDDEN = 255
"""In place of a label: not to be drawn."""
RAY_STEPS_PER_PX = 4
_ROW_KEY = 2**32
ARRAYS = ("positions", "labels", "confidence", "ray_steps", "colour")


def counts_text(counts: Mapping[str, int]) -> str:
    """Such as "1,204 cancer, 88 lymphocyte"."""
    return ", ".join(_count_text(name, count) for name, count in counts.items())


def _count_text(name: str, count: int) -> str:
    if name == NUCLEUS and count != 1:
        return f"{count:,} nuclei"
    return f"{count:,} of class {name}" if name[:1].isdigit() else f"{count:,} {name}"


@dataclass(frozen=True, eq=False)
class Nuclei:
    """Model-labelled nuclei. Index it with a mask, a slice or indices to get some of them.

    Attributes:
        positions: (n, 2) rows and columns in the full-size image.
        labels: (n,) uint8 indices into `names`.
        confidence: (n,) the model's probability that there is a nucleus, and that it is of this class.
        ray_steps: (n, 32) uint8; see `outlines` and `rays`.
        colour: (n, 3) mean optical densities of red, green and blue against the glass. For fluorescence,
            the nuclear channel's brightness from 0 to 1, three times.
        downsample: image pixels per pixel of the analysis.
        mpp: µm per image pixel, or None if that is unknown.
    """

    positions: np.ndarray
    labels: np.ndarray
    confidence: np.ndarray
    ray_steps: np.ndarray
    colour: np.ndarray
    names: tuple[str, ...]
    downsample: float
    mpp: float | None

    @classmethod
    def none(cls, names: Sequence[str], downsample: float, mpp: float | None) -> "Nuclei":
        rays, colour = np.empty((0, outlines.RAYS), np.uint8), np.empty((0, 3), np.float32)
        labels, confidence = np.empty(0, np.uint8), np.empty(0, np.float32)
        return cls(np.empty((0, 2)), labels, confidence, rays, colour, tuple(names), downsample, mpp)

    def joined(self, others: Sequence["Nuclei"]) -> "Nuclei":
        """With others of the same image and classes."""
        arrays: Any = {
            name: np.concatenate([getattr(each, name) for each in (self, *others)]) for name in ARRAYS
        }
        return replace(self, **arrays)

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, which: Any) -> "Nuclei":
        which = [which] if isinstance(which, int | np.integer) else which
        return replace(self, **{name: getattr(self, name)[which] for name in ARRAYS})

    def __repr__(self) -> str:
        return f"<Nuclei: {counts_text(self.counts()) or 'none'}>"

    @property
    def classes(self) -> np.ndarray:
        """(n,) str."""
        return np.array(self.names, str)[self.labels]

    @property
    def cells(self) -> Cells:
        """Their positions and classes alone."""
        return Cells(self.positions, self.classes)

    def means(self, meaning: str) -> np.ndarray:
        """(n,) bool. A class that was renamed to "Tumour" still means cancer."""
        return np.array([standard_class(name) == meaning for name in self.names], bool)[self.labels]

    def counts(self) -> dict[str, int]:
        """Of the classes that there are."""
        counts = self.label_counts.tolist()
        return {name: count for name, count in zip(self.names, counts, strict=True) if count}

    @property
    def rays(self) -> np.ndarray:
        """(n, 32) distances from each centre to its outline, in image pixels."""
        return self.ray_steps * np.float32(self.downsample / RAY_STEPS_PER_PX)

    @property
    def outlines(self) -> np.ndarray:
        """(n, 32, 2) corners, as rows and columns of the full-size image."""
        return outlines.polygons(self.positions, self.rays)

    @property
    def areas_um2(self) -> np.ndarray:
        return outlines.areas(self.rays) * (self.mpp or np.nan) ** 2

    def measurements(self) -> dict[str, np.ndarray]:
        """Columns of (n,) numbers: `area_px`, `area_um2`, `elongation`, `circularity` and `stain`.

        `area_um2` is NaN while the pixel size is unknown. Elongation is the long axis over the short one, and
        circularity is 1 for a disc. `stain` is the mean optical density, or fluorescence's brightness.
        """
        rays = self.rays
        area = outlines.areas(rays)
        return {
            "area_px": area,
            "area_um2": self.areas_um2,
            "elongation": outlines.elongations(rays),
            "circularity": 4 * np.pi * area / outlines.perimeters(rays) ** 2,
            "stain": self.colour.mean(axis=1),
        }

    def near(self, window: Window) -> np.ndarray:
        """The ascending indices of those that may reach into a window of image pixels."""
        order, keys, side = self._by_square
        top, left, bottom, right = (int(edge // side) for edge in window.grown(int(64 * self.downsample) + 1))
        rows = np.arange(top, bottom + 1) * _ROW_KEY
        runs = zip(
            np.searchsorted(keys, rows + left).tolist(),
            np.searchsorted(keys, rows + right + 1).tolist(),
            strict=True,
        )
        return np.sort(np.concatenate([order[start:stop] for start, stop in runs]))

    def in_reading_order(self) -> "Nuclei":
        """Sorted so that its index is made at once."""
        return self[self._by_square[0]]

    def nearest(self, positions: np.ndarray, reach_px: float) -> np.ndarray:
        """For (k, 2) positions, the index of the nucleus whose centre is within reach, or -1."""
        if not len(self) or not len(positions):
            return np.full(len(positions), -1)
        order, keys, side = self._by_square
        span = int(np.ceil(reach_px / side))
        squares = (positions // side).astype(np.int64)
        rows = (squares[:, :1] + np.arange(-span, span + 1)) * _ROW_KEY + squares[:, 1:]
        starts, stops = (
            np.searchsorted(keys, rows - span).ravel(),
            np.searchsorted(keys, rows + span + 1).ravel(),
        )
        asker = np.repeat(np.arange(len(starts)) // rows.shape[1], stops - starts)
        tried = order[np.arange(len(asker)) + np.repeat(stops - np.cumsum(stops - starts), stops - starts)]
        distances = np.hypot(*(self.positions[tried] - positions[asker]).T)
        found, farthest_first = np.full(len(positions), -1), np.argsort(-distances, kind="stable")
        within = farthest_first[distances[farthest_first] <= reach_px]
        found[asker[within]] = tried[within]
        return found

    def under(self, position: np.ndarray) -> np.ndarray:
        """The index of the nucleus that a click there means: one or none."""
        row, column = np.floor(position).astype(int).tolist()
        rows = self.near(Window(row, column, row + 1, column + 1))
        depth = np.hypot(*(self.positions[rows] - position).T) / (
            self[rows].rays.mean(axis=1) + 3 * self.downsample
        )
        return rows[np.argsort(depth)[:1]] if len(rows) and depth.min() <= 1 else rows[:0]

    def prepare(self) -> None:
        """Make its indices now, so that the first look at it is as quick as the later ones."""
        _ = self._by_square, self.label_counts

    @cached_property
    def label_counts(self) -> np.ndarray:
        return np.bincount(self.labels, minlength=len(self.names))

    def label_image(self, window: Window, downsample: float = 1.0) -> np.ndarray:
        """int32 for a window of the image reduced by `downsample`: each nucleus's index plus 1, else 0."""
        from napari_cfm.annotations.outline_pixels import label_pixels

        indices = self.near(Window(*(int(edge * downsample) for edge in window)))
        own = self[indices]
        labels = label_pixels(
            (own.positions + 0.5) / downsample - 0.5 - window[:2], own.rays / downsample, window.shape
        )
        return np.append(0, indices + 1).astype(np.int32)[labels]

    @cached_property
    def _by_square(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The order and the keys of the squares that the centres lie in, and the squares' side."""
        side = 16 * self.downsample
        keys = np.floor(self.positions / side).astype(np.int64) @ [_ROW_KEY, 1]
        order = np.argsort(keys, kind="stable")
        return order, keys[order], side
