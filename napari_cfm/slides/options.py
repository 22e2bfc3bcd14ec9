"""The choices that turn a file into one picture."""

import hashlib
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from napari_cfm.base.errors import CfmError

Modality = Literal["he", "h", "hdab", "hred", "hdabred", "other", "fluorescence"]
MODALITY_NAMES: dict[Modality, str] = {
    "he": "H&E",
    "h": "Haematoxylin alone",
    "hdab": "H-DAB",
    "hred": "Red IHC",
    "hdabred": "Brown and red IHC",
    "other": "Unknown stain",
    "fluorescence": "Fluorescence",
}
IHC: tuple[Modality, ...] = ("hdab", "hred", "hdabred")
NO_CHANNEL = "none"
ASSUMED_MPP = 0.5
"""Where the pixel size is unknown."""

_Coordinate = Annotated[float, Field(ge=-1e7, le=1e7)]
_SPELLINGS = {
    "he": ("he", "hne", "hande"),
    "h": ("h", "haematoxylin", "hematoxylin", "haematoxylinalone", "hematoxylinalone"),
    "hdab": ("hdab", "dab", "ihc"),
    "hred": ("hred", "red", "redihc", "aec", "haec", "fastred"),
    "hdabred": ("hdabred", "dabred", "brownandredihc", "dual", "double"),
    "other": ("other", "unknown", "unknownstain", "special", "cytology"),
    "fluorescence": ("fluorescence", "fluorescent", "confocal", "if"),
}
_ADVICE = {
    "mpp": "is not a pixel size. Give one between 0.001 and 1000 µm",
    "modality": "is not a known stain. Choose he, h, hdab, hred, hdabred, other or fluorescence",
    "projection": "is not a projection. Choose max or mean",
}


def family_of(modality: Modality) -> Modality:
    """A model of IHC serves every chromogen, and is called one of H-DAB."""
    return "hdab" if modality in IHC else modality


class TissueEdit(BaseModel):
    """A part that the user added to the usable tissue, or removed from it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    is_usable: bool
    outline: tuple[tuple[_Coordinate, _Coordinate], ...] = Field(min_length=3)
    """(x, y) corners."""


class SlideOptions(BaseModel):
    """None leaves a choice to the file. Channels are given by name or index; indices start at 0."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    mpp: float | None = Field(default=None, ge=0.001, le=1000, allow_inf_nan=False)
    modality: Modality | None = None
    nuclear_channel: int | str | None = None
    cytoplasm_channel: int | str | None = None  # NO_CHANNEL: use the nuclear channel alone
    scene: int | None = Field(default=None, ge=0)
    time: int = Field(default=0, ge=0)
    plane: int | None = Field(default=None, ge=0)  # None: project all planes
    projection: Literal["max", "mean"] = "max"
    keep_artefacts: bool = False  # analyse pen, folds and the like as if they were tissue
    tissue_edits: tuple[TissueEdit, ...] = ()

    @field_validator("modality", mode="before")
    @classmethod
    def _usual_spelling(cls, value: Any) -> Any:
        letters = "".join(filter(str.isalpha, str(value).lower()))
        return next((name for name, spellings in _SPELLINGS.items() if letters in spellings), value)

    def changed(self, image_name: str, /, **changes: Any) -> "SlideOptions":
        """A copy with other values; None restores a default."""
        merged = self.model_dump() | changes
        try:
            return SlideOptions(**{name: value for name, value in merged.items() if value is not None})
        except ValidationError as error:
            problem = error.errors()[0]
            field = str(problem["loc"][0])
            advice = _ADVICE.get(field, f"cannot be the {field.replace('_', ' ')}: {problem['msg']}")
            raise CfmError(f"{image_name}: {problem['input']!r} {advice}.") from None

    @property
    def tissue_choices(self) -> str:
        """A digest of the choices that change the tissue map."""
        return hashlib.sha256(repr((self.keep_artefacts, self.tissue_edits)).encode()).hexdigest()[:16]

    @property
    def picture(self) -> tuple[int | None, int, int | None, str]:
        """The choices that decide which pixels are read."""
        return self.scene, self.time, self.plane, self.projection
