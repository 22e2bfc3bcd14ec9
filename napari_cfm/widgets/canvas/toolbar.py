"""On the canvas: the tools."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QBoxLayout, QLabel, QPushButton, QVBoxLayout, QWidget

from napari_cfm.widgets.common.pointer import Pointer, Tool
from napari_cfm.widgets.common.session import Session

BAR_STYLE = """
QWidget#bar { background: rgba(0, 0, 0, 190); }
QLabel, QCheckBox { background: transparent; color: white; }
QPushButton { padding: 3px 5px; }
QPushButton:checked { background: #2f6fb5; color: white; }
"""
_MARGIN_PX, _TOP_PX = 6, 34


def canvas_bar(canvas: QWidget, layout: QBoxLayout) -> QWidget:
    """Its clicks do not reach the image."""
    bar = QWidget(canvas)
    bar.setObjectName("bar")
    bar.setStyleSheet(BAR_STYLE)
    bar.setAttribute(Qt.WidgetAttribute.WA_NoMousePropagation)
    layout.setContentsMargins(4, 4, 4, 4)
    layout.setSpacing(3)
    bar.setLayout(layout)
    return bar


def bar_button(bar: Any, text: str, action: Callable[[], object], is_checkable: bool = False) -> QPushButton:
    button = QPushButton(text)
    button.setCheckable(is_checkable)
    button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
    button.clicked.connect(lambda: action())
    bar.layout().addWidget(button)
    return button


class Toolbar:
    """`tools` are what Move, Mark, Rectangle, Polygon and Brush do."""

    def __init__(
        self, session: Session, canvas: QWidget, pointer: Pointer, tools: Mapping[str, Callable[[], object]]
    ) -> None:
        self._session, self._canvas, self._pointer = session, canvas, pointer
        self.bar, self.length = canvas_bar(canvas, QVBoxLayout()), QLabel()
        ruler = Tool(
            "Ruler: drag from one spot to another. Esc ends it.", shape="line", on_shape=self._measure
        )
        actions: dict[str, Callable[[], object]] = {**tools, "Ruler": partial(pointer.use, ruler)}
        self._buttons = {
            name: bar_button(self.bar, name, partial(self._use, action), is_checkable=True)
            for name, action in actions.items()
        }
        cast(QVBoxLayout, self.bar.layout()).addWidget(self.length)
        session.viewer.canvas.events.size.connect(self._place)
        for signal in (pointer.changed, session.slide_changed):
            signal.connect(self._refresh)
        self._refresh()

    def _use(self, action: Callable[[], object]) -> None:
        self._session.attempt(action)
        self._refresh()

    def _refresh(self) -> None:
        if self._session.closed:
            return
        tool = self._pointer.tool
        in_hand = (
            "Mark"
            if self._pointer.marking_hint
            else "Move"
            if tool is None
            else (tool.shape or "").title().replace("Line", "Ruler")
        )
        for name, button in self._buttons.items():
            button.setChecked(name == in_hand)
        self.length.hide()
        self.bar.setVisible(self._session.slide is not None)
        self._place()

    def _place(self) -> None:
        if not self._session.closed:
            self.bar.adjustSize()
            self.bar.move(self._canvas.width() - self.bar.width() - _MARGIN_PX, _TOP_PX)

    def _measure(self, ends: np.ndarray) -> None:
        slide, length_px = self._session.slide, float(np.hypot(*(ends[1] - ends[0])))
        if slide is None or not slide.mpp:
            self.length.setText(f"{length_px:,.0f} px")
        else:
            length_um = length_px * slide.mpp
            self.length.setText(f"{length_um / 1000:.3g} mm" if length_um >= 1000 else f"{length_um:.3g} µm")
        self.length.show()
        self._place()
