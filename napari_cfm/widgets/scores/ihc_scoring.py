"""Scoring an IHC in the window: measuring once, and following every setting and correction."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from psygnal import Signal
from qtpy.QtCore import QTimer

from napari_cfm.results.kinds import ScoredIhc
from napari_cfm.results.records import ihc_settings, section_digest
from napari_cfm.results.stamps import Stamp
from napari_cfm.results.store import Kept
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.renderings.overlays import density_rendering, outline_rendering, rgb
from napari_cfm.renderings.pictures import Rendering
from napari_cfm.models.model import Model
from napari_cfm.project.attachments import IHC_SETTINGS
from napari_cfm.project.project import Project
from napari_cfm.scores.hotspots import density_map
from napari_cfm.scores.ihc import COLOURS, REMOVED_GRADE, IhcScore, IhcSettings, measure_ihc
from napari_cfm.scores.sections import carried, in_tumour_of
from napari_cfm.widgets.cells.review import FINEST_OUTLINE_PX, CellReview
from napari_cfm.widgets.cells.stale_note import changes_since
from napari_cfm.widgets.cells.trainer import Trainer
from napari_cfm.widgets.common.lines import Lines
from napari_cfm.widgets.common.rendering_layer import LEGEND, Overlay
from napari_cfm.widgets.ihc.sections import Sections
from napari_cfm.widgets.ihc.views import ON_IHC
from napari_cfm.widgets.marking.controller import Marking
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.scores.state import ALL_CELLS, BY_CLICKS, BY_TUMOUR_AREA, IhcState
from napari_cfm.widgets.shell.jobs import Job, JobBar
from napari_cfm.widgets.shell.pointer import Tool
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session

_GRADES = ("weak", "moderate", "strong")
_SETTINGS = ("compartment", *_GRADES, "field_kind", "field_size")
_PAUSE_MS = 250
_HOTSPOT = "#ff00c8"


class IhcScoring:
    changed = Signal()

    def __init__(self, session: Session) -> None:
        self._session, self._marking = session, session.service(Marking)
        self._sections, self._regions = session.service(Sections), session.service(Regions)
        self.slot, self.state = session.service(Results).ihc, IhcState()
        self.score: IhcScore | None = None
        self.has_hotspot = False
        """Whether the score's hotspot has been sought, which is done off the main thread."""
        self.problem = ""
        self.outlines, self.density = Overlay(session, "scores"), Overlay(session, "scores")
        self.circle = Lines(session, "hotspot", _HOTSPOT, "scores")
        self.tool = Tool(
            "Correcting: a click gives the next grade, or press 0 to 3. Right-click removes. Esc ends it.",
            self._next_grade,
            partial(self._regrade, REMOVED_GRADE),
            self._grade_by_number,
        )
        self._is_loading = False
        self._job: Job | None = None
        self._sources: tuple[object, ...] = ()
        self._timer = QTimer()
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self._seek_hotspot)
        self.state.events.all.connect(self._setting_changed)
        self.slot.changed.connect(self._load)
        self._regions.changed.connect(self._update)
        self._marking.workspace.changed.connect(self._project_edited)
        session.closing.connect(self._timer.stop, check_nargs=False, max_args=0)
        self._load()

    @property
    def cancer_model(self) -> Model | None:
        models = self._session.classifiers
        return next(
            (each for each in models if each.card.modality == "hdab" and "cancer" in each.card.targets), None
        )

    def measure(self, bar: JobBar) -> None:
        """Where the user's clicks on this image are to tell the cancer cells, it first learns from them."""
        trainer, model = self._session.service(Trainer), self.cancer_model
        is_taught = self.state.counted == BY_CLICKS and not self.state.on_section
        if is_taught and (model is None or trainer.has_new_marks(model)):
            marked = self._session.service(CellReview).marked().counts()
            if model is None and ("cancer" not in marked or len(marked) < 2):
                raise CfmError("Click on a few cancer cells, and on a few cells of another class, first.")
            trainer.train(bar, partial(self._measure, bar), like_in_use=True)
        else:
            self._measure(bar)

    def changes(self) -> list[str]:
        if (kept := self.slot.kept) is None:
            return []
        changes = changes_since(self._session, kept.stamp, self.cancer_model if kept.stamp.model else None)
        has_moved = kept.value.section and kept.value.sources != self._section_digest()
        return [*changes, "the section or its alignment"] if has_moved else changes

    def _section_digest(self) -> str:
        return section_digest(self._marking.workspace.project(), self._marking.workspace.image, "ihc")

    def _measure(self, bar: JobBar) -> None:
        slide, state, corrected = self._session.slide, self.state, self._session.service(CellReview).corrected
        section, is_negative = self._sections.ihc if state.on_section else None, state.is_negative
        model, by_area = (
            self.cancer_model if state.counted == BY_CLICKS else None,
            state.counted == BY_TUMOUR_AREA,
        )
        assert slide is not None
        if state.counted == BY_CLICKS and model is None:
            raise CfmError(
                "No model knows cancer in H-DAB yet. Open the section by itself, and teach one there."
            )
        if by_area and corrected is None:
            raise CfmError("The tumour area comes from the H&E's cells. Analyse this image first, in step 1.")
        sources = self._section_digest() if section else ""

        def work(progress: Progress) -> Kept[ScoredIhc]:
            if section is None:
                measured = measure_ihc(slide, model, progress=progress, is_negative=is_negative)
                return Kept(ScoredIhc(measured), Stamp.of(slide, model))
            own = section.slide
            if own.mpp is None and slide.mpp and not section.alignment.failed:
                own = own.with_options(mpp=slide.mpp / section.alignment.transform.scale)
            measured = measure_ihc(own, model, progress=portion(progress, 0, 0.9), is_negative=is_negative)
            measured = carried(measured, section.alignment, slide, own)
            if by_area and corrected is not None:
                measured = in_tumour_of(measured, corrected.merged().cells, slide)
            return Kept(ScoredIhc(measured, own.name, sources), Stamp.of(slide, model))

        bar.run("Scoring", work, self.slot.keep)

    def _load(self) -> None:
        project, image, kept = self._session.project, self._marking.workspace.image, self.slot.kept
        if project is not None and image is not None and kept is not None:
            settings, state, self._is_loading = ihc_settings(project.image(image).data), self.state, True
            state.compartment, state.field_kind = settings.compartment, settings.field_kind
            state.weak, state.moderate, state.strong = settings.thresholds
            state.field_size, state.on_section = round(settings.field_size), bool(kept.value.section)
            is_all = kept.value.measured.is_cancer is None
            state.counted = ALL_CELLS if is_all else BY_CLICKS if kept.stamp.model else BY_TUMOUR_AREA
            self._is_loading = False
        self._update()

    def _settings(self) -> IhcSettings:
        values: dict[str, Any] = {name: getattr(self.state, name) for name in _SETTINGS}
        return IhcSettings(thresholds=tuple(round(values.pop(name), 3) for name in _GRADES), **values)

    def _setting_changed(self, info: Any) -> None:
        name, state = info.signal.name, self.state
        if self._is_loading:
            return
        if name in _GRADES:  # the one that moved pushes the others
            place, value, self._is_loading = _GRADES.index(name), getattr(state, name), True
            for at, other in enumerate(_GRADES):
                setattr(state, other, (min if at < place else max)(getattr(state, other), value))
            self._is_loading = False
        if name in _SETTINGS and self.score is not None:
            self._update()
            self._marking.edit(Project.set_image_data, IHC_SETTINGS, self._settings().model_dump(mode="json"))
        elif name == "shows_density":
            self._seek_hotspot()
        self.changed.emit()

    def _project_edited(self) -> None:
        project, image = self._session.project, self._marking.workspace.image
        if (
            project is not None
            and image is not None
            and self._sources[:1] != (project.image(image).regraded,)
        ):
            self._update()

    def _update(self) -> None:
        session, scored, image = self._session, self.slot.value, self._marking.workspace.image
        self.score, self.has_hotspot, self.problem = None, False, ""
        if scored is not None and session.project is not None and image is not None:
            self._sources = (session.project.image(image).regraded,)
            try:
                regions = self._regions.polygons()
                self.score = IhcScore(
                    scored.measured, self._settings(), session.project.regraded(image), regions
                )
            except CfmError as error:
                self.problem = str(error)
        self.circle.remove()
        if self.score is None or scored is None or session.slide is None:
            self.outlines.show(None)
            self.density.show(None)
        else:
            nuclei, labels = self.score.nuclei, self.score.drawn_labels
            colours = COLOURS if scored.measured.is_cancer is not None else dict(list(COLOURS.items())[:4])
            rendering = outline_rendering(
                "scored nuclei", nuclei, session.slide.shape, colours, labels.__getitem__
            )
            self.outlines.show(
                rendering, FINEST_OUTLINE_PX * nuclei.downsample, **{ON_IHC: bool(scored.section)}
            )
            self._timer.start(_PAUSE_MS)
        self.changed.emit()

    def _seek_hotspot(self) -> None:
        score, slide, shows_density = self.score, self._session.slide, self.state.shows_density
        if self._job is not None:
            self._job.cancel()
        if score is None or slide is None:
            return

        def work(progress: Progress) -> Rendering | None:
            hotspot, nuclei = score.hotspot, score.nuclei
            if not shows_density or nuclei.mpp is None:
                return None
            positive = nuclei.positions[score.is_counted & (score.cell_grades > 0)]
            radius_px = hotspot.radius / 2 if hotspot else 50 / nuclei.mpp
            return density_rendering(*density_map(positive, slide.shape, radius_px, nuclei.mpp), slide.shape)

        def show(density: Rendering | None) -> None:
            if score is self.score:
                self.has_hotspot = True
                self.density.show(density)
                if (hotspot := score.hotspot) is not None:
                    angles = np.linspace(0, 2 * np.pi, 72, endpoint=False)
                    self.circle.draw(
                        [hotspot.centre + hotspot.radius * np.column_stack([np.sin(angles), np.cos(angles)])]
                    )
                    self._label_circle()
                self.changed.emit()

        self._job = Job(self._session, work, show).start()

    def _label_circle(self) -> None:
        assert self.circle.layer is not None and self.slot.value is not None
        about = {LEGEND: {"hotspot": rgb(_HOTSPOT)}, ON_IHC: bool(self.slot.value.section)}
        self.circle.layer.metadata.update(about)

    def _next_grade(self, position: np.ndarray) -> None:
        if self.score is not None:
            for row in self.score.nuclei.under(position):
                self._regrade((int(self.score.cell_grades[row]) + 1) % 4, position)

    def _grade_by_number(self, place: int, position: np.ndarray) -> None:
        if (grade := (place + 1) % 10) <= 3:
            self._regrade(grade, position)

    def _regrade(self, grade: int, position: np.ndarray) -> None:
        if self.score is not None:
            for centre in self.score.nuclei.positions[self.score.nuclei.under(position)]:
                self._marking.edit(Project.regrade_cell, centre, grade)
