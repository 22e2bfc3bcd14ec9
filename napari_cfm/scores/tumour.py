"""H&E: the compartments, the tumour's nests, border and invasive margin, and the share of its stroma that
lymphocytes take up.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import cv2
import numpy as np

from napari_cfm.annotations import outlines
from napari_cfm.annotations.classes import DEFAULT_COLOURS, standard_class
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.regions import points_inside, with_holes
from napari_cfm.base.geometry import Window
from napari_cfm.models.network.calls import TissueCalls
from napari_cfm.quadrats.maps import Lattice, inside_polygons
from napari_cfm.scores.areas import TissueArea
from napari_cfm.scores.compartments import (
    BENIGN,
    CANCER,
    COMPARTMENTS,
    EPITHELIUM,
    FAT,
    STROMA,
    Stroke,
    paint,
    regridded,
)
from napari_cfm.scores.measures import PER_MM2, Measure, Tallied
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.fat import FAT_PIXEL_UM, fat_of
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.kinds import TISSUE

TUMOUR_CAVEAT = "The tumour's areas were not compared with pathologists' scores."
TUMOUR_REACH_UM, TUMOUR_RIM_UM = 20, 8
"""A nest is the cancer nuclei grown by the reach and shrunk to the rim, which closes the gaps in it."""
STROMA_GAP_UM = 250
"""Stroma between nests that are nearer to each other than this lies within the tumour's border."""
MARGIN_UM = 1000
"""The width of the invasive margin, which is centred on the border."""
CLASSES = "classes"
"""The family of `Tallied` names that are classes of cells."""
_LEAST_NEST_UM2 = 1500  # about six cells: fewer are more often misnamed cells than a tumour
_MOST_PX, _COARSEST_UM = 9 * 10**6, 8


