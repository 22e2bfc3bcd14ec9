"""An image's cells, scores and areas: what is kept, with the user's marks, corrections and regions
applied.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from napari_cfm.annotations.classes import DEFAULT_COLOURS, EPITHELIAL, colours_of_classes, standard_class
from napari_cfm.annotations.corrections import CorrectedNuclei
from napari_cfm.annotations.named_regions import WHOLE_IMAGE, area_polygons
from napari_cfm.annotations.nuclei import HIDDEN, NUCLEUS, Nuclei
from napari_cfm.annotations.regions import covered_area, outline_of, shared_polygons
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.models.cell.starter import is_starter
from napari_cfm.models.network.calls import TissueCalls
from napari_cfm.results.inputs import ImageInputs
from napari_cfm.results.kinds import CALLS, CELLS, CHANNELS, IHC_SCORE, FoundCells, ScoredIhc
from napari_cfm.scores.areas import TissueArea
from napari_cfm.scores.compartments import STROKES, strokes_in
from napari_cfm.scores.counts import CellStatistics
from napari_cfm.scores.ihc import REMOVED_GRADE, IhcScore
from napari_cfm.scores.measuring import BY_MODEL, BY_STARTER, BY_TUMOUR_AREA, MeasuredIhc, tumour_cells_of
from napari_cfm.scores.phenotypes import Phenotypes
from napari_cfm.scores.tumour import TumourAreas

Area = str | Window
"""A region's name, `WHOLE_IMAGE`, `ALL_REGIONS` or a window."""


