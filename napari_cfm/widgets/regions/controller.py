"""The open image's named regions: drawing them, showing them, and the area that they give an analysis."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from psygnal import Signal

from napari_cfm.annotations.named_regions import ALL_REGIONS, WHOLE_IMAGE, NamedRegion, area_polygons
from napari_cfm.base.errors import CfmError
from napari_cfm.widgets.common.lines import Lines
from napari_cfm.widgets.regions.state import IN_VIEW, TO_DRAW, AreaState
from napari_cfm.widgets.shell.overlays import Overlays
from napari_cfm.widgets.shell.pointer import Pointer, Tool
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

if TYPE_CHECKING:
    from napari.layers import Points

_INCLUDED, _EXCLUDED = "#0050ff", "#ff1f3d"
_MOST_NAMES = 300


class Regions:
    changed = Signal()  # the regions, or the area that is chosen

    def __init__(self, session: Session) -> None:
        self._session, self._workspace = session, session.service(Workspace)
        self.state = AreaState()
        self.regions: tuple[NamedRegion, ...] = ()
        self._lines = (
            Lines(session, "regions", _INCLUDED, "regions"),
            Lines(session, "left out", _EXCLUDED, "regions"),
        )
        self._names: Points | None = None
        self.state.events.area.connect(self._area_chosen)
        self._area_before = WHOLE_IMAGE
        session.service(Pointer).changed.connect(self._tool_changed)
        self._workspace.changed.connect(self._follow_project)
        session.slide_changed.connect(self._slide_changed)
        self._follow_project()

    @property
    def areas(self) -> dict[str, str]:
        """What can be chosen, by its text."""
        names = [each.name for each in self.regions if not each.is_excluded]
        named = {name: name for name in ([ALL_REGIONS, *names] if len(names) > 1 else names)}
        return {WHOLE_IMAGE: WHOLE_IMAGE, "What is in view": IN_VIEW} | named | {"Draw a region…": TO_DRAW}

    @property
    def area_name(self) -> str:
        return "What was in view" if self.state.area == IN_VIEW else self.state.area

    def waits_for(self) -> str | None:
        if self._session.slide is None:
            return "Open an image first."
        return "Drag around the region on the image first." if self.state.area == TO_DRAW else None

    def polygons(self) -> list[np.ndarray]:
        """Of the chosen area, less the regions that are left out. None stands for the whole image."""
        if (reason := self.waits_for()) or self._session.slide is None:
            raise CfmError(reason)
        view = self._session.visible_window()
        if self.state.area == IN_VIEW and view.is_empty:
            raise CfmError("None of the image is in view. Move it into view.")
        return area_polygons(
            self.regions, view if self.state.area == IN_VIEW else self.state.area, self._session.slide.shape
        )

    def draw(self, is_excluded: bool = False) -> None:
        hint = f"Drag around the region to {'leave out' if is_excluded else 'analyse'}. Esc cancels."
        self._session.service(Pointer).use(Tool(hint, on_lasso=partial(self._drawn, is_excluded)))

    def _drawn(self, is_excluded: bool, polygon: np.ndarray) -> None:
        outline = "Left out" if is_excluded else "Region", polygon
        names = self._workspace.project().add_named_regions([outline], is_excluded, self._workspace.image)
        if names and not is_excluded:
            self.state.area = names[0]

    def _area_chosen(self) -> None:
        if self.state.area == TO_DRAW:
            self.draw()
        else:
            self._area_before = self.state.area
        self.changed.emit()

    def _tool_changed(self) -> None:
        tool = self._session.service(Pointer).tool
        if self.state.area == TO_DRAW and (tool is None or tool.on_lasso is None):
            self.state.area = self._area_before if self._area_before in self.areas.values() else WHOLE_IMAGE

    def _slide_changed(self) -> None:
        self.regions = ()  # their layers went with the last image
        self._follow_project()
        if self.state.area not in self.areas.values() or self.state.area == TO_DRAW:
            self.state.area = WHOLE_IMAGE
        self.changed.emit()

    def _follow_project(self) -> None:
        project, image = self._session.project, self._workspace.image
        regions = () if project is None or image is None else project.named_regions(image)
        if regions is not self.regions and regions != self.regions:
            self.regions = regions
            self._show()
            if self.state.area not in self.areas.values():
                self.state.area = WHOLE_IMAGE
            self.changed.emit()

    def _show(self) -> None:
        from napari.layers import Points

        session = self._session
        for lines, is_excluded in zip(self._lines, (False, True), strict=True):
            polygons = [each.polygon for each in self.regions if each.is_excluded == is_excluded]
            lines.draw(polygons) if polygons else lines.remove()
        session.remove_layer(self._names)
        if named := self.regions[:_MOST_NAMES]:
            self._names = Points(
                [each.polygon[each.polygon[:, 0].argmin()] for each in named],
                name="names of regions",
                features={"name": [each.name[:30] for each in named]},
                text={"string": "{name}", "color": _INCLUDED, "size": 11, "anchor": "upper_left"},
                face_color="transparent",
                border_color="transparent",
                size=1,
                **session.placement(),
            )
            self._names.editable = False
            session.service(Overlays).add(session.add_layer(self._names), "regions")
