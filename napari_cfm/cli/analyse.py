"""`napari-cfm analyse`."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress
from napari_cfm.cli.batch import Batch
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar
from napari_cfm.cli.image_options import ImageOptions, Organ, Scheduler, with_image_options

if TYPE_CHECKING:
    from napari_cfm.results.image import Row
    from napari_cfm.slides.slide import Slide


@with_image_options
def analyse(
    images: Annotated[
        list[Path], typer.Argument(help="Images, whole slides or folders of them; or one project.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The table of figures, as CSV or xlsx.")],
    recipe: Annotated[
        Path | None, typer.Option(metavar="R.cfmrecipe", help="A saved recipe, or the project that has it.")
    ] = None,
    patient: Annotated[
        str, typer.Option(metavar="NAME", help="The images are one patient's: pool them.")
    ] = "",
    organ: Organ = "",
    scheduler: Scheduler = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Run a recipe on images, or bring a project up to date, and write one table of all their figures."""
    from napari_cfm.base.table_writing import excel_advice, write_table
    from napari_cfm.project.storage import is_project
    from napari_cfm.results.study import open_project
    from napari_cfm.results.table import as_frame, with_patients

    if out.suffix.lower() not in (".csv", ".tsv", ".xlsx"):
        raise CfmError(f"{out}: the table is saved as CSV, TSV or xlsx. End the name in one of those.")
    batch = None
    if len(images) == 1 and (is_project(images[0]) or images[0].name == "project.json"):
        if recipe or scheduler or patient or organ or image_options:
            raise CfmError(f"{images[0]}: a project has its own recipe and settings. Give only --out.")
        with open_project(images[0]) as study, progress_bar() as progress:
            frame = study.table(progress=progress)
    else:
        batch = Batch(images, None, image_options, scheduler)
        rows = [own for _, own in batch.results(partial(_rows, _recipe_bytes(recipe, organ)))]
        frame = as_frame(with_patients(rows, [patient] * len(rows)))
    write_table(out, frame)
    if advice := excel_advice(out):
        note(f"{out}: {advice}")
    result = {"table": str(out), "rows": frame.to_dict("records"), "failed": batch.failures if batch else []}
    print_json(result) if as_json else typer.echo(str(out))
    if batch is not None:
        batch.finish()


def _recipe_bytes(path: Path | None, organ: str) -> bytes:
    from napari_cfm.project.reading import is_project_path
    from napari_cfm.results.recipe import Recipe
    from napari_cfm.results.recipe_files import load_recipe, recipe_to_bytes
    from napari_cfm.results.shelf import Shelf
    from napari_cfm.results.study import open_project

    if path is not None and is_project_path(path):
        study = open_project(path, read_only=True)
        recipe, shelf = study.recipe, study.shelf
    else:
        recipe, shelf = load_recipe(path) if path else (Recipe(), Shelf())
    return recipe_to_bytes(recipe.changed(organ=organ or recipe.organ), shelf)


def _rows(recipe_file: bytes, slide: Slide, _: object, progress: Progress) -> list[Row]:
    from napari_cfm.project.cases import Case
    from napari_cfm.results.analysing import bring_up_to_date
    from napari_cfm.results.image import ImageResults
    from napari_cfm.results.recipe_files import recipe_from_bytes
    from napari_cfm.results.records import ImageRecord

    recipe, shelf = recipe_from_bytes(recipe_file, "The recipe")
    image = ImageResults(ImageRecord(Case(slide=slide)), shelf, recipe)
    bring_up_to_date(image, models=(), progress=progress)
    return replace(image).rows()
