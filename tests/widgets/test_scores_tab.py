import numpy as np
import pytest
from PIL import Image
from qtpy.QtCore import QPoint, Qt

from napari_cfm.annotations.exchange import read_annotations, read_cells
from napari_cfm.annotations.regions import outline_of
from napari_cfm.base.geometry import Window
from napari_cfm.base.tables import read_table
from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.slides.open import open_slide
from napari_cfm.widgets.cells.review import CellReview
from napari_cfm.widgets.images.layers import ImageLayers, show_image
from napari_cfm.widgets.marking.controller import Marking
from napari_cfm.widgets.quadrat.report_button import ReportButton
from napari_cfm.widgets.quadrat.testing import QuadratTesting
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.regions.state import TO_DRAW
from napari_cfm.widgets.scores.tab import ScoresTab
from napari_cfm.widgets.shell.pointer import Pointer
from tests.widgets.synthetic import open_tissue, shown, tissue


@pytest.fixture
def tab(session, qtbot):
    return shown(qtbot, ScoresTab(session))


def press(user, session, parent, text):
    user.press(parent, text)
    user.wait(session)


def test_an_ihc_is_scored_previewed_taught_and_reported(tab, session, qtbot, user, tmp_path, answers):
    write_image(tmp_path / "ki67.ome.tif", tissue().ihc("marker"))
    session.service(Marking)
    show_image(session, open_slide(tmp_path / "ki67.ome.tif"))
    box, state = tab.ihc, tab.ihc.scoring.state
    press(user, session, box, "Score")
    assert "not nuclear" in box.notes.text() and not box.scoring.score.grades.positive
    user.choose(box.grading["compartment"], "The cytoplasm (a ring)")
    everyone = box.scoring.score.grades
    assert everyone.positive > 5 and "H-score" in box.verdict.text()
    qtbot.mouseClick(box.histogram, Qt.MouseButton.LeftButton, pos=QPoint(box.histogram.width() // 4 - 6, 20))
    assert state.weak == pytest.approx(0.28, abs=0.03)
    state.weak = 1.4
    assert (state.strong, box.scoring.score.grades.positive) == (1.4, 0)
    state.weak, state.field_size, state.shows_density = 0.2, 30, True
    qtbot.waitUntil(lambda: box.hotspot.text().endswith("of 30 cells."))
    assert {"hotspot", "density", "scored nuclei"} <= {layer.name for layer in session.viewer.layers}

    user.choose(box.what["counted"], "Cancer cells, taught by my clicks")
    user.press(box, "Score")
    assert "Click on a few cancer cells" in box.score_button.note.text()
    for name in ("cancer", "lymphocyte", "stroma"):
        session.project.add_cells(tissue().cells.of(name)[::3][:10], name)
    press(user, session, box, "Score")
    grades = box.scoring.score.grades
    assert (
        grades.cells == pytest.approx(len(tissue().cells.of("cancer")), rel=0.3)
        and grades.cells < everyone.cells
    )
    answers.extend([tmp_path / "cells.csv", tmp_path / "r.html"])
    press(user, session, box, "Export cells")
    assert read_cells(tmp_path / "cells.csv").counts()["1+"] == grades.weak
    press(user, session, shown(qtbot, ReportButton(session)), "Save report")
    assert box.verdict.text() in (tmp_path / "r.html").read_text("utf-8")


def test_phenotypes_feed_the_quadrat_test_and_become_marks(tab, session, qtbot, user, tmp_path):
    open_tissue(session, tmp_path, stain="confocal")
    box = tab.phenotypes
    press(user, session, box, "Measure the cells")
    marker = box.state.channel
    qtbot.keyClicks(box.rule, f"Bright = {marker}+")
    qtbot.keyClick(box.rule, Qt.Key.Key_Return)
    bright = int(box.phenotypes.members["Bright"].sum())
    qtbot.waitUntil(lambda: ["Count: Bright", str(bright)] in box.table.rows)
    assert bright > 5 and "Bright cells" in session.service(QuadratTesting).signals()
    user.press(box, "Make training marks")
    assert session.project.counts()["Bright"] == min(bright, 100)
    box.state.threshold = 1e6
    assert not box.phenotypes.members["Bright"].any()


def test_the_channel_whose_threshold_is_set_is_the_one_shown(tab, session, user, tmp_path):
    open_tissue(session, tmp_path, stain="confocal")
    box, layers = tab.phenotypes, session.service(ImageLayers).layers
    press(user, session, box, "Measure the cells")
    before, (*_, last) = [layer.visible for layer in layers], session.slide.channels
    box.state.channel = last
    box.state.threshold += 1
    assert [at for at, layer in enumerate(layers) if layer.visible] == [0, len(layers) - 1]
    box.hide()
    assert [layer.visible for layer in layers] == before


def test_cells_of_a_part_are_named_so_and_do_not_replace_the_others(tab, session, user, tmp_path, answers):
    def find(area):
        regions.state.area = area
        review.find(regions.polygons(), area, tab.tumour.bar)
        user.wait(session)
        regions.state.area = "Whole image"
        user.wait(session)
        return len(review.slot.value.nuclei)

    open_tissue(session, tmp_path)
    regions, review = session.service(Regions), session.service(CellReview)
    halves = [("Left", outline_of(Window(0, 0, 999, 136))), ("Right", outline_of(Window(0, 136, 999, 999)))]
    session.project.add_named_regions(halves)
    left = find("Left")
    assert "only a part" in tab.tumour.notes.text()
    answers.append(tmp_path / "figures.csv")
    press(user, session, tab.tumour, "Export figures")
    assert set(read_table(tmp_path / "figures.csv").frame()["area"]) == {"Left"}
    assert left < find("Right") == find("Whole image") == find("Left")
    assert "only a part" not in tab.tumour.notes.text()

    regions.state.area = TO_DRAW
    session.service(Pointer).put_down()
    assert regions.state.area == "Whole image"


def test_cells_found_before_the_pixel_size_was_known_are_reported_as_out_of_date(
    tab, session, qtbot, user, tmp_path, answers
):
    session.service(Marking)
    Image.fromarray(tissue().he()).save(tmp_path / "he.png")
    show_image(session, open_slide(tmp_path / "he.png"))
    session.service(CellReview).find((), "Whole image", tab.tumour.bar)
    user.wait(session)
    show_image(session, open_slide(tmp_path / "he.png", 0.5))
    user.wait(session)
    answers.append(tmp_path / "r.html")
    press(user, session, shown(qtbot, ReportButton(session)), "Save report")
    assert "out of date: the pixel size" in (tmp_path / "r.html").read_text("utf-8")


def test_the_tumour_of_an_he_is_drawn_and_exported(tab, session, user, tmp_path, answers):
    open_tissue(session, tmp_path)
    box = tab.tumour
    press(user, session, box, "Find the cells")
    figures = {each.name: each.value for each in box.measures}
    assert figures["Tumour cell share"] == pytest.approx(
        100 * np.mean(tissue().cells.classes == "cancer"), abs=15
    )
    assert 0 < figures["Stromal lymphocytes by area"] < 50 and "tumour" in session.viewer.layers
    answers.append(tmp_path / "areas.geojson")
    press(user, session, box, "Export areas")
    assert "tumour" in {each.name for each in read_annotations(tmp_path / "areas.geojson").outlines}
