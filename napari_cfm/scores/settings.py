"""The choices of an IHC score."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from napari_cfm.scores.grades import Thresholds, checked_thresholds
from napari_cfm.scores.hotspots import FieldKind
from napari_cfm.scores.markers import Compartment, marker_named
from napari_cfm.stains.separation import Chromogen, Colour

Counted = Literal["all", "tumour", "tumour area"]


class IhcSettings(BaseModel):
    """None leaves a choice to the marker's rules, or else to the picture."""

    model_config = ConfigDict(frozen=True)

    marker: str = ""
    compartment: Compartment | None = None
    counted: Counted | None = None
    """"tumour area" is that of the H&E to which the section is aligned."""
    thresholds: Thresholds | None = None
    chromogen: Chromogen | None = None
    colour: Colour | None = None
    """A picked one, in place of the chromogen's."""
    is_negative: bool = False
    """Vouches that a slide without any chromogen was stained."""
    field_kind: FieldKind = "cells"
    field_size: float = Field(default=500, ge=10, le=100_000)

    @field_validator("marker")
    @classmethod
    def _known_marker(cls, marker: str) -> str:
        return marker_named(marker)

    @field_validator("thresholds")
    @classmethod
    def _rising(cls, thresholds: Thresholds | None) -> Thresholds | None:
        return thresholds and checked_thresholds(thresholds)
