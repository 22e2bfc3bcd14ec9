"""Which marker an IHC section shows, so that sections of different ones are not learnt as one."""

import re
from collections import Counter
from collections.abc import Sequence

from napari_cfm.base.errors import CfmError
from napari_cfm.project.project import Project

MARKER = "marker"
"""A manifest's column, and a key of an image's data."""
_UNNAMED = "IHC"
_IN_A_NAME = re.compile(
    r"(?<![a-z0-9])(ki-?67|mib-?1|her-?2|er|pr|pgr|pd-?l?-?1|p(?:16|40|53|63)|cd-?\d{1,3}|ck-?\d{1,2}|pan-?ck|"
    r"msh-?[26]|mlh-?1|pms-?2|ttf-?1|gata-?3|sox-?10|s-?100|sma|e-?cad(?:herin)?|vimentin)(?![a-z0-9])",
    re.IGNORECASE,
)
_SAME = {"mib1": "ki67", "pgr": "pr", "erbb2": "her2", "ecad": "ecadherin"}


def marker_in(section_name: str, image_name: str) -> str:
    """The one usual marker that a file's name holds. What the H&E's holds too, as "P16" may, is a patient."""
    shared = set(map(_key, _IN_A_NAME.findall(image_name)))
    found = {_key(name): name for name in _IN_A_NAME.findall(section_name) if _key(name) not in shared}
    return next(iter(found.values())) if len(found) == 1 else ""


def marker_of(project: Project, image: int) -> str:
    """Of an image's IHC section: what the user said of this very file, or else what its name says."""
    if (path := project.linked_file("ihc", image)) is None:
        return ""
    said = project.image_data(MARKER, image)
    if isinstance(said, dict) and path.name in said:
        return str(said[path.name])
    return marker_in(path.name, project.image(image).name)


def name_marker(project: Project, image: int, marker: str) -> None:
    if (path := project.linked_file("ihc", image)) is not None and marker.strip() != marker_of(
        project, image
    ):
        project.set_image_data(MARKER, {path.name: marker.strip()}, image)


def of_one_marker(markers: Sequence[str], target: str) -> tuple[str, list[bool], list[str]]:
    """The model's name, which sections it learns from, and notes on that.

    A section of no known marker is used unless another is known to be of a different one than `target`.
    """
    keys, wanted = [_key(each) for each in markers], _key(target := target.strip())
    named = {key: markers[keys.index(key)] for key in dict.fromkeys(keys) if key}
    first = next(iter(named.values()), "")
    if len(set(keys)) == 1 or (len(named) == 1 and wanted in ("", *named)):
        notes = [f"Its sections are of {first}."] if first and wanted not in ("", *named) else []
        if named and "" in keys:
            notes.append(f"Sections of no stated marker were taken for {first}: {keys.count('')}.")
        return target or first or _UNNAMED, [True] * len(keys), notes
    counts = Counter(named.get(key, "not stated") for key in keys if key != wanted or not key)
    listed = ", ".join(f"{name} ({count})" for name, count in counts.items())
    if wanted not in named:
        raise CfmError(
            f"The IHC sections are not all of one marker: {listed}. Name the one to learn, and state each "
            f"section's under Its marker, or in the manifest's column {MARKER!r}."
        )
    return target, [key == wanted for key in keys], [f"Sections left out, by their marker: {listed}."]


def _key(name: str) -> str:
    letters = re.sub(r"[\s_.-]", "", name.casefold())
    return _SAME.get(letters, letters)
