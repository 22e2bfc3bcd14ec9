import numpy as np
import pytest
import tifffile

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.slides.open import open_slide, open_source
from napari_cfm.slides.options import SlideOptions
from tests.slides.files import pixels_of, stained, write_czi, write_lif, write_zarr

STACK = np.random.default_rng(0).integers(0, 4000, (2, 3, 2, 70, 90), np.uint16)  # T, Z, C, Y, X
REAL = {  # width, height, µm per pixel, channels, stain
    "CMU-1-Small-Region.svs": (2220, 2967, 0.499, 3, "he"),
    "dicom-wsi": (2220, 2967, 0.499, 3, "he"),
    "CRC-AI-8 E X40 IHC.tif": (4222, 7168, None, 3, "hdab"),
    "A_BB_563479_1.svs": (4960, 5120, None, 3, "other"),  # cytology
    "test3-DAPI-2-(387).ndpi": (3968, 4864, 0.228, 3, "fluorescence"),
    "small_vectra.qptiff": (1920, 1440, 0.497, 3, "fluorescence"),
    "breast_mif_1.ome.tif": (500, 500, None, 7, "fluorescence"),
    "xyc_16bit__cell_dna_mts_actin.tif": (350, 350, 0.132, 3, "fluorescence"),
    "xyc_16bit__membranes_nuclei_hot_pixel.tif": (475, 354, None, 2, "fluorescence"),
    "xyzc_16bit__spots.tif": (89, 88, 0.094, 2, "fluorescence"),
    "cells.ome.tif": (93, 131, 0.25, 3, "hdab"),
    "cells-2c.ome.tif": (93, 131, 0.25, 2, "fluorescence"),
    "xyz__multiple_images.czi": (251, 251, 0.196, 1, "fluorescence"),
    "032113-18.lsm": (512, 512, 1.038, 3, "fluorescence"),
    "cluster.nd2": (38, 31, 0.168, 2, "fluorescence"),
}
NO_PICTURE = ["xt-scan-lsm980.czi", "xz-example.lif"]


def stored(path, **options):
    """(channels, rows, columns), unscaled."""
    source = open_source(path, SlideOptions(**options))
    whole = Window.whole(source.layout.level_shapes[0])
    return np.moveaxis(source.read(0, whole, range(len(source.layout.channels))), 2, 0)


def test_every_real_file_is_listed(reference_data):
    assert {path.name for path in (reference_data / "formats").iterdir()} == {*REAL, *NO_PICTURE}


@pytest.mark.parametrize("name", REAL)
def test_real_files_open(reference_data, cli, name):
    width, height, mpp, channels, stain = REAL[name]
    facts = cli("info", reference_data / "formats" / name, "--json").json
    assert (facts["width"], facts["height"], len(facts["channels"])) == (width, height, channels)
    assert facts["mpp"] == (mpp and pytest.approx(mpp, abs=0.001))
    assert facts["modality"] == stain
    picture, _ = open_slide(reference_data / "formats" / name).thumbnail(200)
    assert np.ptp(picture) > 40


@pytest.mark.parametrize("name", NO_PICTURE)
def test_real_files_without_a_picture_say_so(reference_data, cli, name):
    result = cli("info", reference_data / "formats" / name)
    assert result.code == 1 and result.stderr.startswith(f"Error: {name}: holds no XY picture")


