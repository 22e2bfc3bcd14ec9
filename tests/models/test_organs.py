"""Organs, their tissue networks, and the compartments."""

from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import pytest
import tifffile

from benchmarks.organs import cancer_area
from napari_cfm import Case, CfmError, Slide, find_nuclei, load_model, open_slide, save_model, starter_model
from napari_cfm.base.geometry import Window
from napari_cfm.base.inference import run_network
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.models.network import passes, weights
from napari_cfm.models.network.calls import tissue_calls
from napari_cfm.models.organs import IN_ORGANS_PACKAGE, organ_named
from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.scores.compartments import CANCER, EPITHELIUM, FAT, STROMA
from napari_cfm.scores.tumour import TumourAreas
from tests.models.trained import tissue, unseen


@pytest.fixture
def without_the_package(monkeypatch):
    def forget():
        for each in (weights.network_named, weights._context_named):
            each.cache_clear()

    def uninstall():
        monkeypatch.setattr(weights, "_added_folders", list)
        forget()

    yield uninstall
    forget()


@pytest.fixture(scope="module")
def fields(reference_data):
    """OCELOT's six samples: each one's slide, organ and marked area."""
    table = pd.read_csv(reference_data / "public" / "ocelot.csv", dtype={"id": str}, index_col="id")
    paths = sorted((reference_data / "public" / "samples").glob("ocelot_*_tissue.jpg"))
    rows = [table.loc[path.name.split("_")[1]] for path in paths]
    return [
        (open_slide(path, row.tissue_mpp), row.organ, cv2.imread(str(path.with_suffix(".png")), 0))
        for path, row in zip(paths, rows, strict=True)
    ]


def test_an_organ_is_known_however_it_is_written():
    spellings = "Head & Neck", " head_and_neck ", "HEAD-AND-NECK", "head neck"
    assert set(map(organ_named, spellings)) == {"head-and-neck"} and organ_named("Rectum") == "colon"
    assert starter_model("BREAST") is starter_model() and starter_model("../../x") is starter_model("spleen")


def test_no_cell_is_cancer_in_an_organ_that_was_not_learnt(cli, tmp_path):
    write_image(image := tmp_path / "a.ome.tif", tissue(1).he())
    write_image(stained := tmp_path / "b.ome.tif", tissue(1).ihc("ki67"))
    said = cli("cells", image, stained, "--organ", "Spleen", "--out", tmp_path)
    classes = [set(pd.read_csv(tmp_path / f"{name}.cells.csv")["class"]) for name in "ab"]
    assert classes[0] == {"epithelial", "stroma", "lymphocyte"} and "cancer" not in classes[1]
    assert "No model has learnt cancer in this organ" in said.stderr
    said = cli("cells", image, "--out", tmp_path / "plain")
    assert "cancer" in set(pd.read_csv(tmp_path / "plain" / "a.cells.csv")["class"])
    assert "No organ is given" in said.stderr
    assert cli("heatmap", image, "--organ", "spleen", "--out", tmp_path).code == 0
    assert not (tmp_path / "a.cancer.ome.tif").exists() and (tmp_path / "a.epithelial.ome.tif").exists()
    assert cli("report", image, "--organ", "spleen", "--out", tmp_path / "r.html").code == 0
    assert "Tumour cell share" not in (tmp_path / "r.html").read_text("utf-8")
    assert cli("compartments", image, "--organ", "spleen", "--out", tmp_path).code == 0
    codes = tifffile.imread(tmp_path / "a.compartments.ome.tif")
    assert (codes.shape, codes.dtype) == ((272, 272), np.uint8) and not (codes == CANCER).any()
    assert np.mean(codes[*tissue(1).cells.of("cancer").astype(int).T] == EPITHELIUM) > 0.6


def test_the_organs_package_finds_the_marked_cancer_area(fields):
    overlap = np.zeros(2)
    for slide, organ, mask in fields:
        ours, theirs = cancer_area(slide, organ)[mask != 255], mask[mask != 255] == 2
        overlap += (ours & theirs).sum(), (ours | theirs).sum()
    assert {organ for _, organ, _ in fields} == set(IN_ORGANS_PACKAGE) and overlap[0] / overlap[1] > 0.7


