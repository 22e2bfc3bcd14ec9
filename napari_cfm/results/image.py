"""The one object that answers for an image.

The panel, the table, the exports and the reports only show it.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel, ConfigDict, ValidationError

from napari_cfm.annotations.corrections import sources_of
from napari_cfm.annotations.named_regions import WHOLE_IMAGE
from napari_cfm.annotations.nucleus_files import measured, write_measured
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.results.analysing import bring_up_to_date
from napari_cfm.results.figures import Figure
from napari_cfm.results.kinds import IHC_SCORE
from napari_cfm.results.objects import Area, ImageObjects
from napari_cfm.results.tallying import figures_of
from napari_cfm.scores.ihc import COLOURS
from napari_cfm.sections.section import Section
from napari_cfm.sections.signals import MapSignal, signals_of
from napari_cfm.slides.options import MODALITY_NAMES

NOT_ANALYSED_NOTE = "Not analysed yet."
_ROWS_FILE = "figures.json"


class Row(BaseModel):
    """One area's figures, the headline first. `notes` say why others are missing.

    Only rows of one `kind` are pooled: the same stain, and for IHC in the same part of the cells.
    """

    model_config = ConfigDict(frozen=True)

    image: str
    region: str
    stain: str = ""
    kind: str = ""
    figures: tuple[Figure, ...] = ()
    notes: tuple[str, ...] = ()


class _SavedRows(BaseModel):
    digest: str
    rows: list[Row]


class ImageResults(ImageObjects):
    """An image's results under its project's recipe, as they were when it was asked for.

    A region is given by its name; without one, it is the whole image less what is left out.
    """

    def analyse(self, region: Area = WHOLE_IMAGE, *, progress: Progress = silent) -> "ImageResults":
        """Work out whatever is missing or out of date, keep it, and return the new results.

        For a region, only its cells and scores are worked out, and no heatmaps.
        """
        bring_up_to_date(self, region, progress=progress)
        return replace(self)

    def figures(self, region: Area = WHOLE_IMAGE) -> dict[str, Figure]:
        """By name, the headline figures first. There are none until the image is analysed."""
        self.polygons(region)
        return {each.name: each for each in figures_of(self, region)[0]}

    def row(self, area: Area = WHOLE_IMAGE, is_brief: bool = False) -> Row:
        figures, notes = figures_of(self, area, is_brief)
        if self.found is None and not figures:
            notes.append(NOT_ANALYSED_NOTE)
        name, stain = (
            area if isinstance(area, str) else "What was in view",
            MODALITY_NAMES[self.slide.modality],
        )
        score = self.score(area) if any(each.kind == IHC_SCORE.name for each in figures) else None
        kind = (
            f"{stain} {score.settings.marker} {score.compartment}" if score and self.slide.is_ihc else stain
        )
        return Row(
            image=self.name, region=name, stain=stain, kind=kind, figures=tuple(figures), notes=tuple(notes)
        )

    def rows(self, progress: Progress = silent) -> list[Row]:
        """For the whole image and each region.

        They are saved, so that a table opens no image that is unchanged.
        """
        if self.store.is_empty:
            return [Row(image=self.name, region=WHOLE_IMAGE, notes=(NOT_ANALYSED_NOTE,))]
        digest, rows = self.digest, []
        with suppress(ValidationError):
            if (saved := _SavedRows.model_validate_json(self.store.read_text(_ROWS_FILE))).digest == digest:
                return saved.rows
        areas = [WHOLE_IMAGE, *(each.name for each in self.record.regions if not each.is_excluded)]
        try:
            for done, area in enumerate(areas):
                progress(done / len(areas), "Measuring")
                rows.append(self.row(area))
        except CfmError as error:
            return [Row(image=self.name, region=WHOLE_IMAGE, notes=(str(error),))]
        with suppress(CfmError, ValueError):  # they can be worked out again
            self.store.write_text(_ROWS_FILE, _SavedRows(digest=digest, rows=rows).model_dump_json())
        return rows

    def write_cells(self, path: Path | str, region: Area = WHOLE_IMAGE) -> None:
        """Save the cells that the figures count, as a table or as GeoJSON.

        Those of an IHC have their grades, and those of fluorescence their phenotypes.
        """
        score, phenotypes = self.score(region) if self.slide.is_ihc else None, self.phenotypes(region)
        if score is not None:
            write_measured(Path(path), *score.labelled(), COLOURS)
        elif phenotypes is not None and self.cell_model is None:
            write_measured(Path(path), *phenotypes.labelled(), phenotypes.colours)
        elif self.nuclei is None:
            raise CfmError(f"{self.name}: has no cells to save yet. Analyse it first.")
        else:
            statistics = self.statistics(region)
            details = {**measured(statistics.cells), "source": sources_of(statistics.cells)}
            write_measured(Path(path), statistics.cells, details | statistics.cell_columns(), self.colours)

    def signals(
        self,
        heatmaps: Mapping[str, Heatmap],
        threshold: float = 0.0,
        sections: tuple[Section | None, Section | None] | None = None,
    ) -> dict[str, MapSignal]:
        """What a Quadrat test can compare on it.

        It opens its IHC and cytokeratin `sections` unless they are given.
        """
        phenotypes, members = self.phenotypes(), {}
        if phenotypes is not None:
            members = {
                name: phenotypes.measured.nuclei.positions[own] for name, own in phenotypes.members.items()
            }
        sections = sections or (self.section("ihc"), self.section("cytokeratin"))
        return signals_of(self.slide, heatmaps, *sections, self.record.case.cells, threshold, members)
