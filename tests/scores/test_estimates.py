"""The corrected figure of a check, and its interval."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.checking import trial
from napari_cfm.scores.estimates import SquareSample, estimate, joined_samples


def squares(seed, count=300):
    """The sought and all cells of each square, which are clustered as in tissue."""
    random = np.random.default_rng(seed)
    cells = random.poisson(random.gamma(3, 8, count))
    return np.column_stack([random.binomial(cells, random.beta(0.7, 2, count)), cells])


def sample(model, truth, checked, numbers=None):
    top, bottom = model.T
    numbers = np.arange(len(top)) / len(top) if numbers is None else numbers
    rows = np.column_stack([numbers, model, truth])[:checked]
    sums = top.sum(), bottom.sum(), top @ top, top @ bottom, bottom @ bottom
    return SquareSample(len(top), sums, tuple(map(tuple, rows)), np.append(numbers, 1)[checked])


@pytest.mark.parametrize("is_share", [False, True])
@pytest.mark.parametrize("model", ["good", "halved", "unrelated", "blind"])
def test_the_interval_holds_however_poor_the_model_is(model, is_share):
    truth = squares(0)
    good = truth + np.random.default_rng(1).poisson(1, truth.shape)
    own = {"good": good, "halved": good // [2, 1], "unrelated": squares(2), "blind": truth * [0, 1]}[model]
    held, width = trial(own, truth, 10, is_share)
    assert held >= 0.92 and (model != "good" or width < 0.85 * trial(0 * truth, truth, 10, is_share)[1])


@given(st.integers(0, 999), st.integers(5, 40), st.booleans())
def test_a_figure_lies_in_its_interval_and_all_squares_give_the_truth(seed, checked, is_share):
    model, truth = squares(seed, 40), squares(seed + 1, 40)
    found, whole = (estimate(sample(model, truth, each), is_share) for each in (checked, 40))
    assert 0 <= found.low <= found.value <= found.high <= (1 if is_share else np.inf)
    true = truth[:, 0].sum() / (truth[:, 1].sum() if is_share else 1)
    assert whole[:3] == pytest.approx([true] * 3)


def test_it_says_about_how_many_more_squares_a_precision_needs():
    model, truth = squares(0, 2000) // [2, 1], squares(0, 2000)
    assert estimate(sample(model, truth, 4), True) is None
    first = estimate(sample(model, truth, 30), True)
    wanted = (first.high - first.low) / 5
    later = estimate(sample(model, truth, 30 + first.squares_for(wanted)), True)
    assert (later.high - later.low) / 2 == pytest.approx(wanted, rel=0.35) and not first.squares_for(1)


def test_several_images_give_only_the_squares_that_a_draw_from_them_all_would():
    numbers = np.arange(20) / 20
    eager, lazy = (sample(squares(0, 20), squares(1, 20), count, numbers) for count in (15, 3))
    joined = joined_samples([eager, lazy])
    assert (joined.squares, len(joined.rows)) == (40, 6)
