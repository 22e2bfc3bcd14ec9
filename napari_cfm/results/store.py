"""An image's results in its project's folder. docs/formats.md describes the files.

Each result is one archive, which is replaced whole, so a crash leaves the old result or the new one.
"""

import hashlib
import json
import threading
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from pydantic import ValidationError

from napari_cfm.base.archives import read_arrays
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import atomic_path, write_atomically
from napari_cfm.heatmaps.files import open_heatmap, write_heatmap
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.results.stamps import Stamp

FORMAT = "napari-cfm result"
FORMAT_VERSION = 3
Value = TypeVar("Value")
Packed = tuple[dict[str, Any], dict[str, np.ndarray]]


class ResultKind(NamedTuple, Generic[Value]):
    """How one kind of result becomes JSON fields and arrays, and comes back."""

    name: str
    pack: Callable[[Value], Packed]
    unpack: Callable[[Mapping[str, Any], Mapping[str, np.ndarray]], Value]


class Kept(NamedTuple, Generic[Value]):
    value: Value
    stamp: Stamp


class ResultStore:
    """It holds what it has read, until `release`. Any thread may use it.

    Without a folder, or if that may not be written to, new results live in memory alone.
    """

    def __init__(self, image_folder: Path | None = None, is_writable: bool = True) -> None:
        self.folder = image_folder and image_folder / "results"
        self._is_writable = is_writable and image_folder is not None
        self._lock = threading.RLock()
        self._held: dict[str, Kept[Any] | None] = {}
        self._heatmaps: dict[str, Kept[Heatmap]] | None = None
        self._remembered: dict[str, tuple[object, Any]] = {}
        self._problems: dict[str, str] = {}
        self._is_unsaved = False

    def save(self, kind: ResultKind[Value], kept: Kept[Value]) -> None:
        """If it cannot be written, this raises, and the result is still held."""
        self._held[kind.name] = kept
        self._problems.pop(kind.name, None)
        with self._writing() as folder:
            if folder:
                self._write(folder / f"{kind.name}.npz", kept.stamp, *kind.pack(kept.value))

    def load(self, kind: ResultKind[Value]) -> Kept[Value] | None:
        """None also for one that cannot be read, which `problems` then names."""
        if kind.name not in self._held:
            with self._lock:
                path, kept = self.folder and self.folder / f"{kind.name}.npz", None
                try:
                    if kind.name not in self._held and path and path.exists():
                        kept = self._read(path, kind.unpack)
                except CfmError as error:
                    self._problems[kind.name] = str(error)
                self._held.setdefault(kind.name, kept)
        return self._held.get(kind.name)

    def forget(self, kind: ResultKind[Any]) -> None:
        self._held[kind.name] = None
        with suppress(OSError), self._writing() as folder:
            if folder:
                (folder / f"{kind.name}.npz").unlink(missing_ok=True)

    def save_heatmap(self, kept: Kept[Heatmap]) -> None:
        """Each goes into a new file: on Windows, one that the viewer has open cannot be replaced."""
        self._heatmaps = self.heatmaps() | {kept.value.target: kept}
        stem = f"heatmap-{hashlib.sha256(kept.value.target.encode('utf-8', 'replace')).hexdigest()[:12]}"
        self._problems.pop(stem, None)
        with self._writing() as folder:
            if folder:
                write_heatmap(folder / (name := f"{stem}-{uuid.uuid4().hex[:8]}.ome.tif"), kept.value)
                self._write(folder / f"{stem}.npz", kept.stamp, {"file": name}, {})
                self._sweep(folder / f"{stem}.npz", name)

    def heatmaps(self) -> dict[str, Kept[Heatmap]]:
        """By target."""
        if (held := self._heatmaps) is not None:
            return held
        found = {}
        for index in sorted(self.folder.glob("heatmap-*.npz")) if self.folder else ():
            try:
                heatmap, stamp = self._read(index, partial(_opened_heatmap, index.parent))
                found[heatmap.target] = Kept(replace(heatmap, model_identity=stamp.model), stamp)
            except CfmError as error:
                self._problems[index.stem] = str(error)
        self._heatmaps = found
        return found

    def problems(self) -> list[str]:
        return list(self._problems.values())

    @property
    def is_empty(self) -> bool:
        return not self._is_unsaved and not (self.folder and any(self.folder.glob("*.npz")))

    def state(self) -> object:
        """It changes whenever a result other than a heatmap does."""
        if self._is_unsaved or self.folder is None:
            return uuid.uuid4().hex
        with suppress(OSError):
            paths = sorted(
                path for path in self.folder.glob("[!.]*.npz") if not path.name.startswith("heatmap-")
            )
            return [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths]
        return uuid.uuid4().hex

    def read_text(self, name: str) -> str:
        with suppress(OSError, ValueError):
            return (self.folder / name).read_text("utf-8") if self.folder else ""
        return ""

    def write_text(self, name: str, text: str) -> None:
        if self.folder and self._is_writable:
            write_atomically(self.folder / name, text)

    def remembered(self, name: str, key: object, make: Callable[[], Value]) -> Value:
        """What `make` gave last time, unless the `key` is another."""
        if (known := self._remembered.get(name)) is None or known[0] != key:
            known = self._remembered[name] = key, make()
        return known[1]

    def release(self) -> None:
        """Free the memory of all that can be read again."""
        self._remembered = {}
        if not self._is_unsaved:
            self._held, self._heatmaps = {}, None

    @contextmanager
    def _writing(self) -> Iterator[Path | None]:
        before, self._is_unsaved = self._is_unsaved, True
        yield self.folder if self._is_writable else None
        self._is_unsaved = before or not self._is_writable

    def _sweep(self, index: Path, but: str) -> None:
        for path in index.parent.glob(f"{index.stem}-*.ome.tif"):
            if path.name != but:
                with suppress(OSError):
                    path.unlink()

    def _write(self, path: Path, stamp: Stamp, fields: dict[str, Any], arrays: dict[str, Any]) -> None:
        header = {"format": FORMAT, "version": FORMAT_VERSION, "stamp": stamp.model_dump(), "fields": fields}
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)

    def _read(
        self, path: Path, unpack: Callable[[Mapping[str, Any], Mapping[str, np.ndarray]], Value]
    ) -> Kept[Value]:
        try:
            with zipfile.ZipFile(path) as archive:
                arrays = read_arrays(archive)
            header = json.loads(arrays["header"].tobytes())
            if header["version"] > FORMAT_VERSION:
                raise CfmError(f"{path}: this result was saved by a newer napari-cfm. Upgrade to see it.")
            return Kept(unpack(header["fields"], arrays), Stamp(**header["stamp"]))
        except (
            OSError,
            zipfile.BadZipFile,
            EOFError,
            KeyError,
            IndexError,
            TypeError,
            ValueError,
            ValidationError,
        ) as error:
            raise CfmError(f"{path}: this saved result is damaged. Repeat its analysis.") from error


def _opened_heatmap(folder: Path, fields: Mapping[str, Any], _: object) -> Heatmap:
    return open_heatmap(folder / Path(fields["file"]).name, in_haste=True)
