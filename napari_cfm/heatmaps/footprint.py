"""Which part of an image is mapped: its tissue, within a window or drawn regions."""

from collections.abc import Sequence

import numpy as np
import shapely

from napari_cfm.annotations.regions import covered_area
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of


class Footprint:
    """The explainer keeps to the usable tissue by itself, so this only saves it the blocks that have none.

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
        self.has_gaps = self._area is not None and self._area.area < 0.999 * self._area.envelope.area
        self.key = self.window, None if self._area is None else self._area.wkb

    def trimmed(self, window: Window, downsample: float) -> Window:
        """The smallest part of the window that holds its tissue; empty if there is nothing to map."""
        window = tissue_of(self._slide).trimmed(window, downsample)
        is_wanted = self._area is None or self._area.intersects(_box(window, downsample))
        return window if is_wanted else Window(0, 0, 0, 0)

    def covers(self, window: Window, downsample: float) -> np.ndarray:
        """bool (rows, columns)."""
        if self._area is None or self._area.covers(_box(window, downsample)):
            return np.ones(window.shape, bool)
        down, across = _centres(window, downsample)
        return shapely.intersects_xy(self._area, down[:, None] - 0.5, across - 0.5)


def _box(window: Window, downsample: float) -> shapely.Polygon:
    top, left, bottom, right = (edge * downsample - 0.5 for edge in window)
    return shapely.box(top, left, bottom, right)


def _centres(window: Window, downsample: float) -> tuple[np.ndarray, np.ndarray]:
    """Of its rows and columns, measured from the image's corner."""
    rows, columns = np.arange(window.top, window.bottom), np.arange(window.left, window.right)
    return (rows + 0.5) * downsample, (columns + 0.5) * downsample
