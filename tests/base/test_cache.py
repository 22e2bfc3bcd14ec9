import os
import shutil

import numpy as np
import pytest

from napari_cfm.base import cache

MEGABYTE = {"values": np.arange(125_000.0)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CFM_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("CFM_CACHE_LIMIT_GB", raising=False)
    return tmp_path


def store_in_order(folder, keys, **options):
    for key in keys:
        for path in folder.glob("arrays/*"):  # file times are too coarse to order quick writes
            os.utime(path, (0, path.stat().st_mtime - 10))
        cache.store_arrays(key, MEGABYTE, **options)


def test_it_stays_within_its_limit_and_keeps_results_and_what_was_used_last(folder):
    cache.set_limit(0.0055)
    store_in_order(folder, ["result"], is_result=True)
    store_in_order(folder, "abcd")
    assert np.array_equal(cache.load_arrays("a")["values"], MEGABYTE["values"])
    store_in_order(folder, "ef")
    assert cache.size_bytes() <= 5.5e6
    assert [key for key in ("result", *"abcdef") if cache.is_stored(key)] == ["result", *"adef"]


def test_a_damaged_entry_is_a_miss(folder):
    cache.store_arrays("a", MEGABYTE)
    [path] = folder.glob("arrays/*")
    content = path.read_bytes()
    path.write_bytes(content[:5000] + b"wrong" + content[5005:])
    assert cache.load_arrays("a") is None and not path.exists()


def test_a_full_disk_is_left_alone(monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=10**8)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    cache.store_arrays("a", MEGABYTE)
    assert cache.size_bytes() == 0


def test_the_command_limits_and_clears_and_spares_other_files(cli, folder):
    cache.store_arrays("a", MEGABYTE)
    (folder / "arrays" / "notes.txt").write_text("mine")
    assert cli("cache", "--limit-gb", 2, "--json").json["size_gb"] == pytest.approx(0.001, rel=0.01)
    assert cli("cache", "--clear", "--json").json == {"folder": str(folder), "size_gb": 0, "limit_gb": 2}
    assert (folder / "arrays" / "notes.txt").exists()
    assert "not possible" in cli("cache", "--limit-gb", -1).stderr
