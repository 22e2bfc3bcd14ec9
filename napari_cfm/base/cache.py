"""A disk cache of arrays that can be computed again. A full disk or a damaged entry is only a miss."""

import hashlib
import math
import os
import shutil
import threading
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import cache_folder, write_atomically

Key = str | tuple[Any, ...]
"""A string, or a tuple of strings and numbers, that names everything the arrays depend on."""

RESULTS_VERSION = 3
"""Part of the keys of results. Raise it when the same inputs give other evidence, counts or nuclei."""
GB = 10**9
DEFAULT_LIMIT_GB = 5.0
KEEP_FREE_BYTES = GB // 2  # the cache must never take the room that marked cells need
_RESULT_ENDING = ".result.npz"
_ABANDONED_AFTER_S = 3600

_lock = threading.Lock()
_room_bytes: dict[Path, int] = {}  # what this process may still write before it measures the folder again


class _Entry(NamedTuple):
    used_at: float
    size_bytes: int
    path: Path


def load_arrays(key: Key) -> dict[str, np.ndarray] | None:
    """The arrays stored under `key`, or None."""
    for path in (_path(key, is_result=False), _path(key, is_result=True)):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = {name: stored[name] for name in stored.files}
        except FileNotFoundError:
            continue
        except Exception:  # zip's checksum, a short file, a bad header: all mean "compute it again"
            _remove(path)
            continue
        with suppress(OSError):
            os.utime(path)
        return arrays
    return None


def is_stored(key: Key) -> bool:
    return _path(key, is_result=False).exists() or _path(key, is_result=True).exists()


def store_arrays(key: Key, arrays: Mapping[str, Any], *, is_result: bool = False) -> None:
    """Keep the arrays if there is room.

    Results (finished heatmap blocks, say) outlast the bulky intermediates that they were made from,
    so that a run larger than the cache can still resume.
    """
    path = _path(key, is_result=is_result)
    size_bytes = sum(np.asarray(array).nbytes + 512 for array in arrays.values())
    temporary = path.with_name(f"{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(path.parent).free < KEEP_FREE_BYTES + size_bytes or not _make_room(size_bytes):
            return
        with temporary.open("wb") as file:
            np.savez(file, **arrays)
        temporary.replace(path)
    except OSError:
        _remove(temporary)


def size_bytes() -> int:
    return sum(entry.size_bytes for entry in _entries())


def limit_bytes() -> int:
    """From `CFM_CACHE_LIMIT_GB`, else what `set_limit` stored, else the default."""
    text = os.environ.get("CFM_CACHE_LIMIT_GB", "")
    with suppress(OSError, ValueError, OverflowError):
        return max(int(float(text or (cache_folder() / "limit_gb.txt").read_text("ascii")) * GB), 0)
    return int(DEFAULT_LIMIT_GB * GB)


def set_limit(limit_gb: float) -> None:
    """Remember the limit, and shrink the cache to it now. 0 turns the cache off."""
    if not math.isfinite(limit_gb) or limit_gb < 0:
        raise CfmError(f"A cache limit of {limit_gb} GB is not possible. Give 0 or more.")
    write_atomically(cache_folder() / "limit_gb.txt", f"{limit_gb}\n")
    with _lock:
        _room_bytes.clear()
        _shrink_to(limit_bytes())


def clear() -> int:
    """Remove every entry, and nothing else in the folder. Returns the bytes freed."""
    with _lock:
        before = size_bytes()
        return before - _shrink_to(0)


def _folder() -> Path:
    return cache_folder() / "arrays"


def _path(key: Key, *, is_result: bool) -> Path:
    text = key if isinstance(key, str) else "\x1f".join(map(str, key))
    name = hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()[:40]
    return _folder() / (name + (_RESULT_ENDING if is_result else ".npz"))


def _entries() -> list[_Entry]:
    entries = []
    with suppress(OSError), os.scandir(_folder()) as listing:
        for item in listing:
            with suppress(OSError):
                status = item.stat()
                if item.name.endswith(".npz"):
                    entries.append(_Entry(status.st_mtime, status.st_size, Path(item.path)))
                elif item.name.endswith(".part") and time.time() - status.st_mtime > _ABANDONED_AFTER_S:
                    _remove(Path(item.path))
    return entries


def _make_room(needed_bytes: int) -> bool:
    """Listing the folder is slow, so room is made for a twentieth of the limit at a time."""
    with _lock:
        room = _room_bytes.get(_folder(), 0)
        if room < needed_bytes:
            limit = limit_bytes()
            if needed_bytes > limit:
                return False
            room = max(limit // 20, needed_bytes)
            _shrink_to(limit - room)
        _room_bytes[_folder()] = room - needed_bytes
        return True


def _shrink_to(allowed_bytes: int) -> int:
    """Keep the most recently used entries, results first up to half the room. Returns the size left."""
    newest_first = sorted(_entries(), reverse=True)
    favoured, others, favoured_bytes = [], [], 0
    for entry in newest_first:
        if entry.path.name.endswith(_RESULT_ENDING) and favoured_bytes < allowed_bytes // 2:
            favoured.append(entry)
            favoured_bytes += entry.size_bytes
        else:
            others.append(entry)
    kept = favoured + others
    total = sum(entry.size_bytes for entry in kept)
    while kept and total > allowed_bytes:
        entry = kept.pop()
        if _remove(entry.path):
            total -= entry.size_bytes
    return total


def _remove(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
