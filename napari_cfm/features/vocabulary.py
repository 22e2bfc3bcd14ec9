"""Visual words: learning them by k-means, and finding the four nearest to a descriptor."""

import hashlib
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numba import njit

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.threads import Result, parallel_map
from napari_cfm.features.appearance import appearance, appearance_range
from napari_cfm.features.descriptors import Patch, margin_px, part_weights
from napari_cfm.features.recipe import PART_LENGTHS, FeatureType, WordRecipe
from napari_cfm.features.view import View, view_of
from napari_cfm.slides.slide import Slide

RANKS = 4
RANK_WEIGHTS = (2.0 ** -np.arange(1, RANKS + 1) / (1 - 2.0**-RANKS)).astype(np.float32)
"""The paper's rank mapping, 2^-rank, scaled so that one local feature adds 1 to a histogram."""

_SAMPLES_PER_WORD = 50
_PATCH_PX = 192
_FEWEST_PATCHES, _MOST_PATCHES = 24, 256
_CONTEXT_SCALING = 0.5  # the tissue network's features are so alike that they would decide every word
_ITERATIONS = 15
_BATCH_POINTS = 512  # descriptors and their products then stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Words are numbered through all feature types, so that one histogram holds them all.

    Attributes:
        scalings: per type, what a descriptor is multiplied by before distances are taken.
        centres: per type, float32 (words, length), in that scaled space.
        appearance: the range of looks of the images that it was learnt from; see `appearance_range`.
    """

    recipe: WordRecipe
    scalings: tuple[np.ndarray, ...]
    centres: tuple[np.ndarray, ...]
    appearance: np.ndarray | None = None
    needs_margin: ClassVar[bool] = True
    """Whether words are made in chunks of their own, rather than read off blocks that
    have a margin already.
    """

    @cached_property
    def identity(self) -> str:
        digest = hashlib.sha256(self.recipe.model_dump_json().encode())
        for array in (*self.scalings, *self.centres):
            digest.update(array.tobytes())
        return digest.hexdigest()[:32]

    @cached_property
    def bounds(self) -> np.ndarray:
        """Type u has the words from bounds[u] up to bounds[u + 1]."""
        return np.cumsum([0, *(kind.words for kind in self.recipe.types)])

    @property
    def size(self) -> int:
        return int(self.bounds[-1])

    def downsample_for(self, slide: Slide) -> float:
        return self.recipe.downsample_for(slide)

    def words_at(self, view: View, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """uint16 (rows, columns, types, 4) for a grid of pixels, computed in one piece."""
        types = self.recipe.types
        first_even = rows[0] // 2 * 2, columns[0] // 2 * 2
        window = Window(*first_even, rows[-1] + 2, columns[-1] + 2).grown(margin_px(types))
        positions = np.stack(np.meshgrid(rows - window.top, columns - window.left, indexing="ij"), -1)
        patch = Patch(view.read(window), positions.reshape(-1, 2).astype(np.int64))
        count = len(rows) * len(columns)
        words = np.empty((count, len(types), RANKS), np.uint16)
        for index, kind in enumerate(types):
            batch = np.empty((_BATCH_POINTS, kind.length), np.float32)
            for start in range(0, count, _BATCH_POINTS):
                which = slice(start, min(start + _BATCH_POINTS, count))
                words[which, index] = self.nearest(
                    index, patch.describe(kind, which, batch[: which.stop - start])
                )
        return words.reshape(len(rows), len(columns), len(types), RANKS)

    @staticmethod
    def sample(
        view: View, recipe: WordRecipe, window: Window, count: int, random: np.random.Generator
    ) -> list[np.ndarray]:
        """For each type, the descriptors of about `count` random points of a window."""
        margin = margin_px(recipe.types)
        patch = Patch(view.read(window.grown(margin)), random.integers(0, window.shape, (count, 2)) + margin)
        return [patch.describe(kind) for kind in recipe.types]

    def nearest(self, index: int, descriptors: np.ndarray) -> np.ndarray:
        """uint16 (n, 4): the nearest words of type `index`, the nearest first."""
        directions, half_squares = self._products[index]
        return _best_four(descriptors @ directions, half_squares, self.bounds[index])

    @cached_property
    def _products(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The nearest word w to s * x has the largest x . (s * w) - |w|^2 / 2."""
        return [
            (np.ascontiguousarray((centres * scaling).T), (centres**2).sum(axis=1) / 2)
            for scaling, centres in zip(self.scalings, self.centres, strict=True)
        ]


