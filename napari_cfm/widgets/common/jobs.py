"""Long work off the GUI thread, with progress, Cancel and errors in plain words."""

from __future__ import annotations

import inspect
import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import psygnal
from qtpy.QtCore import QObject, Qt, QTimer, Signal

from napari_cfm.base.errors import Cancelled, CfmError, without_options
from napari_cfm.base.progress import Progress
from napari_cfm.widgets.common.session import Session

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
    result never lands on the wrong one. Errors go to `on_error` as text, by default as a notice. One that
    `writes` into the project is stopped before that is closed.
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
        writes: bool = False,
    ) -> None:
        super().__init__()
        self.for_image, self.writes = for_image, writes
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


class Runner:
    """Runs one job at a time. The foot of the panel shows its progress, Cancel and errors."""

    busy_changed = psygnal.Signal()
    stopped = psygnal.Signal()  # by the user

    def __init__(self, session: Session, *, writes: bool = False) -> None:
        self._session, self._writes = session, writes
        self._job: Job | None = None
        self.status = ""
        self.share: float | None = None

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
        on_error: Callable[[str], object] | None = None,
        for_image: bool = True,
    ) -> Job:
        """Start `work` as a `Job`, in place of the one that is running."""
        if self._job is not None:
            self._job.cancel()
        job = self._job = Job(
            self._session,
            work,
            on_done,
            on_partial=on_partial,
            on_error=on_error,
            for_image=for_image,
            writes=self._writes,
        )
        job.progressed.connect(self._progressed)
        job.ended.connect(lambda: self._ended(job))
        self.status, self.share = f"{title}…", None
        job.start()
        self._announce()
        return job

    def cancel(self) -> None:
        if (job := self._job) is not None:
            job.cancel()
            self._ended(job)

    def stop(self) -> None:
        self.stopped.emit()
        self.cancel()

    def _progressed(self, done: float, message: str) -> None:
        self.status, self.share = message or self.status, min(max(done, 0.0), 1.0)
        self._session.activity_changed.emit()

    def _ended(self, job: Job) -> None:
        if job is self._job:
            self._job = None
            self._announce()

    def _announce(self) -> None:
        session = self._session
        session.activities = [each for each in session.activities if each is not self] + [self] * self.busy
        session.activity_changed.emit()
        self.busy_changed.emit()


class Refresher:
    """Keeps something up to date without a word. Requests that come while it works are all met by the next
    run.

    `prepare` takes what is needed on the main thread, and gives the work, or None if there is none to do.
    """

    for_image = writes = False

    def __init__(
        self,
        session: Session,
        prepare: Callable[[], Work | None],
        show: Receiver,
        *,
        pause_ms: int = 0,
        **job_options: Any,
    ) -> None:
        self._session, self._prepare, self._show, self._options = session, prepare, show, job_options
        self._job: Job | None = None
        self._is_due = False
        self._timer = QTimer()
        self._timer.setSingleShot(True)
        self._timer.setInterval(pause_ms)
        self._timer.timeout.connect(self._start)

    @property
    def is_waiting(self) -> bool:
        """Whether what was last shown is about to be replaced."""
        return self._is_due or self._job is not None

    def request(self) -> None:
        if not self._session.closed:
            self._is_due = True
            self._session.jobs.add(self)
            if not self._timer.isActive():
                self._timer.start()

    def restart(self) -> None:
        """What it is working on is of no use any more."""
        self.cancel()
        self.request()

    def cancel(self) -> None:
        self.abandon()
        if self._job is not None:
            self._job.cancel()

    def abandon(self) -> None:
        self._is_due = False
        self._session.jobs.discard(self)
        with suppress(RuntimeError):  # the program may be ending
            self._timer.stop()

    def join(self) -> None:
        """Its job is waited for by itself."""

    def _start(self) -> None:
        if self._job is None:
            self.abandon()
            if (work := self._prepare()) is not None:
                self._job = Job(self._session, work, self._show, **self._options)
                self._job.ended.connect(self._ended)
                self._job.start()

    def _ended(self) -> None:
        self._job = None
        if self._is_due:
            self._timer.start()
