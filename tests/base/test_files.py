from pathlib import Path

import pytest

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import write_atomically


def refuse_replacing(monkeypatch, times):
    """As Windows does while a program has the file open."""
    refusals, really_replace = iter(range(times)), Path.replace

    def replace(source, target):
        if next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        really_replace(source, target)

    monkeypatch.setattr(Path, "replace", replace)


def test_a_file_that_is_open_for_a_moment_is_replaced(tmp_path, monkeypatch):
    refuse_replacing(monkeypatch, 2)
    write_atomically(tmp_path / "a.txt", "new")
    assert (tmp_path / "a.txt").read_text() == "new"


def test_a_file_that_stays_open_is_kept_and_the_cause_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.txt").write_text("old")
    refuse_replacing(monkeypatch, 100)
    with pytest.raises(CfmError, match="Close it in the viewer"):
        write_atomically(tmp_path / "a.txt", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
