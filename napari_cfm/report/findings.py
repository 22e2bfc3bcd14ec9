"""What a report shows of one image: its results, and what is worked out only for a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.cohort.reliability import Judgement, judge
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.model import Model
from napari_cfm.models.suitability import doubts_about, misfit
from napari_cfm.project.attachments import IHC_MARKER
from napari_cfm.quadrats.comparison import Comparison, QuadratSize, compare
from napari_cfm.quadrats.maps import tissue_map
from napari_cfm.relevance.scores import image_score, scores_images
from napari_cfm.results.figures import Figure
from napari_cfm.results.image import ImageResults, Row
from napari_cfm.results.kinds import CELLS, CHECK, IHC_SCORE, QUADRATS
from napari_cfm.results.stamps import out_of_date
from napari_cfm.scores.ki67 import Ki67Result
from napari_cfm.sections.section import Section
from napari_cfm.sections.signals import comparable, stained_marker, usual_marker, usual_pairs
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.checking import Agreement
from napari_cfm.tissue.finding import tissue_of


@dataclass(eq=False)
class Findings:
    """`complete` collects the scores and the doubts, and `test` makes the paper's two Quadrat tests."""

    image: ImageResults
    style: str = "classes"
    """The heatmaps' colours: each class's own, or a name in `COLOUR_MAPS`."""
    shown_heatmaps: Mapping[str, Heatmap] = field(default_factory=dict)
    """Those that the window has besides the kept ones."""
    warnings: list[str] = field(default_factory=list)
    numbers_cells: bool = True
    """Whether the table of cells takes a number among the exported files."""
    ki67: Ki67Result | None = None
    ki67_slide: Slide | None = None

    marker: str | None = None
    is_marker_guessed: bool = False
    comparisons: list[Comparison] = field(default_factory=list)
    quadrat_area: str = "on tissue only"
    quadrat_region: Sequence[np.ndarray] = ()
    check: Agreement | None = None
    scores: dict[str, tuple[float, Judgement]] = field(default_factory=dict)

    @property
    def slide(self) -> Slide:
        return self.image.slide

    @cached_property
    def heatmaps(self) -> dict[str, Heatmap]:
        return {**self.image.heatmaps, **self.shown_heatmaps}

    @cached_property
    def ihc(self) -> Section | None:
        return self.image.section("ihc")

    @cached_property
    def cytokeratin(self) -> Section | None:
        return self.image.section("cytokeratin")

    @cached_property
    def rows(self) -> list[Row]:
        return self.image.rows()

    @property
    def whole(self) -> Row:
        return self.rows[0]

    @property
    def of_cells(self) -> list[Figure]:
        return [each for each in self.whole.figures if each.kind == CELLS.name]

    def has(self, name: str) -> bool:
        return any(each.name == name for each in self.whole.figures)

    @cached_property
    def models(self) -> list[Model]:
        """Only those behind what is reported: the user may have trained again since."""
        image = self.image
        used = {each.model_identity for each in self.heatmaps.values()}
        used |= {kept.stamp.model for kept in (image.store.load(CELLS), image.store.load(IHC_SCORE)) if kept}
        known = [image.cell_model, *image.heatmap_models, image.shelf.cell_model("hdab", image.recipe)]
        return list({each.identity: each for each in known if each and each.identity in used}.values())

    def colours(self, target: str) -> str:
        return self.image.colours.get(target, "paper") if self.style == "classes" else self.style

    def complete(self, progress: Progress = silent) -> None:
        image, slide = self.image, self.slide
        self._choose_marker()
        for model in self.models:
            if scores_images(model) and tissue_of(slide).has_tissue:
                score = image_score(model, slide, progress)
                self.scores[model.card.targets[0]] = score, judge(model, score, misfit(slide, model))
        stale = {f"The {name} heatmap is": image.heatmap_changes(name) for name in image.heatmaps}
        stale["The Quadrat test is left out, since it is"] = image.changes(QUADRATS)
        stale["The check against a measurement is left out, since it is"] = image.changes(CHECK)
        self.check = image.kept(CHECK) if image.is_current(CHECK) else None
        if image.is_current(QUADRATS) and (tests := image.kept(QUADRATS)):
            self.comparisons, self.quadrat_area, self.quadrat_region = tests[:3]
        warnings = [
            *self.warnings,
            *(out_of_date(what, changes) for what, changes in stale.items()),
            *self.whole.notes,
            *(caveat for each in self.whole.figures for caveat in each.caveats),
            *doubts_about(slide, [each for each in self.models if each.card.suits(slide.modality)]),
            *(each.doubt for each in (self.ihc, self.cytokeratin) if each),
        ]
        self.warnings = list(dict.fromkeys(filter(None, warnings)))

    def test(self, size: QuadratSize, *, vary: bool = True, progress: Progress = silent) -> None:
        signals, pairs = self.image.signals(self.heatmaps), {}
        for title, (first, second) in usual_pairs(list(signals), self.marker).items():
            try:
                pairs[title] = comparable(signals[first], signals[second])
            except CfmError as error:
                self.warnings.append(str(error))
        self.comparisons, self.quadrat_area, self.quadrat_region = [], "on tissue only", self.image.polygons()
        try:
            if pairs:
                settings: dict[str, Any] = {
                    "mask": tissue_map(self.slide),
                    "region": self.quadrat_region,
                    "vary": vary,
                }
                self.comparisons = compare(pairs, size, mpp=self.slide.mpp, progress=progress, **settings)
        except CfmError as error:
            self.warnings.append(f"No Quadrat test was made. {error}")

    def _choose_marker(self) -> None:
        targets = list(self.heatmaps)
        self.marker = stained_marker(targets, self.image.record.data.get(IHC_MARKER), self.ihc)
        if self.marker is None and (latest := usual_marker(targets)) is not None:
            self.marker, self.is_marker_guessed = latest, self.ihc is not None
        if self.is_marker_guessed:
            self.warnings.append(
                f"It is not known which marker the IHC shows, so it stands beside {self.marker}. "
                "Choose the marker under Compare, or name it in the IHC's file name."
            )
