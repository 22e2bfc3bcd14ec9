"""Long work off the GUI thread, with progress, Cancel and errors in plain words."""

from __future__ import annotations

import inspect
import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QProgressBar, QPushButton, QWidget

from napari_cfm.base.errors import Cancelled, CfmError, without_options
from napari_cfm.base.progress import Progress
from napari_cfm.widgets.common.parts import Label, column, listen, row
from napari_cfm.widgets.shell.session import Session

Work = Callable[[Progress], Any]
Receiver = Callable[[Any], object]

_PROGRESS_INTERVAL_S = 0.05


def describe_error(error: BaseException) -> str:
    """One line for the user. What isn't bad input is also logged with its traceback."""
    if isinstance(error, CfmError):
        return without_options(str(error))
    if isinstance(error, MemoryError):
        return "There is not enough memory. Close other programs, or work on a smaller region."
    logging.getLogger("napari_cfm").error("Unexpected error", exc_info=error)
    return f"Something unexpected went wrong ({type(error).__name__}: {error}). Your marks are safe."


class Job(QObject):
    """Runs `work(progress)` in a thread; every callback runs on the main thread.

    If `work` is a generator, what it yields goes to `on_partial` and what it returns to `on_done`.
    Nothing is delivered after `cancel`. A job `for_image` is cancelled when another image is opened, so a
    result never lands on the wrong one. Errors go to `on_error` as text, by default to the session's banner.
    """

    progressed = Signal(float, str)
    ended = Signal()
    _posted = Signal(str, object)

    def __init__(
        self,
        session: Session,
        work: Work,
        on_done: Receiver | None = None,
        *,
        on_partial: Receiver | None = None,
        on_error: Callable[[str], object] | None = None,
        for_image: bool = True,
    ) -> None:
        super().__init__()
        self.for_image = for_image
        self._session = session
        self._work = work
        self._receivers = {"done": on_done, "partial": on_partial}
        self._on_error = on_error or (lambda text: session.notify(text, "error"))
        self._cancelled = threading.Event()
        self._abandoned = False
        self._last_report = 0.0
        self._thread = threading.Thread(target=self._run, name="cfm-job", daemon=True)
        self._posted.connect(self._deliver, Qt.ConnectionType.QueuedConnection)  # type: ignore[call-arg]

    @property
    def cancelled(self) -> bool:
        return self._cancelled.is_set()

    def start(self) -> Job:
        self._session.jobs.add(self)
        self._thread.start()
        return self

    def cancel(self) -> None:
        self._cancelled.set()

    def abandon(self) -> None:
        """Cancel without another word: the widgets may be gone."""
        self._abandoned = True
        self.cancel()

    def join(self, timeout_s: float = 10.0) -> None:
        self._thread.join(timeout_s)

    def _report(self, done: float, message: str) -> None:
        if self.cancelled:
            raise Cancelled
        if time.monotonic() - self._last_report >= _PROGRESS_INTERVAL_S:
            self._last_report = time.monotonic()
            self._post("progress", (float(done), message))

    def _post(self, kind: str, value: Any) -> None:
        if not self._abandoned:
            self._posted.emit(kind, value)

    def _run(self) -> None:
        try:
            result = self._work(self._report)
            self._post("done", self._drain(result) if inspect.isgenerator(result) else result)
        except Cancelled:
            self.cancel()
            self._post("done", None)
        except Exception as error:
            self._post("error", error)

    def _drain(self, generator: Any) -> Any:
        try:
            while not self.cancelled:
                self._post("partial", next(generator))
        except StopIteration as end:
            return end.value
        finally:
            generator.close()
        raise Cancelled

    def _deliver(self, kind: str, value: Any) -> None:
        if self._abandoned:
            return
        if kind in ("done", "error"):
            self._session.jobs.discard(self)
            self.ended.emit()
        if self.cancelled:
            return
        if kind == "progress":
            self.progressed.emit(*value)
        elif kind == "error":
            self._on_error(describe_error(value))
        elif receiver := self._receivers[kind]:
            try:
                receiver(value)
            except CfmError as error:
                self._on_error(str(error))


class JobBar(QWidget):
    """Runs one job at a time and shows its progress, Cancel and errors. It takes no room while idle."""

    busy_changed = Signal()
    failed = Signal(str)

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self._job: Job | None = None
        self._was_for_image = True
        self.status = Label()
        self.bar = QProgressBar()
        self.bar.setTextVisible(False)
        self.cancel_button = QPushButton("Cancel")
        self.cancel_button.clicked.connect(self.cancel)
        self._running = row(self.bar, self.cancel_button)
        column(self._running, self.status, on=self)
        self._running.hide()
        self.hide()
        listen(self, session.slide_changed, self._drop_error)

    def _drop_error(self) -> None:
        if not self.busy and self._was_for_image:
            self.status.say("")
            self.hide()

    @property
    def busy(self) -> bool:
        """Not while a cancelled job is still winding down."""
        return self._job is not None and not self._job.cancelled

    def run(
        self,
        title: str,
        work: Work,
        on_done: Receiver | None = None,
        *,
        on_partial: Receiver | None = None,
        for_image: bool = True,
    ) -> Job:
        """Start `work` as a `Job`, in place of the one that is running."""
        if self._job is not None:
            self._job.cancel()
        job = self._job = Job(
            self._session, work, on_done, on_partial=on_partial, on_error=self.show_error, for_image=for_image
        )
        self._was_for_image = for_image
        job.progressed.connect(self._show_progress)
        job.ended.connect(self._job_ended)
        self.bar.setRange(0, 0)
        self.status.say(f"{title}…")
        self._running.show()
        self.show()
        job.start()
        self.busy_changed.emit()
        return job

    def cancel(self) -> None:
        if self._job is not None:
            self._job.cancel()
            self._become_idle()

    def show_error(self, text: str) -> None:
        self.status.say(text, "error")
        self.show()
        self.failed.emit(text)

    def _show_progress(self, done: float, message: str) -> None:
        self.bar.setRange(0, 1000)
        self.bar.setValue(round(1000 * min(max(done, 0.0), 1.0)))
        if message:
            self.status.say(message)

    def _job_ended(self) -> None:
        if self.sender() is self._job:
            self._become_idle()

    def _become_idle(self) -> None:
        self._job = None
        self.status.say("")
        self._running.hide()
        self.hide()
        self.busy_changed.emit()
