"""An image's named regions, and the user's corrections to what was found on it. Each edit can be undone."""

from collections.abc import Iterable

import numpy as np

from napari_cfm.annotations.classes import tidy_name
from napari_cfm.annotations.named_regions import MAX_REGIONS, NamedRegion, free_name
from napari_cfm.base.errors import CfmError
from napari_cfm.project.attachments import Attachments
from napari_cfm.project.state import SetImage

_LONGEST_NAME = 100


class Corrections(Attachments):
    def named_regions(self, image: int | None = None) -> tuple[NamedRegion, ...]:
        return self._state.images[self._id(image)].named_regions

    def add_named_regions(
        self, outlines: Iterable[tuple[str, np.ndarray]], is_excluded: bool = False, image: int | None = None
    ) -> list[str]:
        """Names that are taken get a number, and outlines that are there are skipped.

        Returns the new names.
        """
        regions = list(old := self.named_regions(image))
        for name, polygon in outlines:
            name = free_name(tidy_name(name)[:_LONGEST_NAME] or "Region", [each.name for each in regions])
            region = NamedRegion.around(name, polygon, is_excluded)
            if all(each.outline != region.outline for each in old):
                regions.append(region)
            if len(regions) > MAX_REGIONS:
                raise CfmError(
                    f"An image can have {MAX_REGIONS:,} regions at most. Merge some, or leave them out."
                )
        self._set_regions("add regions", regions, image)
        return [each.name for each in regions[len(old) :]]

    def change_named_region(
        self,
        name: str,
        new_name: str | None = None,
        is_excluded: bool | None = None,
        image: int | None = None,
    ) -> None:
        regions = {each.name: each for each in self.named_regions(image)}
        old = regions[name]
        wanted = free_name(tidy_name(new_name or "")[:_LONGEST_NAME] or name, set(regions) - {name})
        regions[name] = old.model_copy(
            update={"name": wanted, "is_excluded": old.is_excluded if is_excluded is None else is_excluded}
        )
        self._set_regions(f"change the region {name}", regions.values(), image)

    def reshape_named_region(self, name: str, polygon: np.ndarray, image: int | None = None) -> None:
        regions = [
            NamedRegion.around(name, polygon, each.is_excluded) if each.name == name else each
            for each in self.named_regions(image)
        ]
        self._set_regions(f"reshape the region {name}", regions, image)

    def remove_named_regions(self, names: Iterable[str], image: int | None = None) -> None:
        gone = set(names)
        self._set_regions(
            "delete regions", [each for each in self.named_regions(image) if each.name not in gone], image
        )

    def rejected(self, image: int | None = None) -> np.ndarray:
        """(k, 2) rows and columns."""
        return np.reshape(self._state.images[self._id(image)].rejected, (-1, 2))[:, ::-1]

    def reject_cell(self, position: np.ndarray, image: int | None = None) -> None:
        entry = self._state.images[self._id(image)]
        self._commit(
            "reject a cell",
            SetImage(entry.id, {"rejected": [*entry.rejected, np.round(position[::-1], 1).tolist()]}),
        )

    def regraded(self, image: int | None = None) -> np.ndarray:
        """(k, 3) rows, columns and grades, the latest last."""
        return np.reshape(self._state.images[self._id(image)].regraded, (-1, 3))[:, [1, 0, 2]]

    def regrade_cell(self, position: np.ndarray, grade: int, image: int | None = None) -> None:
        """A grade of -1 removes it from the scores."""
        entry, place = self._state.images[self._id(image)], tuple(np.round(position[::-1], 1).tolist())
        others = [each for each in entry.regraded if each[:2] != place]
        title = "remove a scored cell" if grade < 0 else "regrade a cell"
        self._commit(title, SetImage(entry.id, {"regraded": [*others, (*place, grade)]}))

    def set_regraded(self, regraded: np.ndarray, image: int | None = None, undoable: bool = True) -> None:
        listed = [(round(x, 1), round(y, 1), int(grade)) for y, x, grade in regraded.tolist()]
        title = "drop the last section's corrected grades" if undoable else None
        self._commit(title, SetImage(self._id(image), {"regraded": listed}))

    def _set_regions(self, title: str, regions: Iterable[NamedRegion], image: int | None) -> None:
        if (new := tuple(regions)) != self.named_regions(image):
            self._commit(
                title, SetImage(self._id(image), {"named_regions": [each.model_dump() for each in new]})
            )
