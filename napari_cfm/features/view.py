"""A slide as the features see it: at the analysis pixel size, and with a standard stain if asked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.features.recipe import Recipe
from napari_cfm.slides.slide import Slide
from napari_cfm.slides.tissue import tissue_mask


@dataclass(frozen=True, eq=False)
class View:
    """Analysis pixel i has its centre at (i + 0.5) * downsample - 0.5 in the image."""

    slide: Slide
    downsample: float
    recolour: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.slide.shape_at(self.downsample)

    def read(self, window: Window) -> np.ndarray:
        pixels = self.slide.read(window, self.downsample)
        return pixels if self.recolour is None else self.recolour(pixels)

    def from_image(self, positions: np.ndarray) -> np.ndarray:
        return (np.asarray(positions, float) + 0.5) / self.downsample - 0.5

    def to_image(self, positions: np.ndarray) -> np.ndarray:
        return (np.asarray(positions, float) + 0.5) * self.downsample - 0.5

    def tissue_windows(self, side_px: int, count: int, random: np.random.Generator) -> list[Window]:
        """Random windows inside the image; on a whole slide, centred on tissue."""
        shape = np.array(self.shape)
        sides = np.minimum(side_px, shape)
        corners = random.integers(0, shape - sides + 1, (count, 2))
        if self.slide.is_whole_slide:
            mask, mask_downsample = tissue_mask(self.slide)
            if len(tissue := np.argwhere(mask)):
                centres = (random.choice(tissue, count) + 0.5) * mask_downsample / self.downsample
                corners = np.clip(centres - sides / 2, 0, shape - sides).astype(int)
        return [Window(*corner.tolist(), *(corner + sides).tolist()) for corner in corners]


def view_of(slide: Slide, recipe: Recipe) -> View:
    return View(slide, recipe.downsample_for(slide))
