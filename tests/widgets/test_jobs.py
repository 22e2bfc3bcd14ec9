import threading

import pytest
from qtpy.QtCore import Qt

from napari_cfm.base.errors import CfmError
from napari_cfm.widgets.common.jobs import Refresher, Runner
from napari_cfm.widgets.common.parts import Button, Label, column
from tests.widgets.synthetic import said


@pytest.fixture
def bar(panel):
    return Runner(panel.session)


def endless(progress):
    while True:
        progress(0.5, "Working")
        threading.Event().wait(0.001)


def test_work_runs_elsewhere_and_results_arrive_in_order_on_the_main_thread(bar, session, user):
    def work(progress):
        yield 1
        yield 2
        return threading.current_thread()

    seen = []

    def receive(value):
        seen.append((value, threading.current_thread()))

    bar.run("Working", work, receive, on_partial=receive)
    assert bar.busy
    user.wait(session)
    values, threads = zip(*seen, strict=True)
    assert values[:2] == (1, 2) and values[2] is not threading.main_thread()
    assert set(threads) == {threading.main_thread()}
    assert not bar.busy and not session.activities


def test_cancel_stops_the_work(bar, panel, session, user):
    results = []
    bar.run("Working", endless, results.append)
    user.press(panel.footer, "Cancel")
    user.wait(session)
    assert not results and not bar.busy


def test_a_result_never_lands_on_the_next_image(bar, session, user):
    results = []
    bar.run("Working", lambda progress: 1, results.append).join()
    session.show_slide(None)
    user.wait(session)
    assert not results and not bar.busy


def test_a_replaced_job_does_not_end_its_successor(bar, session, qtbot):
    first = bar.run("First", endless)
    bar.run("Second", endless)
    qtbot.waitUntil(lambda: first not in session.jobs)
    assert bar.busy


def test_bad_input_is_shown_as_plain_text(bar, panel, session, user):
    def work(progress):
        raise CfmError("<b>.png: not an image.")

    bar.run("Working", work)
    user.wait(session)
    assert panel.footer.notice.text() == "<b>.png: not an image."
    assert panel.footer.notice.textFormat() == Qt.TextFormat.PlainText and panel.footer.notice.isVisible()


def test_a_button_says_what_it_waits_for_and_what_went_wrong(panel, user):
    def refuse():
        raise CfmError("Give its pixel size (--mpp).")

    button = Button("Train", refuse)
    panel.layout().addWidget(button)
    button.wait_for("Mark cells first.")
    assert not button.button.isEnabled() and button.note.text() == "Mark cells first."
    button.wait_for(None)
    user.press(button, "Train")
    assert (said(panel), panel.footer.notice.tone) == ("Give its pixel size.", "error")


def test_a_label_filled_before_it_is_placed_shows(qtbot):
    filled, empty = Label(), Label()
    filled.say("Ready")
    holder = column(filled, empty)
    qtbot.addWidget(holder)
    holder.show()
    assert filled.isVisible() and not empty.isVisible()


def test_a_refresher_meets_all_requests_of_a_burst_with_one_more_run(session, user):
    asked, shown, go_on = [1], [], threading.Event()
    refresher = Refresher(
        session, lambda: lambda _, latest=asked[-1]: go_on.wait(30) and latest, shown.append
    )
    refresher.request()
    user.qtbot.wait(20)
    for number in (2, 3, 4):
        asked.append(number)
        refresher.request()
    go_on.set()
    user.wait(session)
    assert shown == [1, 4]
