"""The paper's tile classifiers on the breast set, by its folds.

python -m benchmarks.tile_accuracy [paper] [fast] [learnt]

`learnt` counts only on a fold that the network was trained without: see docs/network.md.
"""

import sys

from benchmarks.common import breast_cases, machine
from napari_cfm.relevance.evaluation import evaluate

MEASURES = ("tile_balanced_accuracy", "tile_auc", "cell_balanced_accuracy", "pixel_accuracy")


def main(methods):
    print(machine())
    cases = breast_cases()
    for method in methods:
        for target in ("cancer", "lymphocyte"):
            result = evaluate(cases, target, method)
            for name, row in [("all folds", result), *((f"fold {f['fold']}", f) for f in result["folds"])]:
                values = ", ".join(f"{measure} {row[measure]:.3f}" for measure in MEASURES)
                print(f"{method}, {target}, {name}: {values}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["paper", "fast"])
