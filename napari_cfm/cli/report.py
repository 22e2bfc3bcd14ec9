"""`napari-cfm report`."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import portion
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, Organ, with_image_options
from napari_cfm.cli.quadrat import SidePercent, SidePx, SideUm, quadrat_size

if TYPE_CHECKING:
    from napari_cfm.project.cases import Case
    from napari_cfm.report.document import Chapter
    from napari_cfm.results.image import ImageResults

_MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".json")


def _file(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text)


@with_encoding
@with_image_options
def report(
    source: Annotated[Path, typer.Argument(help="An image; a manifest or project; or a folder of results.")],
    out: Annotated[Path, _file("R.html", "The report.")],
    model: Annotated[
        list[Path] | None,
        _file("M.cfm", "May be repeated. Without a cell or tile model, H&E gets the starter."),
    ] = None,
    organ: Organ = "",
    ihc: Annotated[Path | None, _file("IMAGE", "For one image: its IHC section, which is aligned.")] = None,
    cytokeratin: Annotated[Path | None, _file("IMAGE", "For one image: its cytokeratin section.")] = None,
    points: Annotated[
        Path | None, _file("FILE", "For one image: all its cells, instead of the model's.")
    ] = None,
    with_ki67: Annotated[
        bool, typer.Option("--ki67", help="Count Ki67 on the IHC, or else on the image.")
    ] = False,
    dab_threshold: Annotated[float | None, typer.Option(min=0.01, max=2.9, help="0.2 by default.")] = None,
    results: Annotated[
        list[Path] | None, _file("DIR", "Add what `screen`, `survival` and the like saved here.")
    ] = None,
    side_px: SidePx = None,
    side_um: SideUm = None,
    side_percent: SidePercent = None,
    export: Annotated[
        Path | None, _file("DIR", "Also save figures as PNG and SVG, and tables as CSV.")
    ] = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Write one self-contained HTML report for a case or a cohort."""
    command = _command_line(dict(locals()))
    from napari_cfm.project.cases import Case
    from napari_cfm.project.storage import is_project
    from napari_cfm.report import cohort
    from napari_cfm.report.document import check_report_path, write_report
    from napari_cfm.sections.saved import SavedSection, SectionSettings
    from napari_cfm.slides.folders import is_image_folder
    from napari_cfm.slides.open import image_stem

    check_report_path(out)
    size = quadrat_size(side_px, side_um, side_percent)
    is_cohort = is_project(source) or source.suffix.lower() in _MANIFEST_SUFFIXES
    is_results = source.is_dir() and not is_cohort and not is_image_folder(source)
    if (is_cohort or is_results) and (ihc or cytokeratin or points or with_ki67 or dab_threshold):
        raise CfmError(
            f"{source}: --ihc, --cytokeratin, --points, --ki67 and --dab-threshold need a single image."
        )
    folders = [*([source] if is_results else []), *(results or [])]
    statistics = [chapter for folder in folders for chapter in cohort.saved_result_chapters(folder)]
    chapters: list[Chapter] = []
    failures: list[str] = []
    with progress_bar() as bar:
        progress = portion(bar, 0, 0.85)
        if is_cohort:
            images, count = _read_cohort(source, model or [], organ, image_options)
            chapters, failures = cohort.cases_chapters(images, count, size, command, progress)
        elif not is_results:
            case = Case(image=source, options=image_options)
            settings = SectionSettings(threshold=dab_threshold) if dab_threshold else SectionSettings()
            paths: dict[Any, Path | None] = {"ihc": ihc, "cytokeratin": cytokeratin}
            given = {role: SavedSection(path, settings) for role, path in paths.items() if path}
            ki67_threshold = settings.threshold if with_ki67 else None
            chapters = _one_case(
                case, model or [], organ, given, points, ki67_threshold, size, command, progress
            )
        title = (
            source.resolve().parent.name if source.name == "project.json" else image_stem(source.resolve())
        )
        write_report(
            out,
            title,
            chapters[:1] + statistics + chapters[1:],
            export_to=export,
            progress=portion(bar, 0.85, 1),
        )
    print_json({"report": str(out), "failed": failures}) if as_json else typer.echo(str(out))
    for failure in failures:
        note(f"Failed: {failure}")
    if failures:
        raise CfmError(f"The report leaves out {len(failures)} of the images: see the lines above.")


