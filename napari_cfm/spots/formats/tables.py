"""Spots in tables: one with positions and values, or one of positions beside one of counts."""

import re
from itertools import compress, islice
from pathlib import Path

import numpy as np
from scipy import sparse

from napari_cfm.annotations.formats.contents import FileContents
from napari_cfm.annotations.formats.point_tables import coordinates, open_point_table, pixels_in
from napari_cfm.base.errors import CfmError
from napari_cfm.base.numbers import is_missing
from napari_cfm.base.table_margins import below_units, closing_summaries, is_summary, is_total, left_out
from napari_cfm.base.tables import Table, column_key, read_table
from napari_cfm.cohort.patients import examples
from napari_cfm.cohort.tables.feature_table import unique_names
from napari_cfm.spots.formats.pooled import names_sections, section_rows
from napari_cfm.spots.spots import Spots, check_once_each, check_size

_ARRAY_PITCH_UM = 200  # of Spatial Transcriptomics arrays, whose tables name a spot "{x}x{y}"
_SAMPLED_ROWS = 100
_COLUMNS_OF_COUNTS = 100  # a table this wide holds counts
_IDS = ("barcode", "spot", "spot id", "id", "name")
_FLAGS = ("selected", "in tissue")
_ABOUT_SPOT = {"x", "y", "newx", "newy", "arrayrow", "arraycol", "diameter", "diameterpx", "index", ""}
_ABOUT_SPOT |= set(map(column_key, _IDS + _FLAGS))
# What Scanpy and Seurat add beside the genes, as `column_key` spells it.
_TALLY = re.compile(
    r"(log1p)?(totalcounts|pctcounts|ngenes|ncount|nfeature|numi|percent(mt|mito|ribo)).*|librarysize"
)


def read_spot_tables(path: Path, counts: Path | None, mpp: float | None, section: str = "") -> Spots:
    found = FileContents(path, mpp)
    try:
        table, x, y = open_point_table(found)
    except CfmError as error:
        if len(read_table(path).header) < _COLUMNS_OF_COUNTS:
            raise
        raise CfmError(
            f"{path}: it has values but no positions. Choose the table of the spots' positions, such as "
            "A1_selection.tsv, and this one as its counts."
        ) from error
    pixel_x, pixel_y = table.find("pixel x"), table.find("pixel y")
    is_array = pixel_x is not None and pixel_y is not None and x.column != pixel_x
    axes = [pixel_x, pixel_y] if is_array else [x.column, y.column]
    flag, diameter = table.find(*_FLAGS), table.find("diameter", "diameter px")
    rows = []
    for line, cells in table.numbered_rows():
        if flag is None or cells[flag].casefold() not in ("0", "0.0", "false", "no"):
            rows.append((line, cells))
            check_size(path.name, len(rows), len(cells), 8 * len(rows) * len(cells))
    if summaries := closing_summaries(cells for _, cells in rows):
        del rows[-len(summaries) :]
    named = {
        name: [cells[at] for _, cells in rows] for at, name in enumerate(table.header) if names_sections(name)
    }
    is_kept, chosen = section_rows(path, named, len(rows), section)
    rows = list(compress(rows, is_kept))
    found.notes += [*chosen, *(f"{path.name}: {note}" for note in left_out(summaries))]
    xy = coordinates(
        table, [(line, [cells[at] for at in axes if at is not None]) for line, cells in rows], "xy"
    )
    positions = (xy if is_array else xy * [pixels_in(axis, table, found) for axis in (x, y)])[:, ::-1]
    stated = None
    if diameter is not None and rows:
        stated = float(
            np.median(coordinates(table, [(line, [cells[diameter]]) for line, cells in rows], ["diameter"]))
        )
    counts = counts or _counts_beside(path)
    if counts is None:
        if (barcode := table.find("barcode")) is not None:
            check_once_each(path, [cells[barcode] for _, cells in rows if cells[barcode]])
        columns = [at for at, name in enumerate(table.header) if at not in axes and not _is_about_spot(name)]
        names, values = _genes_only(table, *_values(table, rows, columns), found.notes)
        return Spots(path.name, positions, names, values, stated, notes=tuple(found.notes))
    if is_array and table.find(*_IDS) is None:
        ids = [
            f"{cells[x.column].removesuffix('.0')}x{cells[y.column].removesuffix('.0')}" for _, cells in rows
        ]
    else:
        ids = [cells[table.find(*_IDS) or 0] for _, cells in rows]
    check_once_each(path, ids)
    kept, names, values = _read_counts(counts, ids, found.notes)
    if len(kept) < len(ids):
        found.note(f"spots without counts are left out ({len(ids) - len(kept):,}).")
    pitch_um = _ARRAY_PITCH_UM if is_array else None
    return Spots(path.name, positions[kept], names, values, stated, pitch_um, notes=tuple(found.notes))


def _is_about_spot(name: str) -> bool:
    return column_key(name) in _ABOUT_SPOT or names_sections(name)


