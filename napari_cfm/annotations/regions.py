"""Regions as (k, 2) polygons of (row, column)."""

from collections.abc import Iterable
from typing import Any

import numpy as np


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
