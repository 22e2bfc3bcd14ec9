"""The Analyse tab's figures, their settings, and what is saved of them."""

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from qtpy.QtCore import QPoint, Qt

from napari_cfm.annotations.exchange import read_annotations, read_cells, write_areas
from napari_cfm.annotations.regions import outline_of
from napari_cfm.base import cache
from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.files import read_heatmap
from napari_cfm.slides.slide import Slide
from tests.widgets.synthetic import headline, open_tissue, tissue, unfolded, visible


def save(panel, user, answers, text, path):
    answers.append(path)
    user.pick(panel.analyse.save_menu, text)
    user.wait(panel.session)


def test_figures_are_out_of_date_until_they_are_made_again(panel, user, tmp_path, answers):
    session, view = panel.session, panel.analyse.headline
    open_tissue(panel, tmp_path)
    assert not headline(panel) and not session.heatmaps
    user.press(view, "Analyse")
    user.wait(session)
    first = headline(panel)["Density: lymphocyte"].value
    panel.parts.analyser.runner.stop()
    panel.parts.opener.change(mpp=0.45)
    user.wait(session)
    assert "the pixel size changed" in view.cards[
        0
    ].check.text() and "out of date" in panel.parts.heatmaps.title("cancer")
    save(panel, user, answers, "Report…", tmp_path / "r.html")
    assert "out of date: the pixel size" in (tmp_path / "r.html").read_text("utf-8")
    user.press(view, "Analyse")
    user.wait(session)
    assert not headline(panel)["Density: lymphocyte"].out_of_date and not panel.parts.heatmaps.stale
    assert headline(panel)["Density: lymphocyte"].value == pytest.approx(first / 0.81, rel=0.15)


def test_all_figures_follow_corrections_and_are_saved_as_they_are_shown(panel, user, tmp_path, answers):
    session = panel.session
    open_tissue(panel, tmp_path, 2, analyses=True)
    box = unfolded(panel, "figures")
    session.project.add_cells(tissue().cells.of("cancer")[-3:], "=1+1")
    session.project.add_named_regions([("Edge", outline_of(Window(0, 0, 999, 20)))], True)
    user.wait(session)
    shown = dict(box.table.rows)
    assert "tumour" in session.viewer.layers and "left out (Edge)" in " ".join(
        headline(panel)["Tumour cell share"].caveats
    )
    for text, name in (("Figures", "f.csv"), ("Cells", "cells.csv"), ("The tumour's areas", "areas.geojson")):
        save(panel, user, answers, text, tmp_path / name)
    figures, cells = (pd.read_csv(tmp_path / name, encoding="utf-8-sig") for name in ("f.csv", "cells.csv"))
    assert (
        figures["Count: all cells"][0] == len(cells) == int(shown["Count: all cells"])
        and int(shown["Count: =1+1"]) > 0
    )
    assert (cells["confidence"].isna() == (cells["source"] == "marked")).all()
    assert "tumour" in {each.name for each in read_annotations(tmp_path / "areas.geojson").outlines}


