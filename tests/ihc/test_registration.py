import cv2
import numpy as np
import pytest
from PIL import Image
from scipy.spatial import KDTree

from napari_cfm.alignment import fitting
from napari_cfm.alignment.alignment import Alignment
from napari_cfm.alignment.point_files import read_points
from napari_cfm.alignment.register import register
from napari_cfm.alignment.transform import Transform, fit_affine
from napari_cfm.base.errors import Cancelled, CfmError
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide
from tests.ihc.synthetic import consecutive, smooth_noise, tissue

HE = tissue(1, (280, 340))


def best_affine_error_px(pair):
    return pair.error_px(Transform(fit_affine(pair.in_fixed, pair.in_moving)))


@pytest.mark.parametrize(
    "pose",
    [
        {"angle": 180},
        {"angle": 67, "flipped": True, "scale": 0.6},
        {"angle": 290, "scale": 1.6, "keep": 0.65, "shift": 0.08},
    ],
)
def test_any_angle_flip_and_size_is_found(pose):
    pair = consecutive(HE, bend=0.012, **pose)
    found = register(pair.fixed, pair.moving)
    assert not found.failed and found.transform.is_flipped == pose.get("flipped", False)
    assert pair.error_px(found.transform) < 0.6 * best_affine_error_px(pair)
    assert not found.transform.folds()


def test_the_search_of_all_angles_works_without_keypoints(monkeypatch):
    monkeypatch.setattr(fitting, "keypoint_guesses", lambda *_: ())
    pair = consecutive(HE, angle=131, flipped=True, distance=2)
    found = register(pair.fixed, pair.moving, non_rigid=False)
    assert found.transform.is_affine and pair.error_px(found.transform) < 1.5 * best_affine_error_px(pair)


def test_a_field_is_found_in_a_larger_section_by_the_pixel_sizes(monkeypatch):
    monkeypatch.setattr(fitting, "keypoint_guesses", lambda *_: ())
    whole = tissue(2, (640, 640))
    ihc = consecutive(whole, angle=40, scale=0.8, bend=0.002)
    field = Slide.from_array(whole[200:400, 300:500], mpp=0.4)
    found = register(field, ihc.moving.with_options(mpp=0.5))
    inside = (np.abs(ihc.in_fixed - (300, 400)) < 90).all(axis=1)
    errors = found.transform.to_fixed(ihc.in_moving[inside]) + np.array([200, 300]) - ihc.in_fixed[inside]
    assert np.median(np.linalg.norm(errors, axis=1)) < 2


def test_whole_slides_are_aligned_from_their_overviews():
    pair, factor = consecutive(HE, angle=100), 64

    def enlarged(slide):
        """A pyramid whose finer levels would show as black, had they been used."""
        pixels = slide.thumbnail(2048)[0]
        shapes = [np.multiply(pixels.shape, (each, each, 1)) for each in (factor, 4)]
        coarse = cv2.resize(pixels, None, fx=16, fy=16)
        full = np.broadcast_to(np.uint8(200), shapes[0])
        return Slide.from_array(
            [full, coarse, cv2.resize(pixels, None, fx=4, fy=4)], 4 / factor, modality="he"
        )

    fixed, moving = enlarged(pair.fixed), enlarged(pair.moving)
    assert fixed.is_whole_slide
    carried = register(fixed, moving).transform.to_fixed((pair.in_moving + 0.5) * factor - 0.5)
    assert np.median(np.linalg.norm((carried + 0.5) / factor - 0.5 - pair.in_fixed, axis=1)) < 1.5


def test_other_tissue_fails_until_landmarks_hold_it():
    fixed, other = Slide.from_array(HE), consecutive(tissue(7, (280, 340))).moving
    failed = register(fixed, other)
    assert failed.failed and "landmark" in failed.sentence()
    here = np.array([[40, 50], [230, 60], [200, 300], [60, 280], [140, 170]], float)
    there = here[:, ::-1] * 0.7 + 10 + [[0, 0], [0, 0], [0, 0], [0, 0], [5, -4]]
    held = register(fixed, other, landmarks=np.stack([here, there], axis=1))
    assert held.quality == "landmarks" and "5 landmark pairs alone" in held.sentence()
    assert held.transform.to_moving(here) == pytest.approx(there, abs=0.5)


