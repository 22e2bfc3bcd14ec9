"""`napari-cfm predict`: a molecular or clinical score for each image."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from napari_cfm.base.progress import Progress
from napari_cfm.cli.batch import Batch
from napari_cfm.cli.common import AsJson, note, print_json
from napari_cfm.cli.image_options import ImageOptions, Scheduler, with_image_options

if TYPE_CHECKING:
    from napari_cfm.cohort.reliability import Judgement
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
    from napari_cfm.base.table_writing import write_rows
    from napari_cfm.models.store import load_model
    from napari_cfm.relevance.scores import require_molecular

    loaded = load_model(model)
    require_molecular(loaded, f"{model}: this model")
    batch = Batch(images, loaded, image_options, scheduler)
    results = []
    for path, (score, verdict, warnings) in batch.results(_score):
        for warning in warnings:
            note(f"Warning: {warning}")
        results.append((path, score, verdict, " ".join(warnings)))
    if results:
        rows = [
            (
                str(path),
                score,
                verdict.label,
                "no call" if verdict.abstains else verdict.label,
                warning,
                verdict.sentence,
            )
            for path, score, verdict, warning in results
        ]
        write_rows(out, ["image", "score", "label", "call", "warning", "reason"], rows)
    if as_json:
        scores = [
            {"image": str(path), "score": score, **verdict._asdict(), "warning": warning}
            for path, score, verdict, warning in results
        ]
        print_json({"target": loaded.card.targets[0], "scores": scores, "failed": batch.failures})
    else:
        for path, score, verdict, _ in results:
            typer.echo(f"{path.name}: {'' if score is None else f'{score:+.2f}. '}{verdict.sentence}")
    batch.finish()


def _score(slide: "Slide", model: "Model", progress: Progress) -> tuple[float | None, "Judgement", list[str]]:
    from napari_cfm.cohort.reliability import NO_SCORE, judge
    from napari_cfm.models.suitability import doubts_about, misfit
    from napari_cfm.relevance.scores import image_score
    from napari_cfm.tissue.finding import tissue_of

    if not tissue_of(slide, progress).has_tissue:
        return None, NO_SCORE, doubts_about(slide, [model])
    score = image_score(model, slide, progress)
    return score, judge(model, score, misfit(slide, model)), doubts_about(slide, [model])
