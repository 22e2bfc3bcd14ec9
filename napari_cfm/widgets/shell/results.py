"""The open image's results. They are saved in its project as they are made, and come back with it."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from operator import methodcaller
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.results.stamps import Stamp
from napari_cfm.base.errors import CfmError
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.shell.jobs import Job
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    from napari_cfm.results.kinds import FoundCells, QuadratTests, ScoredIhc
    from napari_cfm.results.store import Kept, ResultStore
    from napari_cfm.heatmaps.heatmap import Heatmap
    from napari_cfm.scores.phenotypes import MeasuredChannels
    from napari_cfm.spots.checking import Agreement

Value = TypeVar("Value")
_PAUSE_MS = 1500  # Live makes heatmaps at every click; only the last of a burst are written
_SHOWN = "heatmap shown"


class _OnDisk(NamedTuple):
    by_kind: dict[str, Kept[Any]]
    heatmaps: list[Kept[Heatmap]]
    problems: list[str]


class Slot(Generic[Value]):
    """The one result of a kind."""

    changed = Signal()

    def __init__(self, results: Results, kind: str) -> None:
        self._results, self._kind = results, kind
        self.kept: Kept[Value] | None = None

    @property
    def value(self) -> Value | None:
        return None if self.kept is None else self.kept.value

    def keep(self, kept: Kept[Value] | None) -> None:
        """None discards it."""
        from napari_cfm.results.kinds import KINDS

        kind = KINDS[self._kind]
        self._results.write(lambda store: store.forget(kind) if kept is None else store.save(kind, kept))
        self.show(kept)

    def show(self, kept: Kept[Value] | None) -> None:
        if kept is not self.kept:
            self.kept = kept
            self.changed.emit()


class Results:
    """Files are written and read by one thread, in turn, so a return to an image finds
    what was just saved.
    """

    loaded = Signal()

    def __init__(self, session: Session) -> None:
        self._session, self._workspace = session, session.service(Workspace)
        self._layers = session.service(HeatmapLayers)
        self.cells: Slot[FoundCells] = Slot(self, "cells")
        self.ihc: Slot[ScoredIhc] = Slot(self, "ihc")
        self.channels: Slot[MeasuredChannels] = Slot(self, "channels")
        self.quadrats: Slot[QuadratTests] = Slot(self, "quadrats")
        self.check: Slot[Agreement] = Slot(self, "check")
        self._slots: dict[str, Slot[Any]] = {
            "cells": self.cells,
            "ihc": self.ihc,
            "channels": self.channels,
            "quadrats": self.quadrats,
            "check": self.check,
        }
        self.heatmap_stamps: dict[str, Stamp] = {}
        self._folder: Path | None = None
        self._loading: Job | None = None
        self._unsaved: dict[str, Kept[Heatmap]] = {}
        self._disk = ThreadPoolExecutor(1, "cfm-results")
        self._last_write: Future[object] = self._disk.submit(int)
        self._timer = QTimer()
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._save_heatmaps)
        session.leaving_slide.connect(self._leave)
        session.slide_changed.connect(self.reload, priority=20)
        session.closing.connect(self._finish_writing, priority=50)
        self._workspace.leaving.connect(self._finish_writing)
        self._workspace.moved.connect(self.reload)
        self._layers.discarded.connect(self.forget_heatmap)
        self._layers.chosen.connect(self._remember_shown)
        self.reload()

    @property
    def is_empty(self) -> bool:
        return not self._session.heatmaps and all(slot.kept is None for slot in self._slots.values())

    def keep_heatmap(self, heatmap: Heatmap, soon: bool = False) -> None:
        """Show it and save it: at once, or `soon` if more are likely to follow."""
        from napari_cfm.results.store import Kept

        assert self._session.slide is not None
        stamp = self.heatmap_stamps[heatmap.target] = Stamp.of(self._session.slide, heatmap.model_identity)
        self._unsaved[heatmap.target] = Kept(heatmap, stamp)
        self._timer.start(_PAUSE_MS) if soon else self._save_heatmaps()
        self._session.set_heatmap(heatmap)

    def forget_heatmap(self, target: str) -> None:
        self._unsaved.pop(target, None)
        if self.heatmap_stamps.pop(target, None) is not None:
            self.write(lambda store: store.forget_heatmap(target))
        self._session.remove_heatmap(target)

    def write(self, action: Callable[[ResultStore], object]) -> None:
        from napari_cfm.results.store import ResultStore

        session, project = self._session, self._session.project
        if self._folder is not None and project is not None and not project.read_only:
            if session.closed:  # the program may be ending, and its threads with it
                wait([self._last_write])
                with suppress(CfmError):
                    action(ResultStore(self._folder))
            else:
                self._last_write = done = self._disk.submit(action, ResultStore(self._folder))
                Job(session, lambda _: done.result(), on_error=self._not_saved, for_image=False).start()

    def reload(self) -> None:
        """What the project holds replaces what is shown."""
        project, image = self._session.project, self._workspace.image
        self._folder = None if project is None or image is None else project.files_folder(image)
        if self._loading is not None:
            self._loading.cancel()
        if self._folder is not None:
            before = {name: slot.kept for name, slot in self._slots.items()}, dict(self._session.heatmaps)
            read = self._disk.submit(_read, self._folder)
            self._loading = Job(
                self._session, lambda _: read.result(), lambda got: self._show(got, *before)
            ).start()

    def _leave(self) -> None:
        self._save_heatmaps()
        self.heatmap_stamps.clear()
        for slot in self._slots.values():
            slot.show(None)

    def _show(
        self, stored: _OnDisk, by_kind: dict[str, Kept[Any] | None], heatmaps: dict[str, Heatmap]
    ) -> None:
        """What was made since the reading began stays."""
        session, slide = self._session, self._session.slide
        assert slide is not None and session.project is not None
        for name, kept in stored.by_kind.items():
            if self._slots[name].kept is by_kind[name]:
                self._slots[name].show(kept)
        shown = session.project.view.get(_SHOWN)
        shown = shown.get(str(self._workspace.image), "") if isinstance(shown, dict) else ""
        for heatmap, stamp in sorted(stored.heatmaps, key=lambda kept: kept.value.target != shown):
            is_newer = session.heatmaps.get(heatmap.target) is not heatmaps.get(heatmap.target)
            if heatmap.image_shape == slide.shape and not is_newer:
                self.heatmap_stamps[heatmap.target] = stamp
                session.set_heatmap(heatmap)
        if shown is None and stored.heatmaps:
            self._layers.show_only(None)
        if stored.problems:
            session.notify(" ".join(stored.problems), "warning")
        self.loaded.emit()

    def _remember_shown(self, target: str | None) -> None:
        if (project := self._session.project) is not None and self._workspace.image is not None:
            known = project.view.get(_SHOWN)
            project.view[_SHOWN] = (known if isinstance(known, dict) else {}) | {
                str(self._workspace.image): target
            }
            project.save_view()

    def _save_heatmaps(self) -> None:
        self._timer.stop()
        unsaved, self._unsaved = list(self._unsaved.values()), {}
        for kept in unsaved:
            self.write(methodcaller("save_heatmap", kept))

    def _finish_writing(self) -> None:
        self._save_heatmaps()
        wait([self._last_write])

    def _not_saved(self, reason: str) -> None:
        self._session.notify(f"A result is shown, but is not saved. {reason}", "error")


def _read(folder: Path) -> _OnDisk:
    if not any((folder / "results").glob("*.npz")):
        return _OnDisk({}, [], [])
    from napari_cfm.results.kinds import KINDS
    from napari_cfm.results.store import ResultStore
    from napari_cfm.models.cell.starter import starter_model

    starter_model()  # results are compared with it, on the main thread
    store = ResultStore(folder)
    stored = _OnDisk({}, *store.heatmaps())
    for name, kind in KINDS.items():
        try:
            if (kept := store.load(kind)) is not None:
                stored.by_kind[name] = kept
        except CfmError as error:
            stored.problems.append(str(error))
    return stored
