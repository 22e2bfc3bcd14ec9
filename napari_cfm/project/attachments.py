"""What a project keeps for the rest of the program: models, and data and files that belong to an image."""

import copy
import json
import re
import zlib
from pathlib import Path
from typing import Any

from napari_cfm.base.files import write_atomically
from napari_cfm.project.document import Document
from napari_cfm.project.image_paths import locate, path_fields
from napari_cfm.project.state import SetImage

IHC_SETTINGS, PHENOTYPE_SETTINGS, USES_STARTER = "score", "phenotypes", "uses starter"
IHC_MARKER = "ihc marker"
"""Keys of an image's data."""


class Attachments(Document):
    """All of it moves with the project. Storing raises `CfmError` while the project is `read_only`."""

    def store_model(self, name: str, content: bytes) -> Path:
        """Keep a model's bytes, in place of the last one of that name. Any thread may call this."""
        return self._store(self.models_folder / f"{file_name(name)}.cfm", content)

    def model_files(self) -> list[Path]:
        """The project's models, oldest first."""
        files = [path for path in self.models_folder.glob("*.cfm") if not path.name.startswith(".")]
        return sorted(files, key=lambda path: (path.stat().st_mtime_ns, path.name))

    def store_file(self, name: str, content: bytes, image: int | None = None) -> Path:
        """Keep something large, such as an alignment. With an `image`, any thread may call this."""
        return self._store(self.files_folder(image) / file_name(name), content)

    def stored_file(self, name: str, image: int | None = None) -> Path | None:
        path = self.files_folder(image) / file_name(name)
        return path if path.is_file() else None

    def image_data(self, key: str, image: int | None = None) -> Any:
        """What `set_image_data` stored, or None."""
        return copy.deepcopy(self._state.images[self._id(image)].data.get(key))

    def set_image_data(self, key: str, value: Any, image: int | None = None) -> None:
        """Keep something small that JSON can hold; None removes it. Undo passes over this."""
        self._set_entry("data", key, json.loads(json.dumps(value, allow_nan=False)), image)

    def link_file(self, key: str, path: Path | None, image: int | None = None) -> None:
        """Remember a file that stays where it is, such as an IHC section; None forgets it."""
        self._set_entry("links", key, path and path_fields(path.absolute(), self.folder), image)

    def linked_file(self, key: str, image: int | None = None) -> Path | None:
        """Where that file is, or should be, now."""
        link = self._state.images[self._id(image)].link(key)
        return None if link is None else locate(link, self.folder)

    def _set_entry(self, field: str, key: str, value: Any, image: int | None) -> None:
        old = getattr(self._state.images[image := self._id(image)], field)
        new = {name: each for name, each in {**old, key: value}.items() if each is not None}
        if new != old:
            self._commit(None, SetImage(image, {field: new}))

    def _store(self, path: Path, content: bytes) -> Path:
        self.check_writable()
        write_atomically(path, content)
        return path


def file_name(name: str) -> str:
    """One that every system accepts. Different names stay different: markers are called `ESR1|ER-alpha`."""
    plain = re.sub(r"[^\w +.-]|^[. ]|[. ]$", "_", name)[-60:]
    if plain == name and not re.match(r"(con|prn|aux|nul|com\d|lpt\d)?(\.|$)", name, re.IGNORECASE):
        return name
    return f"{zlib.crc32(name.encode('utf-8', 'replace')):08x} {plain}".rstrip()
