"""Tables as people type them and spreadsheets save them."""

import pytest

from napari_cfm.base.errors import CfmError
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.project.cases import Case


@pytest.fixture
def read(tmp_path):
    def read(text, separator=",", is_across=False):
        rows = [line.split(",") for line in text.split()]
        lines = map(separator.join, zip(*rows, strict=True) if is_across else rows)
        (tmp_path / "t.txt").write_text("\n".join(lines), "utf-8")
        cases = [Case(image=tmp_path / name, patient=name) for name in ("P1", "P2", "SD")]
        return read_feature_table(tmp_path / "t.txt", cases)

    return read


@pytest.mark.parametrize(
    ("separator", "values"),
    [
        ("\t", "22.000 950 3.512"),
        ("\t", "22.123 950 3.512"),
        (";", "22.000 3.500 1.950"),
        (",", "22.000 950 1"),
    ],
)
def test_a_point_that_may_mark_thousands_is_not_guessed(read, separator, values):
    with pytest.raises(CfmError, match=r"line 2: '22\.\d+' is ambiguous"):
        read("patient,reads P1,{} P2,{} SD,{}".format(*values.split()), separator)


@pytest.mark.parametrize(
    ("separator", "values", "first", "is_noted"),
    [
        ("\t", "22.000 950 1.234.567", 22_000, False),
        ("\t", "22.000 950 0.5", 22, False),
        ("\t", "22.000 3.500 0", 22, True),
        (",", "22.125 950 3.512", 22.125, False),
    ],
)
def test_other_numbers_settle_what_a_point_means(read, separator, values, first, is_noted):
    table = read("patient,reads,age P1,{},50 P2,{},61 SD,{},70".format(*values.split()), separator)
    assert (table.values[0, 0], bool(table.notes)) == (first, is_noted)


@pytest.mark.parametrize("is_across", [False, True])
@pytest.mark.parametrize("units", ["Unit,mm,years,1-3,", ",(mm),(years),,"])
def test_units_and_totals_are_no_patients_and_no_features(read, units, is_across):
    table = read(
        f"patient,size,age,MAX,Total {units} P1,22,61,1,84 P2,35,54,2,91 SD,9,70,3,82 Total,66,185,6,257 "
        "Mean,22,61.7,2,85.7",
        is_across=is_across,
    )
    assert (table.samples, table.names, table.classes) == (["P1", "P2", "SD"], ["size", "age", "MAX"], {})
    assert "Total, Mean" in table.summary()


@pytest.mark.parametrize("top", ["Details,Values, patient,size,age", "patient,size,age ,-,-"])
def test_a_heading_of_groups_or_a_row_of_dashes_changes_nothing(read, top):
    table = read(f"{top} P1,22,61 P2,35,54 SD,9,70")
    assert (table.samples, table.names) == (["P1", "P2", "SD"], ["size", "age"])


def test_a_score_called_total_and_a_first_patient_without_numbers_stay(read):
    table = read("patient,size,age,Total P0,pending,old,NA P1,22,61,7 P2,35,54,8 SD,9,70,3")
    assert (table.samples, table.names) == (["P0", "P1", "P2", "SD"], ["size", "age", "Total"])


def test_a_row_for_each_value_loses_its_units_and_total_too(read):
    table = read("patient,gene,value ,,TPM P1,A,1 P1,B,2 P2,A,3 P2,B,4 Total,,10")
    assert (table.samples, table.names) == (["P1", "P2"], ["A", "B"])
