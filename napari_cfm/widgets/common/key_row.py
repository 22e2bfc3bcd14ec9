"""A row of numbered buttons, one in each class's colour."""

from __future__ import annotations

from collections.abc import Callable, Mapping

from qtpy.QtCore import Qt
from qtpy.QtGui import QColor, QIcon, QPixmap
from qtpy.QtWidgets import QGridLayout, QPushButton, QSizePolicy, QWidget

from napari_cfm.widgets.common.parts import plain_tooltip, shortened
from napari_cfm.widgets.common.pointer import NUMBER_KEYS


class KeyRow(QWidget):
    """`with_names` spells the names out, in two columns."""

    def __init__(self, on_press: Callable[[int], object], with_names: bool = False) -> None:
        super().__init__()
        self._on_press, self._with_names = on_press, with_names
        self.buttons: list[QPushButton] = []
        self._shown: object = None
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(0, 0, 0, 0)
        self._grid.setSpacing(2)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        self.setStyleSheet(
            f"QPushButton {{ text-align: {'left' if with_names else 'center'}; padding: 3px; }} "
            f"QPushButton:checked {{ background: #2f6fb5; color: white; }}"
        )

    def show_names(
        self, colours: Mapping[str, str], chosen: str | None = None, counts: Mapping[str, int] | None = None
    ) -> None:
        if list(colours.items()) != self._shown:
            self._shown = list(colours.items())
            self._make_buttons(colours)
        for place, (button, name) in enumerate(zip(self.buttons, colours, strict=True)):
            count = f" ({count:,})" if (count := (counts or {}).get(name)) else ""
            fitting = shortened(name, 17 - len(count)).replace("&", "&&")  # a cut count would mislead
            text = f"  {fitting}{count}" if self._with_names else ""
            button.setText(NUMBER_KEYS[place : place + 1] + text)
            button.setChecked(name == chosen)

    def _make_buttons(self, colours: Mapping[str, str]) -> None:
        for old in self.buttons:
            old.hide()
            old.deleteLater()
        self.buttons = []
        for place, (name, colour) in enumerate(colours.items()):
            (swatch := QPixmap(12, 12)).fill(QColor(colour))
            button = QPushButton(QIcon(swatch), "")
            button.setCheckable(self._with_names)
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
            button.setToolTip(plain_tooltip(name))
            button.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            button.clicked.connect(lambda _=False, place=place: self._on_press(place))
            self._grid.addWidget(button, *divmod(place, 2 if self._with_names else 7))
            self.buttons.append(button)
