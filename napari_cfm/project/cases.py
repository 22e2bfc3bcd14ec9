"""A case is one image with its patient and its marked cells: what training and evaluation take."""

import re
import uuid
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED
from napari_cfm.annotations.regions import points_inside

if TYPE_CHECKING:
    from napari_cfm.slides.slide import Slide

TCGA_PATIENT = re.compile(r"TCGA[-._]([0-9A-Z]{2})[-._][0-9A-Z]{4}(?![0-9A-Z])", re.IGNORECASE)


@dataclass(frozen=True, eq=False, kw_only=True)
class Case:
    """An image with its patient and marked cells. Without `image` or `slide` it raises ValueError.

    Attributes:
        image, slide: a file, or an image in memory.
        cells: those that are marked.
        patient: never blank: an image without a patient is its own patient.
        fold: the group in which `evaluate` tests it.
        site: the hospital or batch; by default the one in a TCGA barcode.
        complete: every cell in the image is marked.
        regions: (k, 2) polygons of (row, column) in which every cell is marked.
        options: what `open_slide` is told: `mpp`, `modality`, channels and so on.
    """

    image: Path | None = None
    slide: "Slide | None" = None
    cells: Cells = field(default_factory=Cells)
    name: str = ""
    patient: str = ""
    fold: str | None = None
    site: str | None = None
    complete: bool = False
    regions: tuple[np.ndarray, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    unclassified: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    """Positions of cells without a class, which are kept out of `cells`."""
    has_patient: bool | None = None
    """Whether `patient` was given rather than made up."""

    def __post_init__(self) -> None:
        def settle(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        if self.image is None and self.slide is None:
            raise ValueError("a case needs an image or a slide")
        image = self.image if self.image is not None else getattr(self.slide, "path", None)
        settle("image", None if image is None else Path(image))
        settle("name", self.name or (self.slide.name if self.slide else Path(image or "").name))
        if self.has_patient is None:
            settle("has_patient", bool(self.patient.strip()))
        own = str(self.image) if self.image else f"{self.name} ({uuid.uuid4().hex[:6]})"
        settle("patient", self.patient.strip() or own)
        barcode = TCGA_PATIENT.match(self.patient) or TCGA_PATIENT.match(self.name)
        settle("site", self.site or (barcode[1].upper() if barcode else None))
        settle("regions", tuple(np.array(region, dtype=float) for region in self.regions))
        classless = self.cells.classes == UNCLASSIFIED
        if classless.any():
            settle("unclassified", np.vstack([self.unclassified, self.cells.positions[classless]]))
            settle("cells", self.cells[~classless])

    def open(self) -> "Slide":
        """Its image, opened with its `options`. Raises `CfmError` as `open_slide` does."""
        if self.slide is not None:
            return self.slide
        from napari_cfm.slides.open import open_slide

        assert self.image is not None
        return open_slide(self.image, **self.options)

    def is_complete_at(self, positions: np.ndarray) -> np.ndarray:
        """(n,) bool: whether every cell is marked around each of the (n, 2) positions."""
        if self.complete or not self.regions:
            return np.full(len(positions), self.complete)
        return points_inside(self.regions, positions)


def with_short_own_patients(cases: list[Case]) -> list[Case]:
    """An image without a patient goes by its name rather than its whole path, where no other does."""
    uses = Counter(name for case in cases for name in {case.name, case.patient})
    return [
        case if case.has_patient or uses[case.name] > 1 else replace(case, patient=case.name)
        for case in cases
    ]
