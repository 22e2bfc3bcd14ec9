"""The commands on a slide: two small islands of tissue on 37 megapixels of glass."""

import numpy as np
import pytest
import tifffile

from tests.slides.files import write_sparse

CORNERS = (1400, 1400), (4000, 6000)  # the first lies on the corner of four blocks


@pytest.fixture(scope="module")
def slide(tmp_path_factory, tissue):
    path = tmp_path_factory.mktemp("slide") / "slide.tif"
    return write_sparse(path, (5000, 7400), dict.fromkeys(CORNERS, tissue.he()))


def test_a_repeated_batch_skips_finished_slides_unless_something_changed(cli, slide, tile_model, tmp_path):
    command = "heatmap", slide, "--model", tile_model, "--out", tmp_path
    assert cli(*command).code == 0
    with tifffile.TiffFile(tmp_path / "slide.cancer.ome.tif") as file:
        assert [level.shape for level in file.series[0].levels] == [(1250, 1850), (625, 925)]
        assert 'PhysicalSizeX="2.0"' in file.ome_metadata
        assert np.count_nonzero(file.asarray()) == pytest.approx(2 * (384 + 48) * (448 + 48) / 16, rel=0.1)
    assert "already there" in cli(*command).stderr
    assert "already there" not in cli(*command, "--region", "6000,4000,100,100").stderr
