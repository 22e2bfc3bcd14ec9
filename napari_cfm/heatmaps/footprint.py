"""Which part of an image is mapped: its tissue, within a window or drawn regions."""

from collections.abc import Sequence

import numpy as np
import shapely

from napari_cfm.annotations.regions import covered_area
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress
from napari_cfm.slides.slide import Slide
from napari_cfm.slides.tissue import tissue_mask

_NUCLEUS_UM2 = 20  # in an ordinary image even a lone cell is mapped
_MARGIN_UM = 12  # of glass around tissue that is mapped too, so that no cell at the edge is cut


class Footprint:
    """Glass is left out by one mask of the whole image, so a skipped block meets a mapped one without a seam.

    `trimmed` and `covers` take a window of a grid whose pixels are `downsample` image pixels wide.
    """

    def __init__(self, slide: Slide, window: Window | None, regions: Sequence[np.ndarray]) -> None:
        self._slide = slide
        self.window = Window.whole(slide.shape)
        if window is not None:
            self.window = self.window.overlap(Window(*map(int, window)))
        self._area = covered_area([np.asarray(each, float) for each in regions]) if len(regions) else None
        if self._area is not None:
            if not self._area.area > 0:
                raise CfmError(f"{slide.name}: the drawn region encloses nothing. Draw it again.")
            top, left, bottom, right = np.floor(np.add(self._area.bounds, 0.5)).astype(int).tolist()
            self.window = self.window.overlap(Window(top, left, bottom + 1, right + 1))
        if self.window.is_empty:
            raise CfmError(f"{slide.name}: the part to map lies outside the image. Choose a part of it.")
        self.key = self.window, None if self._area is None else self._area.wkb
        self._tissue, self._tissue_downsample = np.ones((1, 1), bool), float(max(slide.shape))

    def find_tissue(self, progress: Progress) -> None:
        import cv2

        slide = self._slide
        specks = {} if slide.is_whole_slide else {"speck_um2": _NUCLEUS_UM2}
        mask, self._tissue_downsample = tissue_mask(slide, progress, **specks)
        margin = max(_MARGIN_UM / (slide.mpp or 0.5) / self._tissue_downsample, 1.5)
        self._tissue = cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 5) <= margin

    def trimmed(self, window: Window, downsample: float) -> Window:
        """The smallest part of the window that holds its tissue; empty if there is nothing to map."""
        rows, columns = self._tissue_indices(window, downsample)
        part = self._tissue[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        down = window.top + np.flatnonzero(np.take(part.any(axis=1), rows - rows[0]))
        across = window.left + np.flatnonzero(np.take(part.any(axis=0), columns - columns[0]))
        if not len(down) or not len(across):
            return Window(0, 0, 0, 0)
        window = Window(int(down[0]), int(across[0]), int(down[-1]) + 1, int(across[-1]) + 1)
        is_wanted = self._area is None or self._area.intersects(_box(window, downsample))
        return window if is_wanted else Window(0, 0, 0, 0)

    def covers(self, window: Window, downsample: float) -> np.ndarray:
        """bool (rows, columns)."""
        rows, columns = self._tissue_indices(window, downsample)
        part = self._tissue[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        if part.all():
            inside = np.ones(window.shape, bool)
        else:
            inside = part.take(rows - rows[0], axis=0).take(columns - columns[0], axis=1)
        if self._area is not None and not self._area.covers(_box(window, downsample)):
            down, across = _centres(window, downsample)
            inside &= shapely.intersects_xy(self._area, down[:, None] - 0.5, across - 0.5)
        return inside

    def _tissue_indices(self, window: Window, downsample: float) -> list[np.ndarray]:
        return [
            np.minimum((centres / self._tissue_downsample).astype(np.intp), length - 1)
            for centres, length in zip(_centres(window, downsample), self._tissue.shape, strict=True)
        ]


def _box(window: Window, downsample: float) -> shapely.Polygon:
    top, left, bottom, right = (edge * downsample - 0.5 for edge in window)
    return shapely.box(top, left, bottom, right)


def _centres(window: Window, downsample: float) -> tuple[np.ndarray, np.ndarray]:
    """Of its rows and columns, measured from the image's corner."""
    rows, columns = np.arange(window.top, window.bottom), np.arange(window.left, window.right)
    return (rows + 0.5) * downsample, (columns + 0.5) * downsample
