import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import vlfeat
from napari_cfm.features import quantiles, sift
from napari_cfm.features.descriptors import Patch, channel_image, margin_px, part_weights
from napari_cfm.features.recipe import FeatureType

POINTS = np.ascontiguousarray(np.mgrid[40:200:7, 40:200:7].reshape(2, -1).T)


@pytest.fixture(scope="module")
def tissue(reference_data):
    return cv2.imread(str(sorted((reference_data / "breast" / "images").iterdir())[3]))[
        :240, :240, ::-1
    ].copy()


@pytest.fixture(scope="module")
def oracle():
    if vlfeat.library() is None:
        pytest.skip("VLFeat is absent: install libvlfeat-dev")
    return vlfeat.sift


def kind(*parts, scale=2.0, channels="red-blue"):
    return FeatureType(parts=parts, scale=scale, words=8, channels=channels)


def our_sift(channel, scale):
    cells = sift.cell_planes(sift.gradient_planes(channel, sift.smoothing_px(scale)), scale)
    angles, descriptors = sift.dominant_angles(cells, POINTS, scale), np.empty((len(POINTS), 128), np.float32)
    sift.write_descriptors(cells, POINTS, angles, scale, descriptors, 0)
    return angles, descriptors


@pytest.mark.parametrize("scale", [1.5, 2.0, 2.5])
def test_sift_agrees_with_vlfeat_at_the_same_angle(tissue, oracle, scale):
    angles, ours = our_sift(tissue[..., 0], scale)
    [theirs], [found] = oracle(tissue[..., 0], POINTS, (scale,), angles)
    cosines = (ours * theirs).sum(axis=1)
    assert np.median(cosines) >= 0.98
    assert np.quantile(cosines, 0.05) >= 0.96
    apart = np.abs((found - angles[:, None] + np.pi) % (2 * np.pi) - np.pi)
    assert np.median(np.nanmin(apart, axis=1)) < np.radians(5)


@pytest.mark.parametrize("parts", [("sift",), ("gnq",), ("ciq",)])
def test_turning_the_image_keeps_the_descriptors(tissue, parts):
    turned_points = np.column_stack([239 - POINTS[:, 1], POINTS[:, 0]])
    before = Patch(tissue, POINTS).describe(kind(*parts))
    after = Patch(np.rot90(tissue), turned_points).describe(kind(*parts))
    errors = np.linalg.norm(before - after, axis=1)
    assert np.median(errors) < 0.05 * np.median(np.linalg.norm(before - before[::-1], axis=1))


def test_a_flat_patch_has_angle_zero_and_no_nan():
    angles, descriptors = our_sift(np.full((240, 240), 200, np.uint8), 2.0)
    assert not angles.any()
    assert not descriptors.any()


@given(seed=st.integers(0, 10**6), radius=st.sampled_from([9, 12, 15]), angle=st.floats(0.01, 6.2))
def test_quantiles_equal_those_of_the_sorted_half_discs(seed, radius, angle):
    image = np.random.default_rng(seed).integers(0, 256, (40, 40), np.uint8)
    angles, found = np.array([angle + 1e-3 * np.e], np.float32), np.empty((1, 18), np.float32)
    quantiles.write_quantiles(
        image, quantiles.INTENSITY_LEVELS, np.array([[20, 19]]), angles, radius, found, 0
    )
    rows, columns = np.mgrid[-20:20, -19:21]
    along = rows * np.sin(float(angles[0])) + columns * np.cos(float(angles[0]))
    halves = [image[(rows**2 + columns**2 <= radius**2) & (sign * along > 0)] / 255 for sign in (1, -1)]
    expected = np.concatenate([np.quantile(half, np.arange(1, 10) / 10) for half in halves])
    np.testing.assert_allclose(found[0], expected, atol=1e-5)


def test_gradient_codes_stand_for_the_sobel_norm(tissue):
    red = tissue[..., 0].copy()
    exact = np.hypot(cv2.Sobel(red, cv2.CV_64F, 1, 0), cv2.Sobel(red, cv2.CV_64F, 0, 1)) / 255
    np.testing.assert_allclose(
        quantiles.GRADIENT_LEVELS[quantiles.gradient_norm_codes(red)], exact, atol=0.02
    )


def test_opponent_channels_follow_the_papers_equations():
    pixels = np.random.default_rng(0).integers(0, 256, (8, 8, 3), np.uint8)
    red, green, blue = np.moveaxis(pixels / 255, 2, 0)
    expected = {
        "grey": (red + green + blue) / 3,
        "o1": (red - green + 1) / 2,
        "o2": (red + green - 2 * blue + 2) / 4,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(channel_image(pixels, name), 255 * values, atol=0.51)


def test_joined_descriptors_have_the_papers_lengths_and_equal_parts(tissue):
    joined = kind("sift", "gnq")
    assert (joined.length, kind("sift", "gnq", "ciq").length) == (292, 328)
    patch = Patch(tissue, POINTS)
    np.testing.assert_array_equal(
        patch.describe(joined), np.hstack([patch.describe(kind("sift")), patch.describe(kind("gnq"))])
    )
    assert part_weights(joined)[:256].sum() == pytest.approx(part_weights(joined)[256:].sum())


@pytest.mark.parametrize("scale", [1.5, 2.5])
def test_pixels_beyond_the_margin_change_nothing(tissue, scale):
    everything = kind("sift", "gnq", "ciq", scale=scale, channels="opponent")
    margin, point = margin_px([everything]), np.array([[120, 120]])
    cut = tissue[120 - margin : 122 + margin, 120 - margin : 122 + margin]
    np.testing.assert_allclose(
        Patch(cut, point - 120 + margin).describe(everything),
        Patch(tissue, point).describe(everything),
        atol=1e-5,
    )
