import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_cfm.models.validation import cross_validate, honest_splits, measured


@given(
    st.lists(st.sampled_from("abcdefgh"), min_size=2, max_size=40).filter(lambda names: len(set(names)) > 1)
)
def test_folds_never_split_a_patient_and_hold_everyone_out_once(names):
    patients = np.array(names)
    scheme, splits, *_ = honest_splits(patients, np.arange(len(names)), np.zeros((len(names), 2)), 0)
    assert scheme.startswith("by patient")
    assert all(not set(patients[training]) & set(patients[held_out]) for training, held_out in splits)
    assert sorted(np.concatenate([held_out for _, held_out in splits])) == list(range(len(names)))


@given(st.integers(0, 1000))
def test_regions_of_one_image_keep_a_gap(seed):
    positions = np.random.default_rng(seed).uniform(0, [200, 900], (60, 2))
    scheme, splits, *_ = honest_splits(np.zeros(60), np.zeros(60), positions, 102)
    assert scheme.startswith("by region")
    for training, held_out in splits:
        assert np.abs(positions[training, 1][:, None] - positions[held_out, 1]).min() >= 102 - 1e-9


def test_balanced_accuracy_weighs_the_rare_class_equally():
    labels = np.array([True] + [False] * 9)
    assert measured(labels, np.full(10, -1.0), "", "cell").balanced_accuracy == 0.5
    assert measured(labels, np.where(labels, np.nan, -1), "", "cell") is None


def test_a_fold_with_one_class_to_train_on_is_not_scored():
    labels = np.array([True, True, False, False])
    splits = honest_splits(np.array(list("aabb")), np.arange(4), np.zeros((4, 2)), 0)
    assert cross_validate(labels, splits, "tile", lambda training, held_out: np.ones(len(held_out))) is None
