"""The sheets of xlsx files as rows of text."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from napari_cfm.base.errors import CfmError

MAX_WORKBOOK_BYTES = 2 << 30  # unpacked
MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384  # of a sheet in Excel
_CONTINUED = "Continued "  # the names of our further sheets, before their number


def _open_workbook(path: Path, file: Any) -> Any:
    import zipfile

    import openpyxl

    try:
        if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > MAX_WORKBOOK_BYTES:
            raise CfmError(f"{path}: the workbook unpacks to over 2 GB. Save the sheet as CSV.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            return openpyxl.load_workbook(file, read_only=True, data_only=True)
    except CfmError:
        raise
    except Exception as error:
        raise CfmError(f"{path}: damaged, or not an Excel workbook. Save it as xlsx or CSV.") from error


def sheet_names(path: Path) -> list[str]:
    """Visible sheets first. Those that continue another are part of it."""
    with path.open("rb") as file:
        sheets = _open_workbook(path, file).worksheets
        own = [sheet for sheet in sheets if sheet not in _continuing(sheets)]
        return [sheet.title for sheet in sorted(own, key=lambda sheet: sheet.sheet_state != "visible")]


def _continuing(sheets: list[Any]) -> list[Any]:
    """Those that hold the rest of the first one's rows."""
    return [sheet for number, sheet in enumerate(sheets[1:], 2) if sheet.title == f"{_CONTINUED}{number}"]


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    return "" if value is None else str(value).removesuffix(" 00:00:00")


def sheet_rows(path: Path, name: str, clean: Callable[[str], str]) -> Iterator[tuple[int, list[str]]]:
    with path.open("rb") as file:
        workbook = _open_workbook(path, file)
        sheets = [
            workbook[name],
            *(_continuing(workbook.worksheets) if name == workbook.worksheets[0].title else ()),
        ]
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs state them wrongly
        try:
            for line, values in enumerate(
                (row for sheet in sheets for row in sheet.iter_rows(values_only=True)), 1
            ):
                cells = [clean(value) if isinstance(value, str) else _cell_text(value) for value in values]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield line, cells
        except Exception as error:
            raise CfmError(f"{path}: the sheet {name!r} is damaged. Save the workbook again.") from error


def write_workbook(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    workbook = openpyxl.Workbook(write_only=True)
    sheet = workbook.create_sheet()

    def as_cell(value: Any) -> Any:
        if not isinstance(value, str):
            return None if value != value else value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
        cell.data_type = "s"
        return cell

    sheet.append([as_cell(name) for name in header])
    for number, row in enumerate(rows):
        if number and number % (MAX_ROWS - 1) == 0:
            sheet = workbook.create_sheet(f"{_CONTINUED}{len(workbook.worksheets) + 1}")
            sheet.append([as_cell(name) for name in header])
        sheet.append([as_cell(value) for value in row])
    workbook.save(path)
