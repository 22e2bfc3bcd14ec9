"""How an IHC is scored: the marker, the cells, the thresholds and the colour.

Also its corrections and hotspot.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.project.project import Project
from napari_cfm.renderings.overlays import density_rendering
from napari_cfm.renderings.pictures import Rendering
from napari_cfm.results.image import ImageResults
from napari_cfm.scores.hotspots import density_map
from napari_cfm.scores.ihc import COLOURS, REMOVED_GRADE, IhcScore
from napari_cfm.stains.separation import picked_colour
from napari_cfm.widgets.common.forms import Form
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.lines import Lines
from napari_cfm.widgets.common.parts import Button, Fold, Label, column, row
from napari_cfm.widgets.common.pointer import Pointer, Tool
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.scores.histogram import Histogram
from napari_cfm.widgets.scores.recipe_pane import RecipePane
from napari_cfm.widgets.scores.state import IhcState

_GRADES = ("weak", "moderate", "strong")
_HOTSPOT, _PICKED = "#ff00c8", "picked"


class _Scored(NamedTuple):
    score: IhcScore
    dab: np.ndarray
    density: Rendering | None


class IhcBox(RecipePane):
    def __init__(self, results: Results, regions: Regions, pointer: Pointer) -> None:
        super().__init__(results, "ihc")
        self._regions, self._pointer, self.state = regions, pointer, IhcState()
        self.score: IhcScore | None = None
        self.density, self.circle = (
            Overlay(self.session, "scores"),
            Lines(self.session, "hotspot", _HOTSPOT, "scores"),
        )
        self.what = Form(self.state, "marker", "counted", "compartment")
        self.grading = Form(self.state, *_GRADES, "is_own")
        self.more = Form(self.state, "chromogen", "is_negative", "field_kind", "field_size", "shows_density")
        self.histogram, self.hotspot = Histogram(), Label()
        correcting = Tool(
            "Correcting: a click gives the next grade, or press 0 to 3. Right-click removes. Esc ends it.",
            self._next_grade,
            partial(self._regrade, REMOVED_GRADE),
            self._grade_by_number,
        )
        self._go = Button("Go to the hotspot", self._go_to_hotspot)
        self._correct = Button(
            "Correct grades", lambda: pointer.use(correcting), "Corrections can be undone."
        )
        self._pick = Button(
            "Pick the stain's colour",
            lambda: pointer.use(Tool("Click on a strongly stained spot.", self._picked)),
        )
        more = Fold("Colour and hotspot", column(self.more, self._pick))
        column(
            self.what, self.histogram, self.grading, self.hotspot, row(self._correct, self._go), more, on=self
        )
        for each in (self.what, self.grading, self.more):
            each.edited.connect(self._edited)
        self.histogram.dragged.connect(
            lambda place, value: self._edited(_GRADES[place], max(round(value, 2), 0.02))
        )
        self._reader = Refresher(self.session, self._prepare, self._show, on_error=lambda _: self._show(None))
        self.follow(results.changed, regions.changed)

    def hideEvent(self, event: Any) -> None:
        if not self.session.closed:
            self._reader.cancel()
            self.circle.remove()
            self.density.show(None)

    def _edited(self, name: str, value: Any) -> None:
        if name in _GRADES:  # the one that moved pushes the others
            place = _GRADES.index(name)
            limits = [
                (min if at < place else max)(getattr(self.state, other), value)
                for at, other in enumerate(_GRADES)
            ]
            limits[place] = value
            self._show_thresholds(limits)
            self.change(thresholds=tuple(round(each, 3) for each in limits))
        elif name == "is_own":
            self.own_chosen()
        elif name == "shows_density":
            self._reader.request()
        elif name == "chromogen" and value != _PICKED:
            self.change(chromogen=value, colour=None)
        elif name in ("marker", "compartment"):  # each has thresholds of its own
            self.change(**{name: value}, thresholds=None)
        elif name != "chromogen":
            self.change(**{name: value})

    def refresh(self) -> None:
        if (image := self.results.image) is None or self.is_saving:
            return
        settings, is_ihc = image.recipe.ihc, image.slide.is_ihc
        counted = {"As the marker asks": None, "All cells": "all", "Tumour cells": "tumour"}
        by_area = not is_ihc or settings.counted == "tumour area"
        self.what.offer(
            "counted", counted | ({"Cells in the H&E's tumour area": "tumour area"} if by_area else {})
        )
        colours = {"As recognised": None, "Brown": "brown", "Red": "red"}
        self.more.offer("chromogen", colours | ({"Picked from an image": _PICKED} if settings.colour else {}))
        self.state.update(
            **settings.model_dump(include={"marker", "counted", "compartment", "is_negative", "field_kind"}),
            chromogen=_PICKED if settings.colour else settings.chromogen,
            field_size=round(settings.field_size),
        )
        self.follow_departure()
        self._pick.setVisible(is_ihc)
        self._reader.request()

    def _prepare(self) -> Work | None:
        image, area, shows_density = self.results.image, self._regions.area, self.state.shows_density
        return None if image is None else lambda _: _scored(image, area, shows_density)

    def _show(self, scored: _Scored | None) -> None:
        self.score = scored and scored.score
        hotspot = self.score.hotspot if self.score else None
        for part in (self.histogram, self._correct):
            part.setEnabled(scored is not None)
        self._go.wait_for(None if hotspot else "There is no hotspot.", quietly=True)
        self.density.show(scored and scored.density)
        self.circle.remove()
        self.hotspot.say(self.score.why_no_hotspot if self.score else "")
        if scored is not None and not self.is_saving and not self._reader.is_waiting:
            self.histogram.show_values(scored.dab, (0, 1.2), "optical density of the stain")
            self._show_thresholds(scored.score.thresholds)
        if hotspot is not None:
            self.hotspot.say(f"Hotspot: {hotspot.percent_positive:.1f}% of {hotspot.cells:,} cells.")
            angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
            self.circle.draw(
                [hotspot.centre + hotspot.radius * np.column_stack([np.sin(angles), np.cos(angles)])]
            )

    def _show_thresholds(self, limits: Sequence[float]) -> None:
        self.state.update(**dict(zip(_GRADES, limits, strict=True)))
        self.histogram.show_thresholds(limits, list(COLOURS.values())[:4])

    def _go_to_hotspot(self) -> None:
        if self.score is not None and (hotspot := self.score.hotspot) is not None:
            self.session.look_at(hotspot.centre, 2.3 * hotspot.radius)

    def _picked(self, position: np.ndarray) -> None:
        self.change(colour=picked_colour(self.results.require().slide, position))
        self._pointer.put_down()

    def _next_grade(self, position: np.ndarray) -> None:
        if (score := self.results.require().score()) is not None:
            for at in score.nuclei.under(position):
                self._regrade((int(score.cell_grades[at]) + 1) % 4, position)

    def _grade_by_number(self, place: int, position: np.ndarray) -> None:
        if (grade := (place + 1) % 10) <= 3:
            self._regrade(grade, position)

    def _regrade(self, grade: int, position: np.ndarray) -> None:
        if self.score is not None:
            for centre in self.score.nuclei.positions[self.score.nuclei.under(position)]:
                self.results.workspace.edit(Project.regrade_cell, centre, grade)


def _scored(image: ImageResults, area: str, shows_density: bool) -> _Scored | None:
    if (score := image.score(area)) is None:
        return None
    hotspot, nuclei, density = score.hotspot, score.nuclei, None
    if shows_density and nuclei.mpp is not None:
        positive = nuclei.positions[score.is_counted & (score.cell_grades > 0)]
        radius_px, shape = hotspot.radius / 2 if hotspot else 50 / nuclei.mpp, image.slide.shape
        density = density_rendering(*density_map(positive, shape, radius_px, nuclei.mpp), shape)
    return _Scored(score, score.dab[score.is_counted], density)
