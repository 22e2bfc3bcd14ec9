"""Images on which similar tools have gone wrong. Those that need a model are in tests/heatmaps."""

import tracemalloc

import imagecodecs
import numpy as np
import openslide
import pytest
import tifffile
from PIL import Image

from napari_cfm.base.geometry import Window
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.pyramid import block_means
from napari_cfm.slides.slide import Slide
from tests.slides.files import pixels_of, stained, write_huge, write_scn, write_svs

RGB = stained()


def test_the_pixel_size_wins_over_the_magnification(tmp_path):
    slide = open_slide(write_svs(tmp_path / "a.svs", RGB, stated="AppMag = 20|MPP = 0.234"))
    assert (slide.layout.format, slide.mpp) == ("Aperio SVS", 0.234)
    assert open_slide(write_svs(tmp_path / "b.svs", RGB, stated="AppMag = 20")).mpp is None


@pytest.mark.parametrize(
    ("stated", "mpp"),
    [
        ({"resolution": (50800, 50800), "resolutionunit": "INCH"}, 0.5),
        ({"resolution": (40000, 40000), "resolutionunit": "CENTIMETER"}, 0.25),
        ({"resolution": (4, 4), "resolutionunit": "MICROMETER"}, 0.25),
        ({"resolution": (4, 4), "imagej": True, "metadata": {"unit": "micron"}}, 0.25),
        ({"ome": True, "metadata": {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm"}}, 0.25),
        ({"resolution": (72, 72), "resolutionunit": "INCH"}, None),
        ({"resolution": (300, 300), "resolutionunit": "INCH"}, None),
        ({"resolution": (10, 10), "resolutionunit": "CENTIMETER"}, None),
        ({}, None),
    ],
)
def test_resolutions_are_converted_and_absurd_ones_are_unknown(tmp_path, stated, mpp):
    tifffile.imwrite(tmp_path / "a.tif", RGB, **stated)
    assert open_slide(tmp_path / "a.tif").mpp == (mpp and pytest.approx(mpp))
    assert open_slide(tmp_path / "a.tif", mpp=0.3).mpp == 0.3


@pytest.mark.parametrize("name", ["a.png", "a.jpg"])
@pytest.mark.parametrize(("dpi", "mpp"), [(72, None), (50800, 0.5)])
def test_dots_per_inch_of_everyday_pictures(tmp_path, name, dpi, mpp):
    Image.fromarray(RGB).save(tmp_path / name, dpi=(dpi, dpi))
    assert open_slide(tmp_path / name).mpp == (mpp and pytest.approx(mpp))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_transparent_pixels_are_background(tmp_path, name):
    pixels = np.dstack([RGB, np.full(RGB.shape[:2], 255, np.uint8)])
    pixels[:, 70:] = 0
    Image.fromarray(pixels).save(tmp_path / name)
    slide = open_slide(tmp_path / name)
    assert slide.modality == "he"
    assert np.array_equal(pixels_of(slide)[:, :70], RGB[:, :70]) and (pixels_of(slide)[:, 70:] == 255).all()


def test_a_scan_starts_at_its_bounds_and_unscanned_areas_are_background(tmp_path):
    scan = stained((128, 192))
    slide = open_slide(write_scn(tmp_path / "a.scn", (2000, 1000), {(300, 100): scan, (600, 200): scan}))
    assert (slide.layout.format, slide.mpp) == ("Leica SCN", 0.5)
    assert (slide.scan_origin, slide.shape) == ((300, 100), (428, 292))
    expected = np.full((428, 292, 3), 255, np.uint8)
    expected[:128, :192] = expected[300:, 100:] = scan
    assert np.array_equal(pixels_of(slide), expected)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **{"photometric": "rgb", **options})


def pillow(image, kind):
    return lambda path: image.save(path, kind)


PALETTE = Image.fromarray(RGB).quantize(256)
WIDE = RGB.astype(np.uint16)
PLANAR = np.moveaxis(RGB, 2, 0)
SAVED_OTHERWISE = {
    "12 bits in 16": tiff(np.rint(RGB / 255 * 4095).astype(np.uint16)),
    "12 bits by shifting": tiff(WIDE << 4),
    "16 bits": tiff(WIDE * 257),
    "16 bits, big-endian": tiff(WIDE * 257, byteorder=">"),
    "8 bits in 16": tiff(WIDE),
    "12-bit PNG": lambda path: path.write_bytes(imagecodecs.png_encode(WIDE << 4)),
    "float to 1": tiff(RGB / np.float32(255)),
    "double to 255": tiff(RGB.astype(float)),
    "CMYK": pillow(Image.fromarray(RGB).convert("CMYK"), "TIFF"),
    "planar": tiff(PLANAR, planarconfig="separate"),
    "planar tiles": tiff(PLANAR, planarconfig="separate", tile=(32, 48), compression="lzw"),
    "strips": tiff(RGB, rowsperstrip=7, compression="zlib", predictor=True),
    "three grey pages": tiff(PLANAR, photometric="minisblack", ome=True, metadata={"axes": "CYX"}),
    "RGBA PNG": pillow(Image.fromarray(RGB).convert("RGBA"), "PNG"),
    "RGBA TIFF": pillow(Image.fromarray(RGB).convert("RGBA"), "TIFF"),
    "16-bit RGBA": tiff(np.dstack([WIDE << 4, np.full(RGB.shape[:2], 65535, np.uint16)]), extrasamples=[2]),
    "first of two pages": tiff(np.stack([RGB, RGB[::-1]]), metadata=None),
    "JPEG 2000": pillow(Image.fromarray(RGB), "JPEG2000"),
    "BMP": pillow(Image.fromarray(RGB), "BMP"),
}


@pytest.mark.parametrize("how", SAVED_OTHERWISE)
def test_however_it_was_saved_it_equals_8_bit_rgb(tmp_path, how):
    SAVED_OTHERWISE[how](tmp_path / "a.tif")
    slide = open_slide(tmp_path / "a.tif")
    assert slide.modality == "he"
    assert np.array_equal(pixels_of(slide), RGB)
    assert np.array_equal(slide.read(Window(13, 29, 70, 101)), RGB[13:70, 29:101])


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "GIF"])
def test_a_palette_gives_its_colours(tmp_path, kind):
    PALETTE.save(tmp_path / "a", kind)
    assert np.array_equal(pixels_of(open_slide(tmp_path / "a")), np.asarray(PALETTE.convert("RGB")))


