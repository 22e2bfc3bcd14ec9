import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from sklearn.linear_model import Ridge as LiteralRidge

from napari_cfm import compute_heatmaps, load_model
from napari_cfm.base.table_writing import write_rows
from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.spots.dependence import Waves, correlations
from napari_cfm.spots.fitting import Ridge
from tests.spots.synthetic import section, write_section


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spots")
    return [write_section(folder, seed) for seed in range(3)]


def manifest(tmp_path, files, patients, column="spots"):
    write_rows(
        tmp_path / "m.csv",
        ["image", column, "patient"],
        [[*map(str, own), who] for own, who in zip(files, patients, strict=False)],
    )
    return tmp_path / "m.csv"


def contrast(model_path):
    """On a new section: the heatmap on cancer with the marker, less that on cancer without."""
    tissue = section(2)[0]
    [heatmap] = compute_heatmaps(load_model(model_path), tissue.slide()).values()
    values, anatomy = np.asarray(heatmap.values), tissue.anatomy
    return values[anatomy.marker].mean() - values[anatomy.nests & ~anatomy.marker].mean()


@pytest.mark.parametrize(
    ("patients", "unit"), [("AB", "patients"), ("AA", "sections"), ("A", "distant blocks")]
)
def test_a_gene_is_learnt_and_the_card_says_how_it_was_tested(cli, files, tmp_path, patients, unit):
    card = cli(
        "train",
        manifest(tmp_path, files, patients),
        "--spatial",
        "--target",
        "mark",
        "--out",
        tmp_path / "m.cfm",
        "--json",
    ).json
    assert (card["targets"], card["details"]["held_out_unit"]) == (["MARK"], unit) and card["details"][
        "r"
    ] > 0.4
    assert ("unproven for others" in card["notes"][0]) == (unit != "patients") or "no better" in card[
        "notes"
    ][0]
    assert contrast(tmp_path / "m.cfm") > 0.1


def test_the_heatmap_of_a_model_that_only_guesses_says_so_and_so_does_its_check(cli, files, tmp_path):
    cli("train", manifest(tmp_path, files, "AB"), "--spatial", "--target", "G1", "--out", tmp_path / "m.cfm")
    image, spots = files[2]
    assert (
        "no better than chance"
        in cli("heatmap", image, "--model", tmp_path / "m.cfm", "--out", tmp_path).stderr
    )
    found = cli(
        "check", tmp_path / "he2.G1.ome.tif", image, "--spots", spots, "--gene", "MARK", "--json"
    ).json
    assert found["sentence"].startswith("The model of this heatmap is no better than chance")


def test_the_ranking_puts_the_planted_gene_far_ahead(cli, files, tmp_path):
    assert (
        cli(
            "rank-genes",
            manifest(tmp_path, [*files, write_section(tmp_path, 3)], "ABCD"),
            "--out",
            tmp_path / "g.csv",
        ).code
        == 0
    )
    genes = pd.read_csv(tmp_path / "g.csv")
    found = genes["gene"][genes["significant"]].tolist()
    # A false discovery rate of 5% admits one of 119 unrelated genes about one time in ten.
    assert found[0] == "MARK" and len(found) <= 2 and len(genes) == 120
    assert genes["r"][0] > 2 * genes["r"][1:].max()


def test_a_marker_planted_in_ihc_pairs_is_found_on_a_new_section_and_checked_there(cli, files, tmp_path):
    pairs = [(image, tmp_path / f"ihc{seed}.ome.tif") for seed, (image, _) in enumerate(files)]
    for seed, (_, path) in enumerate(pairs):
        write_image(path, np.ascontiguousarray(section(seed)[0].ihc("marker")[::-1, ::-1]))
    model = tmp_path / "m.cfm"
    trained = cli(
        "train", manifest(tmp_path, pairs, "AB", "ihc"), "--spatial", "--target", "p53", "--out", model
    )
    assert "p53 is predicted better than chance" in trained.stdout and contrast(model) > 0.15
    assert cli("heatmap", pairs[2][0], "--model", model, "--out", tmp_path).code == 0
    check = "check", tmp_path / "he2.p53.ome.tif", pairs[2][0], "--json"
    found = cli(*check, "--ihc", pairs[2][1], "--figure", tmp_path / "f.svg").json
    assert found["r"] > max(0.6, found["r_density"]) and "follows DAB" in found["sentence"]
    assert found["quadrat"]["verdict"] == "co-localised" and (tmp_path / "f.svg").exists()
    assert "trained the model" not in found["sentence"]
    assert "looks like H&E" in cli(*check, "--ihc", pairs[2][0]).stderr
    cli("heatmap", pairs[0][0], "--model", model, "--out", tmp_path)
    for at, words in ((0, "a copy that learnt without it"), (2, "made from another picture")):
        assert words in cli("check", tmp_path / "he0.p53.ome.tif", pairs[at][0], "--ihc", pairs[at][1]).stdout
    unrelated = [cli(*check, "--spots", files[2][1], "--gene", f"G{at}").json for at in (1, 2, 3)]
    assert sum("no evidence" in each["sentence"] for each in unrelated) >= 2
    assert (
        "no score for a whole image"
        in cli("predict", pairs[2][0], "--model", model, "--out", tmp_path / "s.csv").stderr
    )

    found = cli(
        "marker-cells", manifest(tmp_path, files, "ABC"), "--model", model, "--out", tmp_path, "--json"
    ).json
    assert "for p53 is densest on cancer" in found["sentence"]
    assert pd.read_csv(tmp_path / "telling_cells.csv")["class"][0] == "cancer"


@pytest.mark.parametrize(("blur", "side"), [(0.5, 16), (2, 16), (6, 16), (8, 40)])
def test_unrelated_smooth_maps_are_seldom_called_related(blur, side):
    noise = np.random.default_rng(0).normal(size=(2, 3 * side, 3 * side, 400))
    first, second = ndimage.gaussian_filter(noise, (0, blur, blur, 0))[:, side:-side, side:-side].reshape(
        2, -1, 400
    )
    waves = Waves(np.argwhere(np.ones((side, side))).astype(float))
    assert np.mean(waves.products(first, second).p_either_way() <= 0.05) <= 0.07
    assert blur > 2 or np.mean(waves.products(first, first + second).p_either_way() <= 0.05) > 0.5


@given(st.integers(0, 999))
def test_the_fast_fit_and_the_waves_equal_the_literal_ones(seed):
    random = np.random.default_rng(seed)
    inputs, values = random.normal(size=(40, 6)), random.normal(size=(40, 3))
    spread = inputs.std(axis=0) + 0.05 * (inputs - inputs.mean(axis=0)).std()
    literal = LiteralRidge(204).fit(inputs / spread, values).coef_.T / spread[:, None]
    assert Ridge(inputs, np.zeros(40)).weights(values) == pytest.approx(literal, abs=1e-5)
    pearson = stats.pearsonr(inputs[:, :3], values).statistic
    assert correlations(inputs[:, :3], values) == pytest.approx(pearson)
    assert Waves(random.random((40, 2))).products(inputs[:, :3], values).total == pytest.approx(
        pearson, abs=1e-3
    )
