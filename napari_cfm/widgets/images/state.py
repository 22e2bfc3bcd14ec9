"""What an image is, as the Images tab shows it."""

from dataclasses import dataclass

from napari_cfm.models.organs import ORGAN_CHOICES
from napari_cfm.slides.options import MODALITY_NAMES
from napari_cfm.widgets.common.state import Settings, setting

STAINS = {text: name for name, text in MODALITY_NAMES.items()}


@dataclass(eq=False)
class ImageState(Settings):
    """The fields are named as `SlideOptions` are, but time points and planes count from 1."""

    modality: str = setting("he", "Stain", STAINS)
    nuclear_channel: int = setting(0, "Nuclear channel", {})
    cytoplasm_channel: int | str = setting(0, "Cytoplasm channel", {})
    scene: int = setting(0, "Scene", {})
    time: int = setting(1, "Time point", min=1, max=100_000)
    projection: str = setting(
        "max", "Planes", {"Brightest of all planes": "max", "Mean of all planes": "mean", "One plane": "one"}
    )
    plane: int = setting(1, "Plane", min=1, max=100_000)


@dataclass(eq=False)
class Answers(Settings):
    mpp: str = setting("", "Pixel (µm)", placeholder="about 0.5 for 20x, 0.25 for 40x")
    modality: str | None = setting(None, "Stain", {"As recognised": None} | STAINS)
    organ: str = setting("", "Organ", ORGAN_CHOICES)
    patient: str = setting("", "Patient", placeholder="if all are of one, to pool them")
