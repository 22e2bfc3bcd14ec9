import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from napari.components import ViewerModel
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFileDialog

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import read_cells
from napari_cfm.base.geometry import Window
from napari_cfm.project import user_data
from napari_cfm.project.project import Project
from napari_cfm.project.reading import read_cases
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.dialogs import Dialogs
from napari_cfm.widgets.common.session import session_for
from napari_cfm.widgets.images.continue_button import ContinueButton
from napari_cfm.widgets.shell.assembly import controllers_of
from napari_cfm.widgets.shell.panel import Panel
from tests.annotations.images import tissue, write_tissue


@pytest.fixture
def start(qtbot):
    """Start the program again, or open a second window."""
    sessions = []

    def new():
        sessions.append(session := session_for(ViewerModel()))
        session.said = []
        session.message.connect(lambda notice: session.said.append(notice.text))
        return session, controllers_of(session.viewer).marking

    yield new
    for session in sessions:
        session.close()


@pytest.fixture
def images(tmp_path):
    return [write_tissue(tmp_path / "images" / f"{name}.png", (60, 90 + at)) for at, name in enumerate("abc")]


@pytest.fixture
def tab(panel):
    return panel.images


def click(marking, row, column):
    marking.session.overlays.enter("teach")
    marking.start()
    marking.click(np.array([row, column], float), 1)


def positions(project):
    return [case.cells.positions.tolist() for case in project.cases()]


def cells_of(tab):
    model = tab.model
    return [
        [model.index(row, at).data().split("\n")[0] for at in range(3)] for row in range(model.rowCount())
    ]


def test_switching_images_loses_nothing_and_marks_no_wrong_image(start, images, user):
    session, marking = start()
    session.show_slide(open_slide(images[0]))
    session.project.add_image(images[1])
    click(marking, 1, 2)
    marking.workspace.step(1)
    click(marking, 10, 20)  # b is still being read, and a is on screen
    user.wait(session)
    click(marking, 30, 40)
    marking.workspace.step(-1)
    user.wait(session)
    assert marking.cells.layer.data.tolist() == [[1, 2], [10, 20]]
    assert positions(Project.open(session.project.folder, read_only=True)) == [[[1, 2], [10, 20]], [[30, 40]]]

    marking.undo()
    click(marking, 50, 50)  # no image is on screen
    user.wait(session)
    assert session.slide.name == "b.png" and positions(session.project) == [[[1, 2], [10, 20]], []]


def test_opening_an_image_again_brings_back_its_marks_settings_and_view(start, images):
    session, marking = start()
    session.show_slide(open_slide(images[0]))
    session.show_slide(session.slide.with_options(mpp=0.3))
    click(marking, 5, 6)
    session.look_at((20, 70), 30)
    view = session.visible_window()
    session.close()

    session, marking = start()
    session.show_slide(open_slide(images[0]))
    assert marking.cells.layer.data.tolist() == [[5, 6]] and session.slide.mpp == 0.3
    assert np.allclose(session.visible_window(), view, atol=1) and view != Window.whole(session.slide.shape)
    session.show_slide(session.slide.with_options(mpp=None))
    assert session.slide.mpp is None and session.project.image().options == {}


def test_the_last_project_is_offered_and_marks_in_another_are_mentioned(start, images, user):
    for path in images[:2]:
        session, marking = start()
        session.show_slide(open_slide(path))
        click(marking, 1, 2)
        session.close()
    session, marking = start()
    user.qtbot.addWidget(panel := Panel(session.viewer))
    button = panel.findChild(ContinueButton)
    user.press(button, "Continue")
    user.wait(session)
    assert session.slide.name == "b.png" and button.isHidden()
    assert len(marking.cells.layer.data) == 1 and not marking.is_on
    session.viewer.layers.selection.active = session.viewer.layers["b.png"]
    session.show_slide(open_slide(images[0]))
    assert "1 cell marked in another project" in session.said[-1] and not marking.is_on


def test_only_looking_leaves_no_project_and_a_demo_does_not_mix_with_work(start, images):
    session, marking = start()
    marking.workspace.new_project(practice=True).add_image(images[0])
    session.show_slide(open_slide(images[0]))
    session.project.add_cells([(1, 1)], "cancer", source="imported")
    for path in images[1:]:
        session.show_slide(open_slide(path))
    assert [each.name for each in session.project.images] == ["b.png", "c.png"]
    session.close()
    assert user_data.recent_projects() == []


def test_a_second_window_shows_the_project_but_cannot_change_it(start, images, tmp_path):
    (first, marking), (second, other) = start(), start()
    first.show_slide(open_slide(images[0]))
    click(marking, 1, 2)
    second.show_slide(open_slide(images[0]))
    click(other, 30, 40)
    assert "open in another window" in second.said[-1] and other.cells.layer.data.tolist() == [[1, 2]]
    other.workspace.save_as(tmp_path / "copy")
    click(other, 30, 40)
    second.close()
    assert positions(Project.open(first.project.folder, read_only=True)) == [[[1, 2]]]
    assert positions(Project.open(tmp_path / "copy", read_only=True)) == [[[1, 2], [30, 40]]]


