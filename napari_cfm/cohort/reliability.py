"""How far a new patient's score can be trusted: the paper's tail accuracies, from held-out patients."""

from typing import Any, NamedTuple

import numpy as np

from napari_cfm.base.statistics import ALPHA
from napari_cfm.models.model import Model, beats_chance

RELIABLE = 0.8
TAIL_SIZE = 10  # a smaller tail is widened to this many patients
_FEWEST = 5
_LONGEST_SUBJECT = 30
_NEARBY_RELIABLE = 0.6


class Judgement(NamedTuple):
    label: str
    """The class that the score points to, even where the model abstains."""
    accuracy: float | None
    """Among the `count` held-out patients whose score was at least as far out on the same side."""
    count: int  # type: ignore[assignment]
    abstains: bool
    sentence: str


NO_SCORE = Judgement("", None, 0, True, "No score: it shows no usable tissue.")


class Tail(NamedTuple):
    label: str
    beyond: float
    count_in_tail: int
    accuracy: float


def held_out_details(scores: np.ndarray, labels: np.ndarray) -> dict[str, Any]:
    """For a model's card. Sorted by score, so that no value can be traced to a patient."""
    order = np.argsort(scores)
    return {
        "scores": scores[order].astype(float).round(4).tolist(),
        "is_high": labels[order].astype(int).tolist(),
    }


def fails_across_sites(model: Model) -> bool:
    return bool(model.card.details.get("p_sites_apart", 0.0) > ALPHA)


def _side(model: Model, is_high: bool) -> tuple[str, np.ndarray, np.ndarray]:
    """Its class; the held-out patients' distances from 0, largest first; whether each was right."""
    details = model.card.details
    held_out = details.get("held_out", {"scores": [], "is_high": []})
    scores, labels = np.array(held_out["scores"], float), np.array(held_out["is_high"], bool)
    own = np.flatnonzero((scores > 0) == is_high)
    own = own[np.argsort(-np.abs(scores[own]), kind="stable")]
    name = "high" if is_high else "low"
    return details.get(name, name), np.abs(scores[own]), labels[own] == is_high


def subject(model: Model) -> str:
    """What evidence above 0 speaks for: the target, with its class if it has classes."""
    target, high = model.card.targets[0], model.card.details.get("high", "high")
    if high == "high":
        return target
    return f"{target}: {high}" if len(target + high) <= _LONGEST_SUBJECT or len(high) < 12 else str(high)


def judge(model: Model, score: float, misfit: str = "") -> Judgement:
    """Abstain unless the model beats chance and held-out scores like this one were right 4 times in 5.

    `misfit` is a reason why they say nothing about this image.
    """
    label, distances, right = _side(model, score > 0)
    if misfit:
        return Judgement(label, None, 0, True, f"No call: {misfit}.")
    if len(right) < _FEWEST:
        return Judgement(label, None, 0, True, "No call: too few held-out patients had a score like this.")
    count = min(max(int((distances >= abs(score)).sum()), TAIL_SIZE), len(right))
    accuracy = float(right[:count].mean())
    record = f"scores as clear as this were right for {right[:count].sum()} of {count} held-out patients"
    # A tail that starts near 0 owes its accuracy to patients far out.
    nearby = right[np.argsort(np.abs(distances - abs(score)), kind="stable")[:TAIL_SIZE]]
    if not beats_chance(model):
        reason = "the model is no better than chance"
    elif accuracy < RELIABLE:
        reason = f"{record} only"
    elif nearby.mean() < _NEARBY_RELIABLE:
        reason = (
            f"the most similar scores were right for only {nearby.sum()} of {len(nearby)} held-out patients"
        )
    else:
        unconfirmed = fails_across_sites(model)
        caveat = " It is not confirmed for patients of another hospital or batch." if unconfirmed else ""
        return Judgement(label, accuracy, count, False, f"{label}: {record}.{caveat}")
    return Judgement(label, accuracy, count, True, f"No call: {reason}.")


def tails(model: Model, at_least: float = 0.9) -> list[Tail]:
    """For each side that has one, the largest tail of ten or more patients that is this accurate."""
    found = []
    for is_high in (True, False):
        label, distances, right = _side(model, is_high)
        sizes = np.arange(1, len(right) + 1)
        accuracy = np.cumsum(right) / sizes
        if len(good := np.flatnonzero((accuracy >= at_least) & (sizes >= TAIL_SIZE) & right)):
            last = good[-1]
            beyond = float(distances[last]) * (1 if is_high else -1)
            found.append(Tail(label, beyond, int(sizes[last]), float(accuracy[last])))
    return found
