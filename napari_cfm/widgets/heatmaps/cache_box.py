"""The disk cache's size and limit."""

from __future__ import annotations

from collections.abc import Callable

from qtpy.QtWidgets import QWidget

from napari_cfm.base import cache
from napari_cfm.base.progress import Progress
from napari_cfm.widgets.common.forms import Dropdown
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.common.parts import Button, Label, column, form, row
from napari_cfm.widgets.common.session import Session

_LIMITS_GB = (0, 1, 2, 5, 10, 20, 50, 100)


class CacheBox(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.limit, self.used = Dropdown(), Label(tone="hint")
        tooltip = "It only saves time. Marks, models and results are not in it."
        clear = Button("Clear cache", lambda: self._do(cache.clear), tooltip)
        column(form({"Disk cache": self.limit}), row(self.used, clear), on=self)
        self.limit.changed.connect(lambda limit_gb: self._do(lambda: cache.set_limit(limit_gb)))

    def refresh(self) -> None:
        self._do(lambda: None)

    def _do(self, action: Callable[[], object]) -> None:
        def work(progress: Progress) -> tuple[float, float]:
            action()
            return cache.size_bytes() / cache.GB, cache.limit_bytes() / cache.GB

        Job(self._session, work, self._show, for_image=False).start()

    def _show(self, sizes_gb: tuple[float, float]) -> None:
        used_gb, limit_gb = sizes_gb
        self.limit.offer(
            {f"At most {each:g} GB" if each else "Off": each for each in sorted({*_LIMITS_GB, limit_gb})}
        )
        with self.limit.changed.blocked():
            self.limit.value = limit_gb
        self.used.say(f"{used_gb:.2f} GB in use")
