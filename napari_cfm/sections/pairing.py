"""Finding each H&E's IHC section among many files, as for the single cores of a microarray."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_cfm.alignment.fitting import best_start
from napari_cfm.alignment.refinement import Pair
from napari_cfm.alignment.search import keypoints_of
from napari_cfm.alignment.structure import Density
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.threads import parallel_map
from napari_cfm.models.suitability import looks_like_he
from napari_cfm.project.cases import Case
from napari_cfm.slides.slide import Slide

_SIDE_PX, _MOST_KEYPOINTS = 256, 300
_AS_ALIKE = 0.005  # a keypoint votes for every section that has so nearly its best match
_TRIED = 3
_RIVAL_SHARE = 0.4  # of the partner's votes: a second section with as many may be of the same tissue
_NAMED = 4


class Pairing(NamedTuple):
    partners: dict[int, Path]
    """By the image's place in the list."""
    notes: list[str]

    @property
    def sentence(self) -> str:
        return " ".join([f"Paired by their tissue: {len(self.partners):,}.", *self.notes])


def pair_up(images: Sequence[Case], sections: Sequence[Case], progress: Progress = silent) -> Pairing:
    """Names play no part. Keypoints vote for the likeliest sections, and an alignment has to confirm one.

    The lists may be the same: what looks like H&E is no section, and what looks like IHC is no image.
    """
    problems: list[str] = []
    ours = _described(images, lambda slide: not slide.is_ihc, [False], problems, portion(progress, 0, 0.3))
    theirs = _described(
        sections, lambda slide: not looks_like_he(slide), [False, True], problems, portion(progress, 0.3, 0.6)
    )
    if not ours or not theirs:
        lacking = "IHC section" if ours else "H&E image"
        raise CfmError(" ".join([*problems[:1], f"No {lacking} with tissue was found. Check the folder."]))
    places, everything = np.array(list(theirs)), np.vstack(list(theirs.values()))
    starts = np.cumsum([0, *map(len, theirs.values())])[:-1]

    def partners_of(index: int) -> list[int]:
        likeness = np.maximum.reduceat(ours[index] @ everything.T, starts, axis=1)
        votes = (likeness >= likeness.max(axis=1, keepdims=True) - _AS_ALIKE).sum(axis=0)
        slide, found, least = images[index].open(), [], 0.0
        density = Density(slide)
        for at in np.argsort(-votes, kind="stable")[:_TRIED]:
            other = sections[places[at]].open()
            if (
                votes[at] >= least
                and other.content_id != slide.content_id
                and _is_same_tissue(density, other)
            ):
                found.append(int(places[at]))
                least = max(least, _RIVAL_SHARE * votes[at])
        return found

    found: dict[int, list[int]] = {}
    for index, own in zip(ours, parallel_map(partners_of, ours), strict=True):
        found[index] = own
        progress(0.6 + 0.4 * len(found) / len(ours), "Comparing the tissue")
    partners = {index: Path(sections[own[0]].image or "") for index, own in found.items() if len(own) == 1}
    lists = {
        "No section matches": [images[index].name for index, own in found.items() if not own],
        "Several sections match, so choose one yourself, for": [
            images[index].name for index, own in found.items() if len(own) > 1
        ],
        "Passed over:": [each.rstrip(".") for each in dict.fromkeys(problems)],
    }
    return Pairing(partners, [f"{start} {_listed(names)}." for start, names in lists.items() if names])


def _described(
    cases: Sequence[Case],
    suits: Callable[[Slide], bool],
    flips: list[bool],
    problems: list[str],
    progress: Progress,
) -> dict[int, np.ndarray]:
    """The descriptors of each suitable one's keypoints."""

    def describe(case: Case) -> np.ndarray | str:
        try:
            if not suits(slide := case.open()):
                return ""
            if (density := Density(slide)).is_blank:
                return f"{case.name}: shows no tissue."
        except CfmError as error:
            return str(error)
        return np.vstack([keypoints_of(density, _SIDE_PX, flip, _MOST_KEYPOINTS)[1] for flip in flips])

    described = {}
    for index, found in enumerate(parallel_map(describe, cases)):
        progress(index / len(cases), f"Reading {cases[index].name}")
        if isinstance(found, str):
            problems += filter(None, [found])
        elif len(found):
            described[index] = found
    return described


def _is_same_tissue(density: Density, other: Slide) -> bool:
    _, evidence = best_start(Pair(density, Density(other)), np.zeros((0, 2, 2)), None, silent, "quick")
    return evidence.blocks_confirm


def _listed(names: list[str]) -> str:
    return "; ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
