"""On the canvas: brightness, contrast, channels and planes. They change what is seen, and no figure."""

from __future__ import annotations

from typing import Any

from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QCheckBox, QSlider, QVBoxLayout, QWidget

from napari_cfm.widgets.canvas.toolbar import bar_button, canvas_bar
from napari_cfm.widgets.common.forms import Dropdown
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.parts import Label, form
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.image_layers import ImageLayers
from napari_cfm.widgets.controllers.opener import loaded

_MOST_CHANNELS = 60


class Display:
    def __init__(self, session: Session, canvas: QWidget, images: ImageLayers) -> None:
        self._session, self._images = session, images
        self.bar = canvas_bar(canvas, layout := QVBoxLayout())
        self.bar.setFixedWidth(230)
        self.channel, self.is_shown, self.about_plane = Dropdown(), QCheckBox("Show this channel"), Label()
        self.brightness, self.contrast, self.plane = (QSlider(Qt.Orientation.Horizontal) for _ in range(3))
        self._looks: dict[int, tuple[int, int]] = {}
        for widget in (
            self.channel.native,
            self.is_shown,
            form({"Brightness": self.brightness, "Contrast": self.contrast}),
            self.about_plane,
            self.plane,
        ):
            layout.addWidget(widget)
        bar_button(self.bar, "Reset", self._reset)
        for slider in (self.brightness, self.contrast):
            slider.setRange(-100, 100)
            slider.valueChanged.connect(self._adjust)
        self._reader = Refresher(session, self._read_plane, images.show_plane)
        self.channel.changed.connect(self._show_channel)
        self.is_shown.clicked.connect(self._switch_channel)
        self.plane.valueChanged.connect(self._plane_chosen)
        images.changed.connect(self._new_layers)
        self.bar.hide()
        self._new_layers()

    def _layers(self) -> list[Any]:
        at = self.channel.value or 0
        return self._images.layers[at : at + 1]

    def _new_layers(self) -> None:
        slide, self._looks = self._session.slide, {}
        if slide is None or self._session.closed:
            return
        names = slide.channels[:_MOST_CHANNELS] if slide.is_fluorescence else ()
        self.channel.offer({f"{at + 1}  {name}": at for at, name in enumerate(names)})
        for widget in (self.channel.native, self.is_shown):
            widget.setVisible(bool(names))
        with QSignalBlocker(self.plane):
            self.plane.setRange(0, slide.layout.plane_count)
            self.plane.setValue(0)
        self.plane.setVisible(slide.layout.plane_count > 1)
        self._describe_plane()
        self._show_channel()

    def _show_channel(self) -> None:
        self.is_shown.setChecked(any(each.visible for each in self._layers()))
        for slider, value in zip(
            (self.brightness, self.contrast), self._looks.get(self.channel.value or 0, (0, 0)), strict=True
        ):
            with QSignalBlocker(slider):
                slider.setValue(value)

    def _switch_channel(self, is_on: bool) -> None:
        for layer in self._layers():
            layer.visible = is_on

    def _adjust(self) -> None:
        slide, at = self._session.slide, self.channel.value or 0
        self._looks[at] = brightness, contrast = self.brightness.value(), self.contrast.value()
        for layer in self._layers() if slide is not None else ():
            low, high = slide.ranges[at] if slide is not None and slide.is_fluorescence else (0, 255)
            layer.contrast_limits = _limits(
                low, high, brightness / 100, contrast / 100, is_dark=not layer.rgb
            )

    def _reset(self) -> None:
        for slider in (self.brightness, self.contrast, self.plane):
            slider.setValue(0)

    def _plane_chosen(self) -> None:
        self._describe_plane()
        self._reader.request()

    def _describe_plane(self) -> None:
        at, count = self.plane.value(), self.plane.maximum()
        text = f"Plane {at} of {count}, only for looking" if at else "The planes that are analysed"
        self.about_plane.say(text if count > 1 else "")

    def _read_plane(self) -> Work | None:
        slide, at = self._session.slide, self.plane.value()
        return None if slide is None else lambda _: loaded(slide.with_options(plane=at - 1) if at else slide)


def _limits(
    low: float, high: float, brightness: float, contrast: float, is_dark: bool
) -> tuple[float, float]:
    """More contrast leaves the background as it is: black in fluorescence, and white in bright field."""
    span = max(high - low, 1e-6) * 4.0**-brightness
    if is_dark:
        return low + span * 0.45 * contrast, low + span
    return low + span * (1 - 3.0**-contrast), low + span
