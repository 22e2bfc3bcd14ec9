"""Tables of points that are carried from one section to another, and of landmark pairs."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cfm.annotations.formats.contents import FileContents
from napari_cfm.annotations.formats.point_tables import coordinates, open_point_table, pixels_in
from napari_cfm.base.errors import CfmError
from napari_cfm.base.table_writing import write_rows
from napari_cfm.base.tables import column_key, read_table

_PAIR_COLUMNS = ("fixed_y", "fixed_x", "moving_y", "moving_x")


class PointTable(NamedTuple):
    """`positions` are (row, column); `others` holds each point's cells under `other_names`."""

    positions: np.ndarray
    other_names: list[str]
    others: list[list[str]]
    notes: tuple[str, ...] = ()


def read_points(path: Path, mpp: float | None = None) -> PointTable:
    """Every row, in order, so that points can still be matched by row."""
    found = FileContents(path, mpp)
    table, x, y = open_point_table(found)
    rows = list(table.numbered_rows())
    placed = [(line, [cells[x.column], cells[y.column]]) for line, cells in rows]
    xy = coordinates(table, placed, "xy") * [pixels_in(axis, table, found) for axis in (x, y)]
    rest = [index for index in range(len(table.header)) if index not in (x.column, y.column)]
    names = [table.header[index] or f"column {index + 1}" for index in rest]
    others = [[cells[index] for index in rest] for _, cells in rows]
    return PointTable(found.rows_and_columns(xy), names, others, tuple(found.notes))


def write_points(path: Path, points: PointTable) -> None:
    rows = (
        [x, y, *others]
        for (y, x), others in zip(points.positions.round(2).tolist(), points.others, strict=True)
    )
    write_rows(path, ["x", "y", *points.other_names], rows)


def read_landmarks(path: Path) -> np.ndarray:
    """(n, 2, 2), as `register` takes them."""
    table = read_table(path, is_header=lambda cells: column_key("fixed_x") in map(column_key, cells))
    columns = [index for name in _PAIR_COLUMNS if (index := table.find(name)) is not None]
    if len(columns) < len(_PAIR_COLUMNS):
        raise CfmError(
            f"{path}: landmarks need the columns fixed_x, fixed_y, moving_x and moving_y. Name them so."
        )
    rows = [(line, [cells[at] for at in columns]) for line, cells in table.numbered_rows()]
    return coordinates(table, rows, _PAIR_COLUMNS).reshape(-1, 2, 2)
