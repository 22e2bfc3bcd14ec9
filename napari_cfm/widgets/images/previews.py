"""Thumbnails of the project's images, and what their files say about them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from psygnal import Signal
from qtpy.QtGui import QImage

from napari_cfm.base.errors import CfmError
from napari_cfm.project.cases import Case
from napari_cfm.project.state import ImageEntry
from napari_cfm.slides.options import MODALITY_NAMES
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.thumbnail import as_image
from napari_cfm.widgets.controllers.workspace import Workspace

THUMBNAIL_PX = 52
_AT_A_TIME = 6


class Preview(NamedTuple):
    picture: QImage
    stain: str = ""
    mpp: float | None = None


class Previews:
    changed = Signal()

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._known: dict[object, Preview] = {}
        self._reader = Refresher(workspace.session, self._prepare, self._take, for_image=False)
        self.request = self._reader.request

    def of(self, entry: ImageEntry) -> Preview | None:
        """None until it is read."""
        return self._known.get(_key(entry))

    def _prepare(self) -> Work | None:
        workspace, project = self._workspace, self._workspace.session.project
        if project is None or not (
            new := [each for each in project.images if not self.of(each)][:_AT_A_TIME]
        ):
            return None
        slides = {workspace.image: workspace.session.slide}
        cases = {_key(each): replace(project.case(each.id), slide=slides.get(each.id)) for each in new}
        return lambda _: {key: _preview(case) for key, case in cases.items()}

    def _take(self, previews: dict[object, Preview]) -> None:
        self._known |= previews
        self.changed.emit()


def _key(entry: ImageEntry) -> object:
    return entry.last_seen, entry.path, entry.size_bytes, repr(entry.options)


def _preview(case: Case) -> Preview:
    try:
        slide = case.open()
        is_quick = slide.display_pyramids[slide.nuclear_channel or 0].is_quick()
        picture = as_image(slide.thumbnail(THUMBNAIL_PX)[0]) if is_quick else QImage()
    except CfmError:
        return Preview(QImage())
    return Preview(picture, MODALITY_NAMES[slide.modality], slide.mpp)
