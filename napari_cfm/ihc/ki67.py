"""The Ki67 index: the share of nuclei that DAB stains."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import write_annotations
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.statistics import wilson_interval
from napari_cfm.ihc.staining import measure_staining
from napari_cfm.ihc.stains import DAB_THRESHOLD, Stains, require_bright_field
from napari_cfm.models.model import Model
from napari_cfm.models.network.scale import TYPICAL_DIAMETER_UM, likely_mpp
from napari_cfm.models.suitability import doubts_about, looks_like_he
from napari_cfm.relevance.scores import evidence_at
from napari_cfm.slides.options import ASSUMED_MPP, MODALITY_NAMES
from napari_cfm.slides.slide import Slide

COLOURS = {"positive": (255, 0, 200), "negative": (0, 190, 255), "not cancer": (90, 90, 90)}
H_AND_E_WARNING = "This image looks like H&E, on which a Ki67 index means nothing."
NOT_NUCLEAR = "The stain is not nuclear: it lies in cytoplasm or membranes."
_FEW_NUCLEI = 500  # the least that the International Ki67 Working Group asks for


@dataclass(frozen=True, eq=False)
class Ki67Result:
    """Every nucleus found. `dataclasses.replace` tries another `threshold` without counting again."""

    nuclei: Nuclei
    dab: np.ndarray
    """Each nucleus' optical density of DAB."""
    threshold: float
    stains: Stains
    region: Sequence[np.ndarray] = ()
    is_cancer: np.ndarray | None = None
    """With a cancer model, which nuclei count."""
    notes: tuple[str, ...] = ()

    @property
    def looks_like_he(self) -> bool:
        return H_AND_E_WARNING in self.notes

    @property
    def positions(self) -> np.ndarray:
        """(n, 2) rows and columns in the full-size image."""
        return self.nuclei.positions

    @property
    def diameter_px(self) -> float:
        """Of the median nucleus."""
        return float(2 * np.median(self.nuclei.rays.mean(axis=1))) if len(self.nuclei) else 0.0

    @property
    def classes(self) -> np.ndarray:
        """ "positive", "negative" or "not cancer" for each nucleus."""
        stained = np.where(self.dab > self.threshold, "positive", "negative")
        return stained if self.is_cancer is None else np.where(self.is_cancer, stained, "not cancer")

    @property
    def labelled(self) -> Nuclei:
        """The nuclei in those `classes`."""
        labels = (self.classes[:, None] == list(COLOURS)).argmax(axis=1).astype(np.uint8)
        return replace(self.nuclei, labels=labels, names=tuple(COLOURS))

    @property
    def positive(self) -> int:
        return int(np.sum(self.classes == "positive"))

    @property
    def negative(self) -> int:
        return int(np.sum(self.classes == "negative"))

    @property
    def index(self) -> float:
        """From 0 to 1; NaN if nothing was counted."""
        return self.positive / total if (total := self.positive + self.negative) else float("nan")

    @property
    def interval(self) -> tuple[float, float]:
        """Wilson's 95% interval. It covers the luck of sampling, not errors of staining or detection."""
        return wilson_interval(self.positive, self.positive + self.negative)

    @property
    def sentence(self) -> str:
        total, kind = self.positive + self.negative, "nuclei" if self.is_cancer is None else "cancer nuclei"
        if not total:
            return f"No {kind} were found, so there is no Ki67 index."
        low, high = self.interval
        return (
            (f"{H_AND_E_WARNING} " if self.looks_like_he else "")
            + f"Ki67 index {self.index:.1%}: {self.positive:,} of {total:,} {kind} are positive "
            f"(95% interval {low:.1%} to {high:.1%})."
            + (f" Count at least {_FEW_NUCLEI} for a reliable index." if total < _FEW_NUCLEI else "")
            + "".join(f" {note}" for note in self.notes if note != H_AND_E_WARNING)
        )

    def as_dict(self) -> dict[str, Any]:
        fields = ("positive", "negative", "index", "interval", "threshold", "diameter_px", "notes")
        return {field: getattr(self, field) for field in fields} | {"cancer_only": self.is_cancer is not None}


