"""Small building blocks, so that every part of the panel looks and behaves alike."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from qtpy.QtCore import QEvent, QObject, QPoint, Qt, QTimer, Signal
from qtpy.QtGui import QPainter
from qtpy.QtWidgets import (
    QAbstractSlider,
    QAbstractSpinBox,
    QApplication,
    QComboBox,
    QFormLayout,
    QFrame,
    QGridLayout,
    QHBoxLayout,
    QLabel,
    QMenu,
    QPushButton,
    QScrollArea,
    QScrollBar,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from napari_cfm.base.errors import without_options

if TYPE_CHECKING:
    from psygnal import SignalInstance

    from napari_cfm.widgets.common.session import Session

SPACING_PX = 6
_NESTING = 8
_CAPTION_PX = 76
_SHORT_CAPTION = 11
PANEL_WIDTH_PX = 380

# Tinted backgrounds under the theme's own text colour read well in napari's dark and light themes.
_BOX = "border-left: 3px solid rgb({0}); background: rgba({0}, 45); padding: 4px;"
_TONES = {
    "plain": "",
    "hint": "color: #8f99a3;",
    "heading": "font-weight: bold;",
    "caveat": "color: #d69a24;",
    "info": _BOX.format("70, 150, 230"),
    "warning": _BOX.format("230, 165, 40"),
    "error": _BOX.format("235, 85, 85"),
}


class Label(QLabel):
    """Wrapping text that is never read as HTML, and takes no room while empty.

    Tones: plain, hint, heading, caveat, info, warning, error.
    """

    def __init__(self, text: str = "", tone: str = "plain") -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setMinimumWidth(40)  # a long file name must not widen the panel
        self._usual_tone = tone
        self.tone = ""
        self.say(text)

    def paintEvent(self, event: Any) -> None:
        """A file name without spaces cannot wrap, so it loses its middle."""
        text, room = self.text(), self.contentsRect()
        if (
            self.tone == "heading"
            and " " not in text
            and self.fontMetrics().horizontalAdvance(text) > room.width()
        ):
            painter = QPainter(self)
            painter.drawText(
                room,
                self.alignment(),
                self.fontMetrics().elidedText(text, Qt.TextElideMode.ElideMiddle, room.width()),
            )
            painter.end()
        else:
            super().paintEvent(event)

    def say(self, text: str, tone: str | None = None) -> None:
        tone = tone or self._usual_tone
        if tone != self.tone:
            self.tone = tone
            self.setStyleSheet(f"QLabel {{ {_TONES[tone]} }}")
        self.setText(without_options(text) if tone in ("caveat", "warning", "error") else text)
        self.setToolTip(plain_tooltip(text) if tone == "heading" else "")
        if not text or self.parent() is not None:  # showing a parentless widget would open a window
            self.setVisible(bool(text))
        else:
            self.setAttribute(Qt.WidgetAttribute.WA_WState_ExplicitShowHide, False)


def plain_tooltip(text: str) -> str:
    """A tooltip that wraps and shows `text` literally."""
    return f"<p>{html.escape(text)}</p>" if text else ""


class Button(QWidget):
    """A push button that, while disabled, says what it waits for. Bad input becomes a notice."""

    def __init__(
        self, text: str, on_click: Callable[[], object], tooltip: str = "", *, primary: bool = False
    ) -> None:
        super().__init__()
        self._on_click = on_click
        self._tooltip = tooltip
        self.button = QPushButton()
        self.button.setToolTip(plain_tooltip(tooltip))
        if primary:
            self.button.setStyleSheet("QPushButton:enabled { background: #2f6fb5; color: white; }")
        self.button.clicked.connect(self._clicked)
        self.note = Label(tone="hint")
        column(self.button, self.note, on=self, spacing_px=2)
        self.set_text(text)

    def set_text(self, text: str) -> None:
        self.button.setText(text.replace("&", "&&"))

    def wait_for(self, reason: str | None, *, quietly: bool = False) -> None:
        """Disable it and say why ("Open an image first."), or enable it with None.

        `quietly` gives the reason in the tooltip only: for buttons in a row, or under one that says the same.
        """
        self.button.setEnabled(not reason)
        self.button.setToolTip(plain_tooltip(reason or self._tooltip))
        self.note.say("" if quietly else reason or "")

    def _clicked(self) -> None:
        session_of(self).attempt(self._on_click)


Entries = dict[str, Callable[[], object] | None]
"""A menu's texts and what they do. None is greyed out."""


