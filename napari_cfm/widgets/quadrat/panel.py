"""The Quadrat dock: prediction and IHC next to each other."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, cast

from qtpy.QtWidgets import QCheckBox

from napari_cfm.base.table_writing import write_rows
from napari_cfm.quadrats.comparison import Comparison
from napari_cfm.quadrats.display import quadrat_picture
from napari_cfm.report.figures import save_figure
from napari_cfm.report.quadrat_figures import quadrat_rows, sensitivity_figure
from napari_cfm.results.stamps import out_of_date
from napari_cfm.sections.signals import IHC, PREDICTION
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import (
    Button,
    Fold,
    Label,
    Pane,
    column,
    form,
    listen,
    reveal,
    row,
)
from napari_cfm.widgets.common.plot import Plot
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.region_choice import region_choice
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.saving import save_as
from napari_cfm.widgets.controllers.views import ON_IHC, OVERLAY, Views
from napari_cfm.widgets.quadrat.result import ResultView
from napari_cfm.widgets.quadrat.state import NO_MAP
from napari_cfm.widgets.quadrat.testing import MAP_FIELDS, QuadratTesting

if TYPE_CHECKING:
    from napari.layers import Image


class QuadratPanel(Pane):
    def __init__(
        self, testing: QuadratTesting, regions: Regions, views: Views, heatmaps: HeatmapLayers
    ) -> None:
        super().__init__()
        self.session, self.testing, self._views, self._heatmaps = testing.session, testing, views, heatmaps
        self._overlays, self._shown = self.session.overlays, cast(object, ())
        self._in_front = PREDICTION
        self.layers: dict[str, Image] = {}

        self.columns = {title: ResultView(title) for title in MAP_FIELDS}
        self.maps = {title: Form(testing.state, *names) for title, names in MAP_FIELDS.items()}
        self.area, self.size_form = region_choice(regions), Form(testing.state, "side", "unit")
        self.more = Form(testing.state, "on_tissue_only", "threshold", "share")
        hint = (
            "A quadrat holds a signal where more than this share of it is above the threshold. "
            "The threshold for DAB is under Compare, Stains."
        )
        self.run_button = Button("Run the test", self.run, primary=True)
        self.stale = Label(tone="warning")
        self.is_drawn = QCheckBox("Colour the quadrats on the image")
        self.is_drawn.setChecked(True)
        self.plot = Plot(250)
        saving = row(
            Button("Save table…", self._save_table, "As CSV or xlsx."),
            Button("Save figure…", self._save_figure, "The plot, as PNG or SVG."),
        )
        self._results = column(
            self.stale,
            *self.columns.values(),
            self.is_drawn,
            Label("Does the result depend on the settings?", "heading"),
            self.plot,
            Label("Grey bars mark your settings. Below the dashed line, a result is significant.", "hint"),
            saving,
        )
        more = Fold("More settings", column(self.more, Label(hint, "hint")))
        column(
            *self.maps.values(),
            form({"Region": self.area}),
            self.size_form,
            more,
            self.run_button,
            self._results,
            on=self,
        )
        for title, each in self.columns.items():
            each.cell_clicked.connect(partial(self._highlight, title))
        for fields in (*self.maps.values(), self.size_form, self.more):
            fields.edited.connect(lambda name, _: testing.edited(name))
        self.is_drawn.toggled.connect(self._show_layers)
        self.follow(testing.changed)
        listen(self, views.changed, self._show_layers)

    def refresh(self) -> None:
        if self.testing.tests is not self._shown:
            self._shown = self.testing.tests
            self._show()
        names = list(self.testing.signals())
        for title, fields in MAP_FIELDS.items():
            for field in fields:
                self.maps[title][field].offer(NO_MAP | {name: name for name in names})
            self.maps[title].follow()
        self.testing.choose_usual(names)
        waiting = (
            "Two maps are needed: analyse the image, open an IHC section or spots, or mark cells."
            if len(names) < 2
            else None
        )
        self.run_button.wait_for(
            waiting or (None if self.testing.pairs else "Choose the two maps to compare.")
        )
        stale = out_of_date("The test is", self.testing.changes())
        self.stale.say(" ".join(filter(None, [stale, *self.testing.doubts()])))

    def run(self) -> None:
        def done() -> None:
            self._make_room()
            reveal(self._results)

        self.testing.run(done)

    def _make_room(self) -> None:
        if self._views.panes:
            self._views.set(view="side" if self._views.section else "off")
        self._overlays.enter("ihc")
        self._heatmaps.show_only(None)  # its colours would mix with the quadrats'

    @property
    def _comparisons(self) -> list[Comparison]:
        return self.testing.tests.comparisons if self.testing.tests else []

    def _show(self) -> None:
        comparisons = {each.title: each for each in self._comparisons}
        self._in_front = next(iter(comparisons), PREDICTION)
        for title, each in self.columns.items():
            each.show_comparison(comparisons.get(title))
        self._results.setVisible(bool(comparisons))
        if comparisons and self.session.slide is not None:
            from napari_cfm.report.quadrat_figures import draw_sensitivity

            draw_sensitivity(self.plot.figure, self._comparisons, self.session.slide.mpp)
            self.plot.draw_idle()
        self._paint()

    def _highlight(self, title: str) -> None:
        self._in_front = title
        self._make_room()
        self.is_drawn.setChecked(True)
        self._paint()

    def _paint(self) -> None:
        from napari.layers import Image

        for title, each in self.columns.items():
            layer = self.layers.pop(title, None)
            if each.result is None:
                self.session.remove_layer(layer)
                continue
            pixels, downsample = quadrat_picture(each.result, each.highlighted)
            place = downsample, each.result.window[:2]
            if layer is None or layer not in self.session.viewer.layers:
                look = {"name": f"quadrats: {title}", "rgb": True, "blending": "translucent_no_depth"}
                layer = Image(
                    pixels,
                    metadata={OVERLAY: True, ON_IHC: title == IHC},
                    **look,
                    **self.session.placement(*place),
                )
                self._overlays.add(layer, "ihc")
            else:
                layer.data = pixels
            self.layers[title] = self.session.add_layer(layer, *place)
        self._show_layers()

    def _show_layers(self) -> None:
        """Side by side each section has its own quadrats; else those of the table clicked last are shown."""
        if not self._views.panes:
            for title, layer in self.layers.items():
                is_wanted = self._views.is_side_by_side or title == self._in_front
                self._overlays.set_visible(layer, self.is_drawn.isChecked() and is_wanted)

    def _save_table(self) -> None:
        rows = quadrat_rows(self._comparisons)
        save_as(self.session, "quadrat.csv", "Tables (*.csv *.xlsx)", lambda path, _: write_rows(path, *rows))

    def _save_figure(self) -> None:
        comparisons, mpp = self._comparisons, self.session.slide.mpp if self.session.slide else None
        save_as(
            self.session,
            "quadrat.png",
            "Figures (*.png *.svg)",
            lambda path, _: save_figure(sensitivity_figure(comparisons, mpp), path),
        )
