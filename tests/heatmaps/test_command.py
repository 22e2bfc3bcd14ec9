import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.compute import compute_heatmaps
from napari_cfm.models.store import load_model
from napari_cfm.relevance.explainer import Explainer


@pytest.fixture
def heatmap(cli, tile_model, tmp_path):
    return lambda *arguments: cli("heatmap", *arguments, "--model", tile_model, "--out", tmp_path / "out")


def saved(tmp_path, name, pixels):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    Image.fromarray(pixels).save(tmp_path / name)
    return tmp_path / name


def cancer_map(tmp_path, stem):
    return tifffile.imread(tmp_path / "out" / f"{stem}.cancer.ome.tif")


def test_the_map_covers_the_image_at_any_pixel_size(heatmap, tissue, tmp_path):
    pixels = tissue.he()
    result = heatmap(saved(tmp_path, "Charité/乳腺 ø.png", pixels))
    assert result.code == 0 and "Assuming the model's 0.5 µm" in result.stderr
    values = cancer_map(tmp_path, "乳腺 ø")
    assert (values.dtype, values.shape) == (np.float32, pixels.shape[:2]) and np.abs(values).max() <= 1
    assert values[tissue.anatomy.nests].mean() > values[~tissue.anatomy.nests].mean() + 0.2

    assert heatmap(saved(tmp_path, "40x.png", pixels.repeat(2, 0).repeat(2, 1)), "--mpp", 0.25).code == 0
    assert np.abs(cancer_map(tmp_path, "40x")[::2, ::2] - values).mean() < 0.05


def test_small_blocks_leave_no_seams(tile_model, tissue, monkeypatch):
    model, slide = load_model(tile_model), tissue.slide()
    monkeypatch.setattr("napari_cfm.heatmaps.compute.BLOCK_PX", 200)
    whole = Explainer(model, slide).evidence(Window.whole(slide.shape))[0]
    assert np.allclose(compute_heatmaps(model, slide)["cancer"].values, whole, atol=1e-4)


@pytest.mark.parametrize("level", [255, 238, 0])
def test_a_blank_image_gives_a_neutral_map_and_says_so(heatmap, tmp_path, level):
    result = heatmap(saved(tmp_path, "blank.png", np.full((200, 300, 3), level, np.uint8)))
    assert result.code == 0 and "no tissue was found" in result.stderr
    assert not cancer_map(tmp_path, "blank").any()


@pytest.mark.parametrize("kind", ["eosin only", "flat", "smaller than a tile", "a sliver"])
def test_odd_images_give_finite_maps(heatmap, tissue, tmp_path, kind):
    pixels = tissue.he()[:150, :200]
    pixels = {
        "eosin only": (255 - (255 - pixels[..., 1:2]) * np.array([0.1, 0.8, 0.3])).astype(np.uint8),
        "flat": np.full_like(pixels, (220, 150, 200)),
        "smaller than a tile": pixels[:31, :40],
        "a sliver": pixels[:2],
    }[kind]
    assert heatmap(saved(tmp_path, "odd.png", pixels)).code == 0
    values = cancer_map(tmp_path, "odd")
    assert values.shape == pixels.shape[:2] and np.abs(values).max() <= 1


def test_a_class_without_points_is_named(cli, tissue, tmp_path):
    saved(tmp_path, "a.png", tissue.he())
    (tmp_path / "a.csv").write_text("x,y,class\n10,20,stroma\n200,100,stroma\n")
    (tmp_path / "manifest.csv").write_text("image,points\na.png,a.csv\n")
    result = cli("train", tmp_path / "manifest.csv", "--target", "cancer", "--out", tmp_path / "m.cfm")
    assert result.code == 1 and "cancer" in result.stderr.splitlines()[-1]


def test_a_batch_goes_on_past_bad_images_and_lists_them_at_the_end(heatmap, tissue, tmp_path):
    for name in ("in/b.png", "in/d.png"):
        saved(tmp_path, name, tissue.he()[:120, :120])
    (tmp_path / "in" / "a.svs").write_bytes(b"II*\0 cut short")
    (tmp_path / "in" / "b.csv").write_text("x,y,class\n")
    tifffile.imwrite(tmp_path / "in" / "c.tif", tissue.confocal(), imagej=True)

    result = heatmap(tmp_path / "in")

    assert sorted(path.name for path in (tmp_path / "out").glob("[!.]*")) == [
        "b.cancer.ome.tif",
        "d.cancer.ome.tif",
    ]
    damaged, other_stain, summary = result.stderr.splitlines()[-3:]
    assert result.code == 1 and summary.startswith("Error: 2 of 4 images failed")
    assert "a.svs: is damaged" in damaged and "c.tif" in other_stain and "luorescence" in other_stain
    assert (tmp_path / "in" / "b.csv").read_text() == "x,y,class\n"


def test_a_region_and_a_target(heatmap, tissue, tmp_path):
    image = saved(tmp_path, "a.png", tissue.he())
    listed = heatmap(image, "--region", "100,20,50,30", "--target", "Tumour", "--json").json
    assert (listed["heatmaps"], listed["failed"]) == ([str(tmp_path / "out" / "a.cancer.ome.tif")], [])
    rows, columns = np.nonzero(cancer_map(tmp_path, "a"))
    assert (rows.min(), rows.max(), columns.min(), columns.max()) == (20, 49, 100, 149)


def test_mistakes_are_refused_before_any_work(heatmap, tissue, tmp_path):
    image, twin = (saved(tmp_path, name, tissue.he()[:50, :50]) for name in ("a.png", "other/A.jpg"))
    (tmp_path / "out").write_text("a file")
    mistakes = {
        "files of the same name": [twin],
        "does not map it": ["--target", "fat"],
        "is not X,Y,WIDTH,HEIGHT": ["--region", "1,2,3"],
        "cannot hold the results": [],
    }
    for cause, arguments in mistakes.items():
        result = heatmap(image, *arguments)
        assert result.code == 1 and cause in result.stderr and len(result.stderr.splitlines()) == 1


def test_without_a_model_the_starter_maps_and_warns_about_what_it_has_not_seen(cli, reference_data, tmp_path):
    breast = min((reference_data / "breast" / "images").iterdir())
    with Image.open(breast) as image:
        green = saved(tmp_path, "green.png", np.asarray(image.convert("RGB"))[..., [1, 0, 2]])
    result = cli("heatmap", breast, green, "--mpp", 0.5, "--modality", "he", "--out", tmp_path / "out")
    assert result.code == 0
    assert all(
        (tmp_path / "out" / f"{breast.stem}.{name}.ome.tif").exists() for name in ("cancer", "lymphocyte")
    )
    [warning] = [line for line in result.stderr.splitlines() if line.startswith("Warning")]
    assert "green.png" in warning
