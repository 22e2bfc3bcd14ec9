"""The starter on data that its network has not seen.

    python -m benchmarks.nuclei [breast] [colon] [monuseg] [intestine] [spatial]

For `breast`, name a network that was trained without fold 0: see docs/architecture.md.
"""

import sys

import numpy as np
from scipy.stats import spearmanr

from benchmarks.common import breast_cases, machine, nucleus_set, spatial_case
from benchmarks.matching import MATCH_UM, f1, matched_centres, matched_outlines
from napari_cfm import Window, compute_heatmaps, starter_model
from napari_cfm.models.cell.training import seen_by_network
from napari_cfm.models.finding import find_nuclei
from napari_cfm.relevance.evaluation import outcomes_on
from napari_cfm.spots.sampling import heatmap_at

TARGETS = ("cancer", "lymphocyte")
EPITHELIAL_GENES = ["ERBB2", "GRB7", "EPCAM", "KRT8", "KRT18", "KRT19"]


def named(cases, model):
    counts = {name: np.zeros(2) for name in ("any", *TARGETS)}
    for case in cases:
        cells, reach = find_nuclei(case.open(), model).cells, MATCH_UM / case.open().mpp
        counts["any"] += matched_centres(
            cells.positions, np.vstack([case.cells.positions, case.unclassified]), reach
        )
        for target in TARGETS:
            counts[target] += matched_centres(cells.of(target), case.cells.of(target), reach)
    outcomes = outcomes_on(model, [case for case in cases if len(case.cells)])
    measures = {
        key: " / ".join(f"{outcomes[target].measures()[key]:.3f}" for target in TARGETS)
        for key in ("cell_balanced_accuracy", "cell_auc", "pixel_accuracy")
    }
    return ", ".join(
        [
            *(f"{key} {value}" for key, value in measures.items()),
            *(f"F1 {name} {f1(each):.3f}" for name, each in counts.items()),
        ]
    )


def outlined(name):
    centres, outlines = np.zeros((2, 2))
    for case, labels, _ in nucleus_set(name):
        nuclei = find_nuclei(case.open())
        centres += matched_centres(nuclei.positions, case.cells.positions, MATCH_UM / case.open().mpp)
        outlines += matched_outlines(nuclei.label_image(Window.whole(labels.shape)), labels)
    return f"F1 of centres {f1(centres):.3f}, of outlines {f1(outlines):.3f}"


def against_genes(section, model):
    """Spearman's correlation of the heatmap's mean over each spot with the mean of the genes' log counts."""
    slide, spots = (measured := spatial_case(section)).case.open(), measured.measure()
    means = heatmap_at(compute_heatmaps(model, slide, targets=["cancer"])["cancer"], slide, spots)
    rho = spearmanr(means, spots.levels(EPITHELIAL_GENES).mean(axis=1), nan_policy="omit").statistic
    return f"{section} {rho:.3f} ({len(spots)} spots)"


def main(parts):
    model = starter_model()
    print(machine(), model.network.name)
    if "breast" in parts:
        cases = [case for case in breast_cases() if case.fold == "0"]
        print("Breast fold 0:", *(seen_by_network(model.network, cases) or [named(cases, model)]), flush=True)
    if "colon" in parts:
        print("colon:", named([case for case, _, _ in nucleus_set("colon")], model), flush=True)
    for name in ("monuseg", "intestine"):
        if name in parts:
            print(f"{name}: {outlined(name)}", flush=True)
    if "spatial" in parts:
        print(
            "Cancer against epithelial genes:", ", ".join(against_genes(each, model) for each in ("B4", "C2"))
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["breast", "colon", "monuseg", "intestine", "spatial"])
