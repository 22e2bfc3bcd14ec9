"""The session's heatmaps as napari layers, and the paper's grey image beneath them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.heatmaps.colours import COLOUR_MAPS, colour_table, grey
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.card import BY_CHANCE
from napari_cfm.renderings.overlays import rgb
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.slides.display import SINGLE_TEXTURE_PX
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.background_levels import BackgroundLevels
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.image_layers import ImageLayers, move_layer
from napari_cfm.widgets.controllers.state import HeatmapState

HEATMAP_KEY = "cfm_heatmap"
"""In the metadata of a layer that our reader made, by which the panel takes it over."""

_OPAQUE_FROM = 0.35  # evidence from which the colour covers the stain as fully as the opacity allows


_PLAIN = "#ff00c8"
_KINDS = {"lrp": "Pixel relevance (LRP)", "paper": "Relevance, tile by tile,", "model": "Evidence"}


def colormap(colours: str) -> Any:
    """Over the stain, only what speaks for the class has its colour.

    Over grey, as in the paper, all has one.
    """
    from napari.utils.colormaps import Colormap

    if colours in COLOUR_MAPS:
        return Colormap(np.column_stack([colour_table(colours, 255), np.ones(255)]), name=f"cfm {colours}")
    alpha = np.clip(np.linspace(-1, 1, 255) / _OPAQUE_FROM, 0, 1)
    return Colormap(
        np.column_stack([np.tile(np.divide(rgb(colours), 255), (255, 1)), alpha]), name=f"cfm {colours}"
    )


def layer_data(heatmap: Heatmap, colours: str = _PLAIN, opacity: int = 45) -> tuple[Any, dict[str, Any]]:
    """Data and keywords for an Image layer."""

    is_small = isinstance(heatmap.values, np.ndarray) and max(heatmap.values.shape) <= SINGLE_TEXTURE_PX
    is_multiscale = bool(heatmap.coarser) and not is_small
    return heatmap.levels if is_multiscale else heatmap.values, {
        "name": f"{heatmap.target} heatmap",
        "multiscale": is_multiscale,
        "rgb": False,
        "contrast_limits": (-1, 1),
        "colormap": colormap(colours),
        "opacity": opacity / 100,
        "blending": "translucent_no_depth",
        "interpolation2d": "linear",
    }


class HeatmapLayers:
    """One layer a target, above the image and beneath marks. A new one is hidden while another is shown.

    A whole slide's hidden heatmap gets its layer when it is first chosen, so that the slide opens sooner.
    """

    changed = Signal()
    painted = Signal()  # more of an unfinished one
    chosen = Signal(object)  # the target that is now shown, or None

    def __init__(self, session: Session, images: ImageLayers) -> None:
        self._session, self._images, self._overlays = session, images, session.overlays
        self.layers: dict[str, Any] = {}
        self.state = HeatmapState()
        self.stale: dict[str, list[str]] = {}
        """What has changed since a target's heatmap was made."""
        self._colours: Mapping[str, str] = {}
        self._subjects: Mapping[str, str] = {}
        self._drawn: dict[str, Heatmap] = {}
        self._endings: dict[str, str] = {}  # of those that are only previewed
        self.state.events.opacity.connect(self._restyle)
        self.state.events.style.connect(self._recolour)
        self._last_shown: str | None = None
        self.grey_layer: Any = None
        session.heatmap_changed.connect(self._heatmap_changed)
        session.viewer.layers.events.removed.connect(self._layer_removed)
        session.viewer.layers.events.inserted.connect(self._layer_inserted)

    @property
    def targets(self) -> list[str]:
        """Those that can be shown, finished or not."""
        return list(dict.fromkeys([*self._session.heatmaps, *self.layers]))

    @property
    def shown(self) -> list[str]:
        """Also while the open part of the panel, or the key H, keeps them aside."""
        return [target for target, layer in self.layers.items() if self._overlays.is_wanted(layer)]

    @property
    def last_chosen(self) -> str | None:
        """The one that is shown, or that was before other pictures took its place."""
        return self._last_shown if self._last_shown in self.targets else None

    @property
    def is_for_only(self) -> bool:
        return self.state.style == "classes"

    def colours_of(self, target: str) -> str:
        return self._colours.get(target, _PLAIN) if self.is_for_only else self.state.style

    def describe(
        self, colours: Mapping[str, str], subjects: Mapping[str, str], stale: dict[str, list[str]]
    ) -> None:
        """`subjects` say what a marker's heatmap speaks for."""
        if (colours, subjects, stale) != (self._colours, self._subjects, self.stale):
            self._colours, self._subjects, self.stale = colours, subjects, stale
            self._recolour()

    def title(self, target: str) -> str:
        ending = self._endings.get(target, " (out of date)" if target in self.stale else "")
        kind, sides = _KINDS[self._drawn[target].view], "for" if self.is_for_only else "for and against"
        doubt = " (no better than chance)" * (BY_CHANCE in self._drawn[target].notes)
        return f"{kind} {sides} {self._subjects.get(target, target)}{ending}{doubt}"

    def partial_in_view(self) -> Heatmap | None:
        """The heatmap that is to be seen, if it leaves some tissue uncovered."""
        slide = self._session.slide
        for target in self.shown if slide is not None and self._overlays.belongs("heatmap") else ():
            heatmap, is_finished = self._drawn[target], target not in self._endings
            if slide and (
                heatmap.has_gaps
                or heatmap.extent.shape != slide.shape
                or (slide.is_whole_slide and not is_finished)
            ):
                return heatmap
        return None

    def show_only(self, target: str | None) -> None:
        if target is not None and target not in self.layers and target in self._session.heatmaps:
            self._draw(self._session.heatmaps[target])
        for name, layer in self.layers.items():
            self._overlays.set_visible(layer, name == target)
        self._update()
        self.chosen.emit(target)

    def _restyle(self) -> None:
        for layer in self.layers.values():
            layer.opacity = self.state.opacity / 100

    def _recolour(self) -> None:
        for target, layer in self.layers.items():
            if layer.colormap.name != f"cfm {self.colours_of(target)}":
                layer.colormap = colormap(self.colours_of(target))
        self._update()

    def preview(self, heatmap: Heatmap, ending: str = " (unfinished)") -> None:
        """Show a map of a part, or one that is still being painted. No statistic uses it."""
        self._draw(heatmap, ending)

    def end_previews(self, ending: str = " (unfinished)") -> None:
        for target in [name for name, own in self._endings.items() if own == ending]:
            del self._endings[target]
            self._heatmap_changed(target)

    def _heatmap_changed(self, target: str) -> None:
        heatmap, layer, slide = (
            self._session.heatmaps.get(target),
            self.layers.get(target),
            self._session.slide,
        )
        can_wait = layer is None and bool(self.shown) and slide is not None and slide.is_whole_slide
        if heatmap is not None and not can_wait:
            self._draw(heatmap)
        elif layer is None:
            self.changed.emit()
        elif target not in self._endings:
            self._session.remove_layer(layer)

    def _draw(self, heatmap: Heatmap, ending: str = "") -> None:
        from napari.layers import Image

        session, layers = self._session, self._session.viewer.layers
        data, keywords = layer_data(heatmap, self.colours_of(heatmap.target), self.state.opacity)
        self._endings.pop(heatmap.target, None)
        self._endings |= {heatmap.target: ending} if ending else {}
        self._drawn[heatmap.target] = heatmap
        old = layer = self.layers.get(heatmap.target)
        if old is not None and not old.multiscale and not keywords["multiscale"]:
            old.data = data
            session.add_layer(old, heatmap.downsample, heatmap.origin)
        else:  # a pyramid's layer keeps state that other levels would not fit
            place = session.placement(heatmap.downsample, heatmap.origin)
            layer = Image(
                data,
                **keywords,
                **place,
                visible=not self.shown if old is None else heatmap.target in self.shown,
            )
            self._overlays.add(layer, "heatmap")
            self.layers[heatmap.target] = layer
            if old is not None:
                session.remove_layer(old)
            layer.contrast_limits_range = (-1, 1)
            layer.events.visible.connect(self._update)
            session.add_layer(layer, heatmap.downsample, heatmap.origin)
            move_layer(layers, layer, self._place_above([self.grey_layer, *self.layers.values()], layer))
        self._update()

    def _place_above(self, ours: list[Any], layer: Any) -> int:
        """The index just above the image, its other channels and `ours`, for a layer that is on top."""
        from napari.layers import Image

        beneath = [*self._images.layers, self._session.anchor, *ours]
        layers = [each for each in self._session.viewer.layers if each is not layer]
        place = max((at + 1 for at, each in enumerate(layers) if each in beneath), default=0)
        if self._session.anchor is not None:
            is_channel = [
                isinstance(each, Image) and each not in self.layers.values() for each in layers[place:]
            ]
            place += [*is_channel, False].index(False)
        return place

    def _update(self) -> None:
        slide, self._last_shown = self._session.slide, next(reversed(self.shown), self._last_shown)
        is_wanted = not self.is_for_only and bool(self.shown) and slide is not None
        if is_wanted and self.grey_layer is None and slide is not None:
            self._add_grey(slide)
        if self.grey_layer is not None:
            self._overlays.set_visible(self.grey_layer, is_wanted)
        self.changed.emit()

    def _add_grey(self, slide: Slide) -> None:
        from napari.layers import Image

        channel = slide.nuclear_channel or 0
        levels, limits = slide.display_levels[channel], slide.ranges[channel]
        if not slide.is_fluorescence:
            levels, limits = list(map(_grey_level, levels)), (0, 255)
        background = BackgroundLevels(self._session, levels)
        levels = background.levels
        self.grey_layer = layer = Image(
            levels if len(levels) > 1 else levels[0],
            multiscale=len(levels) > 1,
            rgb=False,
            name="grey image",
            contrast_limits=limits,
            **self._session.placement(),
        )
        background.on_ready = layer.refresh
        self._overlays.add(self._session.add_layer(layer), "heatmap")
        move_layer(self._session.viewer.layers, layer, self._place_above([], layer))

    def _layer_removed(self, event: Any) -> None:
        if event.value is self.grey_layer:
            self.grey_layer = None
        for target, layer in list(self.layers.items()):
            if layer is event.value:
                del self.layers[target], self._drawn[target]
                self._endings.pop(target, None)
                if self.grey_layer is not None and not self.shown:
                    self._overlays.set_visible(self.grey_layer, False)
                self.changed.emit()

    def _layer_inserted(self, event: Any) -> None:
        if HEATMAP_KEY in event.value.metadata:
            QTimer.singleShot(0, lambda layer=event.value: self._adopt(layer))

    def _adopt(self, layer: Any) -> None:
        session, heatmap = self._session, layer.metadata[HEATMAP_KEY]
        fits = session.slide is not None and session.slide.shape == heatmap.image_shape
        if fits and not session.closed and layer in session.viewer.layers:
            session.viewer.layers.remove(layer)
            session.set_heatmap(heatmap)
            self.show_only(heatmap.target)


def _grey_level(rgb: Any) -> Any:
    if isinstance(rgb, np.ndarray):
        return grey(rgb)
    return LazyArray(rgb.shape[:2], np.uint8, lambda window: grey(rgb[window.slices]))
