"""`napari-cfm evaluate`: cross-validation of a method."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, with_image_options
from napari_cfm.cli.training_options import Channels, Kernel, Manifest, WithIntensity, cases_of

_MEASURES = {
    "tile_balanced_accuracy": "tile balanced accuracy",
    "cell_balanced_accuracy": "cell balanced accuracy",
    "pixel_accuracy": "pixel accuracy",
}


@with_encoding
@with_image_options
def evaluate(
    manifest: Manifest,
    image_options: ImageOptions,
    target: Annotated[str, typer.Option(metavar="CLASS", help="The class of cells to find.")] = "cancer",
    method: Annotated[str, typer.Option(metavar="paper|fast|learnt|cell")] = "cell",
    channels: Channels = None,
    kernel: Kernel = None,
    with_intensity: WithIntensity = False,
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Plot pixel accuracy against distance, as PNG or SVG.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Cross-validate by the manifest's folds, or else by patient."""
    from napari_cfm.relevance.evaluation import evaluate as cross_validate

    with progress_bar() as progress:
        result = cross_validate(
            cases_of(manifest, image_options),
            target,
            method,
            channels=channels,
            kernel=kernel,
            with_intensity=with_intensity,
            progress=progress,
        )
    if figure is not None:
        from napari_cfm.report.figures import save_figure
        from napari_cfm.report.paper_figures import distance_figure

        save_figure(distance_figure(result), figure)
    for remark in result["notes"]:
        note(f"Warning: {remark}")
    if as_json:
        print_json(result)
        return
    typer.echo(f"{result['target']}, method {result['method']}, validated {result['scheme']}")
    for fold in result["folds"]:
        typer.echo(f"Fold {fold['fold']}: {_line(fold)}")
    typer.echo(f"All folds: {_line(result)}")


def _line(measures: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} {'not measurable' if measures[key] is None else format(measures[key], '.3f')}"
        for key, name in _MEASURES.items()
        if key in measures
    )
