"""The Analyse tab: the headline figures, then Teach, Check and Why here?, or else what suits the
image's stain.
"""

from __future__ import annotations

from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QPushButton, QSizePolicy, QWidget

from napari_cfm.results.kinds import CHANNELS, IHC_SCORE
from napari_cfm.widgets.check.pane import CheckPane
from napari_cfm.widgets.common.overlays import Stage
from napari_cfm.widgets.common.parts import Fold, Page, Pane, accordion, column, plain_tooltip, row
from napari_cfm.widgets.compartments.box import CompartmentBox
from napari_cfm.widgets.controllers.region_choice import region_choice
from napari_cfm.widgets.figures.all_figures import AllFigures
from napari_cfm.widgets.figures.headline import Headline
from napari_cfm.widgets.figures.region_menu import RegionMenu
from napari_cfm.widgets.figures.save_menu import SaveMenu
from napari_cfm.widgets.heatmaps.box import HeatmapBox
from napari_cfm.widgets.models.box import ModelBox
from napari_cfm.widgets.scores.ihc_box import IhcBox
from napari_cfm.widgets.scores.phenotype_box import PhenotypeBox
from napari_cfm.widgets.shell.assembly import Controllers
from napari_cfm.widgets.teach.gallery import NamingGallery
from napari_cfm.widgets.teach.pane import TeachPane
from napari_cfm.widgets.teach.trainer import Trainer
from napari_cfm.widgets.tissue.box import TissueBox
from napari_cfm.widgets.tissue.controller import TissueView
from napari_cfm.widgets.why.pane import WhyHere

_TITLES: dict[Stage, str] = {"teach": "Teach", "check": "Check", "why": "Why here?"}
_TOOLTIPS = {
    "teach": "Mark cells on your own tissue, and train the model on them.",
    "check": "Correct a figure from a few random squares, and get its 95% interval.",
    "why": "See which pixels speak for and against a class at one spot.",
}


class AnalyseTab(Pane):
    stage_changed = QtSignal()

    def __init__(self, parts: Controllers) -> None:
        super().__init__()
        self._results = results = parts.results
        self._opened: Stage = "analyse"
        self.region, self.headline = (
            region_choice(parts.regions),
            Headline(results, parts.regions, parts.analyser),
        )
        self.region_menu, self.save_menu = (
            RegionMenu(results, parts.regions),
            SaveMenu(results, parts.regions, parts.heatmaps),
        )
        self.trainer = Trainer(results)
        gallery = NamingGallery(results, self.trainer, parts.regions, parts.marking, parts.pointer)
        self.teach = TeachPane(results, self.trainer, parts.marking, parts.heatmaps, gallery)
        self.check = CheckPane(results, parts.regions, parts.pointer)
        self.why = WhyHere(results, parts.heatmaps, parts.pointer, self.trainer.lesson)
        self.compartments = CompartmentBox(results, parts.pointer)
        self.folds = {
            "score": Fold("Marker and thresholds", IhcBox(results, parts.regions, parts.pointer)),
            "phenotypes": Fold(
                "Thresholds and phenotypes", PhenotypeBox(results, parts.outlines, parts.images)
            ),
            "figures": Fold("All figures", AllFigures(results, parts.regions)),
            "compartments": Fold("Compartments", self.compartments),
            "heatmaps": Fold("Heatmaps", HeatmapBox(results, parts.heatmaps, parts.analyser)),
            "tissue": TissueBox(TissueView(parts.session, parts.opener, parts.heatmaps, parts.pointer)),
            "model": Fold("Organ and model", ModelBox(results)),
        }
        self._pages: dict[Stage, QWidget] = {
            "analyse": accordion(*self.folds.values()),
            "teach": self.teach,
            "check": self.check,
            "why": self.why,
        }
        self.buttons = {stage: self._button(stage) for stage in _TITLES}
        self._below = Page()
        self._below.fill(*self._pages.values())
        top = column(
            row(self.region, self.region_menu, self.save_menu),
            self.headline,
            row(*self.buttons.values()),
            spacing_px=4,
        )
        top.setContentsMargins(4, 4, 4, 0)
        top.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
        column(top, self._below, on=self, spacing_px=0)
        self.follow(results.changed)
        self.folds["compartments"].toggled.connect(self.stage_changed)
        self.open("analyse")

    @property
    def stage(self) -> Stage:
        fold = self.folds["compartments"]
        return (
            "compartments"
            if self._opened == "analyse" and fold.is_open and not fold.isHidden()
            else self._opened
        )

    def _button(self, stage: Stage) -> QPushButton:
        button = QPushButton(_TITLES[stage])
        button.setCheckable(True)
        button.setToolTip(plain_tooltip(_TOOLTIPS[stage]))
        button.setStyleSheet(
            "QPushButton { font-weight: bold; padding: 6px; } QPushButton:checked "
            "{ background: #2f6fb5; color: white; }"
        )
        button.clicked.connect(lambda is_on: self.open(stage if is_on else "analyse"))
        return button

    def open(self, stage: Stage) -> None:
        self._opened = stage
        for each, button in self.buttons.items():
            button.setChecked(each == stage)
        for each, page in self._pages.items():
            if each != stage:
                page.hide()
        self.stage_changed.emit()
        self._pages[stage].show()
        if stage == "why":
            self.why.start_picking()

    def refresh(self) -> None:
        image = self._results.image
        for widget in (self._below, *self.buttons.values()):
            widget.setEnabled(image is not None)
        self.folds["score"].setVisible(image is not None and image.score_kind is IHC_SCORE)
        self.folds["phenotypes"].setVisible(image is not None and image.score_kind is CHANNELS)
        self.folds["heatmaps"].setVisible(image is not None and bool(image.heatmap_models))
        self.folds["compartments"].setVisible(image is not None and image.slide.modality == "he")
        self.stage_changed.emit()
