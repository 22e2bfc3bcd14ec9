"""The tissue map, and that results rest on their own tissue only.

The tissue is real, the artefacts synthetic.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from benchmarks import spoiling
from benchmarks.matching import kept_share
from napari_cfm.heatmaps.compute import compute_heatmaps
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.finding import find_nuclei
from napari_cfm.models.store import load_model
from napari_cfm.models.suitability import doubts_about
from napari_cfm.project.reading import read_cases
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of
from napari_cfm.tissue.kinds import FOLD, PEN, PIGMENT, REMOVED, TISSUE
from napari_cfm.tissue.outlines import piece_outlines


@pytest.fixture(scope="module")
def crops(reference_data):
    cases = [case for case in read_cases(reference_data / "breast" / "manifest.csv") if case.fold == "0"]
    return [np.asarray(Image.open(case.image).convert("RGB")) for case in cases[2:12:4]]


def cells_of(pixels):
    return find_nuclei(Slide.from_array(pixels, 0.5), starter_model())


def hard(reference_data, name, mpp=0.5, **options):
    return open_slide(next((reference_data / "hard").glob(f"*/{name}*")), mpp, **options)


@pytest.mark.parametrize("kind", ["ink", "fill", "piece"])
def test_what_lies_beside_the_tissue_changes_no_cell(crops, kind):
    clean = spoiling.on_glass(crops[0])
    spoilt = spoiling.BESIDE[kind](clean, crops[1], np.random.default_rng(1))
    assert kept_share(cells_of(clean), cells_of(spoilt), spoiling.tissue_window(crops[0])) >= 0.98


@pytest.mark.parametrize("kind", list(spoiling.LIGHT))
def test_poor_light_changes_few_cells(crops, kind):
    spoilt = spoiling.LIGHT[kind](crops[2], np.random.default_rng(2))
    assert kept_share(cells_of(crops[2]), cells_of(spoilt)) >= 0.92


@pytest.mark.parametrize("glass", [(255, 255, 255), (243, 243, 241), (223, 215, 200)])
def test_glass_of_any_tint_is_no_tissue(crops, glass):
    found = tissue_of(Slide.from_array(spoiling.on_glass(crops[0], glass), 0.5))
    assert found.areas_px[TISSUE] == pytest.approx(crops[0][..., 0].size, rel=0.07) and not found.left_out_px


@pytest.mark.parametrize(
    ("name", "mpp", "kind"),
    [
        ("a_fold", 0.5, FOLD),
        ("a_60_black", 0.5, PIGMENT),
        ("medium-nuclei", 1, PEN),
        ("very-low-nuclei", 1, PEN),
    ],
)
def test_artefacts_are_left_out_and_named_unless_they_are_kept(reference_data, name, mpp, kind):
    slide = hard(reference_data, name, mpp)
    found = tissue_of(slide)
    assert found.areas_px[kind] > 0.03 * found.areas_px[TISSUE] and "Left out" in doubts_about(slide)[0]
    assert (found.at(found.codes, find_nuclei(slide).positions) <= TISSUE).all()
    left_out = (np.argwhere(found.codes == kind)[::50] + 0.5) * found.downsample - 0.5
    assert not compute_heatmaps(starter_model(), slide)["cancer"].at(left_out).any()
    assert not tissue_of(slide.with_options(keep_artefacts=True)).left_out_px


@pytest.mark.parametrize("name", ["no-tissue-line", "no-tissue-green-pen"])
def test_a_bubble_or_ink_alone_is_no_tissue(reference_data, name):
    slide = hard(reference_data, name)
    assert not len(find_nuclei(slide)) and "no tissue" in doubts_about(slide)[0]


def test_an_eyepiece_is_not_fluorescence_and_keeps_its_cells(reference_data):
    dark, white = hard(reference_data, "b_eyepiece."), hard(reference_data, "b_eyepiece_white")
    assert dark.modality == "he"
    assert len(find_nuclei(dark)) == pytest.approx(len(find_nuclei(white)), rel=0.05)


@pytest.mark.parametrize(
    ("name", "mpp", "words"), [("b_40x_no_pixel_size", None, "0.25 µm"), ("b_faded_haem", 0.5, "faded")]
)
def test_unsuitable_input_is_named(reference_data, name, mpp, words):
    assert words in " ".join(doubts_about(hard(reference_data, name, mpp), [starter_model()]))
    assert doubts_about(hard(reference_data, "b_clean"), [starter_model()]) == []


def test_h_dab_is_recognised_and_an_he_model_warns_on_it(reference_data):
    slide = open_slide(reference_data / "ihc" / "ki67" / "22_2.png", 0.25)
    for_he = load_model(Path(__file__).parents[1] / "models" / "models-v2" / "cell.cfm")
    assert slide.modality == "hdab" and "H-DAB" in doubts_about(slide, [for_he])[-1]
    assert not doubts_about(slide, [starter_model()])


def test_a_part_that_the_user_removes_has_no_cells():
    square = {"is_usable": False, "outline": [(0, 0), (120, 0), (120, 300), (0, 300)]}
    slide = make_tissue((256, 256), 1).slide().with_options(tissue_edits=[square])
    assert tissue_of(slide).areas_px[REMOVED] == pytest.approx(120 * 256, rel=0.05)
    assert find_nuclei(slide).positions[:, 1].min() > 117


def test_cores_become_named_regions(reference_data):
    outlines = piece_outlines(tissue_of(hard(reference_data, "core_with_three")))
    assert list(outlines) == ["Core A1", "Core A2", "Core B1", "Core B2"]


def test_the_command_writes_the_map_and_never_replaces_another_images(cli, crops, tmp_path):
    for folder, crop in zip("ab", crops, strict=False):
        (tmp_path / folder).mkdir()
        inked = spoiling.BESIDE["ink"](spoiling.on_glass(crop), crop, np.random.default_rng(0))
        Image.fromarray(inked).save(tmp_path / folder / "HE.png")
    options = "--mpp", 0.5, "--out", tmp_path / "out"
    result = cli("tissue", tmp_path / "a" / "HE.png", *options, "--json")
    codes = tifffile.imread(tmp_path / "out" / "HE.tissue.ome.tif")
    assert codes.dtype == np.uint8 and {0, TISSUE, PEN} <= set(np.unique(codes))
    assert "left_out_mm2" in json.dumps(result.json)
    assert "another image of this name" in cli("tissue", tmp_path / "b" / "HE.png", *options).stderr
    assert np.array_equal(tifffile.imread(tmp_path / "out" / "HE.tissue.ome.tif"), codes)