@pytest.mark.parametrize("modality", ["he", "fluorescence"])
def test_an_image_without_a_file_is_copied_into_the_project(start, user, tmp_path, modality):
    pixels = tissue((60, 90), [(20, 30)])
    pixels = pixels if modality == "he" else pixels[..., :2].astype("u2") * 16
    session, marking = start()
    session.show_slide(slide := Slide.from_array(pixels, 0.5, "layer <1>", modality))
    click(marking, 20, 30)
    user.wait(session)
    assert marking.workspace.cases()[0].open() is slide
    marking.workspace.save_as(tmp_path / "project")
    session.close()

    [case] = read_cases(tmp_path / "project")
    assert case.cells == Cells([(20, 30)], "cancer") and case.open().mpp == 0.5
    assert np.array_equal(case.open().read(Window(0, 0, 60, 90)), slide.read(Window(0, 0, 60, 90)))
    session, marking = start()
    session.show_slide(Slide.from_array(pixels, 0.5, "renamed", modality))
    assert marking.cells.layer.data.tolist() == [[20, 30]]


def test_each_scene_of_a_file_has_its_own_marks(start, tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "two.ome.tif", ome=True) as writer:
        writer.write(tissue((40, 40)), photometric="rgb")
        writer.write(tissue((50, 50)), photometric="rgb")
    session, marking = start()
    marking.workspace.project().add_image(path)
    session.show_slide(open_slide(path))
    usual = session.slide.layout.scene
    click(marking, 1, 2)
    session.show_slide(open_slide(path, scene=1 - usual))
    click(marking, 3, 4)
    session.show_slide(open_slide(path, scene=usual))
    assert marking.cells.layer.data.tolist() == [[1, 2]] and positions(session.project) == [
        [[1, 2]],
        [[3, 4]],
    ]


def test_the_user_is_told_when_saving_stops_and_resumes(start, images, qtbot):
    session, marking = start()
    session.show_slide(open_slide(images[0]))
    folder = session.project.folder
    away = folder.rename(folder.with_name("away"))
    click(marking, 1, 2)
    qtbot.waitUntil(lambda: any("not saved" in text for text in session.said))
    away.rename(folder)
    qtbot.waitUntil(lambda: "saved again" in session.said[-1])
    assert positions(Project.open(folder, read_only=True)) == [[[1, 2]]]


def test_a_folder_with_one_unreadable_image(session, tab, user, answers, images):
    images[1].write_bytes(b"not a picture")
    (points := images[0].with_suffix(".csv")).write_text("x,y,class\n1,2,cancer\n")
    answers.append(images[0].parent)
    user.press(tab, "Open folder")
    user.wait(session)
    assert [row[0] for row in cells_of(tab)] == ["a.png", "c.png"] and session.slide.name == "a.png"
    assert "b.png" in session.notice.text and points.read_text() == "x,y,class\n1,2,cancer\n"


def test_stepping_goes_past_an_image_that_broke(session, tab, user, answers, images):
    answers.append(images)
    user.press(tab, "Open images")
    user.wait(session)
    images[1].write_bytes(b"")
    for expected in ("a.png", "c.png", "c.png"):
        user.qtbot.keyClick(tab.table, Qt.Key.Key_PageDown)
        user.wait(session)
        assert session.slide.name == expected
    for _ in range(2):
        user.qtbot.keyClick(tab.table, Qt.Key.Key_PageUp)
    user.wait(session)
    assert session.slide.name == "a.png"


