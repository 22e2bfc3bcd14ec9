"""AnnData's h5ad, as Scanpy, Squidpy and Seurat's converters fill it."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from napari_cfm.base.errors import CfmError
from napari_cfm.cohort.tables.feature_table import unique_names
from napari_cfm.spots.formats.hdf5 import REDUCED, column, compressed_matrix, gene_columns, opened, texts
from napari_cfm.spots.formats.pooled import ALL_SECTIONS, names_sections, section_rows
from napari_cfm.spots.spots import Spots, check_size

_SYMBOLS = ("feature_name", "gene_symbol", "gene_symbols", "gene_name", "symbol", "SYMBOL")
_KINDS = ("feature_types", "feature_type")
_MATRICES = ("X", "raw/X", *(f"layers/{name}" for name in ("counts", "count", "raw_counts", "raw", "umi")))
_VALUES_LOOKED_AT = 1_000_000
_BARCODE = re.compile("[ACGT]{16,}")


def read_h5ad(path: Path, image_shape: tuple[int, int], section: str = "") -> Spots:
    """`obsm["spatial"]` holds x and y in the full-size image."""
    with opened(path) as file:
        if "obsm/spatial" not in file:
            raise CfmError(
                f"{path}: it has no positions (obsm/spatial). Choose an h5ad, or a Space Ranger folder."
            )
        positions = _positions(path, file["obsm/spatial"])
        libraries = {
            name: each for name, each in file.get("uns/spatial", {}).items() if hasattr(each, "keys")
        }
        named = _section_columns(path, file.get("obs", {}), set(libraries), section)
        is_kept, chosen = section_rows(path, named, len(positions), section)
        if len(libraries) > 1:  # AnnData keeps the others' when one section is picked out
            own = {name for each in named.values() for name in itertools.compress(each, is_kept)}
            libraries = {name: each for name, each in libraries.items() if name in own}
        genes, values, notes = _measured(path, file, len(positions))
        diameters = [
            float(column(each[name])[0])
            for each in libraries.values()
            if (name := "scalefactors/spot_diameter_fullres") in each
        ]
        spots = Spots(path.name, positions, genes, values, next(iter(diameters), None), notes=chosen + notes)
        for library, size in itertools.product(libraries.values(), REDUCED):
            if (picture := library.get(f"images/{size}")) is not None and picture.shape[:2] == image_shape:
                spots = spots.on_reduced(float(column(library[f"scalefactors/tissue_{size}_scalef"])[0]))
                break
        if (flags := file.get("obs/in_tissue")) is not None:
            is_kept &= ~np.isin(texts(flags), ("0", "0.0", "False"))
        return spots[is_kept]


def _section_columns(path: Path, about: Any, libraries: set[str], section: str) -> dict[str, list[str]]:
    """By their names; else one that names the stored images, or that tells equal barcodes apart."""
    columns = {name: texts(about[name]) for name in about if names_sections(name)}
    index = getattr(about, "attrs", {}).get("_index", "")
    barcodes = [(_BARCODE.search(name) or [name])[0] for name in (texts(about[index]) if index else ())]

    def keeps_apart(*labels: list[str]) -> bool:
        return not barcodes or len(set(zip(barcodes, *labels, strict=True))) == len(barcodes)

    are_apart = keeps_apart(*columns.values())
    if section == ALL_SECTIONS or (are_apart and len(libraries) < 2):
        return columns
    others = {name: texts(about[name]) for name in about if name not in (index, "__categories")}
    few = {name: own for name, own in others.items() if len(set(own)) <= len(own) / 20 and keeps_apart(own)}
    fitting = [name for name, own in few.items() if set(own) <= libraries] or ([] if are_apart else list(few))
    if not fitting and are_apart and columns:
        return columns
    if not fitting:
        raise CfmError(
            f"{path}: it holds several sections, and no column says which spot is of which. "
            "Save this image's spots by themselves."
        )
    best = min(fitting, key=lambda name: len(set(others[name])))
    return columns | {best: others[best]}


def _measured(path: Path, file: Any, spots: int) -> tuple[list[str], sparse.csr_array, tuple[str, ...]]:
    """Genes, values and notes. An analysis overwrites `X`, and keeps the counts in `raw` or a layer."""
    name = min((name for name in _MATRICES if name in file), key=lambda name: _processing(file[name]))
    stored, about = file[name], file["raw/var" if name == "raw/X" else "var"]
    genes = _genes(about)
    shape = spots, len(genes)
    check_size(path.name, *shape, getattr(stored, "size", 0))
    if hasattr(stored, "shape"):
        values = sparse.csr_array(stored.astype(np.float32)[:].reshape(shape))
    else:
        values = compressed_matrix(path, stored, shape, stored.attrs["encoding-type"] == "csr_matrix")
    kinds = next((texts(about[kind]) for kind in _KINDS if kind in about), [""] * len(genes))
    kept, notes = gene_columns(path.name, kinds)
    values = values[:, kept] if notes else values
    if name != "X":
        notes += (f"{path.name}: the values are those of {name}.",)
    if (values.data < 0).any():
        notes += (f"{path.name}: some values are below zero, so they were scaled, and are not as measured.",)
    return unique_names(genes[at] for at in kept), values, notes


def _processing(stored: Any) -> int:
    """0 for counts, 1 for normalised values and 2 for scaled ones, going by the first of them."""
    data = stored if hasattr(stored, "shape") else stored["data"]
    check_size(Path(data.file.filename).name, 0, width := int(np.prod(data.shape[1:])), 0)
    values = np.nan_to_num(data.astype(np.float32)[: _VALUES_LOOKED_AT // max(width, 1)])
    return 2 if (values < 0).any() else int((values % 1).any())


def _genes(about: Any) -> list[str]:
    """Symbols, also where the index holds Ensembl's numbers. A gene without a symbol keeps its number."""
    genes = texts(about[about.attrs["_index"]])
    symbols = next((texts(about[name]) for name in _SYMBOLS if name in about), genes)
    if not re.match(r"ENS[A-Z]*\d", genes[0]):
        return genes
    return [gene if symbol in ("", "nan") else symbol for gene, symbol in zip(genes, symbols, strict=True)]


def _positions(path: Path, stored: Any) -> np.ndarray:
    """Rows and columns, from an array of x and y or from a table with named columns."""
    if hasattr(stored, "shape"):
        check_size(path.name, len(stored), 0, stored.size)
        return stored.astype(float)[:, :2][:, [1, 0]]
    for names in (("y", "x"), ("pxl_row_in_fullres", "pxl_col_in_fullres")):
        if all(name in stored for name in names):
            return np.column_stack([np.array(texts(stored[name]), float) for name in names])
    raise CfmError(f"{path}: its positions (obsm/spatial) have no columns x and y. Name them so.")
