"""Naming what makes an image unsuitable: its stain, its pixel size, or tissue unlike the training tissue."""

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from napari_cfm.base.geometry import Window
from napari_cfm.features.appearance import ASPECTS, appearance
from napari_cfm.features.recipe import COARSEST_MPP
from napari_cfm.models.cell.model import NetworkModel
from napari_cfm.models.model import Model, WordModel
from napari_cfm.models.network.looks import Sample, sample_of
from napari_cfm.models.network.scale import FEWEST_NUCLEI, has_giant_nuclei, has_only_specks, likely_mpp
from napari_cfm.models.network.weights import current_network
from napari_cfm.slides.options import ASSUMED_MPP, IHC, MODALITY_NAMES, Modality
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import no_tissue_message, tissue_of

_FADED = 0.17  # the red optical density of the darker nuclei
_UNLIKE = 0.52  # how far a look may lie from the nearest training image's, in spreads for each feature
_BARE_PX = 20_000  # of tissue for each nucleus: 200 in a mm², fewer than even stroma has
_LOW_POWER_MPP = 1.2
_MOSTLY_BARE = 0.3
_ADVICE = "Mark some of its cells before you trust the result."


class _Examined(NamedTuple):
    """A sample of an image's nuclei, and the doubts that hold whatever the model."""

    sample: Sample | None
    doubts: list[str]
    has_wrong_size: bool = False


_known: WeakKeyDictionary[Slide, _Examined] = WeakKeyDictionary()


def doubts_about(slide: Slide, models: Sequence[Model] = ()) -> list[str]:
    """Sentences that each name the image and one cause. None is no guarantee."""
    tissue = tissue_of(slide)
    if not tissue.has_tissue:
        return [no_tissue_message(slide, tissue)]
    sample, own, _ = _examined(slide)
    doubts = [f"{slide.name}: {tissue.sentence}"] if tissue.is_much_left_out else []
    doubts += [f"{slide.name}: {slide.projection}"] if slide.projection else []
    doubts += own
    for model in models:
        if slide.modality != "he" and model.card.modality == "he" and not model.card.suits(slide.modality):
            doubts.append(
                f"{slide.name}: its stain {_looks(slide.modality)}, "
                "so a model for H&E may mean nothing on it."
            )
        elif slide.modality == "he" and model.card.modality == "hdab":
            doubts.append(
                f"{slide.name}: no DAB was seen in it, though the model is for H-DAB. Check its stain."
            )
        elif slide.stain_family != model.card.modality:
            continue  # its training images are of another stain, and no measure of this one
        elif not own and (difference := _difference(model, slide, sample)):
            doubts.append(
                f"{slide.name} is unlike the images that the model was trained on: {difference}. "
                + ("Check it against a measurement." if model.card.kind == "molecular" else _ADVICE)
            )
    return list(dict.fromkeys(doubts))


def misfit(slide: Slide, model: Model) -> str:
    """Why the model's record says nothing about this image; empty if no reason is known."""
    if model.card.modality == "he" and slide.apparent_modality in (*IHC, "other"):
        return f"the image's stain {_looks(slide.apparent_modality)}, and the model's record is for H&E"
    return "the image's pixel size looks wrong" if _examined(slide).has_wrong_size else ""


def _examined(slide: Slide) -> _Examined:
    if (slide.mpp or 0) > COARSEST_MPP:
        return _Examined(
            None,
            [
                f"{slide.name}: at {slide.mpp:.3g} µm per pixel it is a low-power picture, "
                "which shows no cells."
            ],
        )
    if slide not in _known:
        sample = sample_of(slide, current_network())
        wrong_size = _wrong_size(slide, sample)
        doubts = (
            _wrong_stain(slide) or _mixed_channels(slide),
            wrong_size or _faded(slide, sample) or _bare_stain(slide, sample),
        )
        _known[slide] = _Examined(sample, [doubt for doubt in doubts if doubt], bool(wrong_size))
    return _known[slide]


def _looks(stain: Modality) -> str:
    return "is unknown" if stain == "other" else f"looks like {MODALITY_NAMES[stain]}"


