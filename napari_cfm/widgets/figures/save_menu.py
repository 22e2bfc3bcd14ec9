"""Everything that can be saved of the open image."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from napari_cfm.annotations.exchange import write_areas
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.base.table_writing import write_table
from napari_cfm.heatmaps.files import heatmap_name, write_heatmap
from napari_cfm.renderings.pictures import heatmap_rendering, slide_rendering
from napari_cfm.results.image import ImageResults
from napari_cfm.results.table import table_of
from napari_cfm.slides.open import image_stem
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.parts import Entries, MenuButton
from napari_cfm.widgets.controllers.heatmap_layers import HeatmapLayers
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.saving import CELL_FILES, TABLES, report_entries, save_as, save_to


class SaveMenu(MenuButton):
    def __init__(self, results: Results, regions: Regions, heatmaps: HeatmapLayers) -> None:
        super().__init__("Save", self._entries_now)
        self._session, self._results, self._regions, self._heatmaps = (
            results.session,
            results,
            regions,
            heatmaps,
        )

    def _entries_now(self) -> Entries:
        if (image := self._results.image) is None:
            return {"Open an image first": None}
        save, area, stem = partial(save_as, self._session), self._regions.area, image_stem(image.name)
        has_maps = bool(self._session.heatmaps)
        return report_entries(self._session, stem, self._gatherer) | {
            "Figures…": partial(
                save,
                f"{stem}.figures.xlsx",
                TABLES,
                lambda path, progress: write_table(path, table_of([image], False, progress)),
            ),
            "Cells, as a table or for QuPath…": partial(
                save, f"{stem}.cells.csv", CELL_FILES, lambda path, _: image.write_cells(path, area)
            ),
            "The tumour's areas, for QuPath…": partial(
                save, f"{stem}.areas.geojson", "For QuPath (*.geojson)", partial(_write_tumour, image)
            ),
            "Heatmaps, for QuPath or Fiji…": self._save_heatmaps if has_maps else None,
            "The heatmap as a picture…": self._save_picture if has_maps else None,
        }

    def _gatherer(self) -> Callable[[Progress], list[Any]]:
        from napari_cfm.report.case import case_chapters
        from napari_cfm.report.findings import Findings

        found = Findings(self._results.require(), self._heatmaps.state.style, dict(self._session.heatmaps))

        def gather(progress: Progress) -> list[Any]:
            found.complete(progress)
            return case_chapters(found)

        return gather

    def _save_heatmaps(self) -> None:
        if (folder := dialogs.folder("Save the heatmaps in")) is None:
            return
        name = self._results.require().slide.name
        files = {folder / heatmap_name(name, target): each for target, each in self._session.heatmaps.items()}

        def write(_: Path, progress: Progress) -> None:
            for done, (path, heatmap) in enumerate(files.items()):
                write_heatmap(path, heatmap, portion(progress, done / len(files), (done + 1) / len(files)))

        there = [path.name for path in files if path.exists()]
        if not there or dialogs.confirm(f"Replace {', '.join(there)}?", "Replace"):
            save_to(self._session, folder, write)

    def _save_picture(self) -> None:
        from napari_cfm.report.case import picture_of
        from napari_cfm.report.figures import pictures_figure, save_figure

        slide, heatmaps = self._results.require().slide, self._session.heatmaps
        targets = [name for name in self._heatmaps.shown if name in heatmaps] or list(heatmaps)
        maps = [heatmap_rendering(slide, heatmaps[name], self._heatmaps.colours_of(name)) for name in targets]

        def write(path: Path, progress: Progress) -> None:
            slide.build_overview(progress)
            save_figure(
                pictures_figure([picture_of(each, slide.mpp) for each in (slide_rendering(slide), *maps)]),
                path,
            )

        save_as(self._session, f"{image_stem(slide.name)}.png", "Pictures (*.png *.svg)", write)


def _write_tumour(image: ImageResults, path: Path, _: Progress) -> None:
    if not image.shows_tumour:
        raise CfmError(
            f"{image.name}: has no tumour areas. "
            "They need an analysed H&E with cancer cells and a pixel size."
        )
    write_areas(path, image.tumour.outlines())
