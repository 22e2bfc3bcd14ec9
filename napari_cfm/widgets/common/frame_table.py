"""A sortable, searchable view of a data frame that stays quick at a genome's worth of rows."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from qtpy.QtCore import QAbstractTableModel, QModelIndex, Qt, Signal
from qtpy.QtGui import QColor
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QLineEdit, QTableView, QWidget

from napari_cfm.scores.measures import number_text
from napari_cfm.widgets.common.parts import column, plain_tooltip

if TYPE_CHECKING:
    import pandas as pd

_ROW_PX = 22
_DIMMED = QColor("#8f99a3")


class Column(NamedTuple):
    name: str
    title: str
    width_px: int = 0
    """0 takes the room that is left."""
    pattern: str = "{}"
    """Blank for a figure."""
    meaning: str = ""


class FrameModel(QAbstractTableModel):
    """Sorting and searching only change `rows`, in NumPy; Qt's proxy would call Python for every row."""

    def __init__(self, columns: list[Column], parent: QWidget) -> None:
        super().__init__(parent)
        self._columns = columns
        self._values: list[np.ndarray] = []
        self._searched: list[str] = []
        self._dimmed = self._matches = np.empty(0, bool)
        self._order = self.rows = np.empty(0, int)

    def show(self, frame: pd.DataFrame, columns: list[Column] | None = None) -> None:
        self.beginResetModel()
        self._columns = columns or self._columns
        self._values = [frame[each.name].to_numpy() for each in self._columns]
        texts = [values for values in self._values if values.dtype == object]
        texts += [frame["gene"].to_numpy()] if "gene" in frame else []
        self._searched = ["\n".join(cells).casefold() for cells in zip(*texts, strict=True)]
        self._dimmed = (
            ~frame["significant"].to_numpy() if "significant" in frame else np.zeros(len(frame), bool)
        )
        self._order = self.rows = np.arange(len(frame))
        self._matches = np.ones(len(frame), bool)
        self.endResetModel()

    def search(self, text: str) -> None:
        wanted = text.strip().casefold()
        self._matches = np.array([wanted in own for own in self._searched], bool)
        self._rearrange()

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        if column < 0 or not self._values:
            return
        keys = self._values[column]
        if keys.dtype == object:
            keys = np.unique([text[:200].casefold() for text in keys], return_inverse=True)[1]
        self._order = np.argsort(keys if order == Qt.SortOrder.AscendingOrder else -keys, kind="stable")
        self._rearrange()

    def _rearrange(self) -> None:
        self.beginResetModel()
        self.rows = self._order[self._matches[self._order]]
        self.endResetModel()

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return 0 if parent is not None and parent.isValid() else len(self.rows)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self._columns)

    def data(self, index: QModelIndex, role: int = Qt.ItemDataRole.DisplayRole) -> Any:
        if role == Qt.ItemDataRole.ForegroundRole:
            return _DIMMED if self._dimmed[self.rows[index.row()]] else None
        if role not in (Qt.ItemDataRole.DisplayRole, Qt.ItemDataRole.ToolTipRole):
            return None
        value = self._values[index.column()][self.rows[index.row()]]
        pattern = self._columns[index.column()].pattern
        text = "" if value != value else pattern.format(value) if pattern else number_text(float(value))
        return text if role == Qt.ItemDataRole.DisplayRole else plain_tooltip(text)

    def headerData(
        self, section: int, orientation: Qt.Orientation, role: int = Qt.ItemDataRole.DisplayRole
    ) -> Any:
        if orientation != Qt.Orientation.Horizontal:
            return None
        if role == Qt.ItemDataRole.ToolTipRole:
            return plain_tooltip(self._columns[section].meaning)
        return self._columns[section].title if role == Qt.ItemDataRole.DisplayRole else None


class ResultsTable(QWidget):
    """Rows that are not significant are grey.

    Without `visible_rows`, it takes all the height that it gets.
    """

    chosen = Signal(int)  # a row of the frame

    def __init__(self, columns: list[Column], visible_rows: int | None = 8) -> None:
        super().__init__()
        self._visible_rows = visible_rows
        self.current: int | None = None
        self.search = QLineEdit()
        self.search.setPlaceholderText("Search")
        self.search.setClearButtonEnabled(True)
        view: Any = QTableView()
        self.view = view
        self.model = FrameModel(columns, view)
        view.setModel(self.model)
        view.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        view.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        view.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        view.setWordWrap(False)
        view.setTextElideMode(Qt.TextElideMode.ElideMiddle)
        view.setShowGrid(False)
        view.setTabKeyNavigation(False)
        view.verticalHeader().hide()
        view.verticalHeader().setDefaultSectionSize(_ROW_PX)
        header = view.horizontalHeader()
        header.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        header.setHighlightSections(False)
        header.setDefaultAlignment(Qt.AlignmentFlag.AlignLeft | Qt.AlignmentFlag.AlignVCenter)
        view.setSortingEnabled(True)
        self._size(columns)
        self.search.textChanged.connect(self.model.search)
        self.model.modelReset.connect(self._keep_selection)
        view.selectionModel().selectionChanged.connect(self._selected)
        column(self.search, view, on=self, spacing_px=3)

    def _size(self, columns: list[Column]) -> None:
        header = self.view.horizontalHeader()
        for index, each in enumerate(columns):
            if each.width_px:
                header.resizeSection(index, each.width_px)
            else:
                header.setSectionResizeMode(index, QHeaderView.ResizeMode.Stretch)

    def show_frame(self, frame: pd.DataFrame, columns: list[Column] | None = None) -> None:
        """With other `columns`, which may be many, it also scrolls sideways."""
        self.current = None
        self.search.clear()
        self.view.horizontalHeader().setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        self.model.show(frame, columns)
        if columns:
            self._size(columns)
            self.view.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOn)
            self.view.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        if self._visible_rows is None:
            return
        self.search.setVisible(len(frame) > self._visible_rows)
        rows_px = min(len(frame), self._visible_rows) * self.view.verticalHeader().defaultSectionSize()
        self.view.setFixedHeight(
            rows_px + self.view.horizontalHeader().sizeHint().height() + (22 if columns else 6)
        )

    def _keep_selection(self) -> None:
        if len(places := np.flatnonzero(self.model.rows == self.current)):
            self.view.setAutoScroll(False)
            self.view.selectRow(int(places[0]))
            self.view.setAutoScroll(True)

    def _selected(self) -> None:
        selected = self.view.selectionModel().selectedIndexes()
        if selected and (row := int(self.model.rows[selected[0].row()])) != self.current:
            self.current = row
            self.chosen.emit(row)
