"""The Quadrat test's settings."""

from dataclasses import dataclass

from napari_cfm.widgets.common.state import Settings, setting

NO_MAP = {"(none)": None}


@dataclass(eq=False)
class QuadratState(Settings):
    predicted_first: str | None = setting(None, "Predicted", NO_MAP)
    predicted_second: str | None = setting(None, "against", NO_MAP)
    measured_first: str | None = setting(None, "Measured", NO_MAP)
    measured_second: str | None = setting(None, "against ", NO_MAP)
    side: float = setting(10.0, "Quadrat", min=0.1, max=100_000, step=0.1)
    unit: str = setting("percent", "in", {"% of the width": "percent", "µm": "um"})
    on_tissue_only: bool = setting(True, "On usable tissue only")
    threshold: float = setting(0.0, "Heatmap threshold", min=-0.99, max=0.99, step=0.05)
    share: float = setting(
        -1.0, "Share of a quadrat", min=-1, max=99, step=1, suffix=" %", lowest_means="the map's average"
    )
