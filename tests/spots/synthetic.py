"""Synthetic sections whose spots count a planted marker, among genes of noise."""

from functools import cache

import cv2
import numpy as np

from napari_cfm.base.table_writing import write_rows
from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.samples.tissue import make_tissue

SHAPE, PITCH_PX = (400, 560), 40
GENES = ["MARK", "HLA-A", *(f"G{number}" for number in range(118))]


@cache
def section(seed):
    """The tissue, its spots' (row, column), and their counts."""
    tissue, random = make_tissue(SHAPE, seed, tumour=0.5), np.random.default_rng(seed)
    positions = np.mgrid[20 : SHAPE[0] : PITCH_PX, 20 : SHAPE[1] : PITCH_PX].reshape(2, -1).T
    counts = random.poisson(3, (len(positions), len(GENES)))
    counts[:, 0] = random.poisson(
        1 + 30 * cv2.blur(tissue.anatomy.marker.astype(float), (20, 20))[*positions.T]
    )
    return tissue, positions, counts


def write_section(folder, seed):
    """Its image, and one table of its spots."""
    tissue, positions, counts = section(seed)
    write_image(image := folder / f"he{seed}.ome.tif", tissue.he())
    write_rows(
        table := folder / f"spots{seed}.csv",
        ["x", "y", *GENES],
        np.hstack([positions[:, ::-1], counts]).tolist(),
    )
    return image, table
