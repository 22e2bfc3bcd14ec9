"""Keeping an image's IHC sections, their alignments and their settings in the project."""

from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, ValidationError

from napari_cfm.alignment.alignment import Alignment
from napari_cfm.base.cache import RESULTS_VERSION, load_arrays, store_arrays
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.project.project import Project
from napari_cfm.sections.section import Section
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import DAB_THRESHOLD, stains_of

Role = Literal["ihc", "cytokeratin"]
ROLES: dict[Role, str] = {"ihc": "IHC", "cytokeratin": "Cytokeratin"}
SETTINGS_VERSION = 1
_Point = tuple[FiniteFloat, FiniteFloat]


class SectionSettings(BaseModel):
    model_config = ConfigDict(frozen=True)

    version: int = Field(default=SETTINGS_VERSION, le=SETTINGS_VERSION)
    mpp: FiniteFloat | None = None
    non_rigid: bool = True
    estimate_stains: bool = True
    threshold: float = Field(default=DAB_THRESHOLD, gt=0, lt=3)
    landmarks: tuple[tuple[_Point, _Point], ...] = ()
    """(x, y) in the H&E, then in the section. The alignment may not have used them all yet."""

    def changed(self, **changes: Any) -> "SectionSettings":
        return SectionSettings(**(self.model_dump() | changes))


class SavedSection(NamedTuple):
    path: Path
    settings: SectionSettings = SectionSettings()
    alignment_file: Path | None = None

    def open(self, fixed: Slide, progress: Progress = silent) -> Section:
        """With the saved alignment; with a new one if there is none that suits the two images."""
        slide = open_slide(self.path, self.settings.mpp)
        stored = self.stored_alignment()
        fits = stored is not None and (stored.fixed_shape, stored.moving_shape) == (fixed.shape, slide.shape)
        return place_section(fixed, slide, self.settings, stored if fits else None, progress)

    def stored_alignment(self) -> Alignment | None:
        with suppress(CfmError, OSError):
            return Alignment.from_json(self.alignment_file.read_bytes()) if self.alignment_file else None
        return None


SavedSections = dict[Role, SavedSection]


def place_section(
    fixed: Slide,
    slide: Slide,
    settings: SectionSettings,
    alignment: Alignment | None = None,
    progress: Progress = silent,
) -> Section:
    """Separate the stains, and align unless an `alignment` is given."""
    stains = stains_of(slide, estimate=settings.estimate_stains, progress=portion(progress, 0, 0.05))
    if alignment is None:
        alignment = _aligned_once(fixed, slide, settings, portion(progress, 0.05, 1))
    return Section.aligned(slide, alignment, stains, settings.threshold)


def _aligned_once(fixed: Slide, slide: Slide, settings: SectionSettings, progress: Progress) -> Alignment:
    """The cache keeps it, so that learning again, or checking, does not align again."""
    from napari_cfm.alignment.register import register

    images = [
        (each.content_id, each.mpp, each.modality, each.options.tissue_choices) for each in (fixed, slide)
    ]
    key = "alignment", RESULTS_VERSION, *images, settings.non_rigid, settings.landmarks
    if (stored := load_arrays(key)) is not None:
        with suppress(CfmError):
            return Alignment.from_json(stored["json"].tobytes())
    landmarks = [(here[::-1], there[::-1]) for here, there in settings.landmarks]
    text = register(
        fixed, slide, non_rigid=settings.non_rigid, landmarks=landmarks, progress=progress
    ).to_json()
    store_arrays(key, {"json": np.frombuffer(text.encode(), np.uint8)}, is_result=True)
    return Alignment.from_json(text)  # rounded as the next reader will find it


def saved_section(project: Project, role: Role, image: int | None = None) -> SavedSection | None:
    if (path := project.linked_file(role, image)) is None:
        return None
    try:
        settings = SectionSettings(**(project.image_data(role, image) or {}))
    except (ValidationError, TypeError) as error:
        raise CfmError(
            f"{path.name}: its settings are damaged, or from a newer napari-cfm. Open the section again."
        ) from error
    return SavedSection(path, settings, project.stored_file(alignment_name(role), image))


def save_section(project: Project, role: Role, section: Section, image: int | None = None) -> None:
    project.store_file(alignment_name(role), section.alignment.to_json().encode(), image)
    project.link_file(role, section.slide.path, image)


def save_settings(project: Project, role: Role, settings: SectionSettings, image: int | None = None) -> None:
    project.set_image_data(role, settings.model_dump(mode="json"), image)


def forget_section(project: Project, role: Role, image: int | None = None) -> None:
    project.link_file(role, None, image)
    project.set_image_data(role, None, image)
    if (stored := project.stored_file(alignment_name(role), image)) is not None:
        stored.unlink()


def alignment_name(role: Role) -> str:
    return f"{role}-alignment.json"
