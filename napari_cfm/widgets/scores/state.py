"""The settings of scores. They are part of the project's recipe."""

from dataclasses import dataclass
from typing import Any

from napari_cfm.scores.markers import MARKERS
from napari_cfm.widgets.common.state import Settings, setting

_DENSITY: dict[str, Any] = {"min": 0.02, "max": 1.5, "step": 0.01}
_OWN = "For this image only"


@dataclass(eq=False)
class IhcState(Settings):
    """The fields are named as those of `IhcSettings` are."""

    marker: str = setting("", "Marker", {"(any other)": ""} | {name: name for name in MARKERS})
    counted: str | None = setting(None, "Count", {})
    compartment: str | None = setting(
        None,
        "Stain in",
        {
            "As the marker or the picture says": None,
            "The nucleus": "nucleus",
            "The cytoplasm": "cytoplasm",
            "The membrane": "membrane",
        },
    )
    weak: float = setting(0.2, "1+ above", **_DENSITY)
    moderate: float = setting(0.4, "2+ above", **_DENSITY)
    strong: float = setting(0.6, "3+ above", **_DENSITY)
    is_own: bool = setting(False, _OWN, tooltip="Otherwise a change holds for all images of the project.")
    chromogen: str | None = setting(None, "Colour", {})
    is_negative: bool = setting(
        False,
        "Without any stain, it is truly negative",
        tooltip="Tick this if the run's controls are positive.",
    )
    field_kind: str = setting("cells", "Hotspot", {"A number of cells": "cells", "A width in µm": "um"})
    field_size: int = setting(500, "Its size", min=10, max=100_000, step=50)
    shows_density: bool = setting(False, "Show the density of positive cells")


@dataclass(eq=False)
class PhenotypeState(Settings):
    channel: str = setting("", "Channel", {})
    threshold: float = setting(0.0, "Positive above", min=-1e9, max=1e9, step=0.001)
    is_own: bool = setting(False, _OWN, tooltip="Otherwise a change holds for all images of the project.")
