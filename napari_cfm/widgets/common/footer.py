"""The foot of a dock: the one place for notices and for the progress of long work."""

from __future__ import annotations

import time

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QProgressBar, QPushButton, QSizePolicy, QWidget

from napari_cfm.widgets.common.parts import Button, Label, column, listen, row, shortened
from napari_cfm.widgets.common.session import Notice, Session

_FRESH_S = 5
_QUIET_MS = 400  # quicker work shows no progress, so that the panel does not flicker


class Footer(QWidget):
    """It grows upwards, so no button above it moves."""

    def __init__(self, session: Session, *buttons: QWidget) -> None:
        super().__init__()
        self._session, self._said_at = session, 0.0
        self.notice, self.status, self.progress = Label(), Label(tone="hint"), QProgressBar()
        self.action = Button("", self._act)
        dismiss = QPushButton("×")
        dismiss.setFixedWidth(24)
        dismiss.setToolTip("Dismiss")
        dismiss.clicked.connect(lambda: session.notify(""))
        self.progress.setTextVisible(False)
        cancel = Button("Cancel", self._cancel)
        self._notice_row, self._work_row = (
            row(self.notice, self.action, dismiss),
            column(self.status, row(self.progress, cancel), spacing_px=0),
        )
        purpose = Label("For research, not for diagnosis.", "hint")
        purpose.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        self.notice.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        column(self._notice_row, self._work_row, row(purpose, *buttons), on=self, spacing_px=3)
        self.setContentsMargins(4, 0, 4, 2)
        self._work_row.hide()
        self._quiet = QTimer(self)
        self._quiet.setSingleShot(True)
        self._quiet.timeout.connect(self._work_row.show)
        listen(self, session.message, self._show)
        listen(self, session.activity_changed, self._show_work)
        for signal in (session.slide_changed, session.overlays.stage_changed):
            listen(self, signal, self._drop_old)
        self._show(session.notice)

    def drop_settled(self) -> None:
        if (cause := self._session.notice.cause) is not None and not cause():
            self._session.notify("")

    def _drop_old(self) -> None:
        """The user has moved on. What was only just said stays, and so does what still has a cause."""
        self.drop_settled()
        if self._session.notice.cause is None and time.monotonic() - self._said_at > _FRESH_S:
            self._session.notify("")

    def _show(self, notice: Notice) -> None:
        self._said_at = time.monotonic()
        self.notice.say(notice.text, notice.level)
        self.action.set_text(notice.action[0] if notice.action else "")
        self.action.setVisible(notice.action is not None)
        self._notice_row.setVisible(bool(notice.text))

    def _act(self) -> None:
        if (action := self._session.notice.action) is not None:
            self._session.notify("")
            action[1]()

    def _cancel(self) -> None:
        for latest in self._session.activities[-1:]:
            latest.stop()

    def _show_work(self) -> None:
        if not self._session.activities:
            self._quiet.stop()
            return self._work_row.hide()
        latest = self._session.activities[-1]
        self.status.say(shortened(latest.status, 110))
        self.progress.setRange(0, 0 if latest.share is None else 1000)
        self.progress.setValue(round(1000 * (latest.share or 0)))
        if self._work_row.isHidden() and not self._quiet.isActive():
            self._quiet.start(_QUIET_MS)
