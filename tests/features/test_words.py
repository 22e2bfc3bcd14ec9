import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.features.chunks import ChunkedGrid
from napari_cfm.features.recipe import FeatureType, WordRecipe
from napari_cfm.features.tiles import Tiling
from napari_cfm.features.vocabulary import Vocabulary, learn_vocabulary
from napari_cfm.features.wordmap import WordMap
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.slides.slide import Slide

RECIPE = WordRecipe(
    types=(
        FeatureType(parts=("sift", "gnq"), scale=1.5, words=24, channels="red-blue"),
        FeatureType(parts=("ciq",), scale=2.5, words=12, channels="rgb"),
    ),
    step_px=3,
)


@pytest.fixture(scope="module")
def pixels():
    return make_tissue((250, 301)).he()


@pytest.fixture(scope="module")
def slide(pixels):
    return Slide.from_array(pixels, 0.5)


@pytest.fixture(scope="module")
def vocabulary(slide):
    return learn_vocabulary([slide], RECIPE)


@given(seed=st.integers(0, 10**6), words=st.integers(4, 140))
def test_the_nearest_words_are_those_that_sorting_gives(seed, words):
    random = np.random.default_rng(seed)
    centres, descriptors = random.normal(size=(words, 18)), random.normal(size=(20, 18))
    scaling = random.uniform(0.5, 2, 18)
    recipe = WordRecipe(
        types=(FeatureType(parts=("ciq",), scale=2, words=words, channels="grey"),), step_px=3
    )
    vocabulary = Vocabulary(recipe, (scaling.astype("f4"),), (centres.astype("f4"),))
    distances = (((descriptors * scaling)[:, None] - centres) ** 2).sum(axis=2)
    found = vocabulary.nearest(0, descriptors.astype("f4"))
    np.testing.assert_allclose(np.take_along_axis(distances, found, 1), np.sort(distances)[:, :4], atol=1e-3)


def test_the_same_images_give_the_same_words(slide, vocabulary):
    assert learn_vocabulary([slide], RECIPE).identity == vocabulary.identity


def test_chunks_give_the_words_of_the_whole_image(slide, vocabulary):
    word_map = WordMap(slide, vocabulary)
    whole = Window.whole(word_map.shape)
    assert len(word_map.chunks(whole)) == 4
    # Rounding may swap two words at a tie.
    assert (
        word_map.read(whole) == vocabulary.words_at(word_map.view, *word_map.pixels_of(whole))
    ).mean() > 0.9999


def test_words_come_from_the_disk_the_second_time(pixels, slide, vocabulary, monkeypatch):
    first = WordMap(slide, vocabulary).read(Window(0, 0, 70, 70))
    monkeypatch.setattr(Vocabulary, "words_at", lambda *_: pytest.fail("computed again"))
    again = WordMap(Slide.from_array(pixels.copy(), 0.5), vocabulary).read(Window(0, 0, 70, 70))
    np.testing.assert_array_equal(first, again)


def test_tile_histograms_follow_the_rank_mapping(slide, vocabulary):
    word_map = WordMap(slide, vocabulary)
    tiling, everything = Tiling(word_map, 34), Window.whole(word_map.shape)
    words, (rows, columns) = word_map.read(everything), word_map.pixels_of(everything)
    histograms = tiling.read(tiling.whole).histograms.reshape(-1, vocabulary.size)
    for (top, left), found in zip(tiling.origins(tiling.whole), histograms, strict=True):
        own = words[(rows >= top) & (rows < top + 102)][:, (columns >= left) & (columns < left + 102)]
        sums = sum(np.bincount(own[..., rank].ravel(), minlength=36) / 2 ** (rank + 1) for rank in range(4))
        np.testing.assert_allclose(
            found, np.r_[sums[:24] / sums[:24].sum(), sums[24:] / sums[24:].sum()], atol=1e-6
        )
    assert tiling.origins(tiling.whole)[-1].tolist() == [170, 204]  # the last tile reaches the edge


def test_a_blank_image_gets_words_without_nan():
    blank = Slide.from_array(np.full((80, 80, 3), 255, np.uint8), 0.5)
    vocabulary = learn_vocabulary([blank], RECIPE)
    assert all(np.isfinite(centres).all() for centres in vocabulary.centres)
    assert len(set(WordMap(blank, vocabulary).read(Window(0, 0, 1, 1)).ravel())) == 8


@pytest.mark.parametrize(("mpp", "downsample"), [(None, 1), (0.499, 1), (0.25, 2), (1.0, 0.5)])
def test_images_are_resampled_to_the_analysis_size(pixels, mpp, downsample):
    assert RECIPE.downsample_for(Slide.from_array(pixels, mpp)) == downsample


def test_other_stains_and_coarse_images_are_refused(pixels):
    with pytest.raises(CfmError, match="Fluorescence, but the model needs H&E"):
        RECIPE.downsample_for(Slide.from_array(pixels[..., :2], 0.5, modality="fluorescence"))
    with pytest.raises(CfmError, match="too coarse"):
        RECIPE.downsample_for(Slide.from_array(pixels, 8))


@given(st.lists(st.integers(0, 49), min_size=4, max_size=4), st.integers(2, 30))
def test_any_window_of_a_chunked_grid_is_right(edges, side):
    values = np.arange(2500).reshape(50, 50)
    (top, bottom), (left, right) = sorted(edges[:2]), sorted(edges[2:])
    window = Window(top, left, bottom + 1, right + 1)
    grid = ChunkedGrid((50, 50), side, lambda chunk: values[chunk.slices], memory_bytes=1000)
    np.testing.assert_array_equal(grid.read(window), values[window.slices])


def test_two_threads_compute_a_chunk_once():
    calls, started, go_on = [], threading.Event(), threading.Event()

    def compute(chunk):
        calls.append(chunk)
        started.set()
        go_on.wait(5)
        return np.zeros(chunk.shape)

    grid = ChunkedGrid((4, 4), 8, compute, 10**6)
    threads = [threading.Thread(target=grid.read, args=(Window(0, 0, 4, 4),)) for _ in range(2)]
    for thread in threads:
        thread.start()
        started.wait(5)
    go_on.set()
    for thread in threads:
        thread.join()
    assert len(calls) == 1