def _wrong_stain(slide: Slide) -> str | None:
    guess, is_guessed = slide.stain_guess, slide.options.modality is None
    if slide.modality == "he" and slide.apparent_modality in IHC:
        looks = _looks(slide.apparent_modality)
        return f"{slide.name}: it is taken for H&E, but its stain {looks}. Check its stain."
    if slide.modality == "other" and is_guessed:
        return (
            f"{slide.name}: its stain is unknown: it looks like neither H&E nor IHC. "
            "Nuclei get no classes and "
            "no scores, and may be missed. Set its stain if you know better."
        )
    taken = MODALITY_NAMES[slide.modality]
    if slide.stain_family in ("he", "hdab") and guess.other > 0.75:
        return f"{slide.name}: it is taken for {taken}, but its colours are another stain's. Check its stain."
    if is_guessed and slide.stain_family in ("he", "hdab") and max(guess.he, guess.ihc) < 0.65:
        return f"{slide.name}: it is taken for {taken}, but its colours leave that open. Set its stain."
    return None


def _mixed_channels(slide: Slide) -> str | None:
    """In a colour picture of many markers, a cyan or magenta one is as blue as the nuclei."""
    if not (slide.is_fluorescence and slide.layout.is_rgb) or slide.is_grey:
        return None
    downsample = max(max(slide.shape) / 512, 1)
    values = slide.read_channels(Window.whole(slide.shape_at(downsample)), downsample).reshape(-1, 3)
    nuclear, others = values[:, slide.nuclear_channel], np.delete(values, slide.nuclear_channel or 0, axis=1)
    is_bright = nuclear > np.quantile(nuclear, 0.8)
    if not is_bright.any() or np.mean(others[is_bright].max(axis=1) > 0.8 * nuclear[is_bright]) < 0.3:
        return None
    return (
        f"{slide.name}: other markers shine into the colour that is taken for nuclei, so cells are missed "
        "where they are bright. Open the file with the separate channels."
    )


def looks_like_he(slide: Slide) -> bool:
    return not slide.is_grey and not slide.is_fluorescence and slide.stain_guess.he > 0.8


def _bare_stain(slide: Slide, sample: Sample) -> str | None:
    if sample.bare_share < _MOSTLY_BARE:
        return None
    return f"{slide.name}: in much of its stained tissue no nuclei were found, so cells may be missing."


def _wrong_size(slide: Slide, sample: Sample) -> str | None:
    likely, used = likely_mpp(slide, sample), slide.mpp or ASSUMED_MPP
    if likely is not None and used > _LOW_POWER_MPP and not has_giant_nuclei(sample):
        likely = None  # enlarged from a coarse picture, any nucleus looks doubtful
    if likely is None:
        return None if slide.mpp else _too_few_nuclei(slide, sample)
    source = "its pixel size" if slide.mpp else "the assumed pixel size"
    return (
        f"{slide.name}: its nuclei are too {'large' if likely < used else 'small'} for {source} "
        f"of {used:.3g} µm. "
        f"About {likely:.2g} µm ({10 / likely:.0f}x) is likelier: check it."
    )


def _too_few_nuclei(slide: Slide, sample: Sample) -> str | None:
    is_sparse = sample.tissue_px > _BARE_PX * (len(sample.chances) + 5)  # a few are missing by luck
    if not is_sparse and not has_only_specks(sample):
        return None
    return (
        f"{slide.name}: hardly any clear nuclei are seen at the assumed pixel size. "
        "If it is a low-power picture, give its pixel size."
    )


def _faded(slide: Slide, sample: Sample) -> str | None:
    if (
        slide.modality != "he"
        or len(sample.colours) < FEWEST_NUCLEI
        or np.quantile(sample.colours[:, 0], 0.75) >= _FADED
    ):
        return None
    return f"{slide.name}: its haematoxylin is faded, so nuclei may be missed or misnamed. {_ADVICE}"


def _difference(model: Model, slide: Slide, sample: Sample | None) -> str | None:
    if isinstance(model, NetworkModel) and sample is not None:
        if model.network is not current_network():
            sample = sample_of(slide, model.network)
        is_unlike = len(sample.features) >= FEWEST_NUCLEI and strangeness(model, sample) > _UNLIKE
        return "its nuclei and the tissue around them look different" if is_unlike else None
    if not isinstance(model, WordModel) or model.vocabulary.appearance is None:
        return None
    look = appearance(slide, model.downsample_for(slide))
    differences = [
        aspect.if_lower if value < low else aspect.if_higher
        for aspect, value, low, high in zip(ASPECTS, look, *model.vocabulary.appearance, strict=True)
        if value < low - aspect.tolerance or value > high + aspect.tolerance
    ]
    return "; ".join(dict.fromkeys(differences))


def strangeness(model: NetworkModel, sample: Sample) -> float:
    return float(np.sqrt(np.square(model.looks - sample.features.mean(axis=0)).mean(axis=1).min()))
