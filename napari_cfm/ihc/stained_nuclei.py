"""Finding the nuclei of an H-DAB image: dark brown ones by their outline, the others as blobs."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

from napari_cfm.base.geometry import Window
from napari_cfm.ihc.stains import Stains

WORKING_RADIUS_PX = 6.0
"""Images are reduced until a typical nucleus is no larger than this."""

_LEAST_HAEMATOXYLIN = 0.04
_DARK_DAB = 0.3
# Lengths and areas are shares of a typical nucleus'; signals, of its density.
_WAIST = 0.08  # by which a brown clump must narrow to be split
_LEAST_AREA = 0.3
_SIZES = (0.8, 1.0, 1.25)
_LEAST_RESPONSE = 0.12
_FLOOR = 0.3
_APART = 0.7
_BLOB_SHARE = 1.2  # a long nucleus stands out at the size of its short side


def _blur(values: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(values, (0, 0), sigma)


def _disc(radius_px: float) -> np.ndarray:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * max(round(radius_px), 1) + 1,) * 2)


@dataclass(frozen=True)
class NuclearLook:
    """What is the same for every block of an image: its stains, and the blue in and between nuclei."""

    stains: Stains
    haematoxylin: float
    background: float

    @classmethod
    def of(cls, patches: list[np.ndarray], stains: Stains) -> "NuclearLook":
        blue = []
        for patch in patches:
            haematoxylin, dab = (_blur(each, 1.5) for each in stains.separate(patch))
            blue.append(haematoxylin[(dab < 0.1 + 0.3 * haematoxylin) & (haematoxylin > 0.02)][::3])
        values = np.concatenate(blue)
        if values.size < 100:
            return cls(stains, 0.3, 0.0)
        # Two means: unlike a quantile, it doesn't depend on the number of nuclei.
        values = np.minimum(values, np.quantile(values, 0.99))
        low = high = split = float(values.mean())
        for _ in range(12):
            if (upper := values > split).any() and not upper.all():
                low, high = float(values[~upper].mean()), float(values[upper].mean())
                split = (low + high) / 2
        return cls(stains, max(high, low + _LEAST_HAEMATOXYLIN), low)

    def signal(self, rgb: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Near 0 between nuclei and near 1 in any nucleus, however dark; and the DAB."""
        haematoxylin, dab = self.stains.separate(rgb)
        blue = (haematoxylin - self.background) / (self.haematoxylin - self.background)
        amount = np.maximum(blue + dab / _DARK_DAB, -0.3)
        return np.minimum(amount, 1 + 0.4 * np.log(np.clip(amount, 1, 2.5))), dab


def find_nuclei(rgb: np.ndarray, look: NuclearLook, radius_px: float, image: Window) -> np.ndarray:
    """(n, 3): each nucleus' row, column and mean optical density of DAB.

    `image` is where the picture lies among the pixels; beyond it they are its mirror image.
    """
    signal, dab = look.signal(rgb)
    real = np.zeros(dab.shape, bool)
    real[image.overlap(Window.whole(dab.shape)).slices] = True
    labels = _dark_nuclei(dab, radius_px)
    rows, columns = np.nonzero(labels * real)
    owners = labels[rows, columns]
    areas = np.bincount(owners, minlength=labels.max() + 1)
    kept = areas >= _LEAST_AREA * np.pi * radius_px**2
    means = [
        np.bincount(owners, each, len(areas))[kept] / areas[kept]
        for each in (rows, columns, dab[rows, columns])
    ]

    # Painting the dark nuclei out keeps them from outshining their pale neighbours.
    is_large = np.bincount(labels.ravel()) >= _LEAST_AREA * np.pi * radius_px**2
    dark = cv2.dilate((is_large[labels] & (labels > 0)).view(np.uint8), _disc(0.15 * radius_px)) > 0
    signal[dark], dab[dark] = 0, 0
    centres = _blob_centres(signal, radius_px, real & ~dark)
    pale = np.column_stack([centres, _blur(dab, 0.45 * radius_px)[*centres.T]])
    return np.concatenate([np.column_stack(means), pale])


