"""AnnData's h5ad, and what it shares with 10x's HDF5."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from napari_cfm.base.errors import CfmError
from napari_cfm.cohort.tables.feature_table import unique_names
from napari_cfm.spots.spots import Spots, check_size

SIGNATURE = b"\x89HDF"
_SECTIONS = ("library_id", "section", "section_id", "slide", "slide_id", "batch")
_SYMBOLS = ("feature_name", "gene_symbol", "gene_symbols", "gene_name", "symbol", "SYMBOL")
REDUCED = ("hires", "lowres")  # Space Ranger's small copies of the image


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        yield file


def texts(stored: Any) -> list[str]:
    """AnnData may keep a column as categories, or with a mask of missing values."""
    if not hasattr(stored, "shape"):
        return (
            np.array(texts(stored["categories"]))[stored["codes"][:]].tolist()
            if "codes" in stored
            else texts(stored["values"])
        )
    check_size(Path(stored.file.filename).name, len(stored), 0, 0)
    return [
        each.decode("utf-8", "replace") if isinstance(each, bytes) else str(each)
        for each in stored[:].tolist()
    ]


def compressed_matrix(path: Path, group: Any, shape: tuple[int, int], by_spot: bool) -> sparse.csr_array:
    """(spots, genes), from `data`, `indices` and `indptr`."""
    check_size(path.name, *shape, max(group[name].size for name in ("data", "indices", "indptr")))
    parts = (
        group["data"][:].astype(np.float32),
        group["indices"][:].astype(np.int32),
        group["indptr"][:].astype(np.int32),
    )
    matrix = (sparse.csr_array if by_spot else sparse.csc_array)(parts, shape=shape)
    matrix.check_format()  # compiled code trusts the indices
    return sparse.csr_array(matrix)


def read_h5ad(path: Path, image_shape: tuple[int, int]) -> Spots:
    """`obsm["spatial"]` holds x and y in the full-size image, as Scanpy and Squidpy keep them."""
    with opened(path) as file:
        if "obsm/spatial" not in file:
            raise CfmError(
                f"{path}: it has no positions (obsm/spatial). Choose an h5ad, or a Space Ranger folder."
            )
        genes, stored = _genes(file["var"]), file["X" if "X" in file else "layers/counts"]
        positions = _positions(path, file["obsm/spatial"])
        shape = len(positions), len(genes)
        check_size(path.name, *shape, getattr(stored, "size", 0))
        if hasattr(stored, "shape"):
            values = sparse.csr_array(stored[:].astype(np.float32).reshape(shape))
        else:
            values = compressed_matrix(
                path, stored, shape, by_spot=stored.attrs["encoding-type"] == "csr_matrix"
            )
        libraries = [each for each in file.get("uns/spatial", {}).values() if hasattr(each, "keys")]
        named = [set(texts(file["obs"][name])) for name in _SECTIONS if f"obs/{name}" in file]
        if (sections := max(map(len, named), default=len(libraries))) > 1:
            raise CfmError(f"{path}: it holds {sections} sections. Save this image's spots by themselves.")
        if len(libraries) > 1:  # AnnData keeps the others' when one section is picked out
            own = set().union(*named)
            libraries = [each for each in libraries if each.name.rpartition("/")[2] in own]
        diameters = [
            float(each[name][()])
            for each in libraries
            if (name := "scalefactors/spot_diameter_fullres") in each
        ]
        spots = Spots(path.name, positions, unique_names(genes), values, next(iter(diameters), None))
        for library, size in itertools.product(libraries, REDUCED):
            if (picture := library.get(f"images/{size}")) is not None and picture.shape[:2] == image_shape:
                spots = spots.on_reduced(float(library[f"scalefactors/tissue_{size}_scalef"][()]))
                break
        flags = file.get("obs/in_tissue")
        return spots if flags is None else spots[~np.isin(texts(flags), ("0", "0.0", "False"))]


def _genes(about: Any) -> list[str]:
    """Symbols, also where the index holds Ensembl's numbers."""
    genes = texts(about[about.attrs["_index"]])
    symbols = next((about[name] for name in _SYMBOLS if name in about), None)
    return texts(symbols) if symbols is not None and genes[0].startswith("ENS") else genes


def _positions(path: Path, stored: Any) -> np.ndarray:
    """Rows and columns, from an array of x and y or from a table with named columns."""
    if hasattr(stored, "shape"):
        check_size(path.name, len(stored), 0, stored.size)
        return stored[:][:, [1, 0]].astype(float)
    for names in (("y", "x"), ("pxl_row_in_fullres", "pxl_col_in_fullres")):
        if all(name in stored for name in names):
            return np.column_stack([np.array(texts(stored[name]), float) for name in names])
    raise CfmError(f"{path}: its positions (obsm/spatial) have no columns x and y. Name them so.")