def learn_vocabulary(
    slides: Sequence[Slide],
    recipe: WordRecipe,
    progress: Progress = silent,
    kind_of: type[Vocabulary] = Vocabulary,
) -> Vocabulary:
    """k-means on local features from patches of tissue. The same slides always give the same words."""
    if not slides:
        raise CfmError("There are no images to learn from. Add some.")
    for slide in slides:
        recipe.downsample_for(slide)
    patches = min(max(len(slides), _FEWEST_PATCHES), _MOST_PATCHES)
    points = math.ceil(_SAMPLES_PER_WORD * max(kind.words for kind in recipe.types) / patches)

    def sample(view: View, windows: list[Window], random: np.random.Generator) -> tuple[list, np.ndarray]:
        descriptors = [kind_of.sample(view, recipe, window, points, random) for window in windows]
        return descriptors, appearance(view.slide, view.downsample)

    samples: list[list[np.ndarray]] = []
    looks = []
    for found, look in over_patches(slides, recipe, patches, sample):
        samples += found
        looks.append(look)
        progress(0.3 * len(samples) / patches, "Sampling the tissue")

    def cluster(index: int) -> tuple[np.ndarray, np.ndarray]:
        return _cluster(recipe.types[index], np.concatenate([each[index] for each in samples]))

    learnt = []
    for result in parallel_map(cluster, range(len(recipe.types))):
        learnt.append(result)
        progress(0.3 + 0.7 * len(learnt) / len(recipe.types), "Learning visual words")
    scalings, centres = zip(*learnt, strict=True)
    return kind_of(recipe, scalings, centres, appearance_range(looks))


def over_patches(
    slides: Sequence[Slide],
    recipe: WordRecipe,
    patches: int,
    work: Callable[[View, list[Window], np.random.Generator], Result],
) -> Iterator[Result]:
    """`work` for each slide that gets a share of so many random patches of tissue."""
    shares = np.diff(np.linspace(0, patches, len(slides) + 1).round().astype(int))

    def on_slide(index: int) -> Result:
        view, random = view_of(slides[index], recipe), np.random.default_rng(index)
        return work(view, view.tissue_windows(_PATCH_PX, shares[index], random), random)

    return parallel_map(on_slide, np.flatnonzero(shares).tolist())


def _cluster(kind: FeatureType, descriptors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    if not len(descriptors):
        raise CfmError("No usable tissue was found on the images. Check that they are the right ones.")
    scaling = np.ones(kind.length, np.float32)
    if "context" in kind.parts:
        scaling[-PART_LENGTHS["context"] :] = _CONTEXT_SCALING
    elif len(kind.parts) > 1:
        scaling = (np.sqrt(part_weights(kind)) / np.maximum(descriptors.std(axis=0), 1e-3)).astype(np.float32)
    scaled = descriptors * scaling
    # Blank glass gives one descriptor many times over, which would use up words.
    _, firsts = np.unique(scaled @ np.linspace(1, 2, kind.length), return_index=True)
    scaled = scaled[np.sort(firsts)]
    if len(scaled) <= kind.words:
        return scaling, np.resize(scaled, (kind.words, kind.length))
    # Several OpenMP threads add up in any order, and the words would differ from run to run.
    with threadpool_limits(1, "openmp"), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        k_means = KMeans(kind.words, init="random", n_init=1, max_iter=_ITERATIONS, random_state=0)
        return scaling, k_means.fit(scaled).cluster_centers_.astype(np.float32)


@njit(nogil=True, cache=True)
def _best_four(products: np.ndarray, half_squares: np.ndarray, first_word: int) -> np.ndarray:
    best = np.empty((len(products), RANKS), np.uint16)
    count = products.shape[1]
    keys = np.empty(-(-count // 32) * 32, np.int32)
    keys[count:] = -(2**31)
    scores = keys.view(np.float32)
    lanes = np.empty(32, np.int32)
    for point in range(len(products)):
        for word in range(count):
            scores[word] = products[point, word] - half_squares[word]
        for word in range(count):  # as integers in the same order, whose maxima vectorise
            keys[word] ^= (keys[word] >> 31) & 0x7FFFFFFF
        lanes[:] = -(2**31)
        for group in range(len(keys) // 32):
            for lane in range(32):
                lanes[lane] = max(lanes[lane], keys[np.uint64(group * 32 + lane)])
        for rank in range(RANKS):
            top, top_lane = lanes[0], 0
            for lane in range(32):
                top = max(top, lanes[lane])
            for lane in range(31, -1, -1):
                top_lane = lane if lanes[lane] == top else top_lane
            found = top_lane
            for word in range(top_lane, count, 32):
                found = word if keys[np.uint64(word)] == top else found
            keys[found] = -(2**31)
            rest = np.int32(-(2**31))
            for word in range(top_lane, count, 32):
                rest = max(rest, keys[np.uint64(word)])
            lanes[top_lane] = rest
            best[point, rank] = first_word + found
    return best
