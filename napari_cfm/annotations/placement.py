"""Whether imported cells lie where cells are."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.snapping import nuclear_signal
from napari_cfm.base.geometry import Window

if TYPE_CHECKING:
    from napari_cfm.slides.slide import Slide

_FEWEST_CELLS = 20
_LOOKED_AT_PX = 1024


class Placement(NamedTuple):
    outside: int
    looks_swapped: bool
    warning: str


def check_placement(cells: Cells, slide: "Slide") -> Placement:
    outside = int((~cells.inside(slide.shape)).sum())
    outside_if_swapped = int((~cells.inside(slide.shape[::-1])).sum())
    swapped = outside_if_swapped * 10 < outside or _on_nuclei_only_if_swapped(cells, slide)
    warnings = []
    if outside:
        warnings.append(
            f"{outside:,} of {len(cells):,} points lie outside {slide.name} "
            f"({slide.shape[1]:,} x {slide.shape[0]:,} px)."
        )
    if swapped:
        warnings.append("x and y look swapped: the points fit the image better the other way round.")
    elif outside:
        from_canvas = Cells(cells.positions - slide.scan_origin, cells.classes).inside(slide.shape).all()
        warnings.append(
            "They would fit if counted from the scanner's corner instead of the scanned area's."
            if from_canvas
            else "Check that they belong to this image, at its full size."
        )
    return Placement(outside, swapped, " ".join(warnings))


def _on_nuclei_only_if_swapped(cells: Cells, slide: "Slide") -> bool:
    """On a square image only the pixels can tell."""
    side = min(*slide.shape, _LOOKED_AT_PX)
    if len(cells) < _FEWEST_CELLS or slide.is_whole_slide:
        return False
    start = int(np.clip(np.median(cells.positions) - side / 2, 0, min(slide.shape) - side))
    pixels = np.round(cells.positions).astype(int) - start
    rows, columns = np.unique(pixels[((pixels >= 0) & (pixels < side)).all(axis=1)], axis=0).T
    if len(rows) < _FEWEST_CELLS:
        return False
    signal = nuclear_signal(slide, Window(start, start, start + side, start + side))
    given, swapped = (
        (signal[where].mean() - signal.mean()) / (signal.std() + 1e-6)
        for where in ((rows, columns), (columns, rows))
    )
    return bool(swapped > max(0.7, 4 / np.sqrt(len(rows))) and given < swapped / 3)
