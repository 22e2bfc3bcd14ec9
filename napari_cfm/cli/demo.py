"""`napari-cfm demo`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.cli.common import AsJson, print_json, progress_bar
from napari_cfm.cli.results_folder import check_folder


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Gets the figures, a report, the models and the heatmaps.")
    ] = Path("demo_output"),
    as_json: AsJson = False,
) -> None:
    """Go through the panel's steps on synthetic tissue, without a window and offline."""
    from napari_cfm.models.cell.starter import is_starter
    from napari_cfm.samples.demo import REPORT_NAME, run_demo

    check_folder(out)
    with progress_bar() as progress:
        found = run_demo(out, progress)
    learnt = [model for model in found.models if not is_starter(model)]
    validation = {name: each for model in learnt for name, each in model.card.validation.items()}
    report = (out / REPORT_NAME).absolute()
    if as_json:
        accuracy = {name: each.balanced_accuracy for name, each in validation.items()}
        verdicts = {each.title: each.result.verdict for each in found.comparisons}
        print_json({"report": str(report), "balanced_accuracy": accuracy, "quadrat": verdicts})
        return
    typer.echo("On synthetic tissue:")
    for name, each in validation.items():
        typer.echo(f"  {name}: {each}")
    for comparison in found.comparisons:
        typer.echo(f"  {comparison.title}: {comparison.result.sentence}")
    typer.echo(f"The figures are in {report.parent}. Open {REPORT_NAME} there to see them together.")
