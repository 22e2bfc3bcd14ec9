"""An IHC score: what follows from the measured cells for any settings, corrections and regions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from napari_cfm.annotations.classes import EPITHELIAL
from napari_cfm.annotations.corrections import SAME_CELL_PX
from napari_cfm.annotations.nuclei import HIDDEN, Nuclei
from napari_cfm.annotations.regions import points_inside
from napari_cfm.base.errors import CfmError
from napari_cfm.models.cell.starter import LIMIT_IN_IHC
from napari_cfm.scores.grades import GRADE_NAMES, THRESHOLDS, Grades, Thresholds, grades_of
from napari_cfm.scores.hotspots import FEWEST_CELLS, Hotspot, find_hotspot
from napari_cfm.scores.markers import MARKERS, Compartment, er_category, her2_doubt, her2_score
from napari_cfm.scores.measures import (
    ER_CATEGORIES,
    ER_CATEGORY,
    HER2_SCORE,
    PER_MM2,
    Measure,
    Tallied,
    few_cells,
)
from napari_cfm.scores.measuring import BY_STARTER, MeasuredIhc, holds_much_tumour
from napari_cfm.scores.membranes import MEMBRANE_THRESHOLDS, Membranes
from napari_cfm.scores.settings import IhcSettings
from napari_cfm.stains.location import PLACES

REMOVED_GRADE = -1
NOT_CANCER = ("negative, not cancer", "positive, not cancer")
COLOURS = dict(
    zip(
        (*GRADE_NAMES, *NOT_CANCER),
        ("#2a7bff", "#ffe600", "#ff9500", "#ff1f3d", "#9e9e9e", "#00b060"),
        strict=True,
    )
)
EITHER = ("negative", "positive", "not counted")
NOT_NUCLEAR = "The stain is not nuclear"
_NEAR, _MANY_FAINT = 1.4, 0.1  # a factor on the threshold, and a share of the counted nuclei
_BARE_SHARE, _BARE_MM2 = 0.1, 0.001


@dataclass(frozen=True, eq=False)
class IhcScore:
    """An IHC image's graded cells.

    `regraded` is (k, 3): each correction's row, column and grade, the latest last.
    """

    measured: MeasuredIhc
    settings: IhcSettings = field(default_factory=IhcSettings)
    regraded: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    regions: Sequence[np.ndarray] = ()
    tissue_mm2: float | None = None

    def __post_init__(self) -> None:
        if self.compartment == "membrane" and self.measured.staining.membrane is None:
            raise CfmError("This score was made before membranes were measured. Analyse the image again.")

    @property
    def nuclei(self) -> Nuclei:
        return self.measured.staining.nuclei

    @property
    def compartment(self) -> Compartment:
        """Where the stain is measured: as chosen, as the marker asks, or where the picture shows it."""
        marker, location = MARKERS.get(self.settings.marker), self.measured.staining.location
        return self.settings.compartment or (
            marker.compartment if marker else "nucleus" if location == "between" else location
        )

    @cached_property
    def thresholds(self) -> Thresholds:
        if self.settings.thresholds or self.compartment == "membrane":
            return self.settings.thresholds or MEMBRANE_THRESHOLDS
        marker, stained = MARKERS.get(self.settings.marker), self.dab[self.dab > THRESHOLDS[0]]
        if not (marker and marker.is_all_or_none and len(stained)):
            return THRESHOLDS
        lift = max(0.6 * float(np.quantile(stained, 0.9)) - THRESHOLDS[0], 0)
        weak, moderate, strong = (round(each + lift, 2) for each in THRESHOLDS)
        return weak, moderate, strong

    @property
    def asks_for_tumour(self) -> bool:
        """So do nuclear markers, and any marker where the user told the tumour cells apart."""
        if self.settings.counted or (marker := MARKERS.get(self.settings.marker)) is None:
            is_told = self.measured.counted_by != BY_STARTER
            return self.settings.counted != "all" and bool(
                self.settings.counted or is_told or self.compartment == "nucleus"
            )
        return marker.in_tumour_cells

    @cached_property
    def tumour_cells(self) -> np.ndarray | None:
        """(n,) bool, or None if they are not known."""
        is_cancer = self.measured.is_cancer
        if is_cancer is None or self.measured.counted_by != BY_STARTER or self.settings.counted:
            return is_cancer
        return is_cancer if holds_much_tumour(is_cancer) else None

    @property
    def counts_tumour(self) -> bool:
        return self.asks_for_tumour and self.tumour_cells is not None

    @property
    def counted(self) -> str:
        """Which cells were counted, in words."""
        if not self.asks_for_tumour or self.tumour_cells is None:
            return "all cells"
        cells = "epithelial cells, benign or not" if EPITHELIAL in self.nuclei.names else "tumour cells"
        by = self.measured.counted_by
        takes_doubtful = by == BY_STARTER and holds_much_tumour(self.tumour_cells)
        return f"{cells}, told by {by}{', with those that it is unsure of' * takes_doubtful}"

    @property
    def kind(self) -> str:
        """As `counted`, in a word to stand before "cells"; nothing for all."""
        return ("epithelial " if EPITHELIAL in self.nuclei.names else "cancer ") * self.counts_tumour

    @cached_property
    def membranes(self) -> Membranes:
        assert self.measured.staining.membrane is not None
        return Membranes.of(self.measured.staining.membrane, self.thresholds)

    @cached_property
    def dab(self) -> np.ndarray:
        """(n,) optical densities in the compartment."""
        staining = self.measured.staining
        if self.compartment == "membrane":
            return self.membranes.intensity
        return staining.in_nuclei if self.compartment == "nucleus" else staining.ring

    @cached_property
    def cell_grades(self) -> np.ndarray:
        """(n,) from 0 to 3; `REMOVED_GRADE` for removed cells and those outside the regions."""
        is_membrane = self.compartment == "membrane"
        grades = self.membranes.grades.copy() if is_membrane else grades_of(self.dab, self.thresholds)
        rows = self.nuclei.nearest(self.regraded[:, :2], SAME_CELL_PX * self.nuclei.downsample)
        grades[rows[rows >= 0]] = self.regraded[rows >= 0, 2]
        if len(self.regions):
            grades[~points_inside(self.regions, self.nuclei.positions)] = REMOVED_GRADE
        return grades

    @cached_property
    def is_counted(self) -> np.ndarray:
        is_there = self.cell_grades != REMOVED_GRADE
        return (
            is_there & self.tumour_cells if self.counts_tumour and self.tumour_cells is not None else is_there
        )

    @cached_property
    def grades(self) -> Grades:
        return Grades.of(self.cell_grades[self.is_counted])

    @cached_property
    def tumour_grades(self) -> Grades:
        """For scores that are defined on tumour cells, whichever cells are counted otherwise."""
        if self.tumour_cells is None or self.settings.counted == "all":
            return self.grades
        return Grades.of(self.cell_grades[(self.cell_grades != REMOVED_GRADE) & self.tumour_cells])

    @property
    def her2(self) -> str | None:
        return her2_score(self.tumour_grades) if self.compartment == "membrane" else None

    @property
    def positive_others(self) -> int:
        """Positive cells that are not cancer."""
        return int(((self.cell_grades > 0) & ~self.is_counted).sum())

    @property
    def positive_per_mm2(self) -> float | None:
        return self.grades.positive / self.tissue_mm2 if self.tissue_mm2 else None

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

    def within(self, regions: Sequence[np.ndarray], tissue_mm2: float | None = None) -> "IhcScore":
        return (
            self
            if not len(regions) and not len(self.regions)
            else replace(self, regions=regions, tissue_mm2=tissue_mm2)
        )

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
        kept, staining = self.cell_grades != REMOVED_GRADE, self.measured.staining
        numbers = {"dab_nucleus": staining.nuclear, "dab_cytoplasm": staining.ring}
        if self.compartment == "membrane":
            numbers |= {"dab_membrane": self.membranes.intensity, "completeness": self.membranes.completeness}
        columns = {name: values[kept].astype(float).round(3) for name, values in numbers.items()}
        if len(self.nuclei.names) > 1:
            columns["cell_type"] = self.nuclei.classes[kept]
        return replace(self.nuclei, labels=self.labels, names=tuple(COLOURS))[kept], columns

    @property
    def notes(self) -> list[str]:
        staining, notes = self.measured.staining, []
        place, is_chosen = PLACES[staining.location], self.settings.compartment or self.settings.marker
        if not staining.is_nuclear and self.compartment == "nucleus":
            notes.append(f"{NOT_NUCLEAR}: it lies {place}, and only the nuclei were scored.")
        elif not staining.is_nuclear and not is_chosen:
            notes.append(f"{NOT_NUCLEAR}: it lies {place}, and was measured there.")
        elif (
            staining.is_nuclear
            and self.compartment != "nucleus"
            and (staining.nuclear > THRESHOLDS[0]).mean() > 0.02
        ):
            notes.append(
                "The stain lies mostly in the nuclei, and what is measured around them may be its rim."
            )
        notes += self.measured.notes
        if (
            (self.asks_for_tumour or self.her2)
            and self.tumour_cells is None
            and self.settings.counted != "all"
        ):
            notes.append(
                "Too few cells were recognised as tumour, so all cells are counted. Mark some to teach it."
            )
        if self.counts_tumour and EPITHELIAL in self.nuclei.names:
            notes.append(
                "No model has learnt cancer in this organ, so benign epithelium counts too. "
                "Draw around the tumour, or teach it."
            )
        if staining.bare_mm2 > max(_BARE_SHARE * staining.stained_mm2, _BARE_MM2):
            notes.append(
                f"No cells were found in {staining.bare_mm2 / staining.stained_mm2:.0%} of the stained "
                "tissue "
                f"({staining.bare_mm2:.2g} mm²), so positive cells may be missing."
            )
        if staining.stains.second:
            own = "red" if staining.stains.dab[1] > staining.stains.dab[2] + 0.1 else "brown"
            notes.append(f"It has two chromogens, and this is the score of the {own} one.")
        if self._hangs_on_threshold:
            notes.append(
                "Many nuclei are faint, so the threshold matters. Set it by eye, or check the figure."
            )
        return notes + self.notes_on_counts

    @property
    def notes_on_counts(self) -> list[str]:
        """Those of `notes` that more cells may settle."""
        is_her2 = self.her2 and self.settings.marker in ("", "HER2")
        doubt = her2_doubt(self.tumour_grades) if is_her2 else ""
        return list(filter(None, [doubt, few_cells(self.grades.cells)]))

    @property
    def _hangs_on_threshold(self) -> bool:
        """Until the user has set it: observers and laboratories differ about faint nuclei."""
        if self.settings.thresholds or self.compartment != "nucleus":
            return False
        dab, weak = self.dab[self.is_counted], self.thresholds[0]
        return bool(((dab > weak / _NEAR) & (dab < weak * _NEAR)).sum() > _MANY_FAINT * len(dab))

    @property
    def limit(self) -> str:
        """What the breast starter cannot know about the tumour cells that were counted."""
        is_starters = self.counts_tumour and self.measured.counted_by == BY_STARTER
        return LIMIT_IN_IHC if is_starters and EPITHELIAL not in self.nuclei.names else ""

    @property
    def sentence(self) -> str:
        grades, kind, marker = self.grades, f"{self.kind}cells", self.settings.marker
        if not grades.cells:
            return f"There are no {kind} here, so there is no score."
        low, high = grades.interval
        sentence = (
            f"{grades.percent_positive:.1f}% positive {PLACES[self.compartment]}: {grades.positive:,} of "
            f"{grades.cells:,} {kind} (95% interval {low:.1f}% to {high:.1f}%). H-score {grades.h_score:.0f}."
        )
        if self.compartment == "nucleus":
            sentence += (
                f" Allred score {grades.allred} ({grades.allred_proportion} + {grades.allred_intensity})."
            )
        if marker == "ER":
            sentence += f" ER is {er_category(grades)}."
        if self.her2 and marker in ("", "HER2"):
            sentence += f" {'HER2' if marker else 'If this is HER2, it is'} {self.her2}."
        return sentence

    @property
    def family(self) -> str:
        """What a person judges of each cell when they check it."""
        cells = "tumour" if self.counts_tumour else "all"
        return f"{self.settings.marker or 'stain'} in the {self.compartment} of {cells} cells"

    def as_either(self) -> Nuclei:
        """The cells with the names of `EITHER`."""
        labels = np.where(self.is_counted, self.cell_grades > 0, 2).astype(np.uint8)
        return replace(self.nuclei, labels=labels, names=EITHER)[self.cell_grades != REMOVED_GRADE]

    def measures(self, with_hotspot: bool = True) -> list[Measure]:
        grades, hotspot = self.grades, self.hotspot if with_hotspot else None
        positive, counted = Tallied(self.family, ("positive",)), EITHER[:2]
        graded = {each.name: each for each in graded_measures(grades)}
        measures = [
            Measure.total("Scored cells", grades.cells, "", positive._replace(counted=counted)),
            *(
                Measure.total(f"Scored cells: {name}", count)
                for name, count in zip(GRADE_NAMES, grades, strict=True)
            ),
            Measure.ratio("Positive", grades.positive, grades.cells, "%", positive._replace(among=counted)),
            graded["Positive: from"],
            graded["Positive: to"],
            Measure.ratio("H-score", 100 * grades.grade_sum, grades.cells),
            *([graded["Allred score"]] if self.compartment == "nucleus" else []),
            *([graded[ER_CATEGORY]] if self.settings.marker == "ER" else []),
            *(
                [Measure(HER2_SCORE, int(self.her2[0]))]
                if self.her2 and self.settings.marker == "HER2"
                else []
            ),
            Measure.ratio("Density: positive cells", grades.positive, self.tissue_mm2, PER_MM2, positive),
        ]
        if self.counts_tumour:
            measures.append(Measure.total("Positive cells that are not cancer", self.positive_others))
        if hotspot is not None:
            measures += [
                Measure("Hotspot: positive", hotspot.percent_positive, "%"),
                Measure("Hotspot: cells", hotspot.cells),
            ]
        return measures

    def as_dict(self) -> dict[str, Any]:
        grades, hotspot, staining = self.grades, self.hotspot, self.measured.staining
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
        by_compartment: dict[str, dict[str, Any]] = {
            "nucleus": {"er": er_category(grades)},
            "membrane": {"her2": self.her2, "tps": self.tumour_grades.percent_positive},
        }
        return {name: getattr(grades, name) for name in figures} | {
            **by_compartment.get(self.compartment, {}),
            "positive_per_mm2": self.positive_per_mm2,
            "grades": dict(zip(GRADE_NAMES, grades, strict=True)),
            "marker": self.settings.marker,
            "compartment": self.compartment,
            "thresholds": self.thresholds,
            "is_nuclear": staining.is_nuclear,
            "stain_lies": staining.location,
            "counted": self.counted,
            "cancer_only": self.counts_tumour,
            "positive_not_cancer": self.positive_others,
            "stained_mm2": staining.stained_mm2,
            "stained_without_cells_mm2": staining.bare_mm2,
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
            "limit": self.limit,
        }


def graded_measures(grades: Grades) -> list[Measure]:
    """Those that follow from the grades, but not by adding or dividing."""
    (low, high), her2 = grades.interval if grades.cells else (None, None), her2_score(grades)
    return [
        Measure("Positive: from", low, "%"),
        Measure("Positive: to", high, "%"),
        Measure("Allred score", grades.allred),
        Measure(HER2_SCORE, int(her2[0]) if her2 else None),
        Measure(ER_CATEGORY, ER_CATEGORIES.index(er) if (er := er_category(grades)) else None),
    ]
