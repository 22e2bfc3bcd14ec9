"""The paper's experiment on synthetic shapes, through the product's molecular pipeline."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.statistics import balanced_accuracy
from napari_cfm.base.table_writing import write_rows
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.vocabulary import RANK_WEIGHTS, Vocabulary
from napari_cfm.features.wordmap import WordMap
from napari_cfm.heatmaps.colours import overlay_on_grey
from napari_cfm.models.card import ModelCard
from napari_cfm.models.kernel import molecular
from napari_cfm.models.kernel.svm import TrainingKernel
from napari_cfm.quadrats.quadrat import quadrat_test
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.report.figures import FORMATS, save_figure
from napari_cfm.samples.shapes import AS_TISSUE, CIRCLE, ELLIPSE, SIDE_PX, SQUARE, Shapes, make_shapes
from napari_cfm.slides.slide import Slide

PAPER_SIZES = (100, 500, 1500)
TEST_IMAGES = 100
_COSTS = 4.0 ** np.arange(-2, 3)
_FIRST_TEST_SEED = 10**6


class ShapesResult(NamedTuple):
    """For one number of training images."""

    training_images: int
    accuracy_noisy_labels: float
    accuracy_true_labels: float
    test_labels_changed_by_noise: float
    evidence_on_ellipses: float
    evidence_on_circles: float
    evidence_on_squares: float
    quadrat_chi2: float
    quadrat_p_shift: float


def run_shapes(
    out: Path, sizes: Sequence[int] = PAPER_SIZES, test_images: int = TEST_IMAGES, progress: Progress = silent
) -> list[ShapesResult]:
    """Writes `shapes.csv`, and the figure `shapes` as PNG and SVG."""
    seeds = [*range(max(sizes)), *range(_FIRST_TEST_SEED, _FIRST_TEST_SEED + test_images)]
    samples, tested = list(map(make_shapes, seeds)), slice(max(sizes), None)
    vocabulary = molecular.learn_molecular_vocabulary(
        list(map(_slide, samples[: min(sizes)])), "fast", portion(progress, 0, 0.2)
    )
    described = []
    for own in parallel_map(lambda sample: _word_counts(sample, vocabulary), samples):
        described.append(own)
        progress(0.2 + 0.6 * len(described) / len(samples), "Counting visual words")
    counts = np.array(described)
    histograms, kinds = (
        molecular.normalised(counts, vocabulary),
        np.hstack([each.kinds for each in samples[tested]]),
    )
    scores, true_scores = np.array([(each.score, each.true_score) for each in samples]).T
    noisy, true = (each[tested] > np.median(each[tested]) for each in (scores, true_scores.round(3)))
    card, heatmaps = ModelCard(kind="molecular", method="fast", targets=("score",)), []
    results: list[ShapesResult] = []
    for size in sizes:
        progress(0.8 + 0.2 * len(results) / len(sizes), f"Learning from {size:,} images")
        labels = scores[:size] > np.median(scores[:size])
        cost = _best_cost(histograms[:size], labels, vocabulary)
        model = molecular.fit_molecular_model(histograms[:size], labels, vocabulary, card, cost)
        predicted, whole = model.machine.scores(histograms[tested]), Window(0, 0, SIDE_PX, SIDE_PX)
        pairs = zip(samples[tested], counts[tested], strict=True)
        heatmaps.append(
            [Explainer(model, _slide(sample), counts=own).evidence(whole)[0] for sample, own in pairs]
        )
        heat = np.hstack(heatmaps[-1])
        test = quadrat_test(heat, np.isin(kinds, (CIRCLE, ELLIPSE)).astype(float), side_px=50)
        ellipses, circles, squares = (float(heat[kinds == kind].mean()) for kind in (ELLIPSE, CIRCLE, SQUARE))
        on_noisy, on_true = (float(balanced_accuracy(each, predicted)) for each in (noisy, true))
        changed = float(np.mean(noisy != true))
        results.append(
            ShapesResult(
                size, on_noisy, on_true, changed, ellipses, circles, squares, test.chi2, test.p_shift
            )
        )
    write_rows(out / "shapes.csv", ShapesResult._fields, results)
    figure = _figure(samples[tested], scores[tested], sizes, heatmaps)
    for ending in FORMATS:
        save_figure(figure, out / f"shapes.{ending}")
    return results


def _slide(sample: Shapes) -> Slide:
    return Slide.from_array(sample.pixels, **AS_TISSUE)


def _word_counts(sample: Shapes, vocabulary: Vocabulary) -> np.ndarray:
    """In this experiment the paper has no tiles, whose mean would favour the middle of so small an image."""
    word_map = WordMap(_slide(sample), vocabulary)
    words = word_map.read(Window.whole(word_map.shape))
    return np.bincount(words.ravel(), np.broadcast_to(RANK_WEIGHTS, words.shape).ravel(), vocabulary.size)


def _best_cost(histograms: np.ndarray, labels: np.ndarray, vocabulary: Vocabulary) -> float:
    kernel, folds = TrainingKernel(histograms, vocabulary.bounds, "intersection"), np.arange(len(labels)) % 5

    def accuracy(cost: float) -> float:
        scores = np.empty(len(labels))
        for fold in range(5):
            training, held_out = np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)
            scores[held_out] = kernel.held_out_scores(labels, training, held_out, cost)
        return float(balanced_accuracy(labels, scores))

    return max(_COSTS.tolist(), key=accuracy)


def _figure(
    samples: list[Shapes], scores: np.ndarray, sizes: Sequence[int], heatmaps: list[list[np.ndarray]]
) -> Figure:
    """A test image with a high score and one with a low one: the truth, and each model's heatmap."""
    figure = Figure(figsize=(2.2 * (len(sizes) + 2), 4.8), layout="constrained")
    shown = np.argsort(scores)[[len(scores) * 3 // 4, len(scores) // 4]]
    for row, at in zip(figure.subplots(2, len(sizes) + 2), shown, strict=True):
        rgb, kinds = np.dstack([samples[at].pixels] * 3), samples[at].kinds
        maps = {"Truth": ((kinds == ELLIPSE) + 0.5 * (kinds == CIRCLE)).astype(np.float32)}
        maps |= {f"{size:,} training images": own[at] for size, own in zip(sizes, heatmaps, strict=True)}
        pictures = {f"Synthetic, score {scores[at]:.1f}": rgb} | {
            title: overlay_on_grey(rgb, each) for title, each in maps.items()
        }
        for axes, (title, picture) in zip(row, pictures.items(), strict=True):
            axes.imshow(picture)
            axes.set_title(title, fontsize=9)
            axes.set_axis_off()
    return figure
