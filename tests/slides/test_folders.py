"""What a folder holds, and the formats that are named instead of read."""

import shutil

import numpy as np
import pytest
import tifffile

from napari_cfm.base.errors import CfmError
from napari_cfm.project.adding import from_folder
from napari_cfm.slides.folders import images_in, is_image_folder
from napari_cfm.slides.open import image_stem, open_slide
from tests.slides.files import pixels_of, stained, write_zarr

RGB = stained((96, 128))
APPLE_DOUBLE = b"\0\5\x16\7" + bytes(200)


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("a.vsi", None, "Olympus VSI.*QuPath"),
        ("a.tif", b"II*\0\x20\0\0\0\x18\0IS", "Olympus VSI"),
        ("a.iSyntax", b"?", "iSyntax.*isyntax2raw"),
        ("a.svs", b"\xf1\x01\xee\xeeKFB\0", "KFB.*Convert"),
        ("a.sdpc", b"?", "SDPC.*Export"),
        ("a", bytes(128) + b"DICM", "DICOM, but no whole slide"),
    ],
    ids=range(6),
)
def test_a_format_that_cannot_be_read_is_named_with_a_way_out(tmp_path, name, start, words):
    tifffile.imwrite(tmp_path / name, RGB) if start is None else (tmp_path / name).write_bytes(
        start + bytes(300)
    )
    with pytest.raises(CfmError, match=words):
        open_slide(tmp_path / name)


def test_a_dp_200s_slide_is_not_called_damaged(tmp_path):
    stitching = (
        '<EncodeInfo><SlideStitchInfo><ImageInfo AOIScanned="1" Width="64" Height="64" NumRows="1" '
        'NumCols="2" Pos-X="0" Pos-Y="0"><TileJointInfo Tile1="1" Tile2="2" Direction="LEFT"/></ImageInfo>'
        '</SlideStitchInfo><AoiOrigin><AOI0 OriginX="0" OriginY="0"/></AoiOrigin></EncodeInfo>'
    )
    with tifffile.TiffWriter(tmp_path / "a.bif") as file:
        for text, xml in (
            ("Label_Image", '<iScan ScanRes="0.25"/>'),
            ("level=0 mag=40 quality=90", stitching),
        ):
            tags = [(700, 1, len(xml), xml.encode())]
            file.write(RGB[:64], tile=(64, 64), description=text, metadata=None, extratags=tags)
    with pytest.raises(CfmError, match=r"Ventana BIF.*DP 200.*QuPath"):
        open_slide(tmp_path / "a.bif")


def test_what_is_passed_over_in_a_folder_is_listed(cli, tmp_path):
    (folder := tmp_path / "case").mkdir()
    for name in ("b.kfb", "c.vsi", "notes.txt", "._a.tif", ".DS_Store", "Thumbs.db"):
        (folder / name).write_bytes(APPLE_DOUBLE)
    for name in ("_c_", "older"):
        (folder / name).mkdir()
    with pytest.raises(CfmError, match=r"no images.*b\.kfb"):
        from_folder(folder)
    tifffile.imwrite(folder / "a.tif", RGB)
    found, result = from_folder(folder), cli("tissue", folder, "--out", tmp_path / "out", "--mpp", "0.5")
    assert [case.name for case in found.cases] == ["a.tif"] and (
        tmp_path / "out" / "a.tissue.ome.tif"
    ).exists()
    listed = [sentence.split(": ")[1].split(". ")[0] for sentence in found.passed_over]
    assert listed == ["c.vsi", "b.kfb", "older", "notes.txt"] and "QuPath" in found.passed_over[0]
    assert all(sentence in " ".join(result.stderr.split()) for sentence in found.passed_over)


def test_dicom_files_need_no_ending(reference_data, tmp_path):
    for number, path in enumerate(sorted((reference_data / "formats" / "dicom-wsi").iterdir())):
        shutil.copyfile(path, tmp_path / (f"IM{number}" if number else "1.2.3"))
    (tmp_path / "._IM1").write_bytes(APPLE_DOUBLE)
    (tmp_path / "thumbnail.jpg").touch()
    assert is_image_folder(tmp_path) and open_slide(tmp_path).shape == (2967, 2220)
    assert open_slide(tmp_path / "IM2").shape == (2967, 2220)
    (tmp_path / "other.svs").touch()
    assert not is_image_folder(tmp_path)
    assert list(map(image_stem, images_in(tmp_path))) == ["1.2.3", "other", "thumbnail"]


def test_a_macs_files_do_not_make_a_slide_another(tmp_path):
    write_zarr(path := tmp_path / "a.zarr", [RGB.transpose(2, 0, 1)], "cyx")
    before = open_slide(path).content_id
    for each in list(path.rglob("*")):
        for name in (f"._{each.name}", ".DS_Store"):
            each.with_name(name).write_bytes(APPLE_DOUBLE)
    assert open_slide(path).content_id == before


@pytest.mark.parametrize("planes", [2, 3, 12])
@pytest.mark.parametrize("metadata", [None, {}])
def test_a_plain_stack_in_which_white_is_zero_is_bright_field(tmp_path, planes, metadata):
    stack = np.stack([255 - RGB[..., 0]] * planes)
    tifffile.imwrite(tmp_path / "a.tif", stack, photometric="miniswhite", metadata=metadata)
    slide = open_slide(tmp_path / "a.tif")
    assert (slide.modality, slide.layout.plane_count) == ("h", planes)
    assert (pixels_of(slide)[..., 0] == RGB[..., 0]).all()
