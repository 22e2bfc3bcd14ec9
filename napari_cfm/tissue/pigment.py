"""Pigment, by its colour."""

import cv2
import numpy as np

_BRIGHTEST = 0.2  # of the glass
_MOST_COLOUR = 0.045
_LEAST_BROWN = 0.06


def black_specks(rgb: np.ndarray, white: np.ndarray, is_ihc: bool) -> np.ndarray:
    """(n, 2) pixels of carbon, formalin pigment or dust: as dark as the darkest nuclei, but without colour.

    Strong DAB is as black, but has a brown rim. In IHC, any brown nearby is enough to keep a speck in.
    """
    is_dark = cv2.inRange(rgb, np.zeros(3), np.ceil(_BRIGHTEST * white))
    places = np.column_stack(np.divmod(np.flatnonzero(is_dark), rgb.shape[1]))
    places = places[np.ptp(rgb[*places.T] / white, axis=1) < _MOST_COLOUR]
    if not len(places):
        return places
    count, labels = cv2.connectedComponents(is_dark)
    around = cv2.dilate(labels.astype(np.float32), np.ones((3, 3), np.uint8)).astype(np.intp)
    density = np.log(1.05 / (rgb[around > 0] / white + 0.05))
    owners = around[around > 0]
    red, green, blue = (np.bincount(owners, each, count) for each in density.T)
    sizes, rims = np.bincount(owners, minlength=count), np.bincount(owners, is_dark[around > 0] == 0, count)
    is_brown = (blue - red > _LEAST_BROWN * rims) & (blue > green - 0.1 * sizes)
    if is_ihc:
        is_warm = rgb[..., 2] / white[2] < 0.85 * rgb[..., 0] / white[0] - 0.02
        is_brown[labels[cv2.dilate(is_warm.view(np.uint8), np.ones((5, 5), np.uint8)) > 0]] = True
    return places[~is_brown[labels[*places.T]]]


def is_brown_pigment(density: np.ndarray) -> np.ndarray:
    """For (n, 3) optical densities in H&E, whose stains never absorb blue most: melanin and haemosiderin."""
    red, green, blue = density.T
    return (blue > 1.05 * green) & (blue > 1.15 * red) & (blue > 0.4)
