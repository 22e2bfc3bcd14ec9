"""Well-chosen nuclei, to name with one key each. Marks that contradict the others come first."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from qtpy.QtCore import Qt

from napari_cfm.base.progress import Progress
from napari_cfm.models.cell.live import LiveLearner, Suggestion
from napari_cfm.project.project import Project
from napari_cfm.results.teaching import Lesson
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.key_row import KeyRow
from napari_cfm.widgets.common.parts import Button, Label, Pane, column, listen, row
from napari_cfm.widgets.common.pointer import NUMBER_KEYS, Pointer
from napari_cfm.widgets.common.rings import Rings
from napari_cfm.widgets.common.thumbnail import Thumbnail, cut_out
from napari_cfm.widgets.controllers.marking import Marking
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.teach.trainer import Trainer

_WAITING = 6
_SIDE_UM, _LARGE_PX, _SMALL_PX = 56, 134, 64
_REFILL_AT = 3


class _Offer(NamedTuple):
    about: Suggestion
    pixels: np.ndarray


class NamingGallery(Pane):
    def __init__(
        self, results: Results, trainer: Trainer, regions: Regions, marking: Marking, pointer: Pointer
    ) -> None:
        super().__init__()
        self._session = session = results.session
        self._results, self._trainer, self._regions, self._marking, self._pointer = (
            results,
            trainer,
            regions,
            marking,
            pointer,
        )
        self.offers: list[_Offer] = []
        self._passed: list[tuple[float, float]] = []
        self._is_exhausted = False
        self.question, self.rings = Label(), Rings(session, "Asked cell")
        self.large, self._small = (
            Thumbnail(_LARGE_PX, is_ringed=True),
            [Thumbnail(_SMALL_PX, is_ringed=True) for _ in range(_WAITING)],
        )
        self.large.setToolTip("Click to see it on the image.")
        for place, picture in enumerate([self.large, *self._small]):
            picture.setCursor(Qt.CursorShape.PointingHandCursor)
            picture.clicked.connect(partial(self._clicked, place))
        self.keys = KeyRow(self.name)
        skip = Button("Skip", self.skip, "It is no cell, or you cannot tell (Space).")
        waiting = column(row(*self._small[:3]), row(*self._small[3:]))
        self._pictures = column(row(self.large, waiting), row(self.keys, skip), spacing_px=3)
        column(self.question, self._pictures, on=self, spacing_px=3)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self._seeker = Refresher(session, self._prepare, self._add, on_error=self.question.say)
        self.follow(results.changed, trainer.changed)
        listen(self, session.leaving_slide, self._forget)
        listen(self, regions.changed, self._start_over)
        listen(self, pointer.number_pressed, self.name)

    def showEvent(self, event: Any) -> None:
        self.setFocus()
        self.refresh()

    def hideEvent(self, event: Any) -> None:
        if not self._session.closed:
            self.rings.remove()

    def keyPressEvent(self, event: Any) -> None:
        if event.text() and event.text() in NUMBER_KEYS:
            self.name(NUMBER_KEYS.index(event.text()))
        elif event.key() == Qt.Key.Key_Space:
            self.skip()
        else:
            super().keyPressEvent(event)

    def name(self, place: int) -> None:
        """Give the large picture's nucleus the class with this place."""
        project, cells = self._session.project, self._marking.cells
        if not self.isVisible() or not self.offers or project is None or place >= len(project.classes):
            return
        position, name = np.array(self.offers[0].about.position), project.classes[place].name
        marked = cells.id_at(position, cells.width_px)
        self._passed.append(self.offers.pop(0).about.position)
        if marked is None:
            self._marking.edit(Project.add_cells, [np.round(position, 1)], name)
        else:
            self._marking.edit(Project.relabel_cells, [marked], name)
        self.setFocus()
        self.refresh()

    def skip(self) -> None:
        if self.offers:
            self._passed.append(self.offers.pop(0).about.position)
            self.setFocus()
            self.refresh()

    def _clicked(self, place: int) -> None:
        self._marking.stop()
        self._pointer.put_down()
        self.setFocus()
        if place:
            self.offers.insert(0, self.offers.pop(place))
        else:
            self._session.look_at(self.offers[0].about.position, 12 * self.rings.width_px)
        self.refresh()

    def _forget(self) -> None:
        self.offers, self._passed, self._is_exhausted = [], [], False

    def _start_over(self) -> None:
        self.offers, self._is_exhausted = [], False
        if self.isVisible():
            self._seeker.cancel()
            self.refresh()

    def _doubted(self) -> list[Suggestion]:
        known = np.reshape([*self._passed, *(each.about.position for each in self.offers)], (-1, 2))
        reach = self._marking.cells.width_px
        return [
            each
            for each in self._trainer.contradicted
            if not (np.hypot(*(known - each.position).T) <= reach).any()
        ]

    def refresh(self) -> None:
        project, offers = self._session.project, self.offers
        if self._results.image is None or project is None:
            self._pictures.hide()
            return self.question.say("")
        cells = self._marking.cells
        offers[:] = [
            each
            for each in offers
            if each.about.marked or cells.id_at(np.array(each.about.position), cells.width_px) is None
        ]
        if self._doubted() or (len(offers) <= _REFILL_AT and not self._is_exhausted):
            self._seeker.request()
        self._pictures.show()
        self.keys.show_names(project.colours)
        for place, picture in enumerate([self.large, *self._small]):
            picture.setEnabled(place < len(offers))
            picture.show_pixels(
                offers[place].pixels if place < len(offers) else np.full((1, 1, 3), 50, np.uint8)
            )
        if not offers:
            self.rings.remove()
            return self.question.say(
                "No nuclei are left to ask about here."
                if self._is_exhausted
                else "Choosing nuclei to ask about…",
                "hint",
            )
        about = offers[0].about
        self.rings.show([about.position])
        if about.marked:
            self.question.say(
                f"Look again: you marked {about.marked}, but it is like your {about.likely} cells.", "caveat"
            )
        else:
            self.question.say("Or name the ringed nucleus with its number key:", "plain")

    def _prepare(self) -> Work | None:
        if (image := self._results.image) is None:
            return None
        slide, area, doubted = image.slide, self._regions.area, self._doubted()[:2]
        count = _WAITING + 1 - len(self.offers) if len(self.offers) <= _REFILL_AT else 0
        known = np.reshape([*self._passed, *(each.about.position for each in self.offers)], (-1, 2))

        def task(learner: LiveLearner, _: Lesson, progress: Progress) -> tuple[list[_Offer], bool]:
            skip, polygons = (
                np.vstack([known, image.record.marks.positions, image.record.rejected]),
                image.polygons(area),
            )
            found = learner.suggestions(slide, count, skip, polygons, progress) if count else []
            return [
                _Offer(each, cut_out(slide, each.position, _SIDE_UM)) for each in (*doubted, *found)
            ], len(found) < count

        return self._trainer.with_learner(task)

    def _add(self, found: tuple[list[_Offer], bool]) -> None:
        """The large picture stays, since a key may be on its way."""
        offers, self._is_exhausted = found
        known = {*self._passed, *(each.about.position for each in self.offers)}
        rest = [*self.offers[1:], *(each for each in offers if each.about.position not in known)]
        self.offers[1 if self.offers else 0 :] = sorted(rest, key=lambda each: not each.about.marked)
        if self.isVisible():
            self.refresh()
