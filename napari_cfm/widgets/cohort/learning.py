"""Learning one marker from a table of patients' values."""

from __future__ import annotations

from functools import partial

from qtpy.QtCore import Qt
from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QCompleter, QWidget

from napari_cfm.cohort.tables.feature_table import FeatureTable
from napari_cfm.cohort.training import train_from_table
from napari_cfm.widgets.cohort.inputs import CohortInputs
from napari_cfm.widgets.cohort.state import MarkerState
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Fold, column, listen
from napari_cfm.widgets.common.session import Session

_LONGEST_LIST = 300  # beyond it, the marker's name is typed


class MarkerLearning(QWidget):
    trained = QtSignal(object)

    def __init__(self, session: Session, inputs: CohortInputs) -> None:
        super().__init__()
        self._inputs, self.state, self._runner = inputs, MarkerState(), Runner(session)
        self._table: FeatureTable | None = None
        self._is_typed = False
        self.form, self.more = (
            Form(self.state, "listed", "typed", "positive", "negative"),
            Form(self.state, "split", "method"),
        )
        self.train_button = Button("Train marker model", self._train, primary=True)
        column(self.form, Fold("More settings", self.more), self.train_button, on=self)
        inputs.changed.connect(self._inputs_changed)
        self.form.edited.connect(self._marker_chosen)
        listen(self, session.project_changed, self._runner.cancel)
        self._inputs_changed()

    @property
    def marker(self) -> str | None:
        if self._table is None or not self._is_typed:
            return self.state.listed if self._table is not None else None
        typed = self.state.typed.strip()
        return typed if typed in self._names else self._by_spelling.get(typed.casefold())

    def _inputs_changed(self) -> None:
        if self._inputs.table is not self._table or self._table is None:
            self._table = self._inputs.table
            names = list(self._table.names) if self._table else []
            self._names, self._by_spelling = set(names), {name.casefold(): name for name in names}
            self._is_typed = is_long = len(names) > _LONGEST_LIST
            self.form.offer("listed", {} if is_long else {name: name for name in names})
            self.form.show_fields(listed=not is_long, typed=is_long)
            completer = QCompleter(names if is_long else [], self.form["typed"].native)
            completer.setCaseSensitivity(Qt.CaseSensitivity.CaseInsensitive)
            completer.setFilterMode(Qt.MatchFlag.MatchContains)
            self.form["typed"].native.setCompleter(completer)
        self.form.setVisible(self._table is not None)
        self._marker_chosen()

    def _marker_chosen(self) -> None:
        is_known = self._table is not None and self.marker in self._names
        classes = (
            {name: name for name in self._table.choices(self.marker)}
            if self._table and self.marker and is_known
            else {}
        )
        self.form.offer("positive", {"(the usual class)": None} | classes)
        self.form.offer("negative", {"(all others)": None} | classes)
        self.form.show_fields(positive=bool(classes), negative=bool(classes))
        self.more["split"].enabled = not classes
        self.train_button.wait_for(self._inputs.missing() or (None if self.marker else "Choose a marker."))

    def _train(self) -> None:
        assert self.marker is not None and self._table is not None
        train = partial(
            train_from_table,
            self._inputs.cases(),
            self._table,
            self.marker,
            method=self.state.method,
            positive=self.state.positive,
            negative=self.state.negative,
            quantile=(self.state.split or None) if self.more["split"].enabled else None,
        )
        self._runner.run(
            "Training", lambda progress: train(progress=progress), self.trained.emit, for_image=False
        )
