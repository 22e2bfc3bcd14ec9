"""Which stain a colour picture shows, from the colours of its textured parts.

A small perceptron reads their histogram. The shipped one relies on every number in `colour_histogram`.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cfm.slides.options import IHC, Modality

STAINS: tuple[Modality, ...] = ("he", *IHC, "other")
WEIGHTS = Path(__file__).with_name("stains.npz")
_SIDE, _STRENGTHS = 12, (0.3, 0.7, 1.5)
_MOST_PIXELS, _FEWEST_PIXELS = 12_000, 30
_PRIORS = np.array([1, 1, 0.5, 0.15, 0.8])  # a second chromogen is rare, and a false one takes from the first
_LEAST_CHANCE = 0.42


class StainGuess(NamedTuple):
    """The chances of H&E, of any IHC and of neither, and the likeliest stain."""

    stain: Modality = "he"
    he: float = 1.0
    ihc: float = 0.0
    other: float = 0.0


def guess_stain(pictures: Sequence[np.ndarray]) -> StainGuess:
    """Of uint8 RGB parts of one image. Without any colour, it is H&E."""
    guess = _guess(pictures)
    if guess.stain not in ("other", "hred") or len(pictures) > 1:
        return guess
    # Ink or a darker piece adds colours to the whole, but leaves most of its parts plain H&E.
    parts = [
        part
        for band in np.array_split(pictures[0], 3)
        for part in np.array_split(band, 4, axis=1)
        if part.size
    ]
    weights = np.array([len(_colours(part)[1]) / part[..., 0].size for part in parts])
    is_he = [weight > 0.02 and _guess([part]).he > 0.9 for part, weight in zip(parts, weights, strict=True)]
    share = float(weights[is_he].sum() / max(weights.sum(), 1e-9))
    return StainGuess("he", max(share, 0.7), 0.0, 1 - max(share, 0.7)) if share > 0.5 else guess


def _guess(pictures: Sequence[np.ndarray]) -> StainGuess:
    if (sample := _sample(pictures)) is None:
        return StainGuess()
    weights = _weights()
    hidden = np.maximum(weights["0.weight"] @ _histograms(*sample) + weights["0.bias"], 0)
    logits = weights["2.weight"] @ hidden + weights["2.bias"]
    chances = np.exp(logits - logits.max())
    chances /= chances.sum()
    hues = _hues(*sample)
    if hues.is_blood_film:
        return StainGuess("other", 0, 0, 1)
    # A silver stain is as brown as DAB, but has no counterstain; Giemsa is as blue as one, but far darker.
    if (hues.brown > 0.85 and hues.blue > 0.004 and hues.red < 0.01) or (
        hues.pale_blue > 0.9 and hues.blue > 0.9
    ):
        chances[1], chances[-1] = chances[1] + chances[-1], 0
    if hues.blue < 0.004:  # red without a counterstain is eosin
        chances[0], chances[2:4] = chances[0] + chances[2:4].sum(), 0
    if hues.is_plain_purple:  # as H&E is at low power; PAS is darker, or shows a blue and a magenta
        chances[0], chances[-1] = chances[0] + chances[-1], 0
    favoured = chances * _PRIORS * [1, 1, 1, hues.red > 0.01, 1]
    he, ihc, other = float(chances[0]), float(chances[1:-1].sum()), float(chances[-1])
    likeliest: tuple[Modality, ...] = "he", IHC[int(favoured[1:-1].argmax())], "other"
    return StainGuess(likeliest[int(np.argmax([he, ihc, max(favoured[-1], _LEAST_CHANCE)]))], he, ihc, other)


def colour_histogram(pictures: Sequence[np.ndarray]) -> np.ndarray | None:
    """What the perceptron reads."""
    return None if (sample := _sample(pictures)) is None else _histograms(*sample)


def _sample(pictures: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """(n, 3) textured colours from 0 to 1, and the palest colour."""
    everything, textured = (np.concatenate(each) for each in zip(*map(_colours, pictures), strict=True))
    everything, textured = (
        each[:: len(each) // _MOST_PIXELS + 1] / np.float32(255) for each in (everything, textured)
    )
    if np.count_nonzero(np.ptp(textured, axis=1) > 0.03) < _FEWEST_PIXELS:
        return None
    darkest = everything.min(axis=1)
    if np.mean((darkest < 0.985) & (darkest > 0.6)) > 0.2:  # pure white may be fill
        everything, darkest = everything[darkest < 0.985], darkest[darkest < 0.985]
    return textured, np.median(everything[darkest >= np.quantile(darkest, 0.985)], axis=0)


def _histograms(colours: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Of hue and strength: against the palest colour, and against a grey, in case that colour is stained."""
    return np.concatenate([_histogram(colours, each) for each in (white, np.full(3, white.max()))])


