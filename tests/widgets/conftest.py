"""Fixtures for widgets. Prefer `panel` (no canvas, quick); `window` draws for real."""

import gc
import logging
from collections import deque

import pytest
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

from napari_cfm.project import user_data
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.session import session_for
from napari_cfm.widgets.controllers.analysis import ON_OPENING
from napari_cfm.widgets.shell.launch import make_room
from napari_cfm.widgets.shell.panel import Panel, dock_panel
from tests.widgets.user import User


@pytest.fixture(autouse=True)
def fresh_user_folder(tmp_path_factory, monkeypatch):
    """No test reopens the project of the one before."""
    monkeypatch.setenv("CFM_DATA_DIR", str(tmp_path_factory.mktemp("user")))
    user_data.set_preference(ON_OPENING, False)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_teardown(item):
    """A widget of ours that outlives its test has leaked."""
    result = yield
    for collects in (False, True):
        if collects:
            gc.collect()
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
        leaked = [
            each for each in QApplication.topLevelWidgets() if type(each).__module__.startswith("napari_cfm")
        ]
        if not leaked:
            return result
    for each in leaked:
        each.deleteLater()
    pytest.fail(f"leaked widgets: {leaked}")


@pytest.fixture(autouse=True)
def no_unexpected_errors(caplog):
    """A job turns a crash into a message for the user; here it fails the test."""
    yield
    crashes = [r for r in caplog.get_records("call") if r.name == "napari_cfm" and r.levelno >= logging.ERROR]
    assert not crashes, logging.Formatter().format(crashes[0])


@pytest.fixture(autouse=True)
def answers(monkeypatch):
    """What the user will answer to the next dialogs: `answers.append(path)`. No dialog ever opens."""
    queue = deque()

    def answer(title, *_, **__):
        assert queue, f"unexpected dialog: {title}"
        return queue.popleft()

    for name in ("open_file", "open_files", "save_file", "folder", "confirm", "text", "choice"):
        monkeypatch.setattr(dialogs, name, answer)
    return queue


@pytest.fixture
def session(qtbot):
    from napari.components import ViewerModel

    session = session_for(ViewerModel())
    yield session
    session.close()


@pytest.fixture
def window_session(make_napari_viewer, qtbot):
    viewer = make_napari_viewer(show=True)
    viewer.window.resize(1366, 768)
    session = session_for(viewer)
    yield session
    session.close()


@pytest.fixture
def panel(session, qtbot):
    qtbot.addWidget(panel := Panel(session.viewer), before_close_func=lambda _: session.close())
    panel.resize(400, 1400)
    panel.show()
    return panel


@pytest.fixture
def window(window_session):
    panel = dock_panel(window_session.viewer)
    make_room(panel)
    window_session.viewer.window.resize(1366, 768)
    return panel


@pytest.fixture
def user(qtbot):
    return User(qtbot)
