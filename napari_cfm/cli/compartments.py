"""`napari-cfm compartments`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion
from napari_cfm.cli.batch import Batch, model_or_starter
from napari_cfm.cli.common import AsJson, note, print_json
from napari_cfm.cli.image_options import ImageOptions, Organ, Scheduler, with_image_options
from napari_cfm.cli.results_folder import Overwrite, ResultsFolder

if TYPE_CHECKING:
    import numpy as np

    from napari_cfm.models.model import Model
    from napari_cfm.slides.slide import Slide


class _Mapped(NamedTuple):
    codes: np.ndarray
    downsample: float
    summary: dict[str, Any]


@with_image_options
def compartments(
    images: Annotated[list[Path], typer.Argument(help="H&E images, whole slides, or folders of them.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets <image>.compartments.ome.tif for each.")],
    organ: Organ = "",
    model: Annotated[
        Path | None,
        typer.Option(metavar="M.cfm", help="A cell model of yours, whose cells give the compartments."),
    ] = None,
    overwrite: Overwrite = False,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Map the kinds of tissue: 0 not analysed, 1 cancer, 2 benign epithelium, 3 stroma, 4 fat or empty space,
    5 epithelium that is not told apart.
    """
    from napari_cfm.scores.compartments import write_compartments
    from napari_cfm.slides.open import open_slide

    batch = Batch(images, model_or_starter(model, organ), image_options, scheduler)
    folder, summaries = ResultsFolder(out, batch.paths, overwrite), []
    work = partial(_map, organ, model is None or str(model) == "starter")
    for path, found in batch.results(work, lambda slide: folder.path_for(slide, "compartments.ome.tif")):
        slide, warnings = open_slide(path, **image_options), found.summary["warnings"]
        file = folder.path_for(slide, "compartments.ome.tif")
        write_compartments(file, slide, found.codes, found.downsample, [found.summary["source"], *warnings])
        summaries.append({"image": str(path), "map": str(file), **found.summary})
        for warning in warnings:
            note(f"Warning: {warning}")
        if not as_json:
            typer.echo(
                f"{file}: "
                + ", ".join(f"{share:.0%} {name}" for name, share in found.summary["shares"].items())
            )
    if as_json:
        print_json({"images": summaries, "failed": batch.failures})
    batch.finish()


def _map(organ: str, may_use_network: bool, slide: Slide, model: Model, progress: Progress) -> _Mapped:
    import numpy as np

    from napari_cfm.annotations.nuclei import Nuclei
    from napari_cfm.models.cell.starter import limit_of
    from napari_cfm.models.finding import find_nuclei
    from napari_cfm.models.network.calls import tissue_calls
    from napari_cfm.models.suitability import doubts_about
    from napari_cfm.scores.compartments import COMPARTMENTS
    from napari_cfm.scores.tumour import TumourAreas
    from napari_cfm.tissue.finding import require_tissue

    if slide.is_ihc and may_use_network:
        raise CfmError(
            f"{slide.name}: compartments are found in H&E only. Set its stain, or give a --model for it."
        )
    tissue = require_tissue(slide, portion(progress, 0, 0.1))
    calls = tissue_calls(slide, organ, portion(progress, 0.1, 0.95)) if may_use_network else None
    cells = (
        Nuclei.none([], 1, slide.mpp)
        if calls
        else find_nuclei(slide, model, progress=portion(progress, 0.1, 0.95))
    )
    areas = TumourAreas(cells, slide, calls=calls)
    counts = np.bincount(areas.codes.ravel(), minlength=len(COMPARTMENTS) + 1)
    shares = {
        kind.name: counts[code] / max(counts[1:].sum(), 1)
        for code, kind in COMPARTMENTS.items()
        if counts[code]
    }
    summary = {
        "source": f"{model.card.title}: from its {'tissue network' if calls else 'cells'}.",
        "shares": shares,
        "mm2": {
            name: tissue.mm2(share * counts[1:].sum() * areas.downsample**2) for name, share in shares.items()
        },
        "warnings": list(filter(None, [*doubts_about(slide, [model]), limit_of(model, slide, organ)])),
    }
    return _Mapped(areas.codes, areas.downsample, summary)
