"""What the network makes of a sample of an image: how its tissue looks, and how large and
dark its nuclei are.
"""

from typing import Any, NamedTuple

import cv2
import numpy as np

from napari_cfm.annotations import outlines
from napari_cfm.base.geometry import Window
from napari_cfm.models.network.detection import colours, detect
from napari_cfm.models.network.passes import Pass, Passes
from napari_cfm.models.network.weights import Network
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.sampling import sample_windows

_PATCH_PX, _PATCHES = 256, 6
_BARE_REACH_PX, _LEAST_STAINED_PX = 36, 30_000


class Sample(NamedTuple):
    """Of the nuclei in a few patches. Sizes are analysis pixels."""

    features: np.ndarray
    chances: np.ndarray
    diameters: np.ndarray
    colours: np.ndarray
    tissue_px: int
    bare_share: float
    """Of what a marker stains, in IHC or fluorescence, the share that lies far from every nucleus."""


def sample_of(slide: Slide, network: Network, magnified: float = 1.0) -> Sample:
    """`magnified` tries the image as if its pixels were that many times larger than it says."""
    passes = Passes(slide, network)
    passes.downsample /= magnified
    parts, areas = [], np.zeros(3)
    for window in sample_windows(slide, passes.downsample, _PATCH_PX, _PATCHES):
        window = passes.aligned(Window(*window))
        found = passes.over(window)
        peaks = detect(found, slide.is_ihc)
        peaks = peaks.only(passes.tissue.at(passes.tissue.usable, passes.to_image(peaks.positions)))
        diameters = 2 * np.sqrt(outlines.areas(peaks.rays) / np.pi)
        parts.append((peaks.features, peaks.chances, diameters, colours(passes, found, peaks)))
        areas += _areas(passes, found, peaks.positions)
    features, chances, diameters, colour = (np.concatenate(each) for each in zip(*parts, strict=True))
    return Sample(
        features, chances, diameters, colour, int(areas[0]), areas[2] / max(areas[1], _LEAST_STAINED_PX)
    )


def _areas(passes: Passes, found: Pass, nuclei: np.ndarray) -> list[Any]:
    """In pixels: of tissue, of what a marker stains in it, and of the part of that without nuclei."""
    tissue, window, slide = passes.tissue, found.window, passes.slide
    usable = tissue.read(tissue.analysed, window, passes.downsample)
    if slide.is_fluorescence:
        signal = found.pixels[..., 1] > 60
    elif slide.is_ihc:
        red, _, blue = cv2.split(tissue.light.evened(found.pixels, window, passes.downsample))
        signal = blue < 0.75 * red
    else:
        return [np.count_nonzero(usable), 0, 0]
    is_stained = usable & (cv2.blur(signal.astype(np.float32), (15, 15)) > 0.4)
    elsewhere = np.ones(window.shape, np.uint8)
    elsewhere[tuple(np.clip(nuclei - window[:2], 0, np.subtract(window.shape, 1)).astype(int).T)] = 0
    is_bare = is_stained & (cv2.distanceTransform(elsewhere, cv2.DIST_L2, 3) > _BARE_REACH_PX)
    return [np.count_nonzero(each) for each in (usable, is_stained, is_bare)]


def look_of(slide: Slide, network: Network) -> np.ndarray:
    """float32 (features,): the mean over a sample of its nuclei; zeros without any."""
    features = sample_of(slide, network).features
    return features.sum(axis=0) / np.float32(max(len(features), 1))
