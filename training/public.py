"""The larger public sets, read from plain clones. The reference data's `public/` lists what may be opened.

`CFM_PUBLIC_DATA` names the folder in which `git clone` was run. This module needs no PyTorch, so that the
benchmarks can use it too.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import pandas as pd

from napari_cfm.base.geometry import Window
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.slide import Slide

LUNG_MPP = 0.7


def clone(repository: str, commit: str) -> Path:
    folder = Path(os.environ.get("CFM_PUBLIC_DATA") or "../public") / repository.split("/")[1]
    if not folder.is_dir():
        raise SystemExit(
            f"{folder} is missing. Clone the GitHub repository {repository} there, "
            f"and check out {commit[:10]}. "
            "CFM_PUBLIC_DATA names another folder of clones."
        )
    return folder


class AtlasSlide(NamedTuple):
    """A row of `atlas.csv`."""

    repository: str
    commit: str
    slide: str
    use: str
    stain: str
    compartment: str
    organ: str
    cancer: str
    mpp: float

    @property
    def case(self) -> str:
        return self.repository.split("/")[1]

    @property
    def name(self) -> str:
        return f"{self.case}-{self.slide}"

    @property
    def path(self) -> Path:
        return clone(self.repository, self.commit) / f"{self.slide}.dzi"

    def open(self, **options: Any) -> Slide:
        return open_slide(self.path, self.mpp, **options)

    def fields(
        self, count: int, side_px: int, mpp: float, seed: int = 0, box: tuple[float, ...] = (0, 0, 1, 1)
    ) -> list[np.ndarray]:
        """uint8 RGB squares around random stained places. No network chooses them.

        `box` is their top, left, bottom and right, as shares of the slide's longer side.
        """
        slide = self.open(modality="he")
        overview, reduced = slide.thumbnail(1500)
        darkest = cv2.blur(overview.min(axis=2), (3, 3))
        is_stained = (darkest < 0.88 * np.quantile(darkest, 0.9)) & (np.ptp(overview, axis=2) > 8)
        places = np.argwhere(is_stained)
        shares = places / max(is_stained.shape)
        places = (
            np.random.default_rng(seed).choice(
                places[((shares >= box[:2]) & (shares <= box[2:])).all(axis=1)], count
            )
            + 0.5
        )
        downsample = mpp / self.mpp
        last = np.maximum(np.subtract(slide.shape_at(downsample), side_px), 0)
        corners = np.clip(places * reduced / downsample - side_px / 2, 0, last).astype(int)
        return [slide.read(Window(*corner, *(corner + side_px)), downsample) for corner in corners]


TUNING_SLIDES = [
    AtlasSlide(f"pathologyatlas/{case}", commit, slide, "tuning", "he", "", organ, "no", 0.44)
    for case, commit, slide, organ in (
        ("gastritis-cystica-profunda", "34d0503030", "HE", "stomach"),
        ("hyperplasticpolyp", "140cf025e7", "case1", "colon"),
        ("ischemic-colitis", "65f929c33d", "HE", "colon"),
    )
]
"""Further cancer-free cases, which no network learns from. Their pixel size is estimated from the cells."""


def atlas(data: Path, use: str | None = None) -> list[AtlasSlide]:
    table = pd.read_csv(data / "public" / "atlas.csv", keep_default_na=False)
    slides = [AtlasSlide(*row) for row in table[list(AtlasSlide._fields)].itertuples(index=False)]
    return [slide for slide in slides if use in (None, slide.use)]


def lung_cores(data: Path) -> pd.DataFrame:
    """`lung_cores.csv`, with whole paths under `he` and `ihc`."""
    table, folder = (
        pd.read_csv(data / "public" / "lung_cores.csv"),
        clone("ih-lab/CNN_Smoothie", "6527337cc4"),
    )
    return table.assign(**{stain: [folder / name for name in table[stain]] for stain in ("he", "ihc")})


def ocelot(data: Path) -> pd.DataFrame:
    """`ocelot.csv`, with the paths `cell_image`, `cells`, `tissue_image` and `mask`, and `is_reported`.

    Every third patient of each organ is set aside to report on.
    """
    table = pd.read_csv(data / "public" / "ocelot.csv", dtype={"id": str})
    folder = clone("christatsao/ocelot", "5d06c3b5cf") / "data" / "ocelot2023_v0.1.2"
    files = {
        "cell_image": "images/train/cell/{}.jpg",
        "cells": "annotations/train/cell/{}.csv",
        "tissue_image": "images/train/tissue/{}.jpg",
        "mask": "annotations/train/tissue/{}.png",
    }
    ranks = table.groupby("organ")["patient"].rank(method="dense")
    paths = {name: [folder / pattern.format(each) for each in table["id"]] for name, pattern in files.items()}
    return table.assign(is_reported=ranks % 3 == 0, **paths)


def ocelot_cells(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """(n, 2) rows and columns, and whether each cell is cancer."""
    x, y, kind = np.array([line.split(",") for line in path.read_text().split()], float).reshape(-1, 3).T
    return np.column_stack([y, x]), kind == 2


def colon_fields(data: Path) -> pd.DataFrame:
    """EBHI-Seg's `image`, `mask`, `diagnosis` and `case`.

    Every fourth case `is_reported`, and not trained on.
    """
    cases = sorted((data / "public" / "ebhi_cases.txt").read_text("utf-8").split())
    images = sorted((clone("emhaihsan/EBHI-Segmentation", "211f175d5a") / "EBHI-SEG").glob("*/image/*.png"))
    rows = [
        (image, mask, image.parents[1].name, case, cases.index(case) % 4 == 0)
        for image in images
        if (case := image.name.split("-")[0]) in cases
        and (mask := image.parents[1] / "label" / image.name).exists()
    ]
    return pd.DataFrame(rows, columns=["image", "mask", "diagnosis", "case", "is_reported"])


def her2_photographs() -> dict[Path, str]:
    """Each with the score that its name ends in."""
    scores = {"Cero": "0", "Uno": "1+", "Dos": "2+", "Tres": "3+"}
    folder = clone("asoler2004/her2_fractal_lab", "404988a425") / "examples"
    return {
        path: score
        for path in sorted(folder.glob("EZEHER*"))
        for word, score in scores.items()
        if word in path.name
    }


def masked_images(repository: str, commit: str) -> list[tuple[Path, Path]]:
    """The images and masks in a repository's `mini_test` folders."""
    images = sorted(clone(repository, commit).glob("projects/*/*/mini_test*/images/*"))
    return [(image, next((image.parents[1] / "masks").glob(f"{image.stem}.*"))) for image in images]
