import threading

import numpy as np
import pytest
from PIL import Image
from qtpy.QtCore import Qt

from napari_cfm.base import cache
from napari_cfm.heatmaps.files import read_heatmap
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.heatmaps.step import HeatmapStep
from napari_cfm.widgets.images.opener import Opener
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.shell.workspace import Workspace
from tests.heatmaps.darkness import darkness, stand_in
from tests.slides.files import all_tissue, stained

RGB = stained((300, 410))


def crop(pixels=RGB, mpp=0.5, name="crop.png"):
    return all_tissue(Slide.from_array(pixels, mpp, name))


@pytest.fixture
def model(monkeypatch):
    return stand_in(monkeypatch)


@pytest.fixture
def step(session, qtbot, model):
    step = HeatmapStep(session)
    qtbot.addWidget(step)
    assert step.make_button.note.text() == "Open an image first."
    session.set_models([model])
    session.show_slide(crop())
    return step


@pytest.fixture
def make(step, session, user):
    def run():
        user.press(step, "Make heatmaps")
        user.wait(session)

    return run


def names(session, only_visible=False):
    return [layer.name for layer in session.viewer.layers if layer.visible or not only_visible]


def test_heatmaps_lie_between_the_image_and_the_marks_one_at_a_time(step, session, make, qtbot):
    marks = session.viewer.add_points(name="marks", units="µm")
    make()
    make()
    layers = session.viewer.layers
    assert names(session) == ["crop.png", "cancer heatmap", "lymphocyte heatmap", "marks"]
    assert layers.selection.active is marks
    assert np.array_equal(layers["cancer heatmap"].data, darkness(RGB))
    assert not layers["lymphocyte heatmap"].visible
    qtbot.keyClick(step.look["shown"].native, Qt.Key.Key_Down)
    assert names(session, only_visible=True) == ["crop.png", "lymphocyte heatmap", "marks"]

    layers.remove("cancer heatmap")
    assert list(session.heatmaps) == ["lymphocyte"]
    session.show_slide(crop(RGB[:99], name="next.png"))
    assert names(session) == ["next.png", "marks"]


def test_the_papers_overlay_has_grey_beneath_and_green_for_neutral(step, session, make, user):
    make()
    layer = session.viewer.layers["cancer heatmap"]
    assert layer.colormap.map([0, 0.5, 1])[:, 3] == pytest.approx([0, 0, 1], abs=0.01)
    user.press(step, "The paper's colours")
    assert names(session, only_visible=True) == ["crop.png", "grey image", "cancer heatmap"]
    assert np.abs(session.viewer.layers["grey image"].data - RGB.mean(axis=2)).max() < 0.5
    assert layer.colormap.map([0.5])[0] == pytest.approx((0, 200 / 255, 0, 1), abs=0.01)
    layer.visible = False
    assert names(session, only_visible=True) == ["crop.png"] and step.look["shown"].value is None


def test_the_view_or_a_region_is_mapped_alone(step, session, make, qtbot, user):
    session.look_at((200, 300), 60)
    user.choose(step.area["area"], "What is in view")
    make()
    assert session.heatmaps["cancer"].extent == session.visible_window()

    user.choose(step.area["area"], "Draw a region…")
    user.wait(session)
    assert "Drag around" in step.make_button.note.text()
    session.project.add_named_regions([("Kite", np.array([[49.5, 150], [80, 200], [110, 150], [80, 99.5]]))])
    user.choose(step.area["area"], "Kite")
    make()
    heatmap = session.heatmaps["cancer"]
    assert heatmap.at([(80, 105), (52, 102)]).tolist() == [darkness(RGB)[80, 105], 0]
    assert np.allclose(session.viewer.layers["cancer heatmap"].data_to_world((0, 0)), (25, 50), atol=1.5)


def test_blocks_appear_and_a_cancelled_run_goes_on(step, session, model, make, user, qtbot, monkeypatch):
    monkeypatch.setenv("CFM_THREADS", "1")
    session.look_at((280, 400), 20)
    allowed, evidence = threading.Semaphore(2), model.evidence
    model.evidence = lambda window: allowed.acquire(timeout=30) and evidence(window)
    user.press(step, "Make heatmaps")
    qtbot.waitUntil(lambda: "cancer heatmap (unfinished)" in names(session))
    layer = session.viewer.layers["cancer heatmap (unfinished)"]
    qtbot.waitUntil(
        lambda: layer.get_value(session.to_world((280, 400)), world=True) == darkness(RGB)[280, 400]
    )
    assert layer.data[0, 0] == 0 and not session.heatmaps

    step.bar.cancel_button.click()
    allowed.release(100)
    user.wait(session)
    assert "Start again" in step.remark.text() and not session.heatmaps
    make()
    assert len(model.asked) == 12 and np.array_equal(layer.data, darkness(RGB))
    assert layer.name == "cancer heatmap" and not step.remark.text()


