"""Live learning: the heatmap in view follows each click."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from psygnal import Signal
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_cfm.annotations.classes import standard_class
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.widgets.cells.learner import Learner, Lesson
from napari_cfm.widgets.cells.trainer import Marks, Trainer
from napari_cfm.widgets.common.parts import Label, column, listen
from napari_cfm.widgets.heatmaps.layers import HeatmapLayers
from napari_cfm.widgets.heatmaps.mapper import Mapper
from napari_cfm.widgets.marking.controller import Marking
from napari_cfm.widgets.shell.jobs import Job
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session

if TYPE_CHECKING:
    from napari_cfm.models.cell.live import LiveLearner
    from napari_cfm.models.model import Model
    from napari_cfm.slides.slide import Slide

_TOO_WIDE = "Only the middle of the view is live. Zoom in, or map it all in step 4."
_VIEW_PAUSE_MS = 250
_QUIET_MS = 1000  # a refresh quicker than this shows no progress, so that the panel does not flicker


class _Update(NamedTuple):
    model: Model
    is_refined: bool
    heatmaps: list[Heatmap]
    remark: str


class Live:
    """One refresh at a time. Clicks that come meanwhile are all taken by the next."""

    changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session, self._learner = session, session.service(Learner)
        self._marking, self._layers = session.service(Marking), session.service(HeatmapLayers)
        self.is_on = False
        self.status = "", "hint"
        self._job: Job | None = None
        self._is_due = self._is_slow = False
        self._shown: _Update | None = None
        self._followed_class = ""
        self._doubt: tuple[Slide | None, str] = None, ""
        self._view_timer, self._slow_timer = QTimer(), QTimer()
        for timer, action in ((self._view_timer, self._follow_view), (self._slow_timer, self._became_slow)):
            timer.setSingleShot(True)
            timer.timeout.connect(action)
            session.closing.connect(timer.stop, check_nargs=False, max_args=0)
        self._marking.workspace.changed.connect(self.refresh)
        self._learner.changed.connect(self.refresh)
        self._learner.stain_changed.connect(self._clear_status)
        self._marking.changed.connect(self._follow_class)
        session.project_changed.connect(self._forget)
        session.service(Trainer).starting_anew.connect(
            self._switch_off
        )  # the next fit would replace that model
        session.viewer.scene.camera.events.connect(self._view_changed)

    def set_on(self, is_on: bool) -> None:
        self.is_on, self._followed_class = is_on, ""
        if is_on:
            self._session.service(Mapper).cancel()
            self._marking.start()
        elif self._job is not None:
            self._job.cancel()
        self._say("")
        self.refresh()

    def _clear_status(self) -> None:
        self._say("")

    def _switch_off(self) -> None:
        self.set_on(False)

    def refresh(self) -> None:
        session, slide = self._session, self._session.slide
        self._is_due = self.is_on and slide is not None and not session.closed
        if not self._is_due or self._job is not None or slide is None:
            return
        view = session.visible_window()

        def task(learner: LiveLearner, lesson: Lesson, progress: Progress) -> _Update:
            return self._update(learner, lesson, slide, view, progress)

        self._is_due = False
        show = partial(self._show, session.service(Trainer).marks_now())
        self._job = Job(session, self._learner.with_learner(task), show, on_error=self._failed)
        self._job.progressed.connect(self._progressed)
        self._job.ended.connect(self._job_ended)
        self._slow_timer.start(_QUIET_MS)
        self._job.start()

    def _update(
        self, learner: LiveLearner, lesson: Lesson, slide: Slide, view: Window, progress: Progress
    ) -> _Update:
        from napari_cfm.models.cell.live import MAX_SIDE_PX
        from napari_cfm.models.suitability import doubts_about

        model = learner.model
        assert model is not None
        reach_px = MAX_SIDE_PX * model.downsample_for(slide)
        window = Window.whole(slide.shape) if max(slide.shape) <= reach_px else view
        maps, downsample, origin = learner.heatmaps(slide, window, progress)
        heatmaps = [
            Heatmap(target, values, downsample, origin, slide.shape, slide.mpp, model_identity=model.identity)
            for target, values in maps.items()
            if values.size
        ]
        if self._doubt[0] is not slide:
            self._doubt = slide, " ".join(doubts_about(slide, [model]))
        is_marked = any(case.slide is slide and len(case.cells) for case in lesson.cases)
        remarks = [*lesson.remarks, "" if is_marked else self._doubt[1]]
        if max(window.shape) > reach_px + 2:
            remarks.append(_TOO_WIDE)
        return _Update(model, model is not learner.base, heatmaps, " ".join(filter(None, remarks)))

    def _show(self, marks: Marks, update: _Update) -> None:
        session, before, self._shown = self._session, self._shown, update
        for target in before.model.card.targets if before else ():
            if target not in update.model.card.targets:
                session.service(Results).forget_heatmap(target)
        was_refined = before is not None and before.is_refined
        if (update.is_refined or was_refined) and [update.model.identity] != [
            m.identity for m in session.models
        ]:
            session.service(Trainer).keep([update.model], marks, soon=True)
        for heatmap in update.heatmaps:
            if heatmap.extent.shape == heatmap.image_shape:
                session.service(Results).keep_heatmap(heatmap, soon=True)
            else:  # a view must not replace the saved map of a whole slide
                session.service(Results).heatmap_stamps.pop(heatmap.target, None)
                session.set_heatmap(heatmap)
        self._follow_class()
        self._say(update.remark, "warning")

    def _forget(self) -> None:
        self._shown = None

    def _failed(self, text: str) -> None:
        self._say(text, "warning")

    def _job_ended(self) -> None:
        self._job, self._is_slow = None, False
        self._slow_timer.stop()
        if self._is_due:
            self.refresh()

    def _became_slow(self) -> None:
        self._is_slow = True
        self._say("Preparing this view. Later clicks are quicker.")

    def _progressed(self, done: float, message: str) -> None:
        if self._is_slow:
            self._say(f"Preparing this view ({done:.0%}). Later clicks are quicker.")

    def _say(self, text: str, tone: str = "hint") -> None:
        self.status = text if self.is_on else "", tone
        self.changed.emit()

    def _follow_class(self) -> None:
        name = self._marking.active_class
        name = name if name in self._layers.targets else standard_class(name)
        if self.is_on and name != self._followed_class and name in self._layers.targets:
            self._followed_class = name
            self._layers.show_only(name)

    def _view_changed(self) -> None:
        if self.is_on:
            self._view_timer.start(_VIEW_PAUSE_MS)

    def _follow_view(self) -> None:
        """A map that covers the view stays, and so does one that step 4 is still painting."""
        view, target = self._session.visible_window(), self._shown and self._shown.model.card.targets[0]
        heatmap = self._session.heatmaps.get(target or "")
        is_unfinished = heatmap is None and target in self._layers.layers
        if heatmap is not None and heatmap.extent.overlap(view) == view:
            self._say(self.status[0].replace(_TOO_WIDE, "").strip(), self.status[1])
        elif not is_unfinished:
            self.refresh()


class LiveSwitch(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._live = session.service(Live)
        self.box, self.status = QCheckBox("Live: the heatmap follows each click"), Label()
        self.box.clicked.connect(self._live.set_on)
        column(self.box, self.status, on=self)
        listen(self, self._live.changed, self._refresh)
        self._refresh()

    def _refresh(self, *_: Any) -> None:
        self.box.setChecked(self._live.is_on)
        self.status.say(*self._live.status)
