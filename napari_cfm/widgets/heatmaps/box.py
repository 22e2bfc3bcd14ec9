"""How heatmaps are made and how they look. The legend on the image chooses among them."""

from __future__ import annotations

from functools import partial
from typing import Any

from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import Button, Pane, column
from napari_cfm.widgets.controllers.analysis import Analyser
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.heatmaps.cache_box import CacheBox
from napari_cfm.widgets.heatmaps.state import HeatmapChoice

_METHODS = {
    "cell": "The cell model",
    "learnt": "Your tile classifiers, with learnt words",
    "fast": "Your tile classifiers, the paper's, fast",
    "paper": "Your tile classifiers, the paper's",
}


class HeatmapBox(Pane):
    def __init__(self, results: Results, layers: HeatmapLayers, analyser: Analyser) -> None:
        super().__init__()
        self._results, self._layers, self.state = results, layers, HeatmapChoice()
        self.choice, self.look, self.cache = Form(self.state), Form(layers.state), CacheBox(results.session)
        self._again = Button(
            "Map the whole slide",
            lambda: analyser.map(results.require().heatmap_models),
            "Until then, the view is mapped as you zoom in.",
        )
        column(self.choice, self.look, self._again, self.cache, on=self)
        self.choice.edited.connect(
            lambda name, value: results.session.attempt(partial(self._change, name, value))
        )
        self.follow(results.changed, layers.changed)

    def showEvent(self, event: Any) -> None:
        self.cache.refresh()
        self.refresh()

    def _change(self, name: str, value: str) -> None:
        image, study = self._results.require(), self._results.workspace.study()
        methods = study.recipe.heatmap_methods | {image.slide.stain_family: value}
        study.change_recipe(**{"heatmap_view": value} if name == "view" else {"heatmap_methods": methods})

    def refresh(self) -> None:
        if (image := self._results.image) is None:
            return
        stain, heatmaps = image.slide.stain_family, self._results.session.heatmaps
        methods = dict.fromkeys(["cell", *image.shelf.methods(stain)])
        self.choice.offer("method", {_METHODS[each]: each for each in methods})
        self.state.update(
            method=image.shelf.heatmap_method(stain, image.recipe), view=image.recipe.heatmap_view
        )
        self.choice.show_fields(method=len(methods) > 1)
        targets = {name for model in image.heatmap_models for name in model.card.targets}
        self._again.setVisible(
            image.slide.is_whole_slide and bool(self._layers.stale or targets - set(heatmaps))
        )