def count_ki67(
    slide: Slide,
    *,
    threshold: float = DAB_THRESHOLD,
    stains: Stains | None = None,
    cancer_model: Model | None = None,
    region: Sequence[np.ndarray] = (),
    diameter_px: float | None = None,
    progress: Progress = silent,
) -> Ki67Result:
    """Count the positive and negative nuclei on the usable tissue of an H-DAB image.

    Args:
        slide: the image. Without a pixel size, one is estimated from its nuclei.
        threshold: the optical density of DAB above which a nucleus is positive.
        stains: the stains' colours; by default they are estimated.
        cancer_model: a model of cancer in H-DAB. With it, only cancer cells count.
        region: (k, 2) polygons of (row, column). If there are any, only their inside is counted.
        diameter_px: that of a typical nucleus. It then stands in for the pixel size.
        progress: see the API's page.

    Returns:
        The counts `positive` and `negative`, their `index` from 0 to 1 (NaN without nuclei), and (n, 2)
        `positions`. Its `notes` say what speaks against trusting it, such as that the image looks like H&E.

    Raises:
        CfmError: for fluorescence, a grey image, one coarser than 1.5 µm per pixel, or an unsuitable model or
            setting.
    """
    _check(slide, threshold, diameter_px, cancer_model)
    sized = slide
    if diameter_px is not None:
        sized = slide.with_options(mpp=TYPICAL_DIAMETER_UM / diameter_px)
    elif slide.mpp is None:
        sized = slide.with_options(mpp=likely_mpp(slide) or ASSUMED_MPP)
    counted = 1.0 if cancer_model is None else 0.5
    staining = measure_staining(sized, stains, region, portion(progress, 0, counted))
    notes = doubts_about(sized)
    if looks_like_he(sized):
        notes.insert(0, H_AND_E_WARNING)
    elif not staining.is_nuclear:
        notes.insert(0, NOT_NUCLEAR)
    if slide.mpp is None and diameter_px is None:
        notes.append(f"The pixel size is unknown; going by the nuclei, {sized.mpp:.2g} µm was taken.")
    nuclei, is_cancer = replace(staining.nuclei, mpp=slide.mpp), None
    if cancer_model is not None:
        stained = slide.with_options(modality="hdab")
        is_cancer = (
            evidence_at(cancer_model, stained, "cancer", nuclei.positions, portion(progress, counted, 1)) > 0
        )
    return Ki67Result(
        nuclei,
        staining.in_nuclei,
        threshold,
        staining.stains,
        region,
        is_cancer,
        tuple(notes),
    )


def check_cancer_model(model: Model, name: str = "This model") -> None:
    if "cancer" not in model.card.targets:
        raise CfmError(f"{name} does not find cancer. Choose one that was trained on marked cancer cells.")
    if model.card.modality != "hdab":
        raise CfmError(
            f"{name} was trained on {MODALITY_NAMES[model.card.modality]}, but Ki67 needs one for H-DAB. "
            "Open an IHC image with the stain H-DAB, mark cells on it, and train."
        )


def _check(slide: Slide, threshold: float, diameter_px: float | None, model: Model | None) -> None:
    require_bright_field(slide)
    if not 0 < threshold < 3:
        raise CfmError(f"{threshold:g} is no threshold for DAB. Choose an optical density between 0 and 3.")
    if diameter_px is not None and not 4 <= diameter_px <= 400:
        raise CfmError(f"Nuclei of {diameter_px:g} px cannot be counted. Give a diameter from 4 to 400 px.")
    if model is not None:
        check_cancer_model(model)


def write_ki67(path: Path, result: Ki67Result) -> None:
    """Every nucleus with its class and DAB, in a format for cells chosen by the name's ending."""
    colours = {name: "#{:02x}{:02x}{:02x}".format(*colour) for name, colour in COLOURS.items()}
    cells = Cells(result.positions.round(1), result.classes)
    write_annotations(
        path, cells, colours=colours, details={"dab": result.dab.astype(float).round(3).tolist()}
    )
