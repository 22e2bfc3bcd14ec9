import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import map_coordinates

from napari_cfm.alignment.alignment import Alignment
from napari_cfm.alignment.structure import match_blocks, structure
from napari_cfm.alignment.transform import Transform, apply_affine, fit_similarity
from napari_cfm.alignment.warp import read_warped
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.sections.saved import SectionSettings
from napari_cfm.slides.slide import Slide
from tests.ihc.synthetic import smooth_noise, tissue

DATA = Path(__file__).parent / "data"
poses = st.tuples(st.floats(-179, 179), st.booleans(), st.floats(0.3, 3), st.integers(0, 99))


def bent(angle, flipped, scale, seed):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    linear = scale * np.array([[cos, -sin], [sin, cos]]) * [1, -1 if flipped else 1]
    affine = np.column_stack([linear, (100, 120) - linear @ (60, 70)])
    return Transform(affine, np.random.default_rng(seed).uniform(-4, 4, (5, 6, 2)), (-3.0, 2.0), 32.0)


@given(poses)
def test_there_and_back_is_the_same_place(pose):
    transform, spots = bent(*pose), np.random.default_rng(0).uniform(-50, 250, (40, 2))
    assert transform.to_fixed(transform.to_moving(spots)) == pytest.approx(spots, abs=1e-3)
    assert (transform.angle_degrees, transform.is_flipped, transform.scale) == pytest.approx(
        pose[:3], abs=1e-6
    )
    fitted = fit_similarity(spots[:2], apply_affine(transform.affine, spots[:2]), flipped=pose[1])
    assert fitted == pytest.approx(transform.affine, abs=1e-6)


@given(poses)
def test_the_file_keeps_the_alignment(pose):
    saved = Alignment(bent(*pose), (120, 140), (200, 240), "fair", 0.4, 2.5, np.arange(8.0).reshape(2, 2, 2))
    loaded, spots = Alignment.from_json(saved.to_json()), np.random.default_rng(0).uniform(0, 140, (20, 2))
    assert loaded.transform.to_moving(spots) == pytest.approx(saved.transform.to_moving(spots), abs=0.01)
    assert (loaded.fixed_shape, loaded.sentence()) == (saved.fixed_shape, saved.sentence())
    assert np.array_equal(loaded.landmarks, saved.landmarks)


def test_an_alignment_of_version_2_opens_with_its_pieces():
    alignment = Alignment.from_json((DATA / "alignment_v2.json").read_text())
    spots = alignment.transform.to_fixed(np.array([[180, 180], [399, 679]]))
    assert spots == pytest.approx(np.array([[160, 190], [120, 720]]), abs=3) and len(alignment.pieces) == 2


def test_files_of_version_1_open():
    alignment = Alignment.from_json((DATA / "alignment_v1.json").read_text())
    # (x, y) = (10, 20) moves by (1, 0) to (11, 20), and then to (2 * 11 + 5, 2 * 20 - 3).
    assert alignment.transform.to_moving((20, 10)).tolist() == [37, 27]
    assert (alignment.fixed_shape, alignment.landmarks[0, 0].tolist()) == ((80, 100), [20, 10])
    settings = SectionSettings.model_validate_json((DATA / "section_settings_v1.json").read_text())
    assert (settings.threshold, settings.landmarks) == (0.3, (((10, 20), (27, 37)),))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "newer"),
        ({"affine": [[0, 0, 0], [0, 0, 0]]}, "damaged"),
        ({"displacements": []}, "damaged"),
        ({"grid_spacing": 0}, "damaged"),
        ({"format": "other"}, "damaged"),
    ],
)
def test_a_bad_file_is_named(change, message):
    text = json.dumps(json.loads((DATA / "alignment_v1.json").read_text()) | change)
    with pytest.raises(CfmError, match=f"t.json: .*{message}"):
        Alignment.from_json(text, "t.json")


def test_warping_equals_looking_up_every_pixel_and_has_no_seams():
    pixels = tissue(0, (200, 240))
    slide, transform, whole = Slide.from_array(pixels), bent(30, True, 1.2, 1), Window(0, 0, 160, 200)
    warped, covered = read_warped(slide, transform, whole)
    sources = np.moveaxis(transform.to_moving(np.moveaxis(np.indices(whole.shape), 0, -1)), -1, 0)
    literal = map_coordinates(pixels[..., 1].astype(float), sources, order=1, mode="nearest")
    assert 0.5 < covered.mean() < 1 and (warped[~covered] == 255).all()
    assert np.abs(warped[..., 1] - literal)[covered].mean() < 0.7
    part = Window(37, 51, 101, 142)
    assert np.abs(read_warped(slide, transform, part)[0].astype(int) - warped[part.slices]).max() <= 3


def test_a_reduced_warp_of_the_identity_is_the_reduced_image():
    slide = Slide.from_array(tissue(0, (200, 240)))
    window = Window.whole(slide.shape_at(4))
    assert np.array_equal(read_warped(slide, Transform(np.eye(2, 3)), window, 4)[0], slide.read(window, 4))


@pytest.mark.parametrize("strength", [1, 0.3])
def test_blocks_find_their_shift_whatever_the_contrast(strength):
    values, inside = smooth_noise(np.random.default_rng(0), (120, 120), 2), np.ones((120, 120), bool)
    moved = np.roll(strength * values, (3, -2), axis=(0, 1))
    found = match_blocks(structure(values, inside), structure(moved, inside), inside, 24, 24, 6)
    assert len(found.shifts) == 25 and np.median(found.shifts, axis=0) == pytest.approx((3, -2), abs=0.1)