def test_a_landmark_corrects_its_surroundings_only():
    pair = consecutive(HE, angle=20)
    automatic = register(pair.fixed, pair.moving).transform
    spot, far = np.array([100.0, 90.0]), np.array([200.0, 280.0])
    wanted = automatic.to_moving(spot + np.array([6, -5]))
    corrected = register(pair.fixed, pair.moving, landmarks=[[spot, wanted]]).transform
    assert corrected.to_moving(spot) == pytest.approx(wanted, abs=0.5)
    assert corrected.to_moving(far) == pytest.approx(automatic.to_moving(far), abs=0.7)


@pytest.mark.parametrize(
    ("pixels", "landmarks", "message"),
    [
        (np.full((200, 200, 3), 240, np.uint8), (), "shows no tissue"),
        (HE[:50], (), "too small"),
        (HE, [[[10, 10], [900, 10]]], "Landmark 1 lies outside the moving"),
        (HE, [[[10, 10], [5, 5]], [[90, 10], [5, 5]]], "one spot"),
    ],
)
def test_bad_input_is_explained(pixels, landmarks, message):
    with pytest.raises(CfmError, match=message):
        register(Slide.from_array(HE), Slide.from_array(pixels), landmarks=landmarks)


def test_it_can_be_cancelled():
    def stop_later(done, message):
        if done > 0.15:
            raise Cancelled

    with pytest.raises(Cancelled):
        register(Slide.from_array(HE), Slide.from_array(HE), progress=stop_later)


@pytest.fixture
def files(tmp_path):
    pair = consecutive(HE, angle=90)
    for name, slide in (("he.png", pair.fixed), ("ihc.png", pair.moving)):
        Image.fromarray(slide.thumbnail()[0]).save(tmp_path / name)
    lines = [f"{number},{x},{y}" for number, (y, x) in enumerate(pair.in_moving, 1)]
    (tmp_path / "points.csv").write_text("\n".join([",X,Y", *lines]))
    return pair, tmp_path / "he.png", tmp_path / "ihc.png", tmp_path / "points.csv"


def test_the_command_carries_points_and_warps_the_image(cli, files, tmp_path):
    pair, he, ihc, points = files
    out = tmp_path / "out"
    result = cli("register", he, ihc, "--out", out, "--points", points, "--mpp", 2, "--json").json
    assert result["quality"] == "good" and abs(result["angle_degrees"]) == pytest.approx(90, abs=3)
    carried = read_points(out / "points.csv")
    assert (out / "points.csv").read_text().startswith("x,y,") and carried.others[1] == ["2"]
    assert np.median(np.linalg.norm(carried.positions - pair.in_fixed, axis=1)) < 1.5
    transform = Alignment.from_json((out / "transform.json").read_text()).transform
    assert transform.to_fixed(pair.in_moving) == pytest.approx(carried.positions, abs=0.02)
    warped = open_slide(out / "warped.ome.tif")
    assert (warped.shape, warped.mpp) == (HE.shape[:2], 2)
    assert np.corrcoef(warped.thumbnail()[0][..., 0].ravel(), HE[..., 0].ravel())[0, 1] > 0.7


def test_the_command_takes_landmarks(cli, files, tmp_path):
    pair, he, ihc, _ = files
    rows = [
        ",".join(map(str, (*a[::-1], *b[::-1]))) for a, b in zip(pair.in_fixed, pair.in_moving, strict=True)
    ]
    (tmp_path / "pairs.csv").write_text("\n".join(["fixed_x,fixed_y,moving_x,moving_y", *rows[:8]]))
    result = cli(
        "register", he, ihc, "--out", tmp_path, "--affine", "--landmarks", tmp_path / "pairs.csv", "--json"
    )
    assert (result.json["landmarks"], result.json["non_rigid"]) == (8, False)


