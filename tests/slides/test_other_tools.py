"""Images as other programs store them, where a careless reading gives wrong pixels."""

import os
import shutil
import sys

import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from PIL import Image

from napari_cfm.base.errors import CfmError
from napari_cfm.slides.folders import images_in, is_image_folder
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.reference import SlideReference
from tests.slides.files import pixels_of, stained, write_czi, write_zarr

RGB = stained((96, 128))
PLANES = RGB.transpose(2, 0, 1)


def test_gaps_in_a_colour_mosaic_are_glass(tmp_path):
    pieces = [(RGB[..., ::-1], {"location": corner}) for corner in ((0, 0), (128, 96))]
    pixels = pixels_of(open_slide(write_czi(tmp_path / "a.czi", pieces)))
    assert (pixels[:96, :128] == RGB).all() and (pixels[96:, :128] == 255).all()


def test_white_is_zero_is_inverted_in_ome_too(tmp_path):
    tifffile.imwrite(tmp_path / "a.ome.tif", 255 - RGB[..., 0], photometric="miniswhite")
    slide = open_slide(tmp_path / "a.ome.tif")
    assert slide.modality == "h" and (pixels_of(slide)[..., 0] == RGB[..., 0]).all()


@pytest.mark.parametrize("order", [[2, 1, 0], [1, 2, 0]])
def test_colours_are_ordered_by_their_names(tmp_path, order):
    names = [("Red", "Green", "Blue")[at] for at in order]
    metadata = {"axes": "CYX", "Channel": {"Name": names}}
    tifffile.imwrite(tmp_path / "a.ome.tif", PLANES[order], photometric="minisblack", metadata=metadata)
    assert (pixels_of(open_slide(tmp_path / "a.ome.tif")) == RGB).all()


def test_premultiplied_opacity_is_applied_once(tmp_path):
    half = np.dstack([RGB // 2, np.full(RGB.shape[:2], 128, np.uint8)])
    tifffile.imwrite(tmp_path / "a.tif", half, photometric="rgb", extrasamples=["assocalpha"])
    assert np.abs(pixels_of(open_slide(tmp_path / "a.tif")) - (RGB // 2 + 127.0)).max() <= 1


def test_jpeg_planes_that_bio_formats_calls_ycbcr(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", PLANES, photometric="rgb", planarconfig="separate", compression="jpeg"
    )
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(6)
    assert np.abs(pixels_of(open_slide(tmp_path / "a.tif")) - RGB.astype(float)).mean() < 3


def test_a_tiffs_orientation_tag_is_ignored_since_stored_points_rely_on_that(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", RGB, extratags=[(274, "H", 1, 6)])
    assert (pixels_of(open_slide(tmp_path / "a.tif")) == RGB).all()


def test_a_padded_level_has_its_stated_downsample_and_series_may_have_names(tmp_path):
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2)
    root.create_group("OME").attrs["series"] = ["slide"]
    write_zarr(
        tmp_path / "a.zarr" / "slide",
        [PLANES, np.pad(PLANES[:, ::2, ::2], ((0, 0), (0, 16), (0, 32)))],
        "cyx",
    )
    slide = open_slide(tmp_path / "a.zarr")
    assert (pixels_of(slide, 2.0) == RGB[::2, ::2]).all()


def test_an_old_nd2_is_no_plain_jpeg_2000(reference_data):
    slide = open_slide(reference_data / "hard" / "files" / "legacy.nd2")
    assert (slide.channels, slide.mpp) == (("FITC", "DAPI"), 0.32)


def test_each_slide_of_many_files_is_listed_once(reference_data, tmp_path):
    shutil.copytree(
        reference_data / "formats" / "dicom-wsi", tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile
    )
    tmp_path.chmod(0o755)
    assert is_image_folder(tmp_path)
    other = pydicom.dcmread(min(tmp_path.glob("*.dcm")))
    other.SeriesInstanceUID = "1.2.3"
    other.save_as(tmp_path / "other.dcm")
    (tmp_path / "b.vms").write_text(
        "[Virtual Microscope Specimen]\nImageFile=b.jpg\nImageFile(1,0)=b(1,0).jpg\n"
    )
    for name in ("b.jpg", "b(1,0).jpg", "c.jpg"):
        (tmp_path / name).touch()
    assert not is_image_folder(tmp_path)
    assert sorted(path.suffix for path in images_in(tmp_path)) == [".dcm", ".dcm", ".jpg", ".vms"]


def test_a_colour_profile_is_not_ignored_silently(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png", icc_profile=b"a scanner's own")
    assert "colour profile is not applied" in open_slide(tmp_path / "a.png", 0.5).notes[0]


def test_a_missing_reader_costs_only_its_own_format(tmp_path, monkeypatch):
    czi = write_czi(tmp_path / "a.czi", [(RGB, {})])
    tifffile.imwrite(tmp_path / "a.tif", RGB)
    for name in ("czi", "scanners"):
        monkeypatch.setitem(sys.modules, f"napari_cfm.slides.formats.{name}", None)
    with pytest.raises(CfmError, match="pip install pylibczirw"):
        open_slide(czi)
    assert open_slide(tmp_path / "a.tif").shape == RGB.shape[:2]


def test_a_worker_that_sees_another_date_opens_the_same_slide(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    reference = SlideReference.to(open_slide(tmp_path / "a.png", 0.5))
    os.utime(tmp_path / "a.png", (1e9, 1e9))
    assert reference.open().content_id == reference.content_id
