"""Named regions in other tools' files."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from napari_cfm.annotations.exchange import read_annotations, write_areas
from napari_cfm.annotations.named_regions import NamedRegion
from napari_cfm.base.errors import CfmError

if TYPE_CHECKING:
    from napari_cfm.slides.slide import Slide

NamedPolygons = list[tuple[str, np.ndarray]]

log = logging.getLogger(__name__)


def read_regions(
    path: Path, slide: "Slide", warn: Callable[[str], object] = log.warning
) -> tuple[NamedPolygons, NamedPolygons]:
    """Those to analyse, and those to leave out."""
    found = read_annotations(path, slide, wants_areas=True)
    outlines = [((each.title or each.name).rstrip("*"), each.polygon, False) for each in found.outlines]
    outlines += [(each.title or each.name or "Left out", each.polygon, True) for each in found.excluded]
    if not outlines:
        raise CfmError(
            f"{path.name}: it holds no areas, only cells or lines. Cells are imported under Teach."
        )
    if astray := sum(
        bool(((each < 0).all(axis=0) | (each > slide.shape).all(axis=0)).any()) for _, each, _ in outlines
    ):
        raise CfmError(
            f"{path.name}: {astray:,} of its areas lie beyond {slide.name}. "
            "Check that it is this image's file."
        )
    for note in found.notes:
        warn(note.replace(str(path), path.name))
    included, excluded = ([each[:2] for each in outlines if each[2] == wanted] for wanted in (False, True))
    return included, excluded


def write_regions(path: Path, regions: Sequence[NamedRegion]) -> None:
    write_areas(
        path,
        [(each.name.rstrip("*"), each.polygon) for each in regions if not each.is_excluded],
        [(each.name, each.polygon) for each in regions if each.is_excluded],
    )
