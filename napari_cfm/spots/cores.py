"""The cores of a tissue microarray, each of which is a sample of its own."""

import numpy as np
from scipy.spatial import KDTree

from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.outlines import piece_outlines

_FEWEST_OF_A_CORE = 10


def core_centres(slide: Slide) -> np.ndarray:
    """(cores, 2); none unless the image is a microarray."""
    outlines = piece_outlines(tissue_of(slide))
    cores = [corners for name, corners in outlines.items() if name.startswith("Core")]
    return np.reshape([(each.min(axis=0) + each.max(axis=0)) / 2 for each in cores], (-1, 2))


def samples_of(slide: Slide, positions: np.ndarray) -> list[np.ndarray]:
    """The indices of each core's spots, or of all. A core with few spots goes with its neighbour."""
    centres = core_centres(slide)
    if len(centres):
        sizes = np.bincount(KDTree(centres).query(positions)[1], minlength=len(centres))
        centres = centres[sizes >= _FEWEST_OF_A_CORE]
    if len(centres) < 2:
        return [np.arange(len(positions))]
    core_of = KDTree(centres).query(positions)[1]
    return [np.flatnonzero(core_of == index) for index in range(len(centres))]
