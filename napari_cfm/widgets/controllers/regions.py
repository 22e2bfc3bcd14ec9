"""The open image's named regions: drawing them, moving their corners, and which one the figures are for."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from psygnal import Signal

from napari_cfm.annotations.named_regions import ALL_REGIONS, WHOLE_IMAGE, NamedRegion
from napari_cfm.annotations.regions import as_polygons, covered_area, simplified
from napari_cfm.project.project import Project
from napari_cfm.widgets.common.lines import Lines, outline_near
from napari_cfm.widgets.common.pointer import CLICK_SLACK_PX, HOW_TO_DRAW, LEFT, Pointer, Shape, Tool
from napari_cfm.widgets.common.rings import DOT_PX, Dots
from napari_cfm.widgets.controllers.workspace import Workspace

if TYPE_CHECKING:
    from napari.layers import Points

_INCLUDED, _EXCLUDED = "#0050ff", "#ff1f3d"
_MOST_NAMES = 300


class Regions:
    changed = Signal()  # the regions, or which is chosen
    picked = Signal()  # on the canvas

    def __init__(self, workspace: Workspace, pointer: Pointer) -> None:
        self._session = session = workspace.session
        self._workspace, self._pointer = workspace, pointer
        self.regions: tuple[NamedRegion, ...] = ()
        self.chosen = WHOLE_IMAGE
        """A region's name, even of one that is left out; or `WHOLE_IMAGE` or `ALL_REGIONS`."""
        self._lines = (
            Lines(session, "regions", _INCLUDED, "regions"),
            Lines(session, "left out", _EXCLUDED, "regions"),
        )
        self._handles = Dots(session, "corners", "regions", "square")
        self._names: Points | None = None
        workspace.changed.connect(self._follow_project)
        session.slide_changed.connect(self._slide_changed)
        session.viewer.mouse_drag_callbacks.append(self._pressed)

    @property
    def region(self) -> NamedRegion | None:
        return next((each for each in self.regions if each.name == self.chosen), None)

    @property
    def area(self) -> str:
        """What the figures are for."""
        return WHOLE_IMAGE if self.region is not None and self.region.is_excluded else self.chosen

    @property
    def choices(self) -> dict[str, str]:
        several = [ALL_REGIONS] * (sum(not each.is_excluded for each in self.regions) > 1)
        named = {each.name + " (left out)" * each.is_excluded: each.name for each in self.regions}
        return {name: name for name in (WHOLE_IMAGE, *several)} | named

    def choose(self, name: str) -> None:
        self.chosen = name if name in self.choices.values() else WHOLE_IMAGE
        self._handles.remove() if self.region is None else self._handles.show(self.region.polygon, "white")
        self.changed.emit()

    def look_at_chosen(self) -> None:
        if self.region is not None:
            low, high = self.region.polygon.min(axis=0), self.region.polygon.max(axis=0)
            self._session.look_at((low + high) / 2, 1.2 * (high - low).max())

    def draw(self, shape: Shape, is_excluded: bool = False) -> None:
        region = "the region to leave out" if is_excluded else "the region"
        hint = f"{HOW_TO_DRAW[shape]} {'over' if shape == 'brush' else 'around'} {region}. Esc ends it."
        self._pointer.use(Tool(hint, shape=shape, on_shape=partial(self._drawn, shape, is_excluded)))

    def _drawn(self, shape: Shape, is_excluded: bool, polygon: np.ndarray) -> None:
        """A stroke that touches the chosen region adds to it."""
        project, image, region = self._workspace.project(), self._workspace.image, self.region
        if (
            shape == "brush"
            and region
            and len(joined := as_polygons(covered_area([region.polygon, polygon]))) == 1
        ):
            project.reshape_named_region(
                region.name, simplified(joined[0], 1 / self._session.screen_px_per_pixel), image
            )
        elif names := project.add_named_regions(
            [("Left out" if is_excluded else "Region", polygon)], is_excluded, image
        ):
            self.choose(names[0])
        self.picked.emit()

    def _pressed(self, _: object, event: Any) -> Iterator[None]:
        """While no tool is in hand, a drag moves a corner, and a click on an outline chooses its region."""
        session, overlays = self._session, self._session.overlays
        if (
            self._pointer.hint
            or event.button != LEFT
            or not overlays.belongs("regions")
            or overlays.are_hidden
        ):
            return
        start, on_screen, region = session.to_image(event.position), np.array(event.pos), self.region
        reach = (DOT_PX / 2 + 2) / session.screen_px_per_pixel
        distances = np.hypot(*(region.polygon - start).T) if region else np.array([np.inf])
        moved, is_drag = None, False
        with session.view_held(distances.min() <= reach):
            while event.type != "mouse_release":
                yield
                is_drag = is_drag or np.hypot(*(event.pos - on_screen)) >= CLICK_SLACK_PX
                if (
                    region is not None
                    and region in self.regions
                    and session.slide
                    and is_drag
                    and distances.min() <= reach
                ):
                    place = np.clip(
                        session.to_image(event.position), -0.5, np.subtract(session.slide.shape, 0.5)
                    )
                    moved = _with_corner(region.polygon, int(distances.argmin()), place)
                    self._draw_lines({region.name: moved})
                    self._handles.show(moved, "white")
        if moved is not None and region is not None and region in self.regions:
            self._workspace.edit(Project.reshape_named_region, region.name, moved)
            self._draw_lines({})
            self.choose(self.chosen)
        elif (
            not is_drag
            and (at := outline_near([each.polygon for each in self.regions], start, reach)) is not None
        ):
            self.choose(self.regions[at].name)
            self.picked.emit()

    def _slide_changed(self) -> None:
        self.regions = ()  # their layers went with the last image
        self._follow_project()
        self.choose(self.chosen)

    def _follow_project(self) -> None:
        project, image = self._session.project, self._workspace.image
        regions = () if project is None or image is None else project.named_regions(image)
        if regions is not self.regions and regions != self.regions:
            self.regions = regions
            self._draw_lines({})
            self._draw_names()
            self.choose(self.chosen)

    def _draw_lines(self, moved: Mapping[str, np.ndarray]) -> None:
        for lines, is_excluded in zip(self._lines, (False, True), strict=True):
            polygons = [
                moved.get(each.name, each.polygon) for each in self.regions if each.is_excluded == is_excluded
            ]
            lines.draw(polygons) if polygons else lines.remove()

    def _draw_names(self) -> None:
        from napari.layers import Points

        session = self._session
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
            session.overlays.add(session.add_layer(self._names), "regions")


def _with_corner(polygon: np.ndarray, index: int, place: np.ndarray) -> np.ndarray:
    """A rectangle stays one."""
    is_rectangle = len(polygon) == 4 and all(len(set(values)) == 2 for values in polygon.T)
    follows = polygon == polygon[index] if is_rectangle else (np.arange(len(polygon)) == index)[:, None]
    return np.where(follows, place, polygon)
