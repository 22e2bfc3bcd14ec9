import numpy as np
from PIL import Image


def tissue(shape, nuclei=()):
    """Pink, with a dark disc at each (row, column)."""
    pixels = np.full((*shape, 3), (235, 180, 210), np.uint8)
    rows, columns = np.indices(shape)
    for row, column in nuclei:
        pixels[np.hypot(rows - row, columns - column) <= 6] = (70, 40, 120)
    return pixels


def write_tissue(path, shape=(60, 90), nuclei=()):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(tissue(shape, nuclei)).save(path)
    return path
