import numpy as np
import pandas as pd
import pytest
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QLabel

from napari_cfm.base.statistics import balanced_accuracy
from napari_cfm.samples.synthetic_set import synthetic_set, write_cohort
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.widgets.cohort.inputs import CohortInputs
from napari_cfm.widgets.common.frame_table import Column, ResultsTable
from napari_cfm.widgets.shell.assembly import controllers_of
from tests.widgets.synthetic import comparing, open_tissue, tissue


def click_row(qtbot, table, row):
    where = table.view.visualRect(table.model.index(row, 0)).center()
    qtbot.mouseClick(table.view.viewport(), Qt.MouseButton.LeftButton, pos=where)


def shown(table, column=0):
    return [table.model.index(row, column).data() for row in range(min(table.model.rowCount(), 3))]


@pytest.fixture
def files():
    return synthetic_set()


@pytest.fixture
def tab(panel, user, answers, files):
    tab = comparing(panel, "cohort").cohort
    user.press(tab, "What do the images predict?")
    assert "Choose a list of images" in tab.screening.start_button.note.text()
    choose(tab, user, answers, "List of images", files.manifest)
    return tab


def choose(tab, user, answers, button, path):
    answers.append(path)
    user.press(tab, button)
    user.wait(tab.screening.session)


def test_sixty_thousand_rows_sort_search_and_keep_their_choice(qtbot):
    frame = pd.DataFrame(
        {"feature": [f"gene {index}" for index in range(60_000)], "q": np.linspace(1, 0, 60_000)}
    )
    frame.loc[5, "feature"] = "<b>"
    table, chosen = ResultsTable([Column("feature", "Feature"), Column("q", "q", 60, "{:.2g}")]), []
    qtbot.addWidget(table)
    table.chosen.connect(chosen.append)
    table.show_frame(frame)
    table.show()
    header = table.view.horizontalHeader()
    qtbot.mouseClick(
        header.viewport(), Qt.MouseButton.LeftButton, pos=QPoint(header.sectionPosition(1) + 25, 5)
    )
    assert shown(table) == ["gene 59999", "gene 59998", "gene 59997"]
    click_row(qtbot, table, 1)
    qtbot.keyClick(table.view, Qt.Key.Key_Down)
    qtbot.keyClicks(table.search, "9997")
    assert shown(table) == ["gene 59997", "gene 49997", "gene 39997"]
    assert [index.row() for index in table.view.selectionModel().selectedRows()] == [0]
    assert chosen == [59_998, 59_997]
    table.search.setText("<B")
    assert shown(table) == ["<b>"]
    assert "&lt;b&gt;" in table.model.index(0, 0).data(Qt.ItemDataRole.ToolTipRole)


def test_a_screens_rows_show_their_heatmaps_and_say_what_they_are_worth(
    tab, session, qtbot, user, answers, files, tmp_path
):
    path = tmp_path / "markers.csv"
    path.write_text(files.markers.read_text().replace("Noise", "<b>"))
    choose(tab, user, answers, "Table of values", path)
    assert "30 patients matched" in tab.inputs.table_note.text()
    user.press(tab, "Screen the table")
    user.wait(session)
    screen = tab.screening
    assert shown(screen.table) == ["Marker", "Immune score", "<b>"]
    click_row(qtbot, screen.table, 0)
    user.wait(session)
    assert "Open an image" in screen.verdict.text()
    session.show_slide(make_tissue((256, 256), 3).slide())
    tab.window().show_tab("Compare")
    user.wait(session)
    assert list(session.heatmaps) == ["Marker"]
    assert all(words in screen.verdict.text() for words in ("Marker, over", "q = ", "Better than chance"))
    click_row(qtbot, screen.table, 2)
    user.wait(session)
    assert list(session.heatmaps) == ["<b>"] and not session.project.model_files()
    assert screen.verdict.tone == "warning" and "No better than chance" in screen.verdict.text()
    with_tag = [label for label in tab.findChildren(QLabel) if "<b>" in label.text()]
    assert with_tag and all(label.textFormat() == Qt.TextFormat.PlainText for label in with_tag)

    answers.append(tmp_path / "out")
    user.press(screen, "Export")
    user.wait(session)
    assert (tmp_path / "out" / "results.svg").exists()
    answers.append(tmp_path / "report.html")
    user.pick(tab.report, "Report…")
    user.wait(session)
    report = (tmp_path / "report.html").read_text()
    assert "&lt;b&gt;" in report and "<td><b></td>" not in report
    user.press(screen, "Options")
    assert screen.table.view.isColumnHidden(3)
    user.press(screen, "Monte-Carlo FDR")
    assert not screen.table.view.isColumnHidden(3)
    assert screen.table.model.index(0, 3).data() == f"{screen.result.frame['fdr_monte_carlo'][0]:.2g}"
    choose(tab, user, answers, "Open exported results", tmp_path / "out")
    assert shown(screen.table)[0] == "Marker" and not session.heatmaps

    user.press(tab, "Gene sets")
    (tmp_path / "s.gmt").write_text("SET\t\tA\tB")
    choose(tab, user, answers, "Test gene sets", tmp_path / "s.gmt")
    assert "no set has 10 or more" in tab.screening.session.notice.text

    few = tmp_path / "few.csv"
    few.write_text(
        "image,patient\n" + "".join(f"{case.image},{case.patient}\n" for case in tab.inputs.cases()[:5])
    )
    choose(tab, user, answers, "List of images", few)
    user.press(tab, "Where a marker lives")
    user.press(tab, "Compare with the cell maps")
    user.wait(session)
    assert tab.localisation.table.model.rowCount() == 3 * screen.result.counts()["significant"]


