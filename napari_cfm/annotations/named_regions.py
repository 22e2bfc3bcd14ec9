"""Regions with names, to analyse by themselves or to leave out."""

from collections.abc import Iterable, Sequence
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from napari_cfm.annotations.regions import as_polygons, covered_area, outline_of
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window

MAX_REGIONS = 2000
WHOLE_IMAGE, ALL_REGIONS = "Whole image", "All regions"
_Coordinate = Annotated[float, Field(ge=-1e8, le=1e8)]


class NamedRegion(BaseModel):
    model_config = ConfigDict(frozen=True)

    name: str = Field(min_length=1, max_length=120)
    outline: tuple[tuple[_Coordinate, _Coordinate], ...] = Field(min_length=3)
    """(x, y) corners."""
    is_excluded: bool = False

    @classmethod
    def around(cls, name: str, polygon: np.ndarray, is_excluded: bool = False) -> "NamedRegion":
        return cls(name=name, outline=np.round(polygon[:, ::-1], 2).tolist(), is_excluded=is_excluded)

    @property
    def polygon(self) -> np.ndarray:
        """(k, 2) rows and columns."""
        return np.array(self.outline)[:, ::-1]


def free_name(wanted: str, taken: Iterable[str]) -> str:
    """`wanted`, or with the first number after it that makes it differ from all others."""
    used = {name.casefold() for name in (*taken, WHOLE_IMAGE, ALL_REGIONS)}
    names = (wanted if number == 1 else f"{wanted} {number}" for number in range(1, len(used) + 2))
    return next(name for name in names if name.casefold() not in used)


def excluded_polygons(regions: Sequence[NamedRegion]) -> list[np.ndarray]:
    return [each.polygon for each in regions if each.is_excluded]


def exclusions_text(regions: Sequence[NamedRegion]) -> str:
    names = [each.name for each in regions if each.is_excluded]
    listed = ", ".join(names[:5]) + (" and others" if len(names) > 5 else "")
    return f"The figures omit the regions that you left out ({listed})." if names else ""


def area_polygons(
    regions: Sequence[NamedRegion], area: str | Window, image_shape: tuple[int, int]
) -> list[np.ndarray]:
    """What an analysis takes as its `regions` for an area, less the excluded ones. Empty means everything.

    The area is a region's name, `ALL_REGIONS`, `WHOLE_IMAGE` or a window.
    """
    excluded = excluded_polygons(regions)
    if area == WHOLE_IMAGE and not excluded:
        return []
    if isinstance(area, Window) or area == WHOLE_IMAGE:
        included = [outline_of(area if isinstance(area, Window) else Window.whole(image_shape))]
    else:
        included = [
            each.polygon for each in regions if not each.is_excluded and area in (ALL_REGIONS, each.name)
        ]
    if not included:
        raise CfmError("There is no such region on this image. Draw one, or choose the whole image.")
    if not excluded:
        return included
    polygons = as_polygons(covered_area(included).difference(covered_area(excluded)))
    if not polygons:
        raise CfmError("All of this area lies in regions that are left out. Choose another.")
    return polygons