def test_the_command_never_replaces_its_input_or_writes_a_failure(cli, files, tmp_path):
    _, he, ihc, points = files
    assert "would replace" in cli("register", he, ihc, "--out", tmp_path, "--points", points).stderr
    points.write_text("x,y\n1,2\nleft,4\n")
    assert (
        "line 3: x is 'left'" in cli("register", he, ihc, "--out", tmp_path / "a", "--points", points).stderr
    )
    Image.fromarray(tissue(9, (140, 140))).save(ihc)
    result = cli("register", he, ihc, "--out", tmp_path / "b")
    assert result.code == 1 and "alignment failed" in result.stderr and not (tmp_path / "b").exists()


def test_points_are_the_same_however_they_were_saved(tmp_path):
    (tmp_path / "p.csv").write_bytes("Landmarks\n\nY;Name;X\n2,5;a;1,25\n2,5;a;1,25\n".encode("utf-16"))
    assert read_points(tmp_path / "p.csv").positions.tolist() == [[2.5, 1.25]] * 2


def test_the_real_kidney_turned_beats_the_affine_of_its_landmarks(reference_data):
    stems = [
        reference_data / "ihc" / "rat-kidney" / f"Rat-Kidney_{name}" for name in ("HE", "PanCytokeratin")
    ]
    here, there = (read_points(stem.with_suffix(".csv")).positions[:69] for stem in stems)
    he, ihc = (open_slide(stem.with_suffix(".jpg")) for stem in stems)
    turned = Slide.from_array(ihc.thumbnail(2048)[0][::-1, ::-1].copy())
    there = np.subtract(ihc.shape, 1) - there
    transforms = register(he, turned).transform, Transform(fit_affine(here, there))
    ours, baseline = (np.median(np.linalg.norm(each.to_fixed(there) - here, axis=1)) for each in transforms)
    assert ours <= baseline


def beside(*pieces):
    """On one slide, each (pixels, row, column) at its place."""
    slide = np.full((520, 900, 3), 240, np.uint8)
    for pixels, row, column in pieces:
        slide[row : row + pixels.shape[0], column : column + pixels.shape[1]] = pixels
    return Slide.from_array(slide, 4.0)


def test_pieces_that_moved_apart_are_aligned_by_themselves_and_a_stranger_is_named():
    first, second = HE, tissue(3, (280, 340))
    fixed = beside((first, 20, 20), (second, 20, 520))
    found = register(fixed, beside((first, 40, 10), (second[::-1, ::-1], 220, 540)))
    found = Alignment.from_json(found.to_json())
    spots = found.transform.to_fixed(np.array([[40 + 140, 10 + 170], [220 + 179, 540 + 139]]))
    assert spots == pytest.approx(np.array([[20 + 140, 20 + 170], [20 + 100, 520 + 200]]), abs=3)
    found = register(fixed, beside((first, 40, 10), (tissue(5, (280, 340)), 220, 540)))
    assert found.holds_at(np.array([[180, 180], [360, 710]])).tolist() == [True, False]
    assert "Not aligned" in found.sentence()


def assert_aligned(found, in_fixed, in_moving, within_px):
    errors = np.linalg.norm(found.transform.to_fixed(in_moving) - in_fixed, axis=1)
    assert found.holds_at(in_moving).mean() > 0.95 and np.quantile(errors, 0.9) < within_px


@pytest.mark.parametrize("mpp", [None, 5.0])
def test_pieces_may_each_be_turned_or_mirrored_whatever_pixel_size_is_given(mpp):
    poses = [{"angle": 115}, {"angle": 250, "flipped": True}, {"angle": 20}]
    pairs = [consecutive(tissue(seed, (200, 220)), distance=1.5, **pose) for seed, pose in enumerate(poses)]
    here, there = [(20, 20), (280, 330), (40, 640)], [(200, 600), (10, 10), (220, 310)]
    fixed, moving = (
        beside(*((pair[side].thumbnail()[0], *place) for pair, place in zip(pairs, places, strict=True)))
        for side, places in enumerate((here, there))
    )
    found = register(fixed, Slide.from_array(moving.thumbnail(900)[0], mpp))
    for pair, start, end in zip(pairs, here, there, strict=True):
        assert_aligned(found, pair.in_fixed + start, pair.in_moving + end, 4)


