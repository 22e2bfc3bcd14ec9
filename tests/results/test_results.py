"""Results that are kept with an image, their corrections, and the project's table."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from napari_cfm.results import table
from napari_cfm.results.kinds import CELLS, KINDS
from napari_cfm.results.records import records_of, write_found_cells
from napari_cfm.results.store import ResultStore
from napari_cfm.annotations.exchange import read_cells
from napari_cfm.base.errors import CfmError
from napari_cfm.base.tables import read_table
from napari_cfm.project.project import Project
from napari_cfm.samples.synthetic_set import write_image
from tests.models.trained import tissue

RELEASED = Path(__file__).with_name("project-v2")
LEFT_HALF = np.array([[-0.5, -0.5], [-0.5, 135.5], [271.5, 135.5], [271.5, -0.5]])


@pytest.fixture
def project(tmp_path):
    with Project.create(tmp_path / "project") as project:
        for name, pixels in (("he", tissue(1).he()), ("ihc", tissue(1).ihc("ki67"))):
            write_image(tmp_path / f"{name}.ome.tif", pixels)
            project.add_image(tmp_path / f"{name}.ome.tif")
        project.set_current(project.images[0].id)
        yield project


def rows_of(project):
    return [row for _, rows in table.analyse_all(records_of(project), []) for row in rows]


def test_all_images_and_regions_make_one_table_and_it_resumes(project, tmp_path, monkeypatch):
    project.add_named_regions([("Left", LEFT_HALF)])
    project.add_image(tmp_path / "absent.png")
    whole, left, ihc, absent = rows_of(project)
    assert (left["Region"], ihc["Stain"]) == ("Left", "H-DAB") and "absent.png" in absent["Notes"]
    assert left["Tissue area (mm²)"] == pytest.approx(whole["Tissue area (mm²)"] / 2, rel=0.05)
    assert 0 < left["Count: all cells"] < whole["Count: all cells"] and 0 < ihc["Positive (%)"] < 100
    monkeypatch.setattr(table, "found_cells", None)
    monkeypatch.setattr(table.HeatmapRun, "fill", None)
    project.change_named_region("Left", is_excluded=True)
    assert "Out of date" in table.saved_rows(records_of(project)[0], [])[0]["Notes"]
    rest = rows_of(project)[0]
    assert rest["Count: all cells"] == whole["Count: all cells"] - left["Count: all cells"]
    assert "left out (Left)" in rest["Limits"] and rest["Model"].startswith("Starter")


def test_corrections_outlast_a_new_search_and_count_alike_everywhere(project, cli, tmp_path):
    before = rows_of(project)[0]
    record = records_of(project)[0]
    first, second = record.kept_cells().nuclei.cells.of("cancer")[:2]
    project.reject_cell(first)
    project.add_cells([second + 1], "endothelium")
    record.store.forget(CELLS)
    after = rows_of(project)[0]
    assert (after["Count: cancer"], after["Count: endothelium"]) == (before["Count: cancer"] - 2, 1)
    write_found_cells(records_of(project), tmp_path / "out")
    assert read_cells(tmp_path / "out" / "1 he.csv").counts()["cancer"] == after["Count: cancer"]
    assert cli("report", project.folder, "--out", tmp_path / "r.html", "--export", tmp_path / "r").code == 0
    reported = read_table(tmp_path / "r" / "01_cases.csv").frame()
    assert int(reported["Count: all cells"][0]) == after["Count: all cells"] == before["Count: all cells"] - 1
    project.undo()
    project.undo()
    assert rows_of(project)[0]["Count: cancer"] == before["Count: cancer"]


def test_nuclei_without_classes_get_no_tumour_figures(project, cli, tmp_path):
    assert "Tumour cell share (%)" not in rows_of(project)[1]
    cli("report", project.folder, "--out", tmp_path / "r.html", "--export", tmp_path / "r")
    shares = read_table(tmp_path / "r" / "01_cases.csv").frame()["Tumour cell share (%)"]
    assert float(shares[0]) > 0 and shares[1] == ""


def test_a_damaged_result_is_named_and_made_again(project):
    rows_of(project)
    store = records_of(project)[0].store
    path = store.folder / "cells.npz"
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(CfmError, match="damaged"):
        store.load(CELLS)
    assert rows_of(project)[0]["Count: all cells"] == len(store.load(CELLS).value.nuclei)


def test_a_project_of_format_2_opens_whole(tmp_path):
    """Never write these files again: they stand for what users have saved."""
    with Project.open(shutil.copytree(RELEASED, tmp_path / "project")) as project:
        [record] = records_of(project)
    assert [(each.name, each.is_excluded) for each in record.regions] == [("Core", False), ("Necrosis", True)]
    assert (record.rejected.tolist(), record.regraded.tolist()) == ([[10, 20]], [[30, 40, 2]])
    store = ResultStore(record.folder)
    assert all(store.load(kind).stamp.mpp == 0.5 for kind in KINDS.values())
    assert record.corrected(record.kept_cells()).counts() == {"cancer": 1, "stroma": 1}
    assert tuple(record.kept_score().grades) == (1, 0, 1, 1)
    assert store.load(KINDS["check"]).value.measured.tolist() == [1, 2, 4]
    [(heatmap, _)], problems = store.heatmaps()
    assert not problems and heatmap.at([(5, 5)]) == pytest.approx(0.5, abs=0.01)
