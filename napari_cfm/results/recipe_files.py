"""A recipe with its models as one file, to run on other slides."""

import io
import zipfile
import zlib
from pathlib import Path

from napari_cfm.base.errors import CfmError
from napari_cfm.models.store import MAX_UNPACKED_BYTES, model_from_bytes, model_to_bytes
from napari_cfm.results.recipe import STARTER, Recipe, read_recipe
from napari_cfm.results.shelf import Shelf

RECIPE_SUFFIX = ".cfmrecipe"
_RECIPE = "recipe.json"


def recipe_to_bytes(recipe: Recipe, shelf: Shelf) -> bytes:
    """It holds only the models in use, so they need no names."""
    stains = {each.card.modality for each in shelf.models.values()}
    plain = recipe.changed(
        cell_models={stain: name for stain, name in recipe.cell_models.items() if name == STARTER},
        heatmap_methods={stain: shelf.heatmap_method(stain, recipe) for stain in stains},
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(_RECIPE), plain.model_dump_json(indent=1))
        for number, model in enumerate(shelf.in_use(recipe).values()):
            archive.writestr(zipfile.ZipInfo(f"{number}.cfm"), model_to_bytes(model))
    return content.getvalue()


def recipe_from_bytes(content: bytes, name: str) -> tuple[Recipe, Shelf]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(each.file_size for each in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise CfmError(
                    f"{name}: unpacks to more than 1 GB, which no recipe does. Choose another file."
                )
            recipe = read_recipe(archive.read(_RECIPE), name)
            models = [
                model_from_bytes(archive.read(each), name) for each in archive.namelist() if each != _RECIPE
            ]
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, RuntimeError, OSError) as error:
        raise CfmError(f"{name}: is not a recipe, or is cut short. Choose a {RECIPE_SUFFIX} file.") from error
    return recipe, Shelf.of(models)


def load_recipe(path: Path) -> tuple[Recipe, Shelf]:
    try:
        if path.stat().st_size > MAX_UNPACKED_BYTES:
            raise CfmError(f"{path}: is larger than 1 GB, which no recipe is. Choose another file.")
        return recipe_from_bytes(path.read_bytes(), str(path))
    except OSError as error:
        raise CfmError(f"{path}: the recipe cannot be read ({error.strerror}). Check the path.") from error
