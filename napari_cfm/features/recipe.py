"""Which local features are computed, where, and on what kind of image."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_serializer, model_validator

from napari_cfm.base.errors import CfmError
from napari_cfm.slides.options import MODALITY_NAMES, Modality

if TYPE_CHECKING:
    from napari_cfm.slides.slide import Slide

Part = Literal["sift", "gnq", "ciq", "network", "context"]
ChannelSet = Literal["rgb", "red-blue", "opponent", "grey", "nuclear", "fluorescence"]

ANALYSIS_MPP = 0.5
COARSEST_MPP = 2.5  # a lymphocyte is then three pixels wide
PART_LENGTHS: dict[Part, int] = {"sift": 128, "gnq": 18, "ciq": 18, "network": 224, "context": 64}
CHANNEL_COUNTS: dict[ChannelSet, int] = {
    "rgb": 3,
    "red-blue": 2,
    "opponent": 3,
    "grey": 1,
    "nuclear": 1,
    "fluorescence": 2,
}


class FeatureType(BaseModel):
    """One descriptor with its own words. Several parts are concatenated, each over all channels."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    parts: tuple[Part, ...] = Field(min_length=1, max_length=3)
    scale: float = Field(ge=1, le=8)
    words: int = Field(ge=4, le=2048)
    channels: ChannelSet
    smoothing_px: float | None = Field(default=None, ge=0.8, le=8)
    """How much the image is blurred before SIFT's gradients; by default as in VLFeat."""

    @property
    def radius_px(self) -> int:
        return round(6 * self.scale)

    @property
    def length(self) -> int:
        return CHANNEL_COUNTS[self.channels] * sum(PART_LENGTHS[part] for part in self.parts)


class WordRecipe(BaseModel):
    """Sizes are pixels of `mpp` µm. Grid point i lies on pixel i * step_px + step_px // 2."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    types: tuple[FeatureType, ...] = Field(min_length=1, max_length=16)
    step_px: Literal[2, 3, 4, 6, 8, 12]
    modality: Modality = "he"
    mpp: float = Field(default=ANALYSIS_MPP, ge=0.05, le=10)
    normalise_stain: bool = False
    """Describe a nuclear and a cytoplasm channel of standard strength, instead of the colours."""
    network: str | None = None
    """The name of the network whose features are described."""

    @model_serializer(mode="wrap")
    def _as_in_version_1(self, serialise: Callable[["WordRecipe"], dict[str, Any]]) -> dict[str, Any]:
        return {name: value for name, value in serialise(self).items() if value is not None}

    @model_validator(mode="after")
    def _one_source(self) -> "WordRecipe":
        if any(("network" in kind.parts) != (self.network is not None) for kind in self.types):
            raise ValueError("only a network gives a network's features")
        return self

    @property
    def format_version(self) -> int:
        """The oldest of a model's file that can hold it."""
        return 3 if "context" in self.types[0].parts else 2 if self.network else 1

    def downsample_for(self, slide: "Slide") -> float:
        """Image pixels per analysis pixel. Raises if these features make no sense on the slide."""
        check_stain(slide, self.modality)
        return analysis_downsample(slide, self.mpp)


def check_stain(slide: "Slide", modality: Modality) -> None:
    """A bright-field stain that was only guessed from its colours rules no other out."""
    is_guess = slide.stain_family in ("he", "hdab", "other") and slide.options.modality is None
    if slide.stain_family != modality and (not is_guess or modality == "fluorescence"):
        raise CfmError(
            f"{slide.name}: its stain is {MODALITY_NAMES[slide.modality]}, but the model needs "
            f"{MODALITY_NAMES[modality]}. Choose or train a model for this stain, or correct "
            "the image's stain."
        )


def analysis_downsample(slide: "Slide", mpp: float = ANALYSIS_MPP) -> float:
    """Image pixels per analysis pixel. Raises if the image is too coarse to show cells."""
    if slide.mpp is None:
        return 1.0
    if slide.mpp > COARSEST_MPP:
        raise CfmError(
            f"{slide.name}: at {slide.mpp:g} µm per pixel it is too coarse to show cells (the limit is "
            f"{COARSEST_MPP:g}). Use a scan at 10x or more, or correct the pixel size."
        )
    downsample = mpp / slide.mpp
    return 1.0 if abs(downsample - 1) <= 0.02 else downsample  # resampling would only blur


def shared_modality(slides: "list[Slide]") -> Modality:
    """The stain that a model of these slides has: one that a user named goes before the commonest guess."""
    guesses = [slide.stain_family for slide in slides]
    return next(
        (slide.stain_family for slide in slides if slide.options.modality), max(guesses, key=guesses.count)
    )
