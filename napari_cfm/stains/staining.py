"""How much of a chromogen each cell of an IHC image holds: in its nucleus, its cytoplasm and its membrane."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.outline_pixels import label_pixels
from napari_cfm.annotations.regions import bounds_of, points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.models.finding import find_nuclei
from napari_cfm.models.model import Model
from napari_cfm.models.network.detection import is_in
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.location import Location, Tally
from napari_cfm.stains.redrawn import as_the_network_knows
from napari_cfm.stains.separation import DAB_THRESHOLD, Stains, as_ihc, require_bright_field
from napari_cfm.stains.zones import SPOKES, CellStain, lines_of, measure_zones
from napari_cfm.tissue.finding import read_cleaned, tissue_of
from napari_cfm.tissue.light import STANDARD_GLASS

_COARSEST_MPP = 1.5
_SLIVER_UM2 = 12  # under 4 µm across: the tip of a nucleus, or a grain of DAB
_FEWEST_TO_JUDGE = 30
_EMPTY = 0.04  # an optical density: even a pale nucleus has twice that
_BLOCK_PX, _MARGIN_PX = 768, 48


@dataclass(frozen=True, eq=False)
class Staining:
    """`nuclear`, `ring` and `membrane` are as in `CellStain`. Results of version 1 have no membranes.

    `stained_mm2` is the clearly stained area, of which `bare_mm2` lies far from every nucleus, and
    `grey_mm2` has no colour.
    """

    nuclei: Nuclei
    nuclear: np.ndarray
    ring: np.ndarray
    membrane: np.ndarray | None
    stains: Stains
    location: Location
    stained_mm2: float = 0.0
    bare_mm2: float = 0.0
    grey_mm2: float = 0.0

    def __getitem__(self, which: Any) -> "Staining":
        membrane = None if self.membrane is None else self.membrane[which]
        return replace(
            self,
            nuclei=self.nuclei[which],
            nuclear=self.nuclear[which],
            ring=self.ring[which],
            membrane=membrane,
        )

    @property
    def is_nuclear(self) -> bool:
        return self.location == "nucleus"

    @property
    def in_nuclei(self) -> np.ndarray:
        """`nuclear`, less what only lies over the nucleus, where the stain is not nuclear."""
        lies_around = (self.ring > 0.75 * DAB_THRESHOLD) & (self.ring > 0.6 * self.nuclear)
        return self.nuclear if self.is_nuclear else np.where(lies_around, 0, self.nuclear)


def measure_staining(
    slide: Slide,
    stains: Stains,
    model: Model | None = None,
    regions: Sequence[np.ndarray] = (),
    progress: Progress = silent,
) -> Staining:
    """Of the usable tissue, or of its part inside (k, 2) polygons. The cell `model` names the nuclei."""
    require_measurable(slide)
    slide = as_ihc(slide)
    tissue, whole = tissue_of(slide, portion(progress, 0, 0.05)), Window.whole(slide.shape)
    window = bounds_of(regions).overlap(whole) if len(regions) else whole
    if len(regions) and (window.is_empty or tissue.trimmed(window, 1).is_empty):
        raise CfmError(f"{slide.name}: the region holds none of its tissue. Choose one on the tissue.")
    nuclei = find_nuclei(
        as_the_network_knows(slide, stains), model, window, progress=portion(progress, 0.05, 0.7)
    )
    nuclei = nuclei[~_is_no_nucleus(nuclei)]
    evened = Stains(**stains.model_dump() | {"white": (STANDARD_GLASS,) * 3})
    area = covering(window, 1 / nuclei.downsample)
    blocks = [
        part
        for block in tissue.blocks(nuclei.downsample, _BLOCK_PX)
        if not (part := block.overlap(area)).is_empty
    ]
    nuclei.prepare()
    count = len(nuclei)
    zones = CellStain(
        np.zeros(count, np.float32),
        np.zeros(count, np.float32),
        np.zeros(count, np.float32),
        np.zeros(count, bool),
        np.zeros((count, SPOKES), np.uint8),
    )
    sums = np.zeros(len(Tally._fields))
    measured = parallel_map(lambda block: _in_block(slide, evened, nuclei, block), blocks)
    for done, (rows, found, tally) in enumerate(measured, 1):
        for values, own in zip(zones, found, strict=True):
            values[rows] = own
        sums += tally
        progress(0.7 + 0.3 * done / len(blocks), "Measuring the cells")
    tally, mm2 = Tally(*sums), (nuclei.downsample * (slide.mpp or 0)) ** 2 / 1e6
    # Only where the stain is not nuclear can what lies on a nucleus's edge be its cytoplasm.
    ring = zones.ring if tally.location == "nucleus" else np.maximum(zones.ring, zones.edge)
    staining = Staining(
        nuclei,
        zones.nuclear,
        ring,
        zones.membrane,
        stains,
        tally.location,
        tally.stained_px * mm2,
        tally.bare_px * mm2,
        tally.grey_px * mm2,
    )
    if not staining.is_nuclear:
        staining = staining[~_is_cytoplasm(staining, zones.is_hollow)]
    return staining[points_inside(regions, staining.nuclei.positions)] if len(regions) else staining


def _is_no_nucleus(nuclei: Nuclei) -> np.ndarray:
    """(n,) bool: slivers, and holes in a stained sheet."""
    least_um2 = _SLIVER_UM2 / 4 if are_tiny(nuclei) else _SLIVER_UM2
    return (nuclei.areas_um2 < least_um2) | (nuclei.colour.max(axis=1) < _EMPTY)


def are_tiny(nuclei: Nuclei) -> bool:
    """Whether most are as small as slivers, which means that the pixel size is wrong."""
    return len(nuclei) >= _FEWEST_TO_JUDGE and np.median(nuclei.areas_um2) < _SLIVER_UM2


def _is_cytoplasm(staining: Staining, is_hollow: np.ndarray) -> np.ndarray:
    """(n,) bool: outlines that are only a part of the stained collar around a pale nucleus."""
    nuclei, is_part = staining.nuclei, np.zeros(len(is_hollow), bool)
    solid = np.flatnonzero(~is_hollow & (staining.nuclear > 1.5 * DAB_THRESHOLD))
    pale = np.flatnonzero(is_hollow & (staining.nuclear < 0.5 * staining.ring))
    if len(solid) and len(pale):
        distances, nearest = KDTree(nuclei.positions[pale]).query(nuclei.positions[solid])
        host = pale[nearest]
        touches = (
            distances < nuclei.rays[solid].mean(axis=1) + nuclei.rays[host].mean(axis=1) + nuclei.downsample
        )
        is_part[solid] = touches & (np.abs(staining.nuclear[solid] / staining.ring[host] - 1) < 0.4)
    return is_part


def require_measurable(slide: Slide) -> None:
    require_bright_field(slide)
    if slide.is_grey and tissue_of(slide).has_tissue:
        raise CfmError(
            f"{slide.name}: is grey, so DAB cannot be told from haematoxylin. Choose a colour image."
        )
    if slide.mpp and slide.mpp > _COARSEST_MPP:
        raise CfmError(
            f"{slide.name}: at {slide.mpp:.3g} µm per pixel single nuclei cannot be counted. "
            "Use a scan at 10x or more, or correct the pixel size."
        )
    if slide.modality == "other":
        raise CfmError(
            f"{slide.name}: its stain is unknown: it is no H-DAB and no red IHC, so it gets no score. "
            "If it is one of them, set its stain (--modality hdab)."
        )


def _in_block(
    slide: Slide, stains: Stains, nuclei: Nuclei, block: Window
) -> tuple[np.ndarray, CellStain, Tally]:
    downsample = nuclei.downsample
    window = block.grown(_MARGIN_PX).overlap(Window.whole(slide.shape_at(downsample)))
    amount = stains.chromogen_in(pixels := read_cleaned(slide, window, downsample, always_even=True))
    near = nuclei.near(covering(window, downsample))
    centres = (nuclei.positions[near] + 0.5) / downsample - 0.5
    own = np.flatnonzero(is_in(centres, block))
    centres, rays = centres - window[:2], nuclei[near].rays / downsample
    labels = label_pixels(centres, 0.9 * rays, window.shape)
    lines = lines_of(amount)
    zones = measure_zones(amount, lines, labels, centres, rays, own)
    return near[own], zones, Tally.of(pixels, amount, lines, labels, block.within(window), zones)
