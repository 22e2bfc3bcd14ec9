import numpy as np
from qtpy.QtCore import Qt

from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.slides.open import open_slide
from napari_cfm.widgets.shell.panel import QuadratDock
from tests.spots.synthetic import section, write_section
from tests.widgets.synthetic import comparing, said


def test_spots_are_opened_searched_learnt_from_checked_and_kept(
    panel, session, qtbot, user, tmp_path, answers
):
    def press(parent, text):
        user.press(parent, text)
        user.wait(session)

    compare, workspace = comparing(panel, "markers"), panel.parts.workspace
    box = compare.measurements
    for seed in (0, 1):
        image, table = write_section(tmp_path, seed)
        session.show_slide(open_slide(image))
        answers.append(table)
        press(comparing(panel, "markers"), "Open spots")
    user.type(box.form["genes"].native, "nope", Qt.Key.Key_Return)
    assert "no gene 'nope'" in box.problem.text()
    press(box, "Rank all genes")
    box.genes.view.selectRow(0)
    assert "MARK, measured" in session.viewer.layers and not box.problem.text()
    panel.parts.analyser.start()
    press(box, "Learn it")
    assert "unproven for others" in compare.markers.verdict.text() and panel.parts.heatmaps.shown == ["MARK"]
    press(box, "Beside the shown heatmap")
    assert (
        len({pane.rendering.evidence_colours for pane in panel.parts.views.panes})
        == 1
        < len(panel.parts.views.panes)
    )
    press(box, "Check the shown heatmap")
    assert (
        box.agreement.target == "MARK"
        and "follows MARK" in box.verdict.text()
        and "a copy that learnt without it" in box.verdict.text()
    )
    workspace.go_to(session.project.images[0].id)
    user.wait(session)
    assert panel.parts.spots.spots.source == "spots0.csv" and not box.verdict.isVisible()
    workspace.go_to(session.project.images[1].id)
    user.wait(session)
    assert box.verdict.isVisible() and "follows MARK" in box.verdict.text()
    answers.append(tmp_path / "r.html")
    user.pick(panel.analyse.save_menu, "Report…")
    user.wait(session)
    assert "follows MARK" in (tmp_path / "r.html").read_text("utf-8")

    qtbot.addWidget(dock := QuadratDock(session.viewer))
    dock.show()
    press(dock, "Run the test")
    assert dock.test.columns["IHC"].result.names == ("cancer heatmap", "MARK spots")

    session.show_slide(session.slide.with_options(mpp=0.6))
    user.wait(session)
    panel.parts.heatmaps.show_only("MARK")
    press(box, "Check the shown heatmap")
    assert "out of date" in box.verdict.text() and "Make it again" in said(panel)
    press(cohort := comparing(panel, "cohort").cohort, "Which cells carry")
    press(cohort, "Find the telling cells")
    assert "densest on cancer" in cohort.marker_cells.summary.text()


def test_a_marker_is_learnt_from_aligned_ihc_and_checked_against_it(panel, session, user, tmp_path, answers):
    for seed in (0, 1):
        session.show_slide(open_slide(write_section(tmp_path, seed)[0]))
        write_image(path := tmp_path / f"ihc{seed}.ome.tif", np.rot90(section(seed)[0].ihc("marker")))
        answers.append(path)
        user.press(comparing(panel), "Open IHC section")
        user.wait(session)
    box = comparing(panel, "markers").measurements
    assert box.state.source == "ihc" and not box.rank_button.isVisible()
    user.type(box.form["marker"].native, "p53")
    for button in ("Learn it", "Check the shown heatmap"):
        user.press(box, button)
        user.wait(session)
    assert "p53" in session.heatmaps and "follows" in box.verdict.text() and box.agreement.r > 0.5


def test_images_are_paired_with_a_folder_and_only_one_marker_is_learnt(
    panel, session, user, tmp_path, answers
):
    (folder := tmp_path / "ihc").mkdir()
    for seed, name in ((0, "b_cd8"), (1, "a")):
        session.show_slide(open_slide(write_section(tmp_path, seed)[0]))
        write_image(folder / f"{name}.ome.tif", section(seed)[0].ihc("marker"))
    user.wait(session)
    user.choose((box := comparing(panel, "markers").measurements).form["source"], "By the IHC section")
    answers.append(folder)
    user.press(box, "Pair with a folder")
    user.wait(session)
    assert [session.project.linked_file("ihc", each.id).name[0] for each in session.project.images] == [
        "b",
        "a",
    ]
    user.type(box.form["marker"].native, "p53", Qt.Key.Key_Return)
    user.press(box, "Learn it")
    user.wait(session)
    card = comparing(panel, "markers").markers.model.card
    assert card.trained_on.images == ("he1.ome.tif",) and "cd8 (1)" in card.notes[-1]
    panel.parts.workspace.go_to(session.project.images[0].id)
    user.wait(session)
    assert box.form["marker"].value == "cd8"
