"""Analysing in the background whatever the open image lacks, with blocks appearing as they finish."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.annotations.named_regions import WHOLE_IMAGE
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.heatmaps.compute import HeatmapRun
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.model import Model
from napari_cfm.project import user_data
from napari_cfm.results.analysing import Onlooker, Step, bring_up_to_date, next_step, unmapped_models, watched
from napari_cfm.results.image import ImageResults, Row
from napari_cfm.results.table import rows_of_all
from napari_cfm.widgets.common.jobs import Job, Refresher, Runner, Work
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results

ON_OPENING = "analyse on opening"
_LEAST_PAUSE_S = 0.25
_PAUSE_PER_REDRAW = 10  # redrawing may take a tenth of the main thread's time


class Analyser:
    """It goes on by itself after every change, until the user cancels."""

    changed = Signal()  # it began or ended, or `is_waiting` changed
    found_more = Signal()

    def __init__(self, results: Results, regions: Regions, layers: HeatmapLayers) -> None:
        self._session = session = results.session
        self._results, self._regions, self._layers = results, regions, layers
        self.runner = Runner(session, writes=True)
        self.problem = ""
        """Why the last run failed."""
        self._is_needed = False
        self.blocks: list[Nuclei] = []
        """Found so far, while a whole slide is analysed for the first time."""
        self._image: object = None
        self._is_stopped = self._is_asked = False
        self._tried = ""
        self._errand: Job | None = None  # what the user asked for, which nothing else replaces
        self._turn = threading.Lock()  # a cancelled run must not keep its result after its successor's
        self._onlooker, self._previews, self._painted = Onlooker(), dict[str, Heatmap](), 0
        self._planner = Refresher(session, self._plan, self._take_step)
        self._redraw_timer = QTimer()
        self._redraw_timer.setSingleShot(True)
        self._redraw_timer.timeout.connect(self._redraw)
        for signal in (results.changed, regions.changed):
            signal.connect(self._planner.request)
        session.slide_changed.connect(self._slide_changed)
        session.closing.connect(lambda: self._redraw_timer.stop())
        self.runner.stopped.connect(self._stop)
        self.runner.busy_changed.connect(self._busy_changed)

    @property
    def is_waiting(self) -> bool:
        """Whether something is missing or out of date, and nothing is being done about it."""
        return self._is_needed and not self.runner.busy and not self._planner.is_waiting

    def start(self) -> None:
        self._is_stopped, self._is_asked, self._tried = False, True, ""
        self._planner.request()

    def map(self, models: Sequence[Model], then: Callable[[], object] | None = None) -> None:
        """Make the heatmaps of models in use, also of a whole slide, unless they are up to date."""
        image = self._results.require()

        def work(progress: Progress, onlooker: Onlooker) -> None:
            wanted = [each for each in unmapped_models(image) if each in models]
            bring_up_to_date(image, WHOLE_IMAGE, wanted, progress, onlooker)

        self._errand = self._run("Mapping", work, then)

    def try_out(self, model: Model) -> None:
        """Show the heatmap of a model that the project does not keep."""
        slide, made = self._results.require().slide, dict[str, Heatmap]()

        def work(progress: Progress, onlooker: Onlooker) -> None:
            made.update(watched(HeatmapRun([model], slide), progress, onlooker))

        def show() -> None:
            for target, heatmap in made.items():
                self._session.set_heatmap(heatmap)
                self._layers.show_only(target)

        self._errand = self._run("Mapping", work, show)

    def analyse_all(self) -> None:
        images = self._results.of_all()

        def work(progress: Progress) -> Iterator[list[Row]]:
            with self._turn:
                yield from rows_of_all(images, True, progress)

        self._errand = self.runner.run(
            "Analysing", work, on_partial=lambda _: self._results.renew(), for_image=False
        )

    def _slide_changed(self) -> None:
        image = self._session.project, self._results.workspace.image
        self._tried, self._previews, self.blocks, self._is_needed = "", {}, [], False
        self.problem = ""
        if image != self._image:
            self._image, self._is_stopped = image, not user_data.preference(ON_OPENING, True)
            self._is_asked = False

    def _stop(self) -> None:
        self._is_stopped = True

    def _plan(self) -> Work | None:
        image, area = self._results.image, self._regions.area
        return None if image is None else lambda _: (image, _step_or_none(image, area))

    def _take_step(self, planned: tuple[ImageResults, Step | None]) -> None:
        image, step = planned
        self._is_needed = step is not None
        is_on_errand = self._errand in self._session.jobs and self.runner.busy
        if step is not None and image is self._results.image and step.key != self._tried and not is_on_errand:
            is_held = self._is_stopped or (step.is_upgrade and not self._is_asked)
            if not is_held or step.area != WHOLE_IMAGE:
                self._tried = step.key
                self._run("Analysing", partial(bring_up_to_date, image, step.area, step.models))
        elif step is None and not is_on_errand:  # what it works on was undone
            self._tried = ""
            self.runner.cancel()
        self.changed.emit()

    def _run(
        self,
        title: str,
        task: Callable[[Progress, Onlooker], object],
        then: Callable[[], object] | None = None,
    ) -> Job:
        slide, previews, blocks = self._results.require().slide, dict[str, Heatmap](), self.blocks

        def on_nuclei(nuclei: Nuclei | None) -> None:
            self._painted += 1
            if nuclei is not None and len(nuclei) and slide.is_whole_slide:
                blocks.append(nuclei)

        def work(progress: Progress) -> None:
            with self._turn:
                task(progress, onlooker)

        self._previews, self.problem = previews, ""
        onlooker = self._onlooker = Onlooker(previews.update, on_nuclei, self._session.visible_window())
        self._redraw_timer.start(round(1000 * _LEAST_PAUSE_S))
        return self.runner.run(
            title, work, then and (lambda _: then()), on_error=None if then else self._failed
        )

    def _failed(self, reason: str) -> None:
        self.problem = reason
        self.changed.emit()

    def _busy_changed(self) -> None:
        if not self.runner.busy:
            self._previews = {}
            self._results.renew()
        self.changed.emit()

    def _redraw(self) -> None:
        start, session, layers = time.perf_counter(), self._session, self._layers
        if not self.runner.busy or session.slide is None:
            return layers.end_previews()
        self._onlooker.focus = session.visible_window()
        for target in list(self._previews):
            heatmap = self._previews.pop(target)
            if session.slide.is_whole_slide or target not in session.heatmaps:
                layers.preview(heatmap)
        if self._painted:
            self._painted = 0
            for target in layers.shown:
                layers.layers[target].refresh()
            layers.painted.emit()
            self.found_more.emit()
        self._redraw_timer.start(
            round(1000 * max(_LEAST_PAUSE_S, _PAUSE_PER_REDRAW * (time.perf_counter() - start)))
        )


def _step_or_none(image: ImageResults, area: str) -> Step | None:
    with suppress(CfmError):  # a region that is wholly left out
        return next_step(image, area)
    return next_step(image, WHOLE_IMAGE)
