"""Training the cell model at the marked points, for all classes at once."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.features.recipe import ANALYSIS_MPP, check_stain, shared_modality
from napari_cfm.models.card import ModelCard, Validation
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.cell.examples import Examples, chosen_cells, describe, labelled
from napari_cfm.models.cell.fitting import fit_classifier
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.examples import class_counts, on_usable_tissue, pixel_size_notes, training_set
from napari_cfm.models.network.looks import look_of
from napari_cfm.models.network.passes import Passes
from napari_cfm.models.network.weights import Network, network_for
from napari_cfm.models.validation import HeldOutSplits, honest_splits, measured
from napari_cfm.project.cases import Case

MAX_TRAINING_CELLS = 40_000
MAX_CLASSES = 32
REGION_GAP_PX = 48
_POOR_ACCURACY = 0.7


def train_cell_model(
    cases: Sequence[Case], first: str, progress: Progress = silent, validate: bool = True
) -> CellModel:
    """`cases` are opened ones."""
    network = network_for(modality := shared_modality([case.open() for case in cases]))
    for case in cases:
        check_stain(case.open(), modality)
    cases, notes = on_usable_tissue(cases, portion(progress, 0, 0.1))
    classes = (first, *(name for name in class_counts(cases) if name != first))
    require_classes(classes)
    examples, looks = _all_examples(cases, classes, network, portion(progress, 0.1, 0.7))
    fit = partial(fit_classifier, class_count=len(classes))
    validation: dict[str, Validation] = {}
    if validate:
        splits = splits_of(examples, cases)
        logits = held_out_logits(examples, splits, len(classes), fit, portion(progress, 0.7, 0.95))
        validation = validations(examples, logits, classes, splits)
    notes += pixel_size_notes(cases, ANALYSIS_MPP) + seen_by_network(network, cases)
    if validate and (missing := [name for name in classes if name not in validation]):
        notes.append(f"Too few cells in separate places to validate: {', '.join(missing)}.")
    if poor := [name for name, found in validation.items() if found.balanced_accuracy < _POOR_ACCURACY]:
        notes.append(
            f"It validates poorly for: {', '.join(poor)}. Mark each class in more patients, or on breast "
            "H&E build on the starter."
        )
    card = ModelCard(
        kind="cell",
        method="cell",
        targets=classes,
        modality=modality,
        trained_on=training_set(cases),
        validation=validation,
        notes=tuple(notes),
    )
    return CellModel(card, network, fit(examples), looks)


def seen_by_network(network: Network, cases: Sequence[Case]) -> list[str]:
    """A note, if the network itself learnt from some of these patients."""
    known = tuple(network.description.patients)
    seen = {
        case.patient
        for case in cases
        if case.patient.upper().startswith(known) or case.name.upper().startswith(known)
    }
    note = f"The network learnt from {len(seen)} of these patients, so accuracy measured on them is too high."
    return [note] if seen else []


def require_classes(classes: Sequence[str]) -> None:
    if len(classes) < 2:
        marked = f"Only {classes[0]} cells are marked" if classes else "No cells are marked yet"
        raise CfmError(f"{marked}. A model needs two classes to tell apart: mark some cells of another.")
    if len(classes) > MAX_CLASSES:
        raise CfmError(f"{len(classes)} classes are marked, and a model takes {MAX_CLASSES}. Merge some.")


def splits_of(examples: Examples, cases: Sequence[Case]) -> HeldOutSplits:
    patients = np.array([case.patient for case in cases])[examples.cases]
    return honest_splits(patients, examples.cases, examples.positions, REGION_GAP_PX)


def held_out_logits(
    examples: Examples,
    splits: HeldOutSplits,
    class_count: int,
    fit: Callable[[Examples], Classifier],
    progress: Progress = silent,
) -> np.ndarray:
    """(examples, classes), each from a fit that did not see it; NaN for a class that the fit lacked."""

    def score(split: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        training, held_out = split
        if not examples.is_marked[training].any():
            return np.full((len(held_out), class_count), np.nan)
        classifier = fit(examples.only(training))
        is_known = (classifier.shares > 0) & (classifier.shares < 1)
        return np.where(is_known, classifier.logits(examples.features[held_out]), np.nan)

    logits = np.full((len(examples.labels), class_count), np.nan)
    for done, found in enumerate(parallel_map(score, splits.splits)):
        logits[splits.splits[done][1]] = found
        progress((done + 1) / len(splits.splits), "Validating")
    return logits


def validations(
    examples: Examples, logits: np.ndarray, classes: Sequence[str], splits: HeldOutSplits
) -> dict[str, Validation]:
    labels, logits = examples.labels[examples.is_marked], logits[examples.is_marked]
    found = {
        name: measured(
            labels == index, logits[:, index], splits.scheme, "cell", splits.groups[examples.is_marked]
        )
        for index, name in enumerate(classes)
    }
    return {name: validation for name, validation in found.items() if validation is not None}


def _all_examples(
    cases: Sequence[Case], classes: Sequence[str], network: Network, progress: Progress
) -> tuple[Examples, np.ndarray]:
    """Also the images' looks."""
    chosen = chosen_cells(cases, MAX_TRAINING_CELLS)
    used = [index for index, cells in enumerate(chosen) if len(cells)]
    parts: list[tuple[Examples, np.ndarray]] = []

    def examine(index: int) -> tuple[Examples, np.ndarray]:
        def report(done: float, message: str) -> None:
            progress((len(parts) + done / 2) / len(used), message)

        case, passes = cases[index], Passes(cases[index].open(), network)
        described = describe(passes, case.cells.positions[chosen[index]], report)
        return labelled(case, index, classes, chosen[index], passes, described), look_of(case.open(), network)

    parts.extend(parallel_map(examine, used))
    examples, looks = zip(*parts, strict=True)
    return Examples.joined(examples), np.array(looks)
