"""The chapters of a cohort's report: its cases side by side, and the results of its statistics."""

import json
import math
from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

from napari_cfm.annotations.corrections import sources_text
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.tables import read_table
from napari_cfm.cohort.results import STORE, ScreenResults, load_results
from napari_cfm.models.model import Model
from napari_cfm.quadrats.comparison import QuadratSize
from napari_cfm.quadrats.display import statistics_text
from napari_cfm.renderings.pictures import papers_comparison
from napari_cfm.report.case import chance_warnings, command_blocks, model_blocks, picture_of
from napari_cfm.report.cells import all_figures_blocks
from napari_cfm.report.cohort_figures import cohort_figure, table_path
from napari_cfm.report.document import Block, Chapter, Illustration, ReportTable, Text
from napari_cfm.report.figures import pictures_figure
from napari_cfm.report.findings import Findings
from napari_cfm.report.paper_figures import ratios_figure
from napari_cfm.results.image import ImageResults
from napari_cfm.results.table import with_patients
from napari_cfm.sections.signals import IHC, PREDICTION

MAX_PICTURED = 100
_PICTURE_PX = 400
_ROWS_SHOWN = 25
_COLUMNS_SHOWN = 8
_TITLES = {
    "results": "Screen",
    "survival": "Survival",
    "gene_sets": "Gene sets",
    "localisation": "Where markers live",
    "marker_cells": "Which cells carry the marker",
}
_SCREEN_COLUMNS = {
    "feature": "Feature",
    "n": "Patients",
    "balanced_accuracy": "Balanced accuracy",
    "auc": "AUC",
    "p": "p",
    "q": "q",
    "significant": "Significant",
    "sites": "With sites apart",
}
_RATIOS = (
    "For each image with an IHC section: how much its marker lies on cancer, as predicted and as stained."
)
_RELEASED_COLUMNS = (
    "Count: all cells",
    "Tumour cell share",
    "Density: lymphocyte",
    "Positive",
    "H-score",
    "Allred score",
)


def cases_chapters(
    images: Iterable[ImageResults],
    count: int,
    size: QuadratSize,
    command: str = "",
    progress: Progress = silent,
) -> tuple[list[Chapter], list[str]]:
    """The chapters for `count` images, and why cases were left out: one bad image does not stop
    the others.
    """
    counts, tests, pictures, doubts, failures = [], [], list[Block](), [], []
    ratios, rows, cases, used = [], [], [], dict[str, Model]()
    for index, image in enumerate(images):
        cases.append(case := image.record.case)
        part = portion(progress, index / count, (index + 1) / count)
        part(0.0, case.name)
        try:
            found = Findings(image.analyse(progress=portion(part, 0, 0.7)))
            found.complete(portion(part, 0.7, 0.85))
            found.test(size, vary=False, progress=portion(part, 0.85, 1))
            pictures += [_strip(found)] if len(pictures) < MAX_PICTURED else []
        except CfmError as error:
            failures.append(str(error) if case.name in str(error) else f"{case.name}: {error}")
            continue
        finally:
            image.store.release()
        counts.append(_counts_row(found))
        rows.append((found.rows, image.record.patient))
        used |= {model.identity: model for model in found.models}
        tests += _test_rows(found)
        by_title = {each.title: each.result.ratio for each in found.comparisons}
        is_paired = found.marker and not found.is_marker_guessed
        if is_paired and not math.isnan(by_title.get(PREDICTION, math.nan) + by_title.get(IHC, math.nan)):
            ratios.append((f"{found.marker}, {case.name}", by_title[PREDICTION], by_title[IHC]))
        doubts += [[case.name, warning] for warning in found.warnings]
    patients = len({case.patient for case in cases})
    overview: list[Block] = [
        Text(f"Images: {len(counts):,} of {len(cases):,} analysed. Patients: {patients:,}.")
    ]
    overview += [Text(f"Left out: {failure}", "warning") for failure in failures]
    overview += chance_warnings(list(used.values()))
    overview += _table("cases", counts)
    overview += all_figures_blocks(with_patients(*zip(*rows, strict=True))) if rows else []
    if len(counts) > MAX_PICTURED:
        pictures.insert(0, Text(f"The first {MAX_PICTURED} cases are pictured.", "note"))
    unit = {"percent": "% of each image's width", "um": " µm", "px": " px"}[size.unit]
    settings = f"Quadrats of {size.value:g}{unit}, on tissue only. Heatmaps count above 0."
    caution = Text(
        "Each verdict stands for its own image, without a correction for the number of images.", "note"
    )
    plot = (
        [Illustration("ratios", ratios_figure(ratios), _RATIOS, is_tissue=False, is_numbered=False)]
        if ratios
        else []
    )
    return [
        Chapter("Cases", overview),
        Chapter("Co-localisation", [*_table("quadrat tests", tests), caution, *plot] if tests else []),
        Chapter(
            "Doubts", [ReportTable("doubts", ["Image", "Doubt"], doubts, is_numeric=False)] if doubts else []
        ),
        Chapter("Images and heatmaps", pictures),
        Chapter("Models", model_blocks(list(used.values()))),
        Chapter("Settings", [Text(settings), *command_blocks(command)]),
    ], failures


