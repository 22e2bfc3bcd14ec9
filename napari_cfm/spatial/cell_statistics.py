"""Counts, densities, the tumour cell share, and where the lymphocytes lie."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED, standard_class
from napari_cfm.annotations.nuclei import NUCLEUS, Nuclei
from napari_cfm.annotations.regions import covered_area, points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.tables import write_rows
from napari_cfm.base.threads import parallel_map
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.kinds import FILL, LEFT_OUT, TISSUE

TUMOUR_REACH_UM = 20
TUMOUR_RIM_UM = 8
"""Tumour is the cancer nuclei grown by the reach and shrunk to the rim, which closes the gaps in a nest."""
NEAR_UM = (20, 50)
PER_MM2 = "per mm²"

_BLOCK_UM = 1024  # areas are counted on a grid of 1 µm


class Measure(NamedTuple):
    name: str
    value: float | None
    """None where it is not defined."""
    unit: str = ""

    @property
    def heading(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    @property
    def text(self) -> str:
        if self.value is None:
            return "–"
        is_whole = isinstance(self.value, int) or self.value >= 100
        digits = np.format_float_positional(self.value, 3, unique=False, fractional=False, trim="-")
        return f"{f'{self.value:,.0f}' if is_whole else digits} {self.unit}".rstrip()


@dataclass(frozen=True, eq=False)
class CellStatistics:
    """Areas and distances are None or NaN while the pixel size is unknown."""

    cells: Cells
    """Those that were counted."""
    was_counted: np.ndarray
    """bool, for each of the cells that were given."""
    in_tumour: np.ndarray
    """(n,) bool."""
    to_cancer_um: np.ndarray
    """(n,) from each lymphocyte to the nearest cancer cell, centre to centre; NaN for other cells."""
    tissue_mm2: float | None
    tumour_mm2: float | None
    left_out_mm2: dict[str, float] = field(default_factory=dict)
    """By kind, in the counted area."""
    classes: tuple[str, ...] = ("cancer", "lymphocyte")
    """Those that were told apart. A count of 0 says nothing about any other."""

    @cached_property
    def counts(self) -> dict[str, int]:
        return dict(sorted(self.cells.counts().items()))

    def tells(self, *meanings: str) -> bool:
        """Among nuclei that no model named, any may be cancer or a lymphocyte."""
        return NUCLEUS not in self.classes and set(meanings) <= set(map(standard_class, self.classes))

    @property
    def tumour_cell_share(self) -> float | None:
        classified = int((self.cells.classes != UNCLASSIFIED).sum())
        return (
            int(_is(self.cells, "cancer").sum()) / classified if classified and self.tells("cancer") else None
        )

    @property
    def distances_um(self) -> np.ndarray:
        return self.to_cancer_um[np.isfinite(self.to_cancer_um)]

    def populations(self, with_blanks: bool = False) -> list[tuple[str, Measure, Measure]]:
        """A name, a count and a density: of each class, of all cells, and of lymphocytes by compartment."""
        is_lymphocyte = _is(self.cells, "lymphocyte")
        stroma_mm2 = self.tissue_mm2 and self.tissue_mm2 - (self.tumour_mm2 or 0)
        groups = [
            *((name, count, self.tissue_mm2) for name, count in self.counts.items()),
            ("all cells", len(self.cells), self.tissue_mm2),
            ("lymphocytes in tumour", int((is_lymphocyte & self.in_tumour).sum()), self.tumour_mm2),
            ("lymphocytes in stroma", int((is_lymphocyte & ~self.in_tumour).sum()), stroma_mm2),
        ]
        groups = groups if self.tells("cancer", "lymphocyte") or with_blanks else groups[:-2]
        return [
            (
                name,
                Measure(f"Count: {name}", count),
                Measure(f"Density: {name}", count / area if area else None, PER_MM2),
            )
            for name, count, area in groups
        ]

    def measures(self) -> list[Measure]:
        """The figures that these classes allow."""
        return self._measures(False)

    def exported_measures(self) -> list[Measure]:
        """The same rows whatever the classes, with None for the figures that they do not allow."""
        allowed = {each.name for each in self.measures()}
        return [each if each.name in allowed else each._replace(value=None) for each in self._measures(True)]

    def _measures(self, with_blanks: bool) -> list[Measure]:
        _, counts, densities = zip(*self.populations(with_blanks), strict=True)
        share, has_tumour = self.tumour_cell_share, with_blanks or self.tells("cancer")
        return [
            *counts,
            *densities,
            *(
                [Measure("Tumour cell share", None if share is None else 100 * share, "%")]
                if has_tumour
                else []
            ),
            Measure("Tissue area", self.tissue_mm2, "mm²"),
            *([Measure("Tumour area", self.tumour_mm2, "mm²")] if has_tumour else []),
            *(self._distance_measures() if with_blanks or self.tells("cancer", "lymphocyte") else []),
            *(Measure(f"Left out: {kind}", area, "mm²") for kind, area in self.left_out_mm2.items()),
        ]

    def _distance_measures(self) -> list[Measure]:
        distances = self.distances_um
        quartiles = np.quantile(distances, [0.25, 0.5, 0.75]).tolist() if len(distances) else [None] * 3
        near = [100 * float((distances <= reach).mean()) if len(distances) else None for reach in NEAR_UM]
        return [
            *(
                Measure(f"Lymphocyte to cancer: {name}", value, "µm")
                for name, value in zip(("quartile 1", "median", "quartile 3"), quartiles, strict=True)
            ),
            *(
                Measure(f"Lymphocytes near cancer ({reach} µm)", value, "%")
                for reach, value in zip(NEAR_UM, near, strict=True)
            ),
        ]

    def cell_columns(self) -> dict[str, list]:
        """What is known of each cell, as further columns for its file."""
        if not self.tells("cancer"):
            return {}
        return {
            "compartment": np.where(self.in_tumour, "tumour", "stroma").tolist(),
            "um_to_cancer": self.to_cancer_um.round(1).tolist(),
        }


def cell_statistics(
    cells: Cells, slide: Slide, regions: Sequence[np.ndarray] = (), progress: Progress = silent
) -> CellStatistics:
    """Of the whole image, or of the inside of (k, 2) polygons. Only usable tissue counts.

    Cancer cells outside the regions still shape the tumour, and can be a lymphocyte's nearest.
    """
    from scipy.spatial import KDTree

    mpp = slide.mpp or ASSUMED_MPP
    usable = tissue_of(slide, portion(progress, 0, 0.3))
    is_counted = cells.inside(slide.shape) & (usable.at(usable.codes, cells.positions) <= TISSUE)
    cancer = cells.positions[is_counted & _is(cells, "cancer")]
    if len(regions):
        is_counted &= points_inside(regions, cells.positions)
    cells = cells[is_counted]
    ground = _Ground(slide, mpp, cancer, regions, portion(progress, 0, 0.3))
    spots = ground.pixels_of(cells.positions)
    in_tumour = np.zeros(len(cells), bool)
    areas_um2, tumour_um2 = np.zeros(FILL + 1, np.int64), 0
    blocks, by_block = ground.window.blocks(_BLOCK_UM), _by_block(spots)
    for index, (codes, tumour) in enumerate(parallel_map(ground.masks, blocks)):
        progress(0.3 + 0.7 * index / len(blocks), "Measuring areas")
        block = blocks[index]
        for code in range(TISSUE, int(codes.max()) + 1):
            areas_um2[code] += np.count_nonzero(codes == code)
        tumour_um2 += int(np.count_nonzero((codes == TISSUE) & tumour))
        here = by_block.get((block.top // _BLOCK_UM, block.left // _BLOCK_UM), np.empty(0, int))
        here = here[_within(spots[here], block)]
        in_tumour[here] = tumour[tuple((spots[here] - block[:2]).T)]
    to_cancer_um = np.full(len(cells), np.nan)
    if slide.mpp is None:
        return CellStatistics(cells, is_counted, in_tumour, to_cancer_um, None, None)
    if len(cancer):
        is_lymphocyte = _is(cells, "lymphocyte")
        to_cancer_um[is_lymphocyte] = KDTree(cancer).query(cells.positions[is_lymphocyte])[0] * mpp
    areas = (areas_um2 / 1e6).tolist()
    left_out = {kind.name: areas[code] for code, kind in LEFT_OUT.items() if areas[code]}
    return CellStatistics(
        cells, is_counted, in_tumour, to_cancer_um, areas[TISSUE], tumour_um2 / 1e6, left_out
    )


def nuclei_statistics(
    nuclei: Nuclei, slide: Slide, regions: Sequence[np.ndarray] = (), progress: Progress = silent
) -> CellStatistics:
    """As `cell_statistics`, for cells that can only have their model's classes."""
    return replace(cell_statistics(nuclei.cells, slide, regions, progress), classes=nuclei.names)


