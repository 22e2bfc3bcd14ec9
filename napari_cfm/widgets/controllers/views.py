"""How the IHC, the heatmaps and the composites share the canvas. All panes follow one camera."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.base.errors import CfmError
from napari_cfm.heatmaps.colours import stops_of
from napari_cfm.project.attachments import IHC_MARKER
from napari_cfm.renderings import composites
from napari_cfm.renderings.pictures import Look, Rendering, papers_comparison, section_rendering
from napari_cfm.sections.saved import ROLES, Role
from napari_cfm.sections.section import Section
from napari_cfm.sections.signals import stained_marker, usual_marker
from napari_cfm.widgets.common.jobs import Job
from napari_cfm.widgets.common.rendering_layer import RenderingLayer
from napari_cfm.widgets.common.session import Session
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.image_layers import move_layer
from napari_cfm.widgets.controllers.pane_marks import PaneMarks, Title
from napari_cfm.widgets.controllers.sections import Sections
from napari_cfm.widgets.controllers.state import View

ON_IHC = "cfm_on_ihc"
"""True in the metadata of a layer that belongs in the IHC's pane."""
OVERLAY = "cfm_overlay"
"""True in the metadata of an image layer that the IHC must not cover."""

_WITH_IHC = ("side", "swipe", "blend")
_PANES = ("comparison", "fluorescence", "channels")
_GAP_PX = 4


def _title(rendering: Rendering) -> Title:
    if rendering.evidence_colours is None:
        return rendering.title, rendering.legend
    stops = stops_of(rendering.evidence_colours)
    return rendering.title, {"for": stops[1.0], "against": stops[-1.0]}


