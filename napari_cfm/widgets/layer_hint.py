"""The hint at the right of napari's status bar, for layers whose digit keys choose a class."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari.layers import Points

MARKING_HINT = "Number keys choose the class. Right-click deletes."


def keep_hint(layer: Points, text: str) -> None:
    """napari writes "use <2> for add points" when a layer is added and whenever its tool changes."""

    def replace() -> None:
        if layer.help.startswith("use <"):
            layer.help = text

    layer.help = text
    layer.events.help.connect(replace)
