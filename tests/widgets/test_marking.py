import numpy as np
import pytest
from qtpy.QtCore import QEvent, QPoint, QPointF, Qt
from qtpy.QtGui import QColor, QMouseEvent
from qtpy.QtWidgets import QApplication, QColorDialog

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import read_cells
from napari_cfm.project.project import Project
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.layer_hint import MARKING_HINT
from napari_cfm.widgets.shell.assembly import controllers_of
from tests.annotations.images import write_tissue

Key, Modifier, Mouse = Qt.Key, Qt.KeyboardModifier, Qt.MouseButton
NUCLEI = [(40, 60), (120, 250), (150, 90)]


@pytest.fixture
def image(tmp_path):
    return write_tissue(tmp_path / "a.png", (200, 320), NUCLEI)


@pytest.fixture
def marking(panel, image):
    panel.session.show_slide(open_slide(image, mpp=0.5))
    panel.open("teach")
    panel.analyse.trainer.state.is_live = False
    panel.parts.marking.start()
    return panel.parts.marking


@pytest.fixture
def teach(panel, marking):
    panel.analyse.teach.folds["Import, export and keys"].set_open(True)
    return panel.analyse.teach


def assert_cells(session, *expected):
    cells, layer = session.project.cells(), controllers_of(session.viewer).marking.cells.layer
    assert cells.classes.tolist() == [name for *_, name in expected] == list(layer.features["class"])
    assert np.allclose(cells.positions, np.reshape([each[:2] for each in expected], (-1, 2)), atol=1)
    assert np.array_equal(layer.data, cells.positions)


def test_the_status_bar_never_offers_the_class_keys_for_naparis_tools(teach, marking, session):
    marking.start()
    for mode in ("pan_zoom", "select", "pan_zoom"):
        marking.cells.layer.mode = mode
        assert session.viewer.help == MARKING_HINT


