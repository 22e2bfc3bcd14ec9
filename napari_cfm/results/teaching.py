"""Learning a cell model from a project's marks, again at every change."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.models.cell.starter import starter_for
from napari_cfm.models.examples import class_counts
from napari_cfm.models.model import Model
from napari_cfm.models.training import in_terms_of
from napari_cfm.project.cases import Case
from napari_cfm.results.recipe import Recipe
from napari_cfm.results.shelf import Shelf
from napari_cfm.slides.options import MODALITY_NAMES, Modality
from napari_cfm.slides.slide import Slide


class Lesson(NamedTuple):
    """The marked images that can be learnt from, and what was wrong with the others."""

    cases: list[Case]
    remarks: list[str]


class Teacher:
    """It keeps opened images and described cells. Any thread may use it; they take turns."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._slides: dict[Any, Slide] = {}
        self._learner: tuple[Any, LiveLearner] | None = None

    def lesson(self, cases: Sequence[Case], stain: Modality, progress: Progress = silent) -> Lesson:
        usable, remarks, other_stain = [], [], list[str]()
        for index, case in enumerate(
            each for each in cases if len(each.cells) or each.complete or each.regions
        ):
            key = case.image, repr(sorted(case.options.items()))
            try:
                if case.slide is None and key not in self._slides:
                    progress(index / len(cases), f"Opening {case.name}")
                    self._slides[key] = case.open()
            except CfmError as error:
                remarks.append(f"Left out {error}")
                continue
            slide = case.slide or self._slides[key]
            if slide.stain_family == stain:
                usable.append(replace(case, slide=slide))
            else:
                other_stain.append(case.name)
        if len(remarks) > 3:
            remarks[3:] = [f"And {len(remarks) - 3} more."]
        if other_stain:
            more = f" and {len(other_stain) - 3} more" if len(other_stain) > 3 else ""
            remarks.append(
                f"Left out because they are not {MODALITY_NAMES[stain]}: {', '.join(other_stain[:3])}{more}."
            )
        return Lesson(usable, remarks)

    @contextmanager
    def fitted(
        self, base: Model | None, lesson: Lesson, progress: Progress = silent
    ) -> Iterator[LiveLearner]:
        """The learner that builds on `base`, fitted to the lesson if that holds enough to learn from."""
        stains = {case.open().stain_family for case in lesson.cases}
        with self._lock:
            if self._learner is None or self._learner[0] != (base, stains):
                self._learner = (base, stains), LiveLearner(base)
            learner, cases = self._learner[1], in_terms_of(base, lesson.cases)
            if base is not None or len(class_counts(cases)) > 1:
                learner.update(cases, progress)
            else:
                learner.forget()
            yield learner


def taught_name(stain: Modality) -> str:
    return f"cells {stain}"


def base_for(shelf: Shelf, recipe: Recipe, stain: Modality) -> Model | None:
    """What teaching builds on: the cell model in use, or what that was built on if it is the taught one."""
    in_use = shelf.cell_model(stain, recipe)
    if in_use is None or in_use is not shelf.models.get(taught_name(stain)):
        return in_use
    if (refined := in_use.card.details.get("refines")) is None:
        return None
    others = (each for each in shelf.models.values() if each.identity == refined and each is not in_use)
    return next(others, starter_for(stain, recipe.organ))
