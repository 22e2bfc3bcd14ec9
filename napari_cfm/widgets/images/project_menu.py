"""Where the project is kept, and what goes out of it or comes into it."""

from __future__ import annotations

from functools import partial
from pathlib import Path

from napari_cfm.base.progress import Progress, portion
from napari_cfm.project import user_data
from napari_cfm.project.document import project_name
from napari_cfm.project.export import Export
from napari_cfm.project.storage import is_project
from napari_cfm.results.recipe_files import RECIPE_SUFFIX
from napari_cfm.results.table import write_all_cells
from napari_cfm.widgets.common.dialogs import dialogs
from napari_cfm.widgets.common.parts import Entries, MenuButton
from napari_cfm.widgets.controllers.adding import Adder
from napari_cfm.widgets.controllers.analysis import ON_OPENING
from napari_cfm.widgets.controllers.results import Results
from napari_cfm.widgets.controllers.saving import save_as, save_to

_INNER_FOLDER = "CFM project"
_RECIPES = f"Recipes (*{RECIPE_SUFFIX})"
_MOST_RECENT = 5


def project_in(folder: Path) -> Path | None:
    return next((each for each in (folder, folder / _INNER_FOLDER) if is_project(each)), None)


class ProjectMenu(MenuButton):
    def __init__(self, results: Results, adder: Adder) -> None:
        super().__init__("Project", self._entries_now)
        self._session, self._workspace, self._results, self._adder = (
            results.session,
            results.workspace,
            results,
            adder,
        )

    def _entries_now(self) -> Entries:
        project, is_automatic = self._session.project, user_data.preference(ON_OPENING, True)
        recent = [
            each
            for each in user_data.recent_projects()
            if not project or project.read_only or each != project.folder
        ]
        entries: Entries = {"New project…": self._new, "Open a project…": self._open}
        for folder in recent[:_MOST_RECENT]:
            text = f"Open “{project_name(folder)}”"
            entries[f"{text} ({folder})" if text in entries else text] = partial(
                self._workspace.open_project, folder
            )
        return entries | {
            "Save as…": self._save_as if project else None,
            "Add the images of a manifest…": self._add_manifest,
            "Export all images' cells…": self._export if project else None,
            "Save the recipe…": self._save_recipe if project else None,
            "Use a saved recipe…": self._use_recipe if project else None,
            f"{'Do not analyse' if is_automatic else 'Analyse'} images when they open": partial(
                user_data.set_preference, ON_OPENING, not is_automatic
            ),
            "Your name…": self._set_author,
        }

    def _new(self) -> None:
        if folder := dialogs.folder("Choose a folder for the new project"):
            self._workspace.new_project(_vacant(folder))

    def _open(self) -> None:
        if folder := dialogs.folder("Choose a project's folder"):
            self._workspace.open_project(project_in(folder) or folder)

    def _save_as(self) -> None:
        if folder := dialogs.folder("Choose a folder for the project"):
            self._workspace.save_as(_vacant(folder))

    def _add_manifest(self) -> None:
        if path := dialogs.open_file("Add the images in a manifest", "Tables (*.csv *.tsv *.txt *.xlsx)"):
            self._adder.add_collection(path)

    def _export(self) -> None:
        if folder := dialogs.folder("Choose a folder for the exported cells"):
            export, images = Export.of(self._workspace.project()), self._results.of_all()

            def write(target: Path, progress: Progress) -> None:
                export.write(target, portion(progress, 0, 0.3))
                write_all_cells(images, target / "found cells", portion(progress, 0.3, 1))

            save_to(self._session, _vacant(folder, "exported cells"), write)

    def _save_recipe(self) -> None:
        study = self._workspace.study()
        save_as(
            self._session,
            f"{study.project.name}{RECIPE_SUFFIX}",
            _RECIPES,
            lambda path, _: study.save_recipe(path),
        )

    def _use_recipe(self) -> None:
        if path := dialogs.open_file("Use a recipe", _RECIPES):
            self._workspace.study().use_recipe(path)

    def _set_author(self) -> None:
        name = dialogs.text("This name is recorded with every cell that you mark.", user_data.author_name())
        if name is not None:
            user_data.set_preference("author", name.strip())
            if self._session.project is not None:
                self._session.project.author = user_data.author_name()


def _vacant(folder: Path, name: str = "") -> Path:
    """The folder if it is empty, else a new one in it: people choose the one that holds their images."""
    target, number = folder, 1
    while target.exists() and (target.is_file() or any(target.glob("[!.]*"))):
        target, number = folder / f"{name or _INNER_FOLDER}{f' {number}' if number > 1 else ''}", number + 1
    return target
