"""Check: the user mends random squares, and gets a corrected figure with an interval that holds."""

from __future__ import annotations

from typing import Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import colours_of_classes
from napari_cfm.annotations.nuclei import NUCLEUS
from napari_cfm.annotations.regions import outline_of
from napari_cfm.project.project import Project, counted
from napari_cfm.results.checking import Checking, checking
from napari_cfm.results.squares import CHECKS
from napari_cfm.scores.estimates import FEWEST_SQUARES
from napari_cfm.scores.tumour import CLASSES
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.widgets.check.state import CheckState
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.key_row import KeyRow
from napari_cfm.widgets.common.lines import Lines
from napari_cfm.widgets.common.parts import Button, Label, Pane, column, listen, row
from napari_cfm.widgets.common.pointer import Pointer, Tool
from napari_cfm.widgets.common.rings import DOT_PX, Dots
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results

_HINT = "Click a dot to rename it, or a missed cell to add it. Right-click removes. Enter goes on."
_EITHER = "#2a7bff", "#ff1f3d", "#9e9e9e"


class CheckPane(Pane):
    def __init__(self, results: Results, regions: Regions, pointer: Pointer) -> None:
        super().__init__()
        self._session = session = results.session
        self._results, self._regions, self._pointer, self.state = results, regions, pointer, CheckState()
        self.checking: Checking | None = None
        self.index: int | None = None
        """Of the square that is shown."""
        self.cells = Cells()
        self._place: object = None
        self._colours: dict[str, str] = {}
        self._chosen, self._steps_back, self._precision_of = "", 0, ""
        self._is_going = False  # to the image that holds the square
        self._frame, self._dots = (
            Lines(session, "square", "#000000", "check"),
            Dots(session, "cells of the square", "check"),
        )
        self.tool = Tool(_HINT, self._clicked, self._remove, self._number_pressed, on_enter=self._go_on)
        self.form, self.wanted = Form(self.state, "figure", "of_patient"), Form(self.state, "precision")
        self.task, self.verdict, self.keys = (
            Label(),
            Label(tone="info"),
            KeyRow(self._choose, with_names=True),
        )
        self.next_button = Button("It is right now: next square", self._go_on, "Enter", primary=True)
        self._back = Button("Back", self._go_back, "Look at the square before again.")
        self._resume = Button("Go on mending", self._show_square)
        self._mending = column(self.keys, row(self.next_button, self._back), self._resume)
        column(self.form, self.task, self._mending, self.verdict, self.wanted, on=self)
        self._reader = Refresher(session, self._prepare, self._take, on_error=self._refuse)
        self.form.edited.connect(self.refresh)
        self.wanted.edited.connect(self._show_verdict)
        self.follow(results.changed, regions.changed)
        listen(self, pointer.changed, lambda: self._resume.setVisible(pointer.tool is not self.tool))
        listen(self, session.leaving_slide, self._forget)

    def refresh(self) -> None:
        count = len(self._of_patient())
        self.form.offer(
            "of_patient",
            {"The chosen region": False}
            | ({f"All {count} images of this patient": True} if count > 1 else {}),
        )
        self.form.show_fields(of_patient=count > 1)
        self._reader.restart()

    def hideEvent(self, event: Any) -> None:
        if not event.spontaneous() and not self._session.closed:
            self._reader.cancel()
            self._frame.remove()
            self._dots.remove()

    def _of_patient(self) -> list[int]:
        """The open image first."""
        project, image = self._session.project, self._results.workspace.image
        if project is None or image is None:
            return []
        patient = project.image(image).patient
        return [
            image,
            *(each.id for each in project.images if patient and each.patient == patient and each.id != image),
        ]

    def _prepare(self) -> Work | None:
        if (image := self._results.image) is None:
            self._refuse("Open an image first.")
            return None
        others = map(
            self._results.workspace.study().results, self._of_patient()[1:] if self.state.of_patient else ()
        )
        images, area, name = [image, *others], self._regions.area, self.state.figure
        steps_back = self._steps_back
        return lambda _: checking(images, area, name, steps_back)

    def _forget(self) -> None:
        self.index, self._place = None, None
        self._steps_back, self._is_going = self._steps_back * self._is_going, False

    def _refuse(self, reason: str) -> None:
        self.checking = None
        self._end(reason)
        self.verdict.say("")

    def _end(self, reason: str) -> None:
        self._forget()
        self.task.say(reason)
        self._mending.hide()
        self._frame.remove()
        self._dots.remove()
        if self._pointer.tool is self.tool:
            self._pointer.put_down()

    def _take(self, found: Checking) -> None:
        self.checking, squares, image = found, found.squares, found.squares.image
        self.form.offer("figure", {name: name for name in found.names})
        self.state.figure = found.figure.name
        self._show_verdict()
        if found.square is None:
            return self._end("Every square is checked, or holds a mark that trained the model.")
        if image.record.id is not None and image.record.id != self._results.workspace.image:
            self.index, self._is_going = None, True
            return self._results.workspace.go_to(image.record.id)
        self._steps_back, self.index = min(self._steps_back, found.done), (index := found.square)
        names = squares.named.names
        if squares.family == CLASSES:
            self._colours = colours_of_classes(
                [*(() if names == (NUCLEUS,) else image.record.colours), *names], image.colours
            )
        else:
            self._colours = dict(zip(names, _EITHER, strict=False))
        if (place := (squares.family, index)) != self._place:  # otherwise, what was mended so far stays
            self._place, self.cells = place, squares.cells_in(index)
            self._show_square()
        elif self._dots.layer not in self._session.viewer.layers:
            self._show_square()

    def _show_square(self) -> None:
        if self.checking is None or self.index is None:
            return
        squares, window = self.checking.squares, self.checking.squares.window(self.index)
        self._chosen = (
            self._chosen
            if self._chosen in self._colours
            else list(self._colours)[min(squares.family != CLASSES, len(self._colours) - 1)]
        )
        self.task.say(
            "Mend this square until every cell whose centre is in it has one dot of the right colour. "
            "H hides the dots."
        )
        self._back.wait_for(
            None if self._steps_back < self.checking.done else "This is the first square.", quietly=True
        )
        self._mending.show()
        self._session.look_at(np.add(window[:2], window[2:]) / 2 - 0.5, 1.7 * squares.checks.side_px)
        self._frame.draw([outline_of(window)])
        self._pointer.use(self.tool)
        self._draw()

    def _draw(self) -> None:
        self.keys.show_names(self._colours, self._chosen, self.cells.counts())
        self._dots.show(
            self.cells.positions, [self._colours.get(name, "white") for name in self.cells.classes]
        )

    def _show_verdict(self) -> None:
        if self.checking is None:
            return
        figure = self.checking.figure
        if figure.name != self._precision_of:
            self._precision_of = figure.name
            self.state.precision = (
                5.0 if figure.unit == "%" else max(float(f"{(figure.value or 0) / 5:.1g}"), 1.0)
            )
        self.wanted.setVisible(figure.checked is not None)
        if (checked := figure.checked) is None:
            done = len(figure.sample.rows) if figure.sample else 0
            return self.verdict.say(
                f"Squares checked: {done}. The corrected figure appears after {FEWEST_SQUARES}."
            )
        more = checked.squares_for(self.state.precision)
        advice = (
            f"About {counted(more, 'more square')} for the wanted precision."
            if more
            else "That is as precise as wanted."
        )
        subject = "All images of the patient together: " * (
            self.state.of_patient and len(self._of_patient()) > 1
        )
        self.verdict.say(f"{subject}{figure.name}, {figure.check_text}. {advice}")

    def _at(self, position: np.ndarray) -> int | None:
        distances = np.hypot(*(self.cells.positions - position).T)
        reach = max(
            DOT_PX / self._session.screen_px_per_pixel,
            2.5 / (self._results.require().slide.mpp or ASSUMED_MPP),
        )
        return int(distances.argmin()) if (distances <= reach).any() else None

    def _replace(self, at: int | None, position: np.ndarray, name: str | None) -> None:
        others = self.cells[np.arange(len(self.cells)) != at]
        self.cells = (
            others + Cells([position if at is None else self.cells.positions[at]], name) if name else others
        )
        self._draw()

    def _clicked(self, position: np.ndarray) -> None:
        """A dot that has the chosen name already gets the next."""
        if self.checking is None or self.index is None:
            return
        at, names, window = self._at(position), list(self._colours), self.checking.squares.window(self.index)
        if at is not None:
            is_same = self.cells.classes[at] == self._chosen
            self._replace(
                at, position, names[(names.index(self._chosen) + 1) % len(names)] if is_same else self._chosen
            )
        elif ((position + 0.5 >= window[:2]) & (position + 0.5 < window[2:])).all():
            self._replace(None, np.round(position, 1), self._chosen)

    def _remove(self, position: np.ndarray) -> None:
        if self.index is not None:
            self._replace(self._at(position), position, None)

    def _choose(self, place: int) -> None:
        self._chosen = list(self._colours)[place] if place < len(self._colours) else self._chosen
        self._pointer.use(self.tool)
        self._draw()

    def _number_pressed(self, place: int, position: np.ndarray) -> None:
        self._choose(place)
        if self.index is not None and place < len(self._colours) and (at := self._at(position)) is not None:
            self._replace(at, position, self._chosen)

    def _go_on(self) -> None:
        """A second press before the next square is there does nothing, so that none passes unseen."""
        if self.checking is not None and (index := self.index) is not None:
            self._results.workspace.project().check_writable()
            self.index, self._steps_back = None, max(self._steps_back - 1, 0)
            self._results.workspace.edit(
                Project.set_image_data, CHECKS, self.checking.squares.with_square(index, self.cells)
            )
            self._reader.restart()

    def _go_back(self) -> None:
        self._steps_back += 1
        self._reader.restart()
