import csv

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.corrections import CorrectedNuclei
from napari_cfm.annotations.named_regions import NamedRegion, area_polygons
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.regions import outline_of, points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.scores.areas import TissueArea
from napari_cfm.scores.counts import CellStatistics
from napari_cfm.scores.measures import write_measures
from napari_cfm.scores.tumour import TumourAreas
from napari_cfm.slides.slide import Slide
from tests.slides.files import all_tissue


def ground(shape=(400, 600), mpp=0.5, glass_from=None):
    pixels = np.full((*shape, 3), (220, 140, 190), np.uint8)  # glass would be empty space, not stroma
    return all_tissue(Slide.from_array(pixels, mpp), glass_from)


def cell_statistics(cells, slide, regions=(), known=()):
    nuclei = CorrectedNuclei(Nuclei.none((), 1.0, slide.mpp), cells, np.empty((0, 2))).merged()
    return CellStatistics(TumourAreas(nuclei, slide, known), regions)


def values(statistics):
    return {each.name: each.value for each in statistics.measures()}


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
    assert values(statistics)["Tumour area"] * 1e6 == pytest.approx(
        on_image.area, abs=0.5 * on_image.length
    )  # half a pixel
    points = shapely.points((cells.positions + 0.5) * mpp)
    is_clear = shapely.distance(tumour.boundary, points) > 3
    assert (statistics.in_tumour == shapely.contains(tumour, points))[is_clear].mean() > 0.98
    pairs = np.linalg.norm(cells.of("lymphocyte")[:, None] - cells.of("cancer"), axis=2)
    assert statistics.to_cancer_um[cells.classes == "lymphocyte"] == pytest.approx(pairs.min(axis=1) * mpp)


@pytest.mark.parametrize("points", [5000, 250_000])
def test_a_regions_area_is_that_of_its_polygon(monkeypatch, points):
    monkeypatch.setattr("napari_cfm.scores.areas._POINTS_INSIDE", points)
    triangle = [np.array([(10.0, 10), (390, 40), (200, 590)])]
    on_tissue = shapely.Polygon(triangle[0]).intersection(shapely.box(-1, -1, 400, 299.5))
    assert TissueArea(ground(glass_from=300), triangle).mm2 == pytest.approx(on_tissue.area / 4e6, rel=0.01)


def test_a_class_without_cells_counts_zero_and_what_is_left_out_is_no_neighbour():
    corner = [outline_of(Window(250, 0, 400, 100))]
    assert values(cell_statistics(NEST, ground(), corner))["Count: lymphocyte"] == 0
    rest = [outline_of(Window(0, 130, 400, 600))]
    assert values(cell_statistics(NEST, ground(), rest, rest))["Count: Tumour"] == 2
    rest = [outline_of(Window(0, 150, 400, 600))]
    assert values(cell_statistics(NEST, ground(), rest, rest))["Lymphocyte to cancer: median"] is None


def test_what_is_left_out_or_not_searched_makes_no_border():
    slide, grid = ground((1600, 1600), 1.0), np.argwhere(np.ones((100, 100))) * 16.0 + 8

    def margin(cancer, known=()):
        statistics = cell_statistics(Cells(cancer, "cancer"), slide, known, known)
        return {
            each.name: each.value for each in statistics.tumour.measures(statistics.cells, statistics.area)
        }

    view = [outline_of(Window(500, 500, 900, 900))]
    assert margin(grid[points_inside(view, grid)], view)["Invasive margin"] == 0
    left, lobule = grid[:, 1] < 300, (np.abs(grid - (800, 1400)) < 100).all(axis=1)
    rest = area_polygons(
        [NamedRegion.around("Lobule", outline_of(Window(680, 1280, 920, 1520)), True)],
        "Whole image",
        slide.shape,
    )
    assert margin(grid[left | lobule], rest)["Invasive margin"] == pytest.approx(
        margin(grid[left])["Invasive margin"], rel=0.01
    )
    near_corner = (np.abs(grid - 200) < 100).all(axis=1)
    assert margin(grid[near_corner])["Area within the tumour's border"] == pytest.approx(0.04, rel=0.15)


def test_a_region_counts_its_own_cells_but_sees_the_cancer_beside_it():
    region = np.array([(50.0, 180), (50, 220), (150, 220), (150, 180)])
    found = values(cell_statistics(NEST, ground(), [region]))
    assert (found["Count: all cells"], found["Lymphocyte to cancer: median"]) == (1, 30)
    with pytest.raises(CfmError, match="covers nothing"):
        cell_statistics(NEST, ground(), [region + 5000]).measures()


def test_what_is_not_defined_is_left_blank():
    unscaled = values(cell_statistics(NEST, ground(mpp=None)))
    assert unscaled["Count: lymphocyte"] == 3
    assert unscaled["Density: lymphocyte"] is unscaled["Lymphocyte to cancer: median"] is None
    empty = values(cell_statistics(Cells(), ground(glass_from=1)))
    assert empty["Count: all cells"] == 0 and "Tumour cell share" not in empty


def test_the_export_keeps_names_as_text(tmp_path):
    write_measures(
        tmp_path / "s.csv", cell_statistics(NEST, ground()).measures(), "=1+1", "whole image", "marked"
    )
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert rows[0]["image"] == "'=1+1"
    assert {row["measure"]: row["value"] for row in rows}["Tumour cell share"] == "50.0"


def test_a_class_that_the_model_lacks_is_blank_and_not_zero():
    slide = all_tissue(Slide.from_array(np.zeros((200, 200, 3), np.uint8), 0.5, modality="he"))
    found = cell_statistics(Cells([(50, 50), (150, 150)], ["cancer", "other"]), slide)
    exported = {each.name: each.value for each in found.exported_measures()}
    assert exported["Tumour cell share"] == 50 and exported["Count: lymphocytes in tumour"] is None
    assert not any("ymphocyte" in each.name for each in found.measures())
