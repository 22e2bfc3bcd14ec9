"""One Quadrat test in the panel: its verdict, its table, and its figures."""

from __future__ import annotations

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QGridLayout, QPushButton, QSizePolicy, QWidget

from napari_cfm.quadrats.comparison import Comparison
from napari_cfm.quadrats.display import COLOURS, state_names, statistics_text
from napari_cfm.quadrats.quadrat import BOTH, NEITHER, ONLY_A, ONLY_B, QuadratResult
from napari_cfm.widgets.common.parts import Fold, Label, TextTable, column, plain_tooltip

_PLACES = {BOTH: (1, 1), ONLY_A: (1, 2), ONLY_B: (2, 1), NEITHER: (2, 2)}
_EXPLANATION = (
    "The verdict rests on the shift p: how often sliding one map over the other gives as much. "
    "The paper's chi-squared p takes quadrats to be independent, so it is often too small. "
    "The ratio is the quadrats with both, divided by those with only one."
)


class ResultView(QWidget):
    """`highlighted` is the state whose cell of the table is pressed."""

    cell_clicked = Signal()

    def __init__(self, title: str) -> None:
        super().__init__()
        self.title = title
        self.result: QuadratResult | None = None
        self.highlighted: int | None = None
        self.heading, self.verdict, self.figures = Label(tone="heading"), Label(tone="info"), TextTable()
        self.cells = {state: self._cell(state) for state in _PLACES}
        self.names = {place: Label(tone="hint") for place in ((1, 0), (2, 0), (0, 1), (0, 2))}
        table = QWidget()
        grid = QGridLayout(table)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(3)
        for place, label in self.names.items():
            label.setAlignment(Qt.AlignmentFlag.AlignCenter)
            grid.addWidget(label, *place)
            grid.setColumnStretch(place[1], 1)
        for state, place in _PLACES.items():
            grid.addWidget(self.cells[state], *place)
        others = Fold("Other figures", column(self.figures, Label(_EXPLANATION, "hint")))
        column(self.heading, self.verdict, table, others, on=self)
        self.hide()

    def show_comparison(self, comparison: Comparison | None) -> None:
        self.result = result = comparison.result if comparison else None
        self.highlight(None)
        self.setVisible(result is not None)
        if comparison is None or result is None:
            return
        (first, second), texts = result.names, statistics_text(result)
        for label, text in zip(
            self.names.values(), (first, f"no {first}", second, f"no {second}"), strict=True
        ):
            label.say(text)
        for state, (down, across) in _PLACES.items():
            self.cells[state].setText(f"{result.table[down - 1][across - 1]:,}")
            self.cells[state].setToolTip(plain_tooltip(f"Quadrats with {state_names(result)[state]}"))
        p = texts.pop("Shift p")
        self.heading.say(f"{self.title}: {result.verdict}, p {p if p.startswith('<') else f'= {p}'}")
        self.verdict.say(comparison.sentence)
        self.figures.show_rows(list(texts.items()))

    def highlight(self, state: int | None) -> None:
        self.highlighted = state
        for each, cell in self.cells.items():
            cell.setChecked(each == state)

    def _cell(self, state: int) -> QPushButton:
        cell = QPushButton()
        cell.setCheckable(True)
        cell.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        text = "white" if state in (BOTH, ONLY_B) else "black"
        cell.setStyleSheet(
            f"QPushButton {{ background: rgb{COLOURS[state]}; color: {text}; font-weight: bold; "
            "padding: 4px; border: 3px solid transparent; } "
            "QPushButton:checked { border: 3px solid #00e5ff; }"
        )
        cell.clicked.connect(lambda is_on: self._clicked(state if is_on else None))
        return cell

    def _clicked(self, state: int | None) -> None:
        self.highlight(state)
        self.cell_clicked.emit()