def tumour_nests(cancer: np.ndarray, slide: Slide, pixel_um: int, progress: Progress = silent) -> np.ndarray:
    """bool: the tumour that `cell_statistics` counts with, for (n, 2) cancer cells, at
    every `pixel_um`-th µm.
    """
    ground = _Ground(slide, slide.mpp or ASSUMED_MPP, cancer, (), silent)
    nests = np.zeros([-(-length // pixel_um) for length in ground.window.shape], bool)
    blocks = ground.window.blocks(_BLOCK_UM // pixel_um * pixel_um)
    for done, (block, tumour) in enumerate(zip(blocks, parallel_map(ground.tumour, blocks), strict=True), 1):
        progress(done / len(blocks), "Outlining the tumour")
        nests[covering(block, 1 / pixel_um).slices] = tumour[::pixel_um, ::pixel_um]
    return nests


def write_statistics(
    path: Path | str,
    statistics: CellStatistics,
    image: str,
    area: str,
    source: str,
    warnings: Sequence[str] = (),
) -> None:
    write_measures(path, statistics.exported_measures(), image, area, source, warnings)


def write_measures(
    path: Path | str,
    measures: Sequence[Measure],
    image: str,
    area: str,
    source: str,
    warnings: Sequence[str] = (),
) -> None:
    """One row a figure, as CSV, TSV or xlsx. `source` says who classified the cells."""
    rows = [
        [image, area, source, name, value if value is None else round(value, 6), unit]
        for name, value, unit in measures
    ]
    rows += [[image, area, source, f"Warning: {warning}", None, ""] for warning in warnings]
    write_rows(path, ["image", "area", "cells", "measure", "value", "unit"], rows)


class _Ground:
    """The tissue map's codes and the tumour, on a grid of 1 µm, block by block."""

    def __init__(
        self, slide: Slide, mpp: float, cancer: np.ndarray, regions: Sequence[np.ndarray], progress: Progress
    ) -> None:
        self._mpp = mpp
        tissue = tissue_of(slide, progress)
        self._tissue, self._tissue_downsample = tissue.codes, tissue.downsample
        self._region = covered_area((each + 0.5) * mpp for each in regions) if len(regions) else None
        self._whole = self.window = Window.whole(tuple(max(round(length * mpp), 1) for length in slide.shape))
        self._cancer = self.pixels_of(cancer)
        self._cancer = self._cancer[np.argsort(self._cancer[:, 0])]
        self._cancer_rows = np.ascontiguousarray(self._cancer[:, 0])
        if self._region is not None:
            edges = (0, 0, 0, 0) if self._region.is_empty else self._region.bounds
            self.window = Window(*map(math.floor, edges)).grown(1).overlap(self._whole)
            if self._region.is_empty or self.window.is_empty:
                raise CfmError(
                    f"{slide.name}: the region covers nothing of the image, "
                    f"which has {slide.shape[1]:,} x {slide.shape[0]:,} pixels. Choose one on the tissue."
                )

    def pixels_of(self, positions: np.ndarray) -> np.ndarray:
        return np.clip((positions + 0.5) * self._mpp, 0, np.subtract(self._whole.shape, 1)).astype(int)

    def masks(self, block: Window) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.arange(block.top, block.bottom) + 0.5, np.arange(block.left, block.right) + 0.5
        cell_um = self._mpp * self._tissue_downsample
        tissue = self._tissue.take((rows / cell_um).astype(int), 0, mode="clip")
        tissue = tissue.take((columns / cell_um).astype(int), 1, mode="clip")
        if self._region is not None and tissue.any():
            import shapely

            part = shapely.intersection(self._region, shapely.box(*block))  # this thread's own geometry
            if part.area < math.prod(block.shape):
                shapely.prepare(part)
                tissue *= shapely.intersects_xy(part, rows[:, None], columns[None, :])
        return tissue, self.tumour(block)

    def tumour(self, block: Window) -> np.ndarray:
        import cv2

        shrink_um = TUMOUR_REACH_UM - TUMOUR_RIM_UM
        padded = block.grown(TUMOUR_REACH_UM + shrink_um + 1)
        band = self._cancer[slice(*np.searchsorted(self._cancer_rows, padded[::2]))]
        nuclei = band[_within(band, padded)] - padded[:2]
        if not len(nuclei):
            return np.zeros(block.shape, bool)
        elsewhere = np.ones(padded.shape, np.uint8)
        elsewhere[tuple(nuclei.T)] = 0
        grown = cv2.distanceTransform(elsewhere, cv2.DIST_L2, cv2.DIST_MASK_PRECISE) <= TUMOUR_REACH_UM
        depth = cv2.distanceTransform(grown.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        return depth[block.within(padded)] > shrink_um + 0.2  # pixel centres overstate the depth a little


def _by_block(pixels: np.ndarray) -> dict[tuple[int, ...], np.ndarray]:
    keys = pixels // _BLOCK_UM @ [2**20, 1]
    order = np.argsort(keys, kind="stable")
    found, starts = np.unique(keys[order], return_index=True)
    return {
        divmod(key, 2**20): rows
        for key, rows in zip(found.tolist(), np.split(order, starts[1:]), strict=False)
    }


def _within(pixels: np.ndarray, window: Window) -> np.ndarray:
    return np.asarray(((pixels >= window[:2]) & (pixels < window[2:])).all(axis=1))


def _is(cells: Cells, meaning: str) -> np.ndarray:
    """A class that was renamed to "Tumour" still counts as cancer."""
    return np.isin(
        cells.classes, [name for name in np.unique(cells.classes) if standard_class(name) == meaning]
    )
