"""A slide whose chromogen is redrawn as DAB. The network would take a green or purple one for nuclei."""

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import Stains
from napari_cfm.tissue.finding import share_tissue, tissue_of

_MOST_RED_ABSORBED = 0.4  # by a brown or a red chromogen


def as_the_network_knows(slide: Slide, stains: Stains) -> Slide:
    return slide if stains.dab[0] <= _MOST_RED_ABSORBED else _Redrawn(slide, stains)


class _Redrawn(Slide):
    def __init__(self, slide: Slide, stains: Stains) -> None:
        vars(self).update(vars(slide), content_id=f"{slide.content_id} {stains.haematoxylin} {stains.dab}")
        white = tuple(np.clip(tissue_of(slide).light.white, 1, 255))
        self._own, self._usual = Stains(**stains.model_dump() | {"white": white}), Stains(white=white)
        share_tissue(slide, self)

    def read(self, window: Window, downsample: float = 1.0) -> np.ndarray:
        return self._usual.mix(*self._own.separate(super().read(window, downsample)))
