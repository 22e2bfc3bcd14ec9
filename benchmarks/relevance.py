"""Whether the pixels' relevance (LRP) tells what the model rests on, and what it costs.

    python -m benchmarks.relevance [hiding] [sign] [speed] [--fold N] [--organ NAME]

It uses breast fold 0, or with `--fold colon` every fourth colon field, which no network has seen. `--organ`
chooses the starter.
"""

import os
import sys
import time
from dataclasses import replace
from unittest import mock

import cv2
import numpy as np

from benchmarks.common import breast_cases, machine, nucleus_set, private_cache
from napari_cfm import Slide, compute_heatmaps, starter_model
from napari_cfm.base.geometry import Window
from napari_cfm.base.statistics import balanced_accuracy
from napari_cfm.models.network.detection import detect, is_in
from napari_cfm.models.network.passes import Passes
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.relevance.why import explain_spot

HIDDEN_PX = (25, 50, 100, 200, 400, 800)
REACH_PX, SMOOTHING_PX = 96, 5
_OPTIONS = ("--fold", "0"), ("--organ", "")


def score_at(model, pixels, position, target):
    passes = Passes(Slide.from_array(pixels, 0.5, modality="he", keep_artefacts=True), model.network)
    return model.classifier.logits(
        passes.over(passes.aligned(Window.whole(pixels.shape[:2]))).features_at(position[None])
    )[0, target]


def hiding_curves(model, slide, position, target):
    """The fall in a cell's score as pixels are given the colour of their surroundings, in four orders."""
    window = Window(*(corner := position.astype(int) - REACH_PX), *(corner + 2 * REACH_PX))
    pixels, position = slide.read(window), position - corner
    crop = Slide.from_array(pixels, 0.5, modality="he", keep_artefacts=True)
    why = explain_spot(model, crop, position, model.card.targets[target])
    layer = Explainer(model, crop, "lrp").raw(Window.whole(crop.shape))[target]
    away = np.hypot(*(np.indices(crop.shape) - position[:, None, None]))
    orders = {
        "its own relevance": -why.pixels.relevance,
        "the layer, within 12 µm": np.where(away < 24, -layer, np.inf),
        "a disc": away,
        "the darkest, within 12 µm": np.where(away < 24, pixels.sum(axis=2), np.inf),
    }
    plain, curves = cv2.GaussianBlur(pixels, (0, 0), 12), {}
    for name, order in orders.items():
        ranks = np.argsort(np.argsort(order, axis=None)).reshape(*order.shape, 1)
        curves[name] = [
            why.score - score_at(model, np.where(ranks < count, plain, pixels), position, target)
            for count in HIDDEN_PX
        ]
    return curves, abs(why.baseline / why.score)


def hiding(model, cases):
    for name in ("cancer", "lymphocyte"):
        target, found = model.card.targets.index(name), []
        for case in cases:
            passes = Passes(slide := case.open(), model.network)
            nuclei = detect(passes.of(passes.blocks()[0]))
            is_sure = model.classifier.logits(nuclei.features)[:, target] > 2
            sure = nuclei.positions[
                is_sure & is_in(nuclei.positions, Window.whole(slide.shape).grown(-REACH_PX))
            ]
            found += [hiding_curves(model, slide, each, target) for each in sure[:: len(sure) // 2 + 1]]
        curves, lost = zip(*found, strict=True)
        print(
            f"{len(found)} sure {name} cells; the median share that reaches no pixel is {np.median(lost):.3f}"
        )
        print(f"The fall in log odds after hiding {HIDDEN_PX} pixels:")
        for order in curves[0]:
            print(f"  {order}: {np.mean([each[order] for each in curves], axis=0).round(2)}")


def sign(model, cases):
    truths, values, alike = [], [], []
    order = np.random.default_rng(0).permutation(len(model.classifier.weights))
    shuffled = replace(model, classifier=replace(model.classifier, weights=model.classifier.weights[order]))
    for case in cases:
        [own, other] = (
            compute_heatmaps(each, case.open(), view="lrp", targets=["cancer"])["cancer"].values
            for each in (model, shuffled)
        )
        alike.append(np.corrcoef(own.ravel(), other.ravel())[0, 1])
        places = np.minimum(case.cells.positions.round().astype(int), np.subtract(own.shape, 1))
        values.append(cv2.GaussianBlur(own, (0, 0), SMOOTHING_PX)[*places.T])
        truths.append(case.cells.classes == "cancer")
    print(
        "Smoothed by 2.5 µm, its sign names cancer cells at "
        f"{balanced_accuracy(np.concatenate(truths), np.concatenate(values)):.3f}"
    )
    print(f"With the classifier's weights shuffled, the map's r with the true one is {np.mean(alike):.2f}")


def speed(model, cases):
    pixels = np.tile(np.hstack([case.open().read(Window(0, 0, 384, 384)) for case in cases[:8]]), (8, 1, 1))
    times = {"floats": [], "one": [], "all": []}
    for turn in range(3):
        slide = Slide.from_array(np.roll(pixels, turn, 0), 0.5, modality="he", keep_artefacts=True)
        passes = Passes(slide, model.network)
        for name, targets in (("one", ["cancer"]), ("all", [])):
            start = time.process_time()
            Explainer(model, slide, "lrp", targets=targets).evidence(Window.whole(slide.shape))
            times[name].append(time.process_time() - start)
        with mock.patch.dict(os.environ, CFM_PRECISION="float"):
            start = time.process_time()
            for block in passes.blocks():
                passes.over(passes.window_of(block))
            times["floats"].append(time.process_time() - start)
    floats, one, every = map(min, times.values())
    print(
        f"A pass in floats takes {floats:.2f} s; one class's relevance {one / floats:.1f} times that, "
        f"and all classes {every / floats:.1f}"
    )


def main(parts):
    fold, organ = (parts[parts.index(name) + 1] if name in parts else usual for name, usual in _OPTIONS)
    print(machine(), (model := starter_model(organ)).network.name)
    if fold == "colon":
        cases = [case for case, *_ in nucleus_set("colon")[::4] if len(case.cells)]
    else:
        cases = [case for case in breast_cases() if case.fold == fold]
    with private_cache():
        for part in (hiding, sign, speed):
            if part.__name__ in parts:
                part(model, cases)


if __name__ == "__main__":
    main(sys.argv[1:] or ["hiding", "sign", "speed"])
