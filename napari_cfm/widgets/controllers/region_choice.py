"""The list in which the region is chosen. Every one of them shows the same choice."""

from __future__ import annotations

from napari_cfm.widgets.common.forms import Dropdown
from napari_cfm.widgets.common.parts import listen
from napari_cfm.widgets.controllers.regions import Regions


def region_choice(regions: Regions) -> Dropdown:
    choice = Dropdown(tooltip="Draw a region with the rectangle, the polygon or the brush, on the image.")

    def follow() -> None:
        choice.offer(regions.choices)
        if regions.chosen in choice.choices:
            with choice.changed.blocked():
                choice.value = regions.chosen

    follow()
    choice.changed.connect(regions.choose)
    listen(choice.native, regions.changed, follow)
    return choice
