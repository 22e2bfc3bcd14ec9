"""Pixel size, stain, organ and patient: asked once, for all images that lack them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import asdict, replace

from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QFrame

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.project.cases import Case
from napari_cfm.project.state import ImageEntry
from napari_cfm.slides.options import SlideOptions
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Label, column, listen, row
from napari_cfm.widgets.controllers.workspace import Workspace
from napari_cfm.widgets.images.image_list import pixel_size_in
from napari_cfm.widgets.images.previews import Previews
from napari_cfm.widgets.images.state import Answers

_ASKED = "asked up to"  # in the project's view: the id of the last image that was asked about


class Question(QFrame):
    answered = QtSignal()

    def __init__(self, workspace: Workspace, previews: Previews) -> None:
        super().__init__()
        self._session, self._workspace, self._previews = workspace.session, workspace, previews
        self.state, self.title = Answers(), Label(tone="heading")
        self.form, self._runner = Form(self.state), Runner(workspace.session)
        self._chosen: list[int] = []
        apply = Button("Apply", self._apply, primary=True)
        column(self.title, self.form, row(apply, Button("Not now", self._close)), on=self)
        self.setObjectName("question")
        self.setStyleSheet("QFrame#question { border: 1px solid #4696e6; padding: 5px; }")
        for name in ("mpp", "patient"):
            self.form[name].native.returnPressed.connect(apply.button.click)
        listen(self, self._session.project_changed, self._chosen.clear)

    def ask_about(self, images: list[int]) -> None:
        """The answers replace what these images have."""
        self._chosen[:] = images
        self.refresh()

    def _images(self) -> list[ImageEntry]:
        project = self._session.project
        if project is None or project.read_only or (project.is_practice and not self._chosen):
            return []
        asked = asked if isinstance(asked := project.view.get(_ASKED), int) else -1
        return [
            each for each in project.images if (each.id in self._chosen if self._chosen else each.id > asked)
        ]

    def _wanted(self) -> dict[str, bool]:
        images, is_chosen = self._images(), bool(self._chosen)
        return {
            "mpp": is_chosen or any(map(self._lacks_mpp, images)),
            "organ": bool(images) and not is_chosen and not self._workspace.recipe.organ,
            "patient": is_chosen or sum(not each.patient for each in images) > 1,
        }

    def _lacks_mpp(self, entry: ImageEntry) -> bool:
        if entry.id == self._workspace.image and self._session.slide is not None:
            return self._session.slide.mpp is None
        preview = self._previews.of(entry)
        return preview is not None and bool(preview.stain) and preview.mpp is None

    @property
    def is_needed(self) -> bool:
        return any(self._wanted().values())

    def refresh(self) -> None:
        images, wanted = self._images(), self._wanted()
        self.title.say(f"About {'this image' if len(images) == 1 else f'these {len(images):,} images'}")
        self.form.show_fields(modality=len(images) > 1 or bool(self._chosen), **wanted)
        self.setVisible(any(wanted.values()))

    def _apply(self) -> None:
        project, images, answers, replaces = (
            self._workspace.project(),
            self._images(),
            replace(self.state),
            bool(self._chosen),
        )
        mpp = SlideOptions().changed("The images", mpp=pixel_size_in(answers.mpp)).mpp
        unsized = {
            each.id: project.case(each.id)
            for each in images
            if mpp and (replaces or not each.options.get("mpp"))
        }

        def lacking(progress: Progress) -> list[int]:
            return [image for image, case in unsized.items() if replaces or _lacks_size(case, progress)]

        def done(lack_size: list[int]) -> None:
            if project is not self._session.project:
                return
            project.set_options(lack_size, mpp=mpp)
            if answers.modality:
                project.set_options([each.id for each in images], modality=answers.modality)
            if patient := answers.patient.strip():
                project.set_patient([each.id for each in images if replaces or not each.patient], patient)
            if answers.organ:
                self._workspace.study().change_recipe(organ=answers.organ)
            self._close()

        self._runner.run("Reading the images", lacking, done, for_image=False)

    def _close(self) -> None:
        project = self._workspace.project()
        if not self._chosen:
            project.view[_ASKED] = max((each.id for each in project.images), default=-1)
            project.save_view()
        self._chosen.clear()
        self.state.update(**asdict(Answers()))
        self.refresh()
        self.answered.emit()


def _lacks_size(case: Case, progress: Progress) -> bool:
    progress(0.5, f"Reading {case.name}")
    with suppress(CfmError):
        return case.open().mpp is None
    return True