class _Hues(NamedTuple):
    """Shares of the stained pixels, for what the perceptron has too few real examples of."""

    brown: float
    blue: float
    red: float
    pale_blue: float
    is_blood_film: bool
    is_plain_purple: bool


def _hues(colours: np.ndarray, white: np.ndarray) -> _Hues:
    density = np.log((white.max() + 0.02) / (colours + 0.02))
    red, green, blue = density[density.max(axis=1) > 0.12].T
    kinds = (
        (blue > 1.3 * red) & (blue > green),
        red > blue,
        (green > 1.2 * blue) & (green > 1.8 * red) & (green > 0.8),
        (red < 0.3) | ((red > 1.4 * blue) & (green > 0.8 * red) & (green < 1.35 * red) & (red < 1.3)),
    )
    brown, bluish, reddish, pale_blue = (np.count_nonzero(each) / max(len(red), 1) for each in kinds)
    # Unlike haematoxylin, a film's violet lets all blue light through; and its red cells are duller than
    # eosin.
    density = np.log((white + 0.02) / (colours + 0.02))
    red, green, blue = density[density[:, 1] > 0.15].T
    is_nuclear = (red > 0.45 * green) & (blue < 0.5 * green) & (green > 0.45)
    is_film = (
        0.01 < is_nuclear.sum() / max(len(red), 1) < 0.6
        and np.median(blue[is_nuclear] / green[is_nuclear]) < 0.14
        and 0.6 < np.median(blue[~is_nuclear] / green[~is_nuclear]) < 1.1
    )
    low, high = (
        np.quantile(red[green > 0.4] / green[green > 0.4], [0.1, 0.9]) if (green > 0.4).any() else (0, 1)
    )
    is_purple = (
        low > 0.35 and high < min(low + 0.16, 0.8) and np.median(blue / green) < 0.6 and green.max() < 1.8
    )
    return _Hues(
        float(brown), float(bluish), float(reddish), float(pale_blue), bool(is_film), bool(is_purple)
    )


def _colours(picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All its colours, and those near an edge: ink, tinted glass and fill are smooth."""
    import cv2

    picture = np.ascontiguousarray(picture)
    step = max(int(np.sqrt(picture[..., 0].size / _MOST_PIXELS)), 1)
    edges = cv2.morphologyEx(picture, cv2.MORPH_GRADIENT, np.ones((5, 5), np.uint8))
    spread, brightest = (
        np.maximum.reduce(cv2.split(each))[::step, ::step].ravel() for each in (edges, picture)
    )
    colours = picture[::step, ::step].reshape(-1, 3)
    return colours, colours[(spread > 6 + 0.05 * brightest) & (brightest > 30)]


def _histogram(colours: np.ndarray, white: np.ndarray) -> np.ndarray:
    density = np.log((white + 0.02) / (colours + 0.02))
    most = np.maximum(np.maximum(density[:, 0], density[:, 1]), density[:, 2])
    density, most = density[most > 0.12], most[most > 0.12]
    strength = np.abs(density) @ np.ones(3, density.dtype)
    places = np.clip(density[:, ::2] / strength[:, None] * (_SIDE / 0.65), 0, _SIDE - 1.001)
    band = np.searchsorted(_STRENGTHS, most)
    first, part = (band * _SIDE + places[:, 0].astype(int)) * _SIDE + places[:, 1].astype(int), places % 1
    counts = np.zeros((len(_STRENGTHS) + 1) * _SIDE**2)
    for down, across in np.ndindex(2, 2):
        shares = np.abs(1 - down - part[:, 0]) * np.abs(1 - across - part[:, 1])
        counts += np.bincount(first + down * _SIDE + across, shares, len(counts))
    return (np.log1p(500 * counts / max(len(density), 300)) / 4).astype(np.float32)


@cache
def _weights() -> dict[str, np.ndarray]:
    with np.load(WEIGHTS, allow_pickle=False) as stored:
        return {name: stored[name].astype(np.float32) for name in stored.files}


def is_underexposed_he(colours: np.ndarray) -> bool:
    """Both stains absorb green most, but not all of it; and unlike fluorescence, nothing is black."""
    red, green, blue = colours.T
    brightest = colours.max(axis=1)
    is_lit = np.mean(brightest < 0.06) < 0.03 and np.median(brightest) > 0.12
    return bool(
        is_lit
        and np.mean(green < np.minimum(red, blue)) > 0.85
        and np.median(green / (brightest + 1e-6)) > 0.15
    )


def is_field_of_view(colours: np.ndarray) -> bool:
    """Whether it is a pale, coloured picture in a dark surround, as through an eyepiece,
    and no fluorescence.
    """
    lit = colours[colours.max(axis=1) > 0.16]
    if len(lit) < 0.03 * len(colours):
        return False
    is_pale = np.median(lit.min(axis=1)) > 0.25 and np.mean(lit.max(axis=1) < 0.35) < 0.15
    return bool(is_pale and np.mean(np.ptp(lit, axis=1) > 0.06) > 0.02)
