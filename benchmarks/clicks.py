"""Accuracy on other images after simulated clicks: refining the starter, from nothing, and a random forest.

    python -m benchmarks.clicks [colon] [breast]

A click reveals the class of one random cell in half of a set's images, and the other half is the test. Each
half takes both parts. For `breast`, name a network that was trained without fold 0: see docs/architecture.md.
"""

import sys
from collections import defaultdict

import numpy as np

from benchmarks.common import breast_cases, machine, nucleus_set
from benchmarks.forest import filter_bank, fit_forest, forest_scores, marked_pixels
from napari_cfm.base.statistics import balanced_accuracy, group_folds
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import network_for
from napari_cfm.project.cases import Case

TARGETS = ("cancer", "lymphocyte")
CLICKS = (20, 50, 200)
REPEATS = 4


def described(case):
    passes = Passes(case.open(), network_for("he"))
    features = passes.features_at(passes.from_image(case.cells.positions))[0]
    return features, filter_bank(case.open())[tuple(marked_pixels(case).T)], case.cells.classes


def accuracies(model, features, classes):
    logits, known = model.classifier.logits(features[:, : model.network.feature_count]), model.card.targets
    return [
        balanced_accuracy(classes == name, logits[:, known.index(name)]) if name in known else 0.5
        for name in TARGETS
    ]


def simulate(cases):
    results, halves = defaultdict(list), group_folds([case.patient for case in cases], 2)
    descriptions = list(map(described, cases))
    for half in (0, 1):
        own = [case for case, each in zip(cases, halves, strict=True) if each == half]
        (_, own_bank, own_classes), (features, bank, classes) = (
            map(np.concatenate, zip(*(descriptions[at] for at in np.flatnonzero(is_chosen)), strict=True))
            for is_chosen in (halves == half, halves != half)
        )
        starts = np.cumsum([0, *(len(case.cells) for case in own)])
        results[0, "the starter"].append(accuracies(starter_model(), features, classes))
        learners = {"refining": LiveLearner(starter_model()), "from nothing": LiveLearner()}
        for repeat in range(REPEATS):
            order = np.random.default_rng(repeat).permutation(starts[-1])
            for count in CLICKS:
                clicked = np.isin(np.arange(starts[-1]), order[:count])
                marked = [
                    Case(slide=case.open(), cells=case.cells[mask], patient=case.patient)
                    for case, mask in zip(own, np.split(clicked, starts[1:-1]), strict=True)
                ]
                for name, learner in learners.items():
                    results[count, name].append(accuracies(learner.update(marked), features, classes))
                forest = fit_forest(own_bank[clicked], own_classes[clicked])
                scores = [forest_scores(forest, bank, own_classes[clicked], name) for name in TARGETS]
                results[count, "forest"].append(
                    [
                        balanced_accuracy(classes == name, each)
                        for name, each in zip(TARGETS, scores, strict=True)
                    ]
                )
    for (count, name), rows in results.items():
        (cancer, lymphocyte), spread = np.mean(rows, axis=0), np.std(rows, axis=0)
        print(
            f"{count} clicks, {name}: cancer {cancer:.3f} ± {spread[0]:.3f}, "
            f"lymphocyte {lymphocyte:.3f} ± {spread[1]:.3f}"
        )


def main(parts):
    print(machine(), starter_model().network.name)
    if "colon" in parts:
        simulate([case for case, _, _ in nucleus_set("colon") if len(case.cells)])
    if "breast" in parts:
        simulate([case for case in breast_cases() if case.fold == "0"])


if __name__ == "__main__":
    main(sys.argv[1:] or ["colon"])
