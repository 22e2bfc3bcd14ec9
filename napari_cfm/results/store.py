"""An image's results in its project's folder. docs/projects.md describes the files.

Each result is one archive, which is replaced whole, so a crash leaves the old result or the new one.
"""

import hashlib
import json
import uuid
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from pydantic import ValidationError

from napari_cfm.results.stamps import Stamp
from napari_cfm.base.archives import read_arrays
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import atomic_path
from napari_cfm.heatmaps.files import open_heatmap, write_heatmap
from napari_cfm.heatmaps.heatmap import Heatmap

FORMAT = "napari-cfm result"
FORMAT_VERSION = 1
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
    """Any thread may use it."""

    def __init__(self, image_folder: Path) -> None:
        self.folder = image_folder / "results"

    def save(self, kind: ResultKind[Value], kept: Kept[Value]) -> None:
        self._write(self.folder / f"{kind.name}.npz", kept.stamp, *kind.pack(kept.value))

    def load(self, kind: ResultKind[Value]) -> Kept[Value] | None:
        """Raises if it is damaged, or of a newer release."""
        path = self.folder / f"{kind.name}.npz"
        return self._read(path, kind.unpack) if path.exists() else None

    def forget(self, kind: ResultKind[Any]) -> None:
        with suppress(OSError):
            (self.folder / f"{kind.name}.npz").unlink()

    def save_heatmap(self, kept: Kept[Heatmap]) -> None:
        """Each goes into a new file: on Windows, one that the viewer has open cannot be replaced."""
        index = self._index_of(kept.value.target)
        name = f"{index.stem}-{uuid.uuid4().hex[:8]}.ome.tif"
        write_heatmap(self.folder / name, kept.value)
        self._write(index, kept.stamp, {"file": name}, {})
        self._sweep(index, name)

    def heatmaps(self) -> tuple[list[Kept[Heatmap]], list[str]]:
        """Oldest first, and what is wrong with those that cannot be read."""

        def unpack(fields: Mapping[str, Any], _: object) -> Heatmap:
            return open_heatmap(self.folder / Path(fields["file"]).name, in_haste=True)

        found, problems = [], []
        for index in sorted(self.folder.glob("heatmap-*.npz"), key=lambda path: path.stat().st_mtime_ns):
            try:
                kept = self._read(index, unpack)
                found.append(Kept(replace(kept.value, model_identity=kept.stamp.model), kept.stamp))
            except CfmError as error:
                problems.append(str(error))
        return found, problems

    def forget_heatmap(self, target: str) -> None:
        with suppress(OSError):
            self._index_of(target).unlink()
        self._sweep(self._index_of(target), "")

    def _index_of(self, target: str) -> Path:
        return (
            self.folder / f"heatmap-{hashlib.sha256(target.encode('utf-8', 'replace')).hexdigest()[:12]}.npz"
        )

    def _sweep(self, index: Path, but: str) -> None:
        for path in self.folder.glob(f"{index.stem}-*.ome.tif"):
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