def test_without_the_package_it_is_recommended_and_its_models_name_it(without_the_package, cli, tmp_path):
    save_model(starter_model("kidney"), tmp_path / "kidney.cfm")
    assert "CC BY-NC" in starter_model("kidney").card.trained_on.credit
    without_the_package()
    with pytest.raises(CfmError, match=r"needs the network 'organs-1'.*napari-cfm-organs"):
        load_model(tmp_path / "kidney.cfm")
    write_image(image := tmp_path / "a.ome.tif", tissue(1).he())
    assert (
        "add the package napari-cfm-organs"
        in cli("cells", image, "--organ", "kidney", "--out", tmp_path).stderr
    )
    assert "cancer" not in starter_model("kidney").card.targets
    assert all("OCELOT" not in starter_model(each).card.trained_on.credit for each in ("colon", "kidney"))


def test_blocks_give_the_compartments_of_one_pass(fields, monkeypatch):
    slide, organ, _ = fields[2]
    monkeypatch.setattr(passes, "BLOCK_PX", 2048)
    whole = tissue_calls(slide, organ).cancer
    monkeypatch.setattr(passes, "BLOCK_PX", 512)
    assert np.mean((tissue_calls(slide, organ).cancer > 0) == (whole > 0)) > 0.97


@pytest.mark.parametrize("organ", ["colon", "bladder"])
def test_the_int8_network_is_the_stored_one_in_floats(fields, organ):
    network = starter_model(organ).network.context
    darkness = np.pad(~fields[2][0].read(Window(300, 300, 428, 428), 1.3), ((0, 0), (0, 0), (0, 1)))
    values = {"input": darkness * weights.DARKNESS_SCALE}
    for layer in network.description.layers:
        value = values[layer.sources[0]]
        if layer.operation == "conv":
            padded = np.pad(value, [(layer.padding,) * 2] * 2 + [(0, 0)])
            patches = np.lib.stride_tricks.sliding_window_view(padded, (layer.kernel,) * 2, (0, 1))
            kernels, biases = (network.arrays[f"{layer.name}.{part}"] for part in ("weight", "bias"))
            value = (
                np.tensordot(patches[:: layer.stride, :: layer.stride], kernels, ([2, 3, 4], [1, 2, 3]))
                + biases
            )
        elif layer.operation == "add":
            value = value + values[layer.sources[1]]
        else:
            value = cv2.resize(value, None, fx=2, fy=2)
        values[layer.name] = np.maximum(value, 0) if layer.relu else value
    levels = run_network(network.stem, darkness)[0], values["context"] / network.description.scale
    in_bytes, in_floats = (network.logits(each, organ) for each in levels)
    assert (
        np.abs(in_bytes - in_floats).mean() < 0.2
        and np.corrcoef(in_bytes.ravel(), in_floats.ravel())[0, 1] > 0.98
    )


def test_fat_is_no_stroma():
    pixels = np.tile(tissue(1).he(), (3, 3, 1))
    pixels[:, 400:] = (215, 130, 185)
    for row, column in np.ndindex(6, 3):
        cv2.circle(pixels, (470 + 135 * column, 70 + 135 * row), 65, (243, 243, 243), -1)
    slide = Slide.from_array(pixels, 0.5, modality="he")
    codes = TumourAreas(find_nuclei(slide, starter_model()), slide).codes
    left, right = np.array_split(codes, 2, axis=1)
    assert np.mean(right == FAT) > 0.7 and not (left[:, :-4] == FAT).any() and (left == STROMA).any()


def test_a_few_marks_teach_cancer_in_an_organ_that_was_not_learnt():
    slide, truth = unseen().open(), unseen().cells
    marked = np.concatenate([np.flatnonzero(truth.classes == name)[:5] for name in truth.counts()])
    taught = LiveLearner(starter_model("spleen")).update([Case(slide=slide, cells=truth[marked])])
    found = find_nuclei(slide, taught)
    rows = found.nearest(truth.positions, 6)
    is_right = (found.classes[rows] == "cancer") == (truth.classes == "cancer")
    assert "epithelial" not in taught.card.targets and is_right[rows >= 0].mean() > 0.9


def test_a_misspelt_organ_is_pointed_out(cli, tmp_path):
    image = Path(__file__).parents[2] / "sample_data" / "he.ome.tif"
    assert "Did you mean breast?" in cli("cells", image, "--organ", "braest", "--out", tmp_path).stderr
