"""Where a chromogen lies, judged from all its pixels, whether or not a cell was found there."""

from typing import Literal, NamedTuple

import cv2
import numpy as np

from napari_cfm.stains.separation import DAB_THRESHOLD
from napari_cfm.stains.zones import LEVELS_PER_DENSITY, CellStain

Location = Literal["nucleus", "cytoplasm", "membrane", "between"]
PLACES: dict[Location, str] = {
    "nucleus": "in the nuclei",
    "cytoplasm": "in the cytoplasm",
    "membrane": "on the membranes",
    "between": "in specks that belong to no cell",
}
_BACKGROUND = 0.75 * DAB_THRESHOLD
_NUCLEUS_REACH_PX = 30  # 15 µm


class Tally(NamedTuple):
    """Sums over a part of an image, which add up. Amounts are optical densities above a faint background.

    Attributes:
        amount: of all pixels; `on_nuclei` lies within the outlines, and `in_lines` in thin lines or dots.
        stained_px: clearly stained; `bare_px` of them lie far from any nucleus, and `grey_px` have no colour.
        within, around: by how much the cells' nuclei exceed their cytoplasm, and the reverse.
        encircled, touched: the cells with stain on most sides, and on some.
    """

    amount: float = 0
    on_nuclei: float = 0
    in_lines: float = 0
    stained_px: float = 0
    bare_px: float = 0
    grey_px: float = 0
    within: float = 0
    around: float = 0
    encircled: float = 0
    touched: float = 0
    cells: float = 0

    @classmethod
    def of(
        cls,
        rgb: np.ndarray,
        amount: np.ndarray,
        lines: np.ndarray,
        labels: np.ndarray,
        part: tuple[slice, slice],
        zones: CellStain,
    ) -> "Tally":
        """For a `part` of the pictures, and the cells in it."""
        above = np.maximum(amount[part] - np.float32(_BACKGROUND), 0)
        is_nucleus = (labels > 0).view(np.uint8)
        is_near = cv2.dilate(is_nucleus, np.ones((2 * _NUCLEUS_REACH_PX + 1,) * 2, np.uint8))[part]
        is_stained = amount[part] > 1.5 * DAB_THRESHOLD
        nuclear, ring, edge = (np.maximum(each - _BACKGROUND, 0) for each in zones[:3])
        lead = np.where(zones.is_hollow, -np.maximum(edge, ring), nuclear - ring)
        sides = np.mean(zones.membrane > _BACKGROUND * LEVELS_PER_DENSITY, axis=1)
        return cls(
            float(above.sum()),
            float(above[cv2.dilate(is_nucleus, np.ones((3, 3), np.uint8))[part] > 0].sum()),
            float(np.minimum(lines[part], above).sum()),
            int(is_stained.sum()),
            int(np.count_nonzero(is_stained & (is_near == 0))),
            _grey_count(rgb[part][is_stained]),
            float(lead[lead > 0].sum()),
            float(-lead[lead < 0].sum()),
            int((sides >= 0.7).sum()),
            int((sides >= 0.15).sum()),
            len(lead),
        )

    @property
    def location(self) -> Location:
        """With hardly any stain there is nothing against its being nuclear."""
        if self.amount < 20 + 1.5 * self.cells and self.around <= self.within + 1:
            return "nucleus"
        on_nuclei, in_lines = (each / max(self.amount, 1) for each in (self.on_nuclei, self.in_lines))
        if (on_nuclei > 0.3 and self.within > 1.5 * self.around) or (
            on_nuclei > 0.15 and self.within > 6 * self.around
        ):
            return "nucleus"
        encircled = self.encircled / max(self.touched, 1)
        if in_lines > 0.35 and encircled < 0.05:
            return "between"
        return "membrane" if in_lines > 0.5 or (in_lines > 0.3 and encircled > 0.3) else "cytoplasm"


def _grey_count(colours: np.ndarray) -> int:
    """Of (n, 3) bytes. Black does not count, since strong DAB is as black as ink."""
    red, green, blue = colours.T
    high, low = np.maximum(np.maximum(red, green), blue), np.minimum(np.minimum(red, green), blue)
    return int(np.count_nonzero((high >= 50) & (low > 0.85 * high)))
