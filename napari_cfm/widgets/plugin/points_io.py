"""napari's reader and writer of marked cells: for File > Open, drag and drop, and File > Save."""

from __future__ import annotations

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import complete_colours, read_annotations, write_annotations
from napari_cfm.annotations.placement import check_placement
from napari_cfm.base.errors import CfmError
from napari_cfm.widgets.controllers.foreign_points import annotations_of, points_as_annotations

if TYPE_CHECKING:
    from napari_cfm.widgets.common.session import Session

LayerData = tuple[Any, ...]


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    paths = [path] if isinstance(path, str | Path) else path
    return read if paths and all(Path(each).is_file() for each in paths) else None


def read(path: str | list[str]) -> list[LayerData]:
    """A points layer that lies on the open image. A project.json opens its project instead."""
    paths = [Path(each) for each in ([path] if isinstance(path, str | Path) else path)]
    session = _current_session()
    if paths[0].name == "project.json":
        _open_project(paths[0], session)
        return [(None,)]
    return [layer for each in paths for layer in _layers_of(each, session)]


def write(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Positions are saved in the open image's pixels."""
    target, session = Path(path), _current_session()
    layers = session.viewer.layers if session else ()
    layer = next((each for each in layers if each.name == meta.get("name") and each.data is data), None)
    found = (
        annotations_of(layer, session) if layer is not None else points_as_annotations(np.asarray(data), meta)
    )
    target = target if target.suffix else target.with_suffix(".csv")
    write_annotations(target, found.cells, colours=found.colours)
    return [str(target)]


def _current_session() -> Session | None:
    import napari

    from napari_cfm.widgets.common.session import session_for

    viewer = napari.current_viewer()
    return None if viewer is None else session_for(viewer)


def _open_project(path: Path, session: Session | None) -> None:
    from napari_cfm.widgets.shell.panel import dock_panel

    if session is None:
        raise CfmError(f"{path}: a project needs a napari window. Open it there.")
    dock_panel(session.viewer).parts.workspace.open_project(path)


def _layers_of(path: Path, session: Session | None) -> list[LayerData]:
    from napari.layers import Image

    from napari_cfm.widgets.common.lines import LOOK, edges
    from napari_cfm.widgets.controllers.marks_layer import MARK_WIDTH_ON_SCREEN_PX, MARK_WIDTH_UM

    slide = session.slide if session else None
    placement: dict[str, Any] = {}
    if session is not None and slide is not None:
        placement = session.placement()
    elif session is not None and (
        images := [each for each in session.viewer.layers if isinstance(each, Image)]
    ):
        slide = images[-1].metadata.get("cfm_slide")
        placement = {name: tuple(getattr(images[-1], name))[-2:] for name in ("scale", "translate", "units")}
    found = read_annotations(path, slide).standardised()
    for warning in filter(None, [*found.notes, check_placement(found.cells, slide).warning if slide else ""]):
        _warn(warning, session)
    cells, colours = found.cells, complete_colours(found.cells, found.colours)
    regions = [*found.complete_regions, *(outline.polygon for outline in found.outlines)]
    look = {
        "name": path.stem,
        "features": {"class": cells.classes.astype(object)},
        "face_color": _rgba(colours, cells) if len(cells) else "white",
        "border_color": _rgba(colours, cells) if len(cells) else "white",
        "size": MARK_WIDTH_UM / ((slide.mpp if slide else None) or 0.5),
        "canvas_size_limits": MARK_WIDTH_ON_SCREEN_PX,
    }
    layers: list[LayerData] = []
    if regions:
        width_px = max(np.ptp(np.vstack(regions), axis=0).max() / 300, 1)
        lines = {"name": f"{path.stem} outlines", "edge_width": width_px, **LOOK}
        layers.append((edges(regions), lines | placement, "vectors"))
    if len(cells) or not regions:
        layers.append((np.array(cells.positions), look | placement, "points"))
    return layers


def _rgba(colours: dict[str, str], cells: Cells) -> np.ndarray:
    names, which = np.unique(cells.classes, return_inverse=True)
    return np.array([[*bytes.fromhex(colours[name][1:]), 255] for name in names])[which] / 255


def _warn(text: str, session: Session | None) -> None:
    if session is None:
        logging.getLogger(__name__).warning(text)
    else:
        session.notify(text, "warning")
