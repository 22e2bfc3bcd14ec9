"""Which region the figures are for, and the menu that makes and changes regions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from napari_cfm.annotations.region_files import read_regions, write_regions
from napari_cfm.base.progress import Progress
from napari_cfm.project.project import Project, counted
from napari_cfm.slides.open import image_stem
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import require_tissue
from napari_cfm.tissue.outlines import piece_outlines
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Entries, MenuButton
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.saving import save_as

Named = list[tuple[str, np.ndarray]]
_FILES = "Regions of other programs (*.geojson *.json *.xml *.ndpa *.roi *.zip *.gz);;All files (*)"


class RegionMenu(MenuButton):
    def __init__(self, results: Results, regions: Regions) -> None:
        super().__init__("Regions", self._entries_now)
        self._session, self._workspace, self._results, self._regions = (
            results.session,
            results.workspace,
            results,
            regions,
        )
        self._runner = Runner(results.session)

    def _entries_now(self) -> Entries:
        regions, region, edit = self._regions, self._regions.region, self._workspace.edit
        entries: Entries = {
            "Draw one to leave out": partial(regions.draw, "polygon", True),
            "Make each piece or core a region": self._from_pieces,
            "Import…": self._import,
            "Export…": self._export if regions.regions else None,
        }
        if region is None:
            return entries
        flip = partial(edit, Project.change_named_region, region.name, is_excluded=not region.is_excluded)
        own: Entries = {
            "Go there": regions.look_at_chosen,
            "Rename…": partial(self._rename, region.name),
            "Take it in again" if region.is_excluded else "Leave it out of all figures": flip,
            "Delete it": partial(edit, Project.remove_named_regions, [region.name]),
        }
        return own | entries

    def _rename(self, name: str) -> None:
        if (new := dialogs.text("The region's name:", name)) is not None:
            place = [each.name for each in self._regions.regions].index(name)
            self._workspace.edit(Project.change_named_region, name, new)
            self._regions.choose(self._regions.regions[place].name)

    def _export(self) -> None:
        image = self._results.require()
        name = f"{image_stem(image.name)}.regions.geojson"
        save_as(
            self._session,
            name,
            "For QuPath (*.geojson)",
            lambda path, _: write_regions(path, image.record.regions),
        )

    def _from_pieces(self) -> None:
        self._runner.run("Finding the pieces", partial(_pieces, self._results.require().slide), self._add)

    def _import(self) -> None:
        slide = self._results.require().slide
        if path := dialogs.open_file("Import regions", _FILES):
            notes: list[str] = []
            add = partial(self._add, notes=notes)
            self._runner.run(f"Reading {path.name}", lambda _: read_regions(path, slide, notes.append), add)

    def _add(self, found: tuple[Named, Named], notes: Sequence[str] = ()) -> None:
        project, image = self._workspace.project(), self._workspace.image
        names = project.add_named_regions(found[0], False, image) + project.add_named_regions(
            found[1], True, image
        )
        self._session.notify(" ".join([f"Added {counted(len(names), 'region')}.", *notes]))


def _pieces(slide: Slide, progress: Progress) -> tuple[Named, Named]:
    return list(piece_outlines(require_tissue(slide, progress)).items()), []
