"""How much DAB each cell of an H-DAB image holds, in its nucleus and around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.regions import bounds_of, points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.ihc.stains import DAB_THRESHOLD, Stains, require_bright_field, stains_of
from napari_cfm.models.finding import find_nuclei
from napari_cfm.models.measuring import measure_cells
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import read_cleaned, tissue_of
from napari_cfm.tissue.light import STANDARD_GLASS

_COARSEST_MPP = 1.5
_SLIVER_UM2 = 12  # under 4 µm across: the tip of a nucleus, or a grain of DAB


@dataclass(frozen=True, eq=False)
class Staining:
    """`nuclear` and `ring` are (n,) optical densities of DAB."""

    nuclei: Nuclei
    nuclear: np.ndarray
    ring: np.ndarray
    stains: Stains

    def __getitem__(self, which: Any) -> "Staining":
        return replace(self, nuclei=self.nuclei[which], nuclear=self.nuclear[which], ring=self.ring[which])

    @property
    def lies_around(self) -> np.ndarray:
        """(n,) bool: the cells whose DAB is outside the nucleus more than in it."""
        return (self.ring > 0.75 * DAB_THRESHOLD) & (self.ring > self.nuclear)

    @property
    def is_nuclear(self) -> bool:
        """False if the stain plainly lies in cytoplasm or membranes."""
        around = int(self.lies_around.sum())
        within = int(((self.nuclear > DAB_THRESHOLD) & ~self.lies_around).sum())
        return around <= max(within, 0.04 * len(self.nuclei), 2)

    @property
    def in_nuclei(self) -> np.ndarray:
        """`nuclear`, less what is only cytoplasm lying over the nucleus, where the stain is not nuclear."""
        return self.nuclear if self.is_nuclear else np.where(self.lies_around, 0, self.nuclear)


def measure_staining(
    slide: Slide,
    stains: Stains | None = None,
    regions: Sequence[np.ndarray] = (),
    progress: Progress = silent,
) -> Staining:
    """Of the usable tissue, or of its part inside (k, 2) polygons. The light is always evened out first."""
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
    slide = slide if slide.modality == "hdab" else slide.with_options(modality="hdab")
    tissue = tissue_of(slide, portion(progress, 0, 0.05))
    window = bounds_of(regions) if len(regions) else None
    if window and (
        (part := window.overlap(Window.whole(slide.shape))).is_empty or tissue.trimmed(part, 1).is_empty
    ):
        raise CfmError(f"{slide.name}: the region holds none of its tissue. Choose one on the tissue.")
    nuclei = find_nuclei(slide, None, window, progress=portion(progress, 0.05, 0.7))
    nuclei = nuclei[~(nuclei.measurements()["area_um2"] < _SLIVER_UM2)]
    stains = stains or _with_pure_dab(stains_of(slide))
    evened = Stains(haematoxylin=stains.haematoxylin, dab=stains.dab, white=(STANDARD_GLASS,) * 3)

    def read(window: Window) -> np.ndarray:
        return evened.separate(read_cleaned(slide, window, nuclei.downsample, always_even=True))[1][..., None]

    zones = measure_cells(nuclei, read, slide.shape_at(nuclei.downsample), 1, portion(progress, 0.7, 1))
    inside, ring, centre, edge = (each[:, 0] for each in zones)
    # A thin, dark rim of cytoplasm, as a lymphocyte has, is often outlined together with its nucleus.
    is_hollow = edge > 2 * centre + 0.75 * DAB_THRESHOLD
    staining = Staining(
        nuclei, np.where(is_hollow, centre, inside), np.where(is_hollow, np.maximum(edge, ring), ring), stains
    )
    return staining[points_inside(regions, nuclei.positions)] if len(regions) else staining


def _with_pure_dab(stains: Stains) -> Stains:
    """Stained nuclei hold haematoxylin too, so a DAB estimated from them is too blue and
    counts that as stain.
    """
    standard = Stains().dab
    if stains.dab[2] - stains.dab[0] >= standard[2] - standard[0]:
        return stains
    return Stains(haematoxylin=stains.haematoxylin, dab=standard, white=stains.white)
