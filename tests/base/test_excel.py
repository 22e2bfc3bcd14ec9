"""Our tables in Excel, and back."""

import csv

import openpyxl
import pytest

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import read_cells, write_cells
from napari_cfm.base import workbooks
from napari_cfm.base.errors import CfmError
from napari_cfm.base.table_writing import excel_advice, write_rows
from napari_cfm.base.tables import read_table


@pytest.mark.parametrize(("count", "lengths"), [(3, [4]), (7, [4, 4, 2])])
def test_rows_beyond_a_sheet_go_on_further_ones_and_are_read_back(tmp_path, monkeypatch, count, lengths):
    monkeypatch.setattr(workbooks, "MAX_ROWS", 4)
    rows = [[str(at), "a"] for at in range(count)]
    write_rows(tmp_path / "a.xlsx", ["x", "class"], rows)
    assert [sheet.max_row for sheet in openpyxl.load_workbook(tmp_path / "a.xlsx")] == lengths
    table = read_table(tmp_path / "a.xlsx")
    assert (list(table.rows()), table.notes) == (rows, ())
    with pytest.raises(CfmError, match="16,384 columns"):
        write_rows(tmp_path / "a.xlsx", ["x"] * 16_385, [])


def test_a_merged_heading_above_the_names_is_not_the_header(tmp_path):
    write_rows(tmp_path / "a.xlsx", ["Details", "Values"], [["id", "size", "age"], ["a", 1, 2], ["b", 3, 4]])
    assert read_table(tmp_path / "a.xlsx").header == ["id", "size", "age"]


def test_only_a_csv_for_excel_starts_with_the_mark_that_excel_needs(tmp_path):
    plain, marked = tmp_path / "a.csv", tmp_path / "a.excel.csv"
    for path in (plain, marked):
        write_rows(path, ["image", "mm²"], [["a", 1]])
        assert read_table(path).header == ["image", "mm²"]
    assert next(csv.reader(plain.read_text("utf-8").splitlines())) == ["image", "mm²"]
    assert marked.read_bytes() == b"\xef\xbb\xbf" + plain.read_bytes()
    assert ".excel.csv" in excel_advice(plain) and not excel_advice(marked)


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx"])
def test_our_three_decimals_are_never_taken_for_thousands(tmp_path, ending):
    cells = Cells([(12.345, 40), (300, 7.125)], ["cancer", "stroma"])
    write_cells(tmp_path / f"a.{ending}", cells)
    assert read_cells(tmp_path / f"a.{ending}") == cells