def _table(name: str, rows: list[dict[str, Any]]) -> list[Block]:
    header = list(dict.fromkeys(column for row in rows for column in row))
    values = [[row.get(column) for column in header] for row in rows]
    shown = [[_short(value) for value in row] for row in values]
    return [ReportTable(name, header, shown, full=(header, values))] if rows else []


def _short(value: Any) -> Any:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, list | tuple):
        return " ".join(map(str, value)) or "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}") if isinstance(value, float) else value


def _counts_row(found: Findings) -> dict[str, Any]:
    image, figures = found.image, found.whole.figures
    row: dict[str, Any] = {"Image": image.name} | (
        {"Patient": image.record.patient} if image.record.patient else {}
    )
    if image.nuclei is not None:
        row["Cells are"] = sources_text(image.statistics().cells)
    by_name, phenotypes = (
        {each.name: each for each in figures},
        image.phenotypes() if found.has("Measured cells") else None,
    )
    names = [*_RELEASED_COLUMNS, *(f"Count: {name}" for name in (phenotypes.members if phenotypes else ()))]
    row |= {by_name[name].measure.heading: by_name[name].value for name in names if name in by_name}
    if found.has("Positive") and (scored := image.score()) is not None:
        row["DAB above"] = f"{', '.join(f'{each:g}' for each in scored.thresholds)} ({scored.compartment})"
    for target, (score, judgement) in found.scores.items():
        row |= {
            f"{target}: score": score,
            f"{target}: call": "none" if judgement.abstains else judgement.label,
        }
    return row


def _test_rows(found: Findings) -> list[dict[str, Any]]:
    return [
        {
            "Image": found.slide.name,
            "Maps": " and ".join(each.result.names),
            "Both, first, second, neither": ", ".join(
                str(count) for row in each.result.table for count in row
            ),
            **{name: statistics_text(each.result)[name] for name in ("Shift p", "Ratio")},
            "Verdict": each.result.verdict,
        }
        for each in found.comparisons
    ]


def _strip(found: Findings) -> Illustration:
    shown = papers_comparison(found.slide, found.heatmaps, found.marker, found.ihc, found.colours)
    found.slide.build_overview()
    pictures = [picture_of(each, found.slide.mpp, _PICTURE_PX) for each in shown]
    caption = found.slide.name + (f". {found.ihc.alignment.sentence(found.slide.mpp)}" if found.ihc else "")
    return Illustration(found.slide.name, pictures_figure(pictures, 5, at_least=4), caption)


def result_chapter(result: Any) -> Chapter:
    """Of a screen, a survival analysis, a gene-set test or a localisation."""
    name = table_path(result, ".").stem
    blocks: list[Block] = [Text(result.summary(), "verdict")]
    blocks += [Text(note, "note") for note in getattr(result, "notes", ())]
    blocks.append(Illustration(name, cohort_figure(result), is_tissue=False))
    if (frame := getattr(result, "frame", None)) is not None:
        rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        blocks += _best_rows(name, list(frame.columns), rows)
    if isinstance(result, ScreenResults):
        settings = {"table": result.table_name} | result.settings.model_dump()
        blocks.append(_facts("screen settings", settings))
    return Chapter(_TITLES[name], blocks)


def saved_result_chapters(folder: Path) -> list[Chapter]:
    """Of whatever `screen`, `survival`, `gene-sets` and `localise` saved in a folder."""
    chapters = [result_chapter(load_results(folder))] if (folder / STORE).is_file() else []
    for name in list(_TITLES)[1:]:
        picture, table, facts = (folder / f"{name}.{ending}" for ending in ("png", "csv", "json"))
        if picture.is_file() and table.is_file():
            blocks: list[Block] = [Illustration(name, picture.read_bytes())]
            if facts.is_file():
                blocks.append(_facts(name, _read_json(facts)))
            else:
                read = read_table(table)
                blocks += _best_rows(
                    name, read.header, [[_number(cell) for cell in row] for row in read.rows()]
                )
            chapters.append(Chapter(_TITLES[name], blocks))
    if not chapters:
        raise CfmError(f"{folder}: holds no results. Choose a folder that `screen` or `survival` saved in.")
    return chapters


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise CfmError(f"{path}: is damaged. Run the analysis again.") from error


def _number(cell: str) -> Any:
    try:
        return float(cell) if "." in cell or "e-" in cell else cell
    except ValueError:
        return cell


def _facts(name: str, facts: dict[str, Any]) -> ReportTable:
    rows = [
        [key.replace("_", " "), _short(value)]
        for key, value in facts.items()
        if key not in ("format", "version")
    ]
    return ReportTable(name, ["Setting or figure", "Value"], rows, is_numeric=False)


def _best_rows(name: str, header: list[str], rows: list[list[Any]]) -> list[Block]:
    titles = (
        _SCREEN_COLUMNS
        if name == "results"
        else {each: each.replace("_", " ") for each in header[:_COLUMNS_SHOWN]}
    )
    shown = [[_short(row[header.index(column)]) for column in titles] for row in islice(rows, _ROWS_SHOWN)]
    caption = f"The first {_ROWS_SHOWN} of {len(rows):,} rows" if len(rows) > _ROWS_SHOWN else ""
    return [ReportTable(name, list(titles.values()), shown, caption, (header, rows))]
