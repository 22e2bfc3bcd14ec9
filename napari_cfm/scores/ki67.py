"""The Ki67 index: the nuclear score, in the form that `count_ki67` was released with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import write_annotations
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.models.model import Model
from napari_cfm.models.network.scale import TYPICAL_DIAMETER_UM, likely_mpp
from napari_cfm.scores.ihc import COLOURS, IhcScore
from napari_cfm.scores.measuring import (
    BY_STARTER,
    H_AND_E_WARNING,
    MeasuredIhc,
    check_cancer_model,
    measure_anyway,
    stains_for,
)
from napari_cfm.scores.settings import Counted, IhcSettings
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import DAB_THRESHOLD, Stains, require_bright_field
from napari_cfm.stains.staining import require_measurable

_COLOURS = {
    "positive": COLOURS["3+"],
    "negative": COLOURS["negative"],
    "not cancer": COLOURS["negative, not cancer"],
}
_FEW_NUCLEI = 500  # the least that the International Ki67 Working Group asks for


@dataclass(frozen=True, eq=False)
class Ki67Result:
    """`dataclasses.replace` tries another `threshold` without counting again."""

    measured: MeasuredIhc
    threshold: float
    counted: Counted | None = None

    @cached_property
    def score(self) -> IhcScore:
        settings = IhcSettings(marker="Ki67", thresholds=(self.threshold,) * 3, counted=self.counted)
        return IhcScore(self.measured, settings)

    @cached_property
    def _is_listed(self) -> np.ndarray:
        """The counted nuclei; with the user's own cancer model, the others too."""
        return self.score.is_counted | (self.measured.counted_by != BY_STARTER)

    @property
    def nuclei(self) -> Nuclei:
        return self.score.nuclei[self._is_listed]

    @property
    def positions(self) -> np.ndarray:
        """(n, 2) rows and columns in the full-size image."""
        return self.nuclei.positions

    @property
    def dab(self) -> np.ndarray:
        return self.score.dab[self._is_listed]

    @property
    def classes(self) -> np.ndarray:
        """ "positive", "negative" or "not cancer" for each nucleus."""
        stained = np.where(self.score.cell_grades > 0, "positive", "negative")
        return np.where(self.score.is_counted, stained, "not cancer")[self._is_listed]

    @property
    def positive(self) -> int:
        return self.score.grades.positive

    @property
    def negative(self) -> int:
        return self.score.grades.negative

    @property
    def index(self) -> float:
        """From 0 to 1; NaN if nothing was counted."""
        return self.positive / total if (total := self.score.grades.cells) else float("nan")

    @property
    def interval(self) -> tuple[float, float]:
        low, high = self.score.grades.interval
        return low / 100, high / 100

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self.score.notes)

    @property
    def diameter_px(self) -> float:
        """Of the median nucleus."""
        return float(2 * np.median(self.nuclei.rays.mean(axis=1))) if len(self.nuclei) else 0.0

    @property
    def sentence(self) -> str:
        total = self.score.grades.cells
        kind = f"{self.score.kind}nuclei" if len(self.score.nuclei) else "nuclei"
        if not total:
            return f"No {kind} were found, so there is no Ki67 index."
        low, high = self.interval
        sentences = [
            *(note for note in self.notes if note == H_AND_E_WARNING),
            f"Ki67 index {self.index:.1%}: {self.positive:,} of {total:,} {kind} are positive "
            f"(95% interval {low:.1%} to {high:.1%}).",
            *([f"Count at least {_FEW_NUCLEI} for a reliable index."] if total < _FEW_NUCLEI else []),
            *(note for note in self.notes if note != H_AND_E_WARNING),
        ]
        return " ".join(sentences)

    def as_dict(self) -> dict[str, Any]:
        fields = ("positive", "negative", "index", "interval", "threshold", "diameter_px", "notes")
        which = {"cancer_only": self.score.counts_tumour, "counted": self.score.counted}
        return {field: getattr(self, field) for field in fields} | which | {"limit": self.score.limit}


def count_ki67(
    slide: Slide,
    *,
    threshold: float = DAB_THRESHOLD,
    stains: Stains | None = None,
    cancer_model: Model | None = None,
    region: Sequence[np.ndarray] = (),
    diameter_px: float | None = None,
    counted: Counted | None = None,
    progress: Progress = silent,
) -> Ki67Result:
    """Count the positive and negative tumour nuclei on the usable tissue of an IHC image.

    Args:
        slide: the image. Without a pixel size, one is estimated from its nuclei.
        threshold: the optical density of DAB above which a nucleus is positive.
        stains: the stains' colours; by default they are estimated.
        cancer_model: a model of cancer in IHC, in place of the starter.
        region: (k, 2) polygons of (row, column). If there are any, only their inside is counted.
        diameter_px: that of a typical nucleus. It then stands in for the pixel size.
        counted: "all" or "tumour". By default tumour cells, unless the starter recognises too few.
        progress: see the API's page.

    Returns:
        The counts `positive` and `negative`, their `index` from 0 to 1 (NaN without nuclei), and (n, 2)
        `positions`. Its `notes` say what speaks against trusting it, such as that the image looks like H&E.

    Raises:
        CfmError: for fluorescence, an unknown stain, a grey image, one coarser than 1.5 µm per pixel, or an
            unsuitable model or setting.
    """
    require_bright_field(slide)
    if not 0 < threshold < 3:
        raise CfmError(f"{threshold:g} is no threshold for DAB. Choose an optical density between 0 and 3.")
    if diameter_px is not None and not 4 <= diameter_px <= 400:
        raise CfmError(f"Nuclei of {diameter_px:g} px cannot be counted. Give a diameter from 4 to 400 px.")
    sized, assumed = slide, []
    if diameter_px is not None:
        sized = slide.with_options(mpp=TYPICAL_DIAMETER_UM / diameter_px)
    elif slide.mpp is None:
        sized = slide.with_options(mpp=likely_mpp(slide) or ASSUMED_MPP)
        assumed = [f"The pixel size is unknown; going by the nuclei, {sized.mpp:.2g} µm was taken."]
    require_measurable(sized)
    if cancer_model is not None:
        check_cancer_model(cancer_model)
    measured = measure_anyway(
        sized, stains or stains_for(sized, IhcSettings()), cancer_model, region, progress
    )
    return Ki67Result(replace(measured, notes=(*measured.notes, *assumed)), threshold, counted)


def write_ki67(path: Path, result: Ki67Result) -> None:
    """Each nucleus with its class and DAB, in a format for cells chosen by the name's ending."""
    cells = Cells(result.positions.round(1), result.classes)
    write_annotations(
        path, cells, colours=_COLOURS, details={"dab": result.dab.astype(float).round(3).tolist()}
    )
