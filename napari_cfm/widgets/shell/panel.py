"""The two docks that napari knows by name: the panel with its three tabs, and the Quadrat test."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QDockWidget, QSizePolicy, QTabWidget, QVBoxLayout, QWidget

from napari_cfm.widgets.canvas.display import Display
from napari_cfm.widgets.canvas.legend import Legend
from napari_cfm.widgets.canvas.navigator import Navigator
from napari_cfm.widgets.canvas.toolbar import Toolbar
from napari_cfm.widgets.common.footer import Footer
from napari_cfm.widgets.common.napari_private import canvas_widget, main_window
from napari_cfm.widgets.common.overlays import Stage
from napari_cfm.widgets.common.parts import PANEL_WIDTH_PX, Button, Docked, Page, column, listen
from napari_cfm.widgets.common.pointer import Shape
from napari_cfm.widgets.controllers.opener import DropFilter
from napari_cfm.widgets.images.about import AboutImage
from napari_cfm.widgets.images.tab import ImagesTab
from napari_cfm.widgets.shell.analyse_tab import AnalyseTab
from napari_cfm.widgets.shell.assembly import controllers_of
from napari_cfm.widgets.shell.manual import Manual
from napari_cfm.widgets.table.dock import TABLE_NAME, TableDock

if TYPE_CHECKING:
    from napari.components import ViewerModel

    from napari_cfm.widgets.shell.compare_tab import CompareTab

PANEL_NAME, QUADRAT_NAME = "Pathology panel", "Quadrat test"
_PAGE_KEYS = {Qt.Key.Key_PageDown: 1, Qt.Key.Key_PageUp: -1}


class _SideDock(Docked):
    def __init__(self, viewer: ViewerModel) -> None:
        self.parts = controllers_of(viewer)
        super().__init__(self.parts.session)
        self.setMinimumWidth(PANEL_WIDTH_PX)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)

    def sizeHint(self) -> QSize:
        return QSize(PANEL_WIDTH_PX, 640)

    def keyPressEvent(self, event: Any) -> None:
        """The canvas' keys also work while a button has the focus."""
        if event.key() in _PAGE_KEYS:
            self.parts.workspace.step(_PAGE_KEYS[event.key()])
        elif event.matches(QKeySequence.StandardKey.Undo):
            self.session.attempt(self.parts.marking.undo)
        else:
            super().keyPressEvent(event)


