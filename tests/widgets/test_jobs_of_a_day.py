"""The jobs that a user comes for, in a real window, with real clicks."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from qtpy.QtCore import QPoint, QSize, Qt

from napari_cfm.base.statistics import balanced_accuracy
from napari_cfm.base.table_writing import write_rows
from napari_cfm.base.tables import read_table
from napari_cfm.project import user_data
from napari_cfm.project.reading import read_cases
from napari_cfm.results.study import open_project
from napari_cfm.widgets.common.parts import Page
from napari_cfm.widgets.controllers.analysis import ON_OPENING
from tests.results.edits import Editor, assert_one_source, fill, make_files
from tests.widgets.afternoon import everything_on
from tests.widgets.synthetic import comparing, headline, open_tissue

CLASS_KEYS = {"cancer": Qt.Key.Key_1, "lymphocyte": Qt.Key.Key_2, "stroma": Qt.Key.Key_3}


def test_ten_ki67_fields_become_a_spreadsheet_with_the_patients_index_in_ten_actions(
    window, user, answers, reference_data, tmp_path
):
    (folder := tmp_path / "fields").mkdir()
    for path in sorted((reference_data / "nuclei" / "ki67").rglob("*.jpg"))[:10]:
        with Image.open(path) as field:
            field.convert("RGB").crop((0, 0, 400, 400)).save(folder / path.name)
    answers.extend([folder, tmp_path / "ki67.xlsx"])
    question = window.images.question
    actions = [
        lambda: user.press(window, "Open folder"),
        lambda: "choose the folder",
        lambda: user.type(question.form["mpp"].native, "0,25"),
        lambda: user.type(question.form["patient"].native, "B-17"),
        lambda: user.press(question, "Apply"),
        lambda: user.press(window, "Analyse all"),
        lambda: user.press(window.table(), "Save table"),
        lambda: "name the file",
    ]
    for action in actions:
        action()
        user.wait(window.session)
    table = pd.read_excel(tmp_path / "ki67.xlsx")
    patient, fields = table.iloc[0], table[1:]
    assert len(actions) <= 10 and len(fields) == 10 and table.columns[2] == "Positive (%)"
    assert (patient["Image"], patient["Region"]) == (
        "Patient B-17",
        "10 images, pooled",
    ) and not question.isVisible()
    assert "rests on only" in "".join(fields["Notes"]) and "rests on only" not in patient["Notes"]
    assert patient["Positive (%)"] == pytest.approx(
        np.average(fields["Positive (%)"], weights=fields["Scored cells"])
    )


def test_a_regions_lymphocyte_density_takes_three_actions_and_follows_its_corners(window, user, tmp_path):
    session = window.session
    open_tissue(window, tmp_path, analyses=True)
    window.show_tab("Images")

    def assert_density(bottom, right):
        user.wait(session)
        found = window.parts.results.image.nuclei.cells.of("lymphocyte")
        count = ((found >= (40, 50)) & (found <= (bottom, right))).all(axis=1).sum()
        card = window.analyse.headline.cards[1]
        assert (card.isVisible(), card.name.text(), window.analyse.region.value) == (
            True,
            "Density: lymphocyte",
            "Region",
        )
        shown = float(card.value.text().split()[0].replace(",", ""))
        assert shown == pytest.approx(count / ((bottom - 40) * (right - 50) / 4e6), rel=0.1)

    user.press(window.toolbar.bar, "Rectangle")
    user.drag(session, (40, 50), (100, 100), (200, 260))
    assert_density(200, 260)
    user.drag(session, (200, 260), (230, 300), (280, 340))
    assert_density(280, 340)
    assert window.parts.regions.region.polygon == pytest.approx(
        np.array([(40, 50), (40, 340), (280, 340), (280, 50)]), abs=1
    )

    user.press(window.toolbar.bar, "Polygon")
    for corner in ((10, 10), (10, 40), (35, 40), (11, 11)):
        user.click_image(session, corner)
    assert window.analyse.region.value == "Region 2" and len(window.parts.regions.region.polygon) == 3
    user.press(window.toolbar.bar, "Brush")
    user.drag(session, (20, 35), (20, 80), (20, 120))
    assert len(window.parts.regions.regions) == 2 and window.parts.regions.region.polygon[:, 1].max() > 120
    user.press(window.toolbar.bar, "Move")
    user.click_image(session, (150, 50))
    assert_density(280, 340)


@pytest.mark.parametrize("stain", ["he", "ki67"])
def test_on_a_laptop_the_headline_and_the_three_buttons_need_no_scrolling(window, user, tmp_path, stain):
    open_tissue(window, tmp_path, 3, stain=stain, analyses=True)
    tab = window.analyse
    assert window.window().size() == QSize(1366, 768) and len(headline(window)) == 3
    places = []
    for title in ("Teach", "Check", "Why here?", "Why here?"):
        user.press(tab, title)
        user.wait(window.session)
        for widget in (*(card.value for card in tab.headline.cards), *tab.buttons.values()):
            assert widget.visibleRegion().boundingRect() == widget.rect()
        assert all(
            each.widget().minimumSizeHint().width() <= each.viewport().width()
            for each in tab.findChildren(Page)
        )
        places.append(tab.buttons["teach"].mapTo(window, QPoint()))
    assert places == places[:1] * 4


def test_the_briefs_path_open_mark_train_compare_and_test(window, user, answers, reference_data, tmp_path):
    session, viewer = window.session, window.session.viewer
    cases = read_cases(reference_data / "breast" / "manifest.csv")
    case = max(cases, key=lambda each: min(len(each.cells.of(name)) for name in CLASS_KEYS))
    user_data.set_preference(ON_OPENING, True)

    def press(parent, text, *dialog_answers):
        answers.extend(dialog_answers)
        user.press(parent, text)
        user.wait(session)

    press(window, "Open images…", [case.image])
    user.type(window.images.question.form["mpp"].native, "0.5")
    user.choose(window.images.question.form["organ"], "Breast")
    press(window, "Apply")
    assert session.slide.mpp == 0.5 and window.analyse.isVisible() and case.name in viewer.title

    # The marks alone train it, so that the starter, which has seen this image, cannot help.
    press(window.toolbar.bar, "Mark")
    teach = window.analyse.teach
    user.press(teach, "Live")
    user.choose(teach.form["builds_on"], "Nothing: my marks only")
    for name, key in CLASS_KEYS.items():
        user.key(session, key)
        for position in case.cells.of(name)[np.linspace(0, len(case.cells.of(name)) - 1, 6).astype(int)]:
            user.click_image(session, position)
    press(teach, "Train")
    assert set(session.project.counts().values()) == {6, 0} and "held-out marks" in teach.accuracy.text()
    for name in ("cancer", "lymphocyte"):
        assert (
            balanced_accuracy(case.cells.classes == name, session.heatmaps[name].at(case.cells.positions))
            > 0.7
        )
        assert window.parts.heatmaps.layers[name].extent.world == pytest.approx(viewer.layers[0].extent.world)

    patients = list({each.patient: each for each in cases[::6]}.values())
    write_rows(
        tmp_path / "list.csv", ["image", "patient", "mpp"], [[str(c.image), c.patient, 0.5] for c in patients]
    )
    compare = comparing(window, "cohort")
    press(compare, "List of images…", tmp_path / "list.csv")
    press(compare, "Table of values…", reference_data / "tables" / "rna_pam50.tsv")
    user.choose(compare.cohort.learning.form["listed"], "ESR1")
    press(compare, "Train marker model")
    assert "chance" in compare.markers.verdict.text() and compare.markers.score.text().startswith(
        "This image scores"
    )
    assert window.parts.heatmaps.shown == ["ESR1"] and np.ptp(session.heatmaps["ESR1"].values) > 0.5

    # The breast set has no IHC, so on to a section that has one. The models go along.
    kidney = reference_data / "ihc" / "rat-kidney"
    window.show_tab("Images")
    press(window, "Open images…", [kidney / "Rat-Kidney_HE.jpg"])
    press(comparing(window), "Open IHC section…", kidney / "Rat-Kidney_PanCytokeratin.jpg")
    assert (
        "ESR1" in session.heatmaps
        and window.parts.sections.ihc.alignment.quality == "good"
        and viewer.canvas.grid.enabled
    )

    press(compare, "Quadrat test")
    press(dock := window.quadrats().test, "Run the test")
    result = dock.columns["IHC"].result
    assert result.names == ("cancer heatmap", "IHC DAB") and np.sum(result.table) > 30
    assert 0 < result.p_shift <= 1 and result.chi2 >= 0 and dock.layers["IHC"].visible
    press(dock, "Save table…", tmp_path / "quadrat.csv")
    assert int(read_table(tmp_path / "quadrat.csv").frame()["both"].iloc[-1]) == result.table[0][0]


def test_an_afternoon_on_three_real_images_survives_a_kill(window, user, reference_data, tmp_path):
    command = [sys.executable, "-m", "tests.widgets.afternoon", reference_data, tmp_path / "project"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        before = json.loads(child.stdout.readline())
        child.kill()
    session, workspace = window.session, window.parts.workspace
    workspace.open_project(tmp_path / "project")
    for image, expected in zip(session.project.images, before, strict=True):
        workspace.go_to(image.id)
        user.wait(session)
        found = everything_on(window)
        assert found.pop("view") == pytest.approx(expected.pop("view"), abs=1)
        assert found == expected
    he, ihc, fluorescence = before
    assert (
        he["heatmaps"]
        and he["figures"]["Count: endothelium"] >= 1
        and he["regions"] == ["Region"]
        and he["quadrats"]
    )
    assert (
        ihc["figures"]["Positive"]
        and ihc["regraded"] == 1
        and any(name.endswith("+") for name in fluorescence["figures"])
    )
    assert not any(each["stale"] for each in before)


@pytest.mark.parametrize("seed", range(2))
def test_after_any_edits_the_panel_shows_what_the_project_holds(window, user, tmp_path, seed):
    make_files(tmp_path)
    parts, session = window.parts, window.session
    parts.workspace.new_project(tmp_path / "project")
    fill(parts.workspace.study(), tmp_path)
    user_data.set_preference(ON_OPENING, bool(seed))
    user.press(window, "Analyse all")
    editor = Editor(parts.workspace.study(), tmp_path, 10 + seed)
    for _ in range(8):
        parts.workspace.go_to(editor.random.choice(session.project.images).id)
        window.open("analyse")
        user.wait(session)
        print(editor.edit())
        parts.results.renew()  # only the panel tells itself of what it analysed
        parts.regions.choose(editor.random.choice(list(parts.regions.choices.values())))
        user.wait(session)
        with open_project(tmp_path / "project", read_only=True) as study:
            pd.testing.assert_frame_equal(window.table().frame, study.table(analyse=False))
            expected = study.results(parts.workspace.image).row(parts.regions.area).figures[:3]
            assert [card.value.text() for card in window.analyse.headline.cards if card.isVisible()] == [
                each.text for each in expected
            ]
            assert [each.out_of_date for each in headline(window).values()] == [
                each.out_of_date for each in expected
            ]
            assert not seed or not any(each.out_of_date for each in expected)
    assert_one_source(editor.study, tmp_path, with_reports=False)
