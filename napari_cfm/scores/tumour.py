"""H&E: the tumour's border and invasive margin, and the share of its stroma that lymphocytes take up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from napari_cfm.annotations import outlines
from napari_cfm.annotations.classes import standard_class
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.regions import with_holes
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.scores.ihc import require_pixel_size
from napari_cfm.slides.slide import Slide
from napari_cfm.spatial.cell_statistics import PER_MM2, Measure, tumour_nests
from napari_cfm.quadrats.maps import Lattice, inside_polygons
from napari_cfm.tissue.finding import tissue_of

CAVEAT = "These figures were not compared with pathologists' scores, and count benign epithelium as tumour."
STROMA_GAP_UM = 250
"""Stroma between nests that are nearer to each other than this lies within the tumour's border."""
MARGIN_UM = 1000
"""The width of the invasive margin, which is centred on the border."""
_LEAST_NEST_UM2 = 1500  # about six cells: fewer are more often misnamed cells than a tumour
_MOST_PX = 16 * 10**6


@dataclass(frozen=True, eq=False)
class TumourAreas:
    """Masks on a grid whose pixels are `downsample` image pixels wide. All lie on the usable `tissue`."""

    tissue: np.ndarray
    nests: np.ndarray
    within_border: np.ndarray
    margin: np.ndarray
    downsample: float
    cells: Nuclei
    mpp: float
    """The image's as it is now: the cells may have been found with another, or none."""

    def masks(self) -> list[tuple[str, str, np.ndarray]]:
        """Each area's name, colour and mask, from the widest."""
        return [
            ("invasive margin", "#00b060", self.margin),
            ("within the tumour's border", "#2a52ff", self.within_border),
            ("tumour", "#ff3b1f", self.nests),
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

    def measures(self, regions: Sequence[np.ndarray] = ()) -> list[Measure]:
        counted = self.tissue
        if len(regions):
            polygons = [(each + 0.5) / self.downsample - 0.5 for each in regions]
            counted = counted & inside_polygons(polygons, Lattice(Window.whole(counted.shape), 1))
        stroma, margin = self.within_border & ~self.nests & counted, self.margin & counted
        stroma_mm2, border_mm2, margin_mm2 = (
            int(np.count_nonzero(mask)) * (self.downsample * self.mpp / 1000) ** 2
            for mask in (stroma, self.within_border & counted, margin)
        )
        lymphocytes = _of_kind(self.cells, "lymphocyte")
        places = tuple(
            np.clip((lymphocytes.positions + 0.5) / self.downsample, 0, np.subtract(counted.shape, 1))
            .astype(int)
            .T
        )
        covered_mm2 = float(outlines.areas(lymphocytes.rays[stroma[places]]).sum()) * (self.mpp / 1000) ** 2
        are_told = "lymphocyte" in map(standard_class, self.cells.names)
        return [
            Measure(
                "Stromal lymphocytes by area",
                min(100 * covered_mm2 / stroma_mm2, 100.0) if stroma_mm2 and are_told else None,
                "%",
            ),
            Measure("Area within the tumour's border", border_mm2, "mm²"),
            Measure("Stroma within the border", stroma_mm2, "mm²"),
            Measure("Invasive margin", margin_mm2, "mm²"),
            Measure(
                "Density: lymphocytes in the margin",
                int(margin[places].sum()) / margin_mm2 if margin_mm2 and are_told else None,
                PER_MM2,
            ),
        ]


def shows_tumour(cells: Nuclei, slide: Slide) -> bool:
    """Whether tables and reports give its `tumour_areas`."""
    return bool(slide.mpp) and slide.modality == "he" and "cancer" in cells.counts()


def tumour_areas(cells: Nuclei, slide: Slide, progress: Progress = silent) -> TumourAreas:
    mpp = require_pixel_size(slide)
    pixel_um = max(math.ceil(math.sqrt(math.prod(slide.shape) * mpp**2 / _MOST_PX)), 1)
    nests = tumour_nests(_of_kind(cells, "cancer").positions, slide, pixel_um, progress)
    tissue = tissue_of(slide)
    usable = tissue.read(tissue.usable, Window.whole(nests.shape), pixel_um / mpp)
    _, labels, statistics, _ = cv2.connectedComponentsWithStats(nests.view(np.uint8))
    sure = nests & (statistics[:, cv2.CC_STAT_AREA] * pixel_um**2 >= _LEAST_NEST_UM2)[labels]
    reach = STROMA_GAP_UM / 2 / pixel_um
    within = _with_holes_filled(sure | (_distance_to(_distance_to(sure) > reach) > reach) & sure.any())
    # Where the tumour ends at the tissue's edge, it was cut there, and does not invade.
    border = within & (_distance_to(usable & ~within) <= 1.5) & (_distance_to(~usable) * pixel_um > 20)
    margin = _distance_to(border) * pixel_um <= MARGIN_UM / 2
    return TumourAreas(usable, nests & usable, within & usable, margin & usable, pixel_um / mpp, cells, mpp)


def _of_kind(cells: Nuclei, meaning: str) -> Nuclei:
    return cells[np.array([standard_class(name) == meaning for name in cells.names])[cells.labels]]


def _distance_to(mask: np.ndarray) -> np.ndarray:
    if not mask.any():
        return np.full(mask.shape, np.inf, np.float32)
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def _with_holes_filled(mask: np.ndarray) -> np.ndarray:
    _, labels = cv2.connectedComponents(np.pad(~mask, 1, constant_values=True).view(np.uint8), connectivity=4)
    return labels[1:-1, 1:-1] != labels[0, 0]
