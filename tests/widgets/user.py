"""Real clicks and keys."""

import time

import numpy as np
from qtpy.QtCore import QEvent, QPoint, QPointF, Qt
from qtpy.QtGui import QMouseEvent
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QAbstractButton, QApplication

from napari_cfm.widgets.common.napari_private import canvas_widget

LEFT, PLAIN = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier


class User:
    def __init__(self, qtbot):
        self.qtbot = qtbot

    def press(self, parent, text):
        """Click the one button or check box under `parent` whose text contains `text`."""
        buttons = [b for b in parent.findChildren(QAbstractButton) if text in b.text().replace("&&", "&")]
        buttons = [b for b in buttons if b.isVisibleTo(parent)] or buttons
        buttons = [b for b in buttons if b.text() == text] or buttons
        assert len(buttons) == 1, f"{text!r} matches {[b.text() for b in buttons]}"
        assert buttons[0].isEnabled(), f"{text!r} is disabled: {buttons[0].toolTip()}"
        QTest.mouseClick(buttons[0], LEFT, pos=QPoint(8, buttons[0].height() // 2))

    def choose(self, dropdown, text):
        """By the keyboard, in its open list."""
        box = dropdown.native
        assert box.findText(text) >= 0, (
            f"{text!r} is not among {[box.itemText(at) for at in range(box.count())]}"
        )
        box.showPopup()
        for key in (Qt.Key.Key_Home, *[Qt.Key.Key_Down] * box.findText(text), Qt.Key.Key_Return):
            QTest.keyClick(box.view(), key)

    def pick(self, menu_button, text):
        """Open a menu, and click the entry that begins with `text`."""
        QTest.mouseClick(menu_button, LEFT)
        menu = menu_button.popup
        [entry] = [each for each in menu.actions() if each.text().startswith(text)]
        assert entry.isEnabled(), text
        QTest.mouseClick(menu, LEFT, pos=menu.actionGeometry(entry).center())

    def type(self, field, text, *keys):
        field.selectAll()
        QTest.keyClicks(field, text)
        for key in keys:
            QTest.keyClick(field, key)

    def wait(self, session, timeout_s=120):
        """Until no job runs, including those that finished jobs start."""
        end, idle = time.monotonic() + timeout_s, 0
        while idle < 2:
            QTest.qWait(5)
            idle = 0 if session.jobs else idle + 1
            assert time.monotonic() < end

    @staticmethod
    def canvas(session):
        return canvas_widget(session.viewer)

    def point(self, session, position):
        """Where an image pixel (row, column) is on the canvas, without the grid."""
        canvas, camera = self.canvas(session), session.viewer.scene.camera
        down, right = (session.to_world(position) - np.array(camera.center[-2:])) * camera.zoom
        return QPoint(round(canvas.width() / 2 + right), round(canvas.height() / 2 + down))

    def click_image(self, session, position, button=LEFT, modifier=PLAIN):
        QTest.mouseClick(self.canvas(session), button, modifier, self.point(session, position))

    def drag(self, session, *positions, modifier=PLAIN):
        canvas, points = self.canvas(session), [self.point(session, each) for each in positions]
        QTest.mousePress(canvas, LEFT, modifier, points[0])
        for point, ahead in zip(points[1:], [*points[2:], points[-1]], strict=True):
            self._pause()
            at, onward = QPointF(point), QPointF(ahead - point)
            for _ in range(3):  # as from a real mouse, some come too soon for napari
                move = QMouseEvent(QEvent.Type.MouseMove, at, at, Qt.MouseButton.NoButton, LEFT, modifier)
                QApplication.sendEvent(canvas, move)
                at = at + onward / max(onward.manhattanLength(), 1)  # on the path, in case napari takes it
        self._pause()
        QTest.mouseRelease(canvas, LEFT, modifier, points[-1])

    @staticmethod
    def _pause():
        """napari drops moves that come faster. On a busy machine, one wait may pass within one redraw."""
        for _ in range(3):
            QTest.qWait(20)

    def key(self, session, key, modifier=PLAIN):
        QTest.keyClick(self.canvas(session), key, modifier)
