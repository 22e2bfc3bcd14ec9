"""A snapshot of all that a project holds about one image, which any thread may work from."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from napari_cfm.results.kinds import CELLS, CHANNELS, IHC_SCORE, FoundCells
from napari_cfm.results.store import ResultStore
from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED
from napari_cfm.annotations.corrections import CorrectedNuclei, sources_of
from napari_cfm.annotations.named_regions import WHOLE_IMAGE, NamedRegion, area_polygons
from napari_cfm.annotations.nucleus_files import measured, write_measured
from napari_cfm.annotations.regions import shared_polygons
from napari_cfm.base.progress import Progress, silent
from napari_cfm.sections.saved import Role, SavedSections, alignment_name, sections_of
from napari_cfm.models.model import Model
from napari_cfm.project.attachments import IHC_SETTINGS, PHENOTYPE_SETTINGS, USES_STARTER
from napari_cfm.project.cases import Case
from napari_cfm.project.project import Project
from napari_cfm.scores.ihc import IhcScore, IhcSettings, MeasuredIhc
from napari_cfm.scores.phenotypes import MeasuredChannels, Phenotypes, PhenotypeSettings
from napari_cfm.slides.open import image_stem
from napari_cfm.slides.options import Modality
from napari_cfm.spatial.cell_statistics import cell_statistics


@dataclass(frozen=True, eq=False)
class ImageRecord:
    """A manifest's image has only its `case`."""

    case: Case
    folder: Path | None = None
    regions: tuple[NamedRegion, ...] = ()
    rejected: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    regraded: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    data: Mapping[str, Any] = field(default_factory=dict)
    sections: SavedSections = field(default_factory=dict)
    colours: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, project: Project, image: int, case: Case | None = None) -> "ImageRecord":
        entry = project.image(image)
        return cls(
            case or project.case(image),
            project.files_folder(image),
            entry.named_regions,
            project.rejected(image),
            project.regraded(image),
            entry.data,
            sections_of(project, image),
            project.colours,
        )

    @property
    def store(self) -> ResultStore | None:
        return ResultStore(self.folder) if self.folder else None

    def corrected(self, found: FoundCells) -> CorrectedNuclei:
        return CorrectedNuclei(
            found.nuclei, self.case.cells + Cells(self.case.unclassified, UNCLASSIFIED), self.rejected
        )

    def ihc_score(self, measured: MeasuredIhc) -> IhcScore:
        return IhcScore(measured, ihc_settings(self.data), self.regraded)

    def phenotypes(self, measured: MeasuredChannels) -> Phenotypes:
        return Phenotypes(measured, phenotype_settings(self.data), self.regraded)

    def suited(self, models: Sequence[Model], stain: Modality) -> list[Model]:
        """Its classifiers, and then the marker models of its stain."""
        markers = [each for each in models if each.card.kind == "molecular" and each.card.modality == stain]
        return [*suited_classifiers(models, stain, bool(self.data.get(USES_STARTER))), *markers]

    def kept_cells(self) -> FoundCells | None:
        kept = self.store and self.store.load(CELLS)
        return kept.value if kept else None

    def kept_score(self) -> IhcScore | None:
        kept = self.store and self.store.load(IHC_SCORE)
        return self.ihc_score(kept.value.measured) if kept else None

    def kept_phenotypes(self) -> Phenotypes | None:
        kept = self.store and self.store.load(CHANNELS)
        return self.phenotypes(kept.value) if kept else None


def records_of(project: Project, cases: Sequence[Case] = ()) -> list[ImageRecord]:
    """`cases` stand in for the project's own."""
    return [
        ImageRecord.of(project, entry.id, case)
        for entry, case in zip(project.images, cases or project.cases(), strict=True)
    ]


def write_found_cells(records: Sequence[ImageRecord], folder: Path, progress: Progress = silent) -> None:
    """For each image whose cells were found: those that the panel counts, as CSV and as outlines."""
    for number, record in enumerate(records, 1):
        progress((number - 1) / len(records), f"Saving {record.case.name}")
        if (found := record.kept_cells()) is not None:
            slide, cells = record.case.open(), record.corrected(found).merged()
            regions = shared_polygons(area_polygons(record.regions, WHOLE_IMAGE, slide.shape), found.searched)
            cells = cells[cell_statistics(cells.cells, slide, regions).was_counted]
            details = {**measured(cells), "source": sources_of(cells)}
            for ending in ("csv", "geojson"):
                write_measured(
                    folder / f"{number} {image_stem(record.case.name)}.{ending}",
                    cells,
                    details,
                    record.colours,
                )


def section_digest(project: Project, image: int | None, role: Role) -> str:
    """Changes with a section's file, its settings and its alignment. Nothing is opened."""
    path, alignment = project.linked_file(role, image), project.stored_file(alignment_name(role), image)
    about = repr((path and path.name, project.image_data(role, image))).encode("utf-8", "replace")
    return hashlib.sha256(about + (alignment.read_bytes() if alignment else b"")).hexdigest()[:16]


def ihc_settings(data: Mapping[str, Any]) -> IhcSettings:
    try:
        return IhcSettings.model_validate(data.get(IHC_SETTINGS) or {})
    except ValidationError:
        return IhcSettings()


def phenotype_settings(data: Mapping[str, Any]) -> PhenotypeSettings:
    try:
        return PhenotypeSettings.model_validate(data.get(PHENOTYPE_SETTINGS) or {})
    except ValidationError:
        return PhenotypeSettings()


def suited_classifiers(models: Sequence[Model], stain: Modality, uses_starter: bool = False) -> list[Model]:
    """The user's cell and tile models of this stain; for H&E without any, the starter."""
    from napari_cfm.models.cell.starter import starter_model

    own = [model for model in models if model.card.kind != "molecular" and model.card.modality == stain]
    return [starter_model()] if stain == "he" and (uses_starter or not own) else own


def suited_finder(models: Sequence[Model], stain: Modality, uses_starter: bool = False) -> Model | None:
    """The model that names this stain's nuclei; None leaves them plain."""
    from napari_cfm.models.finding import can_find_cells

    return next(iter(suited_classifiers(list(filter(can_find_cells, models)), stain, uses_starter)), None)
