"""Warning when an image is unlike those that a model was trained on."""

import numpy as np

from napari_cfm.features.appearance import ASPECTS, appearance
from napari_cfm.models.model import Model
from napari_cfm.slides.slide import Slide


def unfamiliarity_warning(model: Model, slide: Slide) -> str | None:
    """A warning, or None. It compares colour, strength, sharpness and size, not the kind of tissue."""
    known = model.vocabulary.appearance
    if known is None:
        return None
    look = appearance(slide, model.downsample_for(slide))
    if np.isnan(look).any():
        return f"{slide.name} shows no stained tissue, so its results mean nothing."
    differences = [
        aspect.if_lower if value < low else aspect.if_higher
        for aspect, value, low, high in zip(ASPECTS, look, *known, strict=True)
        if not low - aspect.tolerance <= value <= high + aspect.tolerance
    ]
    if not differences:
        return None
    reasons = "; ".join(dict.fromkeys(differences))
    return (
        f"{slide.name} is unlike the images that the model was trained on: {reasons}. "
        "Check its pixel size and stain, and mark some of its cells before you trust the result."
    )
