"""Regions as (k, 2) polygons of (row, column)."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window


def covered_area(polygons: Iterable[np.ndarray]) -> Any:
    """Their union as a shapely geometry whose x is the row. An outline may cross itself."""
    import shapely

    shapes = [shapely.Polygon(polygon) for polygon in polygons if len(polygon) >= 3]
    area = shapely.union_all([shapely.make_valid(shape, method="structure") for shape in shapes])
    shapely.prepare(area)
    return area


def points_inside(polygons: Iterable[np.ndarray], positions: np.ndarray) -> np.ndarray:
    """(n,) bool: which of the (n, 2) positions lie in any polygon, or on its edge."""
    import shapely

    rows, columns = np.asarray(positions, dtype=float).reshape(-1, 2).T
    return shapely.intersects_xy(covered_area(polygons), rows, columns)


def squares_inside(polygons: Iterable[np.ndarray], corners: np.ndarray, side: float) -> np.ndarray:
    """(n,) bool: which squares, given by their (n, 2) top left corners, the polygons cover wholly."""
    import shapely

    area = covered_area(polygons)
    inside = shapely.intersects_xy(area, *(corners + side / 2).T)
    inside[inside] = shapely.covers(area, shapely.box(*corners[inside].T, *(corners[inside] + side).T))
    return inside


def simplified(polygon: np.ndarray, tolerance: float) -> np.ndarray:
    """Without the corners that change its outline by less than `tolerance`."""
    import shapely

    return np.array(shapely.LineString(polygon).simplify(tolerance).coords).reshape(-1, 2)


def bounds_of(polygons: Iterable[np.ndarray]) -> Window:
    """The pixels that hold all their corners."""
    corners = np.vstack(list(polygons))
    return Window(*np.floor([*corners.min(axis=0), *corners.max(axis=0)]).astype(int).tolist()).grown(2)


def outline_of(window: Window) -> np.ndarray:
    """The polygon around a window's pixels."""
    top, left, bottom, right = np.subtract(window, 0.5)
    return np.array([[top, left], [top, right], [bottom, right], [bottom, left]])


def as_polygons(geometry: Any) -> list[np.ndarray]:
    """The reverse of `covered_area`."""
    import shapely

    parts = [part for part in shapely.get_parts(geometry) if part.area > 0]
    return [
        with_holes([np.array(ring.coords) for ring in (part.exterior, *part.interiors)]) for part in parts
    ]


def shared_polygons(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> list[np.ndarray]:
    """What lies in both, where no polygons stand for everything."""
    if not len(first) or not len(second):
        return [*first, *second]
    if not (shared := as_polygons(covered_area(first).intersection(covered_area(second)))):
        raise CfmError("No cells were looked for in this area. Find the cells here first.")
    return shared


def without_closing_corner(polygon: np.ndarray) -> np.ndarray:
    return polygon[:-1] if len(polygon) > 1 and (polygon[0] == polygon[-1]).all() else polygon


def with_holes(rings: list[np.ndarray]) -> np.ndarray:
    """From an outline and its holes, one outline that reaches each hole by a slit, so
    that it stays outside.
    """
    outer, *holes = map(without_closing_corner, rings)
    for hole in holes:
        if len(hole) >= 3:
            hole = hole[::-1] if _turns_left(hole) == _turns_left(outer) else hole
            at = int(np.argmin(((outer - hole[0]) ** 2).sum(axis=1)))
            outer = np.vstack([outer[: at + 1], hole, hole[:1], outer[at:]])
    return outer


def _turns_left(ring: np.ndarray) -> bool:
    ahead = np.roll(ring, -1, axis=0)
    return bool((ring[:, 0] * ahead[:, 1] - ahead[:, 0] * ring[:, 1]).sum() > 0)


def stroke_along(path: np.ndarray, radius: float) -> np.ndarray:
    """The polygon that a round brush paints along (k, 2) positions."""
    import shapely

    return as_polygons(shapely.LineString([path[0], *path]).buffer(radius, quad_segs=4))[0]
