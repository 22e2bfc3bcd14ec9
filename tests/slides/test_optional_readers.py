"""The readers of VSI and iSyntax, on stand-ins for their libraries: no real file is at hand."""

import sys
from importlib.machinery import ModuleSpec
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from napari_cfm import CfmError, Window, open_slide
from napari_cfm.slides.folders import images_in
from napari_cfm.slides.pyramid import block_means
from tests.slides.files import pixels_of, stained

LEVELS = [block_means(stained((256, 384)), factor) for factor in (1, 2, 4)]


def region(level, x, y, width, height):
    return LEVELS[level][y : y + height, x : x + width]


def scene(name, levels):
    sizes = [SimpleNamespace(height=each.shape[0], width=each.shape[1]) for each in levels]
    return SimpleNamespace(
        name=name,
        size=levels[0].shape[1::-1],
        resolution=(0.35e-6, 0.35e-6),
        num_zoom_levels=len(levels),
        num_channels=3,
        num_t_frames=1,
        num_z_slices=1,
        get_zoom_level_info=lambda level: SimpleNamespace(size=sizes[level]),
        get_channel_data_type=lambda _: np.dtype(np.uint8),
        get_channel_name=lambda _: "",
        read_block_from_level=lambda level, rect, channel_indices, **_: region(level, *rect)[
            ..., channel_indices
        ],
    )


@pytest.fixture
def libraries(monkeypatch):
    scenes = [scene("Overview", LEVELS[2:]), scene("20x", LEVELS)]
    olympus = SimpleNamespace(num_scenes=2, get_scene=scenes.__getitem__)
    philips = SimpleNamespace(
        level_dimensions=[each.shape[1::-1] for each in LEVELS],
        level_downsamples=[1, 2, 4],
        mpp_x=0.35,
        mpp_y=0.35,
        read_region=lambda *at: np.pad(region(at[4], *at[:4]), ((0, 0), (0, 0), (0, 1)), constant_values=255),
    )
    for name, members in (
        ("slideio", {"open_slide": lambda *_: olympus}),
        ("isyntax", {"ISyntax": SimpleNamespace(open=lambda _: philips)}),
    ):
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(__spec__=ModuleSpec(name, None), **members))
    yield
    for reader in ("vsi", "philips"):
        sys.modules.pop(f"napari_cfm.slides.formats.{reader}", None)


@pytest.mark.parametrize("name", ["a.vsi", "a.isyntax"])
def test_with_its_library_the_slide_opens_and_says_that_this_is_untried(libraries, tmp_path, name):
    (tmp_path / name).write_bytes(b"?" * 300)
    (tmp_path / "_a_").mkdir()
    slide = open_slide(tmp_path / name)
    assert slide.mpp == pytest.approx(0.35) and "No real file" in slide.layout.notes[0]
    assert np.array_equal(slide.read(Window(10, 200, 50, 300)), LEVELS[0][10:50, 200:300])
    assert np.array_equal(pixels_of(slide, 4), LEVELS[2])
    assert images_in(tmp_path) == [tmp_path / name]


def test_a_vsi_files_preview_never_passes_for_its_slide(libraries, tmp_path):
    tifffile.imwrite(tmp_path / "a.vsi", LEVELS[2])
    with pytest.raises(CfmError, match="'_a_' is missing"):
        open_slide(tmp_path / "a.vsi")
