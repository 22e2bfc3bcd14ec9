"""`napari-cfm cells`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, portion
from napari_cfm.cli.batch import Batch, parse_region
from napari_cfm.cli.common import AsJson, note, print_json
from napari_cfm.cli.image_options import ImageOptions, Scheduler, with_image_options
from napari_cfm.cli.results_folder import Overwrite, ResultsFolder

if TYPE_CHECKING:
    from napari_cfm.annotations.nuclei import Nuclei
    from napari_cfm.models.model import Model
    from napari_cfm.slides.slide import Slide
    from napari_cfm.spatial.cell_statistics import CellStatistics

_FEW_CELLS = 20


class _Result(NamedTuple):
    nuclei: Nuclei
    statistics: CellStatistics
    image_shape: tuple[int, int]
    tissue: dict[str, Any]
    warnings: list[str]


@with_image_options
def cells(
    images: Annotated[list[Path], typer.Argument(help="Images, whole slides, or folders of them.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Gets <image>.cells.csv and <image>.statistics.csv for each.")
    ],
    model: Annotated[
        Path | None,
        typer.Option(metavar="M.cfm", help="By default the starter for H&E; other stains get plain nuclei."),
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
    from napari_cfm.models.store import load_model
    from napari_cfm.slides.open import image_stem
    from napari_cfm.spatial.cell_statistics import write_statistics

    window, chosen = parse_region(region), load_model(model) if model else None
    try:
        if chosen is not None:
            require_cell_finder(chosen)
    except CfmError as error:
        raise CfmError(f"{model}: {error}") from error
    batch = Batch(images, chosen, image_options, scheduler)
    folder = ResultsFolder(out, batch.paths, overwrite)
    summaries = []
    for path, found in batch.results(
        partial(_find, window), lambda slide: folder.path_for(slide, "cells.csv")
    ):
        for warning in found.warnings:
            note(f"Warning: {warning}")
        stem, nuclei, statistics = image_stem(path), found.nuclei, found.statistics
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
        write_statistics(
            out / f"{stem}.statistics.csv", statistics, path.name, area, "model-labelled", found.warnings
        )
        summaries.append(
            {
                "image": str(path),
                "cells": str(file),
                "counts": statistics.counts,
                "measures": {name: value for name, value, _ in statistics.exported_measures()},
                "tissue": found.tissue,
                "warnings": found.warnings,
            }
        )
        if not as_json:
            counts = counts_text(statistics.counts)
            typer.echo(f"{file}: {counts or 'no cells'}")
    if as_json:
        print_json({"images": summaries, "failed": batch.failures})
    batch.finish()


def _find(window: Window | None, slide: Slide, model: Model | None, progress: Progress) -> _Result:
    from napari_cfm.annotations.regions import outline_of
    from napari_cfm.models.cell.starter import starter_model
    from napari_cfm.models.finding import find_nuclei
    from napari_cfm.models.suitability import doubts_about
    from napari_cfm.spatial.cell_statistics import nuclei_statistics
    from napari_cfm.tissue.finding import tissue_of

    warnings = []
    if model is None and slide.modality == "he":
        model = starter_model()
    elif model is None and slide.modality == "hdab" and slide.options.modality is None:
        warnings.append(
            f"{slide.name}: its stain looks like H-DAB, so its nuclei get no classes. "
            "--modality overrides that."
        )
    nuclei = find_nuclei(slide, model, window, progress=portion(progress, 0, 0.95))
    regions = [] if window is None else [outline_of(window)]
    statistics = nuclei_statistics(nuclei, slide, regions, portion(progress, 0.95, 1))
    warnings += doubts_about(slide, [model] if model else [])
    if statistics.tells("cancer") and 0 < len(statistics.cells) < _FEW_CELLS:
        warnings.append(f"{slide.name}: its shares rest on only {len(statistics.cells)} cells.")
    return _Result(
        nuclei[statistics.was_counted], statistics, slide.shape, tissue_of(slide).summary(), warnings
    )
