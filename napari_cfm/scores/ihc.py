"""Scoring an H-DAB image: what is measured once, and what follows from it for any
settings and corrections.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from napari_cfm.annotations.corrections import SAME_CELL_PX
from napari_cfm.annotations.nuclei import HIDDEN, Nuclei
from napari_cfm.annotations.regions import points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.ihc.ki67 import NOT_NUCLEAR, check_cancer_model
from napari_cfm.ihc.staining import Staining, measure_staining
from napari_cfm.ihc.stains import require_bright_field
from napari_cfm.models.model import Model
from napari_cfm.models.suitability import doubts_about, looks_like_he
from napari_cfm.relevance.scores import evidence_at
from napari_cfm.scores.grades import GRADE_NAMES, THRESHOLDS, Grades, Thresholds, grades_of
from napari_cfm.scores.hotspots import FEWEST_CELLS, FieldKind, Hotspot, find_hotspot
from napari_cfm.slides.slide import Slide
from napari_cfm.spatial.cell_statistics import Measure
from napari_cfm.tissue.finding import require_tissue

Compartment = Literal["nucleus", "cytoplasm"]
REMOVED_GRADE = -1
NOT_CANCER = ("negative, not cancer", "positive, not cancer")
COLOURS = dict(
    zip(
        (*GRADE_NAMES, *NOT_CANCER),
        ("#2a7bff", "#ffe600", "#ff9500", "#ff1f3d", "#9e9e9e", "#00b060"),
        strict=True,
    )
)
_FEW_CELLS = 100
_TRACE_OF_DAB = 0.1


class IhcSettings(BaseModel):
    model_config = ConfigDict(frozen=True)

    compartment: Compartment = "nucleus"
    thresholds: Thresholds = THRESHOLDS
    field_kind: FieldKind = "cells"
    field_size: float = Field(default=500, ge=10, le=100_000)


@dataclass(frozen=True, eq=False)
class MeasuredIhc:
    """`is_cancer` is (n,) bool if only cancer cells count, and `counted_by` then says how they were told."""

    staining: Staining
    is_cancer: np.ndarray | None = None
    counted_by: str = ""
    notes: tuple[str, ...] = ()


def measure_ihc(
    slide: Slide,
    cancer_model: Model | None = None,
    regions: Sequence[np.ndarray] = (),
    progress: Progress = silent,
    *,
    is_negative: bool = False,
) -> MeasuredIhc:
    """Raises where no score would mean anything.

    `is_negative` vouches that a slide without DAB was stained.
    """
    require_bright_field(slide)
    require_pixel_size(slide)
    if cancer_model is not None:
        check_cancer_model(cancer_model)
    tissue = require_tissue(slide, portion(progress, 0, 0.05))
    is_he = looks_like_he(slide)
    if is_he and slide.options.modality != "hdab":
        raise CfmError(
            f"{slide.name}: looks like H&E, which has no DAB to score. Choose an H-DAB image, "
            "or set its stain (--modality hdab)."
        )
    share = 1.0 if cancer_model is None else 0.6
    staining = measure_staining(slide, None, regions, portion(progress, 0.05, share))
    if not len(staining.nuclei):
        raise CfmError(
            f"{slide.name}: no nuclei were found, so there is no score. Check its pixel size and stain."
        )
    if not is_negative and max(staining.nuclear.max(), staining.ring.max()) < _TRACE_OF_DAB:
        raise CfmError(
            f"{slide.name}: no DAB was found in any cell, "
            "so a negative result cannot be told from a failed stain. "
            "If its controls are positive, say that it is truly negative (--negative)."
        )
    notes = [*doubts_about(slide), *(["This image looks like H&E."] if is_he else [])]
    if tissue.light.sentence and not tissue.is_much_left_out:
        notes.append(tissue.light.sentence)
    if cancer_model is None:
        return MeasuredIhc(staining, notes=tuple(notes))
    stained = slide.with_options(modality="hdab")
    evidence = evidence_at(
        cancer_model, stained, "cancer", staining.nuclei.positions, portion(progress, share, 1)
    )
    return MeasuredIhc(staining, evidence > 0, "a model", tuple(notes))


def require_pixel_size(slide: Slide) -> float:
    if slide.mpp is None:
        raise CfmError(
            f"{slide.name}: its pixel size is unknown, and scores need it. Give it (--mpp): "
            "about 0.25 µm for 40x, 0.5 for 20x."
        )
    return slide.mpp


@dataclass(frozen=True, eq=False)
class IhcScore:
    """`regraded` is (k, 3): the row, column and grade of each correction, the latest last."""

    measured: MeasuredIhc
    settings: IhcSettings
    regraded: np.ndarray
    regions: Sequence[np.ndarray] = ()

    @property
    def nuclei(self) -> Nuclei:
        return self.measured.staining.nuclei

    @cached_property
    def dab(self) -> np.ndarray:
        staining = self.measured.staining
        return staining.in_nuclei if self.settings.compartment == "nucleus" else staining.ring

    @cached_property
    def cell_grades(self) -> np.ndarray:
        """(n,) from 0 to 3; `REMOVED_GRADE` for removed cells and those outside the regions."""
        grades = grades_of(self.dab, self.settings.thresholds)
        rows = self.nuclei.nearest(self.regraded[:, :2], SAME_CELL_PX * self.nuclei.downsample)
        grades[rows[rows >= 0]] = self.regraded[rows >= 0, 2]
        if len(self.regions):
            grades[~points_inside(self.regions, self.nuclei.positions)] = REMOVED_GRADE
        return grades

    @cached_property
    def is_counted(self) -> np.ndarray:
        is_there = self.cell_grades != REMOVED_GRADE
        return is_there if self.measured.is_cancer is None else is_there & self.measured.is_cancer

    @cached_property
    def grades(self) -> Grades:
        return Grades.of(self.cell_grades[self.is_counted])

    @property
    def positive_others(self) -> int:
        """Positive cells that are not cancer."""
        return int(((self.cell_grades > 0) & ~self.is_counted).sum())

    @cached_property
    def hotspot(self) -> Hotspot | None:
        settings, counted = self.settings, self.is_counted
        assert self.nuclei.mpp is not None
        return find_hotspot(
            self.nuclei.positions[counted],
            self.cell_grades[counted] > 0,
            settings.field_kind,
            settings.field_size,
            self.nuclei.mpp,
        )

    @property
    def why_no_hotspot(self) -> str:
        """Empty if there is one."""
        if self.hotspot is not None:
            return ""
        if not self.grades.positive:
            return "There is no hotspot, since no cell is positive."
        fewest = self.settings.field_size if self.settings.field_kind == "cells" else FEWEST_CELLS
        return f"There is no hotspot, since no field holds {fewest:,.0f} cells."

    def within(self, regions: Sequence[np.ndarray]) -> "IhcScore":
        return replace(self, regions=regions)

    @property
    def labels(self) -> np.ndarray:
        """(n,) places in `COLOURS`, also of removed cells."""
        grades = self.cell_grades
        return np.where(self.is_counted, grades, len(GRADE_NAMES) + (grades > 0)).astype(np.uint8)

    @property
    def drawn_labels(self) -> np.ndarray:
        return np.where(self.cell_grades == REMOVED_GRADE, HIDDEN, self.labels)

    def labelled(self) -> tuple[Nuclei, dict[str, np.ndarray]]:
        """The cells that are not removed, in the classes of `COLOURS`, and further columns for their file."""
        grades, staining = self.cell_grades, self.measured.staining
        kept = grades != REMOVED_GRADE
        columns = {"dab_nucleus": staining.nuclear, "dab_cytoplasm": staining.ring}
        return (
            replace(self.nuclei, labels=self.labels, names=tuple(COLOURS))[kept],
            {name: values[kept].astype(float).round(3) for name, values in columns.items()},
        )

    @property
    def notes(self) -> list[str]:
        notes, staining = list(self.measured.notes), self.measured.staining
        if self.settings.compartment == "nucleus" and not staining.is_nuclear:
            notes.insert(0, f"{NOT_NUCLEAR} Score the cytoplasm instead.")
        elif (
            self.settings.compartment == "cytoplasm"
            and staining.is_nuclear
            and (staining.nuclear > THRESHOLDS[0]).mean() > 0.02
        ):
            notes.insert(
                0, "The stain lies mostly in the nuclei, and what is measured around them may be its rim."
            )
        if 0 < self.grades.cells < _FEW_CELLS:
            notes.append(f"That rests on only {self.grades.cells} cells.")
        return notes

    @property
    def sentence(self) -> str:
        grades, kind = self.grades, "cells" if self.measured.is_cancer is None else "cancer cells"
        if not grades.cells:
            return f"There are no {kind} here, so there is no score."
        low, high = grades.interval
        return (
            f"{grades.percent_positive:.1f}% positive: {grades.positive:,} of {grades.cells:,} {kind} "
            f"(95% interval {low:.1f}% to {high:.1f}%). H-score {grades.h_score:.0f}. Allred score "
            f"{grades.allred} ({grades.allred_proportion} + {grades.allred_intensity})."
        )

    def measures(self, with_hotspot: bool = True) -> list[Measure]:
        grades, hotspot = self.grades, self.hotspot if with_hotspot else None
        low, high = grades.interval if grades.cells else (None, None)
        measures = [
            Measure("Scored cells", grades.cells),
            *(
                Measure(f"Scored cells: {name}", count)
                for name, count in zip(GRADE_NAMES, grades, strict=True)
            ),
            Measure("Positive", grades.percent_positive, "%"),
            Measure("Positive: from", low, "%"),
            Measure("Positive: to", high, "%"),
            Measure("H-score", grades.h_score),
            Measure("Allred score", grades.allred),
        ]
        if self.measured.is_cancer is not None:
            measures.append(Measure("Positive cells that are not cancer", self.positive_others))
        if hotspot is not None:
            measures += [
                Measure("Hotspot: positive", hotspot.percent_positive, "%"),
                Measure("Hotspot: cells", hotspot.cells),
            ]
        return measures

    def as_dict(self) -> dict[str, Any]:
        grades, hotspot = self.grades, self.hotspot
        figures = (
            "cells",
            "positive",
            "percent_positive",
            "interval",
            "h_score",
            "allred",
            "allred_proportion",
            "allred_intensity",
        )
        return {name: getattr(grades, name) for name in figures} | {
            "grades": dict(zip(GRADE_NAMES, grades, strict=True)),
            "compartment": self.settings.compartment,
            "thresholds": self.settings.thresholds,
            "is_nuclear": self.measured.staining.is_nuclear,
            "cancer_only": self.measured.is_cancer is not None,
            "positive_not_cancer": self.positive_others,
            "hotspot": hotspot
            and {
                "x": hotspot.centre[1],
                "y": hotspot.centre[0],
                "radius_px": hotspot.radius,
                "cells": hotspot.cells,
                "positive": hotspot.positive,
                "percent_positive": hotspot.percent_positive,
            },
            "notes": self.notes,
        }
