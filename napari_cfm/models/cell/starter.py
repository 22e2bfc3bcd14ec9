"""The models that are installed: one for breast, one for each organ that a tissue network has learnt, and
one for all other organs, which calls no cell cancer.
"""

from dataclasses import replace
from difflib import get_close_matches
from functools import cache
from pathlib import Path

from napari_cfm.annotations.classes import EPITHELIAL, standard_class
from napari_cfm.models.cell.classifier import Classifier
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.model import Model
from napari_cfm.models.network.weights import CURRENT_CONTEXT, FOLDER, current_network, network_folders
from napari_cfm.models.organs import IN_ORGANS_PACKAGE, ORGANS, ORGANS_PACKAGE, organ_named
from napari_cfm.models.store import load_model
from napari_cfm.slides.options import Modality
from napari_cfm.slides.slide import Slide

ANY_ORGAN = "any"
LIMIT_IN_IHC = "In IHC, the starter misnames about one cell in four, and takes benign epithelium for cancer."
NO_ORGAN = "No organ is given, and the starter learnt on breast. Elsewhere, benign cells pass for cancer."
_FEW_MARKS = 20


def starter_model(organ: str = "") -> CellModel:
    """The best installed cell model for H&E of an organ; by default that of breast.

    In an organ that no model has learnt, cells are epithelial, stroma or lymphocyte. Its `card` gives its
    credits and limits.
    """
    organ = organ_named(organ)
    if organ in ("", "breast"):
        return _loaded(Path(f"{current_network().stem}.starter.cfm"))
    return _loaded(_file_for(organ, tuple(network_folders())))


@cache
def _file_for(organ: str, folders: tuple[Path, ...]) -> Path:
    files = [
        path
        for folder in folders
        if organ in ORGANS
        for path in sorted(folder.glob(f"*.{organ}.cfm"), reverse=True)
    ]
    return next(iter(files), FOLDER / f"{CURRENT_CONTEXT}.{ANY_ORGAN}.cfm")


@cache
def _loaded(path: Path) -> CellModel:
    model = load_model(path)
    assert isinstance(model, CellModel)
    return model


def starter_for(stain: Modality, organ: str = "") -> CellModel | None:
    """The same for any stain, if there is one. The tissue networks know no IHC."""
    if stain == "he":
        return starter_model(organ)
    if not (breast := starter_model()).card.suits(stain):
        return None
    return breast if organ_named(organ) in ("", "breast") else _without_cancer(breast)


def cancer_score(stain: Modality) -> Classifier | None:
    """The breast starter's log odds of cancer alone, if it knows the stain."""
    if (model := starter_for(stain)) is None:
        return None
    whole, at = model.classifier_for(stain), [model.card.targets.index("cancer")]
    return Classifier(whole.weights[:, at], whole.biases[at], whole.shares[at])


@cache
def _without_cancer(model: CellModel) -> CellModel:
    details = model.card.details | {"name": "Starter for IHC of any organ"}
    return renamed(
        replace(model, card=model.card.model_copy(update={"details": details})), "cancer", EPITHELIAL
    )


def renamed(model: CellModel, old: str, new: str) -> CellModel:
    targets = tuple(new if name == old else name for name in model.card.targets)
    return replace(model, card=model.card.model_copy(update={"targets": targets, "validation": {}}))


def is_starter(model: Model) -> bool:
    return "name" in model.card.details


def limit_of(model: Model, slide: Slide, organ: str, figure: str = "") -> str:
    """What a cell model cannot know about a figure of this name; without one, about its classes."""
    if figure.endswith("all cells") or figure.startswith(("Tissue area", "Left out", "Fat")):
        return ""
    meanings, organ, marks = (
        set(map(standard_class, model.card.targets)),
        organ_named(organ),
        sum(model.card.trained_on.counts.values()),
    )
    if EPITHELIAL in meanings:
        would_help = (
            organ in IN_ORGANS_PACKAGE
            and slide.modality == "he"
            and starter_model(organ).card.targets[0] == EPITHELIAL
        )
        if organ not in ORGANS and (meant := get_close_matches(organ, ORGANS, 1, 0.8)):
            return (
                f"No model knows the organ {organ!r}, so no cell is called cancer. Did you mean {meant[0]}?"
            )
        return (
            "No model has learnt cancer in this organ, so tumour figures wait, "
            "and dark nuclei may pass for lymphocytes. "
            + (f"Teach it, or add {ORGANS_PACKAGE}." if would_help else "Teach it with a few marks.")
        )
    limit, is_of_lymphocytes = str(model.card.details.get("limit", "")), "ymphocyte" in figure
    if not is_starter(model):
        lacks_benign = "cancer" in meanings and "normal epithelium" not in meanings and not is_of_lymphocytes
        own = (
            f"The model has learnt from only {marks} of your marks."
            if marks < _FEW_MARKS
            else "No normal epithelium is marked, so any counts as cancer." * lacks_benign
        )
        return own if is_of_lymphocytes else f"{own} {limit}".strip()
    if limit:
        return "" if is_of_lymphocytes else limit
    if slide.is_ihc:
        return LIMIT_IN_IHC
    if not organ:
        return NO_ORGAN
    return "" if is_of_lymphocytes else "The starter counts benign epithelium as cancer."
