"""Scores on synthetic fields of known truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.distance import cdist

from napari_cfm.annotations.nuclei import RAY_STEPS_PER_PX, Nuclei
from napari_cfm.base.errors import CfmError
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.scores.areas import TissueArea
from napari_cfm.scores.grades import Grades
from napari_cfm.scores.hotspots import density_map, find_hotspot
from napari_cfm.scores.ihc import IhcScore
from napari_cfm.scores.measuring import measure_ihc
from napari_cfm.scores.phenotypes import Phenotypes, PhenotypeSettings, measure_channels, parse_phenotype
from napari_cfm.scores.settings import IhcSettings
from napari_cfm.scores.tumour import TumourAreas
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import Stains
from tests.slides.files import all_tissue

NO_CORRECTIONS = np.empty((0, 3))
CENTRES = np.argwhere(np.ones((10, 10))) * 28 + 24
GRADES = np.random.default_rng(0).permutation(np.repeat([0, 1, 2, 3], [40, 30, 20, 10]))


def field(nuclear_dab, ring_dab=0.0):
    """A hundred round nuclei at 0.5 µm per pixel."""
    distances = cdist(np.argwhere(np.ones((300, 300))), CENTRES)
    nearest, distance = distances.argmin(axis=1).reshape(300, 300), distances.min(axis=1).reshape(300, 300)
    inside = np.clip(7.5 - distance, 0, 1)
    dab = inside * np.broadcast_to(nuclear_dab, 100)[nearest] + (1 - inside) * (distance < 12) * ring_dab
    noise = np.random.default_rng(1).normal(0, 0.01, (300, 300))
    return Stains().mix(0.06 + 0.35 * inside + noise, dab)


def scored(pixels, regraded=NO_CORRECTIONS, **settings):
    return IhcScore(measure_ihc(Slide.from_array(pixels, 0.5)), IhcSettings(**settings), regraded)


@pytest.fixture(scope="module")
def graded():
    return field(np.array([0, 0.3, 0.5, 0.85])[GRADES])


def test_grades_h_score_and_allred_are_exact(graded):
    grades = scored(graded).grades
    assert tuple(grades) == (40, 30, 20, 10)
    assert (grades.percent_positive, grades.h_score, grades.allred) == (60, 100, 4 + 2)


def test_a_share_that_hangs_on_faint_nuclei_says_so_until_the_threshold_is_set(graded):
    faint = field(np.array([0, 0.17, 0.24, 0.85])[GRADES])
    assert "faint, so the threshold matters" in " ".join(scored(faint).notes)
    assert "faint" not in " ".join(scored(faint, thresholds=(0.2, 0.4, 0.6)).notes + scored(graded).notes)


def test_corrections_change_and_remove_nuclei(graded):
    negative = CENTRES[GRADES == 0]
    regraded = np.array([[*negative[0], 3], [*negative[1], -1], [*negative[0], 2]], float)
    assert tuple(scored(graded, regraded).grades) == (38, 30, 21, 10)


@pytest.mark.parametrize(
    ("counts", "allred"),
    [
        ((300, 0, 0, 0), 0),
        ((298, 0, 0, 2), 1 + 3),
        ((297, 3, 0, 0), 2 + 1),
        ((270, 0, 30, 0), 2 + 2),
        ((200, 100, 0, 0), 3 + 1),
        ((100, 100, 0, 100), 4 + 2),
        ((99, 0, 0, 201), 5 + 3),
    ],
)
def test_allreds_steps(counts, allred):
    assert Grades(*counts).allred == allred


def test_a_stain_around_the_nuclei_is_said_to_be_so_and_scored_in_a_ring():
    in_nuclei, around = (scored(field(0, 0.5), compartment=each) for each in ("nucleus", "cytoplasm"))
    assert in_nuclei.grades.positive == 0 and "not nuclear" in in_nuclei.notes[0]
    assert around.grades.percent_positive > 95


def test_no_number_is_given_where_it_would_mean_nothing():
    for slide, words in (
        (Slide.from_array(field(0.5)), "pixel size"),
        (Slide.from_array(field(0), 0.5, modality="hdab"), "no DAB"),
        (Slide.from_array(np.full((200, 200, 3), 240, np.uint8), 0.5, modality="hdab"), "no tissue"),
        (make_tissue((200, 200)).slide(), "looks like H&E"),
    ):
        with pytest.raises(CfmError, match=words):
            measure_ihc(slide)


@pytest.mark.parametrize("name", ["warm", "brown_cast", "vignette", "black_pigment_20", "black_pen_on_glass"])
def test_casts_pigment_and_pen_hardly_move_the_index(reference_data, name):
    base, spoilt = (
        IhcScore(
            measure_ihc(open_slide(reference_data / "hard" / "made" / f"ki67_{each}.png", 0.25)),
            IhcSettings(),
            NO_CORRECTIONS,
        )
        for each in ("base", name)
    )
    assert spoilt.grades.percent_positive == pytest.approx(base.grades.percent_positive, abs=3)


@given(st.integers(0, 999))
def test_the_hotspot_is_the_best_of_all_fields(seed):
    random = np.random.default_rng(seed)
    positions, is_positive = random.uniform(0, 400, (300, 2)), random.random(300) < 0.2
    distances = cdist(positions, positions)
    by_count = find_hotspot(positions, is_positive, "cells", 40, 0.5)
    assert (by_count.cells, by_count.positive) == (
        40,
        is_positive[distances.argsort(axis=1)[:, :40]].sum(axis=1).max(),
    )
    inside = distances <= 170
    by_width = find_hotspot(positions, is_positive, "um", 170, 0.5)
    assert by_width.positive == (inside & is_positive).sum(axis=1)[inside.sum(axis=1) >= 100].max()


def test_the_density_map_is_in_cells_per_square_millimetre():
    per_mm2, _ = density_map(np.argwhere(np.ones((50, 50))) * 20 + 9.5, (1000, 1000), 100, 0.5)
    assert np.median(per_mm2) == pytest.approx(10_000, rel=0.03)


def test_the_tumours_areas_and_its_stromal_lymphocytes():
    """Two nests of 100 by 1000 µm with 100 µm of stroma between, in which lie 50
    lymphocytes of 3 µm radius.
    """
    nest = np.argwhere(np.ones((101, 11))) * 10.0
    lymphocytes = np.column_stack([np.arange(50) * 16 + 100, np.full(50, 1150)])
    positions = np.vstack([nest + np.array([0, 1000]), nest + np.array([0, 1200]), lymphocytes])
    count, labels = len(positions), np.repeat(np.array([0, 1], np.uint8), [2 * len(nest), 50])
    rays = np.full((count, 32), 3 * RAY_STEPS_PER_PX, np.uint8)
    cells = Nuclei(
        positions, labels, np.ones(count), rays, np.zeros((count, 3)), ("cancer", "lymphocyte"), 1.0, 1.0
    )
    slide = all_tissue(
        Slide.from_array(np.full((1000, 2400, 3), (220, 140, 190), np.uint8), 1.0, modality="he")
    )
    found = {each.name: each.value for each in TumourAreas(cells, slide).measures(cells, TissueArea(slide))}
    stroma_um2 = 1000 * (100 - 2 * 8)
    assert found["Area within the tumour's border"] == pytest.approx(0.316, rel=0.02)
    assert found["Stroma within the border"] == pytest.approx(stroma_um2 / 1e6, rel=0.03)
    assert found["Stromal lymphocytes by area"] == pytest.approx(100 * 50 * np.pi * 9 / stroma_um2, rel=0.04)
    assert found["Invasive margin"] == pytest.approx(0.316 + 2 * 0.5, rel=0.02)


def test_phenotypes_follow_their_channels():
    distances = cdist(np.argwhere(np.ones((300, 300))), CENTRES)
    nearest, distance = distances.argmin(axis=1).reshape(300, 300), distances.min(axis=1).reshape(300, 300)
    has_ck, has_cd8 = np.arange(100) < 50, np.arange(100) % 4 == 0
    planes = [np.clip(7.5 - distance, 0, 1), *((distance < 11) * each[nearest] for each in (has_ck, has_cd8))]
    pixels = (100 + 2000 * np.array(planes) + np.random.default_rng(0).normal(0, 20, (3, 300, 300))).astype(
        np.uint16
    )
    slide = Slide.from_array(pixels, 0.5, channels=["DAPI", "CK", "CD8"], axes="CYX")
    found = Phenotypes(
        measure_channels(slide), PhenotypeSettings(phenotypes=("T = CD8+ ck-", "CK+")), NO_CORRECTIONS
    )
    assert {name: own.sum() for name, own in found.members.items()} == {
        "T": (has_cd8 & ~has_ck).sum(),
        "CK+": 50,
    }
    assert found.distances_um()["T", "CK+"] == pytest.approx(42, abs=8)
    with pytest.raises(CfmError, match="The channels are"):
        parse_phenotype("CD3+", slide.channels)


def test_the_command_gives_the_scores(cli, graded, tmp_path):
    Image.fromarray(graded).save(tmp_path / "er.png")
    result = cli(
        "score", tmp_path / "er.png", "--mpp", 0.5, "--json", "--out", tmp_path / "cells.geojson"
    ).json
    assert [result[name] for name in ("cells", "positive", "percent_positive", "h_score", "allred")] == [
        100,
        60,
        60,
        100,
        6,
    ]
    assert (tmp_path / "cells.geojson").read_text().count("Polygon") == 100
    assert "pixel size" in cli("score", tmp_path / "er.png").stderr
