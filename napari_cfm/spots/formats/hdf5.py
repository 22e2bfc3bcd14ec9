"""What AnnData's h5ad shares with 10x's HDF5. Nothing is loaded before its size is checked."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from napari_cfm.base.text import first_bytes
from napari_cfm.spots.spots import check_size

REDUCED = ("hires", "lowres")  # Space Ranger's small copies of the image
_SIGNATURE = b"\x89HDF"
_GENES = "Gene Expression"


def is_hdf5(path: Path) -> bool:
    return first_bytes(path, len(_SIGNATURE)) == _SIGNATURE


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        yield file


def column(stored: Any) -> np.ndarray:
    """An array with at most a value for each spot or gene."""
    check_size(Path(stored.file.filename).name, stored.size, 0, stored.nbytes)
    return np.ravel(stored[()])


def texts(stored: Any) -> list[str]:
    """AnnData may keep a column as categories, or with a mask. What is missing is blank."""
    if not hasattr(stored, "shape"):
        if "codes" in stored:
            return _named(stored["codes"], stored["categories"])
        values = texts(stored["values"])
        is_gap = column(stored["mask"]) if "mask" in stored else [False] * len(values)
        return ["" if gap else value for value, gap in zip(values, is_gap, strict=True)]
    if "categories" in stored.attrs:  # before AnnData 0.8
        return _named(stored, stored.file[stored.attrs["categories"]])
    return _plain(stored)


def _plain(stored: Any) -> list[str]:
    return [
        each.decode("utf-8", "replace") if isinstance(each, bytes) else str(each)
        for each in column(stored).tolist()
    ]


def _named(codes: Any, categories: Any) -> list[str]:
    names = _plain(categories if hasattr(categories, "shape") else categories["values"])
    return [names[code] if code >= 0 else "" for code in column(codes).tolist()]


def compressed_matrix(path: Path, group: Any, shape: tuple[int, int], by_spot: bool) -> sparse.csr_array:
    """(spots, genes), from `data`, `indices` and `indptr`."""
    check_size(path.name, *shape, max(group[name].size for name in ("data", "indices", "indptr")))
    parts = (
        group["data"].astype(np.float32)[:],
        group["indices"].astype(np.int32)[:],
        group["indptr"].astype(np.int32)[:],
    )
    matrix = (sparse.csr_array if by_spot else sparse.csc_array)(parts, shape=shape)
    matrix.check_format()  # compiled code trusts the indices
    return sparse.csr_array(matrix)


def gene_columns(source: str, kinds: Sequence[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """By 10x's kinds of feature, and a note. Antibodies' counts would swamp the genes' in a spot's total."""
    others = sorted(set(kinds) - {_GENES, ""}) if _GENES in kinds else []
    note = f"{source}: features that are not genes are left out ({', '.join(others[:5])})."
    return np.flatnonzero(~np.isin(kinds, others)), (note,) if others else ()