@dataclass(frozen=True, eq=False)
class TumourAreas:
    """Masks on a grid of the whole image, each made when it is first asked for.

    `known` are the polygons in which cells were sought and count; none stand for the whole image.
    The compartments come from a tissue network's `calls`, or without those from the cells.
    """

    cells: Nuclei
    slide: Slide
    known: Sequence[np.ndarray] = ()
    calls: TissueCalls | None = None
    strokes: Sequence[Stroke] = ()

    @property
    def pixel_um(self) -> int:
        area_um2 = math.prod(self.slide.shape) * (self.slide.mpp or ASSUMED_MPP) ** 2
        return min(math.ceil(math.sqrt(area_um2 / _MOST_PX)), _COARSEST_UM)

    @property
    def downsample(self) -> float:
        return self.pixel_um / (self.slide.mpp or ASSUMED_MPP)

    @cached_property
    def tissue(self) -> np.ndarray:
        found, window = tissue_of(self.slide), Window.whole(self.slide.shape_at(self.downsample))
        usable = found.read(found.usable, window, self.downsample)
        polygons = [(each + 0.5) / self.downsample - 0.5 for each in self.known]
        return usable & inside_polygons(polygons, Lattice(window, 1)) if polygons else usable

    @cached_property
    def cancer(self) -> np.ndarray:
        """(n, 2): the cancer cells that count."""
        positions = self.cells.positions[self.cells.means("cancer")]
        return positions[is_countable(positions, self.slide, self.known)]

    @cached_property
    def _kinds(self) -> np.ndarray:
        shape, calls = self.tissue.shape, self.calls
        codes, fat_px = np.full(shape, STROMA, np.uint8), FAT_PIXEL_UM / (self.slide.mpp or ASSUMED_MPP)
        codes[regridded(fat_of(self.slide).view(np.uint8), fat_px, shape, self.downsample) > 0] = FAT
        if calls is not None:
            for code, odds in ((BENIGN, calls.epithelium), (CANCER, calls.cancer)):
                codes[
                    self.tissue
                    & (regridded(odds.astype(np.float32), calls.downsample, shape, self.downsample, True) > 0)
                ] = code
        else:
            for code in (EPITHELIUM, BENIGN, CANCER):
                codes[self._around(COMPARTMENTS[code].of_class)] = code
        paint(codes, self.strokes, self.downsample)
        return codes

    @cached_property
    def codes(self) -> np.ndarray:
        """uint8: each pixel's key in `COMPARTMENTS`, or 0 where it is not analysed."""
        return self._kinds * self.tissue

    @cached_property
    def nests(self) -> np.ndarray:
        return self._kinds == CANCER

    @cached_property
    def all_stroma(self) -> np.ndarray:
        return self._kinds == STROMA

    def area_of(self, code: int, area: TissueArea) -> float | None:
        """In mm²."""
        return area.mm2_where(lambda positions: self._kinds[self._places(positions)] == code)

    def _around(self, meaning: str) -> np.ndarray:
        positions, has_cell = (
            self.cells.positions[self.cells.means(meaning)],
            np.zeros(self.tissue.shape, bool),
        )
        if not len(positions):
            return has_cell
        has_cell[self._places(positions[is_countable(positions, self.slide, self.known)])] = True
        reach, shrink = TUMOUR_REACH_UM / self.pixel_um, (TUMOUR_REACH_UM - TUMOUR_RIM_UM) / self.pixel_um
        return _grown_and_shrunk(has_cell, reach, shrink + 0.2)  # pixel centres overstate the depth a little

    @cached_property
    def within_border(self) -> np.ndarray:
        _, labels, statistics, _ = cv2.connectedComponentsWithStats(self.nests.view(np.uint8))
        sure = self.nests & (statistics[:, cv2.CC_STAT_AREA] * self.pixel_um**2 >= _LEAST_NEST_UM2)[labels]
        reach = STROMA_GAP_UM / 2 / self.pixel_um
        # A tumour that leaves the image goes on beyond it, and is closed there as it would be.
        margin = math.ceil(reach) + 1
        closed = _grown_and_shrunk(np.pad(sure, margin, "edge"), reach, reach)[margin:-margin, margin:-margin]
        return _with_holes_filled(sure | closed)

    @cached_property
    def stroma(self) -> np.ndarray:
        return self.within_border & self.all_stroma

    @cached_property
    def margin(self) -> np.ndarray:
        """Where the tumour ends at what is glass, left out or not searched, it was cut and does
        not invade.
        """
        within, tissue = self.within_border, self.tissue
        border = within & (_distance_to(tissue & ~within) <= 1.5)
        border &= _distance_to(~tissue) * self.pixel_um > TUMOUR_REACH_UM + 2 * self.pixel_um
        return _distance_to(border) * self.pixel_um <= MARGIN_UM / 2

    def holds(self, where: str, positions: np.ndarray) -> np.ndarray:
        """(n,) bool. `where` is the name of a mask."""
        return getattr(self, where)[self._places(positions)]

    def masks(self) -> list[tuple[str, str, np.ndarray]]:
        """Each area's name, colour and mask, from the widest."""
        return [
            ("invasive margin", "#b44cff", self.margin & self.tissue),
            ("within the tumour's border", "#2a52ff", self.within_border & self.tissue),
            ("tumour", DEFAULT_COLOURS["cancer"], self.nests & self.tissue),
        ]

    def outlines(self) -> list[tuple[str, np.ndarray]]:
        """Named (k, 2) polygons in the image's pixels."""
        named = []
        for name, _, mask in self.masks():
            rims, family = cv2.findContours(mask.view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
            rings = [
                (cv2.approxPolyDP(rim, 0.7, True)[:, 0, ::-1] + 0.5) * self.downsample - 0.5 for rim in rims
            ]
            for index, ring in enumerate(rings):
                if family[0, index, 3] < 0 and len(ring) >= 3:
                    holes = [rings[at] for at in np.flatnonzero(family[0, :, 3] == index)]
                    named.append((name, with_holes([ring, *holes])))
        return named

    def measures(self, counted: Nuclei, area: TissueArea) -> list[Measure]:
        """For the cells that are counted in an area."""
        stroma_mm2, border_mm2, margin_mm2 = (
            area.mm2_where(partial(self.holds, where)) for where in ("stroma", "within_border", "margin")
        )
        lymphocytes, covered_mm2, in_margin = counted[counted.means("lymphocyte")], None, None
        if stroma_mm2 is not None and "lymphocyte" in map(standard_class, counted.names):
            covered_px = outlines.areas(lymphocytes.rays[self.holds("stroma", lymphocytes.positions)]).sum()
            covered_mm2 = min(area.tissue.mm2(float(covered_px)) or 0.0, stroma_mm2)
            in_margin = int(self.holds("margin", lymphocytes.positions).sum())
        tallied = Tallied(CLASSES, ("lymphocyte",), where="margin")
        return [
            Measure.ratio("Stromal lymphocytes by area", covered_mm2, stroma_mm2, "%"),
            Measure.total("Area within the tumour's border", border_mm2, "mm²"),
            Measure.total("Stroma within the border", stroma_mm2, "mm²"),
            *(
                Measure.total(f"Area of {COMPARTMENTS[code].name}", self.area_of(code, area), "mm²")
                for code in (BENIGN, STROMA, FAT)
                if code != BENIGN or self.calls or "normal epithelium" in map(standard_class, counted.names)
            ),
            Measure.total("Invasive margin", margin_mm2, "mm²"),
            Measure.ratio("Density: lymphocytes in the margin", in_margin, margin_mm2, PER_MM2, tallied),
        ]

    def _places(self, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        last = np.subtract(self.tissue.shape, 1)
        return tuple(np.clip((positions + 0.5) / self.downsample, 0, last).astype(np.intp).T)


def is_countable(positions: np.ndarray, slide: Slide, regions: Sequence[np.ndarray] = ()) -> np.ndarray:
    """(n,) bool: on the image, in no artefact, and in the regions if there are any."""
    tissue, (rows, columns) = tissue_of(slide), positions.T
    kept = (np.minimum(rows, columns) >= -1) & (rows <= slide.shape[0]) & (columns <= slide.shape[1])
    if not tissue.is_clean:
        kept &= tissue.at(tissue.codes, positions) <= TISSUE
    return kept & points_inside(regions, positions) if len(regions) else kept


def _grown_and_shrunk(mask: np.ndarray, reach: float, shrink: float) -> np.ndarray:
    margin = math.ceil(reach) + 2
    grown = _distance_to(np.pad(mask, margin)) <= reach
    return (_distance_to(~grown) > shrink)[margin:-margin, margin:-margin]


def _distance_to(mask: np.ndarray) -> np.ndarray:
    if not mask.any():
        return np.full(mask.shape, np.inf, np.float32)
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def _with_holes_filled(mask: np.ndarray) -> np.ndarray:
    _, labels = cv2.connectedComponents(np.pad(~mask, 1, constant_values=True).view(np.uint8), connectivity=4)
    return labels[1:-1, 1:-1] != labels[0, 0]
