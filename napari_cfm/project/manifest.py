"""Manifests: tables that list images, each with its points file, patient and pixel size."""

import logging
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_cfm.annotations.exchange import read_and_warn
from napari_cfm.base.errors import CfmError
from napari_cfm.base.numbers import is_missing, is_spreadsheet_error, parse_number
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.table_margins import is_summary
from napari_cfm.base.tables import column_key, read_table
from napari_cfm.project.cases import Case, with_short_own_patients

_COLUMNS = {
    "image": ("image", "image path", "image file", "images", "slide", "file", "filename", "path"),
    "points": ("points", "points file", "points path", "annotations", "annotation", "cells"),
    "patient": ("patient", "patient id", "case id", "case", "subject", "subject id"),
    "mpp": ("mpp", "pixel size", "pixel size um", "um per pixel", "um/px", "microns per pixel"),
    "complete": ("complete",),
    "fold": ("fold",),
    "site": ("site", "hospital", "batch", "centre", "center", "institution"),
    "modality": ("modality",),
    "nuclear_channel": ("nuclear channel", "nuclear"),
    "cytoplasm_channel": ("cytoplasm channel", "cytoplasm"),
    "scene": ("image scene", "scene"),
    "time": ("image time",),
    "plane": ("image plane",),
}
_YES = {"yes", "y", "true", "t", "1", "1.0", "x", "ja", "wahr", "oui", "vrai", "si", "sí", "✓"}
_NO = {"no", "n", "false", "f", "0", "0.0", "nein", "falsch", "non", "faux"}

log = logging.getLogger(__name__)


def _is_header(cells: list[str]) -> bool:
    return not {column_key(name) for name in _COLUMNS["image"]}.isdisjoint(map(column_key, cells))


def read_manifest(
    path: Path,
    *,
    mpp: float | None = None,
    with_points: bool | None = None,
    progress: Progress = silent,
    warn: Callable[[str], object] = log.warning,
) -> list[Case]:
    """Its cases, in order. `with_points`: True needs the column `points`, None reads it if it is there."""
    table = read_table(path, is_header=_is_header)
    columns = {name: table.find(*spellings) for name, spellings in _COLUMNS.items()}
    for needed in ["image", "points"] if with_points else ["image"]:
        if columns[needed] is None:
            found = ", ".join(map(repr, table.header[:8]))[:200]
            raise CfmError(f"{path}: there is no column {needed!r} (found {found}). Add it, with file names.")
    for note in table.notes:
        warn(note)
    cases: list[Case] = []
    rows = list(table.numbered_rows())
    for line, cells in rows:
        progress(len(cases) / len(rows), f"Reading line {line} of {path.name}")
        row = {name: "" if index is None else cells[index] for name, index in columns.items()}
        where = f"{path}: line {line}"
        if not row["image"]:
            raise CfmError(f"{where} names no image. Fill it in, or delete the line.")
        if name := next((name for name, text in row.items() if is_spreadsheet_error(text)), None):
            raise CfmError(
                f"{where}: {name} is {row[name]}, a spreadsheet's error. Correct it, or leave it blank."
            )
        if is_summary(row["image"]) and not _beside(path, row["image"]).exists():
            raise CfmError(f"{where} is {row['image']!r}, not an image. Delete the line.")
        case = Case(
            image=_beside(path, row["image"]),
            patient=row["patient"],
            fold=None if is_missing(row["fold"]) else row["fold"].removesuffix(".0"),
            site=row["site"] or None,
            complete=_is_yes(row["complete"], where),
            options=_options(row, mpp, where),
        )
        if with_points is not False and not is_missing(row["points"]):
            case = _with_points(case, _beside(path, row["points"]), warn)
        elif case.complete and with_points:
            raise CfmError(f"{where} is called complete but names no points file. Name one, or say no.")
        cases.append(case)
    return with_short_own_patients(cases)


def linked_files(path: Path, columns: Sequence[str]) -> list[tuple[int, dict[str, Path | None]]]:
    """For each case, its line and the files that it names under further columns."""
    table = read_table(path, is_header=_is_header)
    found = {name: table.find(name) for name in columns}
    return [
        (
            line,
            {
                name: None if at is None or is_missing(cells[at]) else _beside(path, cells[at])
                for name, at in found.items()
            },
        )
        for line, cells in table.numbered_rows()
    ]


def column_texts(path: Path, column: str) -> list[str]:
    """For each case, what stands under a further column; blank if there is none."""
    table = read_table(path, is_header=_is_header)
    at = table.find(column)
    return ["" if at is None else cells[at] for cells in table.rows()]


def _beside(manifest: Path, name: str) -> Path:
    """A file that a manifest names, also if that was written on another kind of computer."""
    spellings = name, name.replace("\\", "/"), unicodedata.normalize("NFD", name.replace("\\", "/"))
    candidates = [manifest.absolute().parent / spelling for spelling in spellings]
    if name.startswith("~/"):
        candidates.insert(0, Path(name).expanduser())
    with suppress(OSError, ValueError):
        return next((path for path in candidates if path.exists()), candidates[0])
    return candidates[0]


def _is_yes(text: str, where: str) -> bool:
    if text.casefold() not in _YES | _NO and not is_missing(text):
        raise CfmError(f"{where}: complete is {text!r}. Write yes or no.")
    return text.casefold() in _YES


def _options(row: dict[str, str], mpp: float | None, where: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if mpp is None and not is_missing(row["mpp"]):
        text = row["mpp"].replace("μ", "u").replace("µ", "u").removesuffix("/px").removesuffix("um")
        mpp = parse_number(text.replace(",", "."))  # no pixel is a thousand µm wide
        if not mpp > 0:
            raise CfmError(f"{where}: the pixel size is {row['mpp']!r}. Give it in µm, such as 0.5.")
    if mpp is not None:
        options["mpp"] = mpp
    if row["modality"]:
        options["modality"] = column_key(row["modality"])
    for name in ("nuclear_channel", "cytoplasm_channel"):
        if row[name]:
            options[name] = row[name]
    for name in ("scene", "time", "plane"):
        if row[name].isdecimal() and int(row[name]) > 0:
            options[name] = int(row[name]) - 1
        elif not is_missing(row[name]):
            raise CfmError(f"{where}: the image's {name} is {row[name]!r}. Give its number, counting from 1.")
    return options


def _with_points(case: Case, points: Path, warn: Callable[[str], object]) -> Case:
    try:
        slide = case.open()
    except CfmError:  # whoever needs its pixels says so, and may go on with the other images
        slide = None
    found = read_and_warn(points, slide, case.options.get("mpp"), warn)
    return replace(case, cells=found.cells, regions=found.complete_regions)
