import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from scipy import stats
from scipy.ndimage import gaussian_filter

from napari_cfm.base.errors import CfmError
from napari_cfm.heatmaps.files import write_heatmap
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.quadrats.comparison import QuadratSize, compare
from napari_cfm.quadrats.display import quadrat_picture
from napari_cfm.quadrats.maps import array_map, cells_map
from napari_cfm.quadrats.quadrat import BOTH, NEITHER, ONLY_A, ONLY_B, UNUSED, quadrat_test
from napari_cfm.quadrats.significance import shift_p_value
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.stains.separation import Stains


def smooth(rng, blur, side=60):
    values = gaussian_filter(rng.standard_normal((side, side)), blur * side)
    return ((values - values.mean()) / values.std()).astype(np.float32)


def with_table(both, only_a, only_b, neither, side_px):
    """Two maps of -1 and 1 whose square grid of quadrats has this table."""
    states = np.random.default_rng(0).permutation(np.repeat([3, 2, 1, 0], [both, only_a, only_b, neither]))
    grid = states.reshape(-1, round(len(states) ** 0.5))
    return [
        np.kron(np.where(grid & bit, 1, -1), np.ones((side_px, side_px))).astype(np.float32) for bit in (2, 1)
    ]


def test_the_papers_table_gives_the_papers_statistic():
    result = quadrat_test(*with_table(1428, 8, 452, 1712, 2), side_px=2)
    assert result.table == ((1428, 8), (452, 1712))
    assert result.chi2 == pytest.approx(2134.9, abs=0.05)
    assert (result.ratio, result.p_exact, result.verdict) == (1428 / 460, None, "co-localised")


@given(st.integers(0, 999), st.integers(3, 9), st.floats(0, 0.6), st.floats(-0.5, 0.5))
def test_the_table_equals_counting_quadrat_by_quadrat(seed, side, share, threshold):
    a, b = np.random.default_rng(seed).standard_normal((2, 4 * side, 5 * side)).astype(np.float32)
    table = np.zeros((2, 2), int)
    for top, left in np.ndindex(4, 5):
        square = np.s_[top * side : (top + 1) * side, left * side : (left + 1) * side]
        table[tuple(int(np.mean(each[square] > threshold) <= share + 1e-12) for each in (a, b))] += 1
    result = quadrat_test(a, b, side_px=side, share=share, thresholds=(threshold, threshold))
    assert np.array_equal(result.table, table)
    if table.sum(axis=0).all() and table.sum(axis=1).all():
        assert (result.chi2, result.p) == pytest.approx(stats.chi2_contingency(table, correction=False)[:2])


@given(arrays(bool, (2, 4, 5)))
def test_the_shift_p_equals_trying_every_shift(grids):
    def strength(x, y):
        return abs(np.corrcoef(x.ravel(), y.ravel())[0, 1]) if x.std() and y.std() else 0

    strengths = [
        strength(resting, np.roll(np.pad(moving, ((0, 4), (0, 5)), "symmetric"), shift, (0, 1))[:4, :5])
        for resting, moving in (grids, grids[::-1])
        for shift in np.ndindex(8, 10)
    ]
    expected = np.mean(np.array(strengths) >= strength(*grids) - 1e-9)
    assert shift_p_value(*grids, np.ones((4, 5), bool)) == pytest.approx(expected)


@pytest.mark.parametrize("blur", [0.02, 0.1, 0.2, 0.5])
def test_unrelated_smooth_maps_are_rarely_called_co_localised(blur):
    rng = np.random.default_rng(1)
    verdicts = [quadrat_test(smooth(rng, blur), smooth(rng, blur)).verdict for _ in range(150)]
    assert verdicts.count("co-localised") <= 0.05 * len(verdicts)


def test_planted_co_localisation_and_avoidance_are_found():
    rng = np.random.default_rng(2)
    for _ in range(10):
        a, noise = smooth(rng, 0.05), 0.5 * smooth(rng, 0.05)
        assert (quadrat_test(a, a + noise).verdict, quadrat_test(a, noise - a).verdict) == (
            "co-localised",
            "apart",
        )


def test_two_gradients_prove_nothing():
    diagonal = np.add.outer(np.arange(60), np.arange(60)) - 30.0
    result = quadrat_test(diagonal, diagonal)
    assert result.verdict == "no evidence" and "single patch" in result.sentence


def test_small_counts_get_the_exact_test():
    result = quadrat_test(*with_table(3, 1, 1, 20, 4), side_px=4)
    assert result.p_exact == pytest.approx(stats.fisher_exact([[3, 1], [1, 20]]).pvalue)
    assert "exact p" in result.sentence


def test_a_map_without_signal_gets_a_sentence_and_no_nan():
    result = quadrat_test(np.zeros((50, 50)), smooth(np.random.default_rng(0), 0.1, 50))
    assert (result.verdict, result.chi2, result.p, result.p_shift) == ("not testable", 0, 1, 1)
    assert "no quadrat holds the first map" in result.sentence


