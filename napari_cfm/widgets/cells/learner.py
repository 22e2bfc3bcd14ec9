"""What the panel's cell model learns from. Train, Live and the learning curve share it."""

from __future__ import annotations

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.slides.options import MODALITY_NAMES
from napari_cfm.widgets.cells.model_shelf import ModelShelf
from napari_cfm.widgets.cells.state import Start, TrainingState
from napari_cfm.widgets.shell.jobs import Work
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    from napari_cfm.models.cell.live import LiveLearner
    from napari_cfm.models.model import Model
    from napari_cfm.project.cases import Case
    from napari_cfm.slides.slide import Slide


class Lesson(NamedTuple):
    """The marked images that can be learnt from, and what was wrong with the others."""

    cases: list[Case]
    remarks: list[str]


class Learner:
    changed = Signal()  # a setting
    stain_changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session, self._workspace = session, session.service(Workspace)
        self.state = TrainingState()
        self.state.events.all.connect(self._setting_changed)
        self._loaded: Model | None = None
        self._memory = _Memory()
        self._stain: str | None = None
        self._stains: dict[int, str] = {}  # of the images that were open
        session.slide_changed.connect(self._slide_changed, priority=5)
        self._slide_changed()
        session.service(ModelShelf).loaded.connect(self._build_on)
        session.project_changed.connect(self._project_changed, priority=-1)

    @property
    def starts(self) -> list[Start]:
        """What can be built on, for the open image's stain."""
        modality = self._session.slide.modality if self._session.slide else "he"
        fits_loaded = self._loaded is not None and self._loaded.card.modality == modality
        offered: dict[Start, bool] = {"starter": modality == "he", "loaded": fits_loaded, "nothing": True}
        return [start for start, fits in offered.items() if fits]

    @property
    def start(self) -> Start:
        return self.state.start if self.state.start in self.starts else self.starts[0]

    def images(self) -> list[int]:
        """The project's images that are learnt from."""
        project, shown = self._session.project, self._workspace.image
        return [
            each.id
            for each in (project.images if project else ())
            if each.id == shown
            or (not self.state.open_image_only and self._stains.get(each.id, self._stain) == self._stain)
        ]

    def lesson(self) -> Callable[[Progress], Lesson]:
        """Takes the marks as they are now; call the result off the main thread."""
        slide, cases = self._session.slide, self._workspace.cases()
        cases = [case for case in cases if not self.state.open_image_only or (slide and case.slide is slide)]
        cases.sort(key=lambda case: case.slide is None)
        return lambda progress, memory=self._memory: memory.lesson(cases, slide, progress)  # type: ignore[misc]

    def with_learner(
        self, task: Callable[[LiveLearner, Lesson, Progress], Any], is_fitted: bool = True
    ) -> Work:
        """Work that does `task` with the learner, which by default is first fitted to the
        marks as they are now.
        """
        read_lesson, memory, start, loaded = self.lesson(), self._memory, self.start, self._loaded
        modality = self._session.slide.modality if self._session.slide else None

        def work(progress: Progress) -> Any:
            from napari_cfm.models.training import in_terms_of

            lesson = read_lesson(portion(progress, 0, 0.05))
            base = starter() if start == "starter" else loaded if start == "loaded" else None
            with memory.lock:
                learner = memory.learner(base, modality)
                if is_fitted:
                    learner.update(in_terms_of(base, lesson.cases), portion(progress, 0.05, 0.6))
                return task(learner, lesson, portion(progress, 0.6 if is_fitted else 0.05, 1))

        return work

    def _build_on(self, model: Model) -> None:
        if model.card.kind == "cell":
            self._loaded = model
            self.state.start = "loaded"
            self.changed.emit()

    def _setting_changed(self) -> None:
        self.changed.emit()

    def _slide_changed(self) -> None:
        if (slide := self._session.slide) is not None:
            if self._workspace.image is not None:
                self._stains[self._workspace.image] = slide.modality
            if slide.modality != self._stain:
                self._stain = slide.modality
                self.stain_changed.emit()

    def _project_changed(self) -> None:
        self._memory, self._stains = _Memory(), {}
        if self._loaded not in self._session.classifiers:
            self._loaded = None
        self.changed.emit()


def starter() -> Model:
    """It is read from its file the first time, so call this off the main thread."""
    from napari_cfm.models.cell.starter import starter_model

    return starter_model()


class _Memory:
    """Opened images and described cells, which jobs use one at a time."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._slides: dict[Any, Slide] = {}
        self._learner: tuple[Any, LiveLearner] | None = None

    def learner(self, base: Model | None, modality: str | None) -> LiveLearner:
        from napari_cfm.models.cell.live import LiveLearner

        if self._learner is None or self._learner[0] != (base, modality):
            self._learner = (base, modality), LiveLearner(base)
        return self._learner[1]

    def lesson(self, cases: list[Case], shown: Slide | None, progress: Progress) -> Lesson:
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
            if shown is None or slide.modality == shown.modality:
                usable.append(replace(case, slide=slide))
            else:
                other_stain.append(case.name)
        if len(remarks) > 3:
            remarks[3:] = [f"And {len(remarks) - 3} more."]
        if shown is not None and other_stain:
            more = f" and {len(other_stain) - 3} more" if len(other_stain) > 3 else ""
            stain = MODALITY_NAMES[shown.modality]
            remarks.append(f"Left out because they are not {stain}: {', '.join(other_stain[:3])}{more}.")
        return Lesson(usable, remarks)
