"""One table of a project's images and regions: analysing them all, and measuring what is kept."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from napari_cfm.results.cells import find_along, found_cells
from napari_cfm.results.kinds import CELLS, CHANNELS, IHC_SCORE, ScoredIhc
from napari_cfm.results.records import ImageRecord, suited_finder
from napari_cfm.results.stamps import Stamp, out_of_date
from napari_cfm.results.store import Kept, ResultKind, ResultStore
from napari_cfm.annotations.corrections import sources_text
from napari_cfm.annotations.named_regions import WHOLE_IMAGE, area_polygons, exclusions_text
from napari_cfm.annotations.nuclei import NUCLEUS, Nuclei
from napari_cfm.annotations.regions import shared_polygons
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import write_atomically
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.heatmaps.compute import HeatmapRun
from napari_cfm.heatmaps.heatmap import Heatmap
from napari_cfm.models.model import Model
from napari_cfm.project.attachments import USES_STARTER
from napari_cfm.scores.ihc import measure_ihc
from napari_cfm.scores.phenotypes import measure_channels
from napari_cfm.scores.tumour import CAVEAT, shows_tumour, tumour_areas
from napari_cfm.slides.options import ASSUMED_MPP, MODALITY_NAMES
from napari_cfm.slides.slide import Slide
from napari_cfm.spatial.cell_statistics import Measure, nuclei_statistics
from napari_cfm.tissue.finding import tissue_of

Row = dict[str, Any]
TEXT_COLUMNS = ("Image", "Region", "Patient", "Stain", "Cells are", "Model", "Limits", "Notes")
_ROWS_FILE = "table.json"


def analyse_all(
    records: Sequence[ImageRecord], models: Sequence[Model], progress: Progress = silent
) -> Iterator[tuple[int, list[Row]]]:
    """Each image's index and rows, in turn. What is kept and up to date is not done again, so it resumes.

    An image that cannot be analysed gets a row that says why.
    """
    for index, record in enumerate(records):

        def report(done: float, message: str, index: int = index) -> None:
            progress(
                (index + done) / len(records),
                f"{index + 1} of {len(records)}, {records[index].case.name}: {message}",
            )

        try:
            report(0, "Opening")
            record = replace(record, case=replace(record.case, slide=record.case.open()))
            problems = _bring_up_to_date(record, models, portion(report, 0, 0.85))
            yield index, _kept_rows(record, models, problems, portion(report, 0.85, 1))
        except CfmError as error:
            yield index, [_heading(record, WHOLE_IMAGE) | {"Notes": str(error)}]


def saved_rows(record: ImageRecord, models: Sequence[Model]) -> list[Row]:
    """Without opening the image: its rows as last worked out, with a note if anything has changed since."""
    if (saved := _saved(record)) is None:
        return []
    if saved["inputs"] == _inputs(record, models):
        return saved["rows"]
    return [
        row | {"Notes": f"Out of date: analyse again. {row.get('Notes', '')}".strip()}
        for row in saved["rows"]
    ]


def as_frame(rows: Sequence[Row]) -> pd.DataFrame:
    frame = pd.DataFrame(list(rows))
    texts = [name for name in TEXT_COLUMNS if name in frame]
    frame[texts] = frame[texts].fillna("").astype(object)
    numbers = [name for name in frame if name not in texts]
    frame[numbers] = frame[numbers].apply(pd.to_numeric, errors="coerce")
    return frame[[*texts[:2], *numbers, *texts[2:]]]


def measure_rows(
    record: ImageRecord, model: str, problems: Sequence[str] = (), progress: Progress = silent
) -> list[Row]:
    """For the whole image and each of its regions, from what is kept, with the user's corrections."""
    slide, found, score, phenotypes = (
        record.case.open(),
        record.kept_cells(),
        record.kept_score(),
        record.kept_phenotypes(),
    )
    cells = record.corrected(found).merged() if found else None
    tumour = tumour_areas(cells, slide) if cells and shows_tumour(cells, slide) else None
    notes = [*problems, *(found.notes if found else ()), *(score.notes if score else ())]
    if found and slide.mpp is None:
        notes.append(f"The pixel size is unknown: {ASSUMED_MPP:g} µm was assumed, and no areas are given.")
    limits = exclusions_text(record.regions), CAVEAT if tumour else ""
    areas = [WHOLE_IMAGE, *(each.name for each in record.regions if not each.is_excluded)]
    rows = []
    for done, area in enumerate(areas):
        progress(done / len(areas), "Measuring")
        row = _heading(record, area) | {"Stain": MODALITY_NAMES[slide.modality]}
        row |= {"Model": model, "Limits": " ".join(filter(None, limits))}
        try:
            polygons = area_polygons(record.regions, area, slide.shape)
            searched = shared_polygons(polygons, found.searched if found else ())
            measures = [] if cells is None else _cell_measures(cells, slide, searched, row)
            measures += tumour.measures(searched) if tumour else []
            measures += score.within(polygons).measures() if score else []
            measures += phenotypes.within(polygons).measures(slide) if phenotypes else []
            row |= {each.heading: each.value for each in measures} | {"Notes": " ".join(dict.fromkeys(notes))}
        except CfmError as error:
            row["Notes"] = str(error)
        rows.append(row)
    return rows


