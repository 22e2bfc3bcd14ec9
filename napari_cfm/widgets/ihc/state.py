"""How the IHC is shown, and the settings of the section in view."""

from dataclasses import dataclass

from napari_cfm.widgets.common.state import Settings, setting
from napari_cfm.widgets.controllers.state import View


@dataclass(eq=False)
class IhcViewState(Settings):
    role: str = setting("ihc", "Section", {})
    view: View = setting(
        "off",
        "View",
        {
            "Side by side": "side",
            "Swipe": "swipe",
            "Blend": "blend",
            "The paper's comparison": "comparison",
            "Computational fluorescence": "fluorescence",
            "Heatmaps as coloured channels": "channels",
            "The image alone": "off",
        },
    )
    amount: int = setting(500, "H&&E – IHC", widget_type="Slider", min=0, max=1000, readout=False)
    marker: str | None = setting(None, "Marker", {})
    look: str = setting(
        "colour",
        "Show",
        {
            "As scanned": "colour",
            "With the positive area marked": "positive",
            "DAB alone": "dab",
            "Haematoxylin alone": "haematoxylin",
        },
    )
    threshold: float = setting(
        0.2,
        "DAB threshold",
        widget_type="FloatSlider",
        min=0.02,
        max=1.2,
        step=0.01,
        tooltip="The optical density above which DAB counts as stain.",
    )
    estimate_stains: bool = setting(True, "Colours", {"Estimated from this section": True, "Standard": False})
    non_rigid: bool = setting(True, "Allow the tissue to stretch locally")
    mpp: float = setting(
        0.0, "IHC pixel size", min=0, max=1000, step=0.001, suffix=" µm", lowest_means="as in the file"
    )
