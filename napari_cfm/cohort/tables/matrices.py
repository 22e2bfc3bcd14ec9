"""Tables with a row for each feature, or a row for each patient."""

from collections import Counter
from collections.abc import Container, Iterable, Sequence
from itertools import chain, islice

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.numbers import parse_number
from napari_cfm.base.progress import Progress
from napari_cfm.base.table_margins import below_units, is_summary, is_total, left_out, units_name
from napari_cfm.base.tables import Table, column_key, is_missing
from napari_cfm.cohort.patients import PatientIndex, SampleKind, parse_barcode
from napari_cfm.cohort.tables import columns
from napari_cfm.cohort.tables.feature_table import FeatureTable, unique_names
from napari_cfm.cohort.tables.grid import CellGrid

_LOOKED_AT_CELLS = 400_000
_ID_COLUMNS_TRIED = 6
_SECOND_HEADER = ("compositeelementref", "geneid", "gene", "mirnaid")
# Firehose repeats a sample's column once for each measure.
_MEASURES = (
    "betavalue",
    "normalizedcount",
    "scaledestimate",
    "rpkm",
    "readspermillionmirnamapped",
    "rawcount",
)


def read_matrix(table: Table, index: PatientIndex, progress: Progress) -> FeatureTable:
    """Patients are wherever their ids are; without any, the names of the columns and the shape decide."""
    header = table.header
    if header[0].startswith("admin."):
        return _read_merged_clinical(table, progress)
    top = list(islice(table.rows(), min(max(_LOOKED_AT_CELLS // len(header), 30), 5000)))
    if not top or len(header) < 2:
        raise CfmError(f"{table.path}: it needs a column of ids and at least one of values, with rows below.")
    named = columns.find_all(header, columns.PATIENT + columns.SAMPLE)
    id_column, in_rows = _id_column(top, named, index)
    in_header = _evidence(header[1:], index)
    if in_rows[0] and id_column in named and in_rows >= in_header:
        across = False
    elif in_header[:2] != in_rows[:2]:
        across = in_header > in_rows
    else:
        names_features = column_key(header[0]) in columns.GENE + columns.FEATURE
        across = names_features or (not named and len(top) > max(2000, len(header)))
    aside: list[str] = []
    if column_key(top[0][0]) not in _SECOND_HEADER and (across or not index.find(top[0][id_column])):
        table, units = below_units(table)
        aside += units_name(units)
    if across:
        extra = dict.fromkeys(name for name in header[1:] if _is_no_sample(name, index))
        samples = ["" if at and name in extra else name for at, name in enumerate(header)]
        return _read_feature_rows(table, samples, table.rows(), progress, [*aside, *extra])
    return _read_patient_rows(table, id_column, named, index, progress, aside)


def _is_no_sample(name: str, index: PatientIndex) -> bool:
    """A patient may have the initials SD."""
    return (is_summary(name) or name.casefold() in ("unit", "units")) and not index.find(name)


def _evidence(ids: Sequence[str], index: PatientIndex) -> tuple[int, int, int]:
    """How many patients these ids name; how many TCGA patients; whether they tell normal tissue apart."""
    barcodes = [barcode for barcode in map(parse_barcode, ids) if barcode]
    typed = any(barcode.sample_type for barcode in barcodes)
    return index.count(ids), len({barcode.patient for barcode in barcodes}), typed


def _id_column(
    top: list[list[str]], named: list[int], index: PatientIndex
) -> tuple[int, tuple[int, int, int]]:
    tried = dict.fromkeys([*named, *range(min(_ID_COLUMNS_TRIED, len(top[0])))])
    evidence = {column: _evidence([row[column] for row in top], index) for column in tried}
    for column in tried:
        # Ages and row numbers can look like the ids 1, 2, 3.
        if column not in named and (named or column) and all(row[column].isdigit() for row in top[:50]):
            evidence[column] = (0, 0, 0)
    best = max(tried, key=lambda column: (column in named and any(evidence[column]), evidence[column]))
    return best, evidence[best]


def _read_patient_rows(
    table: Table, id_column: int, named: list[int], index: PatientIndex, progress: Progress, aside: list[str]
) -> FeatureTable:
    header = table.header
    ids = {id_column, *named, *columns.find_all(header, columns.BOOKKEEPING)}
    kept = [column for column, name in enumerate(header) if column not in ids and name]
    if not kept:
        raise CfmError(f"{table.path}: it holds ids but no values. Add a column for each feature.")
    tissue, grid, samples, kinds = columns.TissueColumns(header), CellGrid(table), list[str](), []
    for cells in table.rows():
        if len(samples) == 0 and _continues_header(cells, id_column):
            continue
        if _is_no_sample(label := cells[id_column] or cells[0], index):
            aside.append(label)
            continue
        if len(samples) * len(kept) % 200_000 < len(kept):
            progress(0.0, f"Reading {table.path.name}: {len(samples):,} samples")
        kinds.append(tissue.kind_of(cells))
        samples.append(cells[id_column])
        grid.add([cells[column] for column in kept])
    if not samples:
        raise CfmError(
            f"{table.path}: there are no rows below the column names. Choose a table with patients."
        )
    names = unique_names(header[column] for column in kept)
    values, classes, notes = grid.parse(names, lines_are_features=False)
    layout = f"a row for each sample, with ids from {header[id_column] or 'the unnamed column'}"
    sums = _sums_among(names, values, classes)
    notes += _repeat_notes([header[column] for column in kept]) + left_out(aside + sums)
    found = FeatureTable(table.path, names, samples, values, layout, classes, kinds=kinds, notes=tuple(notes))
    return found.only(name for name in names if name not in sums) if sums else found


def _sums_among(names: list[str], values: np.ndarray, classes: Container[int]) -> list[str]:
    """A patient's "Total" may be a score. It is set aside only where it adds up all the other features."""
    totals = [row for row, name in enumerate(names) if is_total(name)]
    others = [row for row in range(len(names)) if row not in totals and row not in classes]
    if not totals or len(others) < 2:
        return []
    added = np.nansum(values[others], axis=0, dtype=float)
    return [names[row] for row in totals if np.allclose(values[row], added, rtol=1e-4)]


def _continues_header(cells: list[str], id_column: int) -> bool:
    """GDC's biotab files name each column three times."""
    own = cells[id_column]
    return own.startswith("CDE_ID") or column_key(own) in ("bcrpatientbarcode", "bcrsamplebarcode")


def _read_feature_rows(
    table: Table, header: list[str], lines: Iterable[list[str]], progress: Progress, aside: list[str]
) -> FeatureTable:
    """`aside` names what was left out, and grows."""
    lines = iter(lines)
    first = next(lines)
    about = columns.find_all(header, columns.GENE + columns.FEATURE + columns.ABOUT_FEATURE)
    naming = columns.find_all(header, columns.GENE + columns.FEATURE)
    starts_with_values = is_missing(first[0]) or not np.isnan(parse_number(first[0]))
    name_column = min(naming) if naming and starts_with_values else 0
    kept = [column for column, name in enumerate(header) if name and column not in (name_column, *about)]
    gene_column = columns.find(header, (*columns.GENE, "name"))
    if column_key(first[0]) in _SECOND_HEADER:  # Firehose's
        measures = [column_key(cell) for cell in first]
        if measure := next((name for name in _MEASURES if name in measures), None):
            kept = [column for column in kept if measures[column] == measure]
        gene_column = columns.find(first, ("genesymbol",))
    else:
        lines = chain([first], lines)
    if not kept:
        raise CfmError(
            f"{table.path}: it has no column of a sample. Choose a table with one for each patient."
        )
    grid, names, genes = CellGrid(table), list[str](), {}
    spare = next((column for column in sorted(about) if column != name_column), name_column)
    run = slice(kept[0], kept[-1] + 1) if kept[-1] - kept[0] == len(kept) - 1 else None
    for cells in lines:
        if is_total(cells[name_column]):
            aside.append(cells[name_column])
            continue
        if len(names) % 500 == 0:
            progress(0.0, f"Reading {table.path.name}: {len(names):,} features")
        if gene_column not in (None, name_column) and not is_missing(gene := cells[gene_column or 0]):
            genes[len(names)] = gene
        names.append(cells[name_column] or cells[spare])
        grid.add(cells[run] if run else [cells[column] for column in kept])
    if not names:
        raise CfmError(
            f"{table.path}: there are no rows below the column names. Choose a table with features."
        )
    unique = unique_names(names)
    values, classes, notes = grid.parse(unique, lines_are_features=True)
    samples = [header[column] for column in kept]
    notes += _repeat_notes(names) + left_out(aside)
    layout = "a column for each sample"
    return FeatureTable(table.path, unique, samples, values, layout, classes, genes, notes=tuple(notes))


def _read_merged_clinical(table: Table, progress: Progress) -> FeatureTable:
    """Firehose's clin.merged file has no header: the barcodes are one of its rows."""
    lines = [table.header, *table.rows()]
    ids = next((cells for cells in lines if cells[0].endswith("bcr_patient_barcode")), None)
    if ids is None:
        raise CfmError(f"{table.path}: it has no row patient.bcr_patient_barcode. Download it again.")
    return _read_feature_rows(table, ids, (cells for cells in lines if cells is not ids), progress, [])


def _repeat_notes(names: list[str]) -> list[str]:
    repeated = [name for name, count in Counter(names).items() if count > 1 and name]
    return [f"Repeated names are numbered, as in {repeated[0]} (2)."] if repeated else []


def is_long(table: Table, sample: int, feature: int) -> bool:
    """A column called "marker" or "protein" may name the features, or be one."""
    top = list(islice(table.rows(), max(_LOOKED_AT_CELLS // len(table.header), 30)))
    repeats = len({row[sample] for row in top}) < len(top) or len({row[feature] for row in top}) == 1
    return repeats and columns.holds_names(row[feature] for row in top[:200])


def read_long(table: Table, sample: int, feature: int, value: int, index: PatientIndex) -> FeatureTable:
    """A row for each value. A pair that occurs again makes another sample of the patient."""
    cells: dict[str, dict[int, str]] = {}
    samples: dict[tuple[str, SampleKind, int], int] = {}
    tissue = columns.TissueColumns(table.header)
    table, units = below_units(table)
    aside = units_name(units)
    for row in table.rows():
        if is_total(row[feature]) or _is_no_sample(row[sample], index):
            aside.append(row[feature] if is_total(row[feature]) else row[sample])
            continue
        own, kind, repeat = cells.setdefault(row[feature], {}), tissue.kind_of(row), 0
        while samples.setdefault((row[sample], kind, repeat), len(samples)) in own:
            repeat += 1
        own[samples[row[sample], kind, repeat]] = row[value]
    if not cells:
        raise CfmError(f"{table.path}: there are no rows below the column names. Choose a table with values.")
    grid, names = CellGrid(table), unique_names(cells)
    for own in cells.values():
        grid.add([own.get(column, "") for column in range(len(samples))])
    values, classes, notes = grid.parse(names, lines_are_features=True)
    notes += left_out(list(dict.fromkeys(aside)))
    ids, kinds = [name for name, _, _ in samples], [kind for _, kind, _ in samples]
    return FeatureTable(
        table.path, names, ids, values, "a row for each value", classes, kinds=kinds, notes=tuple(notes)
    )
