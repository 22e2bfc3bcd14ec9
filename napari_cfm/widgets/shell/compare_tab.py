"""The Compare tab: IHC and spots beside the heatmaps, markers, the Quadrat test and the cohort."""

from __future__ import annotations

from collections.abc import Callable

from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QWidget

from napari_cfm.models.model import Model
from napari_cfm.widgets.cohort.markers import MarkerBox
from napari_cfm.widgets.cohort.measurements import MeasurementBox
from napari_cfm.widgets.cohort.tab import CohortTab
from napari_cfm.widgets.common.overlays import Stage
from napari_cfm.widgets.common.parts import Button, Fold, accordion, column
from napari_cfm.widgets.ihc.box import SectionBox
from napari_cfm.widgets.ihc.landmarks import Landmarks
from napari_cfm.widgets.shell.assembly import Controllers


class CompareTab(QWidget):
    stage_changed = QtSignal()

    def __init__(self, parts: Controllers, open_quadrats: Callable[[], object]) -> None:
        super().__init__()
        results = parts.results
        self.ihc = SectionBox(
            parts.sections, parts.views, parts.heatmaps, Landmarks(parts.sections, parts.views)
        )
        self.measurements = MeasurementBox(results, parts.spots, parts.heatmaps, parts.views, parts.sections)
        self.markers = MarkerBox(results, parts.analyser, parts.heatmaps)
        self.cohort = CohortTab(results, parts.analyser)
        self.folds = {
            "ihc": Fold("An IHC section beside the heatmaps", self.ihc, is_open=True, major=True),
            "markers": Fold(
                "Marker heatmaps and measured spots", column(self.markers, self.measurements), major=True
            ),
            "cohort": Fold("A cohort with a table of values", self.cohort, major=True),
        }
        tooltip = "Do two maps fall on the same places, such as the cancer heatmap and the IHC's stain?"
        quadrats = Button("Quadrat test of co-localisation", open_quadrats, tooltip)
        column(quadrats, accordion(*self.folds.values()), on=self)
        for fold in self.folds.values():
            fold.toggled.connect(self.stage_changed)
        for source in (self.measurements, self.cohort.learning):
            source.trained.connect(self._trained)

    @property
    def stage(self) -> Stage:
        return "marker" if self.folds["markers"].is_open or self.folds["cohort"].is_open else "ihc"

    def _trained(self, model: Model) -> None:
        self.folds["markers"].set_open(True)
        self.markers.take(model)
