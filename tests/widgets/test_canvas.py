"""What the canvas shows, and its controls."""

import re
import threading

import numpy as np
import pytest
import tifffile
from qtpy.QtCore import Qt

from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.renderings.overlays import rgb
from napari_cfm.results import analysing
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common import napari_private
from napari_cfm.widgets.common.background_levels import BackgroundLevels
from napari_cfm.widgets.shell.assembly import controllers_of
from tests.heatmaps.darkness import darkness, stand_in
from tests.slides.files import all_tissue, stained
from tests.widgets.synthetic import headline, open_tissue, unfolded, visible

RGB = stained((300, 410))


def names(session):
    return [layer.name for layer in session.viewer.layers]


def switch(window, user, text):
    """Click a link in the legend."""
    user.wait(window.session)
    [place] = re.findall(rf'href="(\d+)"[^>]*>.&nbsp;{text}<', window.legend.key.text())
    window.legend.key.linkActivated.emit(place)
    user.wait(window.session)


def test_the_legend_switches_layers_and_each_part_shows_its_own(window, user, qtbot, tmp_path):
    session = window.session
    open_tissue(window, tmp_path, 2, analyses=True)
    assert (
        visible(session) == ["cancer heatmap", "nuclei", "marked cells"]
        and "Evidence for cancer" in window.legend.key.text()
    )
    switch(window, user, "lymphocyte")
    switch(window, user, "nuclei")
    assert visible(session) == ["lymphocyte heatmap", "marked cells"]
    layer = session.viewer.layers["lymphocyte heatmap"]
    assert layer.colormap.map([1.0])[0][:3] * 255 == pytest.approx(
        rgb(session.project.colours["lymphocyte"]), abs=1
    )
    assert layer.colormap.map([0, 0.5, 1])[:, 3] == pytest.approx([0, 0, 1], abs=0.01)
    user.key(session, Qt.Key.Key_H)
    assert visible(session) == []
    user.key(session, Qt.Key.Key_H)
    user.choose(unfolded(window, "heatmaps").look["style"], "The paper's, on grey")
    assert visible(session)[0] == "grey image" and layer.colormap.map([0.5])[0] == pytest.approx(
        (0, 200 / 255, 0, 1), abs=0.01
    )
    user.press(window.toolbar.bar, "Mark")
    user.wait(session)
    assert "Marking: cancer" in window.legend.badge.text()
    for title in ("Images", "Compare", "Analyse"):
        window.show_tab(title)
        user.wait(session)
        user.click_image(session, (100, 100))
        assert len(session.project.cells()) == 6 and not window.legend.badge.isVisible()


def test_magnification_overview_and_ruler(window, user, qtbot, tmp_path):
    session, navigator = window.session, window.navigator
    open_tissue(window, tmp_path)
    camera = session.viewer.scene.camera
    user.press(navigator.bar, "40x")
    assert (camera.zoom, navigator.magnification.text()) == (pytest.approx(4), "40x")
    session.look_at((100, 100), 100)
    qtbot.mouseClick(navigator.map, Qt.MouseButton.LeftButton, pos=navigator.map.rect().center())
    assert session.to_image(camera.center) == pytest.approx((150, 190), abs=4)
    user.press(window.toolbar.bar, "Ruler")
    user.drag(session, (130, 170), (140, 180), (160, 210))
    assert float(window.toolbar.length.text().removesuffix(" µm")) == pytest.approx(25, abs=0.3)


def test_brightness_channels_and_planes_change_the_picture_and_no_figure(window, user, qtbot, tmp_path):
    session, display = window.session, window.navigator.display
    pixels = np.random.default_rng(0).integers(0, 4000, (3, 2, 40, 50), np.uint16)
    metadata = {"axes": "ZCYX", "Channel": {"Name": ["DAPI", "CD8"]}}
    tifffile.imwrite(tmp_path / "stack.ome.tif", pixels, photometric="minisblack", metadata=metadata)
    session.show_slide(slide := open_slide(tmp_path / "stack.ome.tif"))
    user.press(window.navigator.bar, "Display")
    user.choose(display.channel, "2  CD8")
    nuclear, marker = window.parts.images.layers
    limits = list(marker.contrast_limits)
    qtbot.keyClick(display.brightness, Qt.Key.Key_End)
    assert marker.contrast_limits[1] < limits[1] / 2 and nuclear.contrast_limits == pytest.approx(
        slide.ranges[0]
    )
    for _ in range(2):
        qtbot.keyClick(display.plane, Qt.Key.Key_Right)
    user.wait(session)
    assert (
        np.array_equal(marker.data, pixels[1, 1])
        and session.slide is slide
        and "Plane 2 of 3" in display.about_plane.text()
    )
    user.press(display.bar, "Show this channel")
    user.press(display.bar, "Reset")
    user.wait(session)
    assert (
        np.array_equal(marker.data, pixels[:, 1].max(axis=0))
        and marker.contrast_limits == pytest.approx(limits)
        and not marker.visible
    )


