"""magicgui fields over a `Settings`, which follow it and change it."""

from __future__ import annotations

from dataclasses import fields
from functools import partial
from typing import Any

from magicgui.widgets import ComboBox, create_widget
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QComboBox, QSizePolicy, QWidget

from napari_cfm.widgets.common.parts import form, listen
from napari_cfm.widgets.common.state import Settings


class Dropdown(ComboBox):
    """Its entries can change, and long ones don't widen it."""

    def __init__(self, options: dict[str, Any] | None = None, tooltip: str | None = None) -> None:
        self._offered = dict(options or {})
        super().__init__(choices=lambda _: list(self._offered.items()), tooltip=tooltip)
        self.native.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.native.setMinimumContentsLength(8)
        self.native.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.native.currentIndexChanged.connect(self._announce_none)

    def _announce_none(self, index: int) -> None:
        """magicgui does so only for a list that gets an empty entry of its own."""
        if index >= 0 and self.value is None:
            self.changed.emit(None)

    def offer(self, options: dict[str, Any]) -> None:
        """{text: value}. The chosen value stays if it is still there. It emits nothing."""
        if list(options.items()) != list(self._offered.items()):
            chosen, self._offered = self.value, dict(options)
            with self.changed.blocked():
                self.native.clear()
                self.reset_choices()
                if chosen in options.values():
                    self.value = chosen


class Form(QWidget):
    """Of the named fields, or of all."""

    edited = Signal(str, object)  # by the user: the field's name, and its value

    def __init__(self, state: Settings, *names: str) -> None:
        super().__init__()
        self.state = state
        described = {each.name: each.metadata for each in fields(state) if each.metadata}
        self._fields = {name: _field(getattr(state, name), **described[name]) for name in names or described}
        rows = {
            " " * place
            if isinstance(getattr(state, name), bool) and described[name]["choices"] is None
            else described[name]["label"]: widget
            for place, (name, widget) in enumerate(self._fields.items())
        }
        form(rows, on=self)
        for name, widget in self._fields.items():
            widget.changed.connect(partial(self._entered, name))
        listen(self, state.events.all, self.follow)
        self.follow()

    def __getitem__(self, name: str) -> Any:
        return self._fields[name]

    def offer(self, name: str, options: dict[str, Any]) -> None:
        """If the state's value is not among them, it becomes the first."""
        self._fields[name].offer(options)
        if options and getattr(self.state, name) not in options.values():
            setattr(self.state, name, next(iter(options.values())))
        self.follow()

    def show_fields(self, **is_shown: bool) -> None:
        layout: Any = self.layout()
        for name, wanted in is_shown.items():
            native = self._fields[name].native
            native.setVisible(wanted)
            if (label := layout.labelForField(native)) is not None:
                label.setVisible(wanted)

    def _entered(self, name: str, value: Any) -> None:
        setattr(self.state, name, value)
        self.edited.emit(name, value)
        self.follow()  # a listener may have refused it

    def follow(self) -> None:
        for name, widget in self._fields.items():
            value = getattr(self.state, name)
            if widget.value != value and (not isinstance(widget, Dropdown) or value in widget.choices):
                with widget.changed.blocked():
                    widget.value = (
                        value if not hasattr(widget, "max") else min(max(value, widget.min), widget.max)
                    )


def _field(value: Any, label: str, choices: dict[str, Any] | None, options: dict[str, Any]) -> Any:
    if choices is not None:
        return Dropdown(choices, options.get("tooltip"))
    options = dict(options)
    texts = {name: options.pop(name, "") for name in ("placeholder", "suffix", "lowest_means")}
    if isinstance(value, bool):
        options["text"] = label.replace("&", "&&")
    widget = create_widget(value, widget_type=options.pop("widget_type", None), options=options)
    for setter, text in zip(
        ("setPlaceholderText", "setSuffix", "setSpecialValueText"), texts.values(), strict=True
    ):
        if text:
            getattr(widget.native, setter)(text)
    if hasattr(widget.native, "setKeyboardTracking"):
        widget.native.setKeyboardTracking(False)
    return widget