def _cell_measures(cells: Nuclei, slide: Slide, regions: list[np.ndarray], row: Row) -> list[Measure]:
    statistics = nuclei_statistics(cells, slide, regions)
    row["Cells are"] = sources_text(cells[statistics.was_counted])
    if set(cells.names) == {NUCLEUS}:
        return [each for each in statistics.measures() if not each.name.endswith(NUCLEUS)]
    return statistics.measures()


def _heading(record: ImageRecord, area: str) -> Row:
    case = record.case
    return {"Image": case.name, "Region": area, "Patient": case.patient if case.has_patient else ""}


def _bring_up_to_date(record: ImageRecord, models: Sequence[Model], progress: Progress) -> list[str]:
    """Returns what could not be done."""
    slide, store, uses_starter = record.case.open(), record.store, bool(record.data.get(USES_STARTER))
    assert store is not None
    tissue_of(slide, portion(progress, 0, 0.05))
    finder = suited_finder(models, slide.modality, uses_starter)
    regions = area_polygons(record.regions, WHOLE_IMAGE, slide.shape)
    mapped = {kept.value.target: kept for kept in store.heatmaps()[0]}
    for model in record.suited(models, slide.modality):
        run, stamp = HeatmapRun([model], slide, regions=regions), Stamp.of(slide, model)
        if not all(_stands_for(mapped.get(target), wanted, stamp) for target, wanted in run.heatmaps.items()):
            find_along(run, slide, finder if model is finder else None)
            for _ in run.fill(portion(progress, 0.05, 0.6)):
                pass
            for heatmap in run.finished().values():
                store.save_heatmap(Kept(heatmap, Stamp.of(slide, model)))
    kept = _loaded(store, CELLS)
    if kept is None or kept.stamp != Stamp.of(slide, finder) or kept.value.searched:
        store.save(CELLS, found_cells(slide, finder, progress=portion(progress, 0.6, 0.8)))
    try:
        return _score(slide, store, finder, portion(progress, 0.8, 1))
    except CfmError as error:
        store.forget(CHANNELS if slide.is_fluorescence else IHC_SCORE)
        return [str(error)]


def _stands_for(kept: Kept[Heatmap] | None, wanted: Heatmap, stamp: Stamp) -> bool:
    if kept is None or kept.stamp != stamp:
        return False
    is_whole = not kept.value.has_gaps and kept.value.extent.shape == wanted.image_shape
    return is_whole or kept.value.inputs == wanted.inputs


def _score(slide: Slide, store: ResultStore, finder: Model | None, progress: Progress) -> list[str]:
    if slide.is_fluorescence:
        if (channels := _loaded(store, CHANNELS)) is None or channels.stamp != Stamp.of(slide):
            store.save(CHANNELS, Kept(measure_channels(slide, progress), Stamp.of(slide)))
        return []
    kept = _loaded(store, IHC_SCORE)
    if kept is not None and kept.value.section:
        stale = out_of_date(
            "The section's score is", kept.stamp.changes_in(Stamp.of(slide, kept.stamp.model))
        )
        return [f"The score is that of {kept.value.section}. {stale}".strip()]
    if slide.modality == "hdab":
        counts_all = kept is not None and kept.value.measured.is_cancer is None
        cancer = finder if finder and "cancer" in finder.card.targets and not counts_all else None
        if kept is None or kept.stamp != Stamp.of(slide, cancer):
            measured = measure_ihc(slide, cancer, progress=progress, is_negative=kept is not None)
            store.save(IHC_SCORE, Kept(ScoredIhc(measured), Stamp.of(slide, cancer)))
    return []


def _loaded(store: ResultStore, kind: ResultKind[Any]) -> Kept[Any] | None:
    with suppress(CfmError):  # a damaged result is made again
        return store.load(kind)
    return None


def _kept_rows(
    record: ImageRecord, models: Sequence[Model], problems: list[str], progress: Progress
) -> list[Row]:
    assert record.store is not None
    inputs, saved = _inputs(record, models), _saved(record)
    if saved is not None and saved["inputs"] == inputs:
        return saved["rows"]
    finder = suited_finder(models, record.case.open().modality, bool(record.data.get(USES_STARTER)))
    rows = measure_rows(record, finder.card.title if finder else "", problems, progress)
    write_atomically(
        record.store.folder / _ROWS_FILE, json.dumps({"version": 1, "inputs": inputs, "rows": rows})
    )
    return rows


def _saved(record: ImageRecord) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads((record.store.folder / _ROWS_FILE).read_bytes()) if record.store else {}
        if saved["version"] == 1 and saved["inputs"] and all(isinstance(row, dict) for row in saved["rows"]):
            return saved
    return None


def _inputs(record: ImageRecord, models: Sequence[Model]) -> str:
    """A digest of everything that the rows depend on."""
    assert record.store is not None
    case, paths = (
        record.case,
        (record.store.folder / f"{kind.name}.npz" for kind in (CELLS, IHC_SCORE, CHANNELS)),
    )
    results = [(path.name, path.stat().st_size, path.stat().st_mtime_ns) for path in paths if path.exists()]
    about = (
        case.name,
        case.patient,
        case.options,
        [each.model_dump() for each in record.regions],
        record.data,
        results,
    )
    digest = hashlib.sha256(
        json.dumps([about, sorted(model.identity for model in models)], sort_keys=True, default=str).encode()
    )
    for array in (
        case.cells.positions,
        case.cells.classes,
        case.unclassified,
        record.rejected,
        record.regraded,
    ):
        digest.update(array.tobytes())
    return digest.hexdigest()
