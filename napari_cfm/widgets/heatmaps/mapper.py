"""Mapping the open image in the background, with blocks appearing as they finish."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Level, Session

if TYPE_CHECKING:
    from napari_cfm.heatmaps.compute import HeatmapRun
    from napari_cfm.models.model import Model
    from napari_cfm.slides.slide import Slide

_LEAST_PAUSE_S = 0.25
_PAUSE_PER_REDRAW = 10  # redrawing may take a tenth of the main thread's time


class Mapper:
    """One run at a time. Its heatmaps join the session only when they are complete."""

    remarked = Signal(str, str)  # what the user should know about the last run, and its level

    def __init__(self, session: Session) -> None:
        self._session = session
        self._layers, self._results = session.service(HeatmapLayers), session.service(Results)
        self._job: Job | None = None
        self._run: HeatmapRun | None = None
        self._pause_s = _LEAST_PAUSE_S
        self._redraw_timer = QTimer()
        self._redraw_timer.setSingleShot(True)
        self._redraw_timer.timeout.connect(self._redraw)
        camera = session.viewer.scene.camera
        camera.events.center.connect(self._follow_view)
        camera.events.zoom.connect(self._follow_view)
        session.closing.connect(self.cancel)

    def map(
        self,
        models: Sequence[Model] | Callable[[], Sequence[Model]],
        bar: JobBar,
        *,
        window: Window | None = None,
        regions: Sequence[np.ndarray] = (),
        then: Callable[[], object] | None = None,
        finds_cells: bool = False,
        is_kept: bool = True,
        is_quiet: bool = False,
    ) -> None:
        """`models` may be their loader. Unless `is_quiet`, doubts also go to the panel's banner.

        `finds_cells` prepares the cells in the same pass. What is not `is_kept` stays out of the project.
        """
        slide, focus, view = self._session.slide, self._session.visible_window(), self._layers.state.scale
        if slide is None:
            raise CfmError("There is no image to map. Open one first.")

        def work(progress: Progress) -> Generator[HeatmapRun | Window | str, None, HeatmapRun]:
            from napari_cfm.results.cells import find_along
            from napari_cfm.heatmaps.compute import HeatmapRun

            chosen = models() if callable(models) else models
            run = HeatmapRun(chosen, slide, window=window, regions=regions, view=view)
            run.focus = focus
            yield run
            run.plan(progress)
            doubt = " ".join(run.doubts)
            if slide.mpp is None:
                doubt += f" A pixel size of {chosen[0].card.mpp:g} µm was assumed: enter it in step 1."
            if doubt:
                yield doubt.strip()
            if finds_cells:
                find_along(run, slide, chosen[0], progress)
            yield from run.fill(progress)
            return run

        def show(news: HeatmapRun | Window | str) -> None:
            if isinstance(news, str):
                self._remark(news, "warning", also_in_banner=not is_quiet)
            elif isinstance(news, Window):
                if not self._redraw_timer.isActive():
                    self._redraw_timer.start(round(1000 * self._pause_s))
            else:
                self._preview(news)

        def finish(run: HeatmapRun) -> None:
            for heatmap in run.finished().values():
                self._results.keep_heatmap(heatmap) if is_kept else self._session.set_heatmap(heatmap)
            if then is not None:
                then()

        self.cancel()
        self.remarked.emit("", "info")
        self._job = job = bar.run("Mapping", work, finish, on_partial=show)
        job.ended.connect(lambda: self._job_ended(job, slide))

    def cancel(self) -> None:
        self._redraw_timer.stop()
        if self._job is not None:
            self._job.cancel()
        self._job = self._run = None

    def _preview(self, run: HeatmapRun) -> None:
        self._run = run
        for heatmap in run.heatmaps.values():
            self._layers.preview(heatmap)
        if not set(self._layers.shown) & set(run.heatmaps):
            self._layers.show_only(next(iter(run.heatmaps)))

    def _redraw(self) -> None:
        start = time.perf_counter()
        for target in self._layers.shown:
            self._layers.layers[target].refresh()
        self._layers.painted.emit()
        self._pause_s = max(_LEAST_PAUSE_S, _PAUSE_PER_REDRAW * (time.perf_counter() - start))

    def _follow_view(self) -> None:
        if self._run is not None:
            self._run.focus = self._session.visible_window()

    def _job_ended(self, job: Job, slide: Slide) -> None:
        if job is self._job:
            if job.cancelled and self._run is not None and slide is self._session.slide:
                self._remark("Stopped. Start again to go on from here.", "info")
            self._job = self._run = None

    def _remark(self, text: str, level: Level, *, also_in_banner: bool = False) -> None:
        self.remarked.emit(text, level)
        if also_in_banner:
            slide = self._session.slide
            self._session.notify(text, level, lambda: self._session.slide is slide)