@pytest.mark.parametrize("name", [name for name in REAL if name != "dicom-wsi"])
def test_real_files_that_were_cut_short_say_so(reference_data, tmp_path, name):
    content = (reference_data / "formats" / name).read_bytes()
    (tmp_path / name).write_bytes(content[: len(content) // 2])
    with pytest.raises(CfmError, match="damaged or cut short"):
        open_slide(tmp_path / name)


def test_svs_and_dicom_show_the_same_slide(reference_data):
    folder, window = reference_data / "formats", Window(900, 800, 1300, 1400)
    svs = open_slide(folder / "CMU-1-Small-Region.svs").read(window)
    assert np.array_equal(svs, tifffile.imread(folder / "CMU-1-Small-Region.svs")[window.slices])
    for path in (folder / "dicom-wsi", *(folder / "dicom-wsi").iterdir()):
        assert np.abs(open_slide(path).read(window) - svs.astype(int)).mean() < 6  # compressed anew


def test_real_stacks_equal_what_their_libraries_read_whole(reference_data):
    import nd2

    folder = reference_data / "formats"
    whole = nd2.imread(folder / "cluster.nd2")
    assert np.array_equal(stored(folder / "cluster.nd2", time=2, plane=4), whole[2, 4])
    assert np.array_equal(stored(folder / "cluster.nd2", time=1), whole[1].max(axis=0))
    for name in ("032113-18.lsm", "small_vectra.qptiff", "breast_mif_1.ome.tif"):
        assert np.array_equal(stored(folder / name), tifffile.imread(folder / name))
    pictures = [stored(folder / "xyz__multiple_images.czi", scene=s, plane=z) for s in (0, 1) for z in (0, 1)]
    assert len({picture.tobytes() for picture in pictures}) == 4


def test_real_channels_are_found_by_name(reference_data):
    slide = open_slide(reference_data / "formats" / "breast_mif_1.ome.tif")
    assert [slide.channels[each] for each in (slide.nuclear_channel, slide.cytoplasm_channel)] == [
        "DAPI",
        "CK-EPCAM",
    ]


def as_ome_tiff(folder):
    fields = {
        "axes": "TZCYX",
        "Channel": {"Name": ["CK", "DAPI"]},
        "PhysicalSizeX": 0.25,
        "PhysicalSizeY": 0.25,
    }
    tifffile.imwrite(folder / "a.ome.tif", STACK, metadata=fields, tile=(32, 32), compression="zlib")
    return folder / "a.ome.tif"


def as_imagej(folder):
    fields = {"axes": "TZCYX", "unit": "um", "Labels": ["CK", "DAPI"] * 6}
    tifffile.imwrite(folder / "a.tif", STACK, imagej=True, resolution=(4, 4), metadata=fields)
    return folder / "a.tif"


def as_czi(folder):
    pieces = [(STACK[at], {"plane": dict(zip("TZC", at, strict=True))}) for at in np.ndindex(STACK.shape[:3])]
    return write_czi(
        folder / "a.czi", pieces, channel_names={0: "CK", 1: "DAPI"}, scale_x=25e-8, scale_y=25e-8
    )


def as_lif(folder):
    dye = 'ChannelTag="0" LUTName="Red">'
    dye += "<ChannelProperty><Key>DyeName</Key><Value>Leica/{}</Value></ChannelProperty>"
    return write_lif(folder / "a.lif", {"stack": (STACK, [dye.format("CK"), dye.format("DAPI")])})


def as_zarr_4(folder):
    return write_zarr(folder / "a.ome.zarr", [STACK.swapaxes(1, 2)], "tczyx", labels=["CK", "DAPI"])


def as_zarr_5(folder):
    return write_zarr(folder / "a", [STACK.swapaxes(1, 2)], "tczyx", "0.5", ["CK", "DAPI"]) / "zarr.json"


@pytest.mark.parametrize("write", [as_ome_tiff, as_imagej, as_czi, as_lif, as_zarr_4, as_zarr_5])
def test_a_stack_is_the_same_in_every_format(tmp_path, write):
    slide = open_slide(write(tmp_path))
    assert (slide.channels, slide.mpp, slide.modality) == (("CK", "DAPI"), 0.25, "fluorescence")
    assert (slide.nuclear_channel, slide.cytoplasm_channel) == (1, 0)
    assert np.array_equal(stored(slide.path), STACK[0].max(axis=0))
    assert np.array_equal(stored(slide.path, time=1, plane=2), STACK[1, 2])
    assert np.abs(stored(slide.path, time=1, projection="mean") - STACK[1].mean(axis=0)).max() <= 0.5
    with pytest.raises(CfmError, match="has no plane 4, only 3"):
        slide.with_options(plane=3)
    with pytest.raises(CfmError, match="has no scene 2"):
        slide.with_options(scene=1)


def test_a_czi_slide_of_tiles_and_scenes(tmp_path, monkeypatch):
    pixels = stained((600, 1400))
    halves = [(pixels[:, left : left + 700, ::-1], {"location": (left - 5000, 300)}) for left in (0, 700)]
    other = (pixels[:400, :700, ::-1], {"location": (9000, 0), "scene": 1})
    path = write_czi(tmp_path / "a.czi", [*halves, other])
    assert np.array_equal(pixels_of(open_slide(path)), pixels)
    assert np.array_equal(pixels_of(open_slide(path, scene=1)), pixels[:400, :700])

    # The library writes no pyramids, but reads any file at any zoom.
    monkeypatch.setattr("napari_cfm.slides.formats.czi._survey", lambda reader: ((600, 700), 4.0))
    slide = open_slide(path)
    assert len(slide.layout.level_shapes) == 3
    assert np.abs(pixels_of(slide, 2) - pixels[::2, ::2].astype(int)).mean() < 8


def test_a_lif_with_a_preview_and_a_colour_picture(tmp_path):
    pixels = stained()
    blue_first = np.ascontiguousarray(pixels[..., ::-1]).transpose(2, 0, 1)[None, None]
    colours = [f'ChannelTag="{tag}" LUTName="x">' for tag in (3, 2, 1)]
    preview = STACK[:1, :1, :1, :9, :9].copy(), ['ChannelTag="0" LUTName="Gray">']
    path = write_lif(tmp_path / "a.lif", {"preview": preview, "section": (blue_first, colours)})
    slide = open_slide(path)
    assert (slide.layout.scenes, slide.layout.scene, slide.modality) == (("preview", "section"), 1, "he")
    assert np.array_equal(pixels_of(slide), pixels)

    (tmp_path / "cut.lif").write_bytes(path.read_bytes()[:-100])
    with pytest.raises(CfmError, match="damaged or cut short"):
        open_slide(tmp_path / "cut.lif")


def test_a_converted_zarr_has_its_series_as_scenes(tmp_path):
    import zarr

    pixels = np.moveaxis(stained((128, 192)), 2, 0)
    zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=2).attrs["bioformats2raw.layout"] = 3
    write_zarr(tmp_path / "a.zarr" / "0", [pixels, pixels[:, ::2, ::2]], "cyx")
    write_zarr(tmp_path / "a.zarr" / "1", [pixels[:, ::-1]], "cyx")
    slide = open_slide(tmp_path / "a.zarr")
    assert (slide.modality, len(slide.layout.level_shapes), len(slide.layout.scenes)) == ("he", 2, 2)
    assert np.array_equal(stored(slide.path, scene=1), pixels[:, ::-1])
    assert np.array_equal(pixels_of(slide, 2), np.moveaxis(pixels[:, ::2, ::2], 0, 2))
