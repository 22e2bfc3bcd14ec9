"""A project with its recipe and its models: what the window and a script both work on."""

from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import write_atomically
from napari_cfm.base.progress import Progress, silent
from napari_cfm.models.finding import can_find_cells
from napari_cfm.models.model import Model
from napari_cfm.models.store import load_model, model_to_bytes
from napari_cfm.project.attachments import USES_STARTER, file_name
from napari_cfm.project.project import Project
from napari_cfm.results.image import ImageResults
from napari_cfm.results.recipe import STARTER, Recipe, read_recipe
from napari_cfm.results.recipe_files import load_recipe, recipe_to_bytes
from napari_cfm.results.records import ImageRecord
from napari_cfm.results.shelf import Shelf, usual_name
from napari_cfm.results.store import ResultStore
from napari_cfm.results.table import table_of
from napari_cfm.results.teaching import taught_name
from napari_cfm.sections.saved import Role, SectionSettings, save_section, save_settings
from napari_cfm.sections.section import Section
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.slide import Slide

_RECIPE_FILE = "recipe.json"


class Study:
    """A project's images, its recipe and its models. See `open_project` and `create_project`.

    An image is given by its name. Every change is saved at once. `close` it, or use `with`, to let others
    edit the project. Use it from one thread; any thread may use the results that it hands out.
    """

    changed = Signal()  # the recipe or the models

    def __init__(self, project: Project) -> None:
        self.project, self.shelf, self.recipe = project, Shelf(), Recipe()
        self.notices = list(project.notices)
        self._stores: dict[Path, ResultStore] = {}
        for path in project.model_files():
            try:
                self.shelf = self.shelf.with_model(path.stem, load_model(path))
            except CfmError as error:
                self.notices.append(str(error))
        if (path := project.models_folder / _RECIPE_FILE).is_file():
            try:
                self.recipe = read_recipe(path.read_bytes(), str(path))
            except (CfmError, OSError) as error:
                self.notices.append(f"{error} The usual choices are used.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.project.close()

    @property
    def images(self) -> list[str]:
        return [each.name for each in self.project.images]

    def add_image(self, path: Path | str, *, patient: str = "", **options: Any) -> str:
        """Add an image unless it is there, and return its name. `options` are those of `open_slide`."""
        SlideOptions().changed(Path(path).name, **options)
        return self.project.image(self.project.add_image(path, patient=patient, **options)).name

    def add_region(self, image: str, name: str, polygon: Any, *, is_left_out: bool = False) -> None:
        """`polygon` is (k, 2) corners. A region that is left out counts in no figure."""
        self.project.add_named_regions([(name, np.array(polygon, float))], is_left_out, self._id(image))

    def add_model(self, model: Model, name: str = "") -> None:
        """Keep a model, and use it from now on. Only one of the same `name` is replaced."""
        name = file_name(name or f"{usual_name(model)} {model.identity[:8]}")
        if not self.project.read_only:
            self.project.store_model(name, model_to_bytes(model))
        self.shelf, card, recipe = self.shelf.with_model(name, model), model.card, self.recipe
        if card.kind != "molecular":
            recipe = recipe.changed(heatmap_methods=recipe.heatmap_methods | {card.modality: card.method})
        if can_find_cells(model):
            recipe = recipe.changed(cell_models=recipe.cell_models | {card.modality: name})
        self._use(recipe)

    def add_taught(self, model: Model) -> None:
        """In place of what was taught before. A model of that name that came from elsewhere is kept."""
        name, refines = taught_name(model.card.modality), model.card.details.get("refines")
        if (old := self.shelf.models.get(name)) is not None and (
            old.card.details.get("refines") != refines
            or not set(old.card.trained_on.images) & set(self.images)
        ):
            self.add_model(old)
        self.add_model(model, name)

    def change_recipe(self, **changes: Any) -> None:
        """Change it for all images.

        Results that this affects are out of date until they are analysed again.
        """
        if (recipe := self.recipe.changed(**changes)) != self.recipe:
            self._use(recipe)

    def depart(self, image: str | int, **changes: Any) -> None:
        """Change the settings of one image's score. Without any changes, it follows the recipe again."""
        entry = self.project.image(self._id(image))
        own = self.recipe.for_image(entry.data).changed(**changes) if changes else self.recipe
        for key, value in (self.recipe.departures(own) | ({} if changes else {USES_STARTER: None})).items():
            self.project.set_image_data(key, value, entry.id)

    def save_recipe(self, path: Path | str) -> None:
        """Write the recipe with the models that it uses, for `use_recipe` or `napari-cfm analyse`."""
        write_atomically(path, recipe_to_bytes(self.recipe, self.shelf))

    def use_recipe(self, path: Path | str) -> None:
        """Take a saved recipe's models and choices. The project's own models stay."""
        recipe, shelf = load_recipe(Path(path))
        for model in shelf.models.values():
            self.add_model(model)
        chosen = {each.card.modality for each in shelf.models.values() if can_find_cells(each)}
        stains = {each.card.modality for each in self.shelf.models.values()}
        names = {stain: self.recipe.cell_models[stain] if stain in chosen else STARTER for stain in stains}
        methods = dict.fromkeys(stains, "cell") | recipe.heatmap_methods
        self._use(recipe.changed(cell_models=names | recipe.cell_models, heatmap_methods=methods))

    def results(self, image: str | int, slide: Slide | None = None) -> ImageResults:
        """What is known of an image now. `slide` saves opening it again."""
        folder = self.project.files_folder(image := self._id(image))
        if folder not in self._stores:
            self._stores[folder] = ResultStore(folder, is_writable=not self.project.read_only)
        return ImageResults(
            ImageRecord.of(self.project, image, slide), self.shelf, self.recipe, self._stores[folder]
        )

    def all_results(self) -> list[ImageResults]:
        return [self.results(each.id) for each in self.project.images]

    def table(self, *, analyse: bool = True, progress: Progress = silent) -> pd.DataFrame:
        """A row for each image and region, and for each patient with several images of one stain.

        Whatever is missing or out of date is first analysed, unless `analyse` is false; it is then marked so.
        """
        return table_of(self.all_results(), analyse, progress)

    def set_section(self, image: int, role: Role, section: Section, settings: SectionSettings) -> None:
        """Keep an aligned section. Corrected grades move with it, so that they stay on their cells."""
        project, before = self.project, self.results(image).record.sections.get(role)
        regraded = project.regraded(image)
        if role == "ihc" and before is not None and len(regraded) and not self.results(image).slide.is_ihc:
            old = before.stored_alignment() if before.path.name == section.slide.name else None
            if old is not None:
                regraded[:, :2] = section.alignment.transform.to_fixed(
                    old.transform.to_moving(regraded[:, :2])
                )
            project.set_regraded(regraded if old else regraded[:0], image, undoable=old is None)
        save_section(project, role, section, image)
        save_settings(project, role, settings, image)
        self.changed.emit()

    def _use(self, recipe: Recipe) -> None:
        if not self.project.read_only:
            write_atomically(self.project.models_folder / _RECIPE_FILE, recipe.model_dump_json(indent=1))
        self.recipe = recipe
        self.changed.emit()

    def _id(self, image: str | int) -> int:
        if isinstance(image, int):
            return image
        project = self.project
        found = [each.id for each in project.images if image in (each.name, str(project.image_path(each.id)))]
        if len(found) != 1:
            advice = "Give its whole path." if found else f"Choose from: {', '.join(self.images[:8])}."
            raise CfmError(
                f"{image}: the project has {'several images' if found else 'no image'} of this name. {advice}"
            )
        return found[0]


def open_project(folder: Path | str, *, read_only: bool = False) -> Study:
    """Open a project of this or any earlier release. While a window has it, it is read-only.

    A read-only project can still be analysed, but keeps nothing.

    Raises:
        CfmError: if the folder holds no project, or one of a later release.
    """
    return Study(Project.open(folder, read_only=read_only))


def create_project(folder: Path | str) -> Study:
    """A new project in a new or empty folder, which the window can open too."""
    return Study(Project.create(folder))
