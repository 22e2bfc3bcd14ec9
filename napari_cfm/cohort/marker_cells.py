"""Which cells carry a marker's evidence, and the most telling ones of a cohort."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from napari_cfm.annotations.nuclei import Nuclei
from napari_cfm.annotations.outline_pixels import label_pixels
from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window, covering
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.table_writing import write_table
from napari_cfm.cohort.localisation import sampled_blocks
from napari_cfm.cohort.patients import group_by_patient, left_out_images
from napari_cfm.cohort.reliability import fails_across_sites, subject
from napari_cfm.models.finding import find_nuclei
from napari_cfm.models.model import Model, beats_chance
from napari_cfm.project.cases import Case
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import tissue_of

BETWEEN = "between nuclei"
SHOWN = 8
_PICTURE_PX = 64
_ENRICHED = 1.2  # times its share of the area
_LEAST_CONFIDENCE = 0.5


class TellingCell(NamedTuple):
    patient: str
    image: str
    x: float
    y: float
    cell_class: str
    evidence: float
    picture: np.ndarray
    outline: np.ndarray
    """(k, 2) rows and columns of the picture."""


@dataclass(frozen=True, eq=False)
class MarkerCells:
    TABLES: ClassVar = ("marker_cells.csv", "telling_cells.csv")

    marker: str
    frame: pd.DataFrame
    """For each class, its cells, and the patients' mean shares of the area and of the
    relevance for and against.
    """
    for_it: list[TellingCell]
    against_it: list[TellingCell]
    """The most telling first, one a patient."""
    is_meaningful: bool
    notes: list[str]

    def summary(self) -> str:
        if not self.is_meaningful:
            return (
                f"{self.marker} is predicted no better than chance, so where its evidence lies means nothing."
            )
        nuclei = self.frame[(self.frame["class"] != BETWEEN) & (self.frame["area_share"] > 0)]
        sentences = []
        for side in ("for", "against"):
            best = nuclei.loc[(nuclei[f"{side}_share"] / nuclei["area_share"]).idxmax()]
            if best[f"{side}_share"] < _ENRICHED * best["area_share"]:
                sentences.append(
                    f"No class of nuclei holds more evidence {side} {self.marker} than its area explains."
                )
                continue
            sentences.append(
                f"Among nuclei, evidence {side} {self.marker} is densest on {best['class']}: "
                f"{best[f'{side}_share']:.0%} of it, on {best['area_share']:.0%} of the area."
            )
        return " ".join(sentences)

    def save(self, folder: Path | str) -> None:
        write_table(Path(folder) / self.TABLES[0], self.frame)
        rows = [cell[:6] for cell in (*self.for_it, *self.against_it)]
        write_table(
            Path(folder) / self.TABLES[1],
            pd.DataFrame(rows, columns=["patient", "image", "x", "y", "class", "evidence"]),
        )


def marker_cells(
    cases: Sequence[Case], marker: Model, cell_model: Model, progress: Progress = silent
) -> MarkerCells:
    """An image that cannot be analysed is left out and named."""
    groups, notes = group_by_patient(cases), left_out_images(cases)
    by_patient, best, worst = [], [], []
    for done, (patient, own) in enumerate(groups.items()):

        def report(*_: object, done: int = done) -> None:
            progress(
                done / len(groups), f"Finding the telling cells: patient {done + 1:,} of {len(groups):,}"
            )

        sums, cells = [], []
        for case in own:
            try:
                found = _of_image(case.open(), patient, marker, cell_model, report)
            except CfmError as error:
                notes.append(f"Image left out: {error}")
                continue
            sums.append(found[0])
            cells += found[1]
        if any(each[:, 0].any() for each in sums):
            by_patient.append(np.sum(sums, axis=0))
        if cells:
            best.append(max(cells, key=lambda cell: cell.evidence))
            worst.append(min(cells, key=lambda cell: cell.evidence))
    if not by_patient:
        raise CfmError(" ".join(["No image had nuclei to look at.", *notes[:1]]))
    totals = np.array(by_patient)
    shares = (totals / np.maximum(totals.sum(axis=1, keepdims=True), 1e-30)).mean(axis=0)
    frame = pd.DataFrame(shares[:, 1:], columns=["area_share", "for_share", "against_share"])
    frame.insert(0, "class", [*cell_model.card.targets, BETWEEN])
    frame.insert(1, "cells", totals[:, :, 0].sum(axis=0).astype(int))
    frame["mean_relevance"] = (totals[:, :, 2] - totals[:, :, 3]).mean(axis=0)
    frame["marker"] = subject(marker)
    notes.append(f"The cells are model-labelled, by: {cell_model.card.title}.")
    if fails_across_sites(marker):
        notes.append(
            "The model is not confirmed with sites kept apart, so this may reflect the hospital or batch."
        )
    return MarkerCells(
        subject(marker),
        frame,
        sorted((cell for cell in best if cell.evidence > 0), key=lambda cell: -cell.evidence)[:SHOWN],
        sorted((cell for cell in worst if cell.evidence < 0), key=lambda cell: cell.evidence)[:SHOWN],
        beats_chance(marker),
        notes,
    )


def _of_image(
    slide: Slide, patient: str, marker: Model, cell_model: Model, progress: Progress
) -> tuple[np.ndarray, list[TellingCell]]:
    """For each class and the rest: cells, area, and relevance for and against.

    Also each block's two extremes.
    """
    explainer, classes = Explainer(marker, slide), len(cell_model.card.targets)
    explainer.prepare(progress)
    sums, extremes, downsample = np.zeros((classes + 1, 4)), [], explainer.downsample
    for block in sampled_blocks(slide, downsample, progress):
        nuclei = find_nuclei(slide, cell_model, covering(block, downsample), progress=progress)
        centres = (nuclei.positions + 0.5) / downsample - 0.5
        labels = label_pixels(centres - block[:2], nuclei.rays / downsample, block.shape)
        is_tissue = tissue_of(slide).read(tissue_of(slide).analysed, block, downsample)
        kinds, relevance = (
            np.append(classes, nuclei.labels)[labels[is_tissue]],
            explainer.raw(block)[0][is_tissue],
        )
        sums[:classes, 0] += nuclei.label_counts
        for column, weights in enumerate((None, np.maximum(relevance, 0), np.maximum(-relevance, 0)), 1):
            sums[:, column] += np.bincount(kinds, weights, classes + 1)
        areas = np.bincount(labels.ravel(), minlength=len(nuclei) + 1)[1:]
        means = np.bincount(labels.ravel(), explainer.evidence(block)[0].ravel(), len(nuclei) + 1)[
            1:
        ] / np.maximum(areas, 1)
        clear = np.flatnonzero(_can_be_shown(nuclei, slide, downsample))
        for at in clear[[means[clear].argmax(), means[clear].argmin()]].tolist() if len(clear) else ():
            row, column = centres[at].astype(int).tolist()
            window = Window(row, column, row, column).grown(_PICTURE_PX // 2)
            outline = (nuclei[at : at + 1].outlines[0] + 0.5) / downsample - 0.5 - window[:2]
            y, x = nuclei.positions[at].tolist()
            about = patient, slide.name, x, y, nuclei.names[nuclei.labels[at]], float(means[at])
            extremes.append(TellingCell(*about, slide.read_rgb(window, downsample), outline))
    return sums, extremes


def _can_be_shown(nuclei: Nuclei, slide: Slide, downsample: float) -> np.ndarray:
    """A doubtful nucleus, or one at the image's edge, gets extreme evidence just for looking unusual."""
    margin = _PICTURE_PX / 2 * downsample
    is_inside = (nuclei.positions >= margin) & (nuclei.positions < np.subtract(slide.shape, margin))
    return np.asarray(is_inside.all(axis=1) & (nuclei.confidence >= _LEAST_CONFIDENCE))
