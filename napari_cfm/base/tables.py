"""The one place that reads tables: CSV, TSV, gzip and xlsx, however they were saved.

Cells are trimmed text, so that `007` and `NA` stay what they are. Rows are streamed: a table of any
length costs only the memory of what the caller keeps.
"""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.numbers import (
    DecimalMark,
    is_missing,
    is_unit,
    parse_number,
    proven_decimal_mark,
    reads_both_ways,
)
from napari_cfm.base.table_writing import FORMULA_START
from napari_cfm.base.text import CODE_PAGES, chosen_encoding, encoding_of, first_bytes, open_text
from napari_cfm.base.workbooks import sheet_names, sheet_rows

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Table", "column_key", "is_missing", "read_table"]

MAX_FILE_BYTES = 4 << 30
MAX_LINE_CHARACTERS = 32 << 20
_SAMPLE_ROWS = 200
_SEPARATORS = "\t;,| "
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a\0")) | {0xA0: " ", 0x202F: " "}

NumberedRow = tuple[int, list[str]]
IsHeader = Callable[[list[str]], bool]


def column_key(name: str) -> str:
    """A column's name without case, spaces and punctuation: "Centroid X (µm)" is "centroidxum"."""
    name = unicodedata.normalize("NFKC", name).casefold().replace("âμ", "u").replace("μ", "u")
    return re.sub(r"[\W_]", "", name)


