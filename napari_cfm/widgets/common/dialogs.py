"""Modal questions."""

import re
from pathlib import Path

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QFileDialog, QInputDialog, QMessageBox, QWidget

from napari_cfm.slides.folders import IMAGE_SUFFIXES
from napari_cfm.slides.unreadable import UNREADABLE_SUFFIXES


class Dialogs:
    """Every modal question goes through the one `dialogs`, where tests answer it."""

    def __init__(self) -> None:
        self._folder = Path.home()

    def open_file(self, title: str, kinds: str = "") -> Path | None:
        """`kinds` is a Qt filter, such as "Models (*.cfm)"."""
        return self._chosen(QFileDialog.getOpenFileName(*self._start(title), kinds)[0])

    def open_image(self, title: str) -> Path | None:
        return self.open_file(title, image_filter())

    def open_files(self, title: str, kinds: str = "") -> list[Path]:
        names = QFileDialog.getOpenFileNames(*self._start(title), kinds)[0]
        return [path for name in names if (path := self._chosen(name))]

    def save_file(self, title: str, name: str, kinds: str = "") -> Path | None:
        """`name` is the suggestion; its ending is added where the user types none."""
        path = self._chosen(QFileDialog.getSaveFileName(*self._start(title, name), kinds)[0])
        if path is None or path.suffix:
            return path
        path = path.with_name(path.name + Path(name).suffix)
        return path if not path.exists() or self.confirm(f"Replace {path.name}?", "Replace") else None

    def folder(self, title: str) -> Path | None:
        return self._chosen(QFileDialog.getExistingDirectory(*self._start(title)))

    def confirm(self, question: str, action: str = "OK") -> bool:
        box = QMessageBox(QApplication.activeWindow())
        box.setWindowTitle("napari-cfm")
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.setText(question)
        accept = box.addButton(action, QMessageBox.ButtonRole.AcceptRole)
        box.addButton(QMessageBox.StandardButton.Cancel)
        box.exec()
        return box.clickedButton() is accept

    def text(self, question: str, suggestion: str = "") -> str | None:
        answer, is_given = QInputDialog.getText(
            QApplication.activeWindow(), "napari-cfm", question, text=suggestion
        )
        return answer if is_given else None

    def choice(self, question: str, options: list[str]) -> str | None:
        answer, is_given = QInputDialog.getItem(
            QApplication.activeWindow(), "napari-cfm", question, options, editable=False
        )
        return answer if is_given else None

    def _start(self, title: str, name: str = "") -> tuple[QWidget | None, str, str]:
        return (
            QApplication.activeWindow(),
            title,
            str(self._folder / re.sub(r'[<>:"/\\|?*\x00-\x1f]', "-", name)),
        )

    def _chosen(self, name: str) -> Path | None:
        if not name:
            return None
        self._folder = Path(name).parent
        return Path(name)


def image_filter() -> str:

    endings = " ".join(f"*{ending} *{ending.upper()}" for ending in IMAGE_SUFFIXES + UNREADABLE_SUFFIXES)
    return f"Images and slides ({endings});;All files (*)"


dialogs = Dialogs()
