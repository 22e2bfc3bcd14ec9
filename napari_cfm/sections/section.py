"""An IHC section as it lies on the H&E."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from napari_cfm.alignment.alignment import Alignment
from napari_cfm.alignment.transform import Transform
from napari_cfm.alignment.warp import read_warped
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.models.suitability import looks_like_he
from napari_cfm.quadrats.maps import Lattice, SignalMap, sample_grid
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import DAB_THRESHOLD, Stains, stains_of

NUCLEAR_THRESHOLD = 0.15
"""The optical density above which haematoxylin counts as a nucleus."""


@dataclass(frozen=True, eq=False)
class Section:
    """Windows are those of the H&E. `dataclasses.replace` changes `stains` and `threshold` cheaply."""

    slide: Slide
    alignment: Alignment
    read: Callable[[Window, float], tuple[np.ndarray, np.ndarray]]
    """`read_cleaned` RGB and where the section covers it.

    The last few reads are shared, so don't write to them.
    """
    stains: Stains
    threshold: float = DAB_THRESHOLD
    doubt: str = ""
    """Why its DAB may mean nothing."""

    @classmethod
    def aligned(
        cls, slide: Slide, alignment: Alignment, stains: Stains, threshold: float = DAB_THRESHOLD
    ) -> "Section":
        read = lru_cache(maxsize=4)(partial(read_warped, slide, alignment.transform, cleaned=True))
        doubt = f"{slide.name}: looks like H&E, which has no DAB to measure. Check that it is the IHC."
        return cls(slide, alignment, read, stains, threshold, doubt if looks_like_he(slide) else "")

    @classmethod
    def alone(cls, slide: Slide, *, estimate: bool = True, progress: Progress = silent) -> "Section":
        """In its own pixels."""
        alignment = Alignment(Transform(np.eye(2, 3)), slide.shape, slide.shape, "good", 1.0)
        return cls.aligned(slide, alignment, stains_of(slide, estimate=estimate, progress=progress))

    @property
    def shape(self) -> tuple[int, int]:
        return self.alignment.fixed_shape

    def densities(self, window: Window, downsample: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Haematoxylin, DAB, and where the section covers the window."""
        pixels, covered = self.read(window, downsample)
        return *self.stains.separate(pixels), covered

    def dab_map(self, name: str = "DAB") -> SignalMap:
        return SignalMap(name, self.shape, partial(self._sample, 1), self.threshold)

    def haematoxylin_map(self, name: str = "haematoxylin") -> SignalMap:
        return replace(self.dab_map(name), sample=partial(self._sample, 0), threshold=NUCLEAR_THRESHOLD)

    def _sample(self, stain: int, lattice: Lattice, progress: Progress) -> np.ndarray:
        def read(window: Window) -> np.ndarray:
            pixels, covered = read_warped(
                self.slide, self.alignment.transform, window, lattice.step, cleaned=True
            )
            return np.where(covered, self.stains.separate(pixels)[stain], np.float32("nan"))

        grid_shape = tuple(-(-length // lattice.step) for length in self.shape)
        return sample_grid(read, grid_shape, lattice, lattice.step, progress=progress)
