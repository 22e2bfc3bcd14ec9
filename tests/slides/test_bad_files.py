import struct
import zlib

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.open import open_slide
from tests.slides.files import pixels_of, stained, write_huge, write_svs

RGB = stained()


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    folder = tmp_path_factory.mktemp("good")
    for name in ("a.png", "a.jpg", "a.tif"):
        Image.fromarray(RGB).save(folder / name)
    tifffile.imwrite(folder / "tiled.tif", RGB, tile=(32, 32), compression="zlib")
    tifffile.imwrite(folder / "stack.tif", np.moveaxis(RGB, 2, 0), imagej=True)
    write_svs(folder / "a.svs", RGB)
    return folder


NAMES = st.sampled_from(["a.png", "a.jpg", "a.tif", "tiled.tif", "stack.tif", "a.svs"])


@given(name=NAMES, share=st.floats(0, 0.9))
def test_a_file_that_was_cut_short_is_refused_in_one_line(good, name, share):
    content = (good / name).read_bytes()
    (good / "cut").write_bytes(content[: int(share * len(content))])
    with pytest.raises(CfmError, match=r"^cut: [^\n]+\.$"):
        open_slide(good / "cut")


@given(name=NAMES, seed=st.integers(0, 10**6))
def test_a_corrupt_header_gives_a_picture_or_our_error(good, name, seed):
    content, random = bytearray((good / name).read_bytes()), np.random.default_rng(seed)
    for at in random.integers(4, 250, 3):
        content[at] = random.integers(256)
    (good / "corrupt").write_bytes(content)
    try:
        slide = open_slide(good / "corrupt")
        assert slide.read_rgb(Window(0, 0, 200, 200)).dtype == np.uint8
    except CfmError as error:
        assert str(error).startswith("corrupt: ")


def test_a_damaged_tile_is_reported_when_it_is_read(tmp_path):
    path = write_huge(tmp_path / "a.tif", (8192, 8192))
    with tifffile.TiffFile(path) as file:
        offset = file.pages[0].dataoffsets[1]
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(bytes(20))
    slide = open_slide(path)
    with pytest.raises(CfmError, match=r"a\.tif: is damaged"):
        pixels_of(slide, 16)


def test_what_is_no_image(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "empty.png").touch()
    (tmp_path / "text.svs").write_text("x,y\n1,2")
    Image.fromarray(RGB).save(tmp_path / "alone.mrxs", "JPEG")
    tifffile.imwrite(tmp_path / "lab.tif", RGB, photometric="cielab")
    causes = {
        "lab.tif": "Save it as RGB",
        "absent.tif": "no such file",
        "folder": "is a folder",
        "empty.png": "is empty",
        "text.svs": "not an image in a known format",
        "alone.mrxs": "folder 'alone' is missing",
    }
    for name, cause in causes.items():
        with pytest.raises(CfmError, match=f"{name}: .*{cause}"):
            open_slide(tmp_path / name)


@pytest.mark.parametrize("side", [13_500, 60_000])
def test_a_png_beyond_the_limit_is_refused_before_it_is_decoded(tmp_path, good, side):
    content = bytearray((good / "a.png").read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(CfmError, match="limit of 180 megapixels"):
        open_slide(tmp_path / "a.png")


def test_tiffs_beyond_the_limits_are_refused(tmp_path):
    one_strip = {
        "shape": (30_000, 30_000, 3),
        "dtype": np.uint8,
        "compression": "zlib",
        "rowsperstrip": 30_000,
    }
    tifffile.imwrite(tmp_path / "strip.tif", iter([b"not decoded"]), **one_strip)
    write_huge(tmp_path / "wide.tif", (1024, 1_000_001))
    tifffile.imwrite(tmp_path / "many.ome.tif", np.zeros((129, 8, 8), np.uint8), metadata={"axes": "CYX"})
    for name, limit in {
        "strip.tif": "180 megapixels",
        "wide.tif": "1,000,000 a side",
        "many.ome.tif": "128",
    }.items():
        with pytest.raises(CfmError, match=f"{name}: .*limit.*{limit}"):
            open_slide(tmp_path / name)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--mpp", "-1"], "not a pixel size"),
        (["--modality", "pas"], "not a known stain"),
        (["--time", "2"], "no time"),
    ],
)
def test_wrong_options_are_named(cli, good, options, cause):
    result = cli("info", good / "a.png", *options)
    assert result.code == 1 and cause in result.stderr and len(result.stderr.splitlines()) == 1
