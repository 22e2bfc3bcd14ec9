import numpy as np
import pytest
import tifffile
from npe2 import PluginManifest
from PIL import Image
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDragEnterEvent, QDropEvent
from qtpy.QtWidgets import QApplication

from napari_cfm.base.geometry import Window
from napari_cfm.widgets.shell.assembly import controllers_of
from tests.slides.files import stained
from tests.widgets.synthetic import said


def pink(shape=(60, 90), seed=0):
    return stained(shape, seed)


@pytest.fixture
def about(panel):
    return panel.images.about


@pytest.fixture
def open_file(panel, session, user, answers):
    def run(path):
        answers.append([path])
        user.press(panel, "Open images")
        user.wait(session)
        return session.slide

    return run


@pytest.fixture
def png(tmp_path):
    Image.fromarray(pink()).save(tmp_path / "crop.png")
    return tmp_path / "crop.png"


@pytest.fixture
def stack(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 4000, (2, 3, 3, 40, 50), np.uint16)
    metadata = {"axes": "TZCYX", "Channel": {"Name": ["CD8", "DAPI", "PanCK"]}}
    metadata |= {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    tifffile.imwrite(tmp_path / "stack.ome.tif", pixels, photometric="minisblack", metadata=metadata)
    return tmp_path / "stack.ome.tif", pixels


@pytest.fixture
def plugins(npe2pm):
    for package in ("napari", "napari-cfm"):
        npe2pm.register(PluginManifest.from_distribution(package))


def test_an_unknown_pixel_size_is_asked_for_and_then_scales_the_layer(
    panel, session, open_file, png, user, qtbot
):
    open_file(png)
    assert panel.images.question.form["mpp"].native.isVisible()
    session.look_at((10, 70), 30)
    seen = session.visible_window()

    user.type(panel.images.question.form["mpp"].native, "0,25 um", Qt.Key.Key_Return)
    user.wait(session)

    layer = session.viewer.layers[0]
    assert np.array_equal(layer.data, pink())
    assert (session.slide.mpp, tuple(layer.scale), str(layer.units[0])) == (0.25, (0.25, 0.25), "micrometer")
    assert session.viewer.canvas.overlays.scale_bar.visible
    assert np.allclose(session.visible_window(), seen, atol=1)
    assert not panel.images.question.isVisible() and panel.analyse.isVisible()


@pytest.mark.parametrize("text", ["abc", "-1", "0", "nan"])
def test_an_impossible_pixel_size_changes_nothing(panel, session, open_file, png, user, text):
    slide = open_file(png)
    user.type(panel.images.question.form["mpp"].native, text, Qt.Key.Key_Return)
    assert session.slide is slide and not session.jobs
    assert "is not a pixel size" in said(panel)


def test_a_bad_file_leaves_the_open_image(session, open_file, png, tmp_path):
    messages = []
    session.message.connect(lambda notice: messages.append((notice.level, notice.text)))
    slide = open_file(png)
    (tmp_path / "notes.tif").write_text("not an image")
    assert open_file(tmp_path / "notes.tif") is slide
    assert messages[-1][0] == "error" and messages[-1][1].startswith("notes.tif: is not an image")


def test_channels_time_and_planes_are_chosen(about, session, open_file, stack, user, qtbot):
    path, pixels = stack
    open_file(path)
    assert (about.form["nuclear_channel"].current_choice, about.form["cytoplasm_channel"].current_choice) == (
        "DAPI",
        "PanCK",
    )
    assert not any(about.form[name].native.isVisibleTo(about) for name in ("scene", "plane"))
    assert np.array_equal(session.viewer.layers["stack.ome.tif: DAPI"].data, pixels[0, :, 1].max(axis=0))

    for field, key in (
        ("cytoplasm_channel", Qt.Key.Key_Home),
        ("time", Qt.Key.Key_Up),
        ("projection", Qt.Key.Key_End),
    ):
        qtbot.keyClick(about.form[field].native, key)  # without waiting: no choice may undo the one before
    user.wait(session)

    assert (session.slide.cytoplasm_channel, about.state.plane, len(session.viewer.layers)) == (0, 2, 3)
    assert np.array_equal(session.viewer.layers["stack.ome.tif: CD8"].data, pixels[1, 1, 0])


def test_a_scaled_shifted_pyramid_layer_becomes_the_image(about, session, user):
    full = pink((64, 96))
    layer = session.viewer.add_image(
        [full, full[::2, ::2]], scale=(250, 250), translate=(7000, -3000), units="nm"
    )
    user.press(about, "Use this layer")
    user.wait(session)

    assert list(session.viewer.layers) == [layer] and session.anchor is layer
    assert session.slide.mpp == 0.25
    assert np.array_equal(session.slide.read(Window(0, 0, 64, 96)), full)
    assert np.allclose(session.to_world((5, 9)), layer.data_to_world((5, 9)))


def test_layers_that_lie_on_each_other_are_channels(about, session, user, stack):
    session.viewer.add_image(stack[1][0, 0], channel_axis=0, name=["CD8", "DAPI", "actin"])
    user.press(about, "Use this layer")
    user.wait(session)
    assert session.slide.channels == ("CD8", "DAPI", "actin")
    assert (session.slide.nuclear_channel, session.slide.cytoplasm_channel) == (1, 2)


def test_a_layer_that_napari_read_leads_to_its_file_unless_it_was_edited(session, user, png, plugins):
    controllers_of(session.viewer)
    [layer] = session.viewer.open(png, plugin="napari")
    controllers_of(session.viewer).opener.use_layer(layer)
    user.wait(session)
    assert session.slide.path == png

    layer.data = pink(seed=1)
    controllers_of(session.viewer).opener.use_layer(layer)
    user.wait(session)
    assert session.slide.path is None


def test_a_deleted_image_layer_comes_back(about, session, open_file, png, user):
    open_file(png)
    session.viewer.layers.clear()
    user.press(about, "Show the image again")
    assert [layer.name for layer in session.viewer.layers] == ["crop.png"]


def test_the_panel_takes_over_what_our_reader_opened(about, session, stack, qtbot, plugins):
    layers = session.viewer.open(stack[0], plugin="napari-cfm")
    assert [tuple(layer.scale) for layer in layers] == [(0.25, 0.25)] * 3
    qtbot.waitUntil(lambda: session.slide is not None)
    assert controllers_of(session.viewer).images.layers == layers == list(session.viewer.layers)
    assert session.viewer.title.startswith("stack.ome.tif") and str(layers[0].units[0]) == "micrometer"


def test_files_dropped_on_the_canvas_open_past_a_bad_one(window_session, user, png, stack, tmp_path):
    session, opened = window_session, []
    controllers_of(session.viewer)
    session.slide_changed.connect(lambda: opened.append(session.slide.name))
    (tmp_path / "bad.svs").write_text("no")
    mime = QMimeData()
    mime.setUrls([QUrl.fromLocalFile(str(path)) for path in (png, tmp_path / "bad.svs", stack[0])])
    details = Qt.DropAction.CopyAction, mime, Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    at = QPointF(50, 50)
    QApplication.sendEvent(user.canvas(session), QDragEnterEvent(at.toPoint(), *details))
    QApplication.sendEvent(user.canvas(session), QDropEvent(at, *details))
    user.wait(session)
    assert opened == ["crop.png", "stack.ome.tif"]


def test_what_the_reader_opened_gives_way_to_the_projects_settings(session, open_file, png, user, plugins):
    open_file(png)
    controllers_of(session.viewer).opener.change(mpp=0.25)
    user.wait(session)
    session.show_slide(None)
    session.viewer.open(png, plugin="napari-cfm")
    user.wait(session)
    [image] = [layer for layer in session.viewer.layers if layer.name.startswith("crop.png")]
    assert tuple(image.scale) == (0.25, 0.25)
