"""The open image as napari layers."""

from __future__ import annotations

from typing import Any

import numpy as np
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.background_levels import BackgroundLevels
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.common.session import Session

SLIDE_KEY = "cfm_slide"
"""In the metadata of the layers that our reader makes, by which the panel takes them over."""

_OTHER_COLOURS = ("magenta", "yellow", "red", "cyan", "bop orange", "gray")


def layer_data(slide: Slide) -> list[tuple[Any, dict[str, Any]]]:
    """(data, keywords of an Image layer): one for bright field, one a channel for fluorescence."""
    looks: list[dict[str, Any]] = [{"name": slide.name, "rgb": True, "contrast_limits": (0, 255)}]
    if slide.is_fluorescence:
        looks = [
            {
                "name": f"{slide.name}: {channel}",
                "rgb": False,
                "contrast_limits": slide.ranges[index],
                "colormap": colour,
                "blending": "additive",
                "visible": index in slide.shown_channels,
            }
            for index, (channel, colour) in enumerate(zip(slide.channels, _colours(slide), strict=True))
        ]
    return [
        (levels if len(levels) > 1 else levels[0], {**look, "multiscale": len(levels) > 1})
        for levels, look in zip(slide.display_levels, looks, strict=True)
    ]


def _colours(slide: Slide) -> list[str]:
    if slide.layout.is_rgb:
        return ["red", "green", "blue"]
    if len(slide.channels) == 1:
        return ["gray"]
    roles = {slide.nuclear_channel: "bop blue", slide.cytoplasm_channel: "green"}
    others = [index for index in range(len(slide.channels)) if index not in roles]
    roles |= {index: _OTHER_COLOURS[place % len(_OTHER_COLOURS)] for place, index in enumerate(others)}
    return [roles[index] for index in range(len(slide.channels))]


class ImageLayers:
    """Draws whatever becomes the session's image, beneath all other layers."""

    changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session = session
        self.layers: list[Any] = []
        self._shown_before: list[bool] | None = None
        self._last: tuple[Any, np.ndarray] | None = None  # which picture was shown, and where in the world
        session.slide_changed.connect(self._slide_changed)
        session.viewer.layers.events.inserted.connect(self._layer_inserted)
        session.viewer.layers.events.removed.connect(self._layer_removed)
        if session.slide is not None:
            self._slide_changed()
        QTimer.singleShot(0, self._adopt)

    @property
    def is_drawn(self) -> bool:
        """False once the user has deleted the image's layers."""
        anchor = self._session.anchor
        return bool(self.layers) or (anchor is not None and anchor in self._session.viewer.layers)

    def draw(self) -> None:
        from napari.layers import Image

        session, layers = self._session, self._session.viewer.layers
        if session.slide is None or self.is_drawn:
            return
        made = [layer for layer in layers if layer.metadata.get(SLIDE_KEY) is session.slide] or [
            Image(data, **look, **session.placement()) for data, look in layer_data(session.slide)
        ]
        self._read_in_background(made)
        for place, layer in enumerate(made):
            layer.metadata.pop(SLIDE_KEY, None)
            session.add_layer(layer)
            move_layer(layers, layer, place)
        self.layers = made
        self.changed.emit()

    def single_out(self, channel: int | None) -> None:
        """Show one channel of fluorescence with the nuclear one; None brings back what was shown before."""
        slide = self._session.slide
        if slide is None or len(self.layers) != len(slide.channels) or not slide.is_fluorescence:
            return
        if channel is None:
            wanted, self._shown_before = self._shown_before or [], None
        else:
            self._shown_before = self._shown_before or [layer.visible for layer in self.layers]
            wanted = [at in (channel, slide.nuclear_channel) for at in range(len(self.layers))]
        for layer, is_wanted in zip(self.layers, wanted, strict=False):
            if layer.visible != is_wanted:
                layer.visible = is_wanted

    def show_plane(self, other: Slide) -> None:
        """Draw another plane of the same file. The analysis stays with the open image."""
        if len(self.layers) == len(other.display_levels):
            for layer, levels in zip(self.layers, other.display_levels, strict=True):
                layer.data = levels if len(levels) > 1 else levels[0]

    def _slide_changed(self) -> None:
        session, slide = self._session, self._session.slide
        self.layers = [layer for layer in self.layers if layer in session.viewer.layers]
        last, self._last, self._shown_before = self._last, None, None
        session.viewer.title = f"{slide.name} – napari-cfm" if slide else "napari-cfm"
        if slide is None:
            return
        camera = session.viewer.scene.camera
        centre, zoom = camera.center[-2:], camera.zoom
        self.draw()
        self._last = picture, matrix = (slide.path or slide.name, slide.shape), session.image_to_world()
        session.viewer.canvas.overlays.scale_bar.visible = True
        if last is not None and last[0] == picture:  # only a setting changed, so stay on the same spot
            change = matrix @ np.linalg.inv(last[1])
            camera.center = tuple((change @ (*centre, 1))[:2])
            camera.zoom = zoom / np.linalg.norm(change[:2, 0])
        elif session.anchor is None:
            session.fit_view()
        if self.layers and not slide.display_pyramids[slide.nuclear_channel or 0].is_quick():
            Job(session, slide.build_display, self._show_overview).start()

    def _read_in_background(self, layers: list[Any]) -> None:
        assert self._session.slide is not None
        for layer, levels in zip(layers, self._session.slide.display_levels, strict=False):
            if len(levels) > 1:
                background = BackgroundLevels(self._session, levels)
                background.on_ready, layer.data = layer.refresh, background.levels

    def _show_overview(self, _: None) -> None:
        if self._session.slide is not None and len(self.layers) == len(self._session.slide.display_levels):
            self._read_in_background(self.layers)

    def _layer_inserted(self, event: Any) -> None:
        if SLIDE_KEY in event.value.metadata:
            # Until it is placed, lest napari draws in between and complains of mixed units.
            event.value.units = self._session.placement()["units"]
            QTimer.singleShot(0, self._adopt)  # once napari has added all of the file's channels

    def _layer_removed(self, event: Any) -> None:
        if event.value in self.layers or event.value is self._session.anchor:
            self.layers = [layer for layer in self.layers if layer is not event.value]
            self.changed.emit()

    def _adopt(self) -> None:
        session = self._session
        if not session.closed:
            read = (layer.metadata.get(SLIDE_KEY) for layer in session.viewer.layers)
            for slide in dict.fromkeys(filter(None, read)):
                session.show_slide(slide)
                # The project may have shown it with its remembered settings, in other layers.
                for layer in [
                    each for each in session.viewer.layers if each.metadata.get(SLIDE_KEY) is slide
                ]:
                    session.viewer.layers.remove(layer)


def move_layer(layers: Any, layer: Any, place: int) -> None:
    """Put `layer` at index `place`, leaving the selection as it is."""
    index = layers.index(layer)
    if index != place:
        selected = list(layers.selection)
        layers.move(index, place + (index < place))
        if list(layers.selection) != selected:
            layers.selection = selected
