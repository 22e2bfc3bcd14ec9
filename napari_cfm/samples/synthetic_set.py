"""The synthetic sample files. `python -m napari_cfm.samples.synthetic_set sample_data` writes them anew."""

import sys
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from napari_cfm.annotations.exchange import write_cells
from napari_cfm.base.files import atomic_path, write_atomically
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.table_writing import write_rows

if TYPE_CHECKING:
    from napari_cfm.samples.tissue import Tissue

MARKER = "Marker"

_VERSION = 1  # raise it when the files change, so that an installed package makes them again
_README = """# Synthetic samples

Everything here is synthetic: a program drew the tissue and invented the patients. Pixels are 0.5 µm wide.
`python -m napari_cfm.samples.synthetic_set sample_data` makes the files again.

| File | Content |
|---|---|
| `he.ome.tif`, `he.cells.csv` | H&E, and every cell in it with its class |
| `ihc.ome.tif` | the same tissue, with DAB in the cancer cells that have the invented marker |
| `ki67.ome.tif` | the same, with DAB in their nuclei |
| `confocal.ome.tif` | the same as 12-bit fluorescence: DAPI, cytoplasm and the marker |
| `cohort/manifest.csv` | 30 other patients: one small H&E each, with every cell marked |
| `cohort/markers.csv` | `Marker` follows large, pale nuclei; `Immune score` lymphocytes; `Noise` nothing |
| `cohort/clinical.csv` | receptor status, grade and survival, which follow `Marker` |
"""


class SyntheticSet(NamedTuple):
    he: Path
    cells: Path
    ihc: Path
    ki67: Path
    confocal: Path
    manifest: Path
    markers: Path
    clinical: Path

    @classmethod
    def in_folder(cls, folder: Path) -> "SyntheticSet":
        section = "he.ome.tif", "he.cells.csv", "ihc.ome.tif", "ki67.ome.tif", "confocal.ome.tif"
        cohort = "cohort/manifest.csv", "cohort/markers.csv", "cohort/clinical.csv"
        return cls(*(folder / name for name in (*section, *cohort)))


class SyntheticCohort(NamedTuple):
    manifest: Path
    markers: Path
    clinical: Path


def synthetic_set(progress: Progress = silent) -> SyntheticSet:
    """A checkout's `sample_data`. An installed package draws the same files once, in the user's folder."""
    from napari_cfm.project.user_data import data_folder

    for folder in (Path(__file__).parents[2] / "sample_data", data_folder() / f"synthetic-{_VERSION}"):
        if all(path.is_file() for path in SyntheticSet.in_folder(folder)):
            return SyntheticSet.in_folder(folder)
    return write_synthetic_set(folder, progress)


def write_synthetic_set(folder: Path, progress: Progress = silent) -> SyntheticSet:
    from napari_cfm.samples.tissue import make_tissue

    progress(0, "Drawing the synthetic tissue")
    files = SyntheticSet.in_folder(folder)
    write_atomically(folder / "README.md", _README)
    tissue = make_tissue((720, 800), seed=1000, marker=0.8)
    write_image(files.he, tissue.he())
    write_cells(files.cells, tissue.cells)
    write_image(files.ihc, tissue.ihc())
    write_image(files.ki67, tissue.ihc("ki67"))
    write_image(files.confocal, tissue.confocal())
    write_cohort(folder / "cohort", progress=portion(progress, 0.3, 1))
    return files


def write_image(path: Path, pixels: np.ndarray) -> None:
    """One of a `Tissue`'s images as OME-TIFF, with its pixel size."""
    import tifffile

    from napari_cfm.samples.tissue import CONFOCAL_CHANNELS, MPP

    metadata: dict[str, Any] = {"PhysicalSizeX": MPP, "PhysicalSizeY": MPP, "Description": "Synthetic tissue"}
    metadata["UUID"] = str(
        uuid.uuid5(uuid.NAMESPACE_URL, f"napari-cfm/{path.name}")
    )  # the same bytes each time
    options: dict[str, Any]
    if pixels.dtype == np.uint8:
        options = {"photometric": "rgb", "compression": "jpeg", "compressionargs": {"level": 92}}
    else:
        options = {"photometric": "minisblack", "compression": "zlib"}
        metadata |= {"axes": "CYX", "Channel": {"Name": list(CONFOCAL_CHANNELS)}}
    with atomic_path(path) as temporary:
        tifffile.imwrite(temporary, pixels, ome=True, metadata=metadata, **options)


def write_cohort(
    folder: Path, patients: int = 30, side_px: int = 320, seed: int = 0, progress: Progress = silent
) -> SyntheticCohort:
    """One image with marked cells for each patient, and tables of values that follow the tissue."""
    from napari_cfm.samples.tissue import MPP, make_tissue

    random = np.random.default_rng(seed)
    manifest, markers, clinical = [], [], []
    half = patients // 2
    shares = np.hstack([random.uniform(0, 0.3, half), random.uniform(0.7, 1, patients - half)])
    for index, share in enumerate(random.permutation(shares)):
        progress(index / patients, "Drawing the synthetic cohort")
        patient = f"S{index + 1:02d}"
        tissue = make_tissue(
            (side_px, side_px),
            int(random.integers(2**31)),
            tumour=random.uniform(0.28, 0.45),
            marker=share,
            lymphocytes=random.uniform(0.03, 0.45),
        )
        image, points = f"images/{patient}.ome.tif", f"points/{patient}.csv"
        write_image(folder / image, tissue.he())
        write_cells(folder / points, tissue.cells)
        manifest.append([image, points, patient, MPP, "yes", index % 3])
        markers.append([patient, *_marker_values(tissue, share, random)])
        clinical.append([patient, *_clinical_values(share, random)])
    files = SyntheticCohort(*(folder / f"{name}.csv" for name in SyntheticCohort._fields))
    write_rows(files.manifest, ["image", "points", "patient", "mpp", "complete", "fold"], manifest)
    write_rows(files.markers, ["patient", MARKER, "Immune score", "Noise"], markers)
    write_rows(files.clinical, ["patient", "Receptor", "Grade", "OS_STATUS", "OS_MONTHS"], clinical)
    return files


def _marker_values(tissue: "Tissue", share: float, random: np.random.Generator) -> list[float]:
    immune = 10 * len(tissue.cells.of("lymphocyte")) / max(len(tissue.cells), 1)
    return random.normal([4 * share, immune, 0], [0.25, 0.2, 1]).round(3).tolist()


def _clinical_values(share: float, random: np.random.Generator) -> list[Any]:
    months_lived = random.weibull(2) * (130 - 100 * share)
    months_followed = random.uniform(50, 150)
    return [
        "positive" if share + random.normal(0, 0.2) > 0.5 else "negative",
        int(np.clip(round(1.3 + 1.8 * share + random.normal(0, 0.3)), 1, 3)),
        "1:DECEASED" if months_lived < months_followed else "0:LIVING",
        round(min(months_lived, months_followed), 1),
    ]


if __name__ == "__main__":
    write_synthetic_set(Path(sys.argv[1]))
