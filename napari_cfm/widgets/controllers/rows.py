"""The figures of all the project's images, for the list of images and for the table."""

from __future__ import annotations

from psygnal import Signal
from qtpy.QtWidgets import QWidget

from napari_cfm.results.image import Row
from napari_cfm.results.table import rows_of_all
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.controllers.results import Results

_PAUSE_MS = 300


class ProjectRows:
    """They are read only while a widget that shows them is in view."""

    changed = Signal()

    def __init__(self, results: Results) -> None:
        self._results = results
        self.by_image: dict[int, list[Row]] = {}
        self._viewers: list[QWidget] = []
        self._reader = Refresher(
            results.session, self._prepare, self._show, pause_ms=_PAUSE_MS, for_image=False, writes=True
        )
        results.changed.connect(self.request)
        results.session.project_changed.connect(self._forget)

    def show_in(self, widget: QWidget) -> None:
        self._viewers.append(widget)
        widget.destroyed.connect(lambda: self._viewers.remove(widget))

    def request(self) -> None:
        if any(each.isVisible() for each in self._viewers):
            self._reader.request()

    def _forget(self) -> None:
        self._reader.cancel()
        self._show({})
        self.request()

    def _prepare(self) -> Work:
        images = self._results.of_all()
        return lambda progress: dict(
            zip((each.record.id for each in images), rows_of_all(images, False, progress), strict=True)
        )

    def _show(self, rows: dict[int, list[Row]]) -> None:
        if rows != self.by_image:
            self.by_image = rows
            self.changed.emit()
