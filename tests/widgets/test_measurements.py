import numpy as np
from qtpy.QtCore import Qt

from napari_cfm.samples.synthetic_set import write_image
from napari_cfm.slides.open import open_slide
from napari_cfm.widgets.cohort.marker_step import MarkerStep
from napari_cfm.widgets.cohort.tab import CohortTab
from napari_cfm.widgets.ihc.step import IhcStep
from napari_cfm.widgets.ihc.views import Views
from napari_cfm.widgets.images.layers import show_image
from napari_cfm.widgets.marking.controller import Marking
from napari_cfm.widgets.quadrat.report_button import ReportButton
from napari_cfm.widgets.shell.workspace import Workspace
from tests.spots.synthetic import section, write_section
from tests.widgets.synthetic import shown


def test_spots_are_opened_searched_learnt_from_checked_and_kept(session, qtbot, user, tmp_path, answers):
    def press(parent, text):
        user.press(parent, text)
        user.wait(session)

    def enter(text):
        (field := box.form["genes"].native).selectAll()
        qtbot.keyClicks(field, text)
        qtbot.keyClick(field, Qt.Key.Key_Return)

    session.service(Marking)
    step = shown(qtbot, MarkerStep(session))
    press(step, "From spots or IHC")
    box = step.measurements
    for seed in (0, 1):
        image, table = write_section(tmp_path, seed)
        show_image(session, open_slide(image))
        answers.append(table)
        press(box, "Open spots")
    enter("nope")
    assert "no gene 'nope'" in box.problem.text()
    press(box, "Rank all genes")
    box.genes.view.selectRow(0)
    assert "MARK, measured" in session.viewer.layers and not box.problem.text()
    press(box, "Learn it")
    assert "unproven for others" in step.verdict.text() and "MARK" in session.heatmaps
    press(box, "side by side")
    assert len(session.service(Views).panes) == 2
    press(box, "Check the heatmap")
    assert "follows MARK" in box.verdict.text() and "no test of it" in box.verdict.text()
    session.service(Workspace).go_to(session.project.images[0].id)
    user.wait(session)
    assert box.spots.source == "spots0.csv" and not box.verdict.isVisible()
    session.service(Workspace).go_to(session.project.images[1].id)
    user.wait(session)
    assert box.verdict.isVisible() and "follows MARK" in box.verdict.text()
    answers.append(tmp_path / "r.html")
    press(shown(qtbot, ReportButton(session)), "Save report")
    assert "follows MARK" in (tmp_path / "r.html").read_text("utf-8")
    show_image(session, session.slide.with_options(mpp=0.6))
    user.wait(session)
    press(box, "Check the heatmap")
    assert "out of date" in box.stale.label.text() and "Make it again" in box.bar.status.text()

    cells = (tab := shown(qtbot, CohortTab(session))).marker_cells
    press(tab, "Find the telling cells")
    assert "densest on cancer" in cells.summary.text()


def test_a_marker_is_learnt_from_aligned_ihc_and_checked_against_it(session, qtbot, user, tmp_path, answers):
    session.service(Marking)
    ihc, step = shown(qtbot, IhcStep(session)), shown(qtbot, MarkerStep(session))
    for seed in (0, 1):
        show_image(session, open_slide(write_section(tmp_path, seed)[0]))
        write_image(path := tmp_path / f"ihc{seed}.ome.tif", np.rot90(section(seed)[0].ihc("marker")))
        answers.append(path)
        user.press(ihc, "Open IHC section")
        user.wait(session)
    user.press(step, "From spots or IHC")
    box = step.measurements
    assert box.state.source == "ihc" and not box.rank_button.isVisible()
    (field := box.form["marker"].native).selectAll()
    qtbot.keyClicks(field, "p53")
    for button in ("Learn it", "Check the heatmap"):
        user.press(box, button)
        user.wait(session)
    assert "p53" in session.heatmaps and "follows" in box.verdict.text() and box.agreement.r > 0.5
