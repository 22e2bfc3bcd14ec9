"""The images to learn from, each with its measured spots or its IHC section."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.cohort.pictures import fingerprint, refuse_shared_pictures
from napari_cfm.features.recipe import check_stain
from napari_cfm.models.network.weights import network_for
from napari_cfm.models.suitability import doubts_about
from napari_cfm.project.cases import Case
from napari_cfm.project.manifest import column_texts, linked_files, read_manifest
from napari_cfm.project.project import Project
from napari_cfm.project.reading import is_project_path
from napari_cfm.sections.saved import SavedSection, SectionSettings, saved_section
from napari_cfm.slides.options import Modality
from napari_cfm.spots.cores import samples_of
from napari_cfm.spots.looks import SpotLooks, looks_of
from napari_cfm.spots.markers import MARKER, marker_in, marker_of
from napari_cfm.spots.reading import read_spots
from napari_cfm.spots.sampling import ihc_spots
from napari_cfm.spots.spots import Spots

SPOTS, COUNTS = "spots", "counts"
"""A manifest's columns, and a project's linked files."""
SECTION = "section"
"""A manifest's column, and a key of an image's data: which of the sections in the spots' file is its own."""


class MeasuredCase(NamedTuple):
    case: Case
    spots: Path | None = None
    counts: Path | None = None
    ihc: SavedSection | None = None
    section: str = ""
    marker: str = ""
    """What its IHC section stains; blank if that is not known."""

    def measure(self, progress: Progress = silent) -> Spots:
        slide = self.case.open()
        if self.spots is not None:
            return read_spots(self.spots, slide, self.counts, progress, section=self.section)
        assert self.ihc is not None
        return ihc_spots(self.ihc.open(slide, portion(progress, 0, 0.7)), slide, portion(progress, 0.7, 1))


class DescribedSection(NamedTuple):
    """An image, or one core of a microarray."""

    name: str
    picture: str
    """The image's `content_id`."""
    patient: str
    """Blank if it was not given."""
    modality: Modality
    spots: Spots
    looks: SpotLooks
    look: np.ndarray
    notes: list[str]


def read_measured_cases(source: Path) -> list[MeasuredCase]:
    """Of a manifest with the columns `spots` and perhaps `counts`, or `ihc`; or of a project."""
    if is_project_path(source):
        return measured_cases(Project.open(source, read_only=True))
    cases, measured = read_manifest(source, with_points=False), []
    linked = linked_files(source, (SPOTS, COUNTS, "ihc"))
    texts = column_texts(source, SECTION), column_texts(source, MARKER)
    for case, (line, files), section, marker in zip(cases, linked, *texts, strict=True):
        if (files[SPOTS] is None) == (files["ihc"] is None):
            raise CfmError(f"{source}: line {line} needs a file under either 'spots' or 'ihc'. Name one.")
        settings = SectionSettings(mpp=case.options.get("mpp"))
        ihc = SavedSection(files["ihc"], settings) if files["ihc"] else None
        marker = (marker.strip() or marker_in(ihc.path.name, case.name)) if ihc else ""
        measured.append(MeasuredCase(case, files[SPOTS], files[COUNTS], ihc, section, marker))
    return measured


def measured_cases(project: Project, from_ihc: bool | None = None) -> list[MeasuredCase]:
    """Its images with spots, or those with an IHC section; by default spots, if any image has them."""
    found = [
        MeasuredCase(
            project.case(entry.id),
            project.linked_file(SPOTS, entry.id),
            project.linked_file(COUNTS, entry.id),
            section=str(project.image_data(SECTION, entry.id) or ""),
        )
        for entry in project.images
    ]
    if from_ihc or (from_ihc is None and not any(each.spots for each in found)):
        return [
            MeasuredCase(each.case, ihc=ihc, marker=marker_of(project, entry.id))
            for each, entry in zip(found, project.images, strict=True)
            if (ihc := saved_section(project, "ihc", entry.id))
        ]
    return [each for each in found if each.spots]


def describe_sections(
    cases: Sequence[MeasuredCase], measured: Sequence[Spots], progress: Progress = silent
) -> list[DescribedSection]:
    sections, pictures, fingerprints = list[DescribedSection](), [], []
    for index, ((case, *_), spots) in enumerate(zip(cases, measured, strict=True)):
        slide, patient = case.open(), case.patient if case.has_patient else ""
        modality = sections[0].modality if sections else slide.stain_family
        check_stain(slide, modality)
        pictures.append((patient, case.name, slide.content_id))
        fingerprints.append(fingerprint(slide))
        part = portion(progress, index / len(cases), (index + 1) / len(cases))
        looks, look = looks_of(slide, spots, network_for(modality), part)
        notes = [*spots.notes, *doubts_about(slide)]
        for own in (samples := samples_of(slide, spots.positions)):
            described = (spots, looks) if len(samples) == 1 else (spots[own], looks.only(own))
            sections.append(
                DescribedSection(case.name, slide.content_id, patient, modality, *described, look, notes)
            )
    refuse_shared_pictures(pictures, np.array(fingerprints))
    return sections


def measure_all(cases: Sequence[MeasuredCase], progress: Progress = silent) -> list[Spots]:
    if not cases:
        raise CfmError("No image has measured spots or an IHC section. Open one on an image first.")
    if len({each.spots is None for each in cases}) > 1:
        raise CfmError("Some images have spots and others an IHC section. Learn from one kind at a time.")
    seen: dict[str, str] = {}
    for case, *_ in cases:
        if (content := case.open().content_id) in seen:
            raise CfmError(
                f"{seen[content]} and {case.name} are the same picture, which would flatter the validation. "
                "List it once."
            )
        seen[content] = case.name
    return [
        each.measure(portion(progress, at / len(cases), (at + 1) / len(cases)))
        for at, each in enumerate(cases)
    ]
