"""`napari-cfm cells`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion
from napari_cfm.cli.batch import Batch, model_or_starter, parse_region
from napari_cfm.cli.common import AsJson, note, print_json
from napari_cfm.cli.image_options import ImageOptions, Organ, Scheduler, with_image_options
from napari_cfm.cli.results_folder import Overwrite, ResultsFolder

if TYPE_CHECKING:
    from napari_cfm.annotations.nuclei import Nuclei
    from napari_cfm.models.model import Model
    from napari_cfm.scores.measures import Measure
    from napari_cfm.slides.slide import Slide

_FEW_CELLS = 20


class _Result(NamedTuple):
    nuclei: Nuclei
    measures: list[Measure]
    image_shape: tuple[int, int]
    tissue: dict[str, Any]
    warnings: list[str]
    model: str | None
    limit: str


@with_image_options
def cells(
    images: Annotated[list[Path], typer.Argument(help="Images, whole slides, or folders of them.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Gets <image>.cells.csv and <image>.statistics.csv for each.")
    ],
    model: Annotated[
        Path | None,
        typer.Option(
            metavar="M.cfm",
            help="A file, or starter. By default H&E gets the starter, and other stains plain nuclei.",
        ),
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="X,Y,WIDTH,HEIGHT", help="Look only at these pixels of each image.")
    ] = None,
    outlines: Annotated[
        bool,
        typer.Option("--outlines", help="Add each nucleus's measurements, and write <image>.nuclei.ome.tif."),
    ] = False,
    geojson: Annotated[
        bool,
        typer.Option("--geojson", help="Also write the cells for QuPath: points, or with --outlines those."),
    ] = False,
    organ: Organ = "",
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Find and classify nuclei, and give counts, densities and distances. The cells are model-labelled."""
    from napari_cfm.annotations.exchange import write_annotations
    from napari_cfm.annotations.nuclei import counts_text
    from napari_cfm.annotations.nucleus_files import measured, write_label_image, write_measured
    from napari_cfm.models.finding import require_cell_finder
    from napari_cfm.scores.measures import write_measures
    from napari_cfm.slides.open import image_stem

    window, chosen = parse_region(region), model_or_starter(model) if model else None
    try:
        if chosen is not None:
            require_cell_finder(chosen)
    except CfmError as error:
        raise CfmError(f"{model}: {error}") from error
    batch = Batch(images, chosen, image_options, scheduler)
    folder = ResultsFolder(out, batch.paths, overwrite)
    summaries = []
    for path, found in batch.results(
        partial(_find, window, organ), lambda slide: folder.path_for(slide, "cells.csv")
    ):
        for warning in found.warnings:
            note(f"Warning: {warning}")
        if found.limit:
            note(f"Note: {found.limit}")
        stem, nuclei, counts = image_stem(path), found.nuclei, dict(sorted(found.nuclei.counts().items()))
        file = out / f"{stem}.cells.csv"
        details = measured(nuclei) if outlines else {"confidence": nuclei.confidence.astype(float).round(4)}
        write_measured(file, nuclei, details)
        if outlines:
            write_label_image(out / f"{stem}.nuclei.ome.tif", nuclei, found.image_shape)
        if geojson and outlines:
            write_measured(out / f"{stem}.cells.geojson", nuclei, details)
        elif geojson:
            write_annotations(out / f"{stem}.cells.geojson", nuclei.cells)
        for ending, is_new in (("nuclei.ome.tif", outlines), ("cells.geojson", geojson)):
            if not is_new and (earlier := out / f"{stem}.{ending}").exists():
                note(f"Warning: {earlier} is from an earlier run, and may not fit {file.name}.")
        area = f"region {region}" if region else "whole image"
        write_measures(
            out / f"{stem}.statistics.csv",
            found.measures,
            path.name,
            area,
            "model-labelled",
            [*found.warnings, *filter(None, [found.limit])],
        )
        summaries.append(
            {
                "image": str(path),
                "cells": str(file),
                "counts": counts,
                "measures": {each.name: each.value for each in found.measures},
                "tissue": found.tissue,
                "warnings": found.warnings,
                "model": found.model,
                "limit": found.limit,
            }
        )
        if not as_json:
            typer.echo(f"{file}: {counts_text(counts) or 'no cells'}")
    if as_json:
        print_json({"images": summaries, "failed": batch.failures})
    batch.finish()


def _find(
    window: Window | None, organ: str, slide: Slide, model: Model | None, progress: Progress
) -> _Result:
    from napari_cfm.annotations.regions import outline_of
    from napari_cfm.models.cell.starter import limit_of, starter_for, starter_model
    from napari_cfm.models.finding import find_nuclei
    from napari_cfm.models.network.calls import tissue_calls
    from napari_cfm.models.suitability import doubts_about
    from napari_cfm.scores.counts import CellStatistics
    from napari_cfm.scores.tumour import TumourAreas
    from napari_cfm.slides.options import MODALITY_NAMES
    from napari_cfm.tissue.finding import tissue_of

    warnings = []
    uses_starter = slide.modality == "he" if model is None else model.identity == starter_model().identity
    if uses_starter:
        model = starter_for(slide.modality, organ) or model
    elif model is None and slide.is_ihc and slide.options.modality is None:
        warnings.append(
            f"{slide.name}: its stain looks like {MODALITY_NAMES[slide.modality]}, "
            "so its nuclei get no classes. "
            "--model starter names them, and --modality sets another stain."
        )
    nuclei = find_nuclei(slide, model, window, progress=portion(progress, 0, 0.95))
    regions = [] if window is None else [outline_of(window)]
    calls = tissue_calls(slide, organ) if uses_starter and window is None else None
    statistics = CellStatistics(TumourAreas(nuclei, slide, regions, calls), regions)
    warnings += doubts_about(slide, [model] if model else [])
    if statistics.tells("cancer") and 0 < len(statistics.cells) < _FEW_CELLS:
        warnings.append(f"{slide.name}: its shares rest on only {len(statistics.cells)} cells.")
    return _Result(
        statistics.cells,
        statistics.exported_measures(),
        slide.shape,
        tissue_of(slide).summary(),
        warnings,
        model.card.title if model else None,
        limit_of(model, slide, organ) if model else "",
    )
