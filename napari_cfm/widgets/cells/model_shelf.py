"""Keeps the models in use in the project, and brings them back when it is opened again."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.base.errors import CfmError
from napari_cfm.project.attachments import USES_STARTER
from napari_cfm.widgets.cells.state import ModelState
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.session import Session

if TYPE_CHECKING:
    from napari_cfm.models.model import Model
    from napari_cfm.project.project import Project

_PAUSE_MS = 1500  # Live makes a model at every click; only the last of a burst is written


class ModelShelf:
    loaded = Signal(object)  # a model that the user chose as a file

    def __init__(self, session: Session) -> None:
        self._session = session
        self._project: Project | None = None
        self._unsaved: dict[str, Model] = {}
        self._from_files: list[Model] = []
        self._saving: Job | None = None
        self.state = ModelState()
        self.state.events.uses_starter.connect(self._starter_chosen)
        session.slide_changed.connect(self._follow_image)
        self._timer = QTimer()
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._save_in_background)
        session.project_changed.connect(self._project_changed)
        session.closing.connect(self._save_now)
        self._project_changed()

    def keep(self, *models: Model, soon: bool = False) -> None:
        """Use them from now on, and store them: at once, or `soon` if more are likely to follow."""
        self._use(models)
        if any(model in self._session.suited_classifiers for model in models):
            self.state.uses_starter = False
        self._unsaved |= {_name(model): model for model in models}
        self._timer.start(_PAUSE_MS if soon else 0)

    def load(self, paths: Sequence[Path], bar: JobBar) -> None:
        """Use these files' models. One that cannot be read does not stop the others."""

        def use(found: tuple[list[Model], list[str]]) -> None:
            models, problems = found
            self._from_files += models
            self.keep(*models)
            for model in models:
                self.loaded.emit(model)
            if problems:
                bar.show_error(" ".join(problems))

        bar.run("Loading", lambda _: _load(paths), use, for_image=False)

    def _use(self, models: Sequence[Model]) -> None:
        """In order.

        A cell model replaces its stain's classifiers; a tile model joins those of other classes.
        """
        classifiers = self._session.classifiers
        for model in models:
            if model.card.kind == "molecular":
                self._session.add_marker_model(model)
            else:
                others = [
                    each
                    for each in classifiers
                    if each.card.modality != model.card.modality
                    or each.card.kind == model.card.kind == "tile"
                ]
                classifiers = (*(each for each in others if _name(each) != _name(model)), model)
        if classifiers is not self._session.classifiers:
            self._session.set_models(classifiers)

    def _follow_image(self) -> None:
        project = self._session.project
        has_image = project is not None and project.current is not None and self._session.slide is not None
        self.state.uses_starter = bool(project and has_image and project.image_data(USES_STARTER))

    def _starter_chosen(self, is_chosen: bool) -> None:
        project = self._session.project
        self._session.prefer_starter(is_chosen)
        if (
            project is not None
            and project.current is not None
            and not project.read_only
            and self._session.slide
        ):
            project.set_image_data(USES_STARTER, is_chosen or None)

    def _take_unsaved(self) -> dict[str, Model]:
        if self._project is None or self._project.read_only:
            return {}
        unsaved, self._unsaved = self._unsaved, {}
        return unsaved

    def _save_in_background(self) -> None:
        if self._saving in self._session.jobs:  # one at a time, so that the newest is written last
            self._timer.start(_PAUSE_MS)
        elif (project := self._project) is not None and (unsaved := self._take_unsaved()):
            self._saving = Job(self._session, lambda _: _store(project, unsaved), for_image=False).start()

    def _save_now(self) -> None:
        self._timer.stop()
        if self._saving is not None:
            self._saving.join()
        if self._project is not None:
            try:
                _store(self._project, self._take_unsaved())
            except CfmError as error:
                self._session.notify(str(error), "error")

    def _project_changed(self) -> None:
        """Models that the user loaded before beginning a project of their own go along into it."""
        session, previous = self._session, self._project
        self._project = project = session.project
        if previous is not None:
            in_use = session.all_models
            self._from_files = [each for each in self._from_files if each in in_use and previous.is_practice]
            self._unsaved.clear()
            session.marker_models.clear()
            session.set_models(())
            self.keep(*self._from_files)
        self._timer.start(0)
        if project is not None and (files := project.model_files()):
            Job(
                session, lambda _: _load(files), lambda got: self._restore(project, *got), for_image=False
            ).start()

    def _restore(self, project: Project, models: list[Model], problems: list[str]) -> None:
        session = self._session
        if project is self._project:
            newer = session.all_models
            self._use([*models, *newer])
            if problems:
                session.notify(" ".join(problems), "warning")


def _name(model: Model) -> str:
    kind, target = model.card.kind, model.card.targets[0]
    stain = model.card.modality
    return {"cell": f"cells {stain}", "tile": f"tiles {target} {stain}", "molecular": f"marker {target}"}[
        kind
    ]


def _store(project: Project, models: dict[str, Model]) -> None:
    for name, model in models.items():
        from napari_cfm.models.store import model_to_bytes

        project.store_model(name, model_to_bytes(model))


def _load(files: Sequence[Path]) -> tuple[list[Model], list[str]]:
    from napari_cfm.models.store import load_model

    models, problems = [], []
    for path in files:
        try:
            models.append(load_model(path))
        except CfmError as error:
            problems.append(str(error))
    return models, problems
