"""`napari-cfm tissue`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_cfm.base.progress import Progress, portion
from napari_cfm.cli.batch import Batch
from napari_cfm.cli.common import AsJson, note, print_json
from napari_cfm.cli.image_options import ImageOptions, with_image_options
from napari_cfm.cli.results_folder import Overwrite, ResultsFolder


@with_image_options
def tissue(
    images: Annotated[list[Path], typer.Argument(help="Images, whole slides, or folders of them.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets <image>.tissue.ome.tif for each.")],
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Map the usable tissue: 0 glass or fill, 1 tissue, 2 pen, 3 fold, 4 bubble, 5 blur,
    6 pigment, 7 text.
    """
    from napari_cfm.models.suitability import doubts_about
    from napari_cfm.slides.slide import Slide
    from napari_cfm.tissue.files import write_tissue
    from napari_cfm.tissue.finding import tissue_of

    batch = Batch(images, None, image_options)
    folder = ResultsFolder(out, batch.paths, overwrite)

    def work(slide: Slide, _: object, progress: Progress) -> tuple[dict[str, Any], str]:
        path, found = folder.path_for(slide, "tissue.ome.tif"), tissue_of(slide, portion(progress, 0, 0.8))
        write_tissue(path, slide, portion(progress, 0.8, 1))
        warnings = [doubt for doubt in doubts_about(slide) if as_json or found.sentence not in doubt]
        return {
            "map": str(path),
            "stain": slide.modality,
            **found.summary(),
            "warnings": warnings,
        }, found.sentence

    summaries = []
    for path, (summary, sentence) in batch.spread(work, at_once=1):
        summaries.append({"image": str(path), **summary})
        for warning in summary["warnings"]:
            note(f"Warning: {warning}")
        if not as_json:
            typer.echo(f"{summary['map']}: {sentence}")
    if as_json:
        print_json({"images": summaries, "failed": batch.failures})
    batch.finish()
