"""Relevance in single pixels (LRP), as a layer."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile

from benchmarks.relevance import hiding_curves
from napari_cfm import (
    Slide,
    compute_heatmaps,
    find_nuclei,
    load_model,
    open_slide,
    read_cases,
    save_model,
    starter_model,
    train,
)
from napari_cfm.base.geometry import Window
from napari_cfm.base.graph import INPUT, Layer
from napari_cfm.base.progress import silent
from napari_cfm.models.network.backward import passed_back
from napari_cfm.models.network.detection import detect, is_in
from napari_cfm.models.network.passes import Passes
from napari_cfm.quadrats.maps import Lattice, heatmap_map
from napari_cfm.relevance import pixel_evidence
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.samples.synthetic_set import write_image
from tests.models.trained import cases, tissue, unseen
from tests.relevance.literal import literal_relevance

EVERY_KIND_OF_LAYER = [
    Layer("a", "conv", (INPUT,), 4, 4, 2, True),
    Layer("b", "conv", ("a",), 4, 3, 2, True),
    Layer("c", "conv", ("b",), 4, 3),
    Layer("d", "conv", ("a",), 4, 1, 2),
    Layer("e", "add", ("c", "d"), 4, relu=True),
    Layer("f", "conv", ("e",), 4, 2, 2),
    Layer("g", "up", ("f",), 4),
    Layer("h", "add", ("e", "g"), 4, relu=True),
]


@pytest.fixture(scope="module")
def breast(reference_data):
    return [case.open() for case in read_cases(reference_data / "breast" / "manifest.csv")[:60:20]]


@pytest.mark.parametrize("seed", range(4))
def test_the_fast_way_back_is_the_literal_one(seed, tmp_path):
    random, arrays = np.random.default_rng(seed), {}
    for layer in EVERY_KIND_OF_LAYER:
        shape = 4, 4, layer.kernel, layer.kernel
        arrays[f"{layer.name}.weight"] = random.normal(0.05, 0.5 / layer.kernel, shape).astype(np.float32)
        arrays[f"{layer.name}.bias"] = random.normal(0, 0.3, 4).astype(np.float32)
    image = random.normal(size=(16, 16, 4)).astype(np.float32)
    relevance = {name: random.normal(size=(2, 4, 4, 4)).astype(np.float32) for name in "eh"}
    fast = passed_back(tmp_path, EVERY_KIND_OF_LAYER, arrays, image, relevance)
    for which, own in enumerate(fast):
        starts = {name: maps[which] for name, maps in relevance.items()}
        literal = literal_relevance(EVERY_KIND_OF_LAYER, arrays, image, starts)
        assert np.abs(literal).max() > 0.01 and own == pytest.approx(literal, rel=0.01, abs=1e-4)


@pytest.mark.parametrize("organ", ["breast", "colon"])
def test_most_of_the_scores_of_real_nuclei_arrive_in_the_pixels(breast, organ):
    starter = starter_model(organ)
    for slide in breast[:2]:
        passes = Passes(slide, starter.network)
        nuclei = detect(passes.of(passes.blocks()[0]))
        scores = starter.classifier.logits(nuclei.features)
        relevance = Explainer(starter, slide, "lrp").raw(Window.whole(slide.shape)).sum(axis=(1, 2))
        assert (np.abs(relevance - scores.sum(axis=0)) < np.abs(scores).sum(axis=0) / 3).all()
        assert np.abs(relevance).sum() > np.abs(scores.sum(axis=0)).sum() / 2


def test_tiles_show_no_seams(breast, monkeypatch):
    window, starter = Window.whole(breast[0].shape), starter_model()
    [whole, *_] = Explainer(starter, breast[0], "lrp", targets=["cancer"]).raw(window)
    monkeypatch.setattr(pixel_evidence, "TILE_PX", 256)
    [tiled, *_] = Explainer(starter, breast[0], "lrp", targets=["cancer"]).raw(window)
    at_seam = np.s_[:, 250:262]
    assert np.corrcoef(whole[at_seam].ravel(), tiled[at_seam].ravel())[0, 1] > 0.95
    assert np.abs(tiled[at_seam]).sum() == pytest.approx(np.abs(whole[at_seam]).sum(), rel=0.1)


def test_on_real_cells_its_pixels_matter_more_than_a_disc_or_the_darkest(breast):
    starter, curves = starter_model(), []
    for slide in breast:
        passes = Passes(slide, starter.network)
        nuclei = detect(passes.of(passes.blocks()[0]))
        is_sure = starter.classifier.logits(nuclei.features)[:, 0] > 2
        sure = nuclei.positions[is_sure & is_in(nuclei.positions, Window.whole(slide.shape).grown(-96))]
        curves += [hiding_curves(starter, slide, each, 0)[0] for each in sure[:: len(sure) // 3 + 1]]
    own, _, disc, darkest = (np.mean([each[order] for each in curves]) for order in curves[0])
    assert len(curves) >= 5 and own > 1.3 * max(disc, darkest, 0.3)


def test_the_map_follows_the_classifiers_weights(breast):
    starter, slide = starter_model(), breast[0]
    weights = np.random.default_rng(0).permutation(starter.classifier.weights)
    own, shuffled = (
        compute_heatmaps(each, slide, view="lrp", targets=["cancer"])["cancer"].values
        for each in (starter, replace(starter, classifier=replace(starter.classifier, weights=weights)))
    )
    assert np.corrcoef(own.ravel(), shuffled.ravel())[0, 1] < 0.6
    cells, smooth = find_nuclei(slide, starter).cells, cv2.GaussianBlur(own, (0, 0), 5)
    is_positive = smooth[*cells.positions.astype(int).T] > 0
    assert np.mean(is_positive == (cells.classes == "cancer")) > 0.8


def trained_by(method):
    return train(cases(), "cancer", method, validate=False)


@pytest.mark.parametrize("kind", ["cell", "learnt", "spots", "fast"])
def test_the_command_maps_the_relevance_of_every_kind_of_model(kind, cli, tmp_path):
    stored = Path(__file__).parents[1] / "models" / "models-v2" / "spots.cfm"
    save_model(used := load_model(stored) if kind == "spots" else trained_by(kind), tmp_path / "m.cfm")
    write_image(image := tmp_path / "a.ome.tif", tissue(1).he())
    assert cli("heatmap", image, "--model", tmp_path / "m.cfm", "--view", "lrp", "--out", tmp_path).code == 0
    target = used.card.targets[0]
    values = tifffile.imread(tmp_path / f"a.{target}.ome.tif")
    assert values.shape == (272, 272) and 0.2 < np.abs(values).max() <= 1
    usual = compute_heatmaps(used, open_slide(image))[target].values
    assert np.allclose(values, usual, atol=0.01) == (kind == "fast")
    smooth = [cv2.GaussianBlur(each, (0, 0), 16).ravel() for each in (values, usual)]
    assert np.corrcoef(smooth)[0, 1] > 0.5


def test_a_blank_image_has_no_relevance():
    blank = Slide.from_array(np.full((200, 200, 3), 245, np.uint8), 0.5, modality="he")
    assert not compute_heatmaps(starter_model("colon"), blank, view="lrp")["cancer"].values.any()


def test_a_quadrat_test_takes_the_smoothed_relevance():
    heatmap = compute_heatmaps(starter_model(), unseen().open(), view="lrp", targets=["cancer"])["cancer"]
    sampled = heatmap_map(heatmap).sample(Lattice(Window.whole(heatmap.image_shape), 1), silent)
    literal = cv2.GaussianBlur(heatmap.values, (0, 0), 5) * (heatmap.values != 0)
    assert sampled == pytest.approx(literal, abs=1e-4)
