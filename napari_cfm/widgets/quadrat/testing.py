"""Quadrat tests on the open image: their maps, running them, and whether they are still up to date."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from psygnal import Signal as Event

from napari_cfm.results.kinds import QuadratTests
from napari_cfm.results.records import phenotype_settings, section_digest
from napari_cfm.results.stamps import Stamp
from napari_cfm.results.store import Kept
from napari_cfm.annotations.named_regions import WHOLE_IMAGE
from napari_cfm.base.progress import Progress
from napari_cfm.sections.saved import ROLES
from napari_cfm.sections.signals import IHC, PREDICTION, Signal, comparable, signals_of, usual_pairs
from napari_cfm.project.attachments import PHENOTYPE_SETTINGS
from napari_cfm.scores.phenotypes import Phenotypes
from napari_cfm.quadrats.comparison import QuadratSize, compare
from napari_cfm.quadrats.maps import tissue_map
from napari_cfm.widgets.cells.stale_note import changes_since
from napari_cfm.widgets.ihc.sections import Sections
from napari_cfm.widgets.ihc.views import Views
from napari_cfm.widgets.quadrat.state import QuadratState
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.results import Results
from napari_cfm.widgets.shell.session import Session
from napari_cfm.widgets.shell.workspace import Workspace

MAP_FIELDS = {PREDICTION: ("predicted_first", "predicted_second"), IHC: ("measured_first", "measured_second")}


class QuadratTesting:
    changed = Event()

    def __init__(self, session: Session) -> None:
        self._session, self._workspace = session, session.service(Workspace)
        self._sections, self._regions = session.service(Sections), session.service(Regions)
        self._results = session.service(Results)
        self.slot, self.state = self._results.quadrats, QuadratState(side=QuadratSize().value)
        self._chosen_by_user: set[str] = set()
        self._is_setting = False
        self.state.events.all.connect(self._setting_changed)
        self.slot.changed.connect(self._load)
        self._load()

    def signals(self) -> dict[str, Signal]:
        session, project, image = self._session, self._session.project, self._workspace.image
        if session.slide is None:
            return {}
        cells, members = None, {}
        if project is not None and image is not None:
            cells = project.cells(image)
            if (measured := self._results.channels.value) is not None:
                phenotypes = Phenotypes(
                    measured, phenotype_settings(project.image(image).data), project.regraded(image)
                )
                members = {name: measured.nuclei.positions[own] for name, own in phenotypes.members.items()}
        sections = self._sections.ihc, self._sections.cytokeratin
        return signals_of(session.slide, session.heatmaps, *sections, cells, self.state.threshold, members)

    @property
    def pairs(self) -> dict[str, tuple[str, str]]:
        chosen = {
            title: tuple(getattr(self.state, name) for name in names) for title, names in MAP_FIELDS.items()
        }
        return {title: (first, second) for title, (first, second) in chosen.items() if first and second}

    def choose_usual(self, names: list[str]) -> None:
        """Among these maps, the paper's pairs, wherever the user has not chosen."""
        usual, self._is_setting = usual_pairs(names, self._session.service(Views).marker), True
        for title, fields in MAP_FIELDS.items():
            for field, name in zip(fields, usual.get(title, (None, None)), strict=True):
                is_kept = getattr(self.state, field) in (None, *names) or self.slot.kept is not None
                if title not in self._chosen_by_user or not is_kept:
                    setattr(self.state, field, name)
        self._is_setting = False

    def run(self, bar: JobBar, then: Callable[[], object]) -> None:
        slide, state, signals = self._session.slide, self.state, self.signals()
        if slide is None or any(name not in signals for pair in self.pairs.values() for name in pair):
            self._chosen_by_user.clear()
            self.choose_usual(list(signals))
        if slide is None or not self.pairs:
            return
        pairs = {
            title: comparable(signals[first], signals[second])
            for title, (first, second) in self.pairs.items()
        }
        size, region = (
            QuadratSize(state.side, "um" if state.unit == "um" else "percent"),
            self._regions.polygons(),
        )
        size.in_px(slide.shape[1], slide.mpp)
        share, on_tissue = None if state.share < 0 else state.share / 100, state.on_tissue_only
        area = "on tissue only" if on_tissue else "on tissue and glass"
        area += f", in “{self._regions.area_name}”" if region else ""
        inputs = {"settings": asdict(state), "maps": self._digest(), "area": self._regions.state.area}

        def work(progress: Progress) -> Kept[QuadratTests]:
            mask = tissue_map(slide, progress) if on_tissue else None
            comparisons = compare(
                pairs, size, mpp=slide.mpp, mask=mask, region=region, share=share, progress=progress
            )
            return Kept(QuadratTests(comparisons, area, region, inputs), Stamp.of(slide))

        def done(kept: Kept[QuadratTests]) -> None:
            self.slot.keep(kept)
            then()

        bar.run("Testing", work, done)

    def changes(self) -> list[str]:
        if (kept := self.slot.kept) is None:
            return []
        inputs, changes = kept.value.inputs, changes_since(self._session, kept.stamp, None)
        if inputs.get("settings") != asdict(self.state) or inputs.get("area") != self._regions.state.area:
            return [*changes, "the settings"]
        return changes if inputs.get("maps") == self._digest() else [*changes, "the maps or regions"]

    def _digest(self) -> str:
        """Of all that the chosen maps rest on, without opening any section."""
        session, project, image = self._session, self._session.project, self._workspace.image
        names = " ".join(name for pair in self.pairs.values() for name in pair)
        parts: list[Any] = [
            (each.model_identity, each.inputs, each.extent)
            for target, each in sorted(session.heatmaps.items())
            if f"{target} heatmap" in names
        ]
        if project is not None and image is not None:
            entry = project.image(image)
            parts += [
                section_digest(project, image, role) for role in ROLES if "DAB" in names or "IHC" in names
            ]
            parts += [
                each
                for each in entry.named_regions
                if each.is_excluded or self._regions.state.area != WHOLE_IMAGE
            ]
            if "marked " in names:
                parts.append(
                    np.column_stack(
                        [project.marks(image)["position"], project.marks(image)["class"]]
                    ).tobytes()
                )
            elif " cells" in names:
                parts += [entry.data.get(PHENOTYPE_SETTINGS), entry.regraded]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def _setting_changed(self, info: Any) -> None:
        name, slide = info.signal.name, self._session.slide
        if self._is_setting:
            return
        self._chosen_by_user |= {title for title, fields in MAP_FIELDS.items() if name in fields}
        if name == "unit" and slide is not None and slide.mpp:
            um_per_percent = slide.shape[1] * slide.mpp / 100
            self.state.side = round(
                self.state.side * um_per_percent ** (1 if self.state.unit == "um" else -1), 1
            )
        self.changed.emit()

    def _load(self) -> None:
        if (tests := self.slot.value) is not None:
            self._is_setting, self._chosen_by_user = True, set(MAP_FIELDS)
            for name, value in tests.inputs.get("settings", {}).items():
                if name in asdict(self.state):
                    setattr(self.state, name, value)
            if tests.inputs.get("area") in self._regions.areas.values():
                self._regions.state.area = tests.inputs["area"]
            self._is_setting = False
        self.changed.emit()
