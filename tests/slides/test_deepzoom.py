import math

import numpy as np
import pytest
from PIL import Image

from napari_cfm import CfmError, Window, open_slide
from napari_cfm.slides.folders import images_in

PIXELS = np.random.default_rng(0).integers(60, 255, (330, 530, 3), np.uint8)


def write_deepzoom(path, pixels=PIXELS, side=126, overlap=1, encoding="utf-8"):
    rows, columns = pixels.shape[:2]
    path.write_text(
        f'<?xml version="1.0" encoding="{encoding}"?>\n'
        '<Image xmlns="http://schemas.microsoft.com/deepzoom/2008" '
        f'Format="png" Overlap="{overlap}" TileSize="{side}">'
        f'<Size Height="{rows}" Width="{columns}"/></Image>',
        encoding,
    )
    picture = Image.fromarray(pixels)
    for level in range(math.ceil(math.log2(max(rows, columns))), -1, -1):
        (folder := path.with_name(f"{path.stem}_files") / str(level)).mkdir(parents=True)
        for tile in Window.whole(picture.size[::-1]).blocks(side):
            part = np.asarray(picture)[tile.grown(overlap).overlap(Window.whole(picture.size[::-1])).slices]
            Image.fromarray(part).save(folder / f"{tile.left // side}_{tile.top // side}.png")
        picture = picture.reduce(2)
    return path


@pytest.mark.parametrize("layout", [{}, {"side": 256, "overlap": 0}, {"overlap": 4, "encoding": "utf-16"}])
def test_every_level_has_the_pixels_that_were_written(tmp_path, layout):
    slide = open_slide(write_deepzoom(tmp_path / "a.dzi", **layout))
    assert (slide.shape, slide.mpp, images_in(tmp_path)) == ((330, 530), None, [tmp_path / "a.dzi"])
    assert np.array_equal(slide.read(Window(100, 90, 330, 400)), PIXELS[100:, 90:400])
    assert np.array_equal(slide.read(Window.whole((165, 265)), 2), Image.fromarray(PIXELS).reduce(2))


@pytest.mark.parametrize(("scanned_width", "mpp"), [(530, 0.25), (1060, None)])
def test_the_scanners_pixel_size_holds_unless_the_slide_was_resized(tmp_path, scanned_width, mpp):
    path = write_deepzoom(tmp_path / "a.dzi")
    stated = {"openslide.level[0].width": scanned_width, "openslide.mpp-x": 0.25, "openslide.mpp-y": 0.25}
    entries = "".join(
        f"<property><name>{name}</name><value>{value}</value></property>" for name, value in stated.items()
    )
    (tmp_path / "a_files" / "vips-properties.xml").write_text(
        f'<image xmlns="x"><properties>{entries}</properties></image>'
    )
    assert open_slide(path).mpp == mpp


def test_two_slides_of_one_size_are_told_apart(tmp_path):
    first, second = write_deepzoom(tmp_path / "a.dzi"), write_deepzoom(tmp_path / "b.dzi", PIXELS[::-1])
    assert open_slide(first).content_id != open_slide(second).content_id


def test_a_skipped_tile_is_glass_and_a_broken_one_or_a_lost_folder_is_named(tmp_path):
    path, tile = write_deepzoom(tmp_path / "a.dzi"), tmp_path / "a_files" / "10" / "1_1.png"
    tile.unlink()
    assert (open_slide(path).read(Window(126, 126, 252, 252)) == 255).all()
    tile.write_bytes(b"no picture")
    with pytest.raises(CfmError, match=r"1_1\.png"):
        open_slide(path).read(Window(126, 126, 252, 252))
    (tmp_path / "a_files").rename(tmp_path / "elsewhere")
    with pytest.raises(CfmError, match="a_files"):
        open_slide(path)
