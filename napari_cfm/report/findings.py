"""All that is known about one image, and working it out for a report."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from napari_cfm.results.cells import found_cells
from napari_cfm.results.kinds import CELLS, CHANNELS, IHC_SCORE, FoundCells
from napari_cfm.results.records import ImageRecord
from napari_cfm.results.stamps import Stamp, out_of_date
from napari_cfm.annotations.corrections import sources_text
from napari_cfm.annotations.named_regions import WHOLE_IMAGE, area_polygons
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.regions import shared_polygons
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.cohort.reliability import Judgement, judge
from napari_cfm.heatmaps.compute import compute_heatmaps
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.ihc.ki67 import Ki67Result
from napari_cfm.sections.section import Section
from napari_cfm.sections.signals import comparable, signals_of, stained_marker, usual_marker, usual_pairs
from napari_cfm.models.finding import can_find_cells
from napari_cfm.models.model import Model
from napari_cfm.models.suitability import doubts_about, misfit
from napari_cfm.project.attachments import IHC_MARKER
from napari_cfm.relevance.scores import image_score, scores_images
from napari_cfm.scores.ihc import IhcScore
from napari_cfm.scores.phenotypes import Phenotypes
from napari_cfm.scores.tumour import TumourAreas, shows_tumour, tumour_areas
from napari_cfm.slides.slide import Slide
from napari_cfm.spatial.cell_statistics import CellStatistics, cell_statistics, nuclei_statistics
from napari_cfm.quadrats.comparison import Comparison, QuadratSize, compare
from napari_cfm.quadrats.maps import tissue_map
from napari_cfm.spots.checking import Agreement
from napari_cfm.tissue.finding import tissue_of


@dataclass(eq=False)
class Findings:
    """Give it what there is; `complete` adds what follows from that."""

    slide: Slide
    record: ImageRecord
    models: Sequence[Model] = ()
    heatmaps: dict[str, Heatmap] = field(default_factory=dict)
    colours: str = "paper"
    marker: str | None = None
    ihc: Section | None = None
    cytokeratin: Section | None = None
    found: FoundCells | None = None
    comparisons: list[Comparison] = field(default_factory=list)
    quadrat_area: str = "on tissue only"
    quadrat_region: Sequence[np.ndarray] = ()
    ki67: Ki67Result | None = None
    ki67_slide: Slide | None = None
    ihc_score: IhcScore | None = None
    scored_section: str = ""
    phenotypes: Phenotypes | None = None
    check: Agreement | None = None
    warnings: list[str] = field(default_factory=list)

    # What follows from them
    is_marker_guessed: bool = False
    nuclei: Nuclei | None = None
    """The found cells with the user's corrections."""
    cell_regions: Sequence[np.ndarray] = ()
    statistics: CellStatistics | None = None
    tumour: TumourAreas | None = None
    scores: dict[str, tuple[float, Judgement]] = field(default_factory=dict)

    @property
    def patient(self) -> str:
        return self.record.case.patient if self.record.case.has_patient else ""

    @property
    def cells_source(self) -> str:
        if self.nuclei is None or self.statistics is None:
            return "marked"
        return sources_text(self.nuclei[self.statistics.was_counted])

    @property
    def cells_are_complete(self) -> bool:
        """Whether every cell of the image, or of `cell_regions`, was counted."""
        return self.found is not None or self.record.case.complete or bool(self.record.case.regions)

    @property
    def whole(self) -> list[np.ndarray]:
        """The image less the regions that the user left out, as `regions`."""
        return area_polygons(self.record.regions, WHOLE_IMAGE, self.slide.shape)

    def analyse(self, size: QuadratSize, *, vary: bool = True, progress: Progress = silent) -> None:
        """Without a user to choose: every model's heatmaps, the cells, and the paper's two Quadrat tests."""
        if self.models:
            self.heatmaps = compute_heatmaps(
                list(self.models), self.slide, regions=self.whole, progress=portion(progress, 0, 0.55)
            )
        self._choose_marker()
        finder, case = next(filter(can_find_cells, self.models), None), self.record.case
        kept = self.record.store.load(CELLS) if self.record.store else None
        if kept is not None and kept.stamp == Stamp.of(self.slide, finder):
            self.found = kept.value
        elif kept is not None or (finder is not None and not (case.complete and len(case.cells))):
            self.found = found_cells(self.slide, finder, progress=portion(progress, 0.55, 0.75)).value
        self.take_kept_scores()
        self.complete(portion(progress, 0.75, 0.9))
        self._test(size, vary, portion(progress, 0.9, 1))

    def _choose_marker(self) -> None:
        targets = list(self.heatmaps)
        self.marker = self.marker or stained_marker(targets, self.record.data.get(IHC_MARKER), self.ihc)
        if self.marker is None and (latest := usual_marker(targets)) is not None:
            self.marker, self.is_marker_guessed = latest, self.ihc is not None
        if self.is_marker_guessed:
            self.warnings.append(
                f"It is not known which marker the IHC shows, so it stands beside {self.marker}. "
                "Choose the marker in step 6, or name it in the IHC's file name."
            )

    def take_kept_scores(self) -> None:
        if (store := self.record.store) is None:
            return
        scored, channels = store.load(IHC_SCORE), store.load(CHANNELS)
        if scored is not None:
            self.ihc_score = self.record.ihc_score(scored.value.measured).within(self.whole)
            self.scored_section = scored.value.section
        if channels is not None:
            self.phenotypes = self.record.phenotypes(channels.value).within(self.whole)
        for stamp in (each.stamp for each in (scored, channels) if each is not None):
            if changes := stamp.changes_in(Stamp.of(self.slide, stamp.model)):
                self.warnings.append(out_of_date("The score is", changes))

    def complete(self, progress: Progress = silent) -> None:
        """Count the cells, score the image, and collect the doubts."""
        self._count(portion(progress, 0, 0.3))
        for model in self.models:
            if scores_images(model) and tissue_of(self.slide).has_tissue:
                score = image_score(model, self.slide, portion(progress, 0.3, 1))
                self.scores[model.card.targets[0]] = score, judge(model, score, misfit(self.slide, model))
        self.warnings += doubts_about(self.slide, self.models)
        self.warnings += [each.doubt for each in (self.ihc, self.cytokeratin) if each and each.doubt]
        self.warnings += self.ihc_score.notes if self.ihc_score else []
        if self.slide.mpp is None and self.models:
            self.warnings.append("The pixel size is unknown, so the models' own was assumed.")
        self.warnings = list(dict.fromkeys(self.warnings))

    def _count(self, progress: Progress) -> None:
        case, slide = self.record.case, self.slide
        cells, searched = case.cells, () if case.complete else case.regions
        if self.found is not None:
            self.nuclei = self.record.corrected(self.found).merged()
            cells, searched = self.nuclei.cells, self.found.searched
        if len(cells):
            self.cell_regions = shared_polygons(self.whole, searched)
            if self.nuclei is None:
                self.statistics = cell_statistics(cells, slide, self.cell_regions, progress)
            else:
                self.statistics = nuclei_statistics(self.nuclei, slide, self.cell_regions, progress)
        if self.nuclei and shows_tumour(self.nuclei, slide):
            self.tumour = tumour_areas(self.nuclei, slide)

    def _test(self, size: QuadratSize, vary: bool, progress: Progress) -> None:
        signals = signals_of(self.slide, self.heatmaps, self.ihc, self.cytokeratin, self.record.case.cells)
        pairs = {}
        for title, (first, second) in usual_pairs(list(signals), self.marker).items():
            try:
                pairs[title] = comparable(signals[first], signals[second])
            except CfmError as error:
                self.warnings.append(str(error))
        if pairs:
            mask, self.quadrat_region = tissue_map(self.slide), self.whole
            try:
                self.comparisons = compare(
                    pairs,
                    size,
                    mpp=self.slide.mpp,
                    mask=mask,
                    region=self.whole,
                    vary=vary,
                    progress=progress,
                )
            except CfmError as error:
                self.warnings.append(f"No Quadrat test was made. {error}")
