from pathlib import Path

import numpy as np
import pytest
import tifffile
from defusedxml import ElementTree

from napari_cfm.base.errors import Cancelled, CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.heatmaps.canvas import Canvas
from napari_cfm.heatmaps.colours import colourise, overlay_on_grey
from napari_cfm.heatmaps.compute import compute_heatmaps
from napari_cfm.heatmaps.files import heatmap_name, is_heatmap_file, read_heatmap, write_heatmap
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.quadrats.quadrat import quadrat_test
from napari_cfm.samples.tissue import make_tissue
from napari_cfm.slides.pyramid import block_means

VALUES = np.random.default_rng(0).uniform(-1, 1, (301, 2100)).astype(np.float32)


def test_the_file_is_a_pyramidal_ome_tiff_with_the_images_pixel_size(tmp_path):
    write_heatmap(tmp_path / "a.ome.tif", Heatmap("<b>Ki67 & µ", VALUES, mpp=0.25))
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as file:
        [series] = file.series
        pixels = ElementTree.fromstring(file.ome_metadata).find("{*}Image/{*}Pixels")
        assert series.keyframe.is_tiled and len(series.keyframe.subifds) == 2
        assert np.array_equal(series.asarray(), VALUES)
        assert np.allclose(series.levels[1].asarray(), block_means(VALUES, 2))
    assert (pixels.get("Type"), pixels.get("PhysicalSizeX"), pixels[0].get("Name")) == (
        "float",
        "0.25",
        "<b>Ki67 & µ",
    )
    saved = read_heatmap(tmp_path / "a.ome.tif")
    assert (saved.target, saved.mpp, saved.image_shape) == ("<b>Ki67 & µ", 0.25, (301, 2100))


def test_the_levels_of_a_part_are_not_shifted(tmp_path):
    ramp = np.broadcast_to(np.linspace(0, 1, 2101, dtype=np.float32), (40, 2101))
    write_heatmap(tmp_path / "a.ome.tif", Heatmap("a", ramp, origin=(3, 7), image_shape=(60, 2200)))
    saved = read_heatmap(tmp_path / "a.ome.tif")
    assert saved.extent == Window(3, 7, 43, 2108)
    assert np.allclose(saved.levels[2][4, 3:-3], block_means(ramp.copy(), 4)[4, 3:-3], atol=1e-5)


def test_a_file_of_version_1_still_opens():
    saved = read_heatmap(Path(__file__).parent / "data" / "version1.cancer.ome.tif")
    assert (saved.target, saved.extent, saved.image_shape, saved.mpp) == (
        "cancer",
        (2, 4, 5, 8),
        (10, 12),
        0.5,
    )
    assert np.array_equal(saved.values, np.arange(-6, 6, dtype=np.float32).reshape(3, 4) / 8)


def test_a_newer_file_asks_for_an_update(tmp_path, monkeypatch):
    write_heatmap(tmp_path / "a.ome.tif", Heatmap("a", VALUES[:9, :9]))
    monkeypatch.setattr("napari_cfm.heatmaps.files.FORMAT_VERSION", 0)
    assert is_heatmap_file(tmp_path / "a.ome.tif")
    with pytest.raises(CfmError, match="Update napari-cfm"):
        read_heatmap(tmp_path / "a.ome.tif")


def test_a_cancelled_save_leaves_the_old_file(tmp_path):
    def cancel(done, message):
        raise Cancelled

    (tmp_path / "a.ome.tif").write_text("old")
    with pytest.raises(Cancelled):
        write_heatmap(tmp_path / "a.ome.tif", Heatmap("a", VALUES), cancel)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_names_are_safe_for_file_systems():
    assert heatmap_name("x/a.b.ome.tif", "ESR1|ER/alpha") == "a.b.ESR1_ER_alpha.ome.tif"


@pytest.mark.parametrize("in_memory", [True, False])
def test_a_canvas_keeps_its_halvings_in_step(in_memory):
    canvas, blocks = Canvas(VALUES.shape, in_memory=in_memory), Window.whole(VALUES.shape).blocks(173)
    for index in np.random.default_rng(0).permutation(len(blocks)):
        canvas.paint(blocks[index], VALUES[blocks[index].slices])
    assert np.array_equal(canvas.levels[0], VALUES)
    assert np.allclose(canvas.levels[2], block_means(block_means(VALUES, 2), 2), atol=1e-6)


def test_the_papers_colours_and_overlay():
    evidence = np.array([[-1, 0, 1, np.nan]])
    assert colourise(evidence).tolist() == [[[0, 0, 255], [0, 200, 0], [255, 0, 0], [0, 200, 0]]]
    pink = np.full((1, 4, 3), (150, 30, 120), np.uint8)
    assert overlay_on_grey(pink, 0.999 * evidence + 1e-4)[0, 1].tolist() == [50, 150, 50]
    assert overlay_on_grey(pink, evidence)[0, 1::2].tolist() == [[100] * 3] * 2


def test_tissue_between_the_mapped_regions_is_not_counted_as_neither(tmp_path):
    slide, corner = make_tissue((320, 320)).slide(), np.array([[0, 0], [0, 319], [319, 0]])
    parts, wholes = (compute_heatmaps(starter_model(), slide, regions=regions) for regions in ([corner], []))
    write_heatmap(tmp_path / "a.ome.tif", parts["cancer"])
    found = quadrat_test(read_heatmap(tmp_path / "a.ome.tif"), wholes["lymphocyte"], side_px=20)
    expected = quadrat_test(wholes["cancer"], wholes["lymphocyte"], side_px=20, region=[corner])
    assert np.abs(np.subtract(found.table, expected.table)).max() <= 6