def test_every_gesture_and_key_in_a_real_window(window, user, image, tmp_path):
    session, marking, teach = window.session, window.parts.marking, window.analyse.teach
    window.analyse.trainer.state.is_live = False
    session.show_slide(open_slide(image, mpp=0.25))
    user.click_image(session, (10, 10))
    assert not len(session.project.cells()), "nothing is marked without the tool"

    user.press(window.toolbar.bar, "Mark")
    user.qtbot.wait(50)
    user.click_image(session, (40, 60))
    user.key(session, Key.Key_2)
    user.click_image(session, (120, 250))
    user.press(teach.classes, "stroma")
    user.click_image(session, (150, 90))
    user.click_image(session, (-4, 100))  # beside the image
    assert_cells(session, (40, 60, "cancer"), (120, 250, "lymphocyte"), (150, 90, "stroma"))
    assert [button.text().endswith("(1)") for button in teach.classes.buttons] == [True] * 3 + [False] * 2
    assert marking.cells.layer.mode == "pan_zoom"

    user.qtbot.wait(20)
    at = QPointF(user.point(session, (150, 90)))
    hover = QMouseEvent(QEvent.Type.MouseMove, at, at, Mouse.NoButton, Mouse.NoButton, Modifier.NoModifier)
    QApplication.sendEvent(user.canvas(session), hover)
    session.viewer.mouse_over_canvas = True

    def status():
        session.viewer.update_status_from_cursor()
        return session.viewer.status["coordinates"]

    user.qtbot.waitUntil(lambda: "stroma, clicked by " in status())
    screen, at = session.viewer.screenshot(flash=False), user.point(session, (120, 250))
    assert np.allclose(screen[at.y(), at.x(), :3], (0, 229, 255), atol=10), "a lymphocyte's colour"

    camera = session.viewer.scene.camera
    view = camera.center, camera.zoom
    user.click_image(session, (40, 61))
    user.drag(session, (120, 250), (110, 240), (100, 230))
    user.click_image(session, (150, 90), Mouse.RightButton)
    assert_cells(session, (40, 60, "stroma"), (100, 230, "lymphocyte"))

    canvas = user.canvas(session)
    user.qtbot.mouseDClick(canvas, Mouse.LeftButton, pos=user.point(session, (180, 20)))
    user.qtbot.mouseRelease(canvas, Mouse.LeftButton, pos=user.point(session, (180, 20)))
    user.drag(session, (20, 20), (60, 100), (110, 240), modifier=Modifier.ShiftModifier)
    user.drag(session, (40, 60), (45, 65), (50, 70))
    user.key(session, Key.Key_1)
    assert_cells(session, (50, 70, "cancer"), (110, 240, "cancer"), (180, 20, "stroma"))
    user.click_image(session, (180, 20), modifier=Modifier.ShiftModifier)
    user.key(session, Key.Key_Delete)
    assert_cells(session, (50, 70, "cancer"), (110, 240, "cancer"))

    user.key(session, Key.Key_A, Modifier.ControlModifier)
    user.key(session, Key.Key_Delete)
    assert_cells(session)
    user.key(session, Key.Key_Z, Modifier.ControlModifier)
    user.key(session, Key.Key_Z, Modifier.ControlModifier)
    user.key(session, Key.Key_Z, Modifier.ControlModifier | Modifier.ShiftModifier)
    assert_cells(session, (50, 70, "cancer"), (110, 240, "cancer"))

    user.press(teach, "Draw a rectangle")
    user.drag(session, (20, 30), (60, 60), (140, 200))
    user.press(teach, "Draw a polygon")
    user.drag(session, (150, 200), (150, 300), (190, 300), (190, 220))
    rectangle, freehand = session.project.regions()
    assert np.allclose(rectangle, [(20, 30), (20, 200), (140, 200), (140, 30)], atol=1)
    assert np.allclose(freehand, [(150, 200), (150, 300), (190, 300), (190, 220)], atol=1)
    user.press(window.toolbar.bar, "Mark")
    user.click_image(session, (20, 100), Mouse.RightButton)
    assert len(session.project.regions()) == 1
    assert (camera.center, camera.zoom) == view

    user.drag(session, (90, 20), (90, 40), (90, 60))
    assert camera.center != view[0] and len(session.project.cells()) == 2

    session.project.add_image(write_tissue(tmp_path / "b.png", (90, 90)))
    user.key(session, Key.Key_PageDown)
    user.wait(session)
    user.click_image(session, (30, 50))
    assert session.slide.name == "b.png"
    assert_cells(session, (30, 50, "cancer"))
    user.key(session, Key.Key_PageUp)
    user.wait(session)
    assert_cells(session, (50, 70, "cancer"), (110, 240, "cancer"))

    grid = session.viewer.canvas.grid
    grid.shape, grid.enabled = (1, len(session.viewer.layers)), True
    session.viewer.reset_view()
    user.qtbot.wait(50)
    width = canvas.width() // len(session.viewer.layers)
    for picture in range(len(session.viewer.layers)):  # only the one with the marks takes a click
        at = QPoint(picture * width + width // 2 + 12 * picture, canvas.height() // 2)
        user.qtbot.mouseClick(canvas, Mouse.LeftButton, pos=at)

    on_disk = Project.open(session.project.folder, read_only=True)
    assert [len(case.cells) for case in on_disk.cases()] == [3, 1]


def test_a_deleted_layer_comes_back_with_undo(session, teach, marking, user):
    session.project.add_cells(NUCLEI, "cancer")
    session.viewer.layers.remove(marking.cells.layer)
    assert len(session.project.cells()) == 3
    user.press(teach, "Undo")
    assert_cells(session, *[(*each, "cancer") for each in NUCLEI])
    assert marking.cells.layer in session.viewer.layers


def test_edits_with_naparis_own_tools_are_saved_and_undone(session, teach, marking):
    layer = marking.cells.layer
    layer.add([[5, 6], [7, 8], [9, 10]])
    layer.remove([0])
    layer.data = layer.data + np.array([[0, 0], [20, 20]])
    assert_cells(session, (7, 8, "cancer"), (29, 30, "cancer"))
    layer.data = layer.data[1:]
    assert_cells(session, (7, 8, "cancer"), (29, 30, "cancer"))
    layer.mode = "transform"
    assert layer.mode == "pan_zoom"
    for _ in range(2):
        marking.undo()
    assert_cells(session, (5, 6, "cancer"), (7, 8, "cancer"), (9, 10, "cancer"))


def test_snapping_centres_a_click_and_does_not_mark_a_nucleus_twice(session, teach, marking, user):
    user.press(teach, "snaps")
    marking.click(np.array([44.0, 63.0]), 1)
    marking.choose("stroma")
    marking.click(np.array([36.0, 57.0]), 1)
    marking.click(np.array([90.0, 160.0]), 1)
    assert_cells(session, (40, 60, "stroma"), (90, 160, "stroma"))


@pytest.mark.parametrize("levels", [1, 2])
def test_marks_follow_a_layer_with_a_scale_a_shift_or_levels(session, levels):
    pixels = np.full((64, 96, 3), 200, np.uint8)
    data = [pixels, pixels[::2, ::2]] if levels == 2 else pixels
    anchor = session.viewer.add_image(data, rgb=True, scale=(2, 3), translate=(100, -50))
    marking = controllers_of(session.viewer).marking
    session.show_slide(Slide.from_array(data), anchor)
    session.overlays.enter("teach")
    marking.start()
    marking.click(session.to_image(anchor.data_to_world((10, 70))), 1)
    anchor.translate = (0, 7)
    assert_cells(session, (10, 70, "cancer"))
    layer = marking.cells.layer
    assert np.allclose(layer.data_to_world(layer.data[0]), anchor.data_to_world((10, 70)))


def test_classes_are_added_renamed_recoloured_and_removed(
    session, teach, marking, user, answers, monkeypatch
):
    teach.folds["Classes"].set_open(True)
    user.qtbot.keyClicks(teach.editor.name, "<b>A&B")
    user.press(teach.editor, "Add")
    marking.click(np.array([9.0, 9.0]), 1)
    assert teach.classes.buttons[5].text().endswith("<b>A&&B (1)") and teach.classes.buttons[5].isChecked()
    user.qtbot.keyClicks(teach.editor.name, "Tumour")
    user.press(teach.editor, "Rename")
    assert "already a class 'cancer'" in teach.editor.note.text()
    teach.editor.name.setText("mitosis")
    user.press(teach.editor, "Rename")
    monkeypatch.setattr(QColorDialog, "getColor", lambda *_: QColor("#00ff00"))
    user.press(teach.editor, "Colour")
    assert_cells(session, (9, 9, "mitosis"))
    assert marking.cells.layer.face_color.tolist() == [[0, 1, 0, 1]]
    answers.append(True)
    user.press(teach.editor, "Remove")
    assert_cells(session)
    user.press(teach, "Undo")
    assert_cells(session, (9, 9, "mitosis"))


def test_tiles_show_what_training_will_use(session, teach, marking, user):
    teach.folds["Fully marked regions"].set_open(True)
    session.project.add_cells([(10, 10), (190, 310)], ["cancer", "stroma"])
    user.press(teach, "Show the tiles")
    user.wait(session)
    assert "1 positive (orange), 1 negative (blue), 30 unused" in teach.fully_marked.tile_counts.text()
    layer = session.viewer.layers["Training tiles"]
    assert np.allclose(session.to_image(layer.data_to_world((0, 0))), 50.5)
    user.press(teach, "Every cell in this image")
    user.qtbot.waitUntil(lambda: "31 negative" in teach.fully_marked.tile_counts.text())
    user.press(teach, "Show the tiles")
    assert layer not in session.viewer.layers


@pytest.mark.parametrize("name", ["out.csv", "out.geojson"])
def test_exported_cells_are_imported_without_questions(
    session, teach, marking, user, answers, tmp_path, name
):
    session.project.add_cells([(10, 300), (20, 30)], ["cancer", "stroma"])
    answers.extend([tmp_path / name] * 2)
    user.press(teach, "Export marks")
    user.wait(session)
    assert read_cells(tmp_path / name) == Cells([(10, 300), (20, 30)], ["cancer", "stroma"])
    session.project.delete_cells([2])
    user.press(teach, "Import marks")
    user.wait(session)
    assert_cells(session, (10, 300, "cancer"), (20, 30, "stroma"))
    assert session.notice.text == "Added 1 cell. Already there: 1."


def test_the_user_maps_foreign_classes_and_mends_swapped_axes(
    session, teach, marking, user, answers, tmp_path
):
    (path := tmp_path / "in.csv").write_text("x,y,class\n10,300,Immune\n20,250,Tumor\n5,6,Dirt\n7,8,Mast\n")
    answers.extend([path, path])
    user.press(teach, "Import marks")
    user.wait(session)
    questions = teach.marks.importer.questions
    assert questions.swap.isChecked() and not len(session.project.cells())
    questions.choices["Dirt"].value = None
    questions.choices["Mast"].value = "stroma"
    user.press(questions, "Add to image")
    assert_cells(session, (10, 300, "lymphocyte"), (20, 250, "cancer"), (7, 8, "stroma"))
    user.press(teach, "Undo")
    assert_cells(session)

    user.press(teach, "Import marks")
    user.wait(session)
    assert teach.marks.importer.questions.choices["Mast"].value == "stroma"
    session.show_slide(open_slide(write_tissue(tmp_path / "b.png", (400, 400))))
    assert teach.marks.importer.questions is None


@pytest.mark.parametrize("ticked", [False, True])
def test_a_large_outline_is_only_offered(session, teach, marking, user, tmp_path, ticked):
    (path := tmp_path / "in.geojson").write_text(
        '{"type": "Feature", "properties": {"classification": {"name": "Tumor"}},'
        '"geometry": {"type": "Polygon", "coordinates": [[[0, 0], [300, 0], [300, 150], [0, 0]]]}}'
    )
    teach.marks.importer.import_file(path)
    user.wait(session)
    teach.marks.importer.questions.outlines["Tumor"].setChecked(ticked)
    user.press(teach.marks.importer, "Add to image")
    assert len(session.project.regions()) == ticked and not len(session.project.cells())


def test_a_bad_file_gets_a_message_and_changes_nothing(session, teach, marking, user, tmp_path):
    (path := tmp_path / "in.csv").write_text("x,y,class\n1,2,cancer\n3,abc,cancer\n")
    teach.marks.importer.import_file(path)
    user.wait(session)
    assert "line 3" in session.notice.text and session.project.undo_title is None


def test_another_points_layer_is_imported_from_where_it_lies(session, teach, marking, user):
    session.viewer.add_points([[10, 20]], scale=(2, 2), translate=(1, 3), features={"label": ["Tumour"]})
    user.press(teach, "Import the layer")
    user.wait(session)
    assert_cells(session, (42, 86, "cancer"))
