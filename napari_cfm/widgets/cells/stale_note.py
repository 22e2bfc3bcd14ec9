"""Says that a result is out of date, and offers to repeat it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QWidget

from napari_cfm.results.stamps import Stamp, out_of_date
from napari_cfm.widgets.cells.model_choice import classifiers_in_use
from napari_cfm.widgets.cells.trainer import Trainer
from napari_cfm.widgets.common.parts import Button, Label, column, listen
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    from napari_cfm.models.model import Model

_MARKS = "the marks"


def changes_since(session: Session, stamp: Stamp, model: Model | None) -> list[str]:
    """`model` is the one that would be used now."""
    if session.slide is None:
        return []
    changes = stamp.changes_in(Stamp.of(session.slide, model))
    return (
        [*changes, _MARKS] if model is not None and session.service(Trainer).has_new_marks(model) else changes
    )


def heatmap_changes(session: Session, of: str | None = None) -> list[str]:
    """By default of the heatmap that is shown."""
    stamps = session.service(Results).heatmap_stamps
    for target in [of] if of else session.service(HeatmapLayers).shown:
        if target in stamps and target in session.heatmaps:
            models = [*classifiers_in_use(session)(), *session.marker_models.values()]
            return changes_since(
                session, stamps[target], next((m for m in models if target in m.card.targets), None)
            )
    return []


def check_changes(session: Session) -> list[str]:
    """Of a heatmap's check against a measurement."""
    if (kept := session.service(Results).check.kept) is None or session.slide is None:
        return []
    heatmap = session.heatmaps.get(kept.value.target)
    return kept.stamp.changes_in(
        Stamp.of(session.slide, heatmap.model_identity if heatmap else kept.stamp.model)
    )


class StaleNote(QWidget):
    """It takes no room while all is up to date. Where the marks changed, repeating begins with training."""

    def __init__(
        self,
        session: Session,
        what: str,
        changes: Callable[[], list[str]],
        repeat: Callable[[], object],
        bar: JobBar,
    ) -> None:
        super().__init__()
        self._session, self._what, self._changes, self._repeat, self._bar = (
            session,
            what,
            changes,
            repeat,
            bar,
        )
        self.label, self.button = Label(tone="warning"), Button("Repeat", self._start)
        column(self.label, self.button, on=self)
        self.button.hide()
        self._soon = QTimer(self)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self.refresh)
        results = session.service(Results)
        slots = results.cells, results.ihc, results.channels, results.quadrats, results.check
        others = (
            session.service(Workspace).changed,
            session.service(HeatmapLayers).changed,
            session.models_changed,
        )
        for signal in (*others, *(slot.changed for slot in slots)):
            listen(self, signal, self.refresh_soon)
        bar.busy_changed.connect(self.refresh_soon)

    def showEvent(self, event: Any) -> None:
        self.refresh()

    def refresh_soon(self) -> None:
        if self.isVisible():
            self._soon.start(0)

    def refresh(self) -> None:
        changes = [] if self._session.closed or self._bar.busy else self._changes()
        self.label.say(out_of_date(self._what, changes))
        self.button.set_text("Train again, and repeat" if _MARKS in changes else "Repeat")
        self.button.setVisible(bool(changes))

    def _start(self) -> None:
        if _MARKS in self._changes():
            self._session.service(Trainer).train(self._bar, self._repeat, like_in_use=True)
        else:
            self._repeat()
