"""How heatmaps and the IHC are shown."""

from dataclasses import dataclass
from typing import Literal

from napari_cfm.widgets.common.state import Settings, setting

View = Literal["off", "side", "swipe", "blend", "comparison", "fluorescence", "channels"]


@dataclass(eq=False)
class HeatmapState(Settings):
    opacity: int = setting(45, "Opacity", widget_type="Slider", min=0, max=100, readout=False)
    style: str = setting(
        "classes",
        "Colours",
        {
            "The class's own, on the image": "classes",
            "The paper's, on grey": "paper",
            "Colour-blind safe, on grey": "colour-blind",
        },
    )
