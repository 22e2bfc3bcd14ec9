"""The panel's steps without a window, on the synthetic samples."""

from pathlib import Path

from napari_cfm.annotations.exchange import write_cells
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.cohort.training import train_from_table
from napari_cfm.heatmaps.files import heatmap_name, write_heatmap
from napari_cfm.models.cell.live import LiveLearner
from napari_cfm.models.cell.starter import starter_model
from napari_cfm.models.store import save_model
from napari_cfm.models.training import refine
from napari_cfm.project.cases import Case
from napari_cfm.project.reading import read_cases
from napari_cfm.quadrats.comparison import QuadratSize
from napari_cfm.report.case import case_chapters
from napari_cfm.report.document import write_report
from napari_cfm.report.findings import Findings
from napari_cfm.results.image import ImageResults
from napari_cfm.results.records import ImageRecord
from napari_cfm.results.shelf import Shelf
from napari_cfm.samples.synthetic_set import MARKER, synthetic_set
from napari_cfm.sections.saved import SavedSection
from napari_cfm.slides.open import open_slide

REPORT_NAME = "report.html"
_MARKED_PATIENTS = 5


def run_demo(out: Path, progress: Progress = silent) -> Findings:
    """Train on the synthetic cohort, apply the models to a section that is new to them, and write it all."""
    files = synthetic_set(portion(progress, 0, 0.05))
    cases, slide = read_cases(files.manifest), open_slide(files.he)
    cell_model = refine(LiveLearner(starter_model()), cases[:_MARKED_PATIENTS], portion(progress, 0.05, 0.25))
    marker_model = train_from_table(cases, files.markers, MARKER, progress=portion(progress, 0.25, 0.5))
    record = ImageRecord(Case(slide=slide), sections={"ihc": SavedSection(files.ihc)})
    image = ImageResults(record, Shelf.of([cell_model, marker_model])).analyse(
        progress=portion(progress, 0.5, 0.7)
    )
    found = Findings(
        image, warnings=["The tissue and the patients are synthetic. Real tissue is much harder."]
    )
    found.complete()
    found.test(QuadratSize(), progress=portion(progress, 0.7, 0.8))
    save_model(cell_model, out / "cells.cfm")
    save_model(marker_model, out / "marker.cfm")
    assert image.nuclei is not None
    write_cells(out / "he.cells.csv", image.nuclei.cells)
    for target, heatmap in found.heatmaps.items():
        write_heatmap(out / heatmap_name(slide.name, target), heatmap)
    chapters = case_chapters(found)
    write_report(
        out / REPORT_NAME,
        "Demo on synthetic tissue",
        chapters,
        export_to=out,
        progress=portion(progress, 0.8, 1),
    )
    return found
