import gzip
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_cfm.base.errors import CfmError
from napari_cfm.base.numbers import parse_number
from napari_cfm.base.table_writing import write_table
from napari_cfm.base.tables import read_table


def table_of(tmp_path, content):
    (path := tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path)


@pytest.mark.parametrize(
    "content",
    [
        "id,value,site\n007,1234.5,Köln\nNA,-0.25,Ulm\n",
        "sep=;\nid;value;site\n007;1.234,5;Köln\nNA;−0,25;Ulm\n",
        "Study 4\n# exported today\nid\tvalue\tsite\r007\t1,234.5\tKöln\r\rid\tvalue\tsite\rNA\t-.25\tUlm",
        'id;value;site\n="007";1 234,5;Köln\nNA;-2,5E-1;Ulm\n'.encode("cp1252"),
        gzip.compress("id,value,site\n007 ,1234.5,Ko\u0308ln\nNA,-0.25,Ulm\n,,\n".encode("utf-16")),
    ],
    ids=range(5),
)
def test_text_stays_text_and_numbers_are_read_however_they_were_saved(tmp_path, content):
    table = table_of(tmp_path, content)
    ids, values, sites = zip(*table.rows(), strict=True)
    assert (table.header, ids, sites) == (["id", "value", "site"], ("007", "NA"), ("Köln", "Ulm"))
    assert table.numbers(values).tolist() == [1234.5, -0.25]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('a,b\n1,"2\n3,4\n5,6\n', "quote"),
        (gzip.compress(b"a,b\n1,2\n" * 50)[:-12], "cut short"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as xlsx"),
        (b"PK\x03\x04 cut", "damaged"),
    ],
    ids=range(4),
)
def test_a_broken_table_is_explained(tmp_path, content, cause):
    with pytest.raises(CfmError, match=cause):
        list(table_of(tmp_path, content).rows())


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.xlsx"])
def test_text_never_becomes_a_formula(tmp_path, name):
    texts = ["=1+1", "@SUM(A1)", "-cmd", "<b>"]
    write_table(
        tmp_path / name, pd.DataFrame({"=name": texts, "value": np.array([0.1, -2, np.nan, 3], np.float32)})
    )
    table = read_table(tmp_path / name)
    assert table.header[0] == "=name" and [row[0] for row in table.rows()] == texts
    assert np.array_equal(
        table.numbers([row[1] for row in table.rows()]), [0.1, -2, np.nan, 3], equal_nan=True
    )
    if name.endswith("xlsx"):
        assert {cell.data_type for cell in openpyxl.load_workbook(tmp_path / name).active["A"]} == {"s"}
    else:
        assert not any(line[0] in "=@-+" for line in (tmp_path / name).read_text().splitlines())


@given(
    st.lists(st.floats(-1e9, 1e9).map(repr) | st.sampled_from(["", "NA", "1_0", "inf", "x"]), max_size=8),
    st.booleans(),
)
def test_the_quick_way_to_numbers_equals_the_plain_one(texts, with_commas):
    cells = [text.replace(".", ",") if with_commas else text for text in ["0.5", *texts]]
    with tempfile.TemporaryDirectory() as folder:
        table = table_of(Path(folder), "id;value\n" + "".join(f"a;{cell}\n" for cell in cells))
        expected = [parse_number(cell, "," if with_commas else ".") for cell in cells]
        assert np.array_equal(table.numbers(cells), expected, equal_nan=True)


def test_a_spreadsheets_other_minus_signs_are_read(tmp_path):
    (tmp_path / "a.csv").write_text("id,value\nA,(1.32)\nB,0.5-\nC,2.25\nD,(1)\n")
    table = read_table(tmp_path / "a.csv")
    values = table.numbers([cells[1] for cells in table.rows()])
    assert values.tolist() == pytest.approx([-1.32, -0.5, 2.25, float("nan")], nan_ok=True)
