import pytest

from napari_cfm.models.store import save_model
from napari_cfm.models.training import train
from napari_cfm.samples.tissue import make_tissue


@pytest.fixture(scope="session")
def tissue():
    return make_tissue((384, 448), seed=3)


@pytest.fixture(scope="session")
def tile_model(tmp_path_factory, tissue):
    """The file of a real cancer model."""
    path = tmp_path_factory.mktemp("model") / "cancer.cfm"
    save_model(train([tissue.case(complete=True)], "cancer", "fast", validate=False), path)
    return path
