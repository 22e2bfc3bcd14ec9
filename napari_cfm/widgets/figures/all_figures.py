"""Every figure of the chosen region, and the tumour's areas that some of them rest on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from napari_cfm.base.progress import Progress
from napari_cfm.renderings.overlays import mask_rendering
from napari_cfm.renderings.pictures import Rendering
from napari_cfm.results.figures import Figure
from napari_cfm.widgets.common.jobs import Refresher, Work
from napari_cfm.widgets.common.parts import Label, Pane, TextTable, column
from napari_cfm.widgets.common.rendering_layer import Overlay
from napari_cfm.widgets.controllers.regions import Regions
from napari_cfm.widgets.controllers.results import Results


class AllFigures(Pane):
    def __init__(self, results: Results, regions: Regions) -> None:
        super().__init__()
        self._results, self._regions = results, regions
        self.table, self.caveats, self.overlay = (
            TextTable(),
            Label(tone="caveat"),
            Overlay(results.session, "scores"),
        )
        column(self.table, self.caveats, on=self)
        self._reader = Refresher(results.session, self._prepare, self._show, pause_ms=200)
        self.follow(results.changed, regions.changed)

    def refresh(self) -> None:
        self.table.setEnabled(False)
        self._reader.request()

    def hideEvent(self, event: Any) -> None:
        if not self._results.session.closed:
            self._reader.cancel()
            self.overlay.show(None)

    def _prepare(self) -> Work | None:
        if (image := self._results.image) is None:
            self._show(([], None))
            return None
        area = self._regions.area

        def work(_: Progress) -> tuple[Sequence[Figure], Rendering | None]:
            figures = image.row(area).figures
            if not figures or not image.shows_tumour:
                return figures, None
            return figures, mask_rendering(
                "tumour", image.tumour.masks(), image.tumour.downsample, image.slide.shape
            )

        return work

    def _show(self, found: tuple[Sequence[Figure], Rendering | None]) -> None:
        figures, areas = found
        self.table.show_rows(
            [[each.name + " (out of date)" * bool(each.out_of_date), each.text] for each in figures]
        )
        self.table.setEnabled(not self._reader.is_waiting)
        said = {caveat for each in figures[:3] for caveat in each.caveats}
        self.caveats.say(
            " ".join(
                dict.fromkeys(caveat for each in figures for caveat in each.caveats if caveat not in said)
            )
        )
        self.overlay.show(areas)
