"""The open image's `ImageResults`, renewed after every change, and its kept heatmaps on the canvas."""

from __future__ import annotations

from typing import Any, NamedTuple

from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.cohort.reliability import subject
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.results.image import ImageResults
from napari_cfm.results.store import ResultStore
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.workspace import Workspace

_SHOWN = "heatmap shown"


class _Maps(NamedTuple):
    heatmaps: dict[str, Heatmap]
    colours: dict[str, str]
    subjects: dict[str, str]
    stale: dict[str, list[str]]


class Results:
    """Most of what `image` gives takes time, so ask it off the main thread."""

    changed = Signal()

    def __init__(self, workspace: Workspace, layers: HeatmapLayers) -> None:
        self.session, self.workspace, self._layers = workspace.session, workspace, layers
        self._image: ImageResults | None = None
        self._store: ResultStore | None = None
        self._kept: dict[str, Heatmap] = {}
        self._wanted = ""
        self._reader = Refresher(self.session, self._read_maps, self._show_maps)
        workspace.changed.connect(self.renew, priority=50)
        self.session.leaving_slide.connect(self._leave)
        layers.chosen.connect(self._remember_shown)

    @property
    def image(self) -> ImageResults | None:
        if self._image is None and self.workspace.image is not None and self.session.slide is not None:
            self._image = self.workspace.study().results(self.workspace.image, self.session.slide)
            if self._store not in (None, self._image.store):
                self._store.release()
            self._store = self._image.store
        return self._image

    def require(self) -> ImageResults:
        if (image := self.image) is None:
            raise CfmError("Open an image first.")
        return image

    def of_all(self) -> list[ImageResults]:
        """Of the project's images. The open one is not read again."""
        workspace, project = self.workspace, self.session.project
        return [
            self.require() if each.id == workspace.image else workspace.study().results(each.id)
            for each in (project.images if project else ())
        ]

    def renew(self) -> None:
        self._image = None
        self._reader.request()
        self.changed.emit()

    def show_heatmap(self, target: str) -> None:
        """One that was just kept, as soon as it is read."""
        self._wanted = target
        self._reader.request()

    def _leave(self) -> None:
        self._image, self._kept, self._wanted = None, {}, ""

    def _read_maps(self) -> Work | None:
        if (image := self.image) is None:
            return None

        def work(_: Progress) -> _Maps:
            heatmaps, markers = image.heatmaps, image.shelf.markers(image.slide.stain_family)
            stale = {name: changes for name in heatmaps if (changes := image.heatmap_changes(name))}
            return _Maps(
                heatmaps, image.colours, {name: subject(each) for name, each in markers.items()}, stale
            )

        return work

    def _show_maps(self, maps: _Maps) -> None:
        """One that came from elsewhere, such as a file, stays until its target is mapped anew."""
        session, before, self._kept = self.session, self._kept, maps.heatmaps
        self._layers.describe(maps.colours, maps.subjects, maps.stale)
        shown = (
            self._layers.shown[-1]
            if self._layers.shown
            else self._chosen().get(str(self.workspace.image), "")
        )
        for target, heatmap in before.items():
            if target not in maps.heatmaps and session.heatmaps.get(target) is heatmap:
                session.remove_heatmap(target)
        for target, heatmap in sorted(maps.heatmaps.items(), key=lambda item: item[0] != shown):
            if heatmap is not before.get(target) or target not in session.heatmaps:
                session.set_heatmap(heatmap)
        if self._wanted in maps.heatmaps and not self._reader.is_waiting:
            wanted, self._wanted = self._wanted, ""
            self._layers.show_only(wanted)
        elif shown is None and self._layers.shown:
            self._layers.show_only(None)

    def _chosen(self) -> dict[str, Any]:
        known = self.session.project.view.get(_SHOWN) if self.session.project else None
        return known if isinstance(known, dict) else {}

    def _remember_shown(self, target: str | None) -> None:
        if (project := self.session.project) is not None and self.workspace.image is not None:
            project.view[_SHOWN] = self._chosen() | {str(self.workspace.image): target}
            project.save_view()
