"""What is measured once in an IHC image, and where no score would mean anything."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_cfm.annotations.classes import EPITHELIAL, standard_class
from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.models.cell.starter import is_starter, starter_model
from napari_cfm.models.finding import can_find_cells
from napari_cfm.models.model import Model
from napari_cfm.models.suitability import doubts_about, looks_like_he
from napari_cfm.relevance.scores import evidence_at
from napari_cfm.scores.settings import IhcSettings
from napari_cfm.slides.options import MODALITY_NAMES
from napari_cfm.slides.slide import Slide
from napari_cfm.stains.separation import (
    Stains,
    as_ihc,
    chromogens_of,
    require_bright_field,
    stains_of,
    with_colour,
    with_pure_dab,
)
from napari_cfm.stains.staining import Staining, are_tiny, measure_staining, require_measurable
from napari_cfm.tissue.finding import require_tissue, tissue_of

BY_STARTER, BY_MODEL, BY_TUMOUR_AREA = "the starter", "a model", "the H&E's tumour area"
H_AND_E_WARNING = "This image looks like H&E, on which a score means nothing."
_TRACE_OF_DAB = 0.1
_GREY_SHARE, _GREY_MM2 = 0.2, 0.0002  # of real DAB, up to an eighth is grey
_SURELY_OTHER = 0.7
_TUMOUR_CLASSES = {"cancer", EPITHELIAL}


@dataclass(frozen=True, eq=False)
class MeasuredIhc:
    """`is_cancer` is (n,) bool if tumour cells were told apart, and `counted_by` then says how."""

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
    settings: IhcSettings | None = None,
) -> MeasuredIhc:
    """Raises where no score would mean anything."""
    settings = settings or IhcSettings()
    require_bright_field(slide)
    require_pixel_size(slide)
    require_tissue(slide, portion(progress, 0, 0.05))
    if slide.modality == "he" and looks_like_he(slide):
        raise CfmError(
            f"{slide.name}: looks like H&E, which has no DAB to score. Choose an H-DAB image, "
            "or set its stain (--modality hdab)."
        )
    require_measurable(slide)
    stains = stains_for(slide, settings)
    measured = measure_anyway(slide, stains, cancer_model, regions, portion(progress, 0.05, 1))
    staining = measured.staining
    if not len(staining.nuclei):
        raise CfmError(
            f"{slide.name}: no nuclei were found, so there is no score. Check its pixel size and stain."
        )
    if (
        not settings.is_negative
        and max(staining.nuclear.max(), staining.ring.max()) < _TRACE_OF_DAB
        and not staining.stained_mm2
    ):
        stain = "red stain" if (settings.chromogen or chromogens_of(slide)[0]) == "red" else "DAB"
        raise CfmError(
            f"{slide.name}: no {stain} was found in any cell, "
            "so a negative result cannot be told from a failed stain. "
            "If its controls are positive, say that it is truly negative (--negative)."
        )
    return measured


def measure_anyway(
    slide: Slide,
    stains: Stains,
    cancer_model: Model | None,
    regions: Sequence[np.ndarray],
    progress: Progress,
) -> MeasuredIhc:
    """With its doubts as notes. Without a `cancer_model`, the starter tells the tumour cells."""
    model = cancer_model or starter_model()
    finder = model if can_find_cells(model) else None
    staining = measure_staining(slide, stains, finder, regions, portion(progress, 0, 1 if finder else 0.6))
    by = BY_STARTER if is_starter(model) else BY_MODEL
    if finder:
        is_cancer = tumour_cells_of(staining.nuclei, by)
    else:
        is_cancer = (
            evidence_at(model, as_ihc(slide), "cancer", staining.nuclei.positions, portion(progress, 0.6, 1))
            > 0
        )
    notes = [*([H_AND_E_WARNING] if looks_like_he(slide) else []), *doubts_about(slide)]
    red, _, blue = staining.nuclei.colour.T
    if len(red) and np.mean(red > blue) < 0.01 and slide.options.modality is None:
        notes.append(
            "Hardly any haematoxylin is seen. If this is a silver stain and no IHC, the score means nothing."
        )
    if staining.grey_mm2 > max(_GREY_SHARE * staining.stained_mm2, _GREY_MM2):
        notes.append(
            f"Of all the stain that was found, {staining.grey_mm2 / staining.stained_mm2:.0%} is grey, and "
            "may be ink or dirt. Zoom in on the positive cells, and see that such parts are left out."
        )
    if are_tiny(staining.nuclei):
        notes.append("Most nuclei are under 4 µm across. Check the pixel size: it is probably too small.")
    tissue = tissue_of(slide)
    if tissue.light.sentence and not tissue.is_much_left_out:
        notes.append(tissue.light.sentence)
    return MeasuredIhc(staining, is_cancer, by, tuple(notes))


def tumour_cells_of(nuclei: Nuclei, by: str) -> np.ndarray | None:
    """(n,) bool; None if no class is cancer.

    Where the model knows no cancer, they are the epithelial cells.
    """
    if not _TUMOUR_CLASSES & set(map(standard_class, nuclei.names)):
        return None
    is_cancer = nuclei.means("cancer") | nuclei.means(EPITHELIAL)
    if by == BY_STARTER and holds_much_tumour(is_cancer):
        # It often doubts pale tumour cells, and leaving those out would raise every index.
        is_cancer |= nuclei.confidence < _SURELY_OTHER
    return is_cancer


def holds_much_tumour(is_cancer: np.ndarray) -> bool:
    """Where the starter sees little tumour, it is often wrong."""
    return bool(is_cancer.sum() >= min(0.4 * len(is_cancer), 1000))


def stains_for(slide: Slide, settings: IhcSettings) -> Stains:
    stains = with_pure_dab(stains_of(as_ihc(slide), settings.chromogen))
    return with_colour(stains, settings.colour) if settings.colour else stains


def check_cancer_model(model: Model, name: str = "This model") -> None:
    if not _TUMOUR_CLASSES & set(map(standard_class, model.card.targets)):
        raise CfmError(f"{name} does not find cancer. Choose one that was trained on marked cancer cells.")
    if not model.card.suits("hdab"):
        raise CfmError(
            f"{name} was trained on {MODALITY_NAMES[model.card.modality]}, but a score needs one for H-DAB. "
            "Open an IHC image, mark cells on it, and train."
        )


def require_pixel_size(slide: Slide) -> float:
    if slide.mpp is None:
        raise CfmError(
            f"{slide.name}: its pixel size is unknown, and scores need it. Give it (--mpp): "
            "about 0.25 µm for 40x, 0.5 for 20x."
        )
    return slide.mpp
