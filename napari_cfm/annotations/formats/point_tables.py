"""Tables of points: ours, napari's, QuPath's points and measurements, Fiji's results, and typed ones."""

import re
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import PureWindowsPath
from typing import NamedTuple

import numpy as np

from napari_cfm.annotations.classes import is_usual_class
from napari_cfm.annotations.formats.contents import MAX_CELLS, FileContents
from napari_cfm.base.errors import CfmError
from napari_cfm.base.numbers import parse_number
from napari_cfm.base.table_margins import MOST_SUMMARIES, below_units, closing_summaries
from napari_cfm.base.tables import Table, column_key, is_missing, read_table

_MICRONS_IN = {"um": 1.0, "mm": 1000.0, "nm": 0.001}
_WORDS = (
    "(?:centroid|cent(?:er|re)|pos(?:ition)?|cell|nucleus|marker|location|point|coord(?:inate)?s?|pixel)*"
)
_UNIT = "(?:in)?(px|pix|pixels?|um|microns?|micromet(?:er|re)s?|mm|nm)"
_AXIS = re.compile(f"{_WORDS}(x|y|row|col|column){_WORDS}(?:{_UNIT})?")
_NUMBERED_AXIS = re.compile(r"(?:axis|centroid)(\d)")
_CLASS_COLUMNS = ("class", "classification", "class name", "cell class", "cell type", "phenotype", "category")
_WEAK_CLASS_COLUMNS = ("type", "label", "name", "counter", "group", "class id")
_MOST_CLASSES = 100
_FIJI_COLUMNS = ("area", "mean", "xm", "intden", "counter", "slice", "perim", "label")


class _Axis(NamedTuple):
    column: int
    unit: str


def _unit(word: str | None) -> str:
    return "px" if not word or word.startswith("p") else "um" if word.startswith("micro") else word


def _candidates(header: list[str]) -> tuple[list[_Axis], list[_Axis]]:
    """The columns that may hold x, and y. The best come first: pixels, and the plainest name."""
    keys = [column_key(name) for name in header]
    x, y = list[_Axis](), list[_Axis]()
    for column, key in enumerate(keys):
        if match := _AXIS.fullmatch(key):
            (y if match[1] in ("y", "row") else x).append(_Axis(column, _unit(match[2])))
    for axes in (x, y):
        axes.sort(key=lambda axis: (_rank(axis, keys[axis.column]), len(keys[axis.column])))
    numbered = sorted((key, column) for column, key in enumerate(keys) if _NUMBERED_AXIS.fullmatch(key))
    if len(numbered) >= 2 and (not (x and y) or numbered[0][0].startswith("axis")):
        return [_Axis(numbered[-1][1], "px")], [_Axis(numbered[-2][1], "px")]
    return x, y


def _rank(axis: _Axis, key: str) -> int:
    return 2 if key in ("row", "col", "column") else int(axis.unit != "px")  # a row may be a running number


def open_point_table(found: FileContents) -> tuple[Table, _Axis, _Axis]:
    """The table, and its columns of x and y. Their units may stand in a row above or below their names."""
    table = read_table(found.path, is_header=lambda cells: all(_candidates(cells)))
    found.tool = "a table"
    found.notes += table.notes
    x, y = _axes(table, found)
    table, units = below_units(replace(table, expects_points=table.header[:3] == ["x", "y", "class"]))
    stated = units or next(iter(table.above[-1:]), [])
    return table, _in_unit(x, stated), _in_unit(y, stated)


def _in_unit(axis: _Axis, units: list[str]) -> _Axis:
    unit = re.fullmatch(_UNIT, column_key("".join(units[axis.column : axis.column + 1])))
    return axis._replace(unit=_unit(unit[1])) if unit else axis


def coordinates(table: Table, rows: list[tuple[int, list[str]]], names: Sequence[str]) -> np.ndarray:
    """(n, len(names)) numbers from the first cells of numbered rows."""
    values = table.numbers([cell for _, cells in rows for cell in cells[: len(names)]]).reshape(
        -1, len(names)
    )
    for at, axis in np.argwhere(~np.isfinite(values))[:1]:
        line, cells = rows[at]
        raise CfmError(
            f"{table.path}: line {line}: {names[axis]} is {cells[axis][:40]!r}, not a number. "
            "Correct that line."
        )
    return values