def test_blocks_appear_where_the_user_looks_and_a_cancelled_run_goes_on(panel, user, qtbot, monkeypatch):
    session, model = panel.session, stand_in(monkeypatch)
    monkeypatch.setenv("CFM_THREADS", "1")
    session.show_slide(all_tissue(Slide.from_array(RGB, 0.5, "crop.png")))
    session.look_at((280, 400), 20)
    allowed, evidence = threading.Semaphore(2), model.evidence
    model.evidence = lambda window: allowed.acquire(timeout=30) and evidence(window)
    panel.parts.analyser.try_out(model)
    qtbot.waitUntil(lambda: "cancer heatmap" in names(session))
    layer = session.viewer.layers["cancer heatmap"]
    qtbot.waitUntil(
        lambda: layer.get_value(session.to_world((280, 400)), world=True) == darkness(RGB)[280, 400]
    )
    assert (
        layer.data[0, 0] == 0
        and not session.heatmaps
        and "unfinished" in panel.parts.heatmaps.title("cancer")
    )
    user.press(panel.footer, "Cancel")
    allowed.release(100)
    qtbot.waitUntil(lambda: "cancer heatmap" not in names(session))
    panel.parts.analyser.try_out(model)
    user.wait(session)
    assert len(model.asked) == 12 and np.array_equal(
        session.viewer.layers["cancer heatmap"].data, darkness(RGB)
    )


def test_on_a_whole_slide_outlines_appear_before_the_analysis_ends(panel, qtbot, user, tmp_path, monkeypatch):
    monkeypatch.setattr(Slide, "is_whole_slide", property(lambda slide: slide.path is not None))
    go_on, real = threading.Event(), analysing.tissue_of
    monkeypatch.setattr(analysing, "tissue_of", lambda *arguments: go_on.wait(30) and real(*arguments))
    open_tissue(panel, tmp_path)
    panel.parts.analyser.start()
    qtbot.waitUntil(lambda: panel.parts.outlines.early_layer is not None, timeout=30_000)
    assert panel.parts.outlines.early_layer.data[2][:, :][..., 3].mean() > 5 and not headline(panel)
    go_on.set()
    user.wait(panel.session)
    assert panel.parts.outlines.early_layer is None and "nuclei" in visible(panel.session)


@pytest.mark.parametrize("levels", [1, 2])
def test_a_coarse_heatmap_is_drawn_on_the_right_pixels_of_a_scaled_shifted_layer(
    window_session, user, levels
):
    session, viewer, parts = window_session, window_session.viewer, controllers_of(window_session.viewer)
    pixels = np.full((128, 192, 3), 255, np.uint8)
    pixels[48:64, 112:144] = 0
    image = viewer.add_image(
        [pixels, pixels[::2, ::2]] if levels > 1 else pixels,
        scale=(0.25, 0.25),
        translate=(70, -30),
        units="µm",
    )
    parts.opener.use_layer(image)
    user.wait(session)
    values = np.zeros((6, 8), np.float32)
    values[2:4, 2:6] = 1
    session.set_heatmap(Heatmap("cancer", values, 8, (32, 96), (128, 192)))
    layer, parts.heatmaps.state.style = parts.heatmaps.layers["cancer"], "paper"
    layer.opacity, layer.interpolation2d, viewer.layers["grey image"].opacity = 1, "nearest", 0
    viewer.canvas.overlays.scale_bar.visible = False
    session.look_at((56, 128), 60)
    covered = viewer.screenshot(flash=False)[..., 1] < 100
    layer.visible = False
    black = viewer.screenshot(flash=False)[..., 1] < 100
    image.visible, layer.visible = False, True
    red = viewer.screenshot(flash=False)[..., 0] > 200
    assert black.sum() > 10_000 and (covered != black).sum() < 0.01 * black.sum() > (red != black).sum()


def test_tiles_are_decoded_off_the_main_thread(session, user):
    full, asked = np.random.default_rng(0).integers(0, 255, (1024, 1536), np.uint8), []

    def read(window):
        asked.append(window)
        return full[window.slices]

    background = BackgroundLevels(session, [LazyArray(full.shape, np.uint8, read), full[::4, ::4]])
    view = Window(400, 500, 700, 1100)
    assert np.array_equal(background.levels[0][view.slices][::4, ::4], full[view.slices][::4, ::4])
    user.wait(session)
    assert np.array_equal(background.levels[0][view.slices], full[view.slices]) and len(asked) == 6


def test_without_naparis_private_fields_the_public_way_works(window, user, tmp_path, monkeypatch):
    session, finders = (
        window.session,
        (napari_private.main_window, napari_private.canvas_widget, napari_private.drop_target),
    )
    found = [each(session.viewer) for each in finders]
    monkeypatch.setattr(napari_private, "_private", lambda *_: None)
    monkeypatch.setattr(napari_private, "_POINT_FIELDS", ("_gone",))
    assert [each(session.viewer) for each in finders] == found
    open_tissue(window, tmp_path, 2)
    user.press(window.toolbar.bar, "Mark")
    user.click_image(session, (150, 190))
    assert np.array_equal(window.parts.marking.cells.layer.data, session.project.cells().positions)
    assert len(session.project.cells()) == 7


def test_an_open_list_stays_open_when_a_layer_with_levels_arrives(window, tmp_path):
    open_tissue(window, tmp_path)
    choices = unfolded(window, "model").form["organ"].native
    choices.showPopup()
    window.session.viewer.add_image([RGB, RGB[::2, ::2]], multiscale=True)
    is_open = choices.view().isVisible()
    choices.hidePopup()
    assert is_open
