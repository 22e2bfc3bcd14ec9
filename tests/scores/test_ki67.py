from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import KDTree

from napari_cfm.annotations.exchange import read_cells
from napari_cfm.base.errors import CfmError
from napari_cfm.models.store import load_model
from napari_cfm.models.training import train
from napari_cfm.project.cases import Case
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.scores.ki67 import count_ki67
from napari_cfm.slides.slide import Slide
from tests.ihc.synthetic import ki67_field

MODELS_V2 = Path(__file__).parents[1] / "models" / "models-v2"


@pytest.fixture(scope="module")
def field():
    pixels, centres, positive = ki67_field(seed=40, share=0.3)
    return Slide.from_array(pixels), centres, positive


@pytest.mark.parametrize(
    "look",
    [
        {"share": 0.0},
        {"share": 0.1, "radius": 5, "side": 260},
        {"share": 0.3, "radius": 14, "side": 512, "blue": 0.18, "crowding": 3},
        {"share": 0.8, "blue": 0.5},
    ],
)
def test_the_index_is_right_at_any_size_and_strength(look):
    pixels, centres, positive = ki67_field(seed=50, **look)
    found = count_ki67(Slide.from_array(pixels))
    assert found.index == pytest.approx(positive.mean(), abs=0.05, rel=0.09)
    assert len(found.dab) == pytest.approx(len(centres), rel=0.2)
    assert found.interval[0] <= found.index <= found.interval[1]


def test_nuclei_are_where_they_were_drawn(field):
    slide, centres, positive = field
    found = count_ki67(slide)
    distances, nearest = KDTree(centres).query(found.positions)
    close = distances < 8
    assert close.mean() > 0.85
    assert np.mean((found.classes == "positive")[close] == positive[nearest[close]]) > 0.95
    assert replace(found, threshold=2.5).positive == 0


def test_blocks_give_the_same_nuclei_as_the_whole(field, monkeypatch):
    whole = count_ki67(field[0])
    monkeypatch.setattr("napari_cfm.models.measuring._BLOCK_PX", 100)
    parts = count_ki67(field[0])
    assert (parts.positive, parts.negative) == (whole.positive, whole.negative)
    assert KDTree(whole.positions).query(parts.positions)[0].max() < 0.5


def test_a_region_counts_only_its_own(field):
    corners = np.array([[50, 50], [50, 250], [300, 250], [300, 50]], float)
    whole, part = count_ki67(field[0]), count_ki67(field[0], region=[corners])
    assert len(part.dab) == ((whole.positions >= 50) & (whole.positions <= (300, 250))).all(axis=1).sum()


def test_a_cancer_model_leaves_other_cells_out():
    def stained(tissue):
        return Slide.from_array(tissue.ihc("ki67"), mpp=0.5, modality="hdab")

    taught, counted = make_tissue((320, 320), 1), make_tissue((320, 320), 2)
    case = Case(slide=stained(taught), cells=taught.cells, complete=True)
    found = count_ki67(stained(counted), cancer_model=train([case], "cancer", "cell", validate=False))
    distances, nearest = KDTree(counted.cells.positions).query(found.positions)
    is_cancer = counted.cells.classes[nearest] == "cancer"
    assert np.mean((found.score.is_counted == is_cancer)[distances < 5]) > 0.85
    assert found.positive + found.negative == found.score.is_counted.sum() < len(found.dab)
    assert "cancer nuclei" in found.sentence


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"threshold": float("nan")}, "no threshold"), ({"diameter_px": 1}, "cannot be counted")],
)
def test_impossible_settings_are_refused(field, settings, message):
    with pytest.raises(CfmError, match=message):
        count_ki67(field[0], **settings)


def test_unsuitable_scans_and_models_are_refused(field):
    with pytest.raises(CfmError, match="10x or more"):
        count_ki67(field[0].with_options(mpp=8))
    with pytest.raises(CfmError, match="trained on H&E"):
        count_ki67(field[0], cancer_model=load_model(MODELS_V2 / "cell.cfm"))


def test_the_command_counts_and_saves(cli, field, tmp_path):
    Image.fromarray(field[0].thumbnail()[0]).save(tmp_path / "field.png")
    result = cli("ki67", tmp_path / "field.png", "--out", tmp_path / "nuclei.csv", "--json").json
    assert result["index"] == result["positive"] / (result["positive"] + result["negative"])
    assert result["index"] == pytest.approx(field[2].mean(), abs=0.05)
    assert read_cells(tmp_path / "nuclei.csv").counts() == {
        name: result[name] for name in ("positive", "negative")
    }


@pytest.mark.parametrize("shape", [(200, 200), (3, 5)])
def test_the_command_explains_a_blank_image(cli, tmp_path, shape):
    noise = np.random.default_rng(0).normal(235, 2, (*shape, 3))
    Image.fromarray(noise.astype(np.uint8)).save(tmp_path / "blank.png")
    result = cli("ki67", tmp_path / "blank.png", "--json")
    assert (result.code, result.stdout) == (1, "") and "blank.png: No nuclei were found" in result.stderr


def test_an_index_on_h_and_e_carries_a_warning(field):
    assert "looks like H&E" in count_ki67(make_tissue((200, 200)).slide()).sentence
    assert "H&E" not in count_ki67(field[0]).sentence


def test_a_grey_copy_has_no_index_and_he_says_so_in_its_notes():
    tissue = make_tissue((200, 200))
    with pytest.raises(CfmError, match="is grey"):
        count_ki67(Slide.from_array(np.uint8(tissue.ihc("ki67").mean(axis=2)), 0.5))
    assert "looks like H&E" in count_ki67(tissue.slide()).as_dict()["notes"][0]
