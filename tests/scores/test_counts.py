import csv
from dataclasses import replace

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_cfm.annotations.cells import Cells
from napari_cfm.base.errors import CfmError
from napari_cfm.slides.slide import Slide
from napari_cfm.spatial import cell_statistics as module
from napari_cfm.spatial.cell_statistics import cell_statistics, write_statistics
from tests.slides.files import all_tissue


def ground(shape=(400, 600), mpp=0.5, glass_from=None):
    pixels = np.full((*shape, 3), 245, np.uint8)
    return all_tissue(Slide.from_array(pixels, mpp), glass_from)


def values(statistics):
    return {name: value for name, value, _ in statistics.measures()}


def random_cells(seed, count=150, shape=(400, 600)):
    random = np.random.default_rng(seed)
    classes = random.choice(["cancer", "lymphocyte", "stroma"], count)
    return Cells(random.uniform(0, np.subtract(shape, 1), (count, 2)), classes)


NEST = Cells([(100, 100), (100, 140), (140, 100), (140, 140)], "Tumour") + Cells(
    [(120, 120), (100, 200), (140, 260), (300, 50)], ["lymphocyte"] * 3 + ["stroma"]
)


def test_figures_of_a_nest_worked_out_by_hand():
    found = values(cell_statistics(NEST, ground(glass_from=300)))
    assert found["Tissue area"] == pytest.approx(0.2 * 0.15)
    assert found["Density: lymphocyte"] == pytest.approx(3 / 0.03)
    assert found["Tumour cell share"] == 50
    assert (found["Count: lymphocytes in tumour"], found["Count: lymphocytes in stroma"]) == (1, 2)
    assert found["Density: lymphocytes in stroma"] == pytest.approx(2 / (0.03 - found["Tumour area"]))
    assert found["Lymphocyte to cancer: median"] == 30
    assert found["Lymphocytes near cancer (20 µm)"] == pytest.approx(100 / 3)


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([0.25, 0.5, 0.93]))
def test_the_tumour_is_the_one_that_exact_geometry_gives(seed, mpp):
    cells = random_cells(seed)
    statistics = cell_statistics(cells, ground(mpp=mpp))
    nuclei = shapely.multipoints((cells.of("cancer") + 0.5) * mpp)
    tumour = nuclei.buffer(20, quad_segs=32).buffer(-12)
    on_image = tumour.intersection(shapely.box(0, 0, 400 * mpp, 600 * mpp))
    assert statistics.tumour_mm2 * 1e6 == pytest.approx(
        on_image.area, abs=0.5 * on_image.length
    )  # half a pixel
    points = shapely.points((cells.positions + 0.5) * mpp)
    is_clear = shapely.distance(tumour.boundary, points) > 3
    assert (statistics.in_tumour == shapely.contains(tumour, points))[is_clear].mean() > 0.98
    pairs = np.linalg.norm(cells.of("lymphocyte")[:, None] - cells.of("cancer"), axis=2)
    assert statistics.distances_um == pytest.approx(pairs.min(axis=1) * mpp)


def test_blocks_leave_no_seams(monkeypatch):
    triangle = [np.array([(10.0, 10), (390, 40), (200, 590)])]
    whole = cell_statistics(random_cells(1), ground(), triangle)
    monkeypatch.setattr(module, "_BLOCK_UM", 37)
    assert values(cell_statistics(random_cells(1), ground(), triangle)) == values(whole)
    assert whole.tissue_mm2 == pytest.approx(shapely.Polygon(triangle[0]).area / 4e6, rel=0.005)


def test_a_region_counts_its_own_cells_but_sees_the_cancer_beside_it():
    region = np.array([(50.0, 180), (50, 220), (150, 220), (150, 180)])
    found = values(cell_statistics(NEST, ground(), [region]))
    assert (found["Count: all cells"], found["Lymphocyte to cancer: median"]) == (1, 30)
    with pytest.raises(CfmError, match="covers nothing"):
        cell_statistics(NEST, ground(), [region + 5000])


def test_what_is_not_defined_is_left_blank():
    unscaled = values(cell_statistics(NEST, ground(mpp=None)))
    assert unscaled["Count: lymphocyte"] == 3
    assert unscaled["Density: lymphocyte"] is unscaled["Lymphocyte to cancer: median"] is None
    empty = values(cell_statistics(Cells(), ground(glass_from=1)))
    assert empty["Count: all cells"] == 0 and empty["Tumour cell share"] is None


def test_the_export_keeps_names_as_text(tmp_path):
    write_statistics(tmp_path / "s.csv", cell_statistics(NEST, ground()), "=1+1", "whole image", "marked")
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert rows[0]["image"] == "'=1+1"
    assert {row["measure"]: row["value"] for row in rows}["Tumour cell share"] == "50.0"


def test_a_class_that_the_model_lacks_is_blank_and_not_zero():
    slide = all_tissue(Slide.from_array(np.zeros((200, 200, 3), np.uint8), 0.5, modality="he"))
    found = replace(
        cell_statistics(Cells([(50, 50), (150, 150)], ["cancer", "other"]), slide),
        classes=("cancer", "other"),
    )
    exported = {each.name: each.value for each in found.exported_measures()}
    assert exported["Tumour cell share"] == 50 and exported["Count: lymphocytes in tumour"] is None
    assert not any("ymphocyte" in each.name for each in found.measures())
