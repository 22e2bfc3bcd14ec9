"""Where the next label helps most, and whether more labels still help."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.statistics import grouped_interval
from napari_cfm.base.threads import parallel_map
from napari_cfm.models.card import Validation
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.cell.examples import Examples
from napari_cfm.models.cell.fitting import PENALTY
from napari_cfm.models.cell.training import held_out_logits, validations
from napari_cfm.models.validation import HeldOutSplits

Fit = Callable[[Examples], Classifier]

_CURVE_POINTS = 6
_FEWEST_CELLS = 10
_CONTRADICTED, _FEWEST_ALIKE = 0.1, 4


class Confusion(NamedTuple):
    classes: tuple[str, ...]
    counts: np.ndarray
    """Held-out cells: a row for each marked class, a column for each predicted one."""
    scheme: str
    by_class: dict[str, Validation]
    interval: tuple[float, float] = (0.0, 1.0)
    """Of the `accuracy`."""
    doubted: tuple[tuple[int, int], ...] = ()
    """Examples that the others speak strongly against, the worst first, each with the class that they say."""

    @property
    def accuracy(self) -> float:
        """The share that is named right, averaged over the classes."""
        totals = self.counts.sum(axis=1)
        return float((self.counts.diagonal()[totals > 0] / totals[totals > 0]).mean())


class LearningCurve(NamedTuple):
    """By the number of cells trained on: the share of held-out cells named right, averaged over classes."""

    cells: np.ndarray
    accuracy: np.ndarray
    spread: np.ndarray
    """The standard deviation between folds."""
    scheme: str


def most_useful(
    classifier: Classifier | None, marked: np.ndarray, candidates: np.ndarray, weights: np.ndarray, count: int
) -> list[int]:
    """The candidates whose labels would most shrink the doubt about all of them, by their features.

    Doubt alone would pick oddities. This is the variance that a label removes from the others' log odds, so
    it prefers doubtful cells that are typical of many, and unlike the `marked` ones and those chosen before.
    """

    def curvature(features: np.ndarray) -> np.ndarray:
        if classifier is None:
            return np.full(len(features), 0.25, np.float32)
        probabilities = classifier.probabilities(classifier.logits(features))
        return ((1 - (probabilities**2).sum(axis=1)) / 2).astype(np.float32)

    covariance = np.linalg.inv(
        (marked.T * curvature(marked)) @ marked + PENALTY * np.eye(candidates.shape[1])
    )
    doubt, chosen = curvature(candidates), list[int]()
    effects, scatter = candidates @ covariance.astype(np.float32), (candidates.T * doubt) @ candidates
    for _ in range(min(count, len(candidates))):
        shrinking = doubt / (1 + doubt * (effects * candidates).sum(axis=1))
        gains = weights * shrinking * ((effects @ scatter) * effects).sum(axis=1)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        effects = effects - shrinking[best] * np.outer(effects @ candidates[best], effects[best])
    return chosen


def confusion(
    examples: Examples, splits: HeldOutSplits, classes: Sequence[str], fit: Fit, progress: Progress = silent
) -> Confusion:
    logits = held_out_logits(examples, splits, len(classes), fit, progress)
    scored = examples.is_marked & np.isfinite(logits).any(axis=1)
    chances = fit(examples).probabilities(np.nan_to_num(logits[scored], nan=-50))
    labels, predicted = examples.labels[scored], chances.argmax(axis=1)
    counts, by_class = np.zeros((len(classes),) * 2, int), validations(examples, logits, classes, splits)
    np.add.at(counts, (labels, predicted), 1)
    if not scored.any():
        return Confusion(tuple(classes), counts, splits.scheme, by_class)
    own = np.where(np.isfinite(logits[scored, labels]), chances[np.arange(len(labels)), labels], 1)
    worst = [
        at for at in np.argsort(own) if own[at] < _CONTRADICTED and counts[labels[at]].sum() >= _FEWEST_ALIKE
    ]
    doubted = tuple((int(np.flatnonzero(scored)[at]), int(predicted[at])) for at in worst[:50])
    interval = grouped_interval(labels, labels == predicted, splits.groups[scored])
    return Confusion(tuple(classes), counts, splits.scheme, by_class, interval, doubted)


def learning_curve(
    examples: Examples, splits: HeldOutSplits, fit: Fit, progress: Progress = silent
) -> LearningCurve:
    """Each fold trains on growing random shares of its cells."""
    cell_of = np.cumsum(examples.is_marked) - 1  # a cell's examples follow its marked spot
    luck = np.random.default_rng(0).permutation(cell_of[-1] + 1)[cell_of] / (cell_of[-1] + 1)
    usable = [split for split in splits.splits if examples.is_marked[split[0]].any()]
    if not usable:
        return LearningCurve(np.empty(0, int), np.empty(0), np.empty(0), splits.scheme)
    most = np.mean([examples.is_marked[training].sum() for training, _ in usable])
    shares = np.unique(np.geomspace(min(_FEWEST_CELLS / most, 1), 1, _CURVE_POINTS))

    def run(share: float) -> tuple[Any, ...]:
        sizes, truths, guesses = [], [], []
        for training, held_out in usable:
            taken, tested = training[luck[training] < share], held_out[examples.is_marked[held_out]]
            classifier = fit(examples.only(taken))
            sizes.append(examples.is_marked[taken].sum())
            truths.append(examples.labels[tested])
            guesses.append(
                classifier.probabilities(classifier.logits(examples.features[tested])).argmax(axis=1)
            )
        by_fold = [_mean_recall(*pair) for pair in zip(truths, guesses, strict=True) if len(pair[0])]
        return np.mean(sizes), _mean_recall(np.concatenate(truths), np.concatenate(guesses)), np.std(by_fold)

    rows = []
    for row in parallel_map(run, shares.tolist()):
        rows.append(row)
        progress(len(rows) / len(shares), "Drawing the learning curve")
    cells, accuracy, spread = np.array(rows).T
    return LearningCurve(cells.round().astype(int), accuracy, spread, splits.scheme)


def _mean_recall(truths: np.ndarray, guesses: np.ndarray) -> float:
    return float(np.mean([(guesses[truths == label] == label).mean() for label in np.unique(truths)]))