@pytest.mark.parametrize(("mode", "name"), [("CMYK", "a.jpg"), ("YCbCr", "a.tif")])
def test_other_colour_spaces_give_their_colours(tmp_path, mode, name):
    Image.fromarray(RGB).convert(mode).save(tmp_path / name, **({"quality": 100} if mode == "CMYK" else {}))
    assert np.abs(pixels_of(open_slide(tmp_path / name)) - RGB.astype(int)).max() <= 3


@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, 3)])
def test_a_jpeg_with_a_rotation_is_upright(tmp_path, orientation, turns):
    upright = RGB.copy()
    upright[18:23, 98:103] = 0  # a cell that somebody marks at row 20, column 100
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(np.rot90(upright, turns)).save(tmp_path / "a.jpg", exif=exif, quality=98)
    slide = open_slide(tmp_path / "a.jpg")
    assert slide.shape == RGB.shape[:2]
    assert np.argwhere(pixels_of(slide).max(axis=2) < 60).mean(axis=0) == pytest.approx((20, 100))


@pytest.mark.parametrize("stated", ["MPP = 0.5", None], ids=["OpenSlide", "tifffile"])
def test_a_pyramid_whose_factor_is_not_whole_does_not_drift(tmp_path, stated):
    pixels = stained((335, 10_015))  # 10,015 / 625 is 16.024
    path = write_svs(tmp_path / "a.svs", pixels, (1, 4, 16))
    if stated is None:
        path.write_bytes(path.read_bytes().replace(b"Aperio", b"Nobody"))
    slide = open_slide(path)
    assert len(slide.layout.level_shapes) == 3
    difference = pixels_of(slide, 16)[:20, :625] - block_means(pixels, 16)[:20, :625].astype(int)
    assert np.abs(difference).max() <= 1
    assert np.array_equal(slide.read(Window(3, 500, 17, 611), 16), pixels_of(slide, 16)[3:17, 500:611])