def _command_line(arguments: dict[str, Any]) -> str:
    """With files by their names alone: a report is handed on, and folders may name patients."""
    options = arguments.pop("image_options")
    options = {
        name: value + (name in ("scene", "time", "plane")) if isinstance(value, int) else value
        for name, value in options.items()
    }
    words = ["napari-cfm", "report", arguments.pop("source").resolve().name]
    for name, given in (arguments | options).items():
        flag = "--" + name.removeprefix("with_").removeprefix("as_").replace("_", "-")
        for value in given if isinstance(given, list) else [given]:
            if value is True:
                words.append(flag)
            elif value is not None and value is not False and value != "":
                words += [flag, value.name if isinstance(value, Path) else str(value)]
    return shlex.join(words)


def _read_cohort(
    source: Path, model_paths: list[Path], organ: str, image_options: ImageOptions
) -> tuple[Iterator[ImageResults], int]:
    """Its images one by one, so that each one's results can be let go; and their number."""
    from napari_cfm.models.store import load_model
    from napari_cfm.project.reading import is_project_path, read_cases
    from napari_cfm.results.image import ImageResults
    from napari_cfm.results.records import ImageRecord
    from napari_cfm.results.shelf import Shelf
    from napari_cfm.results.study import open_project

    if is_project_path(source):
        images = open_project(source, read_only=True).all_results()
    else:
        images = [ImageResults(ImageRecord(case)) for case in read_cases(source, need_points=False)]
    if not images:
        raise CfmError(f"{source}: lists no images. Add some first.")
    shelf = Shelf.of(map(load_model, model_paths))

    def as_asked(image: ImageResults) -> ImageResults:
        case = replace(image.record.case, options={**image.record.case.options, **image_options})
        recipe = image.project_recipe.changed(organ=organ or image.project_recipe.organ)
        image = replace(image, record=replace(image.record, case=case), project_recipe=recipe)
        recipe = recipe.changed(cell_models={}, heatmap_methods={})
        return replace(image, shelf=shelf, project_recipe=recipe) if model_paths else image

    return (as_asked(images.pop(0)) for _ in range(len(images))), len(images)


def _one_case(
    case: Case,
    model_paths: list[Path],
    organ: str,
    sections: dict[Any, Any],
    points: Path | None,
    ki67_threshold: float | None,
    size: Any,
    command: str,
    progress: Any,
) -> list[Chapter]:
    from napari_cfm.annotations.exchange import read_cells
    from napari_cfm.models.finding import can_find_cells
    from napari_cfm.models.store import load_model
    from napari_cfm.report.case import case_chapters
    from napari_cfm.report.findings import Findings
    from napari_cfm.results.image import ImageResults
    from napari_cfm.results.recipe import Recipe
    from napari_cfm.results.records import ImageRecord
    from napari_cfm.results.shelf import Shelf
    from napari_cfm.scores.ki67 import count_ki67

    if ki67_threshold is not None and "ihc" not in sections:
        case = replace(case, options={"modality": "hdab", **case.options})
    case = replace(case, slide=(slide := case.open()))
    if points is not None:
        case = replace(case, cells=read_cells(points, slide), complete=True)
    models = list(map(load_model, model_paths))
    for each in models:
        each.downsample_for(slide)
    image = ImageResults(
        ImageRecord(case, sections=sections), Shelf.of(models), Recipe().changed(organ=organ)
    )
    found = Findings(image.analyse(progress=portion(progress, 0, 0.7)))
    classifiers = [each for each in models if each.card.kind != "molecular"]
    found.numbers_cells = bool(points) or (
        any(map(can_find_cells, classifiers)) if classifiers else slide.modality == "he"
    )
    found.complete(portion(progress, 0.7, 0.8))
    found.test(size, progress=portion(progress, 0.8, 0.9))
    if ki67_threshold is not None:
        found.ki67_slide = found.ihc.slide if found.ihc else slide
        cancer = next(
            (each for each in models if each.card.modality == "hdab" and "cancer" in each.card.targets), None
        )
        found.ki67 = count_ki67(
            found.ki67_slide,
            threshold=ki67_threshold,
            cancer_model=cancer,
            progress=portion(progress, 0.9, 1),
        )
    for warning in found.warnings:
        note(f"Warning: {warning}")
    return case_chapters(found, command)
