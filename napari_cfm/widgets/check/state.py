"""What is being checked."""

from dataclasses import dataclass

from napari_cfm.widgets.common.state import Settings, setting


@dataclass(eq=False)
class CheckState(Settings):
    figure: str = setting("", "Figure", {})
    of_patient: bool = setting(False, "For", {})
    precision: float = setting(
        5.0,
        "Wanted: ±",
        min=0.1,
        max=1e9,
        step=0.1,
        tooltip="How far the 95% interval may reach on either side.",
    )
