"""What the benchmark scripts share."""

import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from napari_cfm.base.threads import thread_count


def reference_data() -> Path:
    folder = Path(os.environ.get("CFM_REFERENCE_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        sys.exit("The reference data is absent: point CFM_REFERENCE_DATA at it.")
    return folder


def machine() -> str:
    from numpy._core._multiarray_umath import __cpu_features__

    sets = [name for name in ("AVX2", "AVX512F", "AVX512VNNI", "ASIMDDP") if __cpu_features__.get(name)]
    processor = f"{platform.machine()} with {', '.join(sets)}"
    return f"{processor}, {thread_count()} threads, Python {platform.python_version()}"


@contextmanager
def private_cache() -> Iterator[None]:
    """An empty cache, so that timings are cold and the user's own is left alone."""
    before = os.environ.get("CFM_CACHE_DIR", "")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["CFM_CACHE_DIR"] = folder
        try:
            yield
        finally:
            os.environ["CFM_CACHE_DIR"] = before


def breast_cases() -> list:
    from napari_cfm.models.examples import opened
    from napari_cfm.project.reading import read_cases

    return opened(read_cases(reference_data() / "breast" / "manifest.csv"))


def nucleus_set(name: str) -> list:
    """(case, numbered image or None, the index's row) for each image of a set in nuclei/."""
    import cv2
    import numpy as np
    import pandas as pd
    from scipy import ndimage

    from napari_cfm import Case, Cells, open_slide, read_cells

    folder, found = reference_data() / "nuclei", []
    for row in pd.read_csv(folder / "index.csv").query("set == @name").itertuples():
        slide, labels = open_slide(folder / row.image, row.mpp, modality=row.stain), None
        if isinstance(row.points, str):
            cells = read_cells(folder / row.points)
        else:
            labels = cv2.imread(str(folder / row.outlines), cv2.IMREAD_UNCHANGED).astype(int)
            cells = Cells(
                ndimage.center_of_mass(labels > 0, labels, np.unique(labels[labels > 0])), "nucleus"
            )
        known, unknown = cells[cells.classes != "unclassed"], cells.of("unclassed")
        case = Case(slide=slide, cells=known, unclassified=unknown, patient=row.image, complete=True)
        found.append((case, labels, row))
    return found


def spatial_case(name: str):
    """A section of spatial/ with its spots. The name's letter is its patient."""
    from napari_cfm import Case, open_slide
    from napari_cfm.spots.sections import MeasuredCase

    folder = reference_data() / "spatial"
    case = Case(slide=open_slide(folder / f"{name}.jpg", 0.69), patient=name[0])
    return MeasuredCase(case, folder / f"{name}_selection.tsv")
