"""The features and kernels that `--method paper`, `fast` and `learnt` stand for."""

from dataclasses import dataclass
from typing import Any, get_args

from napari_cfm.base.errors import CfmError
from napari_cfm.features.recipe import ChannelSet, FeatureType, Part, WordRecipe
from napari_cfm.models.card import METHODS, Method
from napari_cfm.models.kernel.svm import Kernel
from napari_cfm.models.network.words import learnt_recipe
from napari_cfm.slides.options import Modality

BRIGHT_FIELD_CHANNELS = tuple(
    each for each in get_args(ChannelSet) if each not in ("nuclear", "fluorescence")
)
_MOLECULAR_WORDS = 510


@dataclass(frozen=True)
class TileOptions:
    """Departures from a tile method's own settings; None keeps them."""

    channels: str | None = None
    kernel: str | None = None
    with_intensity: bool = False
    """Add intensity quantiles to the cancer descriptor: 328 dimensions instead of 292."""


def checked_method(method: str) -> Method:
    return _one_of("method", method, METHODS)


def tile_settings(
    target: str, method: Method, modality: Modality, options: TileOptions
) -> tuple[WordRecipe, Kernel]:
    """The paper has one design for lymphocytes and one for cancer, which serves all other classes too."""
    if method == "learnt":
        if options.channels or options.with_intensity:
            raise CfmError(
                "Channels and intensity are settings of the paper's features. Choose paper or fast."
            )
        return learnt_recipe(modality), _one_of("kernel", options.kernel or "intersection", get_args(Kernel))
    kinds: list[tuple[tuple[Part, ...], float, int]]
    is_paper = method == "paper"
    if target == "lymphocyte":
        channels, kernel, step_px = "rgb", "intersection", 3 if is_paper else 4
        quantile_words = 384 if is_paper else 256
        words: dict[Part, int] = {"sift": 510, "gnq": quantile_words, "ciq": quantile_words}
        kinds = [((part,), scale, count) for part, count in words.items() for scale in (1.5, 2.0)]
    else:
        channels, kernel, step_px = "red-blue", "chi2", 3 if is_paper else 6
        parts: tuple[Part, ...] = ("sift", "gnq", "ciq") if options.with_intensity else ("sift", "gnq")
        kinds = [(parts, scale, 510) for scale in (1.5, 2.0, 2.5)] if is_paper else [(parts, 2.0, 256)]
    channels = _one_of("channel set", options.channels or channels, BRIGHT_FIELD_CHANNELS)
    recipe = _recipe(kinds, channels, step_px, modality)
    return recipe, _one_of("kernel", options.kernel or kernel, get_args(Kernel))


def molecular_recipe(method: Method, modality: Modality) -> WordRecipe:
    if method == "learnt":
        return learnt_recipe(modality, _MOLECULAR_WORDS, with_tissue=True)
    return _recipe([(("sift",), 2.0, _MOLECULAR_WORDS)], "red-blue", 3 if method == "paper" else 6, modality)


def _recipe(
    kinds: list[tuple[tuple[Part, ...], float, int]], channels: Any, step_px: Any, modality: Modality
) -> WordRecipe:
    channels = "fluorescence" if modality == "fluorescence" else channels
    types = (FeatureType(parts=parts, scale=scale, words=n, channels=channels) for parts, scale, n in kinds)
    return WordRecipe(types=tuple(types), step_px=step_px, modality=modality)


def _one_of(what: str, value: str, known: tuple[Any, ...]) -> Any:
    if value not in known:
        raise CfmError(f"{value!r} is not a known {what}. Choose {', '.join(known[:-1])} or {known[-1]}.")
    return value
