"""An IHC section beside the heatmaps, and the Quadrat dock."""

import html

import numpy as np
import pytest
from PIL import Image
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QSlider

from napari_cfm.alignment import register as registration
from napari_cfm.base.geometry import Window
from napari_cfm.base.tables import read_table
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.quadrats.quadrat import BOTH
from napari_cfm.renderings.pictures import POSITIVE_COLOUR
from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.slides.open import open_slide
from napari_cfm.widgets.common.parts import MenuButton
from napari_cfm.widgets.shell.assembly import controllers_of
from napari_cfm.widgets.shell.panel import QuadratDock
from tests.ihc.synthetic import tissue as other_tissue
from tests.widgets.synthetic import comparing, headline, unfolded

SHAPE = 256, 320


@pytest.fixture(scope="module")
def tissue():
    return make_tissue(SHAPE, 3, marker=0.9)


@pytest.fixture(scope="module")
def files(tissue, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sections")
    write_image(folder / "he.ome.tif", tissue.he())
    write_image(folder / "ihc.ome.tif", np.rot90(tissue.ihc("marker")))
    write_image(folder / "keratin.ome.tif", tissue.ihc("cytokeratin")[::-1])
    Image.fromarray(other_tissue(0, (128, 160))).save(folder / "other.png")
    return folder


def open_case(session, files, tissue):
    session.show_slide(open_slide(files / "he.ome.tif"))
    masks = {
        "cancer": tissue.anatomy.nests,
        "lymphocyte": ~tissue.anatomy.nests,
        "p53": tissue.anatomy.marker,
    }
    for target, mask in masks.items():
        session.set_heatmap(Heatmap(target, np.where(mask, 0.8, -0.8).astype(np.float32), mpp=0.5))


@pytest.fixture
def step(panel, session, user, answers, files, tissue):
    """With an aligned IHC, without a window."""
    open_case(session, files, tissue)
    step = comparing(panel).ihc
    answers.append(files / "ihc.ome.tif")
    user.press(step, "Open IHC section")
    user.wait(session)
    return step


def panes(session):
    grid, layers = session.viewer.canvas.grid, session.viewer.layers
    return [[layers[index].name for index in inside] for _, inside in grid.iter_viewboxes(layers) if inside]


def test_the_ihc_lies_upright_beside_everything_else(step, session, qtbot, tissue):
    assert "Good fit" in step.fit.text() and step.sections.ihc.slide.name == "ihc.ome.tif"
    assert panes(session) == [["he.ome.tif", "cancer heatmap"], ["IHC"]]
    shown = step.views.ihc.layer.data[0][: SHAPE[0], : SHAPE[1]]
    assert np.abs(shown[..., :3].astype(int) - tissue.ihc("marker"))[4:-4, 4:-4].mean() < 6
    session.viewer.add_points([[5, 5]], name="later")
    qtbot.waitUntil(lambda: panes(session) == [["he.ome.tif", "cancer heatmap", "later"], ["IHC"]])
    session.viewer.layers.remove("IHC")
    qtbot.waitUntil(lambda: not session.viewer.canvas.grid.enabled)
    assert step.state.view == "off"


def test_swipe_and_blend_follow_the_slider(step, session, qtbot, user):
    user.choose(step.form["view"], "Swipe")
    session.look_at((128, 100))
    qtbot.waitUntil(lambda: step.views.ihc.from_column == pytest.approx(100))
    opaque = step.views.ihc.layer.data[0][100, : SHAPE[1]][..., 3] > 0
    assert not session.viewer.canvas.grid.enabled and not opaque[:99].any() and opaque[102:-2].all()
    user.choose(step.form["view"], "Blend")
    qtbot.keyClick(step.form["amount"].native.findChild(QSlider), Qt.Key.Key_Home)
    assert (step.views.ihc.layer.opacity, step.views.ihc.from_column) == (0, None)


def test_the_threshold_is_previewed_and_everything_returns_with_the_project(
    step, session, qtbot, user, monkeypatch
):
    def marked():
        return (step.views.ihc.layer.data[0][:, :][..., :3] == POSITIVE_COLOUR).all(axis=2).mean()

    step.stains["threshold"].value = 0.21
    qtbot.waitUntil(lambda: step.state.look == "positive")
    before = marked()
    qtbot.keyClick(step.stains["threshold"].native.findChild(QSlider), Qt.Key.Key_End)
    qtbot.waitUntil(lambda: marked() < before / 2)
    user.choose(step.stains["estimate_stains"], "Standard")
    user.wait(session)
    stains, corner = step.sections.ihc.stains, step.sections.ihc.alignment.transform.to_moving((10, 20))

    monkeypatch.setattr(registration, "register", None)
    workspace, folder = controllers_of(session.viewer).workspace, session.project.folder
    workspace.new_project()
    assert step.sections.ihc is None and not session.viewer.canvas.grid.enabled
    workspace.open_project(folder)
    user.wait(session)
    assert (step.sections.ihc.threshold, step.sections.ihc.stains) == (1.2, stains)
    assert step.sections.ihc.alignment.transform.to_moving((10, 20)) == pytest.approx(corner, abs=0.01)
    user.press(step, "Remove section")
    assert session.project.linked_file("ihc") is None and step.sections.ihc is None


def test_one_click_lays_out_the_papers_comparison(step, session, qtbot, user, answers, files):
    user.press(step, "Lay out the paper's comparison")
    user.wait(session)
    titles = ["H&E", "cancer heatmap", "lymphocyte heatmap", "p53 heatmap", "DAB, measured", "IHC"]
    assert panes(session) == [[f"pane: {title}"] for title in titles]
    step.form["view"].value = "fluorescence"
    answers.append(files / "keratin.ome.tif")
    user.press(step, "Add cytokeratin")
    user.wait(session)
    legends = [list(pane.rendering.legend) for pane in step.views.panes]
    assert legends == [["cancer", "lymphocyte", "p53"], ["cancer", "other nuclei", "DAB"]]
    step.form["view"].value = "channels"
    step.channels.item(1).setCheckState(Qt.CheckState.Unchecked)
    user.wait(session)
    assert list(step.views.panes[0].rendering.legend) == ["cancer", "p53"]
    step.form["view"].value = "off"
    assert [layer.name for layer in session.viewer.layers if layer.visible] == [
        "he.ome.tif",
        "cancer heatmap",
    ]


def test_a_bad_file_leaves_the_section_that_was_there(step, session, user, answers, tmp_path):
    (tmp_path / "bad.png").write_text("no picture")
    answers.append(tmp_path / "bad.png")
    user.press(step, "Open IHC section")
    user.wait(session)
    assert "bad.png" in session.notice.text and step.sections.ihc.slide.name == "ihc.ome.tif"


def test_the_aligned_ihc_is_scored_in_the_hes_tumour_area(step, panel, session, qtbot, user, tissue):
    panel.parts.workspace.study().change_recipe(compartment="cytoplasm", counted="all")
    panel.parts.analyser.start()
    user.wait(session)
    qtbot.waitUntil(lambda: panes(session)[1] == ["IHC", "scored nuclei"])
    box = unfolded(panel, "score")
    everyone = box.score
    spots = np.clip(everyone.nuclei.positions[everyone.cell_grades > 0], 0, np.subtract(SHAPE, 1)).astype(int)
    assert tissue.anatomy.marker[*spots.T].mean() > 0.8
    user.choose(box.what["counted"], "Cells in the H&E's tumour area")
    user.wait(session)
    assert headline(panel)["Positive"].value > everyone.grades.percent_positive + 10
    panel.parts.analyser.runner.stop()
    step.sections.change("ihc", non_rigid=False)
    step.sections.align("ihc")
    user.wait(session)
    assert "the section or its alignment" in headline(panel)["Positive"].out_of_date


@pytest.fixture
def dock(step, session, qtbot):
    qtbot.addWidget(dock := QuadratDock(session.viewer))
    dock.show()
    yield dock.test


def test_prediction_and_ihc_are_tested_next_to_each_other(dock, session, qtbot, user, answers, tmp_path):
    user.press(dock, "Run the test")
    user.wait(session)
    predicted, measured = (each.result for each in dock.columns.values())
    assert (predicted.names[1], measured.names[1]) == ("p53 heatmap", "IHC DAB")
    assert predicted.verdict == measured.verdict == "co-localised"
    assert (
        measured.sentence in dock.columns["IHC"].verdict.text()
        and dock.columns["IHC"].names[0, 1].text() == "IHC DAB"
    )
    qtbot.waitUntil(
        lambda: [pane[-1] for pane in panes(session)] == ["quadrats: Prediction", "quadrats: IHC"]
    )

    cell = dock.columns["IHC"].cells[BOTH]
    qtbot.mouseClick(cell, Qt.MouseButton.LeftButton)
    layer = dock.layers["IHC"]
    centres = session.to_world(np.argwhere(measured.states > 0) * 32 + 16)
    is_lit = [layer.data[*np.rint(layer.world_to_data(centre)).astype(int), 3] > 0 for centre in centres]
    assert is_lit == (measured.states[measured.states > 0] == BOTH).tolist() and sum(is_lit) == int(
        cell.text()
    )

    answers.extend([tmp_path / "q.csv", tmp_path / "q.png"])
    for button in ("Save table", "Save figure"):
        user.press(dock, button)
        user.wait(session)
    assert read_table(tmp_path / "q.csv").frame()["both"].tolist()[1] == cell.text()
    with Image.open(tmp_path / "q.png") as figure:
        assert figure.width > 500

    user.choose(dock.size_form["unit"], "µm")
    assert dock.testing.state.side == 16
    qtbot.waitUntil(lambda: "the settings changed" in dock.stale.text())
    session.show_slide(None)
    assert not dock.layers and not dock.run_button.button.isEnabled()


def test_marked_cells_in_a_drawn_region(dock, panel, session, qtbot, user, tissue, answers, tmp_path):
    session.project.add_cells(tissue.cells.positions, tissue.cells.classes)
    qtbot.waitUntil(lambda: "marked cancer cells" in dock.maps["IHC"]["measured_first"].choices)
    user.choose(dock.maps["IHC"]["measured_first"], "marked cancer cells")
    user.choose(dock.maps["Prediction"]["predicted_first"], "(none)")
    session.project.add_named_regions(
        [("Square", np.array([[40, 60], [40, 259], [239, 259], [239, 60]], float))]
    )
    user.choose(dock.area, "Square")
    user.choose(dock.maps["IHC"]["measured_second"], "IHC DAB")
    user.press(dock, "Run the test")
    user.wait(session)
    result = dock.columns["IHC"].result
    assert dock.columns["Prediction"].result is None and list(dock.layers) == ["IHC"]
    assert (result.window, result.side_px, result.verdict) == (Window(40, 60, 240, 260), 20, "co-localised")
    answers.append(tmp_path / "r.html")
    user.pick(panel.analyse.save_menu, "Report…")
    user.wait(session)
    assert html.escape(result.sentence) in (tmp_path / "r.html").read_text("utf-8")


def test_the_projects_report_uses_the_saved_alignment(
    step, panel, session, user, answers, tmp_path, monkeypatch
):
    monkeypatch.setattr(registration, "register", None)
    answers.append(tmp_path / "study.html")
    user.pick(panel.table().findChild(MenuButton), "Report, with")
    user.wait(session)
    assert step.sections.ihc.alignment.sentence(0.5) in (tmp_path / "study.html").read_text("utf-8")
    assert read_table(tmp_path / "study files" / "01_cases.csv").frame()["Image"].tolist() == ["he.ome.tif"]


def test_in_a_window_landmarks_rescue_a_failed_alignment(window, qtbot, user, answers, files, tissue):
    session = window.session
    open_case(session, files, tissue)
    step = comparing(window).ihc
    answers.append(files / "other.png")
    user.press(step, "Open IHC section")
    user.wait(session)
    assert "failed" in step.fit.text() and step.alignment_box.is_open
    dock = window.quadrats()
    user.press(dock, "Run the test")
    assert "is not aligned" in dock.footer.notice.text()

    canvas, camera = user.canvas(session), session.viewer.scene.camera

    def on_canvas(pane, position):
        down, right = (session.to_world(position) - camera.center[-2:]) * camera.zoom
        return QPoint(
            round((canvas.width() - 4) * (0.25 + 0.5 * pane) + 4 * pane + right),
            round(canvas.height() / 2 + down),
        )

    dock.parentWidget().hide()
    comparing(window)
    qtbot.wait(50)
    user.press(step.landmarks, "Add pairs")
    qtbot.wait(50)
    here = np.array([[40, 50], [210, 70], [120, 270]])
    for spot in here:
        for pane, position in enumerate((spot, spot + np.array([20, -10]))):
            qtbot.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=on_canvas(pane, position))
    assert len(step.landmarks.pairs) == 3 and not len(session.project.cells())
    assert len(session.project.image_data("ihc")["landmarks"]) == 3
    cross = step.views.marks.crosses[0]
    assert cross.isVisible() and (cross.geometry().center() - on_canvas(0, position)).manhattanLength() <= 4

    user.press(step.landmarks, "Align again")
    user.wait(session)
    assert "3 landmark pairs alone" in step.fit.text() and not step.landmarks.is_on
    assert step.sections.ihc.alignment.transform.to_moving(here) == pytest.approx(
        (np.add(here, (20, -10))) / 2, abs=1.5
    )

    user.press(window.toolbar.bar, "Mark")
    user.wait(session)
    qtbot.wait(50)
    assert not session.viewer.canvas.grid.enabled
    user.click_image(session, (100, 200))
    assert session.project.cells().positions[0] == pytest.approx((100, 200), abs=2)
    comparing(window)
    qtbot.waitUntil(lambda: panes(session)[1] == ["IHC"])
