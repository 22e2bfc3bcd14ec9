"""Space Ranger's output folder: `spatial/`, and the counts as HDF5 or as a Matrix Market folder."""

import json
import struct
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from napari_cfm.annotations.formats.point_tables import coordinates
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import is_litter
from napari_cfm.base.table_margins import below_units, is_summary
from napari_cfm.base.tables import column_key, read_table
from napari_cfm.base.text import decoded, first_bytes, open_bytes
from napari_cfm.cohort.tables.feature_table import unique_names
from napari_cfm.spots.formats.hdf5 import REDUCED, compressed_matrix, gene_columns, is_hdf5, opened, texts
from napari_cfm.spots.spots import MAX_SPOTS, Spots, check_once_each, check_size

_PITCH_UM = 100
_COLUMNS = ("barcode", "in_tissue", "pxl_row_in_fullres", "pxl_col_in_fullres")
_FLAGS = {"true": "1", "false": "0"}
_MAX_LIST_BYTES = 50 << 20
Counts = tuple[list[str], list[str], list[str], Any]
"""Barcodes, genes, the genes' kinds, and the sparse (barcodes, genes) values."""


def visium_folder(path: Path) -> Path | None:
    """The output folder that this folder or file is, holds, or lies in."""
    if path.is_dir():
        options = [path, path / "outs", path.parent]
    else:
        is_its = "tissue_positions" in path.name or "scalefactors" in path.name or _holds_counts(path)
        options = [path.parent, path.parent.parent] if is_its else []
    return next((each for each in options if _first(each, "spatial/tissue_positions*")), None)


def _first(folder: Path, pattern: str) -> Path | None:
    return min((path for path in folder.glob(pattern) if not is_litter(path.name)), default=None)


def _holds_counts(path: Path) -> bool:
    """Whether it is 10x's matrix, or a part of one. An h5ad file may have the same name."""
    if path.is_dir():
        return _first(path, "*matrix.mtx*") is not None
    if not is_hdf5(path):
        return any(name in path.name for name in (".mtx", "barcodes.tsv", "features.tsv"))
    with opened(path) as file:
        return "matrix" in file


def read_visium(folder: Path, chosen: Path, counts: Path | None, image_shape: tuple[int, int]) -> Spots:
    """In the pixels of the full-size image, or of one of the folder's reduced ones if it has that shape.

    Where the folder has several files of one kind, the `chosen` one is read.
    """
    places = _positions(folder, chosen)
    counts = counts or (chosen if chosen != folder and _holds_counts(chosen) else _counts_in(folder))
    barcodes, genes, kinds, values = _counts(counts)
    check_once_each(counts, barcodes)
    rows = [at for at, barcode in enumerate(barcodes) if barcode in places]
    if len(rows) < max(len(places) / 2, 1):
        raise CfmError(
            f"{folder}: its counts are of other spots than its positions. Choose the files of one run."
        )
    kept, notes = gene_columns(folder.name, kinds)
    if len(rows) < len(places):
        notes += (f"{folder.name}: spots without counts are left out ({len(places) - len(rows):,}).",)
    file = folder / "spatial" / "scalefactors_json.json"
    factors = json.loads(first_bytes(file)) if file.is_file() else {}
    diameter = factors.get("spot_diameter_fullres")
    spots = Spots(
        folder.name,
        np.array([places[barcodes[at]] for at in rows]),
        unique_names(genes[at] for at in kept),
        sparse.csr_array(values)[rows][:, kept],
        diameter and float(diameter),
        _PITCH_UM,
        notes=notes,
    )
    for size in REDUCED:
        picture = folder / "spatial" / f"tissue_{size}_image.png"
        if picture.is_file() and struct.unpack(">II", first_bytes(picture, 24)[16:])[::-1] == image_shape:
            return spots.on_reduced(float(factors[f"tissue_{size}_scalef"]))
    return spots


def _positions(folder: Path, chosen: Path) -> dict[str, np.ndarray]:
    """Of the spots under tissue. The columns are barcode, in tissue, the array's row and column, and the
    full-size image's row and column. Before version 2 they had no names."""
    path = (
        chosen if chosen.match("tissue_positions*.csv*") else _first(folder, "spatial/tissue_positions*.csv*")
    )
    if path is None:
        raise CfmError(f"{folder}: Visium HD's bins cannot be read. Export bins of 50 µm or more as h5ad.")
    table = below_units(read_table(path, is_header=_starts_positions))[0]
    rows, columns = (
        list(table.numbered_rows()),
        [at for name in _COLUMNS if (at := table.find(name)) is not None],
    )
    if not columns and len(table.header) >= 6:
        rows, columns = [(table.header_line, table.header), *rows], [0, 1, 4, 5]
    if len(columns) < len(_COLUMNS):
        raise CfmError(f"{path}: it needs the columns {', '.join(_COLUMNS)}. Copy Space Ranger's file again.")
    check_size(path.name, len(rows), 0, 0)
    rows = [(line, cells) for line, cells in rows if not is_summary(cells[columns[0]])]
    check_once_each(path, [cells[columns[0]] for _, cells in rows])
    texts = [
        (line, [_FLAGS.get(cells[at].casefold(), cells[at]) for at in columns[1:]]) for line, cells in rows
    ]
    numbers = coordinates(table, texts, _COLUMNS[1:])
    return {cells[columns[0]]: own[1:] for (_, cells), own in zip(rows, numbers, strict=True) if own[0]}


def _starts_positions(cells: list[str]) -> bool:
    return len(cells) >= 6 and ("barcode" in map(column_key, cells) or cells[5][-1:].isdecimal())


def _counts_in(folder: Path) -> Path:
    for pattern in ("*filtered*matrix.h5", "*filtered*matrix", "*raw*matrix.h5", "*raw*matrix"):
        if found := _first(folder, pattern):
            return found
    raise CfmError(
        f"{folder}: it has no filtered_feature_bc_matrix, as a file or a folder. Put that beside spatial."
    )


def _counts(path: Path) -> Counts:
    if path.is_file() and not _holds_counts(path):
        raise CfmError(f"{path}: these are not Space Ranger's counts. Choose its filtered_feature_bc_matrix.")
    if path.is_dir() or not is_hdf5(path):
        return _matrix_market(path if path.is_dir() else path.parent)
    with opened(path) as file:
        group = file["matrix"]
        barcodes, genes = texts(group["barcodes"]), texts(group["features/name"])
        values = compressed_matrix(path, group, (len(barcodes), len(genes)), by_spot=True)
        return barcodes, genes, texts(group["features/feature_type"]), values


def _matrix_market(folder: Path) -> Counts:
    def member(name: str) -> Path:
        if (path := _first(folder, f"*{name}*")) is None:
            raise CfmError(f"{folder}: it lacks {name}. Copy the whole folder again.")
        return path

    barcodes, features = (
        [
            line.split("\t")
            for line in decoded(first_bytes(member(name), _MAX_LIST_BYTES)).splitlines()[: MAX_SPOTS + 1]
        ]
        for name in ("barcodes.tsv", "features.tsv")
    )
    lines = first_bytes(member("matrix.mtx")).splitlines()
    genes, spots, stored = map(int, next((line for line in lines if not line.startswith(b"%")), b"").split())
    check_size(folder.name, spots, genes, stored)
    if (genes, spots) != (len(features), len(barcodes)):
        raise ValueError("the matrix does not fit its lists")
    with open_bytes(member("matrix.mtx")) as file:
        values = io.mmread(file).T.astype(np.float32)
    return (
        [each[0] for each in barcodes],
        [each[1] for each in features],
        [each[-1] for each in features],
        values,
    )
