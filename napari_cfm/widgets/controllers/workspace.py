"""Keeps the project and the open image in step, so that marks always belong to the picture on screen."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.base.errors import CfmError
from napari_cfm.project import user_data
from napari_cfm.project.cases import Case
from napari_cfm.project.document import project_folder, project_name
from napari_cfm.project.image_paths import is_there
from napari_cfm.project.pictures import Picture, write_copy
from napari_cfm.project.project import Project, counted
from napari_cfm.results.recipe import Recipe
from napari_cfm.results.shelf import Shelf
from napari_cfm.results.study import Study
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.opener import Opener

_WATCH_INTERVAL_MS = 700
_BEFORE_OTHERS, _AFTER_OTHERS = 100, -100


class Workspace:
    """Any image that is shown joins the project, and a project is made if there is none."""

    changed = Signal()  # another project, image, recipe or model, any edit, or saving stopped or resumed
    joined = Signal()  # the open image is new to the project

    def __init__(self, session: Session, opener: Opener) -> None:
        self.session = session
        self._opener = opener
        self._study: Study | None = None
        self.image: int | None = None
        """The id of the image on screen."""
        self._project: Project | None = None
        self._heading_to: int | None = None
        self._shown: tuple[Any, ...] = ()
        self._is_new_image = False
        self._is_recording = self._has_joined = False
        self._problem: str | None = None
        self._timer = QTimer()
        self._timer.timeout.connect(self._watch)
        self._timer.start(_WATCH_INTERVAL_MS)
        session.project_changed.connect(self._project_changed, priority=_BEFORE_OTHERS)
        session.slide_changed.connect(self._record_slide, priority=_BEFORE_OTHERS)
        session.slide_changed.connect(self._restore_view, priority=_AFTER_OTHERS)
        session.closing.connect(self._close)
        self._opener.busy_changed.connect(self._remember_view)
        self._project_changed()
        if session.slide is not None:
            self._record_slide()

    def cases(self) -> list[Case]:
        """A snapshot of the project's images, for training. The open one is not read again."""
        if self._project is None:
            return []
        return [
            replace(case, slide=self.session.slide) if entry.id == self.image else case
            for entry, case in zip(self._project.images, self._project.cases(), strict=True)
        ]

    # Projects

    def project(self) -> Project:
        """The open project, or a new one."""
        return self._project or self.new_project()

    def study(self) -> Study:
        """The same with its recipe, models and results."""
        self.project()
        assert self._study is not None
        return self._study

    @property
    def recipe(self) -> Recipe:
        return self._study.recipe if self._study else Recipe()

    @property
    def shelf(self) -> Shelf:
        return self._study.shelf if self._study else Shelf()

    def new_project(self, folder: Path | None = None, *, practice: bool = False) -> Project:
        """A `practice` project, such as the demo, is left when the user opens an image of their own."""
        project = Project.create(folder)
        project.is_practice = practice
        self.session.notify("")
        self._leave_image()
        self._adopt(project)
        return project

    def open_project(self, folder: Path, then: Callable[[], object] | None = None) -> None:
        """Go on where the user left off. If it cannot be opened, the present one stays."""
        project = self._project
        if project is None or project.read_only or project.folder != project_folder(folder):
            project = Project.open(folder)
            self.session.notify("")
            self._leave_image()
            self._adopt(project)
        if project.current is not None:
            self.go_to(project.current, then)

    def save_as(self, folder: Path) -> None:
        project = self.project()
        self.session.stop_writing()
        project.save_as(folder)
        project.is_practice = False
        user_data.remember_project(project.folder)
        self._keep_copy()
        self._announce()

    def _adopt(self, project: Project) -> None:
        old = self._project
        if old is not None:
            self.session.stop_writing()
            old.close()
        self.session.set_project(project)
        if not project.is_practice:
            user_data.remember_project(project.folder)
        notices = self.study().notices
        warnings = list(notices)
        if project.read_only:
            warnings.append(
                f"{project.name} is shown but cannot be changed here, because {project.read_only}. "
                "“Save as” in the Project menu makes a copy to work on."
            )
        if missing := len(project.missing_images()):
            warnings.append(f"{missing:,} of its images cannot be found. Relink them under Images.")
        if warnings:
            self.session.notify(
                " ".join(warnings),
                "warning",
                lambda: (
                    project is self._project and (notices or project.read_only or project.missing_images())
                ),
            )

    def _project_changed(self) -> None:
        for project, action in ((self._project, "disconnect"), (self.session.project, "connect")):
            if project is not None:
                getattr(project.current_changed, action)(self._follow_current)
                getattr(project.images_changed, action)(self._follow_options)
                getattr(project.edited, action)(self._announce)
        self._project = self.session.project
        self._study = Study(self._project) if self._project else None
        if self._study is not None:
            self._study.changed.connect(self._announce)
        self.image = self._heading_to = None
        if self.session.slide is not None and not self._is_recording:
            self._record_slide()
        self._announce()

    def _announce(self) -> None:
        self.changed.emit()

    # Images

    def go_to(self, image: int, then: Callable[[], object] | None = None) -> None:
        """Open one of the project's images. Until it is there, clicks go to the one still on screen."""
        project = self.project()
        self._heading_to = None if image == self.image else image
        if image == self.image:
            self._opener.cancel()
            if then is not None:
                then()
        elif is_there(path := project.image_path(image)):
            self._remember_view()
            self._opener.open(path, then, **project.image(image).options)
        else:
            self._opener.cancel()
            shown = self.image
            self.session.notify(
                f"{path}: cannot be found. Relink it under Images.",
                "warning",
                lambda: self.image == shown,
            )

    def step(self, by: int) -> None:
        """To the next or the previous image; the next press goes past one that cannot be opened."""
        if self._project is not None and self._project.images:
            start = self.image if self._heading_to is None else self._heading_to
            if (image := self._project.neighbour(by, start)) is None:
                self.session.notify(f"This is the project's {'last' if by > 0 else 'first'} image.")
            else:
                self.go_to(image)

    def edit(self, action: Callable[..., object], *arguments: Any, **keywords: Any) -> None:
        """Call a method of `Project` for the image on screen. A refusal becomes a notice."""
        if self._project is not None and self.image is not None:
            self.session.attempt(partial(action, self._project, *arguments, **keywords, image=self.image))

    def _leave_image(self) -> None:
        self._opener.cancel()
        self._remember_view()
        if self.session.slide is not None:
            self.session.show_slide(None)

    def _follow_current(self) -> None:
        """Undo, or removing an image, has chosen another one."""
        if self._project and not self._is_recording and self._project.current != self.image:
            self._leave_image()
            if self._project.current is not None:
                self.go_to(self._project.current)

    def _follow_options(self) -> None:
        slide = self.session.slide
        if self._project and slide and self.image is not None and not self._is_recording:
            stored = self._project.image(self.image).options
            wanted = {name: stored.get(name) for name in ("mpp", "modality")}
            is_same = slide.options.changed(slide.name, **wanted) == slide.options
            if (
                not is_same
                and not self._project.read_only
                and (slide.path or wanted["mpp"] != slide.options.mpp)
            ):
                self.session.show_slide(slide.with_options(**wanted), self.session.anchor)

    def _record_slide(self) -> None:
        session, slide, before = self.session, self.session.slide, (self._project, self.image)
        self.image, self._is_recording = None, True
        settings: dict[str, Any] = {}
        try:
            if slide is not None:
                self._heading_to = None
                settings = self._join(slide, before[1])
        except CfmError as error:
            session.notify(f"Cells cannot be marked. {error}", "error")
        finally:
            self._is_recording = False
        self._is_new_image |= before != (self._project, self.image)
        if slide is not None and settings:
            with suppress(CfmError):
                session.show_slide(slide.with_options(**settings), session.anchor)
        self._announce()

    def _join(self, slide: Slide, previous: int | None) -> dict[str, Any]:
        """Make it the current image. Returns the settings that it had last time, if it lacks them now."""
        source = self.session.anchor or slide.path
        shown, self._shown = self._shown, (source, slide.shape, slide.options.picture)
        if self._project and previous is not None and source and shown == self._shown:  # a setting changed
            project, settings = self._project, {}
            picture = Picture(slide, project.image(previous).fingerprint)
        else:
            picture = Picture(slide)
            project = self._project_for(picture)
            settings = picture.forgotten_settings(project)
        self._has_joined |= picture.entry_in(project) is None
        image = picture.record_in(project, settings)
        project.set_current(image)
        if project is not self._project:
            self._adopt(project)
        self.image = image
        self._keep_copy()
        return settings

    def _project_for(self, picture: Picture) -> Project:
        """The open project, unless that is a blank one and an earlier one has this image."""
        present = self._project
        entry = picture.entry_in(present) if present else None
        if present is not None and (present.read_only or present.is_practice):
            if entry is not None:
                return present
            present = None
        if present is not None and (not present.is_automatic or (entry and len(present.marks(entry.id)))):
            return present
        folder, cells = picture.earlier_project(self._project.folder if self._project else None)
        if folder is not None and (present is None or (present.is_blank and cells)):
            self.session.notify(
                f"Your earlier project with this image, “{project_name(folder)}”, is open again."
            )
            return Project.open(folder)
        if folder is not None and cells:
            self.session.notify(
                f"This image has {counted(cells)} marked in another project, “{project_name(folder)}”. "
                "Open that from the Project menu to see them."
            )
        return present or Project.create()

    def _keep_copy(self) -> None:
        slide, project = self.session.slide, self._project
        if slide is None or slide.path or project is None or project.read_only or self.image is None:
            return
        if slide.is_whole_slide:
            self.session.notify(
                f"{slide.name} has no file, and is too large to copy into the project. "
                "Its marks are kept, and come back when you use this layer again."
            )
        elif not is_there(path := project.image_path(self.image)):
            folder = project.folder
            Job(self.session, lambda _: write_copy(slide, path, folder), for_image=False).start()

    # Where the user left off, and whether saving works

    def _remember_view(self) -> None:
        session, project = self.session, self._project
        if project is None or self.image is None or session.slide is None or session.anchor is not None:
            return
        camera = session.viewer.scene.camera
        across = min(session.viewer.canvas.viewbox_size(session.viewer.layers)) / camera.zoom
        span_px = across / np.linalg.norm(session.image_to_world()[:2, 0])
        row, column = session.to_image(camera.center)
        view = [round(float(each), 1) for each in (column, row, span_px)]
        if (cameras := _cameras(project)).get(str(self.image)) != view:
            project.view["cameras"] = cameras | {str(self.image): view}
            project.save_view()

    def _restore_view(self) -> None:
        is_new, self._is_new_image = self._is_new_image, False
        if self._has_joined:
            self._has_joined = False
            self.joined.emit()
        if is_new and self._project is not None and self.session.anchor is None:
            with suppress(TypeError, ValueError):
                x, y, span_px = _cameras(self._project).get(str(self.image), ())
                self.session.look_at((y, x), span_px)

    def _watch(self) -> None:
        self._remember_view()
        problem = self._project.save_problem if self._project else None
        if problem != self._problem:
            self._problem = problem
            self.session.notify(
                problem or "All edits are saved again.",
                "error" if problem else "info",
                (lambda: self._problem) if problem else None,
            )
            self._announce()

    def _close(self) -> None:
        self._timer.stop()
        with suppress(RuntimeError):  # the window may be gone
            self._remember_view()


def _cameras(project: Project) -> dict[str, Any]:
    """By image: x, y and the width in view. A version 1 project holds only the last image's, as "camera"."""
    cameras, last = project.view.get("cameras"), project.view.get("camera")
    if isinstance(cameras, dict):
        return cameras
    return {str(last[0]): last[1:]} if isinstance(last, list) and last else {}
