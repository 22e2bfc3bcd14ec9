"""A snapshot of all that a project holds about one image, which any thread may work from."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED
from napari_cfm.annotations.named_regions import NamedRegion
from napari_cfm.base.errors import CfmError
from napari_cfm.project.cases import Case
from napari_cfm.project.project import Project
from napari_cfm.sections.saved import ROLES, SavedSections, saved_section
from napari_cfm.slides.slide import Slide
from napari_cfm.spots.sections import COUNTS, SECTION, SPOTS


@dataclass(frozen=True, eq=False)
class ImageRecord:
    """An image outside any project has only its `case`, and perhaps `sections`."""

    case: Case
    id: int | None = None
    regions: tuple[NamedRegion, ...] = ()
    rejected: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    regraded: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    data: Mapping[str, Any] = field(default_factory=dict)
    sections: SavedSections = field(default_factory=dict)
    spots: tuple[Path | None, Path | None] = (None, None)
    """The files of the measured spots, and of their counts."""
    colours: Mapping[str, str] = field(default_factory=dict)
    problems: tuple[str, ...] = ()

    @classmethod
    def of(cls, project: Project, image: int, slide: Slide | None = None) -> "ImageRecord":
        entry, case, problems = project.image(image), project.case(image), []
        sections: SavedSections = {}
        for role in ROLES:
            try:
                sections |= {role: saved} if (saved := saved_section(project, role, image)) else {}
            except CfmError as error:
                problems.append(str(error))
        return cls(
            replace(case, slide=slide) if slide else case,
            image,
            entry.named_regions,
            project.rejected(image),
            project.regraded(image),
            entry.data,
            sections,
            (project.linked_file(SPOTS, image), project.linked_file(COUNTS, image)),
            project.colours,
            tuple(problems),
        )

    @property
    def patient(self) -> str:
        return self.case.patient if self.case.has_patient else ""

    @property
    def spots_state(self) -> list[object]:
        """It changes with the spots' files, and with the section that was chosen in them."""
        return [*map(file_state, self.spots), *filter(None, [self.data.get(SECTION)])]

    @cached_property
    def marks(self) -> Cells:
        return self.case.cells + Cells(self.case.unclassified, UNCLASSIFIED)


def file_state(path: Path | None) -> object:
    """It changes with a file's content, but not when the file is moved or copied."""
    with suppress(OSError, ValueError):
        if path is not None and path.is_file():
            status = path.stat()
            return _sampled_digest(path, status.st_size, status.st_mtime_ns)
    return path and path.name


@lru_cache(maxsize=256)
def _sampled_digest(path: Path, size: int, changed_ns: int) -> str:
    """Of all of a small file, and of pieces spread through a large one."""
    digest, piece = hashlib.sha256(str(size).encode()), 2**18
    with path.open("rb") as file:
        for start in range(0, size, max(piece, size // 32)):
            file.seek(start)
            digest.update(file.read(piece))
    return digest.hexdigest()
