"""`napari-cfm train`: a model from marked cells, or from a table of patients' values."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.cli.cohort_options import Negative, Positive, SiteColumn
from napari_cfm.cli.common import AsJson, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, with_image_options
from napari_cfm.cli.training_options import (
    Channels,
    Kernel,
    Manifest,
    WithIntensity,
    cases_of,
    measured_cases_of,
)

if TYPE_CHECKING:
    from napari_cfm.models.model import Model
    from napari_cfm.project.cases import Case


@with_encoding
@with_image_options
def train(
    manifest: Manifest,
    out: Annotated[Path, typer.Option(metavar="M.cfm", help="Where to save the model.")],
    image_options: ImageOptions,
    target: Annotated[
        str | None,
        typer.Option(
            help="A class of cells (cancer by default); with --table a feature; with --spatial genes."
        ),
    ] = None,
    method: Annotated[
        str | None,
        typer.Option(metavar="paper|fast|learnt|cell", help="cell by default; with --table, learnt."),
    ] = None,
    build_on: Annotated[
        str | None,
        typer.Option(metavar="starter|M.cfm", help="Refine this cell model instead of starting anew."),
    ] = None,
    table: Annotated[Path | None, typer.Option(help="Molecular or clinical values of the patients.")] = None,
    spatial: Annotated[
        bool, typer.Option("--spatial", help="Learn from the manifest's columns spots and counts, or ihc.")
    ] = False,
    positive: Positive = None,
    negative: Negative = None,
    quantile: Annotated[float | None, typer.Option(help="Split high from low here, such as 0.5.")] = None,
    site: SiteColumn = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the folds that validate a table's model.")] = 0,
    channels: Channels = None,
    kernel: Kernel = None,
    with_intensity: WithIntensity = False,
    as_json: AsJson = False,
) -> None:
    """Train a model on marked cells, on patients' values (--table), or on measured spots
    or IHC (--spatial).
    """
    from napari_cfm.models.store import save_model

    if out.is_dir():
        raise CfmError(f"{out}: is a folder. Give --out a file name, such as {out / 'model.cfm'}.")
    with progress_bar() as progress:
        model: Model
        if spatial:
            from napari_cfm.spots.learning import train_from_measurements

            others = build_on, table, positive, negative, quantile, site, channels, kernel, with_intensity
            if any(others) or method not in (None, "learnt"):
                raise CfmError("--spatial takes only --target and the image options. Leave out the others.")
            model = train_from_measurements(
                measured_cases_of(manifest, image_options), target or "", progress
            )
        elif build_on is not None:
            if table or method not in (None, "cell") or channels or kernel or with_intensity:
                raise CfmError(
                    "--build-on refines a cell model. Leave out --table and the tile methods' options."
                )
            model = _refined(build_on, cases_of(manifest, image_options), target, progress)
        elif table is None:
            from napari_cfm.models.training import train as train_on_cells

            if positive or negative or quantile is not None or site:
                raise CfmError(
                    "--positive, --negative, --quantile and --site are about a table. Add --table."
                )
            model = train_on_cells(
                cases_of(manifest, image_options),
                target or "cancer",
                method or "cell",
                channels=channels,
                kernel=kernel,
                with_intensity=with_intensity,
                progress=progress,
            )
        else:
            from napari_cfm.cohort.training import DEFAULT_METHOD, train_from_table

            if target is None:
                raise CfmError(f"{table}: name one of its features with --target.")
            if channels or kernel or with_intensity:
                raise CfmError(
                    "--channels, --kernel and --with-intensity are not for --table. Leave them out."
                )
            model = train_from_table(
                cases_of(manifest, image_options, need_points=False),
                table,
                target,
                method=method or DEFAULT_METHOD,
                positive=positive or (),
                negative=negative or (),
                quantile=quantile,
                site_column=site,
                seed=seed,
                progress=progress,
            )
    save_model(model, out)
    if as_json:
        print_json({"model": str(out), **model.card.model_dump()})
    else:
        typer.echo("\n".join([*model.card.summary(), f"Saved as {out}."]))


def _refined(base: str, cases: "list[Case]", target: str | None, progress: Progress) -> "Model":
    from napari_cfm.models.cell.live import LiveLearner
    from napari_cfm.models.cell.starter import starter_model
    from napari_cfm.models.examples import marked_class
    from napari_cfm.models.store import load_model
    from napari_cfm.models.training import refine

    learner = LiveLearner(starter_model() if base == "starter" else load_model(base))
    if target is not None:
        marked_class(cases, target)
    return refine(learner, cases, progress)