def test_a_manifest_is_added_edited_saved_and_exported(session, tab, user, answers, images, tmp_path):
    (tmp_path / "a.csv").write_text("x,y,class\n1,2,Tumor\n3,4,lymphocyte\n5,6,cancer\n")
    (tmp_path / "list.csv").write_text(
        "image,points,patient,mpp\nimages/a.png,a.csv,007,0.5\nimages/b.png,,,\n"
    )
    answers.append(tmp_path / "list.csv")
    user.pick(tab.menu, "Add the images of a manifest")
    user.wait(session)
    assert cells_of(tab) == [["a.png", "007", "0.5"], ["b.png", "", ""]]
    assert (
        "3 marked" in tab.model.index(0, 0).data()
        and not tab.model.index(1, 0).data(Qt.ItemDataRole.DecorationRole).isNull()
    )
    model = tab.model
    assert model.setData(model.index(1, 1), "=1+1") and model.setData(model.index(0, 2), "0,25")
    model.setData(model.index(0, 2), "large")
    assert "is not a pixel size" in session.notice.text and session.slide.mpp == 0.25
    session.project.undo()
    assert session.slide.mpp == 0.5

    second = tab.table.visualRect(model.index(1, 0)).center()
    user.qtbot.mouseClick(tab.table.viewport(), Qt.MouseButton.LeftButton, pos=second)
    user.wait(session)
    answers.append("second reader")
    user.pick(tab.menu, "Your name")
    session.project.add_cells([(7, 8)], "stroma")
    assert session.project.provenance(session.project.marks(2))["author"] == ["second reader"]

    answers.extend([tmp_path, tmp_path])
    user.pick(tab.menu, "Save as")
    user.pick(tab.menu, "Export all")
    user.wait(session)
    assert user_data.recent_projects() == [tmp_path / "CFM project"]
    for source in (tmp_path / "CFM project", tmp_path / "exported cells" / "manifest.csv"):
        assert [(case.patient, len(case.cells)) for case in read_cases(source)] == [("007", 3), ("=1+1", 1)]

    user.pick(tab.selected_menu, "Remove")
    user.wait(session)
    assert session.slide.name == "a.png" and images[1].exists() and "Removed b.png" in session.notice.text
    user.press(tab.window().footer, "Undo")
    assert len(session.project.images) == 2 and not session.notice.text


@pytest.mark.parametrize("button", ["Search a folder", "Choose the file"])
def test_missing_images_are_relinked(session, tab, user, answers, images, tmp_path, button):
    with Project.create(tmp_path / "project") as project:
        project.set_current([project.add_image(path) for path in images][1])
        project.add_cells([(1, 2)], "cancer")
    shutil.move(images[0].parent, moved := tmp_path / "elsewhere" / "scans")
    answers.extend([tmp_path / "project", moved.parent if "folder" in button else moved / "a.png"])
    user.pick(tab.menu, "Open a project")
    assert tab.relinking.missing.text().startswith("3 images") and session.slide is None
    user.press(tab, button)
    user.wait(session)
    assert session.slide.path == moved / "b.png" and not tab.relinking.isVisible()
    assert controllers_of(session.viewer).marking.cells.layer.data.tolist() == [[1, 2]]


def test_naparis_open_and_save_use_our_reader_and_writer(window_session, images, tmp_path, user):
    session, viewer = window_session, window_session.viewer
    workspace = controllers_of(session.viewer).workspace
    session.show_slide(open_slide(images[0], mpp=0.25))
    (path := tmp_path / "in.csv").write_text("X (µm);Y (µm);Class\n20,5;2,5;Tumour\n1;2;=1+1\n", "utf-16")
    [layer] = viewer.open(path, plugin="napari-cfm")
    assert np.allclose(session.to_image(layer.data_to_world(layer.data[0])), (10, 82))
    for name in ("out.csv", "out.geojson", "out.xlsx"):
        layer.save(str(tmp_path / name), plugin="napari-cfm")
        assert read_cells(tmp_path / name) == Cells([(10, 82), (8, 4)], ["cancer", "=1+1"])

    path.write_text('{"type": "Polygon", "coordinates": [[[0, 0], [900, 0], [900, 500], [0, 0]]]}')
    [outline] = viewer.open(path.rename(path.with_suffix(".geojson")), plugin="napari-cfm")
    assert outline.data[:, 0].tolist() == [[0, 0], [0, 900], [500, 900]]

    with Project.create(tmp_path / "project") as project:
        project.add_image(images[1])
    viewer.open(tmp_path / "project" / "project.json", plugin="napari-cfm")
    user.wait(session)
    assert session.slide.name == "b.png" and workspace.project().name == "project"


def test_a_recipe_goes_to_a_new_project_and_old_warnings_do_not(
    panel, tab, session, user, answers, images, tmp_path
):
    session.show_slide(open_slide(images[0]))
    panel.parts.workspace.study().change_recipe(marker="ER")
    answers.extend([tmp_path / "er.cfmrecipe", tmp_path / "new", tmp_path / "er.cfmrecipe"])
    user.pick(tab.menu, "Save the recipe")
    user.wait(session)
    session.notify("An old warning.", "warning")
    user.pick(tab.menu, "New project")
    assert not panel.parts.workspace.recipe.ihc.marker and not session.notice.text
    user.pick(tab.menu, "Use a saved recipe")
    assert panel.parts.workspace.recipe.ihc.marker == "ER"


def test_a_suggested_file_name_is_one_that_windows_allows(monkeypatch):
    asked = []
    monkeypatch.setattr(
        QFileDialog, "getSaveFileName", lambda *arguments: asked.append(arguments[2]) or ("", "")
    )
    Dialogs().save_file("Save", "Untitled 12:30 <a>.csv")
    assert Path(asked[0]).name == "Untitled 12-30 -a-.csv"
