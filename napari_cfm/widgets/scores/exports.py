"""Saving a score's figures and its cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from qtpy.QtWidgets import QWidget

from napari_cfm.base.progress import Progress
from napari_cfm.slides.open import image_stem
from napari_cfm.spatial.cell_statistics import Measure, write_measures
from napari_cfm.widgets.cells.counts_view import TABLES
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.parts import Button, Label, column, listen, row
from napari_cfm.widgets.regions.controller import Regions
from napari_cfm.widgets.shell.jobs import JobBar
from napari_cfm.widgets.shell.session import Session

Figures = Callable[[], tuple[Sequence[Measure], Sequence[str]]]
"""Gives the measures and their warnings."""


class Exports(QWidget):
    """`figures` and `writer` are called at the click; what they give runs off the main thread."""

    def __init__(
        self,
        session: Session,
        figures: Callable[[], Figures],
        writer: Callable[[], Callable[[Path], None]],
        objects: str = "cells",
        area: Callable[[], str] | None = None,
    ) -> None:
        super().__init__()
        self._session, self._figures, self._writer, self._objects = session, figures, writer, objects
        self._area = area or (lambda: session.service(Regions).area_name)
        self.bar, self.saved = JobBar(session), Label(tone="hint")
        buttons = row(
            Button("Export figures…", self._save_figures), Button(f"Export {objects}…", self._save_objects)
        )
        column(buttons, self.bar, self.saved, on=self)
        listen(self, session.slide_changed, partial(self.saved.say, ""))

    def _save_figures(self) -> None:
        figures, area, slide = self._figures(), self._area(), self._session.slide
        assert slide is not None

        def write(path: Path) -> None:
            measures, warnings = figures()
            write_measures(path, measures, slide.name, area, "model-labelled", warnings)

        self._save("scores.csv", TABLES, write)

    def _save_objects(self) -> None:
        if self._objects == "cells":
            self._save("scored cells.csv", f"{TABLES};;For QuPath (*.geojson)", self._writer())
        else:
            self._save(f"{self._objects}.geojson", "For QuPath (*.geojson)", self._writer())

    def _save(self, ending: str, kinds: str, write: Callable[[Path], None]) -> None:
        assert self._session.slide is not None
        if path := dialogs.save_file("Export", f"{image_stem(self._session.slide.name)}.{ending}", kinds):

            def work(progress: Progress) -> str:
                write(path)
                return f"Saved {path.name}."

            self.bar.run("Saving", work, self.saved.say, for_image=False)