def test_glass_gaps_and_the_outside_of_a_region_do_not_count():
    a, b = with_table(30, 20, 20, 30, 10)
    tissue = np.ones((10, 10))
    tissue[:, :3] = 0
    assert (quadrat_test(a, b, mask=tissue).states[:, :3] == UNUSED).all()
    assert np.sum(quadrat_test(np.where(np.arange(100) < 30, np.nan, a), b).table) == 70
    triangle = np.array([[20, 20], [20, 79], [79, 20]])
    inside = quadrat_test(a, b, side_px=10, region=[triangle])
    assert inside.window[:2] == (20, 20) and np.sum(inside.table) == 21


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"side_px": 0}, "do not suit"),
        ({"side_px": 500}, "smaller quadrats"),
        ({"share": 1.5}, "impossible"),
        ({"region": [[[500, 500], [600, 500], [500, 600]]]}, "outside the image"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(CfmError, match=message):
        quadrat_test(np.ones((60, 60)), np.ones((60, 60)), **settings)


def test_cells_count_in_their_own_quadrats():
    cells = cells_map(np.array([[5, 35], [9.4, 39.4], [25, 2]]), "cells", (30, 40))
    result = quadrat_test(cells, np.ones((30, 40)), side_px=10)
    assert np.argwhere(result.states == BOTH).tolist() == [[0, 3], [2, 0]]


def test_a_slides_heatmaps_are_read_coarsely_and_only_where_they_were_made():
    small, read_px = smooth(np.random.default_rng(3), 0.04, 50), []

    def level(factor):
        def read(window):
            read_px.append(np.prod(window.shape))
            return small[np.ix_(*(np.arange(part.start, part.stop) // factor for part in window.slices))]

        return LazyArray((50 * factor,) * 2, np.float32, read)

    heatmap = Heatmap(
        "cancer", level(256), 4.0, (20_000, 30_000), (100_000, 100_000), coarser=(level(128), level(64))
    )
    result = quadrat_test(heatmap, heatmap)
    assert result.window == heatmap.extent and result.side_px == 5120
    assert result.table == quadrat_test(small, small).table
    assert sum(read_px) < 2 * 6400**2 + 1


def test_prediction_and_ihc_share_their_quadrats():
    rng = np.random.default_rng(4)
    a, b, c = (smooth(rng, 0.05) for _ in range(3))
    c[:, :12] = np.nan
    pairs = {"one": (array_map(a, "a"), array_map(b, "b")), "two": (array_map(a, "a"), array_map(c, "c"))}
    one, two = compare(pairs, QuadratSize(3, "um"), mpp=0.5)
    assert one.result.side_px == 6 and np.sum(one.result.table) == np.sum(two.result.table) == 80
    assert one.by_side_px[6].table == one.by_threshold_change[0].table == one.result.table
    assert one.by_threshold_change[0.3].thresholds == (0.3, 0.3) and len(one.by_side_px) > 4
    with pytest.raises(CfmError, match="pixel size is unknown"):
        compare(pairs, QuadratSize(3, "um"))


@pytest.mark.parametrize("state", [BOTH, ONLY_A, ONLY_B, NEITHER])
def test_highlighting_shows_one_cell_of_the_table(state):
    result = quadrat_test(*with_table(30, 20, 15, 35, 10))
    pixels, downsample = quadrat_picture(result, state)
    step = round(10 / downsample)
    assert np.array_equal(pixels[step // 2 :: step, step // 2 :: step, 3] > 0, result.states == state)


def test_the_command_gives_one_table_for_every_kind_of_file(cli, tmp_path):
    a, b = with_table(40, 10, 5, 45, 10)
    write_heatmap(tmp_path / "a.ome.tif", Heatmap("cancer", a, mpp=0.5))
    tifffile.imwrite(tmp_path / "b.tif", b)
    np.save(tmp_path / "b.npy", b)
    for mode in ("1", "L", "RGB"):
        Image.fromarray(b > 0).convert(mode).save(tmp_path / f"{mode}.png")
    Image.fromarray(Stains().mix(0.2 * (a > 0), 0.6 * (b > 0))).save(tmp_path / "ihc.png")
    rows = [f"{x},{y},Tumour" for y, x in np.argwhere(b[5::10, 5::10] > 0) * 10 + 5]
    (tmp_path / "cells.csv").write_text("\n".join(["x,y,class", *rows]))
    for name in ("b.tif", "b.npy", "1.png", "L.png", "RGB.png", "ihc.png", "cells.csv"):
        result = cli("quadrat", tmp_path / "a.ome.tif", tmp_path / name, "--class-b", "cancer", "--json").json
        assert (result["table"], result["ratio"]) == ([[40, 10], [5, 45]], 40 / 15), name
        assert result["p"] < result["p_shift"] < 0.05 and result["chi2"] > 40
    text = cli(
        "quadrat", tmp_path / "a.ome.tif", tmp_path / "b.tif", "--side-um", 5, "--figure", tmp_path / "f.svg"
    )
    assert "co-localised: 40 of 100" in text.stdout and "<svg" in (tmp_path / "f.svg").read_text()


def test_the_command_explains_maps_that_do_not_fit(cli, tmp_path):
    for name, side in (("a.tif", 50), ("b.tif", 60)):
        tifffile.imwrite(tmp_path / name, np.ones((side, side), np.float32))
    result = cli("quadrat", tmp_path / "a.tif", tmp_path / "b.tif", "--json")
    assert (result.code, result.stdout) == (
        1,
        "",
    ) and "a.tif is 50 x 50 px but b.tif is 60 x 60" in result.stderr
    assert (
        "twice"
        in cli("quadrat", tmp_path / "a.tif", tmp_path / "a.tif", "--side-px", 5, "--side-um", 5).stderr
    )
    assert cli("quadrat", tmp_path / "a.tif", tmp_path / "a.tif", "--json").json["ratio"] is None
