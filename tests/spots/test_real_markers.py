"""Lung cores that were stained twice, and what keeps a marker's figures honest."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pandas as pd
import pytest

from napari_cfm import Case, CfmError, Slide, compute_heatmaps, load_model, open_slide
from napari_cfm.alignment import register
from napari_cfm.alignment.evidence import Evidence
from napari_cfm.alignment.partners import Match, _crowds_out
from napari_cfm.alignment.transform import Transform
from napari_cfm.base.geometry import Window
from napari_cfm.models.store import model_from_bytes, model_to_bytes
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.sections.saved import SavedSection, SectionSettings
from napari_cfm.spots.checking import check_heatmap
from napari_cfm.spots.figures import as_good_as
from napari_cfm.spots.learning import train_from_measurements
from napari_cfm.spots.markers import marker_in, of_one_marker
from napari_cfm.spots.sections import MeasuredCase
from tests.spots.microarray import microarray
from tests.spots.synthetic import write_section

MPP = 0.7


@pytest.fixture(scope="module")
def cores(reference_data):
    """The middle of each, as RGB in a black surround: all H&E, then all IHC."""
    inside = cv2.circle(np.zeros((450, 450, 1), np.uint8), (225, 225), 221, 1, -1)
    folder = reference_data / "public" / "samples"
    return [
        [
            cv2.imread(str(path))[287:737, 287:737, ::-1] * inside
            for path in sorted(folder.glob(f"*_{stain}.jpg"))
        ]
        for stain in ("he", "ihc")
    ]


def saved(path, pixels):
    cv2.imwrite(str(path), pixels[..., ::-1])
    return path


@pytest.fixture(scope="module")
def array(cores, tmp_path_factory):
    folder = tmp_path_factory.mktemp("array")
    he, ihc = microarray(cores[0], 3)[0], np.roll(microarray(cores[1], 3)[0], (9, -14), (0, 1))
    case = Case(slide=open_slide(saved(folder / "he.png", he), MPP, modality="he"))
    return MeasuredCase(case, ihc=SavedSection(saved(folder / "ihc.png", ihc), SectionSettings(mpp=MPP)))


@pytest.fixture(scope="module")
def marker(array):
    return model_from_bytes(model_to_bytes(train_from_measurements([array], "stain")))


def test_a_microarray_is_learnt_from_single_cells_and_tested_by_core(marker):
    details = marker.card.details
    assert (details["held_out_unit"], details["across_count"]) == ("cores", 6) and len(
        marker.classifier.outputs
    )
    assert details["r"] > max(0.4, details["r_colour"], details["r_density"])
    assert all(
        f"{details[name]:.2f}" in details["figures"] for name in ("r_cancer", "r_in_cancer", "r_across")
    )


def test_a_training_image_is_checked_on_held_out_maps_without_aligning_again(array, marker, monkeypatch):
    monkeypatch.setattr(register, "register", None)
    slide, spots, details = array.case.open(), array.measure(), marker.card.details
    found = check_heatmap(compute_heatmaps(marker, slide)["stain"], slide, spots)
    assert found.is_held_out and found.cores == 6 and found.r == pytest.approx(details["r"], abs=0.04)
    assert found.r_cancer == pytest.approx(details["r_cancer"], abs=0.02)
    seen = check_heatmap(compute_heatmaps(replace(marker, places={}), slide)["stain"], slide, spots)
    assert seen.r > found.r + 0.05 and seen.sentence.startswith("No verdict") and seen.quadrat is None


def test_the_relevance_of_a_bent_head_adds_up_to_its_levels(cores, marker):
    slide = Slide.from_array(np.ascontiguousarray(cores[0][0][95:355, 95:355]), 0.5, modality="he")
    levels, relevance = (
        Explainer(marker, slide, view).raw(Window(40, 40, 220, 220)) for view in ("model", "lrp")
    )
    assert relevance.sum() == pytest.approx(levels.sum(), abs=0.15 * float(np.abs(levels).sum()))
    assert np.corrcoef(*(cv2.blur(each[0], (48, 48)).ravel() for each in (levels, relevance)))[0, 1] > 0.7
    head, (features, step) = marker.classifier, np.random.default_rng(0).normal(size=(2, 5, 288))
    rise = (head.logits(features + 1e-6 * step) - head.logits(features))[:, 0] / 1e-6
    assert rise == pytest.approx((head.gradients(features) * step).sum(axis=1), rel=1e-3)


def test_one_section_is_mapped_by_the_quarters_that_left_each_part_out(tmp_path):
    image, table = write_section(tmp_path, 0)
    case = MeasuredCase(Case(slide=(slide := open_slide(image))), table)
    model, spots = train_from_measurements([case], "G1"), case.measure()  # a gene of noise
    held_out, seen = (
        check_heatmap(compute_heatmaps(each, slide)["G1"], slide, spots, "G1")
        for each in (model, replace(model, places={}))
    )
    assert held_out.r == pytest.approx(model.card.details["r"], abs=0.1) and seen.r > held_out.r + 0.3
    assert "no evidence" in held_out.sentence


def test_a_restained_section_is_aligned_as_closely_as_by_the_long_way(reference_data, monkeypatch):
    folder = reference_data / "public" / "samples"
    slides = [open_slide(folder / f"adeno_16_{stain}.jpg", MPP) for stain in ("he", "ihc")]
    with monkeypatch.context() as patch:
        patch.setattr("napari_cfm.alignment.fitting.refine_non_rigid", None)
        quick = register.register(*slides)
    monkeypatch.setattr("napari_cfm.alignment.fitting.finished_at_once", lambda *_: None)
    places = np.random.default_rng(0).uniform(260, 760, (200, 2))
    apart = quick.transform.to_moving(places) - register.register(*slides).transform.to_moving(places)
    assert quick.quality == "good" and np.quantile(np.linalg.norm(apart, axis=1), 0.95) < 1


def test_a_core_whose_partner_is_lost_takes_no_other_cores():
    core, orphan, partner, crumb = (SimpleNamespace(area_px=area) for area in (100, 100, 100, 30))
    sure, alike = Evidence(56, 58, 23), Evidence(1, 51, 4.7, 4.3)
    lucky = Match(orphan, partner, same := Transform(np.eye(2, 3)), alike)
    assert _crowds_out(Match(core, partner, same, sure), lucky)
    assert not _crowds_out(Match(crumb, partner, same, sure), lucky)  # it broke on one slide only


def test_cores_pair_up_whatever_their_names(cli, cores, tmp_path):
    for at in range(4):
        saved(tmp_path / f"a{at}.png", microarray([cores[0][at]], 1)[0])
    for name, at, turns in (("x_p53", 2, 1), ("y", 0, 2), ("z", 5, 0), ("w", 3, 0)):
        saved(tmp_path / f"{name}.png", np.rot90(microarray([cores[1][at]], 1)[0], turns)[:: -1 if at else 1])
    shutil.copy(tmp_path / "w.png", tmp_path / "w_again.png")
    (tmp_path / "broken.png").write_bytes(b"no picture")
    command = "pair", tmp_path, tmp_path, "--mpp", MPP, "--out", tmp_path / "pairs.csv"
    notes = cli(*command, "--json").json["notes"]
    pairs = pd.read_csv(tmp_path / "pairs.csv", keep_default_na=False)[["image", "ihc", "marker"]]
    assert pairs.to_numpy().tolist() == [["a0.png", "y.png", ""], ["a2.png", "x_p53.png", "p53"]]
    assert [name in note for name, note in zip(("a1", "a3", "broken"), notes, strict=True)] == [True] * 3
    assert "exists already" in cli(*command).stderr


def test_sections_of_different_markers_are_not_mixed(cli, tmp_path):
    assert [marker_in(name, "P16_he.tif") for name in ("P16_Ki-67.tif", "P16_ihc.tif", "tier.tif")] == [
        "Ki-67",
        "",
        "",
    ]
    assert of_one_marker(["p53", "", "P53"], "")[:2] == ("p53", [True] * 3)
    assert of_one_marker(["p53", "MIB-1", ""], "Ki67")[:2] == ("Ki67", [False, True, False])
    with pytest.raises(CfmError, match="not all of one marker"):
        of_one_marker(["p53", ""], "Ki67")
    (tmp_path / "m.csv").write_text("image,ihc,marker\na.tif,a_cd8.tif,\nb.tif,b2.tif,MSH2\n")
    assert (
        "cd8 (1), MSH2 (1)"
        in cli("train", tmp_path / "m.csv", "--spatial", "--out", tmp_path / "m.cfm").stderr
    )


def test_a_baseline_that_does_as_well_is_named():
    assert as_good_as(0.27, 0.1, 0.29, 0.0).startswith("Colour alone does about as well")
    assert as_good_as(0.3, -0.5, 0.29, 0.0).startswith("The cancer heatmap alone does better")
    assert not as_good_as(0.55, 0.48, 0.2, 0.1)


def test_a_marker_of_format_3_still_gives_its_results():
    """Never write these files again: they stand for what users have saved."""
    folder = Path(__file__).parents[1] / "models"
    model, expected = (
        load_model(folder / "models-v3" / "spots.cfm"),
        dict(np.load(folder / "models-v3" / "expected.npz")),
    )
    pixels = np.load(folder / "models-v1" / "expected.npz")["pixels"]
    for name, own in (("trained on", pixels), ("new", pixels[::-1].copy())):
        evidence = Explainer(model, slide := Slide.from_array(own, 0.5)).evidence(Window.whole(slide.shape))
        assert np.abs(evidence[:, ::4, ::4] - expected[name]).mean() < 0.02
        assert bool(model.remark_on(slide)) == (name == "trained on")
    with pytest.raises(CfmError, match="damaged"):
        model_from_bytes(model_to_bytes(replace(model, folds=model.folds[:1])))
