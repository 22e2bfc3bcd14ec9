import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import napari_cfm
from napari_cfm.base.table_writing import write_rows
from napari_cfm.samples.synthetic_set import synthetic_set

PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
NAMES = [cell for line in PAGE.splitlines() if line.startswith("| `") for cell in line.split("|")[1:2]]


def test_the_page_lists_every_name_and_only_arguments_that_exist():
    assert [name for name in napari_cfm.__all__ if f"`{name}" not in PAGE] == []
    for name, arguments in re.findall(r"`(\w+)\(([^`]*)\)`", " ".join(NAMES)):
        parameters = inspect.signature(getattr(napari_cfm, name)).parameters
        assert set(re.findall(r"\w+", arguments)) - {"None", "or"} <= set(parameters), name
    with pytest.raises(AttributeError):
        napari_cfm.Session  # noqa: B018


def test_the_examples_run(tmp_path, monkeypatch, capsys):
    shutil.copytree(synthetic_set().manifest.parents[1], tmp_path, dirs_exist_ok=True)
    places = np.argwhere(np.ones((12, 12))) * 20 + 20
    write_rows(
        tmp_path / "spots.csv", ["x", "y", "KRT8"], np.column_stack([places, places.sum(axis=1)]).tolist()
    )
    monkeypatch.chdir(tmp_path)
    exec("".join(re.findall(r"```python(.*?)```", PAGE, re.DOTALL)), names := {})
    assert "cancer: balanced accuracy" in capsys.readouterr().out
    assert 0 < names["positive"].value < 100 and "above 0.25" in names["positive"].source
    assert names["screen"].frame["feature"][0] == "Marker" and names["why"].pixels.relevance.any()
    assert napari_cfm.load_model("cells.cfm").card.targets[0] == "cancer"
    cancer = napari_cfm.read_cells("cells.geojson").of("cancer")
    assert (napari_cfm.read_heatmap("cancer.ome.tif").at(cancer) > 0).mean() > 0.9


def test_the_starters_classes_keep_their_released_order():
    assert napari_cfm.starter_model().card.targets == ("cancer", "stroma", "lymphocyte")


def test_scripts_need_no_window():
    code = "import sys; from napari_cfm import *; print({'napari', 'qtpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