class Views:
    changed = Signal()

    def __init__(self, session: Session, sections: Sections, heatmaps: HeatmapLayers) -> None:
        self._session, self._sections, self._heatmaps = session, sections, heatmaps
        self._overlays = session.overlays
        self._overlays.stage_changed.connect(self._stage_changed)
        self._is_on_stage = self._overlays.belongs("ihc")
        self.view: View = "side"
        self.role: Role = "ihc"
        self.look: Look = "colour"
        self.amount = 0.5
        """Where the swipe's line is, or how much of the IHC the blend shows."""
        self.chosen_marker: str | None = None
        self.chosen_channels: list[str] = []
        self.ihc: RenderingLayer | None = None
        self.panes: list[RenderingLayer] = []
        self.marks = PaneMarks(session)
        self._given: list[Rendering] = []
        self._hidden: list[Any] = []
        self._grid_before: dict[str, Any] | None = None
        self._job: Job | None = None
        self._tidying = QTimer()
        self._tidying.setSingleShot(True)
        self._tidying.timeout.connect(self._tidy)
        self._sections.settings_changed.connect(self.redraw)
        self._sections.opened.connect(self._show_opened)
        session.heatmap_changed.connect(self._heatmap_changed)
        heatmaps.state.events.style.connect(self._heatmap_changed)
        session.slide_changed.connect(self._slide_changed, priority=10)
        session.closing.connect(lambda: self._tidying.stop())
        events, camera = session.viewer.layers.events, session.viewer.scene.camera
        for event in (events.inserted, events.removed, events.moved, events.reordered):
            event.connect(self._tidy_soon)
        for event in (camera.events.center, camera.events.zoom, session.viewer.canvas.events.size):
            event.connect(self._camera_moved)

    @property
    def section(self) -> Section | None:
        return self._sections.by_role.get(self.role)

    @property
    def marker(self) -> str | None:
        targets = list(self._session.heatmaps)
        return stained_marker(targets, self.chosen_marker, self._sections.ihc) or usual_marker(targets)

    @property
    def channels(self) -> list[str]:
        """The heatmaps of the view "channels": by default the markers, or else all."""
        targets = list(self._session.heatmaps)
        chosen = [each for each in self.chosen_channels if each in targets]
        markers = [each for each in targets if usual_marker([each])]
        return chosen or (markers if len(markers) > 1 else targets)[: len(composites.CHANNEL_COLOURS)]

    @property
    def is_side_by_side(self) -> bool:
        return self.view == "side" and self.ihc is not None

    def lacks(self, view: View) -> str | None:
        """What a view waits for."""
        if view in _WITH_IHC and self.section is None:
            return "Open an IHC section first."
        if (
            view in _PANES
            and not self._session.heatmaps
            and (view == "channels" or self._sections.ihc is None)
        ):
            return "This image has no heatmaps yet. Analyse it first."
        return None

    def set(self, **changes: Any) -> None:
        """Change `view`, `role`, `look`, `chosen_marker` or `chosen_channels`."""
        if reason := self.lacks(changes.get("view", "off")):
            raise CfmError(reason)
        for name, value in changes.items():
            setattr(self, name, value)
        if "chosen_marker" in changes and (project := self._session.project) and project.current is not None:
            with suppress(CfmError):  # a project that is only shown
                project.set_image_data(IHC_MARKER, self.chosen_marker)
        self.redraw()

    def show_given(self, renderings: list[Rendering]) -> None:
        """Other pictures side by side, until that part of the panel is left."""
        if renderings or self._given:
            self._given = renderings
            self.redraw()

    def set_amount(self, amount: float) -> None:
        self.amount = amount
        self._reveal()

    def redraw(self) -> None:
        if self._job is not None:
            self._job.cancel()
        if self.section is None:
            self.role = next(iter(self._sections.by_role), "ihc")
        section = self.section
        if self._given or not self._is_on_stage:
            self._show_panes(self._given)
        elif self.view in _PANES and not self.lacks(self.view):
            draw = self._pane_maker()
            self._job = Job(self._session, lambda _: draw(), self._show_panes).start()
        elif self.view in _WITH_IHC and section is not None:
            rendering = section_rendering(section, self.look, ROLES[self.role])
            if self.ihc is None:
                self._remove_panes()
                self.ihc = RenderingLayer(self._session, rendering)
                self.ihc.layer.metadata[ON_IHC] = True
                self._session.add_layer(self.ihc.layer)
            else:
                self.ihc.show(rendering)
            self._arrange()
        else:
            self._show_panes([])
        self.changed.emit()

    def _pane_maker(self) -> Any:
        slide, heatmaps, marker, view = (
            self._session.slide,
            dict(self._session.heatmaps),
            self.marker,
            self.view,
        )
        ihc, cytokeratin, channels = self._sections.ihc, self._sections.cytokeratin, self.channels
        colours = self._heatmaps.colours_of
        assert slide is not None

        def make() -> list[Rendering]:
            if view == "comparison":
                return papers_comparison(slide, heatmaps, marker, ihc, colours)
            if view == "channels":
                return [composites.marker_channels([heatmaps[target] for target in channels])]
            return composites.fluorescence_pair(heatmaps, marker, ihc, cytokeratin, slide.mpp)

        return make

    def _show_panes(self, renderings: list[Rendering]) -> None:
        self._remove_ihc()
        if not renderings or len(renderings) != len(self.panes):
            self._remove_panes(and_unhide=not renderings)
            self.panes = [RenderingLayer(self._session, rendering, "pane: ") for rendering in renderings]
            for pane in self.panes:
                self._session.add_layer(pane.layer)
        else:
            for pane, rendering in zip(self.panes, renderings, strict=True):
                pane.show(rendering)
        self._arrange()

    def _remove_ihc(self) -> None:
        gone, self.ihc = self.ihc, None
        if gone is not None:
            gone.remove()

    def _remove_panes(self, and_unhide: bool = True) -> None:
        gone, self.panes = self.panes, []
        if gone:
            self._set_grid(None)
        for pane in gone:
            pane.remove()
        if and_unhide:
            hidden, self._hidden = self._hidden, []
            for layer in hidden:
                self._overlays.set_visible(layer, True)

    def _arrange(self) -> None:
        layers = self._session.viewer.layers
        titles: list[Title] = []
        if self.panes:
            ours = [pane.layer for pane in self.panes]
            for layer in [each for each in layers if self._overlays.is_wanted(each) and each not in ours]:
                self._hidden.append(layer)
                self._overlays.set_visible(layer, False)
            titles = [_title(pane.rendering) for pane in self.panes]
            self._set_grid({"stride": 1, "shape": self._best_shape(len(ours))} if len(ours) > 1 else None)
        elif self.ihc is not None and self.view == "side":
            # napari fills its panes with equally many layers each, in their order.
            right = [
                self.ihc.layer,
                *(each for each in layers if each.metadata.get(ON_IHC) and each is not self.ihc.layer),
            ]
            right = right[: max(len(layers) // 2, 1)]
            if list(layers)[-len(right) :] != right:
                for layer in right:
                    move_layer(layers, layer, len(layers) - 1)
            slide = self._session.slide
            titles = [
                (slide.name if slide else "", {}),
                (self.ihc.rendering.title, self.ihc.rendering.legend),
            ]
            self._set_grid({"stride": max(len(layers) - len(right), 1), "shape": (1, 2)})
        else:
            self._set_grid(None)
            if self.ihc is not None:
                move_layer(layers, self.ihc.layer, self._above_the_images(self.ihc.layer))
        self.marks.show(titles)
        self._reveal()

    def _above_the_images(self, ours: Any) -> int:
        from napari.layers import Image

        others = [layer for layer in self._session.viewer.layers if layer is not ours]
        is_image = [isinstance(layer, Image) and not layer.metadata.get(OVERLAY) for layer in others]
        return max((index + 1 for index, found in enumerate(is_image) if found), default=0)

    def _best_shape(self, count: int) -> tuple[int, int]:
        """The rows and columns in which the image comes out largest."""
        assert self._session.slide is not None
        room = np.divide(self._session.viewer.canvas.size, self._session.slide.shape)
        shapes = [(rows, -(-count // rows)) for rows in (1, 2, 3) if rows <= count]
        return max(shapes, key=lambda shape: min(room / shape))

    def _set_grid(self, wanted: dict[str, Any] | None) -> None:
        """None gives the user's own grid back. The same part of the image stays in view."""
        grid = self._session.viewer.canvas.grid
        if wanted is None:
            wanted, self._grid_before = self._grid_before or {}, None
        else:
            wanted = {**wanted, "spacing": _GAP_PX, "enabled": True}
            self._grid_before = self._grid_before or {name: getattr(grid, name) for name in wanted}
        changes = {name: value for name, value in wanted.items() if getattr(grid, name) != value}
        if not changes:
            return
        camera, seen = self._session.viewer.scene.camera, self._session.visible_window()
        centre, zoom = camera.center, camera.zoom
        for name in sorted(changes, key=lambda name: (name == "enabled") == bool(wanted["enabled"])):
            setattr(grid, name, changes[name])
        camera.center, camera.zoom = centre, zoom
        if not seen.is_empty and {"enabled", "shape"} & changes.keys():
            room = np.asarray(self._session.viewer.canvas.viewbox_size(self._session.viewer.layers), float)
            span_px = room.min() * (np.asarray(seen.shape) / room).max()
            self._session.look_at(np.reshape(seen, (2, 2)).mean(axis=0) - 0.5, span_px)

    def _reveal(self) -> None:
        is_swiping = self.view == "swipe" and self.ihc is not None
        self.marks.show_line(self.amount if is_swiping else None)
        if self.ihc is None:
            return
        self.ihc.layer.opacity = self.amount if self.view == "blend" else 1.0
        column = None
        if is_swiping:
            viewer = self._session.viewer
            offset = (self.amount - 0.5) * viewer.canvas.size[1] / viewer.scene.camera.zoom
            column = float(self._session.to_image(np.add(viewer.scene.camera.center[-2:], (0, offset)))[1])
        if column != self.ihc.from_column:
            self.ihc.from_column = column
            self.ihc.layer.refresh()

    def _camera_moved(self) -> None:
        if self.view == "swipe":
            self._tidy_soon()

    def _tidy_soon(self) -> None:
        if (self.ihc is not None or self.panes) and not self._session.closed:
            self._tidying.start(0)

    def _tidy(self) -> None:
        """Others add, move and delete layers. Deleting one of ours ends the view."""
        ours = [self.ihc] if self.ihc is not None else self.panes
        if any(each.layer not in self._session.viewer.layers for each in ours):
            self._given = []
            self.set(view="off")
        elif ours:
            self._arrange()

    def _stage_changed(self) -> None:
        self.show_given([])
        if self._is_on_stage != self._overlays.belongs("ihc"):
            self._is_on_stage = not self._is_on_stage
            self.redraw()

    def _show_opened(self, role: Role) -> None:
        self.role = role
        self.set(view="side" if self.view in ("off", "channels") else self.view)

    def _heatmap_changed(self) -> None:
        if self.view in _PANES:
            self.redraw()

    def _slide_changed(self) -> None:
        project, self._given = self._session.project, []
        self.chosen_marker = (
            project.image_data(IHC_MARKER) if project and project.current is not None else None
        )
        self._remove_ihc()
        self._remove_panes()
        self._arrange()
        if self.view in _PANES:
            self.view = "side"
