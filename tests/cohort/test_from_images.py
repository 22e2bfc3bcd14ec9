"""Training and the commands, on the synthetic cohort's images."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from napari_cfm.base.errors import CfmError
from napari_cfm.cohort import morphology
from napari_cfm.cohort.localisation import image_correlations, marker_models
from napari_cfm.cohort.reliability import held_out_details, judge, tails
from napari_cfm.cohort.results import load_results
from napari_cfm.cohort.screening import screen_cohort
from napari_cfm.cohort.settings import ScreenSettings
from napari_cfm.cohort.tables.feature_table import Feature
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.cohort.targets import Rule, splits_of
from napari_cfm.cohort.training import fit_validated, train_from_table, verdict
from napari_cfm.cohort.validation import Validator
from napari_cfm.models.store import load_model, model_from_bytes, model_to_bytes
from napari_cfm.relevance.scores import image_score
from napari_cfm.samples.tissue import make_tissue
from tests.cohort.synthetic import write

QUICK = ScreenSettings(permutations=0)


@pytest.fixture(scope="module")
def marker(cases, files):
    return model_from_bytes(model_to_bytes(train_from_table(cases, files.markers, "marker")))


@pytest.fixture(scope="module")
def screen_folder(cases, files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("screen")
    screen_cohort(cases, files.markers, QUICK).save(folder)
    return folder


def test_a_marker_model_predicts_new_patients(marker):
    assert marker.card.targets == ("Marker",)
    assert verdict(marker).startswith("Marker is predicted better than chance")
    for share, label in ((0.95, "high"), (0.05, "low")):
        judgement = judge(marker, image_score(marker, make_tissue((320, 320), 991, marker=share).slide()))
        assert (judgement.label, judgement.abstains) == (label, False)


def test_a_model_of_noise_says_so_and_abstains(cases, files):
    model = train_from_table(cases, files.markers, "Noise")
    assert any("no better than chance" in note for note in model.card.notes)
    assert judge(model, 2.0).abstains and judge(model, -2.0).abstains


@pytest.mark.parametrize("cost", [0.1, 1.0])
def test_the_final_model_is_the_svm_that_was_validated(screen_folder, cost):
    cohort = load_results(screen_folder).cohort
    splits = splits_of(Feature("x", np.arange(30.0)), Rule(quantile=0.3))
    validator = Validator(cohort.kernel, cohort.site_codes, costs=(cost,))
    model = fit_validated(cohort, "x", splits, validator.validate(splits), {})
    expected = validator.engine.train_and_score(splits.labels[0], np.ones(30, bool), cost)
    np.testing.assert_allclose(model.machine.scores(cohort.histograms), expected, atol=0.01)


def test_the_positive_class_scores_above_zero(cases, files):
    slide = make_tissue((320, 320), 991, marker=0.95).slide()
    models = [
        train_from_table(cases, files.clinical, "Receptor", positive=name) for name in (None, "negative")
    ]
    assert [model.card.details["high"] for model in models] == ["positive", "negative"]
    assert image_score(models[0], slide) > 0 > image_score(models[1], slide)


def test_tail_accuracies_decide_when_to_abstain(marker):
    scores = np.concatenate([np.linspace(1, 2, 40), np.linspace(0.01, 0.2, 10), -np.linspace(0.1, 1, 20)])
    labels = np.concatenate([np.ones(40), np.arange(10) % 2, np.arange(20) % 2]).astype(bool)
    details = marker.card.details | {"held_out": held_out_details(scores, labels)}
    model = replace(marker, card=marker.card.model_copy(update={"details": details}))
    assert judge(model, 1.0)[:4] == ("high", 1.0, 40, False)
    assert judge(model, 9.0)[:4] == ("high", 1.0, 10, False)
    assert judge(model, 0.01)[:4] == ("high", 0.9, 50, True)  # the tail is good, but not near this score
    assert judge(model, -0.1)[:4] == ("low", 0.5, 20, True)
    assert [(tail.label, tail.accuracy >= 0.9) for tail in tails(model)] == [("high", True)]


def test_a_wrong_target_is_refused_before_any_image_is_read(cases, tmp_path):
    absent = [replace(case, image=tmp_path / "absent.png") for case in cases]
    path = write(
        tmp_path / "t.csv",
        "patient,type",
        *(f"{case.patient},{'abc'[at % 3]}" for at, case in enumerate(cases)),
    )
    with pytest.raises(CfmError, match=r"\(--positive\): a, b, c"):
        train_from_table(absent, path, "type")
    with pytest.raises(CfmError, match=r"absent\.png"):
        train_from_table(absent, path, "type", positive="a")


def test_several_images_of_a_patient_with_random_labels_stay_at_chance(cases, tmp_path):
    repeated = [replace(case, name=f"{copy} {case.name}") for case in cases for copy in range(3)]
    values = np.random.default_rng(0).normal(size=(60, len(cases))).round(3)
    rows = (f"f{index}," + ",".join(map(str, row)) for index, row in enumerate(values))
    path = write(tmp_path / "t.csv", "gene," + ",".join(case.patient for case in cases), *rows)
    results = screen_cohort(repeated, path, ScreenSettings(quantile=0.5, permutations=0))
    assert (results.frame["n"] == len(cases)).all()
    assert all(len(images) == 3 for images in results.cohort.images)
    assert results.frame["balanced_accuracy"].mean() == pytest.approx(0.5, abs=0.05)
    assert not results.frame["significant"].any()


def test_a_bad_image_is_named_and_the_rest_go_on(cases, files, tmp_path):
    (tmp_path / "bad.png").write_text("not a picture")
    extra = replace(cases[0], image=tmp_path / "bad.png", name="bad.png", patient="S99")
    path = tmp_path / "t.csv"
    path.write_text(files.markers.read_text() + "S99,1,1,1\n")
    results = screen_cohort([extra, *cases[::-1]], path, QUICK)
    assert ("S99", "", "left out: no usable image") in results.patient_rows
    assert any("bad.png" in note for note in results.notes)
    pd.testing.assert_frame_equal(results.frame, screen_cohort(cases, files.markers, QUICK).frame)


def test_sites_come_from_a_batch_column_or_a_named_one(cases, tmp_path):
    path = write(
        tmp_path / "t.csv",
        "patient,Batch,plate",
        *(f"{case.patient},{at % 2},p{at % 3}" for at, case in enumerate(cases)),
    )
    table = read_feature_table(path)
    assert morphology.join(cases, table).cohort.sites[:3] == ["0", "1", "0"]
    assert morphology.join(cases, table, site_column="plate").cohort.sites[:3] == ["p0", "p1", "p2"]


def test_screen_writes_its_results_and_a_cluster_the_same(
    cli, files, tmp_path, loopback_scheduler, monkeypatch
):
    command = "screen", files.manifest, "--table", files.markers, "--permutations", 20, "--json"
    assert cli(*command, "--out", tmp_path / "here").json["patients"] == 30
    monkeypatch.setattr("napari_cfm.cohort.batches.load_arrays", lambda key: None)
    assert cli(*command, "--out", tmp_path / "there", "--scheduler", loopback_scheduler).code == 0
    text = (tmp_path / "here" / "results.csv").read_text()
    assert text == (tmp_path / "there" / "results.csv").read_text()
    assert text.startswith("feature,n,quantile,balanced_accuracy,auc,p_paper,p,q,significant,")
    significant = pd.read_csv(tmp_path / "here" / "results.csv").set_index("feature")["significant"]
    assert significant["Marker"] and not significant["Noise"]
    assert {"patients.csv", "skipped.csv", "results.png", "results.svg"} < {
        path.name for path in (tmp_path / "here").iterdir()
    }


def test_names_like_formulas_and_tags_stay_text(cli, cases, files, tmp_path):
    rows = (f"{case.patient},{at},{'<b>' if at % 2 else '=2+2'}" for at, case in enumerate(cases))
    path = write(tmp_path / "t.csv", "patient,=1+1,<b>", *rows)
    assert cli("screen", files.manifest, "--table", path, "--out", tmp_path, "--permutations", 0).code == 0
    with (tmp_path / "results.csv").open() as file:
        written = {row["feature"]: {row["high"], row["low"]} for row in csv.DictReader(file)}
    assert written == {"'=1+1": {"high", "low"}, "<b>": {"<b>", "'=2+2"}}
    results = load_results(tmp_path)
    assert results.model(results.row_of("=1+1")).card.targets == ("=1+1",)


def test_a_rows_model_is_the_one_that_was_screened(screen_folder, marker):
    results = load_results(screen_folder / "results.csv")
    row = results.row_of("Marker")
    model = results.model(row)
    assert model.identity == marker.identity
    assert model.card.validation["Marker"].auc == results.frame["auc"][row]
    assert "No better than chance" in results.describe(results.row_of("Noise"))[0]
    assert marker_models(results, top=1)[0].identity == model.identity


def test_a_screen_of_format_1_still_opens():
    results = load_results(Path(__file__).parent / "data" / "screen_v1")
    assert results.frame["feature"].tolist() == ["planted", "noise"]
    assert (
        results.model(0).card.validation["planted"].balanced_accuracy == results.frame["balanced_accuracy"][0]
    )


def test_a_screen_of_format_2_with_learnt_words_still_opens(cases):
    results = load_results(Path(__file__).parent / "data" / "screen_v2")
    model = results.model(results.row_of("Marker"))
    assert model.card.method == "learnt" and "artefact" in results.frame
    assert np.isfinite(image_score(model, cases[0].open()))


def test_a_screen_of_format_3_with_words_of_both_networks_still_opens(cases, marker):
    results = load_results(Path(__file__).parent / "data" / "screen_v3")
    model = model_from_bytes(model_to_bytes(results.model(results.row_of("Marker"))))
    assert [each.vocabulary.centres[0].shape[1] for each in (model, marker)] == [288, 288]
    assert model.stored()[0]["version"] == 3 and np.isfinite(image_score(model, cases[0].open()))


def test_a_damaged_screen_is_refused(screen_folder, tmp_path):
    with pytest.raises(CfmError, match=r"no screen\.npz"):
        load_results(tmp_path)
    (tmp_path / "screen.npz").write_bytes((screen_folder / "screen.npz").read_bytes()[:5000])
    with pytest.raises(CfmError, match="damaged or cut short"):
        load_results(tmp_path)


@pytest.mark.parametrize(
    "option", [("--alpha", 2), ("--negative", "x"), ("--feature", "absent"), ("--site", "absent")]
)
def test_a_wrong_option_gets_one_line(cli, files, tmp_path, option):
    result = cli("screen", files.manifest, "--table", files.markers, "--out", tmp_path, *option)
    assert (result.code, result.stderr.count("\n")) == (1, 1)


@pytest.mark.parametrize(("command", "name"), [("screen", "patients.csv"), ("survival", "survival.csv")])
def test_results_never_replace_the_table_that_they_came_from(cli, files, tmp_path, command, name):
    (tmp_path / name).write_bytes(files.clinical.read_bytes())
    result = cli(command, files.manifest, "--table", tmp_path / name, "--out", tmp_path)
    assert "would replace this input" in result.stderr
    assert (tmp_path / name).read_bytes() == files.clinical.read_bytes()


def test_four_patients_give_a_model_that_admits_its_worth(cases, files):
    model = train_from_table(cases[:4], files.markers, "Marker")
    assert model.card.trained_on.counts == {"high": 2, "low": 2}
    assert "no better than chance" in verdict(model)


def test_table_shows_the_join(cli, files, tmp_path):
    result = cli("table", files.clinical, "--manifest", files.manifest, "--out", tmp_path / "t.csv", "--json")
    assert len(result.json["patients"]) == 30
    np.testing.assert_array_equal(
        read_feature_table(tmp_path / "t.csv").values, read_feature_table(files.clinical).values
    )


def test_survival_gives_curves_and_a_model_in_which_red_is_shorter(cli, files, tmp_path):
    result = cli(
        "survival",
        files.manifest,
        "--table",
        files.clinical,
        "--out",
        tmp_path,
        "--permutations",
        39,
        "--json",
    )
    assert result.json["concordance"] > 0.5
    assert json.loads((tmp_path / "survival.json").read_text())["p"] == result.json["p"]
    assert len(pd.read_csv(tmp_path / "survival.csv")) == 30
    assert "Number at risk" in (tmp_path / "survival.svg").read_text()
    model = load_model(tmp_path / "survival.cfm")
    grim, mild = (
        image_score(model, make_tissue((320, 320), 991, marker=share).slide()) for share in (0.95, 0.05)
    )
    assert grim > 0 > mild


def test_gene_sets_reads_a_screen(cli, cases, files, tmp_path):
    values = read_feature_table(files.markers).feature("Marker").values
    noise = np.random.default_rng(0).normal(size=(40, len(cases)))
    rows = (f"G{at}," + ",".join(map(str, row + 2 * values * (at < 12))) for at, row in enumerate(noise))
    path = write(tmp_path / "t.tsv", "gene," + ",".join(case.patient for case in cases), *rows)
    screen_cohort(cases, path, QUICK).save(tmp_path)
    sets = write(tmp_path / "s.gmt", "$planted$,," + ",".join(f"G{at}" for at in range(12)))
    (found,) = cli("gene-sets", tmp_path, "--sets", sets, "--permutations", 199, "--json").json["sets"]
    assert (found["genes"], found["p"], found["significant"]) == (12, 0.005, True)
    assert "Shuffled control" in (tmp_path / "gene_sets.svg").read_text()


def test_a_heatmap_correlates_fully_with_itself(cases, marker):
    assert image_correlations(cases[0].open(), [marker], [marker], ["Marker"]) == pytest.approx(
        np.ones((1, 1))
    )


def test_localise_finds_the_immune_score_on_lymphocytes(cli, cases, files, screen_folder, tmp_path):
    manifest = write(
        tmp_path / "m.csv", "image,patient", *(f"{case.image},{case.patient}" for case in cases[:8])
    )
    options = "--screen", screen_folder, "--feature", "Immune score", "--feature", "Noise", "--out", tmp_path
    rows = pd.DataFrame(cli("localise", manifest, *options, "--json").json["correlations"])
    best = rows[rows["marker"] == "Immune score"].sort_values("correlation").iloc[-1]
    assert (best["compartment"], best["significant"], best["patients"]) == ("lymphocyte", True, 8)
    assert not rows[rows["marker"] == "Noise"]["marker_beats_chance"].any()
    assert len(pd.read_csv(tmp_path / "localisation_by_patient.csv")) == 8 * 2 * 3
