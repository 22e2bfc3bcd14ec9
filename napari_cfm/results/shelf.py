"""A project's models, side by side, and which of them a recipe chooses for a stain."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from napari_cfm.models.cell.starter import starter_for
from napari_cfm.models.finding import can_find_cells
from napari_cfm.models.model import Model
from napari_cfm.results.recipe import STARTER, Recipe
from napari_cfm.slides.options import Modality


@dataclass(frozen=True, eq=False)
class Shelf:
    """By name, the latest last."""

    models: Mapping[str, Model] = field(default_factory=dict)

    @classmethod
    def of(cls, models: Iterable[Model]) -> "Shelf":
        return cls({f"{number} {usual_name(model)}": model for number, model in enumerate(models)})

    def with_model(self, name: str, model: Model) -> "Shelf":
        return Shelf({**{each: own for each, own in self.models.items() if each != name}, name: model})

    def cell_models(self, stain: Modality) -> dict[str, Model]:
        return {name: each for name, each in self._classifiers(stain).items() if can_find_cells(each)}

    def cell_model(self, stain: Modality, recipe: Recipe) -> Model | None:
        """None leaves the nuclei without classes."""
        own, chosen = self.cell_models(stain), recipe.cell_models.get(stain)
        if own and chosen != STARTER:
            return own.get(chosen or "") or list(own.values())[-1]
        return starter_for(stain, recipe.organ)

    def methods(self, stain: Modality) -> list[str]:
        """Of the classifiers that could make its heatmaps, the latest last."""
        latest_first = [str(each.card.method) for each in reversed(self._classifiers(stain).values())]
        return list(dict.fromkeys(latest_first))[::-1]

    def heatmap_method(self, stain: Modality, recipe: Recipe) -> str:
        methods, chosen = self.methods(stain), recipe.heatmap_methods.get(stain)
        return chosen if chosen and chosen in ("cell", *methods) else (methods or ["cell"])[-1]

    def classifiers(self, stain: Modality, recipe: Recipe) -> list[Model]:
        """Those that make its heatmaps. An IHC's own stain says more than a cell model's heatmap would."""
        method, finder = self.heatmap_method(stain, recipe), self.cell_model(stain, recipe)
        own = [each for each in self._classifiers(stain).values() if each.card.method == method]
        if method == "cell" and not (own and not self.cell_models(stain)):
            return [finder] if finder and stain != "hdab" else []
        return list({each.card.targets[0]: each for each in own}.values())

    def markers(self, stain: Modality | None = None) -> dict[str, Model]:
        """The latest model of each target."""
        return {
            each.card.targets[0]: each
            for each in self.models.values()
            if each.card.kind == "molecular" and stain in (None, each.card.modality)
        }

    def in_use(self, recipe: Recipe) -> dict[str, Model]:
        """What a saved recipe must carry."""
        chosen: list[Model | None] = [*self.markers().values()]
        for stain in {each.card.modality for each in self.models.values()}:
            chosen += [self.cell_model(stain, recipe), *self.classifiers(stain, recipe)]
        return {name: each for name, each in self.models.items() if each in chosen}

    def _classifiers(self, stain: Modality) -> dict[str, Model]:
        return {
            name: each
            for name, each in self.models.items()
            if each.card.kind != "molecular" and each.card.modality == stain
        }


def usual_name(model: Model) -> str:
    """Training the same thing again replaces a model. Any other gets a name of its own."""
    card = model.card
    if card.kind == "cell":
        return f"cells {card.modality}"
    return f"{'tiles' if card.kind == 'tile' else 'marker'} {card.targets[0]} {card.modality} {card.method}"