def _dark_nuclei(dab: np.ndarray, radius_px: float) -> np.ndarray:
    """Labels. DAB is too blotchy to split clumps by, so only their shape does."""
    smooth = _blur(np.minimum(dab, 2 * _DARK_DAB), 0.15 * radius_px)
    inside = (smooth > _DARK_DAB).view(np.uint8)
    outlines, family = cv2.findContours(inside, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    for outline, (*_, parent) in zip(outlines, family[0] if outlines else (), strict=True):
        if parent >= 0 and cv2.contourArea(outline) < 0.25 * np.pi * radius_px**2:
            cv2.drawContours(inside, [outline], -1, 1, cv2.FILLED)
    if not inside.any() or inside.all():
        return np.zeros(dab.shape, int)
    depth = _blur(
        cv2.distanceTransform(inside, cv2.DIST_L2, cv2.DIST_MASK_PRECISE) / radius_px, 0.15 * radius_px
    )
    summits = local_maxima(reconstruction(depth - _WAIST, depth)) & (depth > 0.25)
    return watershed(-depth, ndimage.label(summits, np.ones((3, 3)))[0], mask=inside > 0)


def _curvatures(signal: np.ndarray, radius_px: float) -> tuple[np.ndarray, np.ndarray]:
    """Scale-normalised, the mean and the weaker one. Both peak at the centre of a disc of this radius."""
    sigma = radius_px / np.sqrt(2)
    smooth = _blur(signal, sigma)
    down, across, mixed = (
        cv2.Sobel(smooth, cv2.CV_32F, *order, scale=-(sigma**2) / 4) for order in ((0, 2), (2, 0), (1, 1))
    )
    mean = (down + across) / 2
    return mean, mean - np.hypot((down - across) / 2, mixed)


def _blob_centres(signal: np.ndarray, radius_px: float, allowed: np.ndarray) -> np.ndarray:
    # Closing fills the pale centres of vesicular nuclei.
    signal = (signal + cv2.morphologyEx(signal, cv2.MORPH_CLOSE, _disc(0.35 * radius_px))) / 2
    response = np.max([np.add(*_curvatures(signal, size * radius_px)) for size in _SIZES], axis=0)
    is_peak = (response >= cv2.dilate(response, np.ones((3, 3), np.uint8))) & (response > _LEAST_RESPONSE)
    centres = np.argwhere(is_peak & allowed & (_blur(signal, 0.4 * radius_px) > _FLOOR))
    centres = centres[np.argsort(-response[*centres.T], kind="stable")]
    kept = np.ones(len(centres), bool)
    for stronger, weaker in sorted(KDTree(centres).query_pairs(2 * _APART * radius_px)):
        kept[weaker] &= not kept[stronger]
    return centres[kept]


def typical_radius_px(patches: list[np.ndarray], look: NuclearLook, bounds: tuple[float, float]) -> float:
    """The radius at which round blobs stand out most."""
    radii = np.geomspace(*bounds, max(round(6 * np.log2(bounds[1] / bounds[0])), 3))
    strengths = np.zeros(len(radii))
    for patch in patches:
        signal, dab = look.signal(patch)
        # Brown nuclei are dimmed, lest a few dark clumps decide.
        signal *= 1 - 0.4 * np.minimum(_blur(dab, 1.5) / _DARK_DAB, 1)
        reduction = 1
        for index, radius in enumerate(radii):
            while radius / reduction > 8 and min(signal.shape) > 32:
                signal, reduction = cv2.pyrDown(signal), reduction * 2
            strengths[index] += float(np.mean(np.maximum(_curvatures(signal, radius / reduction)[1], 0) ** 2))
    # The first peak is the nuclei; a later one would be nests or glands.
    falling = np.flatnonzero(
        (strengths < 0.92 * np.maximum.accumulate(strengths)) & (strengths > 0.5 * strengths.max())
    )
    end = falling[0] + 2 if len(falling) else len(radii)
    peak = strengths[:end].argmax()
    near = slice(max(peak - 4, 0), peak + 5)
    return _BLOB_SHARE * float(
        np.exp(np.average(np.log(radii[near]), weights=(strengths[near] + 1e-12) ** 3))
    )