def test_pieces_that_touch_on_both_slides_are_aligned_by_themselves():
    other = tissue(3, (280, 340))[:, 35:]
    fixed = beside((HE, 100, 100), (other, 100, 395))
    found = register(fixed, beside((HE, 100, 100), (other[::-1], 100, 395)))
    spots = np.array([[180.0, 250], [180, 540]])
    assert_aligned(found, spots, np.array([[180, 250], [299, 540]]), 2)


def test_the_same_outline_around_other_tissue_is_refused():
    shape = np.zeros((200, 240, 1), np.uint8)
    cv2.fillPoly(shape, [np.array([[20, 20], [220, 40], [150, 100], [200, 180], [30, 170], [70, 90]])], 1)
    fixed, moving = (np.where(shape, tissue(seed)[100:300, 120:360], np.uint8(240)) for seed in (4, 5))
    assert register(Slide.from_array(fixed, 4.0), Slide.from_array(moving, 4.0)).failed


def core(seed, turns, breaks=(), edge_seed=0):
    """A thin core that turns by `turns` degrees along its length, and positions along its middle."""
    length, rng = 840, np.random.default_rng(edge_seed)
    strip = np.hstack([tissue(10 * seed + part)[160:240, 100:380] for part in range(3)])
    half = 30 + 2.5 * smooth_noise(rng, (2, length), 12)[0]
    for place in breaks:
        half = np.minimum(half, 4 + np.abs(np.arange(length) - place))
    headings = np.exp(1j * np.radians(np.interp(np.arange(length), *zip(*turns, strict=True))))
    middle = np.cumsum(headings)
    middle += 450 + 450j - middle.mean()
    middle = np.column_stack([middle.imag, middle.real])
    places = np.moveaxis(np.indices((900, 900)), 0, -1)
    distances, along = KDTree(middle).query(places, distance_upper_bound=39)
    along = along.clip(0, length - 1)
    across = (((places - middle[along]) @ [1j, 1]) / headings[along]).imag
    pixels = strip[np.rint(across + 40).astype(int).clip(0, 79), along]
    return Slide.from_array(
        np.where((distances < half[along])[..., None], pixels, np.uint8(244)), 4.0
    ), middle


def test_a_thin_core_may_curve_otherwise_but_another_core_is_refused():
    fixed, here = core(1, [(0, 0), (840, 20)])
    moving, there = core(1, [(0, 170), (840, 240)])
    assert_aligned(register(fixed, moving), here, there, 4)
    assert register(fixed, core(2, [(0, 170), (840, 200)], edge_seed=1)[0]).failed


def test_another_core_is_refused_although_it_broke_into_as_many_pieces():
    def broken(seed, breaks, angles):
        places = 0, breaks[0] - 5, breaks[0] + 5, breaks[1] - 5, breaks[1] + 5, 840
        return core(seed, list(zip(places, np.repeat(angles, 2), strict=True)), breaks, seed)[0]

    fixed, other = broken(1, (380, 640), (0, 35, 70)), broken(2, (240, 560), (180, 230, 255))
    assert register(fixed, other).failed


@pytest.mark.parametrize(
    ("names", "mpp", "angle"),
    [
        (("pieces_he", "pieces_pas"), 4.045, 64),
        (("pieces_he", "pieces_pas"), None, 64),
        (("liver_he", "liver_pasd_whole"), 4.035, 168),
    ],
)
def test_real_pieces_and_a_real_broken_core_all_align(reference_data, names, mpp, angle):
    found = register(*(open_slide(reference_data / "hard" / "stains" / f"{name}.jpg", mpp) for name in names))
    assert [piece.quality != "failed" for piece in found.pieces] == [True] * 3
    assert found.quality == "fair" and ("hardly any detail" in found.sentence()) == ("liver_he" in names)
    for part in found.transform.parts:
        assert not part.is_flipped and part.angle_degrees == pytest.approx(angle, abs=12)
