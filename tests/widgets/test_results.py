"""Results belong to their image, and the canvas says what it shows."""

import json
import subprocess
import sys

import numpy as np
import pytest
from qtpy.QtCore import QPoint, Qt

from napari_cfm.annotations.exchange import write_areas
from napari_cfm.annotations.regions import outline_of
from napari_cfm.base.geometry import Window
from napari_cfm.base.tables import read_table
from napari_cfm.project import user_data
from napari_cfm.slides.arrays import LazyArray
from napari_cfm.widgets.cells.review import CellReview
from napari_cfm.widgets.common import napari_private
from napari_cfm.widgets.common.background_levels import BackgroundLevels
from napari_cfm.widgets.common.parts import PANEL_WIDTH_PX, Label
from napari_cfm.widgets.images.opener import Opener
from napari_cfm.widgets.marking.controller import Marking
from napari_cfm.widgets.regions.fields import RegionList
from napari_cfm.widgets.shell.launch import launch
from napari_cfm.widgets.shell.workspace import Workspace
from tests.widgets.afternoon import everything_on
from tests.widgets.synthetic import open_tissue, shown, tissue


def visible(session):
    return [layer.name for layer in session.viewer.layers if layer.visible][1:]


def test_an_afternoon_on_three_real_images_survives_a_kill(panel, user, reference_data, tmp_path):
    command = [sys.executable, "-m", "tests.widgets.afternoon", reference_data, tmp_path / "project"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        before = json.loads(child.stdout.readline())
        child.kill()
    session, workspace = panel.session, panel.session.service(Workspace)
    workspace.open_project(tmp_path / "project")
    for image, expected in zip(session.project.images, before, strict=True):
        workspace.go_to(image.id)
        user.wait(session)
        found = everything_on(session)
        assert found.pop("view") == pytest.approx(expected.pop("view"), abs=1)
        assert found == expected
    he, ihc, fluorescence = before
    assert (
        he["heatmaps"] and he["cells"]["endothelium"] == 1 and he["regions"] == ["Region"] and he["quadrats"]
    )
    assert (
        ihc["grades"]
        and ihc["regraded"] == 1
        and fluorescence["phenotypes"]
        and not any(each["stale"] for each in before)
    )
    tab = panel.tab("Project")
    user.wait(session)
    assert tab.results.frame["Region"].tolist() == ["Whole image", "Region", "Whole image", "Whole image"]


def test_steps_show_their_own_overlays_and_mark_only_visibly(panel, user, qtbot, tmp_path):
    session = panel.session
    open_tissue(session, tmp_path, 2)
    user.press(panel.step(1), "Analyse this image")
    user.wait(session)
    assert visible(session) == ["cancer heatmap", "nuclei", "Marked cells"]
    assert "Evidence for cancer" in panel.legend.key.text() and "lymphocyte" in panel.legend.key.text()
    user.key(session, Qt.Key.Key_H)
    assert visible(session) == []
    user.key(session, Qt.Key.Key_H)
    assert len(visible(session)) == 3

    panel.step(2)
    user.wait(session)
    assert visible(session) == ["Marked cells"] and "Marking: cancer" in panel.legend.badge.text()
    user.click_image(session, (150, 190))
    user.key(session, Qt.Key.Key_Z, Qt.KeyboardModifier.ControlModifier)
    user.key(session, Qt.Key.Key_Y, Qt.KeyboardModifier.ControlModifier)
    assert len(session.project.cells()) == 7 and session.viewer.dims.ndisplay == 2
    for number in (4, 7):
        panel.step(number)
        user.wait(session)
        user.click_image(session, (100, 100))
        assert len(session.project.cells()) == 7 and not panel.legend.badge.isVisible()

    navigator, camera = panel.navigator, session.viewer.scene.camera
    user.press(navigator.bar, "40x")
    assert (camera.zoom, navigator.magnification.text()) == (pytest.approx(4), "40x")
    session.look_at((100, 100), 100)
    qtbot.mouseClick(
        navigator.map,
        Qt.MouseButton.LeftButton,
        pos=QPoint(navigator.map.width() // 2, navigator.map.height() // 2),
    )
    assert session.to_image(camera.center) == pytest.approx((150, 190), abs=3)
    user.press(navigator.bar, "Ruler")
    user.drag(session, (130, 170), (140, 180), (160, 210))
    assert float(navigator.length.text().removesuffix(" µm")) == pytest.approx(25, abs=0.3)


def test_a_result_says_when_it_is_out_of_date_and_each_stain_has_its_model(panel, user, tmp_path):
    session = panel.session
    open_tissue(session, tmp_path, 4)
    he, step = session.project.current, panel.step(1)
    user.press(step, "Analyse this image")
    user.wait(session)
    session.service(Opener).change(mpp=0.45)
    user.wait(session)
    assert "the pixel size changed" in step.analysis.stale.label.text() and session.heatmaps
    user.press(panel.step(3), "Train")
    user.wait(session)
    session.project.add_cells([tissue().cells.of("cancer")[-1]], "cancer")
    assert "the marks" in panel.step(1).analysis.stale.label.text()
    user.press(step.analysis.stale, "Train again")
    user.wait(session)
    assert (
        not step.analysis.stale.label.text() and sum(session.models[0].card.trained_on.counts.values()) == 13
    )

    open_tissue(session, tmp_path, 6, stain="confocal")
    assert not session.models and panel.step(3).marked.text().endswith("in 1 image.")
    user.press(panel.step(3), "Train")
    user.wait(session)
    assert [model.card.modality for model in session.classifiers] == ["he", "fluorescence"]
    session.service(Workspace).go_to(he)
    user.wait(session)
    assert session.models[0].card.modality == "he" and not session.service(CellReview).changes()


def test_step_1_counts_without_what_is_left_out_and_starts_again_on_a_new_pixel_size(panel, user, tmp_path):
    session, box = panel.session, panel.step(1).analysis
    box.state.on_opening = True
    open_tissue(session, tmp_path)
    box.analyse()
    session.service(Opener).change(mpp=0.45)
    user.wait(session)
    assert "cancer" in session.heatmaps and not box.stale.label.text()
    nuclei = session.service(CellReview).slot.value.nuclei
    session.project.add_named_regions([("Edge", outline_of(Window(0, 0, 999, 150)))], True)
    user.wait(session)
    counts = nuclei[nuclei.positions[:, 1] > 149.5].counts()
    assert f"{counts['cancer']} cancer" in box.summary.text() and "left out (Edge)" in box.summary.text()


def test_parts_are_removed_from_the_tissue_and_that_is_saved(panel, user, tmp_path):
    session = panel.session
    open_tissue(session, tmp_path)
    box = panel.step(1).tissue
    user.wait(session)
    user.press(box, "Usable tissue")
    user.press(box, "Remove a part")
    user.drag(session, (50, 50), (50, 150), (150, 150), (150, 50))
    user.wait(session)
    assert box.areas.rows[0][0] == "Left out: removed by you" and float(
        box.areas.rows[0][1].split()[0]
    ) == pytest.approx(0.0025, rel=0.1)
    assert len(session.project.image().options["tissue_edits"]) == 1 and "tissue map" in visible(session)
    user.press(box, "Take back")
    user.wait(session)
    assert not box.areas.rows and "tissue_edits" not in session.project.image().options


def test_regions_are_imported_renamed_and_left_out(session, qtbot, user, tmp_path, answers):
    open_tissue(session, tmp_path)
    square = np.array([[20, 20], [20, 200], [200, 200], [200, 20.0]])
    write_areas(tmp_path / "areas.geojson", [("Tumour", square), ("Ignore*", square / 2)])
    regions = shown(qtbot, RegionList(session))
    answers.append(tmp_path / "areas.geojson")
    user.press(regions, "Import")
    user.wait(session)
    regions.list.item(0).setText("<b>Edge")
    user.wait(session)
    assert [(each.name, each.is_excluded) for each in session.project.named_regions()] == [
        ("<b>Edge", False),
        ("Ignore*", True),
    ]
    session.project.undo()
    assert regions.list.item(0).text() == "Tumour"


def test_all_images_are_analysed_into_a_table_and_get_their_settings_at_once(panel, user, tmp_path, answers):
    session = panel.session
    open_tissue(session, tmp_path, seed=6)
    open_tissue(session, tmp_path)
    tab = panel.tab("Project")
    user.press(tab, "Pixel size and stain of many")
    tab.bulk.state.mpp = "0,4"
    user.press(tab, "Set for all")
    user.press(tab, "Analyse all images")
    user.wait(session)
    assert session.slide.mpp == 0.4 and session.heatmaps and session.service(CellReview).corrected
    answers.append(tmp_path / "table.xlsx")
    user.press(tab, "Export table")
    table = read_table(tmp_path / "table.xlsx").frame()
    assert table["Image"].tolist() == ["he 6.ome.tif", "he 5.ome.tif"]
    assert float(table["Count: cancer"][1]) == session.service(CellReview).corrected.counts()["cancer"]


def test_the_last_work_is_offered_before_the_demo_and_the_image_gets_the_room(
    make_napari_viewer, monkeypatch, user, tmp_path, session
):
    open_tissue(session, tmp_path, 1)
    session.close()
    user_data.set_preference("analyse on opening", True)
    viewer = make_napari_viewer(show=True)
    monkeypatch.setattr("napari.Viewer", lambda **_: viewer)
    panel = launch([], {})
    viewer.window.resize(1366, 768)
    user.wait(panel.session)
    assert panel.session.slide is None
    user.press(panel.step(1), "Continue")
    user.wait(panel.session)
    assert panel.session.heatmaps and panel.session.service(CellReview).corrected.open_count > 50
    assert user.canvas(panel.session).width() >= 0.65 * 1366 and panel.width() >= PANEL_WIDTH_PX
    panel.session.close()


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


def test_without_naparis_private_fields_the_public_way_works(window_session, user, tmp_path, monkeypatch):
    session, viewer = window_session, window_session.viewer
    found = [
        each(viewer)
        for each in (napari_private.main_window, napari_private.canvas_widget, napari_private.drop_target)
    ]
    monkeypatch.setattr(napari_private, "_private", lambda *_: None)
    monkeypatch.setattr(napari_private, "_POINT_FIELDS", ("_gone",))
    assert [
        each(viewer)
        for each in (napari_private.main_window, napari_private.canvas_widget, napari_private.drop_target)
    ] == found
    open_tissue(session, tmp_path, 2)
    session.service(Marking).start()
    user.click_image(session, (150, 190))
    assert np.array_equal(session.service(Marking).cells.layer.data, session.project.cells().positions)
    assert len(session.project.cells()) == 7


def test_the_panel_names_no_option_of_a_command(qtbot):
    label = shown(qtbot, Label(tone="error"))
    label.say("Give the image's pixel size (--mpp).")
    assert label.text() == "Give the image's pixel size."
