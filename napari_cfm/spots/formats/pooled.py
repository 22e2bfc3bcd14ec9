"""Files that hold the spots of several sections, of which only one lies on the image."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.tables import column_key
from napari_cfm.cohort.patients import examples

ALL_SECTIONS = "all"
"""For samples that share one slide, as the cores of a tissue microarray do."""
_KINDS = ("library", "section", "slide", "slice", "sample", "batch", "image", "capturearea")
_COLUMNS = {kind + ending for kind in _KINDS for ending in ("", "id", "name", "key")} | {"origident"}


class SeveralSections(CfmError):
    """The user has to choose one of `names`."""

    def __init__(self, message: str, names: list[str]) -> None:
        super().__init__(message)
        self.names = names


def names_sections(column: str) -> bool:
    return column_key(column) in _COLUMNS


def section_rows(
    path: Path, columns: Mapping[str, list[str]], count: int, wanted: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which of `count` spots are of the wanted section, by the columns that name sections; and a note."""
    labels, used = [""] * count, list[str]()
    for name in sorted(columns, key=lambda name: -len(set(columns[name]))):
        pairs = zip(labels, columns[name], strict=True)
        finer = [f"{label} / {own}" if label else own or "unnamed" for label, own in pairs]
        if len(set(labels)) < len(set(finer)) < count:  # a name for every spot is no section's
            labels, used = finer, [*used, name]
    if not used or (wanted == ALL_SECTIONS and wanted not in labels):
        return np.ones(count, bool), ()
    names = sorted(set(labels))
    meant = [wanted] if wanted in names else [name for name in names if name.casefold() == wanted.casefold()]
    if len(meant) != 1:
        raise SeveralSections(
            f"{path}: it holds {len(names)} sections under {' and '.join(used)} ({examples(names, count=12)})"
            f"{f', but no {wanted!r}' if wanted else ''}. Choose this image's, or {ALL_SECTIONS!r} if they "
            "share its slide (--section, or a manifest's column section).",
            names,
        )
    return np.array(labels, object) == meant[0], (f"{path.name}: these are the spots of {meant[0]}.",)