@pytest.mark.parametrize(("mpp", "is_reduced"), [(0.263, True), (0.13, False)])
def test_a_slightly_coarse_level_serves_for_tissue_but_not_for_nuclei(tmp_path, monkeypatch, mpp, is_reduced):
    slide = open_slide(write_svs(tmp_path / "a.svs", stained((600, 600)), (1, 4)), mpp)
    read, downsamples = slide.pyramid.read, []

    def noted(index, window):
        downsamples.append(slide.pyramid.levels[index].downsample[0])
        return read(index, window)

    monkeypatch.setattr(slide.pyramid, "read", noted)
    slide.read(Window(0, 0, 100, 100), 3.8)
    assert (downsamples[0] == 4) == is_reduced


@pytest.mark.parametrize("has_thumbnail", [True, False])
def test_the_finer_levels_of_an_svs_are_read_directly_as_openslide_reads_them(
    tmp_path, monkeypatch, has_thumbnail
):
    path = write_svs(
        tmp_path / "a.svs", stained((1280, 1600)), (1, 4, 16), has_thumbnail=has_thumbnail, compression="jpeg"
    )
    slide, theirs = open_slide(path), openslide.OpenSlide(path)
    wanted = [
        np.asarray(theirs.read_region((0, 0), at, theirs.level_dimensions[at]))[..., :3] for at in (0, 1)
    ]
    monkeypatch.setattr(openslide.OpenSlide, "read_region", None)
    for factor, pixels in zip((1, 4), wanted, strict=True):
        assert np.abs(pixels_of(slide, factor) - pixels.astype(int)).max() <= 1


@pytest.mark.parametrize("factors", [(1, 4, 16, 64, 128), (1,)], ids=["pyramid", "one level"])
def test_a_gigantic_slide_opens_and_shows_in_bounded_memory(tmp_path, factors):
    path = write_huge(tmp_path / "huge.tif", (190_000, 100_000), factors)
    tracemalloc.start()
    try:
        slide = open_slide(path)
        [levels] = slide.display_levels
        corner = slide.read(Window(189_900, 99_900, 190_000, 100_000))
        halfway = levels[1][1000:4000, 1000:4000]
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert slide.shape == (190_000, 100_000) and max(levels[-1].shape) <= 1024
    assert all((pixels == (200, 120, 190)).all() for pixels in (corner, halfway, levels[-1]))
    assert peak_bytes < 300e6


@pytest.mark.parametrize(
    "name", ["Charité/乳腺 ø.TIF", "plain.svs", "really a tiff.png", "no ending", "[1]*.mrxs.tif"]
)
def test_the_content_decides_the_format(tmp_path, name):
    path = tmp_path / name
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(tmp_path / "written.tif", RGB, tile=(32, 32))
    (tmp_path / "written.tif").rename(path)
    assert np.array_equal(pixels_of(open_slide(path)), RGB)


def test_a_scanners_file_opens_under_any_name(tmp_path):
    (tmp_path / "Charité").mkdir()
    slide = open_slide(write_svs(tmp_path / "Charité" / "乳腺 ø.TIF", RGB))
    assert slide.mpp == 0.5 and np.array_equal(pixels_of(slide), RGB)


def test_underexposed_he_is_no_fluorescence():
    he = make_tissue((200, 200)).he() / 255
    assert Slide.from_array(np.uint8(120 * he**2.2)).modality == "he"
    magenta = np.uint8(255 * (1 - he[..., 1:2]) * [1, 0, 1])
    assert Slide.from_array(np.minimum(magenta, magenta - magenta[..., :1].min())).is_fluorescence


def test_a_grey_picture_without_a_background_says_what_it_is_taken_for():
    grey = make_tissue((200, 200)).he().mean(axis=2)
    crowded = np.uint8(grey * 100 / np.median(grey))
    assert "is taken for" in Slide.from_array(crowded, 0.5).notes[0]
    assert (
        not Slide.from_array(crowded, 0.5, modality="h").notes
        and not Slide.from_array(np.uint8(grey), 0.5).notes
    )
