"""Moving a click to the centre of the nucleus under it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cfm.base.geometry import Window

if TYPE_CHECKING:
    from napari_cfm.slides.slide import Slide

REACH_UM = 4.0
_USUAL_MPP = 0.5
_MARGIN_PX = 32
_SIGMA_PX = 3.5
_LEAST_CONTRAST = 0.01


def nuclear_signal(slide: "Slide", window: Window, downsample: float = 1.0) -> np.ndarray:
    """float32 in [0, 1], high on nuclei. Haematoxylin and DAB absorb red light, and eosin hardly does."""
    first = slide.read(window, downsample)[..., 0].astype(np.float32) / 255
    return first if slide.is_fluorescence else 1 - first


def snap_to_nucleus(slide: "Slide", position: Any) -> np.ndarray:
    """The (row, column) of the nucleus' centre, or `position` itself if none is within reach.

    It climbs a blob filter from the click, so it stays on the clicked nucleus when a darker one is near.
    """
    from scipy.ndimage import gaussian_filter

    position = np.asarray(position, dtype=float)
    downsample = _USUAL_MPP / (slide.mpp or _USUAL_MPP)
    row, column = np.round((position + 0.5) / downsample - 0.5).astype(int).tolist()
    window = Window(row, column, row + 1, column + 1).grown(_MARGIN_PX)
    signal = nuclear_signal(slide, window, downsample)
    blobs = gaussian_filter(signal, _SIGMA_PX) - gaussian_filter(signal, 2.5 * _SIGMA_PX)
    at = np.full(2, _MARGIN_PX)
    while np.hypot(*(at - _MARGIN_PX)) <= REACH_UM / _USUAL_MPP:
        around = blobs[at[0] - 1 : at[0] + 2, at[1] - 1 : at[1] + 2]
        if around.max() > around[1, 1]:
            at += np.array(np.unravel_index(around.argmax(), (3, 3))) - 1
        elif around[1, 1] < _LEAST_CONTRAST:
            break
        else:
            centre = (at + window[:2] + 0.5) * downsample - 0.5
            return np.clip(centre, 0, np.array(slide.shape) - 1)
    return position
