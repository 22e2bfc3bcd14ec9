import csv

import numpy as np
import pytest
import tifffile

from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.store import load_model
from napari_cfm.samples.synthetic_set import synthetic_set


@pytest.fixture(scope="module")
def rows():
    manifest = synthetic_set().manifest
    with manifest.open(encoding="utf-8") as file:
        return [
            row | {name: str(manifest.parent / row[name]) for name in ("image", "points")}
            for row in csv.DictReader(file)
        ]


def manifest_of(rows, columns, folder):
    with (path := folder / "manifest.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    return path


@pytest.mark.parametrize("method", ["paper", "fast", "cell"])
def test_train_needs_only_images_and_points(cli, rows, tmp_path, method):
    manifest, out = manifest_of(rows[:2], ["image", "points"], tmp_path), tmp_path / "new" / "m.cfm"
    card = cli("train", manifest, "--target", "lymphocyte", "--method", method, "--out", out, "--json").json
    assert (card["method"], card["targets"][0]) == (method, "lymphocyte")
    assert load_model(out).card.trained_on.patients == 2


def test_train_can_build_on_the_starter(cli, rows, tmp_path):
    arguments = "train", manifest_of(rows[:2], ["image", "points"], tmp_path), "--out", tmp_path / "m.cfm"
    card = cli(*arguments, "--build-on", "starter", "--json").json
    assert card["details"]["refines"] == starter_model().identity
    assert card["validation"]["cancer"]["balanced_accuracy"] > 0.85
    assert "cell model" in cli(*arguments, "--build-on", "starter", "--method", "fast").stderr


def test_evaluate_follows_the_folds(cli, rows, tmp_path):
    folded = [row | {"fold": "ab"[index % 2]} for index, row in enumerate(rows[:4])]
    result = cli("evaluate", manifest_of(folded, ["image", "points", "fold"], tmp_path), "--json").json
    assert [(fold["fold"], fold["images"]) for fold in result["folds"]] == [("a", 2), ("b", 2)]
    assert result["balanced_accuracy"] == result["cell_balanced_accuracy"] > 0.9


def test_a_table_trains_a_model_that_predicts_other_patients(cli, rows, tmp_path):
    manifest, model = manifest_of(rows[:20], ["image", "patient"], tmp_path), tmp_path / "m.cfm"
    table = synthetic_set().markers
    assert cli("train", manifest, "--table", table, "--target", "Immune score", "--out", model).code == 0
    (broken := tmp_path / "broken.png").write_text("no picture")
    images = [row["image"] for row in rows[20:]]
    result = cli("predict", broken, *images, "--model", model, "--out", tmp_path / "scores.csv")
    assert result.code == 1
    assert "broken.png" in result.stderr.splitlines()[-1]
    with (tmp_path / "scores.csv").open(encoding="utf-8") as file:
        scores = list(csv.DictReader(file))
    assert list(scores[0])[:3] == ["image", "score", "label"]
    assert [row["image"] for row in scores] == images
    assert {(float(row["score"]) > 0, row["label"]) for row in scores} == {(True, "high"), (False, "low")}

    stained = "predict", synthetic_set().ihc, "--model", model, "--out", tmp_path / "scores.csv", "--json"
    [score] = cli(*stained).json["scores"]
    assert score["abstains"] and "looks like H-DAB" in score["sentence"]


def test_a_blank_image_and_a_model_no_better_than_chance_get_warnings(cli, rows, tmp_path):
    manifest, model = manifest_of(rows[:20], ["image", "patient"], tmp_path), tmp_path / "m.cfm"
    assert (
        cli("train", manifest, "--table", synthetic_set().markers, "--target", "Noise", "--out", model).code
        == 0
    )
    tifffile.imwrite(blank := tmp_path / "blank.tif", np.full((300, 300, 3), 255, np.uint8))
    result = cli("predict", blank, rows[0]["image"], "--model", model, "--out", tmp_path / "scores.csv")
    assert "blank.tif: no tissue was found" in result.stderr
    assert result.stderr.count("Warning") == 1
    result = cli("heatmap", rows[0]["image"], "--model", model, "--out", tmp_path)
    assert result.code == 0
    assert "no better than chance" in result.stderr


def test_bad_requests_get_one_line_and_leave_no_file(cli, rows, tmp_path):
    manifest, out = manifest_of(rows[:1], ["image", "points"], tmp_path), tmp_path / "m.cfm"
    for arguments, message in [
        (("train", manifest, "--target", "mitosis", "--out", out), "No cell is marked as"),
        (("train", manifest, "--positive", "yes", "--out", out), "Add --table"),
        (("train", tmp_path / "absent.csv", "--out", out), "absent.csv"),
        (("evaluate", manifest), "one patient"),
        (("predict", rows[0]["image"], "--model", manifest, "--out", out), "not a model"),
    ]:
        result = cli(*arguments)
        assert result.code == 1
        assert message in result.stderr.splitlines()[-1]
        assert not out.exists()
