"""Fitting a classifier to examples, by penalised logistic regression."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from napari_cfm.base.threads import serial
from napari_cfm.models.cell.classifier import Classifier, sigmoid
from napari_cfm.models.cell.examples import BACKGROUND, Examples, weights_of

PENALTY = 15.0
_REFINING_PENALTY = 150.0  # the base already knows
_BIAS_PENALTIES = 0.15, 4.0  # anew, and when refining
_PLAIN_SHARE = 0.3  # of that freedom, beside a prior
_ITERATIONS = 40


def fit_classifier(
    examples: Examples, class_count: int, base: Classifier | None = None, prior: np.ndarray | None = None
) -> Classifier:
    """With a `base`, whose classes come first, it fits a correction to that.

    `prior` is an `agreement_prior`, which adds to the freedom that the plain penalties leave.
    """
    features, labels = examples.features, examples.labels
    start = _widened(base, features.shape[1], class_count, labels)
    is_new = np.arange(class_count) >= (0 if base is None else len(base.shares))
    weights = weights_of(labels, class_count)
    # The base's classes are balanced already, and a few clicks say nothing about their mix.
    weights[:-1, ~is_new] = np.minimum(weights[:-1, ~is_new], 2)
    weights *= np.float32(max(examples.is_marked.sum(), 1) / max((labels != BACKGROUND).sum(), 1))
    design = np.hstack([features, np.ones((len(features), 1), np.float32)])
    with serial():
        kinds = {new: _penalty(features.shape[1], new, prior) for new in set(is_new.tolist())}
        penalties = np.array([kinds[new] for new in is_new.tolist()])
        change = _logistic(design, labels, weights, start.logits(features), penalties)
    return Classifier(start.weights + change[:-1], start.biases + change[-1], start.shares)


def _penalty(feature_count: int, is_new: bool, prior: np.ndarray | None) -> np.ndarray:
    plain = np.append(
        np.full(feature_count, PENALTY if is_new else _REFINING_PENALTY), _BIAS_PENALTIES[not is_new]
    )
    return np.diag(plain) if prior is None else np.linalg.inv(np.diag(_PLAIN_SHARE / plain) + prior)


def _logistic(
    design: np.ndarray, labels: np.ndarray, weights: np.ndarray, offsets: np.ndarray, penalties: np.ndarray
) -> np.ndarray:
    """Newton's steps with momentum under one fixed bound on the curvature, so one factorisation a class."""
    class_count = weights.shape[1]
    grams = {label: (part := design[labels == label]).T @ part for label in np.unique(labels)}
    inverses = np.empty((class_count, design.shape[1], design.shape[1]), np.float32)
    for target in range(class_count):
        bound = penalties[target].copy()
        for label, gram in grams.items():
            bound += weights[label, target] / 4 * gram
        inverses[target] = cho_solve(
            cho_factor(bound, check_finite=False), np.eye(len(bound)), check_finite=False
        )
    wanted, own_weights = np.eye(class_count + 1, class_count, dtype=np.float32)[labels], weights[labels]
    now = ahead = np.zeros((design.shape[1], class_count), np.float32)
    penalties = penalties.astype(np.float32)
    for step in range(_ITERATIONS):
        gradient = design.T @ ((sigmoid(design @ ahead + offsets) - wanted) * own_weights)
        gradient += (penalties @ ahead.T[:, :, None])[:, :, 0].T
        before, now = now, ahead - (inverses @ gradient.T[:, :, None])[:, :, 0].T
        ahead = now + np.float32(step / (step + 5)) * (now - before)
    return now


def _widened(base: Classifier | None, feature_count: int, class_count: int, labels: np.ndarray) -> Classifier:
    """With outputs for new classes. Beside a base's classes, they start out unlikely."""
    counts = np.bincount(labels[labels != BACKGROUND], minlength=class_count)
    shares = (counts / max(counts.sum(), 1)).astype(np.float32)
    if base is None:
        return Classifier(
            np.zeros((feature_count, class_count), np.float32), np.zeros(class_count, np.float32), shares
        )
    extra = class_count - len(base.shares)
    return Classifier(
        np.pad(base.weights, ((0, 0), (0, extra))),
        np.pad(base.biases, (0, extra), constant_values=-2),
        np.concatenate([base.shares, shares[len(base.shares) :]]),
    )
