"""The Quadrat dock: prediction and IHC next to each other."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from qtpy.QtCore import QSize, QTimer
from qtpy.QtWidgets import QCheckBox, QSizePolicy, QWidget

from napari_cfm.sections.signals import IHC, PREDICTION
from napari_cfm.quadrats.display import quadrat_picture
from napari_cfm.widgets.cells.stale_note import StaleNote
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.parts import (
    PANEL_WIDTH_PX,
    Button,
    Fold,
    Label,
    Page,
    column,
    listen,
    reveal,
    row,
)
from napari_cfm.widgets.common.plot import Plot
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.ihc.sections import Sections
from napari_cfm.widgets.ihc.views import ON_IHC, OVERLAY, Views
from napari_cfm.widgets.quadrat.report_button import ReportButton
from napari_cfm.widgets.quadrat.result import ResultView
from napari_cfm.widgets.quadrat.state import NO_MAP
from napari_cfm.widgets.quadrat.testing import MAP_FIELDS, QuadratTesting
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.regions.fields import AreaField
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.overlays import Overlays
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import session_for
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    from napari.components import ViewerModel
    from napari.layers import Image

    from napari_cfm.quadrats.comparison import Comparison


class QuadratPanel(QWidget):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__()
        self.session = session = session_for(napari_viewer)
        self._sections, self._views = session.service(Sections), session.service(Views)
        self._regions, self._overlays = session.service(Regions), session.service(Overlays)
        self.testing = testing = session.service(QuadratTesting)
        self._in_front = PREDICTION
        self.layers: dict[str, Image] = {}

        self.columns = {title: ResultView(title) for title in MAP_FIELDS}
        self.maps = {title: Form(testing.state, *names) for title, names in MAP_FIELDS.items()}
        self.area, self.size_form = AreaField(session), Form(testing.state, "side", "unit")
        self.more = Form(testing.state, "on_tissue_only", "threshold", "share")
        hint = (
            "A quadrat holds a signal where more than this share of it is above the threshold. "
            "The threshold for DAB is in step 6, under Stains."
        )
        self.run_button = Button("Run the test", self.run, primary=True)
        self.bar = JobBar(session)
        self.stale = StaleNote(session, "The test is", testing.changes, self.run, self.bar)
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
            ReportButton(session),
        )
        page = Page()
        more = Fold("More settings", column(self.more, Label(hint, "hint")))
        page.fill(
            *self.maps.values(), self.area, self.size_form, more, self.run_button, self.bar, self._results
        )
        column(page, on=self)
        self.setMinimumWidth(PANEL_WIDTH_PX)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._connect()
        self._sections.wake()
        self._show()

    def sizeHint(self) -> QSize:
        return QSize(PANEL_WIDTH_PX, 640)

    def showEvent(self, event: Any) -> None:
        self._refresh()

    def _connect(self) -> None:
        session = self.session
        self._soon = QTimer(self)
        self._soon.setSingleShot(True)
        self._soon.timeout.connect(self._refresh)
        for title, each in self.columns.items():
            each.cell_clicked.connect(partial(self._highlight, title))
        self.is_drawn.toggled.connect(self._show_layers)
        sources = (
            session.heatmap_changed,
            self._sections.settings_changed,
            session.service(Results).channels.changed,
        )
        for signal in (
            *sources,
            self._regions.changed,
            self.testing.changed,
            session.service(Workspace).changed,
        ):
            listen(self, signal, self._refresh_soon)
        listen(self, session.slide_changed, self._refresh)
        listen(self, self.testing.slot.changed, self._show)
        listen(self, self._views.changed, self._show_layers)

    def _refresh_soon(self, *_: object) -> None:
        self._soon.start(0 if self.isVisible() else 300)

    def _refresh(self) -> None:
        if self.session.closed:
            return
        names = list(self.testing.signals())
        for title, fields in MAP_FIELDS.items():
            for field in fields:
                self.maps[title][field].offer(NO_MAP | {name: name for name in names})
            self.maps[title].follow()
        self.testing.choose_usual(names)
        waiting = self._regions.waits_for()
        if not waiting and len(names) < 2:
            waiting = "Two maps are needed: make heatmaps, open an IHC section, or mark cells."
        self.run_button.wait_for(
            waiting or (None if self.testing.pairs else "Choose the two maps to compare.")
        )
        self.stale.refresh()

    def run(self) -> None:
        def done() -> None:
            if self._views.panes:
                self._views.set(view="side" if self._views.section else "off")
            if self._overlays.belongs("heatmap"):  # its colours would mix with the quadrats'
                self.session.service(HeatmapLayers).show_only(None)
            reveal(self._results)

        self._refresh()
        self.testing.run(self.bar, done)

    @property
    def _comparisons(self) -> list[Comparison]:
        return self.testing.slot.value.comparisons if self.testing.slot.value else []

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
        self._refresh()

    def _highlight(self, title: str) -> None:
        self._in_front = title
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
                self._overlays.add(layer, "quadrats")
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
        from napari_cfm.base.tables import write_rows
        from napari_cfm.report.quadrat_figures import quadrat_rows

        if path := dialogs.save_file("Save the table", "quadrat.csv", "Tables (*.csv *.xlsx)"):
            write_rows(path, *quadrat_rows(self._comparisons))

    def _save_figure(self) -> None:
        from napari_cfm.report.figures import save_figure
        from napari_cfm.report.quadrat_figures import sensitivity_figure

        slide, comparisons = self.session.slide, self._comparisons
        if slide and (path := dialogs.save_file("Save the figure", "quadrat.png", "Figures (*.png *.svg)")):
            self.bar.run("Saving", lambda _: save_figure(sensitivity_figure(comparisons, slide.mpp), path))