class MenuButton(QPushButton):
    """Its entries are asked for whenever it opens."""

    def __init__(self, text: str, entries: Callable[[], Entries]) -> None:
        super().__init__(f"{text} ▾")
        self._entries, self.popup = entries, QMenu(self)
        self.clicked.connect(self._pop_up)

    def _pop_up(self) -> None:
        self.popup.clear()
        for text, action in self._entries().items():
            entry: Any = self.popup.addAction(text.replace("&", "&&"))
            entry.setEnabled(action is not None)
            entry.triggered.connect(lambda _=False, action=action: session_of(self).attempt(action))
        self.popup.popup(self.mapToGlobal(self.rect().bottomLeft()))


class Docked(QWidget):
    """The outermost widget of a dock."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session = session


def session_of(widget: Any) -> Session:
    while not isinstance(widget, Docked):
        widget = widget.parentWidget()
    return widget.session


class Fold(QWidget):
    """A heading that folds its content away."""

    toggled = Signal(bool)

    def __init__(self, title: str, content: QWidget, *, is_open: bool = False, major: bool = False) -> None:
        super().__init__()
        self.content = content
        self._title = title
        self.header = QPushButton()
        look = "font-weight: bold; padding: 6px;" if major else "background: transparent; padding: 2px 0;"
        self.header.setStyleSheet(f"QPushButton {{ text-align: left; {look} }}")
        self.header.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        self.header.clicked.connect(self._flip)
        column(self.header, content, on=self)
        self.is_open = is_open
        self._draw()

    def set_title(self, title: str) -> None:
        self._title = title
        self._draw()

    def set_open(self, is_open: bool) -> None:
        if is_open != self.is_open:
            self.is_open = is_open
            self._draw()
            self.toggled.emit(is_open)

    def _flip(self) -> None:
        self.set_open(not self.is_open)

    def _draw(self) -> None:
        self.header.setText(f"{'▾' if self.is_open else '▸'}  {self._title.replace('&', '&&')}")
        self.content.setVisible(self.is_open)


class Pane(QWidget):
    """It refreshes only while it is in view: a hidden one must not slow a click down."""

    def follow(self, *signals: SignalInstance) -> None:
        for signal in signals:
            listen(self, signal, self._refresh_if_shown)

    def refresh(self) -> None:
        raise NotImplementedError

    def showEvent(self, event: Any) -> None:
        self.refresh()

    def _refresh_if_shown(self) -> None:
        if self.isVisible():
            self.refresh()


class TextTable(QWidget):
    """A few rows of text that can be selected: names on the left, figures on the right."""

    def __init__(self) -> None:
        super().__init__()
        self.rows: list[list[str]] = []
        self._labels: list[Label] = []
        self._layout = QGridLayout(self)
        self._layout.setContentsMargins(0, 0, 0, 0)
        self._layout.setHorizontalSpacing(2 * SPACING_PX)
        self._layout.setVerticalSpacing(2)
        self._layout.setColumnStretch(0, 1)

    def show_rows(self, rows: Sequence[Sequence[str]], header: Sequence[str] = ()) -> None:
        self.rows = [list(cells) for cells in rows]
        for old in self._labels:
            old.hide()
            old.deleteLater()
        self._labels = []
        for line, cells in enumerate([header, *rows]):
            for place, text in enumerate(cells):
                label = Label(text, "plain" if line else "hint")
                label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
                if place:
                    label.setWordWrap(False)
                    label.setMinimumWidth(0)
                    label.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
                self._layout.addWidget(label, line, place)
                self._labels.append(label)


def _native(widget: Any) -> QWidget:
    return getattr(widget, "native", widget)  # magicgui's widgets wrap Qt's


def column(*widgets: Any, on: QWidget | None = None, spacing_px: int = SPACING_PX) -> QWidget:
    """Qt or magicgui widgets from top to bottom, in a new widget or `on` the given one."""
    holder = QWidget() if on is None else on
    layout = QVBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(spacing_px)
    for widget in widgets:
        layout.addWidget(_native(widget))
    return holder


def accordion(*sections: Fold) -> QWidget:
    """Sections of which one is open at a time. The one that opens is scrolled into view."""

    def fold_others(opened: Fold, is_open: bool) -> None:
        if is_open:
            for section in sections:
                section.set_open(section is opened)
            _settle()
            reveal(opened)

    for section in sections:
        section.toggled.connect(partial(fold_others, section))
    holder = column(*sections, spacing_px=4)
    cast(QVBoxLayout, holder.layout()).addStretch(1)
    return holder


def _settle() -> None:
    """Qt lays out one level of nesting in each turn of its loop, which shows as a jump."""
    for _ in range(_NESTING):
        QApplication.sendPostedEvents(None, QEvent.Type.LayoutRequest)


def reveal(widget: QWidget) -> None:
    """Scroll the page to show as much of `widget` as fits, from its top, once it has been laid out."""

    def scroll() -> None:
        timer.deleteLater()
        _settle()
        page: Any = widget
        while page is not None and not page.inherits("QScrollArea"):
            page = page.parentWidget()
        if page is not None and widget.isVisible():
            top, bar = widget.mapTo(page.widget(), QPoint()).y(), page.verticalScrollBar()
            bar.setValue(min(top, max(bar.value(), top + widget.height() - page.viewport().height())))

    timer = QTimer(widget)
    timer.setSingleShot(True)
    timer.timeout.connect(scroll)
    timer.start(0)


def row(*widgets: Any) -> QWidget:
    """Qt or magicgui widgets side by side."""
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(SPACING_PX)
    for widget in widgets:
        layout.addWidget(_native(widget))
        if isinstance(widget, Button):
            layout.setAlignment(widget, Qt.AlignmentFlag.AlignTop)
    return holder


def form(fields: dict[str, Any], on: QWidget | None = None) -> QWidget:
    """{caption: widget} in two aligned columns. Captions are ours, never the user's text.

    A widget with a blank caption takes both columns.
    """
    holder = QWidget() if on is None else on
    layout = QFormLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(SPACING_PX)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    for caption, widget in fields.items():
        layout.addRow(caption, _native(widget)) if caption.strip() else layout.addRow(_native(widget))
        if (label := layout.labelForField(_native(widget))) is not None and len(caption) < _SHORT_CAPTION:
            label.setMinimumWidth(_CAPTION_PX)  # so that the fields of neighbouring forms line up
    return holder


def listen(widget: QObject, signal: SignalInstance, slot: Callable[..., object]) -> None:
    """Connect a session's or project's signal for as long as `widget` lives."""
    signal.connect(slot, unique=True)
    widget.destroyed.connect(lambda: signal.disconnect(slot, missing_ok=True))


class WheelGuard(QObject):
    """Lets the wheel scroll the panel instead of changing whichever field passes under the pointer."""

    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        return False


class Page(QScrollArea):
    """Scrolls up and down only."""

    def __init__(self) -> None:
        super().__init__()
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._wheel_guard: Any = WheelGuard()

    def keyPressEvent(self, event: Any) -> None:
        """The page keys open the next image."""
        event.ignore()

    def fill(self, *widgets: QWidget) -> None:
        holder = QWidget()
        layout = QVBoxLayout(holder)
        layout.setContentsMargins(4, 6, 4, 6)
        layout.setSpacing(4)
        for widget in widgets:
            layout.addWidget(widget)
        if not any(w.sizePolicy().verticalPolicy() == QSizePolicy.Policy.Expanding for w in widgets):
            layout.addStretch(1)
        for field in holder.findChildren((QAbstractSpinBox, QComboBox, QAbstractSlider)):
            if not isinstance(field, QScrollBar):
                field.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                field.installEventFilter(self._wheel_guard)
        self.setWidget(holder)


def shortened(name: str, length: int) -> str:
    """Its middle goes, since names often differ only at their ends."""
    return name if len(name) <= length else f"{name[: length // 2]}…{name[-(length - 1) // 2 :]}"