class ImageObjects(ImageInputs):
    @cached_property
    def found(self) -> FoundCells | None:
        return self.kept(CELLS)

    @cached_property
    def corrected(self) -> CorrectedNuclei | None:
        return None if self.found is None else self._corrected(self.found.nuclei)

    @cached_property
    def nuclei(self) -> Nuclei | None:
        """Every cell once, with its outline: the found ones with the corrections, and the marked ones."""
        return None if self.corrected is None else self.corrected.merged()

    @cached_property
    def colours(self) -> dict[str, str]:
        """Of the project's classes and the model's. A class has this colour wherever it is drawn."""
        own = self.record.colours or DEFAULT_COLOURS
        targets = [name for model in self.heatmap_models for name in model.card.targets]
        return colours_of_classes([*own, *(self.corrected.names if self.corrected else ()), *targets], own)

    def polygons(self, area: Area = WHOLE_IMAGE) -> list[np.ndarray]:
        """Of an area, less what is left out. None stand for the whole image."""
        return area_polygons(self.record.regions, area, self.slide.shape)

    def searched(self, area: Area = WHOLE_IMAGE) -> list[np.ndarray]:
        """The same for the part of it in which cells were sought. Raises if there is none."""
        return shared_polygons(self.polygons(area), self.found.searched if self.found else ())

    def covers(self, area: Area = WHOLE_IMAGE) -> bool:
        """Whether cells were sought in all of it."""
        if self.found is None or not self.found.searched:
            return self.found is not None
        wanted = covered_area(self.polygons(area) or [outline_of(Window.whole(self.slide.shape))])
        return bool(wanted.difference(covered_area(self.found.searched)).area <= 0.001 * wanted.area)

    @cached_property
    def tumour(self) -> TumourAreas:
        assert self.nuclei is not None
        return TumourAreas(
            self.nuclei, self.slide, self.searched(), self._calls, strokes_in(self.record.data.get(STROKES))
        )

    @property
    def compartments_source(self) -> str:
        source = f"The compartments come from {'the tissue network' if self._calls else 'the cells'}"
        return source + (", with your corrections." if self.record.data.get(STROKES) else ".")

    def cell_changes(self) -> list[str]:
        """Since the cells and their compartments were found."""
        lacks_calls = self.tissue_model is not None and self.kept(CALLS) is None and self.covers()
        return self.changes(CELLS) + (
            ["the organ"] if lacks_calls else self.changes(CALLS) if self.tissue_model else []
        )

    @property
    def _calls(self) -> TissueCalls | None:
        return self.kept(CALLS) if self.tissue_model else None

    @property
    def shows_tumour(self) -> bool:
        names = self.corrected.names if self.corrected else ()
        is_told = not {NUCLEUS, EPITHELIAL} & set(names) and "cancer" in map(standard_class, names)
        return is_told and self.slide.modality == "he" and self.slide.mpp is not None

    def statistics(self, area: Area = WHOLE_IMAGE) -> CellStatistics:
        return CellStatistics(self.tumour, self.searched(area))

    @property
    def scored(self) -> ScoredIhc | None:
        return self.kept(IHC_SCORE) if self.score_kind is IHC_SCORE else None

    def score(self, area: Area = WHOLE_IMAGE) -> IhcScore | None:
        """Of the image if it is an IHC, else of its aligned section."""
        if (scored := self.scored) is None:
            return None
        regions = self.searched(area) if self.slide.is_ihc or self._counts_by_area else self.polygons(area)
        settings = self.recipe.ihc
        if settings.counted == "tumour area" and not scored.section:
            settings = settings.model_copy(update={"counted": "tumour"})
        return IhcScore(
            self._measured, settings, self.record.regraded, regions, TissueArea(self.slide, regions).mm2
        )

    def score_changes(self) -> list[str]:
        uses_cells = self.score_follows_cells or self._counts_by_area
        return self.changes(IHC_SCORE) + (self.cell_changes() if uses_cells else [])

    def phenotypes(self, area: Area = WHOLE_IMAGE) -> Phenotypes | None:
        measured = self.kept(CHANNELS) if self.score_kind is CHANNELS else None
        if measured is None:
            return None
        removed = np.column_stack([self.record.rejected, np.full(len(self.record.rejected), REMOVED_GRADE)])
        regraded = np.vstack([self.record.regraded, removed])
        return Phenotypes(measured, self.recipe.phenotypes, regraded, self.polygons(area))

    @property
    def _counts_by_area(self) -> bool:
        return self.recipe.ihc.counted == "tumour area" and not self.slide.is_ihc

    def _corrected(self, nuclei: Nuclei) -> CorrectedNuclei:
        case = self.record.case
        complete = [outline_of(Window.whole(self.slide.shape))] if case.complete else case.regions
        return CorrectedNuclei(nuclei, self.record.marks, self.record.rejected, complete)

    @cached_property
    def _measured(self) -> MeasuredIhc:
        assert self.scored is not None
        measured = self.scored.measured
        nuclei = measured.staining.nuclei
        if self._counts_by_area:
            if not self.shows_tumour:
                raise CfmError(f"{self.name}: has no tumour area to count in. Count other cells instead.")
            return replace(
                measured, is_cancer=self.tumour.holds("nests", nuclei.positions), counted_by=BY_TUMOUR_AREA
            )
        if self.scored.section or set(nuclei.names) == {NUCLEUS}:
            return measured
        by = measured.counted_by
        if self.score_follows_cells and self.found is not None and self.is_current(IHC_SCORE):
            found = self.found.nuclei
            places = found.positions.sum(), nuclei.positions.sum()
            rows = self.store.remembered("scored rows", places, lambda: found.nearest(nuclei.positions, 0.5))
            nuclei = replace(
                nuclei, labels=found.labels[rows], confidence=found.confidence[rows], names=found.names
            )
            by = BY_STARTER if self.cell_model and is_starter(self.cell_model) else BY_MODEL
        corrected = self._corrected(nuclei)
        labels, confidence = corrected.labels_of(np.arange(len(nuclei))), nuclei.confidence.copy()
        confidence[corrected.settled_rows] = np.nan
        named = replace(nuclei, labels=labels, confidence=confidence, names=corrected.names)
        staining = replace(measured.staining, nuclei=named)
        if len(corrected.rejected_rows):
            staining = staining[labels != HIDDEN]
        return MeasuredIhc(staining, tumour_cells_of(staining.nuclei, by), by, measured.notes)
