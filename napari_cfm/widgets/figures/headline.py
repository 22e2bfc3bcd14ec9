"""The two or three figures that matter most, each with its caveat and whether it was checked."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from qtpy.QtCore import Qt, QTimer
from qtpy.QtWidgets import QLabel, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from napari_cfm.project.project import counted
from napari_cfm.results.figures import NOT_CHECKED, Figure
from napari_cfm.results.image import NOT_ANALYSED_NOTE, Row
from napari_cfm.results.kinds import IHC_SCORE
from napari_cfm.scores.measures import number_text
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.parts import Button, Label, Pane, column, listen, row
from napari_cfm.widgets.controllers.analysis import Analyser
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results

_CARDS = 3


class FigureCard(QWidget):
    def __init__(self, size_px: int) -> None:
        super().__init__()
        self._size_px = size_px
        self.name, self.value, self.check, self.caveat = (
            Label(),
            QLabel(),
            Label(tone="hint"),
            Label(tone="caveat"),
        )
        self.value.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.value.setAlignment(Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
        about = column(self.name, self.check, spacing_px=0)
        about.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Preferred)
        column(row(about, self.value), self.caveat, on=self, spacing_px=0)

    def show_figure(self, figure: Figure, subject: str, caveats: Sequence[str]) -> None:
        checked = figure.checked
        self.name.say(f"{subject}: {figure.name}" if subject else figure.name)
        self.value.setText(number_text(checked.value, figure.unit) if checked else figure.text)
        faded = "color: #8f99a3; text-decoration: line-through;" * bool(figure.out_of_date)
        self.value.setStyleSheet(f"font-size: {self._size_px}px; font-weight: bold; {faded}")
        if checked:
            self.check.say(
                f"checked, 95% interval {number_text(checked.low)} to {number_text(checked.high)}; "
                f"the model alone, {figure.text}"
            )
        else:
            self.check.say(figure.out_of_date or NOT_CHECKED)
        self.caveat.say(" ".join(caveats))


class Headline(Pane):
    def __init__(self, results: Results, regions: Regions, analyser: Analyser) -> None:
        super().__init__()
        self._results, self._regions, self._analyser = results, regions, analyser
        self.row: Row | None = None
        self._shows_all = False
        self._height_is_for: object = None
        self._settled = QTimer(self)  # until Qt has laid new text out, it overstates its height
        self._settled.setSingleShot(True)
        self._settled.timeout.connect(self._keep_height)
        self.cards = [FigureCard(15 if place else 22) for place in range(_CARDS)]
        self.notes, self.others = Label(tone="caveat"), Label(tone="hint")
        self._more = QPushButton()
        self._more.setStyleSheet(
            "QPushButton { text-align: left; background: transparent; padding: 0; color: #8f99a3; }"
        )
        self._more.clicked.connect(self._flip)
        self._start = Button(
            "Analyse", analyser.start, "Work out what is missing or out of date.", primary=True
        )
        column(*self.cards, self.notes, self._more, self.others, self._start, on=self, spacing_px=3)
        cast(QVBoxLayout, self.layout()).addStretch(1)
        self._reader = Refresher(results.session, self._prepare, self._take)
        self.follow(results.changed, regions.changed)
        listen(self, analyser.changed, self._show)
        listen(self, results.session.leaving_slide, self._leave)
        self._show()

    def refresh(self) -> None:
        self._reader.request()
        self._show()

    def _prepare(self) -> Work | None:
        image, area = self._results.image, self._regions.area
        return None if image is None else lambda _: image.row(area, is_brief=True)

    def _take(self, row: Row | None) -> None:
        self.row, image = row, self._results.image
        if image and row and row.figures and not row.figures[0].out_of_date:
            known = image.recipe.organ, image.slide.mpp
            if known != self._height_is_for:  # the long caveats about not knowing them are gone
                self._height_is_for = known
                self.setMinimumHeight(0)
        self._show()

    def _leave(self) -> None:
        self.setMinimumHeight(0)
        self._take(None)

    def _flip(self) -> None:
        self._shows_all = not self._shows_all
        self._show()

    def _subject(self, figure: Figure) -> str:
        if (image := self._results.image) is None or figure.kind != IHC_SCORE.name:
            return ""
        return (
            image.recipe.ihc.marker if image.slide.is_ihc else f"{image.recipe.ihc.marker or 'IHC'} section"
        )

    def _show(self) -> None:
        analyser, slide = self._analyser, self._results.session.slide
        row = self.row if self.row and self.row.region == self._regions.area else None
        figures, said = row.figures if row else (), list[str]()
        for place, card in enumerate(self.cards):
            card.setVisible(place < len(figures))
            if place < len(figures):
                said += (
                    new := [each for each in figures[place].caveats[: 1 if place else 2] if each not in said]
                )
                card.show_figure(figures[place], self._subject(figures[place]), new)
        notes = [each for each in (row.notes if row else ()) if each != NOT_ANALYSED_NOTE]
        self.notes.say(" ".join(filter(None, dict.fromkeys([analyser.problem, *notes]))))
        if not figures and not self.notes.text():
            waiting = (
                "The figures follow. Draw a region to get its figures first."
                if slide and slide.is_whole_slide
                else "Analysing…"
            )
            self.notes.say(
                "Open an image first." if slide is None else waiting if analyser.runner.busy else "", "hint"
            )
        rest = list(dict.fromkeys(each for figure in figures for each in figure.caveats if each not in said))
        self._more.setText(
            f"{'▾' if self._shows_all else '▸'}  What made these"
            + f", and {counted(len(rest), 'more caveat')}" * bool(rest)
        )
        self._more.setVisible(bool(figures))
        self.others.say(
            "\n".join([*dict.fromkeys(each.source for each in figures), *rest]) if self._shows_all else ""
        )
        self._start.setVisible(analyser.is_waiting)
        self._settled.start(50)

    def _keep_height(self) -> None:
        """It never shrinks, and keeps a line to spare, so that the buttons below stay put."""
        needed = self.heightForWidth(self.width())
        if self.isVisible() and not self._shows_all and needed > self.minimumHeight():
            self.setMinimumHeight(needed + self.fontMetrics().lineSpacing() + 2)
