import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.models import store
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.finding import find_cells
from napari_cfm.models.store import load_model, model_from_bytes, model_to_bytes, save_model
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.slides.slide import Slide
from tests.models.trained import model

RELEASED = Path(__file__).with_name("models-v1")


def rewritten(content, **members):
    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(result := io.BytesIO(), "w") as archive,
    ):
        for name in source.namelist():
            if (member := members.get(Path(name).stem, source.read(name))) is not None:
                archive.writestr(name, member)
    return result.getvalue()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["cancer", "lymphocyte", "molecular", "cell"])
def test_a_saved_model_is_the_same_model(name, tmp_path):
    save_model(model(name), tmp_path / "Charité 乳腺.cfm")
    loaded = load_model(tmp_path / "Charité 乳腺.cfm")
    assert (loaded.identity, loaded.card) == (model(name).identity, model(name).card)


@pytest.mark.parametrize("name", ["chi2", "intersection", "molecular", "cell"])
def test_models_of_format_1_still_give_their_results(name):
    """Never write these files again: they stand for what users have saved."""
    expected, loaded = np.load(RELEASED / "expected.npz"), load_model(RELEASED / f"{name}.cfm")
    slide = Slide.from_array(expected["pixels"], 0.5)
    evidence = Explainer(loaded, slide).evidence(Window.whole(slide.shape))[:, ::4, ::4]
    assert np.abs(evidence - expected[name]).mean() < 2e-3
    if name == "cell":
        np.testing.assert_allclose(find_cells(loaded, slide)[0].positions, expected["nuclei"], atol=1)


@pytest.mark.parametrize("name", ["cell", "spots"])
def test_models_of_format_2_still_give_their_results(name):
    folder, slide = (
        RELEASED.with_name("models-v2"),
        Slide.from_array(np.load(RELEASED / "expected.npz")["pixels"], 0.5),
    )
    evidence = Explainer(load_model(folder / f"{name}.cfm"), slide).evidence(Window.whole(slide.shape))
    assert np.abs(evidence[:, ::4, ::4] - np.load(folder / "expected.npz")[name]).mean() < 0.02


def test_the_starter_is_small_and_gives_credit_and_limits():
    card = starter_model().card
    assert len(model_to_bytes(starter_model())) < 10**7
    assert "Abousamra" in card.trained_on.credit
    assert "NuInsSeg" in card.trained_on.credit
    assert any("not for diagnosis" in note for note in card.notes)


def test_damaged_files_are_named(monkeypatch, tmp_path):
    good = model_to_bytes(model("cell"))
    header = json.loads(zipfile.ZipFile(io.BytesIO(good)).read("header.json"))
    flipped = bytearray(good)
    flipped[len(good) // 2] ^= 255
    for content, message in [
        (b"", "not a model"),
        (good[: len(good) // 2], "cut short"),
        (bytes(flipped), "damaged"),
        (rewritten(good, header=None), "not a model"),
        (rewritten(good, header=b"{"), "damaged"),
        (
            rewritten(good, header=json.dumps(header | {"version": store.FORMAT_VERSION + 1})),
            "newer napari-cfm",
        ),
        (rewritten(good, header=json.dumps(header | {"card": {}})), "header is not valid"),
        (rewritten(good, weights=None), "weights is missing"),
        (rewritten(good, header=json.dumps(header | {"network": "../nuclei-9"})), "needs the network"),
        (rewritten(good, looks=npy(np.zeros((3, 3)))), "looks does not fit"),
        (rewritten(good, shares=npy(np.full(5, np.nan))), "shares does not fit"),
        (rewritten(good, biases=npy(np.array([{}]))), "damaged"),  # it would have to be unpickled
    ]:
        with pytest.raises(CfmError, match=f"^m.cfm: .*{message}"):
            model_from_bytes(content, "m.cfm")
    with pytest.raises(CfmError, match="cannot be read"):
        load_model(tmp_path / "absent.cfm")
    monkeypatch.setattr(store, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(CfmError, match="unpacks to more"):
        model_from_bytes(good)
