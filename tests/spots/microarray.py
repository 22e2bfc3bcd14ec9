"""Two slides of a microarray, assembled from single cores."""

import cv2
import numpy as np

GLASS = 244


def microarray(cores, columns, seed=None, lost=()):
    """RGB cores of one size in a black surround, on a grid. With a `seed` each is turned and moved a little.

    Also each core's 2 x 3 matrix from its own (x, y) to the slide's.
    """
    side, random = len(cores[0]), np.random.default_rng(seed)
    pitch = round(1.2 * side)
    slide = np.full((-(-len(cores) // columns) * pitch, columns * pitch, 3), GLASS, np.uint8)
    matrices = []
    for index, core in enumerate(cores):
        angle, *shift = (0, 0, 0) if seed is None else random.uniform(-1, 1, 3) * (12, side / 25, side / 25)
        matrix = cv2.getRotationMatrix2D((side / 2, side / 2), angle, 1)
        matrix[:, 2] += np.add(shift, (pitch - side) // 2)
        is_core = cv2.erode((core.max(axis=2) > 30).view(np.uint8), np.ones((7, 7), np.uint8))
        moved, inside = (cv2.warpAffine(each, matrix, (pitch, pitch)) for each in (core, is_core))
        top, left = pitch * np.array(divmod(index, columns))
        if index not in lost:
            np.copyto(slide[top : top + pitch, left : left + pitch], moved, where=inside[..., None] > 0)
        matrices.append(matrix + np.array([[0, 0, left], [0, 0, top]]))
    return slide, matrices