class Panel(_SideDock):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(napari_viewer)
        session, parts = self.session, self.parts
        about = AboutImage(session, parts.opener, parts.images)
        self.images = ImagesTab(parts.results, parts.adder, parts.rows, about, self._analyse_all)
        self.analyse = AnalyseTab(parts)
        self._compare: CompareTab | None = None
        self._table: TableDock | None = None
        self._pages = {"Images": Page(), "Analyse": self.analyse, "Compare": Page()}
        cast(Page, self._pages["Images"]).fill(self.images)
        self.tabs = QTabWidget()
        for title, page in self._pages.items():
            self.tabs.addTab(page, title)
        table = Button("Table", self.table, "The figures of all images, regions and patients.")
        self.footer = Footer(session, table, Button("Help", self.help))
        column(self.tabs, self.footer, on=self, spacing_px=2)
        self.setAcceptDrops(True)
        DropFilter(parts.opener, self)
        self.tabs.currentChanged.connect(self._enter_stage)
        self.analyse.stage_changed.connect(self._enter_stage)
        self.images.done.connect(lambda: self.show_tab("Analyse"))
        listen(self, parts.workspace.changed, self.footer.drop_settled)
        listen(self, parts.workspace.joined, self._lead_on)
        listen(self, parts.adder.added, lambda: self.show_tab("Images"))
        self.analyse.teach.marks.importer.asking.connect(self._show_import)
        listen(self, parts.regions.picked, self._show_figures)
        if (canvas := canvas_widget(session.viewer)) is not None:
            self._furnish(canvas)

    def _furnish(self, canvas: QWidget) -> None:
        session, parts = self.session, self.parts
        tools: dict[str, Callable[[], object]] = {
            "Move": self._put_tools_down,
            "Mark": self._mark,
            "Rectangle": partial(self._draw_region, "rectangle"),
            "Polygon": partial(self._draw_region, "polygon"),
            "Brush": self._brush,
        }
        self.toolbar = Toolbar(session, canvas, parts.pointer, tools)
        self.legend = Legend(session, canvas, parts.heatmaps, parts.pointer, parts.views)
        self.navigator = Navigator(session, canvas, Display(session, canvas, parts.images))

    def show_tab(self, title: str) -> None:
        self.tabs.setCurrentWidget(self._pages[title])

    def open(self, stage: Stage) -> None:
        """Show a part of the Analyse tab."""
        self.show_tab("Analyse")
        self.analyse.open(stage)

    @property
    def compare(self) -> CompareTab:
        """It is built when it is first needed, since its plots are slow to import."""
        if self._compare is None:
            from napari_cfm.widgets.shell.compare_tab import CompareTab

            self._compare = CompareTab(self.parts, self.quadrats)
            self._compare.stage_changed.connect(self._enter_stage)
            cast(Page, self._pages["Compare"]).fill(self._compare)
        return self._compare

    def table(self) -> TableDock:
        """Shown, below the image."""
        if self._table is None:
            self._table = TableDock(self.parts.results, self.parts.rows, self.parts.regions)
            if (window := main_window(self.session.viewer)) is None:
                cast(QVBoxLayout, self.layout()).insertWidget(1, self._table)
            else:
                window.setCorner(Qt.Corner.BottomRightCorner, Qt.DockWidgetArea.RightDockWidgetArea)
                self.session.viewer.window.add_dock_widget(self._table, name=TABLE_NAME, area="bottom")
            self._table.destroyed.connect(lambda: setattr(self, "_table", None))
        cast(QWidget, _dock_of(self._table) or self._table).show()
        return self._table

    def quadrats(self) -> QuadratDock:
        """In front. It shares the panel's place: a laptop has no room for two."""
        dock, widget = self.session.viewer.window.add_plugin_dock_widget("napari-cfm", QUADRAT_NAME)
        if (own := _dock_of(self)) is not None and not dock.isFloating() and not own.isFloating():
            dock.parentWidget().tabifyDockWidget(own, dock)
        self.compare.folds["ihc"].set_open(True)
        dock.show()
        dock.raise_()
        return widget

    def help(self) -> Manual:
        (manual := Manual(self)).show()
        return manual

    def offer_demo(self, start: Callable[[], object]) -> None:
        """Until an image is open."""
        button = Button("Practise on the demo", start, "Synthetic tissue, with a few cells marked.")
        cast(QVBoxLayout, self.images.layout()).insertWidget(2, button)
        listen(button, self.session.slide_changed, lambda: button.hide())

    def _enter_stage(self) -> None:
        title = self.tabs.tabText(self.tabs.currentIndex())
        self.session.overlays.enter(
            "analyse" if title == "Images" else (self.analyse if title == "Analyse" else self.compare).stage
        )

    def _lead_on(self) -> None:
        """An image that is new to the project leads to the question about it, or else to its figures."""
        if self.images.question.is_needed:
            self.show_tab("Images")
        elif self.tabs.currentIndex() == 0:
            self.show_tab("Analyse")

    def _show_import(self) -> None:
        self.open("teach")
        self.analyse.teach.folds["Import, export and keys"].set_open(True)

    def _analyse_all(self) -> None:
        self.parts.analyser.analyse_all()
        self.table()

    def _show_figures(self) -> None:
        if self.tabs.currentIndex() == 0:
            self.open("analyse")

    def _put_tools_down(self) -> None:
        self.parts.pointer.put_down()
        self.parts.marking.stop()

    def _mark(self) -> None:
        self.open("teach")
        self.parts.marking.start()

    def _draw_region(self, shape: Shape) -> None:
        if self.tabs.currentIndex() == 0 or self.session.overlays.stage in ("why", "check", "marker"):
            self.open("analyse")
        self.parts.regions.draw(shape)

    def _brush(self) -> None:
        """It marks nuclei, corrects compartments or paints a region, by the part of the panel that
        is open.
        """
        brushes: dict[str, Callable[[], object]] = {
            "teach": self.parts.marking.use_brush,
            "compartments": self.analyse.compartments.paint,
        }
        brushes.get(self.session.overlays.stage, partial(self._draw_region, "brush"))()


class QuadratDock(_SideDock):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        from napari_cfm.widgets.quadrat.panel import QuadratPanel
        from napari_cfm.widgets.quadrat.testing import QuadratTesting

        super().__init__(napari_viewer)
        parts, page = self.parts, Page()
        testing = QuadratTesting(parts.results, parts.regions, parts.sections, parts.spots, parts.views)
        self.test, self.footer = (
            QuadratPanel(testing, parts.regions, parts.views, parts.heatmaps),
            Footer(self.session),
        )
        page.fill(self.test)
        column(page, self.footer, on=self)


def _dock_of(widget: QWidget | None) -> QDockWidget | None:
    while widget is not None and not isinstance(widget, QDockWidget):
        widget = widget.parentWidget()
    return widget


def dock_panel(viewer: ViewerModel) -> Panel:
    """The viewer's panel, docked on the right if it isn't yet."""
    dock, panel = viewer.window.add_plugin_dock_widget("napari-cfm", PANEL_NAME)
    dock.show()
    return panel
