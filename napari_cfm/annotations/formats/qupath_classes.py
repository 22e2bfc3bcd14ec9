"""The names of classes that mean something to QuPath."""

import re
from typing import Any

IGNORE = {"name": "Ignore*", "color": [180, 180, 180]}
OUR_SPELLING = "napari-cfm class"
"""The key in an object's metadata that keeps a name which had to be changed for QuPath."""
_SIGN = re.compile(r"(?:^|(?<=:))\s*(positive|negative)$", re.IGNORECASE)


def class_properties(name: str, colour: str) -> dict[str, Any]:
    """QuPath's percentages and H-scores count only `Positive`, `Negative` and `1+` to `3+`, spelt so."""
    theirs = _SIGN.sub(lambda sign: sign[0].title(), name)
    classification = {"name": theirs, "color": list(bytes.fromhex(colour[1:]))}
    return {"classification": classification} | ({"metadata": {OUR_SPELLING: name}} if theirs != name else {})


def is_ignored(name: str) -> bool:
    """A star marks the classes that are not measured. `Region*` has one, but marks where to analyse."""
    return name.rstrip().endswith("*") and name.rpartition(":")[2].strip().casefold() != "region*"
