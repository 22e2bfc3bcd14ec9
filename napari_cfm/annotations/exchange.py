"""Reading and writing annotation files."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import standard_class
from napari_cfm.base.errors import CfmError
from napari_cfm.base.tables import read_table, write_rows


def read_cells_and_warn(path: Path, slide: Any) -> Cells:
    table = read_table(path)
    x, y, name = table.find("x"), table.find("y"), table.find("class")
    if x is None or y is None or name is None:
        raise CfmError(f"{path}: the columns x, y and class are needed. Name them so.")
    rows = list(table.rows())
    positions = np.column_stack([table.numbers([row[axis] for row in rows]) for axis in (y, x)])
    return Cells(positions, [standard_class(row[name]) for row in rows])


def write_annotations(path: Path, cells: Cells, slide: Any = None) -> None:
    rows = zip(*cells.positions.T[::-1].tolist(), cells.classes.tolist(), strict=True)
    write_rows(path, ["x", "y", "class"], rows)
