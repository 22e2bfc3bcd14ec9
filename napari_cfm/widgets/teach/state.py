"""The settings of training."""

from dataclasses import dataclass
from typing import Any

from napari_cfm.widgets.common.state import Settings, setting


@dataclass(eq=False)
class TrainingState(Settings):
    is_live: bool = setting(True, "Live", tooltip="Train again at every mark.")
    builds_on: bool = setting(True, "Build on", {"The model in use": True, "Nothing: my marks only": False})
    open_image_only: bool = setting(
        False, "Learn from", {"All images of the project": False, "The open image only": True}
    )
    method: str = setting(
        "fast",
        "Tiles",
        {"The paper's, fast": "fast", "The paper's, exactly (slow)": "paper", "With learnt words": "learnt"},
    )
    channels: str | None = setting(
        None,
        "Channels",
        {
            "As in the paper": None,
            "Red, green and blue": "rgb",
            "Red and blue": "red-blue",
            "Opponent colours": "opponent",
            "Grey": "grey",
        },
    )
    kernel: str | None = setting(
        None,
        "Kernel",
        {"As in the paper": None, "Chi-squared": "chi2", "Histogram intersection": "intersection"},
    )

    def tile_options(self) -> dict[str, Any]:
        """Learnt words have no channels."""
        return {"channels": None if self.method == "learnt" else self.channels, "kernel": self.kernel}


@dataclass(eq=False)
class DistanceState(Settings):
    target: str | None = setting(None, "Class", {})
    of_tiles: bool = setting(False, "Model", {"Of cells": False, "Of tiles, as set above": True})
