"""Counts, densities, the tumour cell share, and where the lymphocytes lie."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from napari_cfm.annotations.classes import EPITHELIAL, UNCLASSIFIED, standard_class
from napari_cfm.annotations.nuclei import NUCLEUS, Nuclei
from napari_cfm.scores.areas import TissueArea
from napari_cfm.scores.compartments import STROMA
from napari_cfm.scores.measures import PER_MM2, Measure, Tallied
from napari_cfm.scores.tumour import CLASSES, TumourAreas, is_countable

NEAR_UM = (20, 50)


@dataclass(frozen=True, eq=False)
class CellStatistics:
    """Of a `tumour`'s cells on the whole image, or inside (k, 2) polygons. Only usable tissue counts.

    Cancer cells outside the regions still shape the tumour, and can be a lymphocyte's nearest.
    """

    tumour: TumourAreas
    regions: Sequence[np.ndarray] = ()

    @cached_property
    def area(self) -> TissueArea:
        return TissueArea(self.tumour.slide, self.regions)

    @cached_property
    def was_counted(self) -> np.ndarray:
        return is_countable(self.tumour.cells.positions, self.tumour.slide, self.regions)

    @cached_property
    def cells(self) -> Nuclei:
        """Those that were counted."""
        return self.tumour.cells[self.was_counted]

    @cached_property
    def counts(self) -> dict[str, int]:
        """Of every class that was told apart."""
        cells = self.tumour.cells
        counts = np.bincount(cells.labels[self.was_counted], minlength=len(cells.names)).tolist()
        return dict(sorted(zip(cells.names, counts, strict=True)))

    def tells(self, *meanings: str) -> bool:
        """Among nuclei that no model named, any may be cancer or a lymphocyte; and any epithelial
        cell, cancer.
        """
        known = set(map(standard_class, self.counts))
        return NUCLEUS not in known and set(meanings) <= known - (
            {"cancer"} if EPITHELIAL in known else set()
        )

    @cached_property
    def in_tumour(self) -> np.ndarray:
        return self.tumour.holds("nests", self.cells.positions)

    @cached_property
    def to_cancer_um(self) -> np.ndarray:
        """(n,) from each lymphocyte to the nearest cancer cell, centre to centre; NaN for other cells."""
        from scipy.spatial import KDTree

        distances, cancer, mpp = np.full(len(self.cells), np.nan), self.tumour.cancer, self.tumour.slide.mpp
        if len(cancer) and mpp:
            is_lymphocyte = self.cells.means("lymphocyte")
            tree = KDTree(cancer, balanced_tree=False, compact_nodes=False)
            distances[is_lymphocyte] = tree.query(self.cells.positions[is_lymphocyte])[0] * mpp
        return distances

    def simple_measures(self) -> list[Measure]:
        """Those that need no tumour areas, and are therefore quick."""
        mm2, counts = self.area.mm2, self.counts
        groups = [(name, count, Tallied(CLASSES, (name,))) for name, count in counts.items()]
        groups.append(("all cells", sum(counts.values()), Tallied(CLASSES, None)))
        cancer = sum(count for name, count in counts.items() if standard_class(name) == "cancer")
        classified = sum(counts.values()) - counts.get(UNCLASSIFIED, 0)
        share = Measure.ratio(
            "Tumour cell share", cancer, classified, "%", Tallied(CLASSES, ("cancer",), None)
        )
        return [
            *(Measure.total(f"Count: {name}", count, "", tallied) for name, count, tallied in groups),
            *(
                Measure.ratio(f"Density: {name}", count, mm2, PER_MM2, tallied)
                for name, count, tallied in groups
            ),
            *([share] if self.tells("cancer") else []),
            Measure.total("Tissue area", mm2, "mm²"),
        ]

    def measures(self) -> list[Measure]:
        """The figures that these classes allow."""
        measures = self.simple_measures()
        if self.tells("cancer"):
            tumour_mm2 = self.area.mm2_where(partial(self.tumour.holds, "nests"))
            measures.append(Measure.total("Tumour area", tumour_mm2, "mm²"))
            measures += self._lymphocyte_measures(tumour_mm2) if self.tells("lymphocyte") else []
        left_out = self.area.left_out_mm2.items()
        return measures + [Measure.total(f"Left out: {kind}", area, "mm²") for kind, area in left_out]

    def exported_measures(self) -> list[Measure]:
        """The same rows whatever the classes, with None for the figures that they do not allow."""
        measures = {each.name: each for each in self.measures()}
        blanks = [Measure("Tumour cell share", None, "%"), Measure("Tumour area", None, "mm²")]
        if not self.tells("cancer", "lymphocyte"):
            nothing = replace(self, tumour=replace(self.tumour, cells=self.cells[:0]))
            blanks += [Measure(name, None, unit) for name, _, unit, *_ in nothing._lymphocyte_measures(None)]
        return [*measures.values(), *(each for each in blanks if each.name not in measures)]

    def cell_columns(self) -> dict[str, np.ndarray]:
        """What is known of each cell, as further columns for its file."""
        if not self.tells("cancer"):
            return {}
        return {
            "compartment": np.where(self.in_tumour, "tumour", "stroma"),
            "um_to_cancer": self.to_cancer_um.round(1),
        }

    def _lymphocyte_measures(self, tumour_mm2: float | None) -> list[Measure]:
        stroma_mm2, measures = None if tumour_mm2 is None else self.tumour.area_of(STROMA, self.area), []
        for name, where, mm2 in (
            ("lymphocytes in tumour", "nests", tumour_mm2),
            ("lymphocytes in stroma", "all_stroma", stroma_mm2),
        ):
            count = (
                int(self.tumour.holds(where, positions).sum()) if len(positions := self._lymphocytes) else 0
            )
            tallied = Tallied(CLASSES, ("lymphocyte",), where=where)
            measures.append(Measure.total(f"Count: {name}", count, "", tallied))
            measures.append(Measure.ratio(f"Density: {name}", count, mm2, PER_MM2, tallied))
        distances = self.to_cancer_um[np.isfinite(self.to_cancer_um)]
        quartiles = np.quantile(distances, [0.25, 0.5, 0.75]).tolist() if len(distances) else [None] * 3
        for name, value in zip(("quartile 1", "median", "quartile 3"), quartiles, strict=True):
            measures.append(Measure(f"Lymphocyte to cancer: {name}", value, "µm"))
        for reach in NEAR_UM:
            near = int((distances <= reach).sum())
            measures.append(Measure.ratio(f"Lymphocytes near cancer ({reach} µm)", near, len(distances), "%"))
        return measures

    @property
    def _lymphocytes(self) -> np.ndarray:
        return self.cells.positions[self.cells.means("lymphocyte")]
