from importlib.resources import files
from pathlib import Path
from pkgutil import resolve_name

import pytest
from napari.components import ViewerModel
from npe2 import PluginManifest
from qtpy.QtCore import QPoint, QUrl

from napari_cfm.base.errors import CfmError
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.store import save_model
from napari_cfm.project import user_data
from napari_cfm.samples.synthetic_set import synthetic_set
from napari_cfm.widgets.common.parts import PANEL_WIDTH_PX, Fold
from napari_cfm.widgets.controllers.analysis import ON_OPENING
from napari_cfm.widgets.shell.launch import launch, open_demo, open_files
from napari_cfm.widgets.shell.manual import Manual
from napari_cfm.widgets.shell.panel import dock_panel
from tests.samples.loopback import served
from tests.widgets.synthetic import comparing, open_tissue, said


def test_the_manifest_is_valid_and_all_its_commands_exist():
    manifest = PluginManifest.from_file(Path(str(files("napari_cfm") / "napari.yaml")))
    offered = manifest.contributions
    assert offered.widgets and offered.readers and offered.writers and offered.sample_data
    assert all(callable(resolve_name(command.python_name)) for command in offered.commands)


def test_the_demo_is_ready_for_every_part_and_fits_a_laptop(window, user):
    session = window.session
    open_demo(window)
    user.wait(session)
    assert (
        set(session.project.counts().values()) == {12}
        and "synthetic" in said(window)
        and window.analyse.isVisible()
    )
    assert [window.tabs.tabText(at) for at in range(window.tabs.count())] == ["Images", "Analyse", "Compare"]
    compare = comparing(window, "cohort")
    user.wait(session)
    assert (
        compare.cohort.learning.train_button.button.isEnabled()
        and window.parts.sections.ihc.slide.path == synthetic_set().ihc
    )
    for fold in window.findChildren(Fold):
        assert fold.content.minimumSizeHint().width() < PANEL_WIDTH_PX - 24, fold.header.text()


def test_help_opens_the_manual(panel, user):
    user.press(panel.footer, "Help")
    manual = panel.findChild(Manual)
    assert "Teach" in manual.pages.toPlainText()
    user.press(manual, "All pages")
    assert manual.pages.toPlainText().startswith("napari-cfm")
    manual.pages.setSource(QUrl("docs/accuracy.md#alignment"))
    assert manual.pages.cursorForPosition(QPoint(9, 9)).block().text() == "Alignment"
    manual.close()


def test_the_last_work_is_offered_before_the_demo_and_the_image_gets_the_room(
    make_napari_viewer, monkeypatch, user, tmp_path, panel
):
    open_tissue(panel, tmp_path, 1)
    panel.session.close()
    user_data.set_preference(ON_OPENING, True)
    viewer = make_napari_viewer(show=True)
    monkeypatch.setattr("napari.Viewer", lambda **_: viewer)
    again = launch([], {})
    viewer.window.resize(1366, 768)
    user.wait(again.session)
    assert again.session.slide is None
    user.press(again, "Continue")
    user.wait(again.session)
    assert again.session.heatmaps and len(again.parts.results.image.nuclei) > 50
    assert user.canvas(again.session).width() >= 0.65 * 1366 and again.width() >= PANEL_WIDTH_PX
    again.session.close()


def test_named_files_open_and_a_bad_one_is_named(panel, user, tmp_path):
    session, samples = panel.session, synthetic_set()
    save_model(starter_model(), tmp_path / "model.cfm")
    (tmp_path / "bad.png").write_text("no picture")
    open_files(panel, [tmp_path / "bad.png", samples.he, samples.cells, tmp_path / "model.cfm"], {"mpp": 0.4})
    user.wait(session)
    assert "bad.png" in said(panel) and session.slide.mpp == 0.4
    assert (
        len(session.project.cells()) > 500
        and len(session.project.model_files()) == 1
        and panel.parts.results.image.cell_model.identity == starter_model().identity
    )
    open_files(panel, [samples.manifest], {})
    user.wait(session)
    assert len(session.project.images) == 31 and session.slide.name == "S01.ome.tif"


def test_samples_open_from_the_menu_and_real_ones_download(
    window_session, user, reference_data, tmp_path, monkeypatch
):
    session, viewer = window_session, window_session.viewer
    viewer.open_sample("napari-cfm", "synthetic_cohort")
    user.wait(session)
    assert len(session.project.images) == 30 and len(session.project.cells()) > 50
    with served("RAT_KIDNEY", tmp_path, monkeypatch), pytest.raises(CfmError, match="404"):
        viewer.open_sample("napari-cfm", "real_ihc_pair")
    assert session.slide.name == "S01.ome.tif"
    with served("RAT_KIDNEY", reference_data / "ihc" / "rat-kidney", monkeypatch):
        viewer.open_sample("napari-cfm", "real_ihc_pair")
    user.wait(session)
    assert session.slide.name == "Rat-Kidney_HE.jpg" and session.project.linked_file("ihc").is_file()
    assert "Borovec" in said(dock_panel(viewer))


@pytest.mark.parametrize(("key", "images"), [("synthetic_he", 2), ("synthetic_confocal", 3)])
def test_without_a_window_samples_are_plain_layers(key, images, monkeypatch):
    monkeypatch.setattr("napari.current_viewer", lambda: None)
    *pictures, cells = ViewerModel().open_sample("napari-cfm", key)
    assert len(pictures) == images and tuple(cells.scale) == tuple(pictures[0].scale) == (0.5, 0.5)