def test_heatmaps_are_saved_and_opened_again(step, session, make, user, answers, tmp_path):
    make()
    answers.extend([tmp_path, tmp_path / "figure.png"])
    for button in ("Save heatmaps", "Save picture"):
        user.press(step, button)
        user.wait(session)
    assert np.array_equal(read_heatmap(tmp_path / "crop.lymphocyte.ome.tif").values, -darkness(RGB))
    with Image.open(tmp_path / "figure.png") as figure:
        assert figure.width > 1000

    session.viewer.layers.remove("lymphocyte heatmap")
    session.viewer.layers.remove("cancer heatmap")
    session.show_slide(session.slide)
    session.service(Opener).open(tmp_path / "crop.cancer.ome.tif")
    user.wait(session)
    assert list(session.heatmaps) == ["cancer"] and names(session) == ["crop.png", "cancer heatmap"]


def test_the_cache_is_cleared_and_limited(step, session, make, user, qtbot, tmp_path, monkeypatch):
    monkeypatch.setenv("CFM_CACHE_DIR", str(tmp_path))
    make()
    assert cache.size_bytes() > 0
    for button in ("More settings", "Clear cache"):
        user.press(step, button)
        user.wait(session)
    qtbot.keyClick(step.cache.limit.native, Qt.Key.Key_Down)
    user.wait(session)
    assert (cache.size_bytes(), cache.limit_bytes()) == (0, 10 * cache.GB)


@pytest.mark.parametrize("levels", [1, 2])
def test_a_coarse_heatmap_is_drawn_on_the_right_pixels_of_a_scaled_shifted_layer(
    window_session, user, levels
):
    session, viewer = window_session, window_session.viewer
    pixels = np.full((128, 192, 3), 255, np.uint8)
    pixels[48:64, 112:144] = 0
    data = [pixels, pixels[::2, ::2]] if levels > 1 else pixels
    image = viewer.add_image(data, scale=(0.25, 0.25), translate=(70, -30), units="µm")
    session.service(Opener).use_layer(image)
    user.wait(session)
    values = np.zeros((6, 8), np.float32)
    values[2:4, 2:6] = 1
    session.set_heatmap(Heatmap("cancer", values, 8, (32, 96), (128, 192)))
    layer = session.service(HeatmapLayers).layers["cancer"]
    session.service(HeatmapLayers).state.as_in_paper = True
    layer.opacity, layer.interpolation2d, viewer.layers["grey image"].opacity = 1, "nearest", 0
    viewer.canvas.overlays.scale_bar.visible = False
    session.look_at((56, 128), 60)

    covered = viewer.screenshot(flash=False)[..., 1] < 100
    layer.visible = False
    black = viewer.screenshot(flash=False)[..., 1] < 100
    image.visible, layer.visible = False, True
    red = viewer.screenshot(flash=False)[..., 0] > 200
    assert black.sum() > 10_000 and (covered != black).sum() < 0.01 * black.sum() > (red != black).sum()


def test_a_region_is_drawn_by_dragging_around_it(window_session, user, qtbot):
    session = window_session
    session.service(Workspace)
    session.show_slide(crop())
    session.look_at((150, 205), 400)
    session.service(Regions).draw()
    user.drag(session, *((150 + 80 * np.sin(at), 200 + 120 * np.cos(at)) for at in np.linspace(0, 6, 24)))
    [polygon], camera = session.service(Regions).polygons(), session.viewer.scene.camera
    assert session.to_image(camera.center) == pytest.approx((150, 205), abs=0.1) and camera.mouse_pan
    assert np.allclose([polygon.min(axis=0), polygon.max(axis=0)], [(70, 80), (230, 320)], atol=8)


def test_doubts_are_shown(step, session, make, monkeypatch):
    monkeypatch.setattr("napari_cfm.heatmaps.compute.doubts_about", lambda *_: ["It is unlike the others."])
    session.show_slide(crop(RGB[:200], None))
    make()
    assert step.remark.text().startswith("It is unlike the others. A pixel size of 0.5 µm was assumed")


def test_a_whole_slides_hidden_heatmap_gets_its_layer_when_it_is_chosen(step, session, user, monkeypatch):
    monkeypatch.setattr(Slide, "is_whole_slide", True)
    layers = session.service(HeatmapLayers)
    for target in ("cancer", "lymphocyte", "other"):
        session.set_heatmap(Heatmap(target, np.ones(RGB.shape[:2], np.float32)))
    assert list(layers.layers) == ["cancer"] and layers.targets == ["cancer", "lymphocyte", "other"]
    session.remove_heatmap("other")
    user.choose(step.look["shown"], "lymphocyte")
    assert layers.shown == ["lymphocyte"] and layers.targets == list(layers.layers) == [
        "cancer",
        "lymphocyte",
    ]
