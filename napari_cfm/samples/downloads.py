"""Real, public images. They are downloaded only when the user asks, from pinned commits, and checked."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.exchange import write_cells
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import write_atomically
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.table_writing import write_rows
from napari_cfm.project.user_data import data_folder

_CHECKSUMS = Path(__file__).with_name("checksums")
_TIMEOUT_S = 20
_BREAST_CLASSES = {1: "lymphocyte", 2: "cancer", 3: "stroma"}
_BARCODE_LENGTH = len("TCGA-A7-A0DB")


@dataclass(frozen=True)
class Download:
    name: str
    url: str
    credit: str

    @property
    def folder(self) -> Path:
        """Not in the cache, which may be cleared: projects point at these files."""
        return data_folder() / "samples" / self.name

    def fetch(self, progress: Progress = silent) -> list[Path]:
        """Its files. Those that are already there and intact are not downloaded again."""
        import pooch
        import requests

        pooch.get_logger().setLevel(logging.WARNING)
        store = pooch.create(self.folder, self.url)
        store.load_registry(_CHECKSUMS / f"{self.name}.txt")
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_S, chunk_size=2**16)
        write_atomically(self.folder / "CREDIT.txt", f"{self.credit}\nDownloaded from {self.url}\n")
        for index, name in enumerate(store.registry):
            progress(index / len(store.registry), f"Downloading file {index + 1} of {len(store.registry)}")
            try:
                store.fetch(name, downloader=downloader)
            except requests.RequestException as error:
                cause = "no answer" if error.response is None else f"error {error.response.status_code}"
                raise CfmError(
                    f"{self.url}{name}: could not be downloaded ({cause}). "
                    "Check the internet connection and try again; what has arrived is kept."
                ) from error
            except ValueError as error:
                raise CfmError(
                    f"{self.url}{name}: is not the published file (its checksum differs), so it was "
                    "discarded. Try again on another network."
                ) from error
            except OSError as error:
                raise CfmError(f"{self.folder}: {error.strerror or error}. Free some space.") from error
        return [self.folder / name for name in store.registry]


BREAST = Download(
    "breast",
    "https://raw.githubusercontent.com/TopoXLab/Dataset-BRCA-M2C/90e595410a9c5f0baa6b45aecf671bc87f576d1e/",
    "Images from TCGA. Cells labelled by the authors of Abousamra et al., “Multi-Class Cell Detection Using "
    "Spatial Context Representation”, ICCV 2021 (TopoXLab/Dataset-BRCA-M2C, BSD-3-Clause). "
    "Their “cancer” includes benign epithelium.",
)
RAT_KIDNEY = Download(
    "rat-kidney",
    "https://raw.githubusercontent.com/Borda/BIRL/f1648b293664e3bea50736280a19b846d60841f1/"
    "data-images/rat-kidney_/scale-5pc/",
    "Rat kidney at low power, H&E and pan-cytokeratin, from Borovec et al., ICIP 2018 (Borda/BIRL).",
)


def fetch_breast_set(progress: Progress = silent) -> Path:
    """The manifest of 90 H&E images of breast cancer in which every cell is marked (44 MB)."""
    images = [path for path in BREAST.fetch(progress) if path.parent.name == "images"]
    rows = []
    for image in images:
        labels = np.loadtxt(BREAST.folder / "labels" / f"{image.stem}_gt_class_coords.txt", int, ndmin=2)
        points = f"points/{image.stem}.csv"
        write_cells(BREAST.folder / points, Cells(labels[:, :2], [_BREAST_CLASSES[n] for n in labels[:, 2]]))
        rows.append([f"images/{image.name}", points, image.name[:_BARCODE_LENGTH], 0.5, "yes"])
    manifest = BREAST.folder / "manifest.csv"
    write_rows(manifest, ["image", "points", "patient", "mpp", "complete"], rows)
    return manifest


def fetch_ihc_pair(progress: Progress = silent) -> tuple[Path, Path]:
    """An H&E section and the consecutive IHC section, not aligned (0.7 MB)."""
    he, ihc = RAT_KIDNEY.fetch(progress)
    return he, ihc