def test_survival_draws_curves_or_says_why_not(tab, session, user, answers, files):
    choose(tab, user, answers, "Table of values", files.clinical)
    session.show_slide(make_tissue((256, 256), 3).slide())
    tab.window().show_tab("Compare")
    user.press(tab, "▸  Survival")
    user.press(tab, "Predict survival")
    user.wait(session)
    assert "Log-rank" in tab.survival.summary.text() and tab.survival.plot.isVisible()
    user.press(tab, "Show survival heatmap")
    user.wait(session)
    assert list(session.heatmaps) == ["shorter survival"]
    tab.survival.state.cut = 1
    user.press(tab, "Predict survival")
    user.wait(session)
    assert "too few events" in tab.screening.session.notice.text and not tab.survival.plot.isVisible()


def test_a_bad_table_leaves_the_last_one_in_place(tab, user, answers, files, tmp_path):
    choose(tab, user, answers, "Table of values", files.markers)
    (tmp_path / "empty.csv").touch()
    choose(tab, user, answers, "Table of values", tmp_path / "empty.csv")
    assert "empty.csv" in tab.screening.session.notice.text
    assert tab.inputs.table.path == files.markers


def test_the_project_remembers_the_list_and_the_table(tab, session, qtbot, user, answers, files):
    project = controllers_of(session.viewer).workspace.project()
    choose(tab, user, answers, "Table of values", files.markers)
    assert project.view["cohort"] == {"manifest": str(files.manifest), "table": str(files.markers)}
    project.view["cohort"]["table"] = str(files.clinical)
    other = CohortInputs(controllers_of(session.viewer).workspace)
    qtbot.addWidget(other)
    other.show()
    user.wait(session)
    assert other.table.path == files.clinical


def test_a_marker_is_learnt_mapped_and_kept_and_noise_is_called_chance(
    panel, session, user, tmp_path, answers
):
    files = write_cohort(tmp_path / "cohort", patients=20, side_px=208)
    open_tissue(panel, tmp_path)
    compare = comparing(panel, "cohort")
    choose(compare.cohort, user, answers, "List of images", files.manifest)
    choose(compare.cohort, user, answers, "Table of values", files.markers)
    user.press(compare, "Train marker model")
    user.wait(session)
    cancer = tissue().cells.classes == "cancer"
    assert (
        balanced_accuracy(
            tissue().has_marker[cancer], session.heatmaps["Marker"].at(tissue().cells.positions[cancer])
        )
        > 0.75
    )
    assert compare.markers.isVisible() and compare.markers.verdict.text().startswith(
        "Marker is predicted better than chance"
    )
    user.choose(comparing(panel, "cohort").cohort.learning.form["listed"], "Noise")
    user.press(compare, "Train marker model")
    user.wait(session)
    assert compare.markers.verdict.tone == "warning" and "No call" in compare.markers.score.text()
    assert len(session.project.model_files()) == 2


def test_a_marker_among_thousands_is_typed(tab, qtbot, user, tmp_path, answers):
    rows = [f"GENE{number},{number},2,3" for number in range(2000)]
    (tmp_path / "genes.csv").write_text("\n".join(["gene,P1,P2,P3", *rows]))
    (tmp_path / "list.csv").write_text("image,patient\na.png,P1\nb.png,P2\nc.png,P3")
    choose(tab, user, answers, "List of images", tmp_path / "list.csv")
    choose(tab, user, answers, "Table of values", tmp_path / "genes.csv")
    assert tab.learning.train_button.note.text() == "Choose a marker."
    qtbot.keyClicks(tab.learning.form["typed"].native, "gene1999")
    assert tab.learning.marker == "GENE1999" and tab.learning.train_button.button.isEnabled()
