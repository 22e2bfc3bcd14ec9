"""Which local features are computed, where, and on what kind of image."""

from typing import TYPE_CHECKING, Literal

from pydantic import BaseModel, ConfigDict, Field

from napari_cfm.base.errors import CfmError
from napari_cfm.slides.options import MODALITY_NAMES, Modality

if TYPE_CHECKING:
    from napari_cfm.slides.slide import Slide

Part = Literal["sift", "gnq", "ciq"]
ChannelSet = Literal["rgb", "red-blue", "opponent", "grey", "nuclear", "fluorescence"]

ANALYSIS_MPP = 0.5
COARSEST_MPP = 2.5  # a lymphocyte is then three pixels wide
PART_LENGTHS: dict[Part, int] = {"sift": 128, "gnq": 18, "ciq": 18}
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


class Recipe(BaseModel):
    """Sizes are pixels of `mpp` µm. Grid point i lies on pixel i * step_px + step_px // 2."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    types: tuple[FeatureType, ...] = Field(min_length=1, max_length=16)
    step_px: Literal[2, 3, 4, 6, 8, 12]
    modality: Modality = "he"
    mpp: float = Field(default=ANALYSIS_MPP, ge=0.05, le=10)
    normalise_stain: bool = False
    """Describe a nuclear and a cytoplasm channel of standard strength, instead of the colours."""

    def downsample_for(self, slide: "Slide") -> float:
        """Image pixels per analysis pixel. Raises if these features make no sense on the slide."""
        # Colour does not tell bright-field stains apart, so "H&E" as a mere guess rules nothing out.
        is_guess = slide.modality == "he" and slide.options.modality is None
        if slide.modality != self.modality and (not is_guess or self.modality == "fluorescence"):
            raise CfmError(
                f"{slide.name}: its stain is {MODALITY_NAMES[slide.modality]}, but the model needs "
                f"{MODALITY_NAMES[self.modality]}. Choose or train a model for this stain, or correct "
                "the image's stain."
            )
        if slide.mpp is None:
            return 1.0
        if slide.mpp > COARSEST_MPP:
            raise CfmError(
                f"{slide.name}: at {slide.mpp:g} µm per pixel it is too coarse to show cells (the limit is "
                f"{COARSEST_MPP:g}). Use a scan at 10x or more, or correct the pixel size."
            )
        downsample = self.mpp / slide.mpp
        return 1.0 if abs(downsample - 1) <= 0.02 else downsample  # resampling would only blur


def shared_modality(slides: "list[Slide]") -> Modality:
    """The stain that a model of these slides has: one that a user named goes before a guess."""
    return next((slide.modality for slide in slides if slide.options.modality), slides[0].modality)
