"""A slide as the features see it: at the analysis pixel size, cleaned, and with a standard stain if asked."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.features.recipe import WordRecipe
from napari_cfm.features.stain import standard_stain
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import read_cleaned, tissue_of
from napari_cfm.tissue.sampling import sample_windows, tissue_windows

_SAMPLE_PATCHES, _SAMPLE_SIDE_PX = 64, 128
_recolourings: WeakKeyDictionary[Slide, dict[tuple[object, ...], Callable[[np.ndarray], np.ndarray]]] = (
    WeakKeyDictionary()
)


class Grid:
    """Analysis pixel i has its centre at (i + 0.5) * downsample - 0.5 in the image."""

    def __init__(self, slide: Slide, downsample: float) -> None:
        self.slide, self.downsample = slide, downsample

    @property
    def shape(self) -> tuple[int, int]:
        return self.slide.shape_at(self.downsample)

    def from_image(self, positions: np.ndarray) -> np.ndarray:
        return (np.asarray(positions, float) + 0.5) / self.downsample - 0.5

    def to_image(self, positions: np.ndarray) -> np.ndarray:
        return (np.asarray(positions, float) + 0.5) * self.downsample - 0.5


class View(Grid):
    def read(self, window: Window) -> np.ndarray:
        return read_cleaned(self.slide, window, self.downsample)

    def sample(self, mask: np.ndarray | None = None) -> list[tuple[np.ndarray, np.ndarray]]:
        """Colours that stand for what is analysed, or for a `mask` of it, and where in each patch that is."""
        tissue = tissue_of(self.slide)
        mask = tissue.analysed if mask is None else mask
        windows = sample_windows(self.slide, self.downsample, _SAMPLE_SIDE_PX, _SAMPLE_PATCHES, mask)
        return [(View.read(self, each), tissue.read(mask, each, self.downsample)) for each in windows]

    def tissue_windows(self, side_px: int, count: int, random: np.random.Generator) -> list[Window]:
        return tissue_windows(self.slide, self.downsample, side_px, count, random)


class StandardView(View):
    """Each piece of tissue is scaled by its own stain. Only version 1 cell models look at slides this way."""

    def __init__(self, slide: Slide, recipe: WordRecipe) -> None:
        super().__init__(slide, recipe.downsample_for(slide))
        self._modality = recipe.modality

    def read(self, window: Window) -> np.ndarray:
        tissue, pixels = tissue_of(self.slide), super().read(window)
        pieces = tissue.read(tissue.pieces, window, self.downsample)
        first, *others = np.flatnonzero(np.bincount(pieces.ravel())).tolist()
        result = self._recolouring(first)(pixels)
        for piece in others:
            np.copyto(result, self._recolouring(piece)(pixels), where=(pieces == piece)[..., None])
        return result

    def _recolouring(self, piece: int) -> Callable[[np.ndarray], np.ndarray]:
        known, tissue = _recolourings.setdefault(self.slide, {}), tissue_of(self.slide)
        if (key := (self.downsample, self._modality, piece)) not in known:
            known[key] = standard_stain(
                self.sample(tissue.analysed & (tissue.pieces == piece)), self._modality
            )
        return known[key]


def view_of(slide: Slide, recipe: WordRecipe) -> View:
    return (
        StandardView(slide, recipe) if recipe.normalise_stain else View(slide, recipe.downsample_for(slide))
    )