def read_point_table(found: FileContents) -> None:
    table, x, y = open_point_table(found)
    named = {
        "class": table.find(*_CLASS_COLUMNS),
        "name": table.find("name"),
        "image": table.find("image", "image name", "slide", "file name"),
        "colour": table.find("color", "colour"),
        "plane": table.find("z", "slice", "marker z", "axis 0" if table.find("axis 2") is not None else "z"),
        "kind": table.find("object type"),
        "points": table.find("num points"),
        "area": table.find("area µm^2", "area px^2"),
    }
    if named["class"] is None:
        named["class"] = _guess_class_column(table, {x.column, y.column}, found)
        if named["class"] is None:
            found.note("there is no column 'class', so the cells have none.")
    wanted = {"x": x.column, "y": y.column} | {name: at for name, at in named.items() if at is not None}
    rows = _rows(table, list(wanted.values()), found)
    placed = [row for row in rows if not (is_missing(row[1][0]) and is_missing(row[1][1]))]
    found.skipped["rows without a position"] += len(rows) - len(placed)
    if "image" in wanted:
        placed = _of_one_image(placed, list(wanted).index("image"), found)
    placed = _only_cells(placed, wanted, table, found)
    columns = {name: [cells[at] for _, cells in placed] for at, name in enumerate(wanted)}

    xy = coordinates(table, placed, "xy")
    names = columns.get("class", [""] * len(xy))
    if "name" in columns:
        usual = {title for title in set(columns["name"]) if is_usual_class(title)}
        pairs = zip(names, columns["name"], strict=True)
        names = [name or (title if title in usual else "") for name, title in pairs]
    if _is_fijis_in_microns(table, x, xy, found):
        x, y = x._replace(unit="um"), y._replace(unit="um")
    found.add_points(xy * [pixels_in(axis, table, found) for axis in (x, y)], names)
    found.planes.update(columns.get("plane", ()))
    for name, colour in dict(zip(names, columns.get("colour", ()), strict=False)).items():
        if re.fullmatch(r"-?[0-9]{1,10}|#[0-9a-fA-F]{6}", colour):
            found.set_colour(name, int(colour[1:], 16) if colour[0] == "#" else int(colour))


def _only_cells(
    rows: list[tuple[int, list[str]]], wanted: dict[str, int], table: Table, found: FileContents
) -> list[tuple[int, list[str]]]:
    """QuPath gives every object a row and a centre: also a tile, a drawn area, and a group of points."""
    if table.find("ROI") is None or not ("kind" in wanted or "name" in wanted):
        return rows
    in_microns = "area" in wanted and "um" in column_key(table.header[wanted["area"]])
    px_per_unit = 1 / found.mpp**2 if in_microns and found.mpp else 1.0
    objects = [dict(zip(wanted, cells, strict=True)) for _, cells in rows]
    # Before version 0.5, only an object's default name told its kind.
    kinds = [
        column_key(each["kind"])
        if "kind" in each
        else re.sub(r"^path(.+)object$|.*", r"\1", column_key(each["name"]))
        for each in objects
    ]
    has_cells = "cell" in kinds or "detection" in kinds

    def is_cell(each: dict[str, str], kind: str) -> bool:
        if kind not in ("cell", "detection", "") and (has_cells or kind != "annotation"):
            return False
        points, area = (
            parse_number(each.get(name, ""), table.decimal_mark or ".") for name in ("points", "area")
        )
        return not points > 1 and (
            np.isnan(area) or found.fits_a_cell(area * px_per_unit, called_cell=kind == "cell")
        )

    kept = [row for row, each, kind in zip(rows, objects, kinds, strict=True) if is_cell(each, kind)]
    found.skipped["annotations, tiles and other objects that are not cells"] += len(rows) - len(kept)
    return kept


def _is_fijis_in_microns(table: Table, x: _Axis, xy: np.ndarray, found: FileContents) -> bool:
    """Fiji's X and Y are in the unit that the image had there, and its table does not name it."""
    is_fijis = table.header[x.column].upper() == "X" and (
        column_key(table.header[0]) in ("", "label") or table.find("Counter", "IntDen", "XM") is not None
    )
    if not (is_fijis and x.unit == "px" and len(xy) and table.find(*_FIJI_COLUMNS) is not None):
        return False
    as_pixels = xy / (found.mpp or 1)
    is_whole, becomes_whole = (bool(np.abs(each - each.round()).max() < 0.02) for each in (xy, as_pixels))
    is_microns = found.is_calibrated if is_whole == becomes_whole else becomes_whole
    if found.image_shape and (as_pixels > found.image_shape[::-1]).any():
        is_microns = False
    elif found.image_shape and (xy > found.image_shape[::-1]).any():
        is_microns = bool(found.mpp)
    taken, other = ("µm", "px") if is_microns else ("pixels", "µm")
    found.note(
        f"Fiji does not say the unit of X and Y; {taken} were taken. "
        f"If that is wrong, call the columns 'X {other}' and 'Y {other}'."
    )
    return is_microns


