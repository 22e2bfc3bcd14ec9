"""The paper's tile classifiers on the breast set, by its folds.

python -m benchmarks.tile_accuracy [paper] [fast] [learnt] [cell] [--haematoxylin]

`learnt` counts only on a fold that the network was trained without: see docs/architecture.md.
Nor does `cell`. With `--haematoxylin`, the eosin is taken out of every image first, as for the paper's "H".
"""

import sys
from dataclasses import replace

import numpy as np
from skimage.color import hed2rgb, rgb2hed

from benchmarks.common import breast_cases, machine
from napari_cfm import Slide
from napari_cfm.base.geometry import Window
from napari_cfm.relevance.evaluation import evaluate

MEASURES = ("tile_balanced_accuracy", "tile_auc", "cell_balanced_accuracy", "pixel_accuracy")


def haematoxylin_alone(case):
    """By the standard colours of Ruifrok and Johnston."""
    slide = case.open()
    pixels = hed2rgb(rgb2hed(slide.read(Window.whole(slide.shape))) * [1, 0, 0])
    return replace(
        case, slide=Slide.from_array(np.rint(255 * pixels).astype(np.uint8), slide.mpp, modality="h")
    )


def main(methods, without_eosin):
    print(machine())
    cases = [haematoxylin_alone(case) if without_eosin else case for case in breast_cases()]
    for method in methods:
        for target in ("cancer", "lymphocyte"):
            result = evaluate(cases, target, method)
            for name, row in [("all folds", result), *((f"fold {f['fold']}", f) for f in result["folds"])]:
                values = ", ".join(f"{measure} {row[measure]:.3f}" for measure in MEASURES if measure in row)
                print(f"{method}, {target}, {name}: {values}", flush=True)


if __name__ == "__main__":
    main([each for each in sys.argv[1:] if each[0] != "-"] or ["paper", "fast"], "--haematoxylin" in sys.argv)
