"""The manual, in a window of its own. It ships with the package, so it needs no network."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from qtpy.QtCore import Qt, QUrl
from qtpy.QtWidgets import QDialog, QPushButton, QTextBrowser, QWidget

from napari_cfm.widgets.common.parts import column, row

_PACKAGE = Path(__file__).parents[2]


def manual_folder() -> Path:
    """In a checkout, the pages lie beside the package."""
    return next(each for each in (_PACKAGE / "manual", _PACKAGE.parent) if (each / "docs").is_dir())


class Manual(QDialog):
    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("napari-cfm: the manual")
        self.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
        self.pages = QTextBrowser()
        self.pages.setOpenExternalLinks(True)
        self.pages.setStyleSheet("background: white; color: black; font-size: 14px;")
        back, contents = QPushButton("Back"), QPushButton("All pages")
        back.clicked.connect(self.pages.backward)
        contents.clicked.connect(lambda: self.open_page("README.md"))
        self.pages.sourceChanged.connect(self._fit_pictures)
        self.pages.sourceChanged.connect(self._go_to_heading)
        column(row(back, contents), self.pages, on=self)
        self.resize(960, 680)
        self.open_page("docs/tutorial.md")

    def open_page(self, name: str) -> None:
        self.pages.setSource(QUrl.fromLocalFile(str(manual_folder() / name)))

    def _fit_pictures(self) -> None:
        document: Any = self.pages.document()
        found = document.find("\ufffc")
        while not found.isNull():
            if (look := found.charFormat().toImageFormat()).isValid():
                look.setWidth(self.width() - 60)
                found.setCharFormat(look)
            found = document.find("\ufffc", found)

    def _go_to_heading(self, url: QUrl) -> None:
        """Qt gives the headings of Markdown no anchors."""
        document: Any = self.pages.document()
        block = document.begin()
        while url.fragment() and block.isValid():
            anchor = re.sub(r"[^\w -]", "", block.text().lower()).replace(" ", "-")
            if block.blockFormat().headingLevel() and anchor == url.fragment():
                bar: Any = self.pages.verticalScrollBar()
                bar.setValue(round(document.documentLayout().blockBoundingRect(block).top()))
                return
            block = block.next()