def _rows(table: Table, columns: list[int], found: FileContents) -> list[tuple[int, list[str]]]:
    """Without the sums and means that spreadsheets and Fiji put at the end."""
    rows, last = [], deque[list[str]](maxlen=MOST_SUMMARIES)
    for line, cells in islice(table.numbered_rows(), MAX_CELLS + 1):
        rows.append((line, [cells[at] for at in columns]))
        last.append(cells)
    found.check_count(len(rows))
    if 0 < len(summaries := closing_summaries(last)) < len(rows):
        found.skipped["totals and means"] += len(summaries)
        del rows[-len(summaries) :]
    return rows


def _axes(table: Table, found: FileContents) -> tuple[_Axis, _Axis]:
    if table.find("vertex index") is not None:
        raise found.error("these are napari's shapes, not its points. Save a points layer.")
    x, y = _candidates(table.header)
    if not (x and y):
        if np.isfinite(table.numbers(" ".join(table.header).split())).sum() >= 2:
            raise found.error(
                "its columns have no names, so x and y cannot be told apart. "
                "Add a first line such as x,y,class."
            )
        seen = ", ".join(map(repr, table.header[:8]))[:200]
        raise found.error(f"there are no columns x and y (found {seen}). Name them x, y and class.")
    for best, *others in (x, y):
        for other in others:
            same_name = column_key(table.header[other.column]) == column_key(table.header[best.column])
            if same_name and any(row[best.column] != row[other.column] for row in table.rows()):
                raise found.error(f"two columns are called {table.header[best.column]!r}. Rename one.")
    return x[0], y[0]


def pixels_in(axis: _Axis, table: Table, found: FileContents) -> float:
    if axis.unit == "px":
        return 1.0
    if not found.mpp:
        raise found.error(
            f"{table.header[axis.column]!r} is in {axis.unit.replace('um', 'µm')}, and the pixel size is "
            "unknown. Give the image's pixel size (--mpp)."
        )
    return _MICRONS_IN[axis.unit] / found.mpp


def _guess_class_column(table: Table, axes: set[int], found: FileContents) -> int | None:
    """One that holds a usual class, or else has a likely name and does not just number the cells."""
    sample = list(islice(table.rows(), 2000))
    values = {at: {row[at] for row in sample} for at in range(len(table.header)) if at not in axes}
    few = {at: each for at, each in values.items() if len(each) <= _MOST_CLASSES}
    likely = [at for name in _WEAK_CLASS_COLUMNS if (at := table.find(name)) in few and at is not None]
    usual = [at for at in dict.fromkeys([*likely, *few]) if any(map(is_usual_class, few[at]))]
    if len(usual) > 1 and usual[0] not in likely:
        titles = " or ".join(repr(table.header[at]) for at in usual[:3])
        raise found.error(f"the cells' classes could be {titles}. Call the right column 'class'.")
    repeating = [at for at in likely if len(few[at]) < len(sample) or len(sample) <= 5]
    return next(iter(usual + repeating), None)


def _of_one_image(
    rows: list[tuple[int, list[str]]], at: int, found: FileContents
) -> list[tuple[int, list[str]]]:
    images = list(dict.fromkeys(cells[at] for _, cells in rows))
    if len(images) <= 1:
        return rows
    file = PureWindowsPath(found.image_name.casefold())
    # QuPath calls the pictures in a file "name.svs - series".
    names = {image: PureWindowsPath(image).name.casefold() for image in images}
    ours = [image for image, name in names.items() if name and name in (file.name, file.stem)]
    ours = ours or [image for image, name in names.items() if name.startswith(f"{file.name} - ")]
    if len(ours) != 1:
        raise found.error(
            f"it holds the cells of {len(images)} images, such as {images[0][:80]!r} and {images[1][:80]!r}. "
            "Open one of them first (--image), or split the table."
        )
    return [row for row in rows if row[1][at] == ours[0]]
