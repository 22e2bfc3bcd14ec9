"""Which overlays belong to the part of the panel that is open, and the key that hides them all."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

from psygnal import Signal

if TYPE_CHECKING:
    from napari.components import ViewerModel
    from napari.layers import Layer

Group = Literal[
    "tissue", "regions", "marks", "heatmap", "cells", "scores", "ihc", "spots", "check", "compartments"
]
Stage = Literal["analyse", "teach", "check", "why", "ihc", "marker", "compartments"]
STAGES: dict[Stage, tuple[Group, ...]] = {
    "analyse": ("tissue", "regions", "marks", "heatmap", "cells", "scores"),
    "teach": ("regions", "marks", "heatmap", "cells"),
    "check": ("regions", "check"),
    "why": ("heatmap",),
    "compartments": ("regions", "compartments"),
    "ihc": ("regions", "heatmap", "ihc"),
    "marker": ("tissue", "heatmap", "spots"),
}


class Overlays:
    """A layer that is wanted but out of place is only put aside, and comes back with its part."""

    changed = Signal()
    stage_changed = Signal()

    def __init__(self, viewer: ViewerModel) -> None:
        self.stage: Stage = "analyse"
        self.are_hidden = False
        self._groups: dict[Layer, Group] = {}
        self._aside: set[Layer] = set()
        viewer.layers.events.removed.connect(self._forget)

    def add(self, layer: Layer, group: Group) -> None:
        self._groups[layer] = group
        self.set_visible(layer, self.is_wanted(layer))

    def belongs(self, group: Group) -> bool:
        return group in STAGES[self.stage]

    def is_wanted(self, layer: Layer) -> bool:
        return layer.visible or layer in self._aside

    def set_visible(self, layer: Layer, is_wanted: bool) -> None:
        is_allowed = layer not in self._groups or (self.belongs(self._groups[layer]) and not self.are_hidden)
        if is_wanted and not is_allowed:
            self._aside.add(layer)
        else:
            self._aside.discard(layer)
        if layer.visible != (is_wanted and is_allowed):
            layer.visible = is_wanted and is_allowed

    def enter(self, stage: Stage) -> None:
        if stage != self.stage:
            self.stage, self.are_hidden = stage, False
            self.stage_changed.emit()
            self._apply()

    def toggle(self) -> None:
        self.are_hidden = not self.are_hidden
        self._apply()

    def switchable(self) -> list[Layer]:
        """The layers that belong here, whether or not the user wants them."""
        return [layer for layer, group in self._groups.items() if self.belongs(group)]

    def _apply(self) -> None:
        for layer in list(self._groups):
            self.set_visible(layer, self.is_wanted(layer))
        self.changed.emit()

    def _forget(self, event: Any) -> None:
        self._groups.pop(event.value, None)
        self._aside.discard(event.value)
