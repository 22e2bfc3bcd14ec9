"""Writing files so that a crash leaves the old file or the new one, never half of each."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import platformdirs

from napari_cfm.base.errors import CfmError

_PAUSES_S = (0.02, 0.1, 0.3)
_LITTER = {".ds_store", "__macosx", "thumbs.db", "desktop.ini"}


@contextmanager
def atomic_path(path: Path | str) -> Iterator[Path]:
    """Yield a temporary path with the same ending, which replaces `path` if the block succeeds."""
    path = Path(path)
    temporary = path.with_name(f".{uuid.uuid4().hex[:12]}.part{''.join(path.suffixes[-2:])[-16:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        _replace(temporary, path)
    except OSError as error:
        if file := next((each for each in path.parents if each.is_file()), None):
            raise CfmError(
                f"{path}: could not be saved, since {file.name} is a file. Choose a folder."
            ) from error
        raise CfmError(
            f"{path}: could not be saved ({error.strerror or error}). Free space or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _replace(temporary: Path, path: Path) -> None:
    """Windows refuses while any program has the file open, as a virus scanner does for a moment."""
    for pause in (0, *_PAUSES_S):
        time.sleep(pause)
        with suppress(PermissionError):
            temporary.replace(path)
            return
    raise CfmError(
        f"{path}: could not be replaced. Close it in the viewer and in other programs, "
        "or choose another name."
    )


def write_atomically(path: Path | str, content: str | bytes) -> None:
    """Write bytes, or text as UTF-8."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def is_litter(name: str) -> bool:
    """Whether macOS or Windows put this file, or a folder above it, among the user's own."""
    return any(part.startswith("._") or part.casefold() in _LITTER for part in name.split("/"))


def cache_folder() -> Path:
    """Where results that can be computed again are kept; `CFM_CACHE_DIR` overrides it."""
    return Path(os.environ.get("CFM_CACHE_DIR") or platformdirs.user_cache_dir("napari-cfm"))
