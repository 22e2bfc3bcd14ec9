import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from napari_cfm.base import old_qt
from napari_cfm.base.errors import CfmError
from napari_cfm.base.inference import run_network
from napari_cfm.cli.shortcut import launcher

ROOT = Path(__file__).parents[1]


def test_every_package_that_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {canonicalize_name(Requirement(each).name) for each in project["dependencies"]}
    nodes = [
        node
        for path in (ROOT / "napari_cfm").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
    ]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    others = {name.partition(".")[0] for name in modules} - {*sys.stdlib_module_names, "napari_cfm"}
    declared |= {Requirement(each).name for each in project["optional-dependencies"]["scanners"]}
    owners = {**packages_distributions(), "isyntax": ["pyisyntax"]}  # the tests do not install it
    assert [
        name for name in others if declared.isdisjoint(map(canonicalize_name, owners.get(name, [name])))
    ] == []


def test_the_shortcut_starts_this_python(cli, tmp_path):
    assert cli("shortcut", "--folder", tmp_path).code == 0
    assert "-m napari_cfm" in next(tmp_path.iterdir()).read_text("utf-8")
    assert '"C:\\100%% a\\pythonw.exe" -m napari_cfm' in launcher("win32", "C:\\100% a\\python.exe")[1]
    assert 'Exec="/a b/\\\\$x/python" -m' in launcher("linux", "/a b/$x/python")[1]
    if sys.platform != "win32":
        (python := tmp_path / "it's $here").symlink_to("/bin/echo")
        assert subprocess.check_output(["sh", "-c", launcher("darwin", str(python))[1]]) == b"-m napari_cfm\n"


def test_on_windows_onnxruntime_is_loaded_before_pyqt5_or_else_that_is_blamed(monkeypatch, tmp_path):
    loaded = []
    monkeypatch.setattr(old_qt, "sys", SimpleNamespace(platform="win32", modules={}))
    monkeypatch.setattr(old_qt, "find_spec", lambda name: name == "PyQt5")
    monkeypatch.setattr(old_qt, "import_module", loaded.append)
    old_qt.load_onnxruntime_first()
    assert loaded == ["onnxruntime"] and not old_qt.advice()
    old_qt.sys.modules["PyQt5"] = object()
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    (tmp_path / "a.int8.onnx").touch()
    with pytest.raises(CfmError, match=r"PyQt5 stops onnxruntime.*PyQt6"):
        run_network(tmp_path / "a", np.zeros((8, 8, 3), np.uint8))


def test_the_windows_script_names_a_python_that_is_too_old():
    check = re.search(r'set "CHECK=(.*)"', (ROOT / "scripts" / "start.cmd").read_text())[1]
    old = "import sys; sys.version_info, sys.version = (3, 9, 7), '3.9.7 (default)'; "
    new, refused = (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
        for code in (check, old + check)
    )
    assert (new.returncode, refused.returncode) == (0, 1) and "Python 3.9.7" in refused.stderr
