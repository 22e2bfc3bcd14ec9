"""What the guidelines ask of single markers: where to look, which cells count, and the result."""

import re
from typing import Literal, NamedTuple

from napari_cfm.base.errors import CfmError
from napari_cfm.scores.grades import Grades

Compartment = Literal["nucleus", "cytoplasm", "membrane"]


class MarkerRule(NamedTuple):
    compartment: Compartment
    in_tumour_cells: bool
    is_all_or_none: bool = False
    """A cell that has the marker is about as dark as any; a paler one only lies beside such a cell."""


MARKERS = {
    "Ki67": MarkerRule("nucleus", True),
    "ER": MarkerRule("nucleus", True),
    "PR": MarkerRule("nucleus", True),
    "HER2": MarkerRule("membrane", True),
    "PD-L1": MarkerRule("membrane", True),
    "CD3": MarkerRule("cytoplasm", False, True),  # a lymphocyte's membrane lies on its nucleus
    "CD8": MarkerRule("cytoplasm", False, True),
}
_ALIASES = {"mib1": "Ki67", "pgr": "PR", "erbb2": "HER2", "cerbb2": "HER2", "her2neu": "HER2"}
_LIMITED_3_PLUS = 0.02  # fewer strong cells than this are as likely to be errors


def marker_named(text: str) -> str:
    """Its key in `MARKERS`, in any spelling; empty for none."""
    known = {_letters(name): name for name in MARKERS} | _ALIASES | {"": ""}
    if _letters(text) not in known:
        raise CfmError(
            f"{text!r} is not a marker with rules of its own. Choose from {', '.join(MARKERS)}, "
            "or leave it out."
        )
    return known[_letters(text)]


def her2_score(grades: Grades) -> str | None:
    """ASCO/CAP 2018 for breast, from the tumour cells' membranes.

    Each step needs more than a tenth of them.
    """
    if not grades.cells:
        return None
    if 10 * grades.strong > grades.cells:
        return "3+"
    if 10 * (grades.moderate + grades.strong) > grades.cells or grades.strong >= max(
        _LIMITED_3_PLUS * grades.cells, 5
    ):
        return "2+"
    return "1+" if 10 * grades.positive > grades.cells else "0"


def her2_doubt(grades: Grades) -> str:
    """A remark if a share that decides the score lies between a twentieth and three twentieths."""
    steps = {
        "2+ and 3+": grades.strong,
        "1+ and 2+": grades.moderate + grades.strong,
        "0 and 1+": grades.positive,
    }
    for between, count in steps.items():
        if 20 * count > 3 * grades.cells:
            break
        if 20 * count > grades.cells:
            share = count / grades.cells
            return f"HER2 is near the 10% limit between {between}, with {share:.0%}. Judge it by eye."
    return ""


def er_category(grades: Grades) -> str | None:
    """ASCO/CAP 2020: under 1% of the tumour's nuclei is negative, and 1% to 10% is low positive."""
    if not grades.cells:
        return None
    if 100 * grades.positive < grades.cells:
        return "negative"
    return "low positive" if 10 * grades.positive <= grades.cells else "positive"


def _letters(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower())
