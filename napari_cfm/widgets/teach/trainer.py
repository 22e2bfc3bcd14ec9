"""Training on the project's marks, when asked or at every mark, and knowing when they have changed since."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.models.cell.live import LiveLearner, Suggestion
from napari_cfm.models.model import Model
from napari_cfm.models.training import train_classifiers
from napari_cfm.results.recipe import STARTER
from napari_cfm.results.shelf import usual_name
from napari_cfm.results.stamps import digest_of
from napari_cfm.results.teaching import Lesson, Teacher, base_for
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.jobs import Refresher, Runner, Work
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.teach.state import TrainingState

Marks = dict[str, str]
"""A digest of each image's marks, by its id."""
_TAUGHT = "taught from"  # in the project's view


class _Taught(NamedTuple):
    model: Model | None
    is_new: bool
    remarks: list[str]
    contradicted: list[Suggestion]
    slide: Slide
    marks: Marks


class Trainer:
    changed = Signal()

    def __init__(self, results: Results) -> None:
        self._session = session = results.session
        self._results, self._workspace = results, results.workspace
        self.state, self.runner, self._teacher = TrainingState(), Runner(session), Teacher()
        self.remark = ""
        self.contradicted: list[Suggestion] = []
        """The open image's marks that the others speak against."""
        self._digests: dict[int, tuple[object, str]] = {}
        self._seen: tuple[Slide | None, object] = None, None
        self._live = Refresher(session, self._teaching, self._adopt, on_error=self._failed, for_image=False)
        results.changed.connect(self._follow_marks)
        session.project_changed.connect(self._project_changed)
        session.leaving_slide.connect(self._leave)

    @property
    def is_learning(self) -> bool:
        return self._live.is_waiting or self.runner.busy

    def lesson(self) -> Callable[[Progress], Lesson]:
        """Takes the marks as they are now; call the result off the main thread."""
        slide, cases = self._results.require().slide, self._workspace.cases()
        cases = [case for case in cases if not self.state.open_image_only or case.slide is slide]
        cases.sort(key=lambda case: case.slide is None)
        return partial(self._teacher.lesson, cases, slide.stain_family)

    def with_learner(self, task: Callable[[LiveLearner, Lesson, Progress], Any]) -> Work:
        """Work that does `task` with a learner that is fitted to the marks as they are now."""
        image, read_lesson, teacher, builds_on = (
            self._results.require(),
            self.lesson(),
            self._teacher,
            self.state.builds_on,
        )

        def work(progress: Progress) -> Any:
            lesson = read_lesson(portion(progress, 0, 0.05))
            base = base_for(image.shelf, image.recipe, image.slide.stain_family) if builds_on else None
            with teacher.fitted(base, lesson, portion(progress, 0.05, 0.7)) as learner:
                return task(learner, lesson, portion(progress, 0.7, 1))

        return work

    def train(self) -> None:
        def done(taught: _Taught) -> None:
            self._adopt(taught)
            if not taught.is_new:
                needed = "Mark some cells first." if taught.model else "Mark cells of two classes first."
                raise CfmError(" ".join([needed, *taught.remarks]))

        self._live.cancel()
        if (work := self._teaching()) is not None:
            self.runner.run("Training", work, done, for_image=False)

    def train_tiles(self) -> None:
        """Live goes off, since its next model would take the heatmaps back."""
        read_lesson, state = self.lesson(), replace(self.state)

        def work(progress: Progress) -> tuple[list[Model], list[str]]:
            cases, remarks = read_lesson(portion(progress, 0, 0.02))
            options = state.tile_options()
            models, problems = train_classifiers(cases, state.method, portion(progress, 0.02, 1), **options)
            return models, remarks + problems

        def done(trained: tuple[list[Model], list[str]]) -> None:
            self.state.is_live, self.remark = False, " ".join(trained[1])
            for model in trained[0]:
                self._workspace.study().add_model(model, usual_name(model))

        self.runner.run("Training", work, done, for_image=False)

    def marks(self) -> Marks:
        return {str(each.id): self._digest(each.id) for each in self._workspace.project().images}

    def has_new_marks(self) -> bool:
        """Whether the cell model in use has not learnt from the marks as they are."""
        image, project = self._results.require(), self._workspace.project()
        known = project.view.get(_TAUGHT)
        then = known.get(image.cell_model.identity) if isinstance(known, dict) and image.cell_model else None
        then = then if isinstance(then, dict) else {}
        images = [each.id for each in project.images if str(each.id) in then or each.id == image.record.id]
        return any(then.get(str(each), "") != self._digest(each) for each in images)

    def _teaching(self) -> Work | None:
        if (image := self._results.image) is None:
            return None
        slide, entries = image.slide, self._workspace.project().images
        digests = [(each.id, each.name, self._digest(each.id)) for each in entries]

        def task(learner: LiveLearner, lesson: Lesson, progress: Progress) -> _Taught:
            contradicted, names = [], {case.name for case in lesson.cases}
            with suppress(CfmError):  # one class can refine a model, but cannot test it
                contradicted = learner.contradicted(learner.validation(progress), slide)
            marks = {str(at): digest for at, name, digest in digests if name in names}
            return _Taught(
                learner.model,
                learner.model is not learner.base,
                lesson.remarks + learner.flattery,
                contradicted,
                slide,
                marks,
            )

        return self.with_learner(task)

    def _adopt(self, taught: _Taught) -> None:
        study, model = self._workspace.study(), taught.model
        self.remark, self.contradicted = (
            " ".join(taught.remarks),
            taught.contradicted if taught.slide is self._session.slide else [],
        )
        if model is not None and taught.is_new:
            known = known if isinstance(known := study.project.view.get(_TAUGHT), dict) else {}
            kept = {each.identity for each in study.shelf.models.values()}
            study.project.view[_TAUGHT] = {name: known[name] for name in known if name in kept} | {
                model.identity: taught.marks
            }
            study.project.save_view()
            study.add_taught(model)
        elif model is not None:  # the last mark is gone
            name = next((name for name, each in study.shelf.models.items() if each is model), STARTER)
            study.change_recipe(cell_models=study.recipe.cell_models | {taught.slide.stain_family: name})
        self.changed.emit()

    def _failed(self, text: str) -> None:
        self.remark = text
        self.changed.emit()

    def _follow_marks(self) -> None:
        session, image = self._session, self._workspace.image
        if session.project is None or image is None:
            return
        project = session.project
        marks = (
            self._digest(image),
            len(project.regions(image)),
            project.image(image).complete,
            list(project.colours),
        )
        before, self._seen = self._seen, (session.slide, marks)
        if (
            before[0] is session.slide
            and before[1] != marks
            and self.state.is_live
            and session.overlays.stage == "teach"
        ):
            self._live.request()

    def _leave(self) -> None:
        self.remark, self.contradicted = "", []

    def _project_changed(self) -> None:
        self._live.cancel()
        self.runner.cancel()
        self._teacher, self._digests = Teacher(), {}

    def _digest(self, image: int) -> str:
        """Marks are immutable, so the same array means the same marks."""
        marks = self._workspace.project().marks(image)
        if self._digests.get(image, (None,))[0] is not marks:
            self._digests[image] = marks, digest_of([marks["position"], marks["class"]]) if len(marks) else ""
        return self._digests[image][1]