def test_thresholds_hold_for_the_project_unless_an_image_departs(panel, qtbot, user, tmp_path, answers):
    session, workspace = panel.session, panel.parts.workspace
    open_tissue(panel, tmp_path, stain="marker", analyses=True)
    box = unfolded(panel, "score")

    def choose(form, name, text):
        user.choose(form[name], text)
        user.wait(session)
        return headline(panel)["Positive"]

    figure = choose(box.what, "compartment", "The nucleus")
    assert figure.value == 0 and "not nuclear" in panel.analyse.headline.cards[0].caveat.text()
    assert choose(box.what, "compartment", "The cytoplasm").value > 5
    qtbot.mouseClick(box.histogram, Qt.MouseButton.LeftButton, pos=QPoint(box.histogram.width() // 4 - 6, 20))
    user.wait(session)
    assert workspace.recipe.ihc.thresholds[0] == pytest.approx(0.28, abs=0.03)
    user.press(box, "For this image only")
    box.grading["weak"].value = 1.4
    user.wait(session)
    figure = headline(panel)["Positive"]
    assert (
        (box.state.strong, figure.value) == (1.4, 0)
        and "departs" in figure.source
        and workspace.recipe.ihc.thresholds[0] < 1
    )
    user.press(box, "For this image only")
    box.more["field_size"].value, box.more["shows_density"].value = 30, True
    everyone = choose(box.what, "counted", "All cells")
    assert box.hotspot.text().endswith("of 30 cells.") and {"hotspot", "density", "scored nuclei"} <= set(
        visible(session)
    )
    assert choose(box.what, "counted", "Tumour cells").value > everyone.value
    save(panel, user, answers, "Cells", tmp_path / "cells.csv")
    assert read_cells(tmp_path / "cells.csv").counts()["1+"] == box.score.grades.weak


def test_phenotypes_show_their_channel_feed_the_quadrat_test_and_become_marks(panel, qtbot, user, tmp_path):
    session = panel.session
    open_tissue(panel, tmp_path, stain="confocal", analyses=True)
    box, layers = unfolded(panel, "phenotypes"), panel.parts.images.layers
    user.type(box.rule, f"Bright = {box.state.channel}+", Qt.Key.Key_Return)
    user.wait(session)
    bright = int(box.phenotypes.members["Bright"].sum())
    assert (
        bright > 5
        and "Share: Bright" in headline(panel)
        and "Bright cells" in panel.parts.results.image.signals({})
    )
    user.press(box, "Make training marks")
    assert session.project.counts()["Bright"] == min(bright, 100)
    box.form["threshold"].value = 1e6
    user.wait(session)
    assert headline(panel)["Share: Bright"].value == 0
    user.choose(box.form["channel"], session.slide.channels[-1])
    assert [at for at, layer in enumerate(layers) if layer.visible] == [0, len(layers) - 1]
    panel.open("teach")
    assert all(layer.visible for layer in layers)


def test_regions_are_imported_renamed_and_left_out(panel, user, tmp_path, answers):
    session, menu = panel.session, panel.analyse.region_menu
    open_tissue(panel, tmp_path)
    square = np.array([[20, 20], [20, 200], [200, 200], [200, 20.0]])
    write_areas(tmp_path / "areas.geojson", [("Tumour", square), ("Ignore*", square / 2)])
    answers.extend([tmp_path / "areas.geojson", "<b>Edge"])
    user.pick(menu, "Import")
    user.wait(session)
    user.choose(panel.analyse.region, "Tumour")
    user.pick(menu, "Rename")
    assert [(each.name, each.is_excluded) for each in session.project.named_regions()] == [
        ("<b>Edge", False),
        ("Ignore*", True),
    ]
    user.pick(menu, "Leave it out")
    assert (
        panel.analyse.region.current_choice == "<b>Edge (left out)"
        and panel.parts.regions.area == "Whole image"
    )
    user.pick(menu, "Delete it")
    assert panel.analyse.region.value == "Whole image" and len(session.project.named_regions()) == 1


def test_on_a_whole_slide_the_chosen_region_comes_first_and_the_view_is_mapped_after_teaching(
    panel, user, tmp_path, monkeypatch
):
    monkeypatch.setattr(Slide, "is_whole_slide", True)
    session, parts = panel.session, panel.parts
    open_tissue(panel, tmp_path, 4)
    session.project.add_named_regions([("Left", outline_of(Window(0, 0, 999, 136)))])
    user.choose(panel.analyse.region, "Left")
    user.wait(session)
    left = headline(panel)["Tumour cell share"].parts[1]
    user.choose(panel.analyse.region, "Whole image")
    user.wait(session)
    assert headline(panel)["Tumour cell share"].parts[1] == left and not session.heatmaps
    assert "Only a part" in " ".join(headline(panel)["Tumour cell share"].caveats)
    user.press(panel.analyse.headline, "Analyse")
    user.wait(session)
    first = session.heatmaps["cancer"]
    assert headline(panel)["Tumour cell share"].parts[1] > 2 * left and list(parts.heatmaps.layers) == [
        "cancer"
    ]
    session.look_at((100, 100), 60)
    panel.analyse.trainer.train()
    user.wait(session)
    assert session.heatmaps["cancer"] is first and parts.heatmaps.title("cancer").endswith("(in view)")
    assert not headline(panel)["Tumour cell share"].out_of_date
    user.press(unfolded(panel, "heatmaps"), "Map the whole slide")
    user.wait(session)
    assert parts.heatmaps.title("cancer") == "Evidence for cancer" and session.heatmaps["cancer"] is not first


def test_parts_are_removed_from_the_tissue_and_that_is_saved(window, user, tmp_path):
    session, box = window.session, window.analyse.folds["tissue"]
    open_tissue(window, tmp_path)
    user.press(box, "Usable tissue")
    user.press(box, "Remove a part")
    user.drag(session, (50, 50), (50, 150), (150, 150), (150, 50))
    user.wait(session)
    [(name, area)] = box.areas.rows
    assert name == "Left out: removed by you" and float(area.split()[0]) == pytest.approx(0.0025, rel=0.1)
    assert len(session.project.image().options["tissue_edits"]) == 1 and "tissue map" in visible(session)
    user.press(box, "Take back")
    user.wait(session)
    assert not box.areas.rows and "tissue_edits" not in session.project.image().options


def test_a_click_in_the_table_goes_to_that_image_and_region(panel, qtbot, user, tmp_path):
    session = panel.session
    open_tissue(panel, tmp_path, seed=6)
    session.project.add_named_regions([("Nest", outline_of(Window(40, 40, 140, 160)))])
    open_tissue(panel, tmp_path)
    panel.show_tab("Images")
    user.press(panel.images, "Analyse all")
    user.wait(session)
    dock = panel.table()
    assert dock.frame["Region"].tolist() == ["Whole image", "Nest", "Whole image"] and session.heatmaps
    assert "If breast: Tumour cell share" in panel.images.model.index(0, 0).data()
    where = dock.table.view.visualRect(dock.table.model.index(1, 0)).center()
    qtbot.mouseClick(dock.table.view.viewport(), Qt.MouseButton.LeftButton, pos=where)
    user.wait(session)
    assert (session.slide.name, panel.parts.regions.chosen) == ("he 6.ome.tif", "Nest")
    assert session.to_image(session.viewer.scene.camera.center) == pytest.approx((90, 100), abs=1)


def test_heatmaps_are_saved_and_opened_again(panel, user, answers, tmp_path):
    session = panel.session
    open_tissue(panel, tmp_path, analyses=True)
    save(panel, user, answers, "Heatmaps", tmp_path)
    save(panel, user, answers, "The heatmap as a picture", tmp_path / "figure.png")
    assert read_heatmap(tmp_path / "he 5.lymphocyte.ome.tif").values == pytest.approx(
        session.heatmaps["lymphocyte"].values, abs=1e-3
    )
    with Image.open(tmp_path / "figure.png") as figure:
        assert figure.width > 1000
    open_tissue(panel, tmp_path, seed=6)
    panel.parts.opener.open(tmp_path / "he 5.cancer.ome.tif")
    user.wait(session)
    assert list(session.heatmaps) == ["cancer"] and visible(session) == ["cancer heatmap"]


def test_the_cache_is_cleared_and_limited(panel, user, qtbot, tmp_path, monkeypatch):
    monkeypatch.setenv("CFM_CACHE_DIR", str(tmp_path / "cache"))
    open_tissue(panel, tmp_path, seed=7, analyses=True)
    assert cache.size_bytes() > 0
    user.press(box := unfolded(panel, "heatmaps"), "Clear cache")
    user.wait(panel.session)
    qtbot.keyClick(box.cache.limit.native, Qt.Key.Key_Down)
    user.wait(panel.session)
    assert (cache.size_bytes(), cache.limit_bytes()) == (0, 10 * cache.GB)
