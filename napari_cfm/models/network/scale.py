"""The pixel size that an image's nuclei suggest: the network is surest of them at their true scale."""

import numpy as np

from napari_cfm.models.network.looks import Sample, sample_of
from napari_cfm.models.network.weights import current_network
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide

TYPICAL_DIAMETER_UM = 7.5
FEWEST_NUCLEI = 25
_SMALLEST_USUAL_PX = 7.3  # the median nucleus of any real tissue is wider, at the network's 0.5 µm a pixel
_LARGEST_USUAL_PX = 16
_SURE = 0.9  # a mean chance above which no other scale is tried
_CLEARLY_SURER, _AS_SURE = 0.04, -0.02


def likely_mpp(slide: Slide, sample: Sample | None = None) -> float | None:
    """None if the nuclei agree with the stated or assumed pixel size, or are too few to tell.

    It tells a factor of 2 or 4, such as a 40x scan taken for 20x, but no smaller error.
    """
    network, used = current_network(), slide.mpp or ASSUMED_MPP
    sample, factor = sample or sample_of(slide, network), 1.0
    if len(sample.chances) >= FEWEST_NUCLEI and _diameter(sample) < _SMALLEST_USUAL_PX:
        return 2 * used if _is_better(sample_of(slide, network, 2), sample, _AS_SURE) else None
    while factor > 0.25 and (_sureness(sample) < _SURE or _diameter(sample) > _LARGEST_USUAL_PX):
        smaller = sample_of(slide, network, factor / 2)
        finds_more = _diameter(sample) > _LARGEST_USUAL_PX and len(smaller.chances) > len(sample.chances)
        if not _is_better(smaller, sample, _AS_SURE if finds_more else _CLEARLY_SURER):
            break
        sample, factor = smaller, factor / 2
    return None if factor == 1 else factor * used


def has_giant_nuclei(sample: Sample) -> bool:
    return _diameter(sample) > 1.25 * _LARGEST_USUAL_PX


def has_only_specks(sample: Sample) -> bool:
    return len(sample.chances) >= FEWEST_NUCLEI and _diameter(sample) < 8.5 and _sureness(sample) < 0.82


def _diameter(sample: Sample) -> float:
    return float(np.median(sample.diameters)) if len(sample.diameters) else 0.0


def _sureness(sample: Sample) -> float:
    return float(sample.chances.mean()) if len(sample.chances) else 0.5


def _is_better(other: Sample, sample: Sample, margin: float) -> bool:
    is_usual = len(other.chances) >= FEWEST_NUCLEI and _diameter(other) >= _SMALLEST_USUAL_PX
    return bool(is_usual and _sureness(other) >= _sureness(sample) + margin)
