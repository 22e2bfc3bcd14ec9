"""A project's recipe: every choice that decides its figures, apart from each image's own settings."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from napari_cfm.base.errors import CfmError
from napari_cfm.project.attachments import IHC_SETTINGS, PHENOTYPE_SETTINGS, USES_STARTER
from napari_cfm.scores.phenotypes import PhenotypeSettings
from napari_cfm.scores.settings import IhcSettings

RECIPE_VERSION = 1
STARTER = "starter"
_OWN_SETTINGS = {"ihc": IHC_SETTINGS, "phenotypes": PHENOTYPE_SETTINGS}


class Recipe(BaseModel):
    """Stains are the names of `--modality`, with "hdab" for all IHC.

    Attributes:
        organ: blank until it is given.
        cell_models: for a stain, the name of the project's model that names its cells, or "starter". By
            default it is the latest.
        heatmap_methods: for a stain, the method of the classifiers that make its heatmaps. By default it is
            that of the latest.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    version: int = Field(default=RECIPE_VERSION, le=RECIPE_VERSION)
    organ: str = Field(default="", max_length=60)
    cell_models: dict[str, str] = {}
    heatmap_methods: dict[str, str] = {}
    heatmap_view: Literal["model", "paper", "lrp"] = "model"
    ihc: IhcSettings = IhcSettings()
    phenotypes: PhenotypeSettings = PhenotypeSettings()

    def changed(self, **changes: Any) -> "Recipe":
        """It also takes the fields of `ihc`, and `cutoffs` and `rules` for the phenotypes."""
        values = self.model_dump()
        for name, value in changes.items():
            if name in IhcSettings.model_fields:
                values["ihc"][name] = value
            elif name in ("cutoffs", "rules"):
                values["phenotypes"]["thresholds" if name == "cutoffs" else "phenotypes"] = value
            else:
                values[name] = value
        try:
            return Recipe(**values)
        except ValidationError as error:
            first = error.errors()[0]
            where = " ".join(map(str, first["loc"]))
            raise CfmError(
                f"{first['input']!r} is not possible for a recipe's {where}. {first['msg']}."
            ) from None

    def for_image(self, data: Mapping[str, Any]) -> "Recipe":
        """With the departures that an image's `data` holds."""
        recipe = self
        for name, key in _OWN_SETTINGS.items():
            if isinstance(own := data.get(key), dict):
                with suppress(CfmError):
                    recipe = recipe.changed(**{name: own})
        return (
            recipe.changed(cell_models=self.cell_models | {"he": STARTER})
            if data.get(USES_STARTER)
            else recipe
        )

    def departures(self, own: "Recipe") -> dict[str, Any]:
        """The image's data that `for_image` turns into `own`."""
        return {
            key: None
            if getattr(own, name) == getattr(self, name)
            else getattr(own, name).model_dump(mode="json")
            for name, key in _OWN_SETTINGS.items()
        }


def read_recipe(content: bytes, name: str) -> Recipe:
    try:
        values = json.loads(content)
        if values["version"] > RECIPE_VERSION:
            raise CfmError(f"{name}: this recipe was saved by a newer napari-cfm. Upgrade to use it.")
        return Recipe(**values)
    except (ValueError, TypeError, KeyError, RecursionError) as error:
        raise CfmError(f"{name}: this recipe is damaged. Use a copy, or make its choices again.") from error
