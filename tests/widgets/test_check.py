import numpy as np
import pytest
from qtpy.QtCore import Qt
from scipy.spatial import KDTree

from tests.widgets.synthetic import headline, open_tissue, tissue, visible


def checking_in(panel, user):
    user.press(panel.analyse, "Check")
    user.wait(panel.session)
    return panel.analyse.check


def test_mending_every_square_with_real_clicks_gives_the_true_figure(window, user, tmp_path, answers):
    session, truth = window.session, tissue().cells
    open_tissue(window, tmp_path, analyses=True)
    assert window.analyse.headline.cards[0].check.text() == "not checked"
    check, widths = checking_in(window, user), []
    while check.index is not None:
        assert visible(session) == ["square", "cells of the square"] or "drawing" in visible(session)
        for position, name in zip(check.cells.positions, check.cells.classes, strict=True):
            true = truth.classes[KDTree(truth.positions).query(position)[1]]
            if (true == "cancer") != (name == "cancer"):
                user.key(session, Qt.Key.Key_1 if true == "cancer" else Qt.Key.Key_4)
                user.click_image(session, position)
        user.key(session, Qt.Key.Key_Return)
        user.key(session, Qt.Key.Key_Return)  # too soon: no square may pass unseen
        user.wait(session)
        if checked := headline(window)["Tumour cell share"].checked:
            widths.append(checked.high - checked.low)
            assert checked.squares == 4 + len(widths) and "checked in" in check.verdict.text()
    figure, true_share = headline(window)["Tumour cell share"], 100 * np.mean(truth.classes == "cancer")
    assert widths[0] > widths[len(widths) // 2] > widths[-1] == 0 and "Every square" in check.task.text()
    assert abs(figure.checked.value - true_share) < 2 < abs(figure.value - true_share)
    answers.append(tmp_path / "report.html")
    user.pick(window.analyse.save_menu, "Report…")
    user.wait(session)
    assert figure.check_text in (tmp_path / "report.html").read_text("utf-8")


def test_missed_and_false_cells_are_mended_and_a_marked_square_is_never_asked(window, user, tmp_path):
    session = window.session
    open_tissue(window, tmp_path, analyses=True)
    check = checking_in(window, user)
    index, cells = check.index, check.cells
    square = check.checking.squares.window(index)
    places = np.argwhere(np.ones(square.shape))[::7] + square[:2]
    places = places[((places > np.add(square[:2], 3)) & (places < np.subtract(square[2:], 3))).all(axis=1)]
    missed = places[KDTree(cells.positions).query(places)[0].argmax()]
    user.click_image(session, cells.positions[0], Qt.MouseButton.RightButton)
    user.press(check.keys, "lymphocyte")
    user.click_image(session, missed)
    user.click_image(session, np.subtract(square[:2], 15))
    user.press(check, "next square")
    user.wait(session)
    second = check.index
    user.press(check, "Back")
    user.wait(session)
    assert (
        check.index == index != second and len(check.cells) == len(cells) and not len(session.project.cells())
    )
    assert (
        check.cells.positions[-1] == pytest.approx(missed, abs=0.5)
        and check.cells.classes[-1] == "lymphocyte"
    )
    user.press(check, "next square")
    user.wait(session)
    session.project.add_cells([np.add(check.checking.squares.window(second)[:2], 5)], "cancer")
    user.wait(session)
    assert check.index not in (index, second)


def test_a_patients_fields_are_checked_as_one(panel, user, tmp_path):
    session = panel.session
    for seed in (5, 6):
        open_tissue(panel, tmp_path, seed=seed, stain="ki67", analyses=True)
    session.project.set_patient([each.id for each in session.project.images], "7")
    check, seen = checking_in(panel, user), []
    user.choose(check.form["of_patient"], "All 2 images of this patient")
    for _ in range(8):
        user.wait(session)
        seen.append((session.slide.name, check.index))
        user.press(check, "next square")
    for square in reversed(seen):
        user.wait(session)
        user.press(check, "Back")
        user.wait(session)
        assert (session.slide.name, check.index) == square
    table = panel.table()
    user.wait(session)
    patient = table.frame.iloc[0]
    assert (
        len(dict(seen)) == 2
        and "checked in 8 squares" in check.verdict.text()
        and "8 squares" in patient["Checked"]
    )
    assert (
        patient["Positive (%), checked: from"]
        < patient["Positive (%)"]
        < patient["Positive (%), checked: to"]
    )
