"""Measuring any picture of a slide in each nucleus, and in a ring around it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.outline_pixels import label_means, label_pixels
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.threads import parallel_map

RING_PX = 4.0  # 2 µm
_CORE, _RIM = 0.75, 1.12  # of the rays: between them, nucleus and cytoplasm are mixed
_BLOCK_PX, _MARGIN_PX = 1024, 40


class Zones(NamedTuple):
    """float32 (n, channels) means."""

    inside: np.ndarray
    ring: np.ndarray


def measure_cells(
    nuclei: Nuclei,
    read: Callable[[Window], np.ndarray],
    shape: tuple[int, int],
    channels: int,
    progress: Progress = silent,
) -> Zones:
    """No ring takes another nucleus's pixels.

    `read` gives (rows, columns, channels) for a window of the analysis grid, whose size is `shape`. A nucleus
    that is hemmed in on all sides has a ring of 0.
    """
    centres = (nuclei.positions + 0.5) / nuclei.downsample - 0.5
    corners, block_of = np.unique(
        (centres + 0.5).astype(int) // _BLOCK_PX * _BLOCK_PX, axis=0, return_inverse=True
    )
    zones = np.zeros((2, len(nuclei), channels), np.float32)

    def measure(index: int) -> None:
        top, left = corners[index].tolist()
        window = (
            Window(top, left, top + _BLOCK_PX, left + _BLOCK_PX)
            .grown(_MARGIN_PX)
            .overlap(Window.whole(shape))
        )
        near = nuclei.near(covering(window, nuclei.downsample))
        places, rays, values = centres[near] - window[:2], nuclei[near].rays / nuclei.downsample, read(window)
        is_own = block_of[near] == index

        def means(share: float, ring_px: float = 0.0) -> np.ndarray:
            labels = label_pixels(places, share * rays, window.shape, ring_px)
            return label_means(labels, values, len(near))[:, is_own]

        zones[:, near[is_own]] = means(_CORE)[0], means(_RIM, RING_PX)[1]

    for done, _ in enumerate(parallel_map(measure, range(len(corners))), 1):
        progress(done / len(corners), "Measuring the cells")
    return Zones(*np.nan_to_num(zones))
