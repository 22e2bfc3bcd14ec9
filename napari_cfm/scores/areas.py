"""How much usable tissue a region holds, and how much of that lies in any mask."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from napari_cfm.annotations.regions import covered_area, outline_of
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.kinds import FILL, LEFT_OUT, TISSUE

_POINTS_INSIDE, _MOST_POINTS = 250_000, 2_000_000


class TissueArea:
    """Of the whole image, or of the inside of (k, 2) polygons. It is measured on a lattice of 1 µm or wider.

    Areas are None while the pixel size is unknown.
    """

    def __init__(self, slide: Slide, regions: Sequence[np.ndarray] = ()) -> None:
        self.tissue, self._slide = tissue_of(slide), slide
        whole = covered_area([outline_of(Window.whole(slide.shape))])
        self._is_whole = not len(regions)
        self._shape = whole if self._is_whole else covered_area(regions).intersection(whole)
        if not self._shape.area > 0:
            raise CfmError(
                f"{slide.name}: the region covers nothing of the image, "
                f"which has {slide.shape[1]:,} x {slide.shape[0]:,} pixels. Choose one on the tissue."
            )

    @property
    def mm2(self) -> float | None:
        return self.tissue.mm2(self._by_code[TISSUE])

    @property
    def left_out_mm2(self) -> dict[str, float]:
        areas = {kind.name: self.tissue.mm2(self._by_code[code]) for code, kind in LEFT_OUT.items()}
        return {name: area for name, area in areas.items() if area}

    def mm2_where(self, holds: Callable[[np.ndarray], np.ndarray]) -> float | None:
        """`holds` gives (n,) bool for (n, 2) positions."""
        positions, codes = self._lattice
        usable = positions[codes == TISSUE]
        return self.mm2 and self.mm2 * float(holds(usable).sum()) / max(len(usable), 1)

    @cached_property
    def _by_code(self) -> dict[int, float]:
        if self._is_whole:
            return self.tissue.areas_px
        counts = np.bincount(self._lattice[1], minlength=FILL + 1)
        return dict(enumerate((self._shape.area * counts / max(counts.sum(), 1)).tolist()))

    @cached_property
    def _lattice(self) -> tuple[np.ndarray, np.ndarray]:
        import shapely

        shape, finest = self._shape, 1 / (self._slide.mpp or ASSUMED_MPP)
        step = max(finest, math.sqrt(max(shape.area / _POINTS_INSIDE, shape.envelope.area / _MOST_POINTS)))
        top, left, bottom, right = np.add(shape.bounds, 0.5) / step
        along = (
            np.arange(math.floor(start), math.ceil(stop)) for start, stop in ((top, bottom), (left, right))
        )
        positions = (np.dstack(np.meshgrid(*along, indexing="ij")).reshape(-1, 2) + 0.5) * step - 0.5
        shapely.prepare(shape)
        positions = positions[shapely.intersects_xy(shape, *positions.T)]
        return positions, self.tissue.at(self.tissue.codes, positions)
