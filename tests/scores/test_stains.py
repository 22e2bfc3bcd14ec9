"""Stains that are not nuclear DAB: real ones, and synthetic fields of known truth."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from napari_cfm import CfmError, Slide, find_nuclei, open_slide, starter_model
from napari_cfm.models.suitability import doubts_about
from napari_cfm.scores.grades import Grades
from napari_cfm.scores.ihc import IhcScore
from napari_cfm.scores.markers import er_category, her2_doubt, her2_score, marker_named
from napari_cfm.scores.measuring import measure_ihc
from napari_cfm.scores.membranes import MEMBRANE_THRESHOLDS, Membranes
from napari_cfm.scores.settings import IhcSettings
from napari_cfm.stains.separation import picked_colour
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.kinds import TISSUE

BLUE, BROWN, FAST_RED, AEC = np.array(
    [[0.65, 0.7, 0.29], [0.27, 0.57, 0.78], [0.21, 0.85, 0.48], [0.27, 0.68, 0.68]]
)
CENTRES = np.argwhere(np.ones((8, 8))) * 36 + 24
PLACES = np.argwhere(np.ones((300, 300)))
NEAREST = cdist(PLACES, CENTRES).argmin(axis=1).reshape(300, 300)
DOWN, ACROSS = (PLACES - CENTRES[NEAREST.ravel()]).T.reshape(2, 300, 300)
AWAY = np.hypot(DOWN, ACROSS)
NUCLEUS, MEMBRANE = np.clip(8.5 - AWAY, 0, 1), np.exp(-(((AWAY - 14) / 1.5) ** 2))
CYTOPLASM = np.clip(17.5 - AWAY, 0, 1) * (1 - NUCLEUS)


def painted(*stains):
    """64 cells at 0.5 µm per pixel, with (amount, colour) pairs over their counterstain."""
    grain = np.random.default_rng(0).normal(0, 0.008, AWAY.shape)
    density = sum(
        amount[..., None] * colour for amount, colour in ((0.05 + 0.35 * NUCLEUS + grain, BLUE), *stains)
    )
    return Slide.from_array(np.uint8(243 * 10 ** -np.maximum(density, 0)), 0.5)


def scored(slide, **settings):
    settings = IhcSettings(**settings)
    return IhcScore(measure_ihc(slide, settings=settings), settings)


@pytest.fixture
def hard(reference_data):
    return lambda name, mpp=0.5: open_slide(next((reference_data / "hard" / "stains").glob(f"{name}.*")), mpp)


@pytest.mark.parametrize(
    ("zone", "location"), [(NUCLEUS, "nucleus"), (CYTOPLASM, "cytoplasm"), (MEMBRANE, "membrane")]
)
@pytest.mark.parametrize("colour", [BROWN, FAST_RED, AEC])
def test_the_stain_is_measured_where_it_lies(zone, location, colour):
    score = scored(painted((0.7 * zone * (NEAREST % 2), colour)), counted="all")
    assert (score.compartment, score.grades.cells, score.grades.positive) == (location, 64, 32)
    assert ("Allred score" in {each.name for each in score.measures()}) == (location == "nucleus")


@pytest.mark.parametrize(
    ("amount", "her2"),
    [
        (0.9 * MEMBRANE, "3+"),
        (0.4 * MEMBRANE, "2+"),
        (0.3 * MEMBRANE * (DOWN < 6), "1+"),
        (0.3 * CYTOPLASM, "0"),
    ],
)
def test_her2_rests_on_the_membranes_strength_and_completeness(amount, her2):
    assert scored(painted((amount, BROWN)), compartment="membrane").her2 == her2


@pytest.mark.parametrize(
    ("counts", "her2"),
    [
        ((90, 10, 0, 0), "0"),
        ((89, 11, 0, 0), "1+"),
        ((0, 90, 10, 0), "1+"),
        ((89, 0, 11, 0), "2+"),
        ((90, 0, 0, 10), "2+"),
        ((89, 0, 0, 11), "3+"),
    ],
)
def test_each_her2_step_needs_more_than_a_tenth(counts, her2):
    assert her2_score(Grades(*counts)) == her2


@pytest.mark.parametrize(
    ("counts", "between"),
    [
        ((50, 20, 21, 9), "2+ and 3+"),
        ((50, 38, 12, 0), "1+ and 2+"),
        ((92, 8, 0, 0), "0 and 1+"),
        ((98, 2, 0, 0), None),
        ((50, 8, 0, 42), None),
        ((0, 0, 0, 0), None),
    ],
)
def test_a_her2_score_near_a_limit_says_so(counts, between):
    doubt = her2_doubt(Grades(*counts))
    assert between in doubt if between else not doubt


def test_grey_dirt_that_passes_for_stain_is_pointed_out():
    stained, dirt = (
        (0.7 * CYTOPLASM * (NEAREST < 16), BROWN),
        (0.75 * CYTOPLASM * (NEAREST >= 32), np.full(3, 0.58)),
    )
    for stains, is_grey in (([stained], False), ([stained, dirt], True)):
        slide = painted(*stains).with_options(modality="hdab")
        assert any("is grey" in note for note in scored(slide).notes) == is_grey


def test_holes_in_a_strongly_stained_sheet_are_no_cells(hard):
    score = scored(hard("her2_3plus", 0.25), marker="HER2")
    assert score.nuclei.colour.max(axis=1).min() > 0.03
    assert score.her2 == "3+" or any("2+ and 3+" in note for note in score.notes)


def test_a_pixel_size_that_is_too_small_drops_no_nuclei_and_is_named(hard):
    slide = hard("er_reddish", 0.35)
    score = scored(slide, counted="all")
    assert score.grades.cells > 0.9 * len(find_nuclei(slide))
    assert any("pixel size" in note for note in score.notes)
    assert not any("pixel size" in note for note in scored(hard("er_reddish", 0.7)).notes)


@pytest.mark.parametrize("command", ["score", "ki67"])
def test_the_commands_say_what_the_starter_cannot_know_of_tumour_cells(cli, command):
    image = Path(__file__).parents[2] / "sample_data" / "ki67.ome.tif"
    breast, lung = cli(command, image), cli(command, image, "--organ", "Lung")
    assert "cancer" in breast.stdout and "benign epithelium" in breast.stderr
    assert "epithelial" in lung.stdout and "No model has learnt cancer" in lung.stdout + lung.stderr


@pytest.mark.parametrize(
    ("positive", "category"),
    [(9, "negative"), (10, "low positive"), (100, "low positive"), (101, "positive")],
)
def test_ers_low_positive_range(positive, category):
    assert er_category(Grades(1000 - positive, positive, 0, 0)) == category


@given(st.integers(0, 999))
def test_more_stain_on_every_stained_side_never_lowers_a_membranes_grade(seed):
    random = np.random.default_rng(seed)
    rays = random.integers(30, 100, (50, 16), np.uint8) * (random.random((50, 16)) < random.random((50, 1)))
    before, after = (Membranes.of(each, MEMBRANE_THRESHOLDS).grades for each in (rays, 2 * rays))
    assert (after >= before).all()


def test_red_and_brown_are_measured_apart():
    slide = painted((0.8 * NUCLEUS * (NEAREST < 16), BROWN), (0.7 * CYTOPLASM * (NEAREST % 2), FAST_RED))
    brown, red = (scored(slide, chromogen=each, counted="all") for each in ("brown", "red"))
    assert slide.modality == "hdabred"
    assert [(each.compartment, each.grades.positive) for each in (brown, red)] == [
        ("nucleus", 16),
        ("cytoplasm", 32),
    ]


def test_a_picked_colour_is_measured_and_a_useless_pick_is_refused():
    slide = painted((0.7 * CYTOPLASM * (NEAREST < 8), np.array([0.62, 0.3, 0.72]))).with_options(
        modality="hdab"
    )
    score = scored(slide, colour=picked_colour(slide, CENTRES[0] + (0, 12)), counted="all")
    assert (score.grades.positive, score.grades.cells, score.compartment) == (8, 64, "cytoplasm")
    for place, words in ((CENTRES[20], "haematoxylin"), ((2, 2), "pale"), ((900, 2), "no pixel")):
        with pytest.raises(CfmError, match=words):
            picked_colour(slide, np.array(place))


def test_black_nuclei_are_strongly_positive_and_no_rings():
    score = scored(painted((6 * NUCLEUS * (NEAREST % 2), BROWN)), counted="all")
    assert (score.compartment, score.grades.strong, score.grades.positive) == ("nucleus", 32, 32)


@pytest.mark.parametrize("strength", [0.4, 0.7, 1.1])
def test_a_lone_cells_stained_cytoplasm_holds_no_further_cells(strength):
    grades = scored(painted((strength * CYTOPLASM * (NEAREST % 5 == 0), BROWN)), counted="all").grades
    assert (grades.positive, grades.cells) == (13, 64)


def test_a_t_cell_marker_leaves_out_cells_that_are_only_tinted():
    slide = painted((CYTOPLASM * np.where(NEAREST % 2, 0.8, 0.3), BROWN))
    assert [scored(slide, marker=each, counted="all").grades.positive for each in ("", "CD8")] == [64, 32]


def test_a_straight_strip_of_ihc_is_no_coverslip():
    pixels = painted((0.8 * NUCLEUS * (NEAREST % 2), BROWN), (np.full(AWAY.shape, 0.08), BROWN)).thumbnail()[
        0
    ]
    on_glass = np.pad(np.hstack([pixels] * 3), ((900, 900), (0, 0), (0, 0)), constant_values=243)
    assert scored(Slide.from_array(on_glass, 0.5), counted="all").grades.positive == 96


def test_stained_tissue_without_cells_is_reported():
    pixels = painted((0.7 * CYTOPLASM, BROWN)).thumbnail()[0]
    lump = np.uint8(
        243
        * 10
        ** -(gaussian_filter(np.random.default_rng(0).normal(0.7, 0.6, (300, 150)), 1)[..., None] * BROWN)
    )
    slide = Slide.from_array(np.hstack([pixels, lump]), 0.5, keep_artefacts=True)
    assert any("No cells were found in" in note for note in scored(slide).notes)


def test_markers_have_their_rules_in_the_command(cli, tmp_path):
    Image.fromarray(painted((0.9 * MEMBRANE * (NEAREST < 16), BROWN)).thumbnail()[0]).save(tmp_path / "a.png")
    result = cli(
        "score", tmp_path / "a.png", "--mpp", 0.5, "--marker", "pdl1", "--cells", "all", "--json"
    ).json
    assert (result["marker"], result["tps"], result["her2"], result["is_nuclear"]) == (
        "PD-L1",
        25,
        "3+",
        False,
    )
    assert result["positive_per_mm2"] == pytest.approx(16 / result["tissue"]["tissue_mm2"], rel=0.02)
    assert "Choose from" in cli("score", tmp_path / "a.png", "--mpp", 0.5, "--marker", "p99").stderr
    assert marker_named("Ki-67") == "Ki67"


@pytest.mark.parametrize(("name", "mpp", "least"), [("synaptophysin", 0.526, 250), ("her2_3plus", 0.25, 100)])
def test_pale_nuclei_are_found_under_strong_stain(hard, name, mpp, least):
    score = scored(hard(name, mpp))
    assert score.compartment != "nucleus" and score.grades.positive > least


@pytest.mark.parametrize("name", ["trypsin", "hpylori_ihc"])
def test_granules_and_bacteria_are_no_positive_nuclei(hard, name):
    score = scored(hard(name), compartment="nucleus", counted="all")
    assert score.grades.percent_positive < 3 and "not nuclear" in score.notes[0]


def test_both_nests_of_a_micrometastasis_are_positive_tissue(hard):
    score = scored(slide := hard("ck_micrometastasis"))
    positive = score.nuclei.positions[score.cell_grades > 0]
    assert not tissue_of(slide).is_much_left_out and score.grades.percent_positive < 8
    assert (cdist([(290, 290), (490, 460)], positive) < 110).sum(axis=1).min() >= 8


@pytest.mark.parametrize("compartment", ["cytoplasm", "membrane", None])
def test_t_cells_are_counted(hard, compartment):
    assert scored(hard("tcell_membrane", 0.25), compartment=compartment).grades.positive == pytest.approx(
        128, rel=0.2
    )


@pytest.mark.parametrize("name", ["sheet_0.3_full", "sheet_0.3_glass"])
def test_brown_is_never_taken_for_white(hard, name):
    assert scored(hard(name), compartment="cytoplasm").grades.percent_positive > 98


@pytest.mark.parametrize(("name", "mpp"), [("warthin_starry", 0.5), ("colon_pas", 0.5), ("blood_smear", 0.1)])
def test_an_unknown_stain_gets_no_classes_and_no_score(hard, name, mpp):
    slide = hard(name, mpp)
    assert "stain is unknown" in " ".join(doubts_about(slide))
    for refused in (lambda: measure_ihc(slide), lambda: find_nuclei(slide, starter_model())):
        with pytest.raises(CfmError, match="unknown"):
            refused()


@pytest.mark.parametrize(("name", "stain"), [("er_reddish", ("hdab", "hred")), ("ck7red_p40", ("hdabred",))])
def test_reddish_ihc_is_no_h_and_e(hard, name, stain):
    assert hard(name).modality in stain


@pytest.mark.parametrize(
    ("name", "mpp"), [("ck7red_p40", 0.5), ("colon_pas", 0.5), ("spleen_follicle", 2.0), ("trypsin", 0.5)]
)
def test_dark_tissue_is_tissue(hard, name, mpp):
    slide = hard(name, mpp)
    assert tissue_of(slide).left_out_share < 0.01 and "pixel size" not in " ".join(doubts_about(slide))


def test_tinted_glass_and_a_black_surround_are_neither_tissue_nor_artefacts(hard, reference_data):
    tinted = tissue_of(hard("pas_tinted_glass", 2.0)).usable
    assert tinted[len(tinted) // 2 :].mean() < 0.07 and tinted[: len(tinted) // 20].mean() > 0.7
    for stain in ("he", "ihc"):
        core = tissue_of(open_slide(reference_data / "public" / "samples" / f"squam_45_{stain}.jpg", 0.7))
        assert core.left_out_share < 0.005 and core.codes[0, 0] != TISSUE


def test_the_darkest_nuclei_are_positive_nuclei(reference_data):
    for mpp in (0.25, None):
        assert not tissue_of(open_slide(reference_data / "nuclei" / "ki67" / "bcdata_0.jpg", mpp)).left_out_px


def test_missing_nuclei_in_fluorescence_and_a_projection_are_said(hard):
    assert "cells are missed" in " ".join(doubts_about(hard("mif_composite")))
    stack = Slide.from_array(np.uint8([200 * NUCLEUS] * 5), 0.5, modality="fluorescence", axes="ZYX")
    assert "5 planes are projected" in doubts_about(stack)[0]
    assert not doubts_about(stack.with_options(plane=2))
