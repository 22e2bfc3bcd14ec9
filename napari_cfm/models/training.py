"""Training models from marked cells, for the panel and the commands alike."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from napari_cfm.annotations.classes import standard_class
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.models.cell.training import train_cell_model
from napari_cfm.models.examples import class_counts, marked_class, opened
from napari_cfm.models.kernel.settings import TileOptions, checked_method
from napari_cfm.models.kernel.tile import train_tile_model
from napari_cfm.models.model import Model
from napari_cfm.project.cases import Case

_TILE_TARGETS = ("cancer", "lymphocyte")


def refine(learner: LiveLearner, cases: Sequence[Case], progress: Progress = silent) -> Model:
    """The learner's base with the marked cells added, validated where they allow it."""
    cases = opened(cases, portion(progress, 0, 0.02))
    if not class_counts(cases):
        raise CfmError("There are no marked cells to learn from. Mark some first.")
    learner.update(in_terms_of(learner.base, cases), portion(progress, 0.02, 0.8))
    with suppress(CfmError):  # one class can refine a model, but cannot test it
        learner.validation(portion(progress, 0.8, 1))
    assert learner.model is not None
    return learner.model


def in_terms_of(base: Model | None, cases: Sequence[Case]) -> list[Case]:
    """Cells of a class that was renamed to "Tumour" still refine the base's "cancer"."""
    known = {standard_class(name): name for name in (("cancer", *base.card.targets) if base else ())}

    def translated(case: Case) -> Case:
        names = {name: known.get(standard_class(name), name) for name in case.cells.counts()}
        return case if list(names) == list(names.values()) else replace(case, cells=case.cells.renamed(names))

    return list(map(translated, cases))


def train_classifiers(
    cases: Sequence[Case], method: str, progress: Progress = silent, **options: Any
) -> tuple[list[Model], list[str]]:
    """One cell model, or the paper's two tile classifiers; and why one of those could not be made."""
    marked = list(class_counts(cases))
    targets = [
        name for wanted in _TILE_TARGETS for name in marked if standard_class(name) == wanted
    ] or marked
    targets, models, problems = targets[: 1 if method == "cell" else None], [], []
    for index, target in enumerate(targets):
        part = portion(progress, index / len(targets), (index + 1) / len(targets))
        try:
            models.append(train(cases, target, method, progress=part, **options))
        except CfmError as error:
            problems.append(str(error))
    if not models:
        raise CfmError(" ".join(dict.fromkeys(problems)) or "No cells are marked yet. Mark some first.")
    return models, problems


def train(
    cases: Sequence[Case],
    target: str = "cancer",
    method: str = "cell",
    *,
    channels: str | None = None,
    kernel: str | None = None,
    with_intensity: bool = False,
    validate: bool = True,
    find_nuclei: bool = True,
    progress: Progress = silent,
) -> Model:
    """Train on the marked cells of one or many images.

    Args:
        cases: the images, with their cells and patients.
        target: the class to find. A "cell" model learns all marked classes, with this one first.
        method: "cell", or one of the paper's tile classifiers: "paper", "fast" or "learnt".
        channels, kernel, with_intensity: for tile classifiers, departures from the paper's choice.
        validate: measure accuracy on held-out patients, for the model's card.
        find_nuclei: has no effect, since every cell model finds nuclei. Earlier programs pass it.
        progress: see the API's page.

    Returns:
        The model. Its `card` says how it validated.

    Raises:
        CfmError: for too few marked cells, images of different stains, or an option that the method lacks.
    """
    chosen = checked_method(method)
    cases = opened(cases, portion(progress, 0, 0.02))
    target = marked_class(cases, target)
    options = TileOptions(channels, kernel, with_intensity)
    if chosen == "cell":
        if options != TileOptions():
            raise CfmError(
                "Channels, kernel and intensity are settings of the tile methods. Choose paper or fast."
            )
        return train_cell_model(cases, target, portion(progress, 0.02, 1), validate)
    return train_tile_model(cases, target, chosen, options, portion(progress, 0.02, 1), validate)