def _genes_only(
    table: Table, names: list[str], values: sparse.csr_array, notes: list[str]
) -> tuple[list[str], sparse.csr_array]:
    """Without totals, known by their name or by adding up the rest. One would halve every gene's share."""
    is_tally = np.array([is_total(name) or bool(_TALLY.fullmatch(column_key(name))) for name in names])
    if len(names) > 3 and not is_tally.any():
        largest = int(values.sum(axis=0).argmax())
        own = values[:, [largest]].toarray().ravel()
        is_tally[largest] = own.any() and np.allclose(2 * own, values.sum(axis=1), rtol=1e-4)
    notes += table.number_notes()
    if is_tally.any() and not is_tally.all():
        notes += [f"{table.path.name}: {note}" for note in left_out(list(compress(names, is_tally)))]
        names, values = list(compress(names, ~is_tally)), values[:, np.flatnonzero(~is_tally)]
    return unique_names(names), values


def _counts_beside(path: Path) -> Path | None:
    """`A1_selection.tsv` goes with `A1.tsv.gz`."""
    stem, word, _ = path.name.partition("_selection")
    options = [path.with_name(stem + ending) for ending in (".tsv.gz", ".tsv")] if word else []
    return next((each for each in options if each.is_file()), None)


def _values(
    table: Table, rows: list[tuple[int, list[str]]], columns: list[int]
) -> tuple[list[str], sparse.csr_array]:
    """Of the columns of numbers. Gaps are NaN."""
    texts = {at: [cells[at] for _, cells in rows] for at in columns}
    numbers = {at: table.numbers(cells) for at, cells in texts.items()}
    kept = [at for at in columns if np.isfinite(numbers[at]).sum() > len(rows) / 2]
    if not kept:
        raise CfmError(
            f"{table.path}: it has positions but no values. Add a column for each gene, or give its counts."
        )
    for at in kept:
        _require_numbers(table, numbers[at], texts[at], [line for line, _ in rows])
    values = np.column_stack([numbers[at] for at in kept]).astype(np.float32)
    return [table.header[at] for at in kept], sparse.csr_array(values)


def _require_numbers(table: Table, numbers: np.ndarray, texts: list[str], lines: list[int]) -> None:
    for at in np.flatnonzero(np.isnan(numbers)).tolist():
        if not is_missing(texts[at]):
            raise CfmError(
                f"{table.path}: line {lines[at]}: {texts[at][:40]!r} is not a number. Correct that line."
            )


def _label_and_values(table: Table, ids: set[str]) -> tuple[int, list[int]]:
    """The column that names the rows, and those of numbers, going by the first rows. Remarks are neither."""
    first = list(islice(table.rows(), _SAMPLED_ROWS))
    is_number = np.reshape([np.isfinite(table.numbers(cells)) for cells in first], (-1, len(table.header)))
    has_numbers = list(np.count_nonzero(is_number, axis=0) > 0)
    text_columns = [at for at, has in enumerate(has_numbers) if not has]
    label = max(
        [0, *text_columns], key=lambda at: (sum(cells[at] in ids for cells in first), not has_numbers[at])
    )
    return label, [at for at, has in enumerate(has_numbers) if has and at != label]


def _read_counts(
    path: Path, ids: list[str], notes: list[str]
) -> tuple[np.ndarray, list[str], sparse.csr_array]:
    """The indices of the ids that it has, its genes, and their values.

    Spots may be its rows or its columns.
    """
    table, labels, lines, stored, wanted = below_units(read_table(path))[0], [], [], 0, set(ids)
    label, columns = _label_and_values(table, wanted)
    columns = [at for at in columns if table.header[at] in wanted or not _is_about_spot(table.header[at])]
    for line, cells in table.numbered_rows():
        texts = [cells[at] for at in columns]
        numbers = table.numbers(texts)
        _require_numbers(table, numbers, texts, [line] * len(numbers))
        labels.append(cells[label])
        lines.append(sparse.csr_array(numbers.astype(np.float32)[None]))
        stored += lines[-1].nnz
        check_size(path.name, max(len(lines), len(numbers)), min(len(lines), len(numbers)), stored)
    header = [table.header[at] for at in columns]
    is_across = len(wanted & set(header)) > len(wanted & set(labels))
    spots, genes = (header, labels) if is_across else (labels, header)
    check_once_each(path, [name for name in spots if name in wanted])
    notes += [f"{path.name}: {note}" for note in left_out([name for name in spots if is_summary(name)])]
    place = {name: at for at, name in enumerate(spots)}
    kept = np.array([at for at, name in enumerate(ids) if name in place], int)
    if len(kept) < max(len(ids) / 2, 1) or not lines:
        raise CfmError(
            f"{path}: it has only {len(kept):,} of the {len(ids):,} spots ({examples(ids)}), "
            "and others such as "
            f"{examples(spots)}. Choose the counts of this section."
        )
    values = sparse.vstack(lines)
    values = sparse.csr_array(values.T if is_across else values)[[place[ids[at]] for at in kept]]
    return kept, *_genes_only(table, genes, values, notes)