@dataclass(frozen=True)
class Table:
    """A header and the rows below it. Titles above, empty rows and repeats of the header are left out."""

    path: Path
    header: list[str]
    header_line: int
    above: list[list[str]]
    """The titles and comments above the header."""
    separator: str | None
    """None for a workbook."""
    notes: tuple[str, ...]
    """What had to be guessed; show it to the user."""
    _all_rows: Callable[[], Iterator[NumberedRow]]
    expects_points: bool = False
    """Whether its layout is that of a program which writes decimal points."""

    def numbered_rows(self) -> Iterator[NumberedRow]:
        """Each row's line in the file, and its cells: exactly as many as the header has."""
        width = len(self.header)
        for line, cells in self._all_rows():
            if line <= self.header_line:
                continue
            if len(cells) != width:
                if any(cells[width:]):
                    raise CfmError(
                        f"{self.path}: line {line} has {len(cells)} values under {width} column names. "
                        "Name every column, and put values that hold the separator in quotes."
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            if cells != self.header and not (cells[0].startswith("#") and width > 1 and not any(cells[1:])):
                yield line, cells

    def rows(self) -> Iterator[list[str]]:
        return (cells for _, cells in self.numbered_rows())

    def find(self, *names: str) -> int | None:
        """The index of the first of these columns that exists, ignoring case and punctuation."""
        keys = [column_key(name) for name in self.header]
        return next((keys.index(key) for key in map(column_key, names) if key in keys), None)

    def frame(self) -> "pd.DataFrame":
        """All of it as text. For small tables: stream `rows` of large ones."""
        import pandas as pd

        return pd.DataFrame(list(self.rows()), columns=self.header, dtype=object)

    @cached_property
    def decimal_mark(self) -> DecimalMark | None:
        """The mark that the table's own numbers prove, if they do."""
        return proven_decimal_mark(cell for cells in self._first_rows() for cell in cells)

    def _first_rows(self) -> Iterator[list[str]]:
        return islice(self.rows(), max(_SAMPLE_ROWS, 500_000 // len(self.header)))

    @cached_property
    def _perhaps_thousands(self) -> set[str]:
        """Numbers like 22.000 in a column that also has some like 950, which a decimal column seldom has."""
        found, is_plain = set[str](), self.expects_points or self.separator in (",", None)
        for column in zip(*self._first_rows(), strict=True):
            dotted = [cell for cell in column if "." in cell and reads_both_ways(cell)]
            if dotted and any(cell.strip("+-0").isdecimal() for cell in column):
                # No program writes decimals as 3.500 beside 950, whereas 3.512 beside 950 is usual.
                found.update(dotted if not is_plain or any(cell[-1] == "0" for cell in dotted) else ())
        return found

    def number_notes(self) -> tuple[str, ...]:
        """For a table in which nothing shows whether 22.000 is 22."""
        if self.separator in (",", None) or self.decimal_mark:
            return ()
        dotted = (
            cell for cells in self._first_rows() for cell in cells if "." in cell and reads_both_ways(cell)
        )
        return tuple(
            f"{self.path.name}: the point in {cell} is taken for a decimal point. "
            "If it marks thousands, save the table as xlsx."
            for cell in islice(dotted, 1)
        )

    def numbers(self, cells: Sequence[str]) -> np.ndarray:
        """Cells of this table (a row or a column) as float64; NaN where a cell is missing or is text.

        `is_missing` tells those two apart. Raises where 1,234 could be read in two ways.
        """
        decimal = self.decimal_mark or self._assumed_mark(cells)
        joined = "\t".join(cells)
        if "_" not in joined and ("," if decimal == "." else ".") not in joined:
            plain = joined.replace(",", ".").split("\t") if decimal == "," else cells
            if len(plain) == len(cells):
                try:
                    values = np.array(plain, dtype=float)
                except ValueError:
                    values = np.array([_float_or_parsed(cell) for cell in plain], dtype=float)
                values[np.isinf(values)] = np.nan
                return values
        return np.array([parse_number(cell, decimal) for cell in cells], dtype=float)

    def _assumed_mark(self, cells: Sequence[str]) -> DecimalMark:
        if mark := proven_decimal_mark(cells):
            return mark
        unclear = [cell for cell in cells if len(cell) > 4 and reads_both_ways(cell)]
        with_comma = [cell for cell in unclear if "," in cell]
        if self.separator == ";":  # such tables come from countries with decimal commas
            if with_comma:
                return ","
            doubtful = unclear
        else:
            doubtful = with_comma or [cell for cell in unclear if cell in self._perhaps_thousands]
        if doubtful:
            value = doubtful[0]
            line = next((line for line, row in self.numbered_rows() if value in row), "?")
            raise CfmError(
                f"{self.path}: line {line}: {value!r} is ambiguous: {re.sub('[.,]', '', value)} or a decimal "
                "number? Save the table as xlsx, or with decimal points and no thousands separators."
            )
        return "."


def _float_or_parsed(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan if cell in ("", "NA") else parse_number(cell)


def read_table(path: Path | str, *, is_header: IsHeader | None = None, sheet: str | None = None) -> Table:
    """Open a table; its content decides the format.

    `is_header` recognises the row of column names, where the caller knows what to expect. Otherwise, or if
    it accepts none, that is the first row that is neither a title nor a comment. Of a workbook, the first
    sheet with such a row is read, unless `sheet` names one.
    """
    path = Path(path)
    head = first_bytes(path)
    if path.stat().st_size > MAX_FILE_BYTES:
        raise CfmError(f"{path}: tables of up to {MAX_FILE_BYTES >> 30} GB can be read. Split this one.")
    if head.startswith(b"PK\x03\x04"):
        return _read_workbook(path, is_header, sheet)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise CfmError(f"{path}: this is an old or password-protected Excel file. Save it as xlsx or CSV.")
    encoding = encoding_of(head)
    if encoding is None:
        raise CfmError(f"{path}: this is not a table. Choose a CSV, TSV or xlsx file.")
    notes = []
    if not encoding.startswith("utf") and chosen_encoding() is None:
        notes.append(
            f"{path}: not UTF-8, so it was read as {CODE_PAGES[encoding]}. "
            'If names look wrong, save it as "CSV UTF-8".'
        )
    separator = _separator(path, encoding, is_header)
    return _below_header(path, partial(_text_rows, path, encoding, separator), is_header, separator, notes)


def _lines(path: Path, encoding: str) -> Iterator[str]:
    with open_text(path, encoding) as file:
        while line := file.readline(MAX_LINE_CHARACTERS):
            if len(line) == MAX_LINE_CHARACTERS:
                raise CfmError(f"{path}: a line is over {MAX_LINE_CHARACTERS >> 20} MB long. Choose a table.")
            yield line


def _separator(path: Path, encoding: str, is_header: IsHeader | None) -> str:
    """The one that gives the expected header, else the one that splits most lines alike."""
    lines = list(islice((line[:200_000] for line in _lines(path, encoding) if line.strip()), 60))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[,;\t]*\n?', lines[0], re.IGNORECASE)):
        return declared[1]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def merit(separator: str) -> tuple[bool, float]:
        try:
            rows = [[_clean(cell) for cell in row] for row in _split(lines, separator)]
        except csv.Error:
            return False, 0.0
        widths = Counter(len(row) for row in rows if len(row) > 1)
        alike = max(widths.values(), default=0) / max(len(rows), 1)
        split = widths.total() / max(len(rows), 1)
        if separator in "| " and not is_header:  # both occur inside names
            return False, 0.4 if alike == 1 else 0.0
        expected = bool(is_header and any(len(row) > 1 and is_header(row) for row in rows))
        score = (alike + split) / 2 if split >= 0.5 or separator in "\t;," else 0.0
        return expected, score * {"\t": 1.3, ";": 1.2, ",": 1.0}.get(separator, 0.0)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=lambda separator: merits[separator])
    return best if merits[best] > (False, 0.0) else ","


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _clean(cell: str) -> str:
    if not cell.isascii() or not cell.isprintable():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    cell = cell.strip()
    if cell.startswith("'") and FORMULA_START.match(cell):  # as `write_rows` protects it
        return cell[1:]
    if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2:  # Excel's way to keep 007
        return cell[2:-1]
    return cell


def _text_rows(path: Path, encoding: str, separator: str) -> Iterator[NumberedRow]:
    reader = _split(_lines(path, encoding), separator)
    previous = 0
    try:
        for cells in reader:
            joined = "".join(cells)
            if not (joined.isascii() and joined.isprintable()) or any(mark in joined for mark in " '="):
                if any(cell.count("\n") and cell.count(separator) >= max(len(cells), 2) for cell in cells):
                    raise csv.Error("a quote swallows the lines below")
                cells = [_clean(cell) for cell in cells]
            if any(cells):
                yield previous + 1, cells
            previous = reader.line_num
    except csv.Error as error:
        raise CfmError(f"{path}: line {previous + 1} opens a quote that never closes. Remove it.") from error


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _header_index(rows: list[list[str]]) -> int:
    """The first row that is about as full as the rest, and is not a comment."""
    usual = float(np.median([_filled(row) for row in rows[len(rows) // 3 :]]))
    for index, row in enumerate(rows[:-1]):
        if row[0].startswith("#"):
            below = rows[index + 1]
            numbers_below = not below[0].startswith("#") and any(
                parse_number(c) == parse_number(c) for c in below
            )
            if numbers_below and _filled(row) >= max(usual, 2) and _filled(row) >= _filled(below):
                return index
        elif _is_units_above(row, rows[index + 1]) or _is_heading_of_groups(rows[index : index + 3], usual):
            continue
        elif _filled(row) + (not row[0]) > usual / 2 and (_filled(row) > 1 or not row[0] or usual <= 1):
            if not (_filled(row) < usual - 1 and _is_all_text(rows[index + 1], usual)):
                return index
        elif len(row) == 1 and usual == 2 and not _is_all_text(rows[index + 1], 1):
            return index  # R leaves the first column unnamed
    return len(rows) - 1 if len(rows) > 1 and _filled(rows[-1]) > _filled(rows[0]) else 0


def _is_heading_of_groups(rows: list[list[str]], usual: float) -> bool:
    """Whether the first has gaps, above a full row of names, above numbers."""
    if len(rows) < 3 or not rows[0][0] or not _filled(rows[0]) < usual <= len(rows[0]):
        return False
    return _is_all_text(rows[1], usual) and not any(map(is_missing, rows[1])) and not _is_all_text(rows[2], 0)


def _is_units_above(row: list[str], below: list[str]) -> bool:
    names = [cell for cell in below if cell]
    are_names = _is_all_text(names, max(_filled(row), 2)) and not any(map(is_missing, names))
    return (
        all(is_unit(cell) or is_missing(cell) for cell in row)
        and are_names
        and not all(map(is_unit, names[1:]))
    )


def _is_all_text(cells: list[str], at_least: float) -> bool:
    return _filled(cells) >= at_least and all(np.isnan(parse_number(cell)) for cell in cells)


def _below_header(
    path: Path,
    all_rows: Callable[[], Iterator[NumberedRow]],
    is_header: IsHeader | None,
    separator: str | None,
    notes: list[str],
) -> Table:
    sample = list(islice(all_rows(), _SAMPLE_ROWS))
    if not sample:
        raise CfmError(f"{path}: the file is empty. Choose a table with a row of column names.")
    rows = [cells for _, cells in sample]
    index = next((index for index, row in enumerate(rows) if is_header and is_header(row)), None)
    if index is None:
        width = max(map(len, rows)) if separator is None else 0
        index = _header_index([row + [""] * (width - len(row)) for row in rows])
    header, below = rows[index], rows[index + 1 :]
    if separator is None:  # a workbook's rows end at their last value
        header = header + [""] * (max(map(len, below), default=0) - len(header))
    elif below and all(len(row) == len(header) + 1 for row in below) and any(row[-1] for row in below):
        names = [row[0] for row in below]
        numbered = names == [str(number + 1) for number in range(len(names))]
        if len(set(names)) == len(names) and (numbered or (is_header is None and _is_all_text(names, 0))):
            header = ["", *header]  # R writes row names under no heading
    return Table(path, header, sample[index][0], rows[:index], separator, tuple(notes), all_rows)


def _read_workbook(path: Path, is_header: IsHeader | None, wanted: str | None) -> Table:
    names = sheet_names(path)
    if wanted is not None and wanted not in names:
        raise CfmError(f"{path}: there is no sheet {wanted!r}. Choose one of: {', '.join(names)}.")
    tables = [
        _below_header(path, partial(sheet_rows, path, name, _clean), is_header, None, notes)
        for name in ([wanted] if wanted is not None else names)
        if next(sheet_rows(path, name, _clean), None)
        for notes in [[f"{path}: read the sheet {name!r}."] if len(names) > 1 and wanted is None else []]
    ]
    if not tables:
        raise CfmError(f"{path}: the workbook is empty. Choose one with a row of column names.")
    return max(tables, key=lambda table: (bool(is_header and is_header(table.header)), len(table.header) > 1))
