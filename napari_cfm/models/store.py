"""The .cfm file: a zip of `header.json` and NumPy arrays. It is data only; nothing in it is run."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from pydantic import ValidationError

from napari_cfm.base.archives import read_arrays
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import write_atomically
from napari_cfm.features.recipe import WordRecipe
from napari_cfm.models.card import ModelCard
from napari_cfm.models.cell.model import CellModel
from napari_cfm.models.marker.model import SpotModel
from napari_cfm.models.model import (
    KernelModel,
    Model,
    StoredArrays,
    vocabulary_from_arrays,
)
from napari_cfm.models.network.weights import network_named
from napari_cfm.models.version1.model import WordCellModel

FORMAT = "napari-cfm model"
FORMAT_VERSION = 3
MAX_UNPACKED_BYTES = 2**30
_HEADER = "header.json"


def save_model(model: Model, path: Path | str) -> None:
    """Write any model to the .cfm file `path`.

    Raises:
        CfmError: if it cannot be written. A file that was there stays as it was.
    """
    write_atomically(path, model_to_bytes(model))


def load_model(path: Path | str) -> Model:
    """The model in the .cfm file `path`, of this or any earlier release. Nothing in it is run.

    Raises:
        CfmError: if the file is missing, damaged, no model, or from a later release.
    """
    try:
        with Path(path).open("rb") as file:
            return _read(file, str(path))
    except OSError as error:
        raise CfmError(f"{path}: the model cannot be read ({error.strerror}). Check the path.") from error


def model_to_bytes(model: Model) -> bytes:
    fields, arrays = model.stored()
    header = {"format": FORMAT, **fields, "card": json.loads(model.card.model_dump_json())}
    members = {_HEADER: json.dumps(header, indent=1).encode()}
    for name, array in arrays.items():
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED, compresslevel=3)
    return content.getvalue()


def model_from_bytes(content: bytes, name: str = "model") -> Model:
    return _read(io.BytesIO(content), name)


def _read(file: IO[bytes], name: str) -> Model:
    not_a_model = CfmError(
        f"{name}: is not a model, or is cut short. Choose a .cfm file saved by napari-cfm."
    )
    if not zipfile.is_zipfile(file):
        raise not_a_model
    try:
        with zipfile.ZipFile(file) as archive:
            if _HEADER not in archive.namelist():
                raise not_a_model
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise CfmError(
                    f"{name}: unpacks to more than 1 GB, which no model does. Choose another file."
                )
            header = json.loads(archive.read(_HEADER))
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise not_a_model
            if header["version"] > FORMAT_VERSION:
                raise CfmError(f"{name}: was saved by a newer napari-cfm. Upgrade to open it.")
            arrays = read_arrays(archive)
        return _assemble(header, StoredArrays(arrays), name)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError) as error:
        reason = "its header is not valid" if isinstance(error, ValidationError | KeyError) else error
        raise CfmError(f"{name}: the model is damaged ({reason}). Use a copy, or train it again.") from error


def _assemble(header: dict[str, Any], stored: StoredArrays, name: str) -> Model:
    card = ModelCard(**header["card"])
    try:
        if "recipe" not in header:
            return (SpotModel if card.kind == "molecular" else CellModel).from_arrays(
                card, network_named(header["network"]), stored
            )
        vocabulary = vocabulary_from_arrays(WordRecipe(**header["recipe"]), stored)
    except CfmError as error:
        raise CfmError(f"{name}: {error}") from error
    return (WordCellModel if card.kind == "cell" else KernelModel).from_arrays(card, vocabulary, stored)
