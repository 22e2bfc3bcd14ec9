"""Which organ the project is of, and which model names its cells."""

from dataclasses import dataclass

from napari_cfm.models.organs import ORGAN_CHOICES
from napari_cfm.results.recipe import STARTER
from napari_cfm.widgets.common.state import Settings, setting


@dataclass(eq=False)
class ModelState(Settings):
    organ: str = setting("", "Organ", ORGAN_CHOICES)
    model: str = setting(STARTER, "Model", {})
