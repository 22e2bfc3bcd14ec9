"""What unmarked nuclei say about a rule that is still to be learnt: alike neighbours are of one class."""

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from napari_cfm.models.network.detection import Detections

_NEIGHBOURS, _FEWEST, _MOST = 10, 30, 2000
_AS_UNLIKE_PX = 300  # so far apart, nuclei differ by 1; unrelated looks differ by 2
_HEARSAY, _ROUNDS = 0.75, 10
_RIDGE = 0.1
_SCORE_VARIANCE, _BIAS_VARIANCE = 50.0, 4.0


def agreement_prior(nuclei: Detections) -> np.ndarray:
    """A covariance of the weights and the bias. It is wide for rules on which alike neighbours agree.

    Each nucleus's features are averaged along chains of such neighbours. A rule is then a plain one on what
    a nucleus's own features foretell of that average, so that it stays linear, and works on any image.
    """
    nuclei = nuclei.only(np.arange(0, len(nuclei.chances), len(nuclei.chances) // _MOST + 1))
    count, width = nuclei.features.shape
    if count < _FEWEST:
        return np.zeros((width + 1, width + 1))
    mean = nuclei.features.mean(axis=0)
    features = nuclei.features - mean
    looks = averaged = features / np.maximum(np.linalg.norm(features, axis=1, keepdims=True), 1e-6)
    distances = cdist(nuclei.positions, nuclei.positions) / _AS_UNLIKE_PX - 2 * looks @ looks.T
    nearest = np.argpartition(distances, _NEIGHBOURS)[:, :_NEIGHBOURS].ravel()
    links = sparse.csr_array(
        (np.ones(len(nearest), np.float32), nearest, np.arange(count + 1) * _NEIGHBOURS), (count, count)
    )
    links = links + links.T
    for _ in range(_ROUNDS):
        averaged = (1 - _HEARSAY) * looks + _HEARSAY * (links @ averaged) / links.sum(axis=1)[:, None]
    foretelling = np.linalg.solve(
        features.T @ features + _RIDGE * count * np.eye(width), features.T @ averaged
    )
    rules = np.vstack([foretelling, -mean @ foretelling])
    prior = _SCORE_VARIANCE * rules @ rules.T
    prior[-1, -1] += _BIAS_VARIANCE
    return prior
