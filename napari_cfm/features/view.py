"""A slide as the features see it: at the analysis pixel size, and with a standard stain if asked."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.features.recipe import Recipe
from napari_cfm.features.stain import Recolour, standard_stain
from napari_cfm.slides.slide import Slide
from napari_cfm.slides.tissue import tissue_mask

_SAMPLE_PATCHES, _SAMPLE_SIDE_PX = 64, 128
_recolourings: "WeakKeyDictionary[Slide, dict[tuple[float, str], Recolour]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class View:
    """Analysis pixel i has its centre at (i + 0.5) * downsample - 0.5 in the image."""

    slide: Slide
    downsample: float
    recolour: Recolour | None = None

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

    def sample(self) -> list[np.ndarray]:
        """Pixels that stand for the whole: all of a small image, else patches of tissue. Always the same."""
        if self.shape[0] * self.shape[1] <= _SAMPLE_PATCHES * _SAMPLE_SIDE_PX**2:
            return [self.read(Window.whole(self.shape))]
        windows = self.tissue_windows(_SAMPLE_SIDE_PX, _SAMPLE_PATCHES, np.random.default_rng(0))
        return [self.read(window) for window in windows]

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
    view = View(slide, recipe.downsample_for(slide))
    if not recipe.normalise_stain:
        return view
    known = _recolourings.setdefault(slide, {})
    if (key := (view.downsample, recipe.modality)) not in known:
        known[key] = standard_stain(view.sample(), recipe.modality)
    return View(slide, view.downsample, known[key])
