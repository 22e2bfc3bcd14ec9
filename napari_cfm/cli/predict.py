"""`napari-cfm predict`: a molecular or clinical score for each image."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from napari_cfm.base.progress import Progress
from napari_cfm.cli.batch import Batch
from napari_cfm.cli.common import AsJson, note, print_json
from napari_cfm.cli.image_options import ImageOptions, Scheduler, with_image_options

if TYPE_CHECKING:
    from napari_cfm.models.model import Model
    from napari_cfm.slides.slide import Slide


@with_image_options
def predict(
    images: Annotated[list[Path], typer.Argument(help="Images, or folders of them.")],
    model: Annotated[Path, typer.Option(metavar="M.cfm", help="A model trained with --table.")],
    out: Annotated[Path, typer.Option(metavar="SCORES.csv", help="Where to save the scores.")],
    image_options: ImageOptions,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Score images with a molecular or clinical model: above 0 means high, or the positive class."""
    from napari_cfm.base.tables import write_rows
    from napari_cfm.cohort.reliability import judge
    from napari_cfm.models.store import load_model
    from napari_cfm.relevance.scores import require_molecular

    loaded = load_model(model)
    require_molecular(loaded, f"{model}: this model")
    batch = Batch(images, loaded, image_options, scheduler)
    results = []
    for path, (score, warning) in batch.results(_score):
        if warning:
            note(f"Warning: {warning}")
        results.append((path, score, judge(loaded, score)))
    if results:
        write_rows(
            out,
            ["image", "score", "label"],
            [(str(path), score, verdict.label) for path, score, verdict in results],
        )
    if as_json:
        scores = [
            {"image": str(path), "score": score, **verdict._asdict()} for path, score, verdict in results
        ]
        print_json({"target": loaded.card.targets[0], "scores": scores, "failed": batch.failures})
    else:
        for path, score, verdict in results:
            typer.echo(f"{path.name}: {score:+.2f}. {verdict.sentence}")
    batch.finish()


def _score(slide: "Slide", model: "Model", progress: Progress) -> tuple[float, str | None]:
    from napari_cfm.models.familiarity import unfamiliarity_warning
    from napari_cfm.relevance.scores import image_score

    return image_score(model, slide, progress), unfamiliarity_warning(model, slide)
