"""Writing tables as CSV, TSV or xlsx, so that a spreadsheet shows text as text."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import atomic_path
from napari_cfm.base.text import encoding_of, first_bytes
from napari_cfm.base.workbooks import MAX_COLUMNS, write_workbook

if TYPE_CHECKING:
    import pandas as pd

FOR_EXCEL = ".excel.csv"
"""Excel needs a byte-order mark to read UTF-8, but to many programs that is part of the first name."""
FORMULA_START = re.compile(r"'*[=+\-@\t\r]")


def write_table(path: Path | str, frame: "pd.DataFrame") -> None:
    """Write a frame without its index; see `write_rows`."""
    values = frame.astype(object).where(frame.notna(), None)
    for index, dtype in enumerate(frame.dtypes):
        if dtype == np.float32:  # so that 0.1 is not written as 0.10000000149
            values.iloc[:, index] = frame.iloc[:, index].to_numpy().astype(str).astype(float)
    write_rows(path, [str(name) for name in frame.columns], values.itertuples(index=False, name=None))


def write_rows(path: Path | str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write CSV, or TSV or xlsx if the name ends so, atomically. Text never becomes a spreadsheet formula."""
    path = Path(path)
    with atomic_path(path) as temporary:
        if path.suffix.lower() == ".xlsx":
            if len(header) > MAX_COLUMNS:
                raise CfmError(
                    f"{path}: Excel holds {MAX_COLUMNS:,} columns, not {len(header):,}. Save it as CSV."
                )
            write_workbook(
                temporary, list(map(_keeping_quote, header)), (list(map(_keeping_quote, row)) for row in rows)
            )
            return
        encoding = "utf-8-sig" if path.name.lower().endswith(FOR_EXCEL) else "utf-8"
        with temporary.open("w", encoding=encoding, newline="") as file:
            separator = "\t" if path.suffix.lower() in (".tsv", ".txt") else ","
            writer = csv.writer(file, delimiter=separator, lineterminator="\n")
            writer.writerow(map(_harmless, header))
            writer.writerows(map(_harmless, row) for row in rows)


def excel_advice(path: Path) -> str:
    """For a file that was just saved. Empty unless Excel would garble it."""
    if path.suffix.lower() != ".csv" or not path.is_file() or (head := first_bytes(path)).isascii():
        return ""
    advice = (
        f"Excel would garble signs such as µ and ² in it. For Excel, end the name in .xlsx or {FOR_EXCEL}."
    )
    return advice if encoding_of(head) == "utf-8" else ""


def _keeping_quote(value: Any) -> Any:
    """A workbook's text needs no protecting quote, but reading would take the text's own for one."""
    return _harmless(value) if isinstance(value, str) and value.startswith("'") else value


def _harmless(value: Any) -> Any:
    if isinstance(value, str):
        is_formula = FORMULA_START.match(value) and not re.fullmatch(r"[+-]?[\d.]*(e[+-]?\d+)?", value)
        return f"'{value}" if is_formula else value
    return None if value != value else value
