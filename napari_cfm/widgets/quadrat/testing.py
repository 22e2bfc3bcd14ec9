"""Quadrat tests on the open image: their maps, running them, and whether they are still up to date."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict

from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.models.card import BY_CHANCE
from napari_cfm.quadrats.comparison import QuadratSize, compare
from napari_cfm.quadrats.maps import tissue_map
from napari_cfm.results.kinds import QUADRATS, QuadratTests
from napari_cfm.results.stamps import out_of_date
from napari_cfm.sections.signals import IHC, PREDICTION, MapSignal, comparable, usual_pairs
from napari_cfm.spots.picture import spots_map
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.sections import Sections
from napari_cfm.widgets.controllers.spots import OpenSpots
from napari_cfm.widgets.controllers.views import Views
from napari_cfm.widgets.quadrat.state import QuadratState

MAP_FIELDS = {PREDICTION: ("predicted_first", "predicted_second"), IHC: ("measured_first", "measured_second")}


class QuadratTesting:
    changed = Signal()  # the maps that there are, or the tests

    def __init__(
        self, results: Results, regions: Regions, sections: Sections, spots: OpenSpots, views: Views
    ) -> None:
        self.session = session = results.session
        self._results, self._regions, self._sections, self._spots, self._views = (
            results,
            regions,
            sections,
            spots,
            views,
        )
        self.state, self._runner = QuadratState(side=QuadratSize().value), Runner(session, writes=True)
        self.tests: QuadratTests | None = None
        self._is_kept = True
        self._chosen_by_user: set[str] = set()
        for signal in (results.changed, regions.changed, sections.settings_changed, spots.changed):
            signal.connect(self._follow)
        session.heatmap_changed.connect(self._follow)
        session.leaving_slide.connect(self._leave)
        sections.wake()
        spots.wake()
        self._follow()

    def signals(self) -> dict[str, MapSignal]:
        if (image := self._results.image) is None:
            return {}
        signals = image.signals(
            self.session.heatmaps, self.state.threshold, (self._sections.ihc, self._sections.cytokeratin)
        )
        with suppress(CfmError):
            if self._spots.spots is not None and (genes := self._spots.chosen()):
                measured = spots_map(image.slide, self._spots.spots, genes)
                signals[measured.name] = MapSignal(measured)
        return signals

    @property
    def pairs(self) -> dict[str, tuple[str, str]]:
        chosen = {
            title: tuple(getattr(self.state, name) for name in names) for title, names in MAP_FIELDS.items()
        }
        return {title: (first, second) for title, (first, second) in chosen.items() if first and second}

    def choose_usual(self, names: list[str]) -> None:
        """Among these maps, the paper's pairs, wherever the user has not chosen."""
        usual = usual_pairs(names, self._views.marker)
        for title, fields in MAP_FIELDS.items():
            for field, name in zip(fields, usual.get(title, (None, None)), strict=True):
                is_kept = getattr(self.state, field) in (None, *names) or self.tests is not None
                if title not in self._chosen_by_user or not is_kept:
                    setattr(self.state, field, name)

    def edited(self, name: str) -> None:
        slide = self.session.slide
        self._chosen_by_user |= {title for title, fields in MAP_FIELDS.items() if name in fields}
        if name == "unit" and slide is not None and slide.mpp:
            um_per_percent = slide.shape[1] * slide.mpp / 100
            self.state.side = round(
                self.state.side * um_per_percent ** (1 if self.state.unit == "um" else -1), 1
            )
        self.changed.emit()

    def run(self, then: Callable[[], object]) -> None:
        image, state, signals, region_name = (
            self._results.require(),
            self.state,
            self.signals(),
            self._regions.area,
        )
        if any(name not in signals for pair in self.pairs.values() for name in pair):
            self._chosen_by_user.clear()
            self.choose_usual(list(signals))
        names = {name for pair in self.pairs.values() for name in pair}
        used = {
            target: each for target, each in self.session.heatmaps.items() if f"{target} heatmap" in names
        }
        own = [target for target, each in used.items() if each is image.heatmaps.get(target)]
        for target in own:
            if changes := image.heatmap_changes(target):
                raise CfmError(
                    f"{out_of_date(f'The {target} heatmap is', changes)} Map it again first, "
                    "under Analyse, Heatmaps."
                )
        pairs = {
            title: comparable(signals[first], signals[second])
            for title, (first, second) in self.pairs.items()
        }
        slide, region, size = (
            image.slide,
            image.polygons(region_name),
            QuadratSize(state.side, "um" if state.unit == "um" else "percent"),
        )
        size.in_px(slide.shape[1], slide.mpp)
        share, on_tissue = None if state.share < 0 else state.share / 100, state.on_tissue_only
        area = ("on tissue only" if on_tissue else "on tissue and glass") + f", in “{region_name}”" * bool(
            region
        )
        inputs, is_kept = {"settings": asdict(state), "area": region_name}, len(own) == len(used)

        def work(progress: Progress) -> QuadratTests:
            mask = tissue_map(slide, progress) if on_tissue else None
            comparisons = compare(
                pairs, size, mpp=slide.mpp, mask=mask, region=region, share=share, progress=progress
            )
            tests = QuadratTests(comparisons, area, region, inputs)
            if is_kept:  # the project knows nothing of a heatmap from a file or from a screen
                image.keep(QUADRATS, tests)
            return tests

        def done(tests: QuadratTests) -> None:
            self.tests, self._is_kept = tests, is_kept
            self.changed.emit()
            then()

        self._runner.run("Testing", work, done)

    def doubts(self) -> list[str]:
        """About the chosen heatmaps."""
        names = {name for pair in self.pairs.values() for name in pair}
        return [
            f"The model of {target} is no better than chance, so a verdict on its heatmap proves nothing."
            for target, heatmap in self.session.heatmaps.items()
            if f"{target} heatmap" in names and BY_CHANCE in heatmap.notes
        ]

    def changes(self) -> list[str]:
        if self.tests is None or (image := self._results.image) is None:
            return []
        is_same = (
            self.tests.inputs.get("settings") == asdict(self.state)
            and self.tests.inputs.get("area") == self._regions.area
        )
        return [*(image.changes(QUADRATS) if self._is_kept else ()), *([] if is_same else ["the settings"])]

    def _leave(self) -> None:
        self.tests, self._is_kept = None, True

    def _follow(self) -> None:
        image = self._results.image
        if self.tests is None and image is not None and (tests := image.kept(QUADRATS)) is not None:
            self.tests, self._chosen_by_user, known = tests, set(MAP_FIELDS), asdict(self.state)
            self.state.update(
                **{name: value for name, value in tests.inputs.get("settings", {}).items() if name in known}
            )
        self.changed.emit()
