import cv2
import numpy as np
import pytest

from napari_cfm.samples.shapes import CIRCLE, WEIGHTS, make_shapes


def test_the_score_counts_the_shapes_that_are_drawn():
    without_circles = 0
    for seed in range(45):
        shapes = make_shapes(seed)
        counts = {
            kind: cv2.connectedComponents((shapes.kinds == kind).astype(np.uint8))[0] - 1 for kind in WEIGHTS
        }
        assert shapes.true_score == pytest.approx(
            sum(WEIGHTS[kind] * count for kind, count in counts.items())
        )
        assert 0 <= shapes.score - shapes.true_score < 0.4
        assert shapes.pixels[shapes.kinds > 0].mean() < 140 < 245 < shapes.pixels[shapes.kinds == 0].mean()
        without_circles += counts[CIRCLE] == 0
    assert 8 <= without_circles <= 22
