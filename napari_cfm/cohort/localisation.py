"""Where a marker's evidence lies: its correlation with the cancer, lymphocyte and stroma maps."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import cv2
import numpy as np
import pandas as pd
from scipy import stats

from napari_cfm.base.errors import CfmError
from napari_cfm.base.geometry import Window
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.statistics import ALPHA
from napari_cfm.base.table_writing import write_rows, write_table
from napari_cfm.base.threads import parallel_map
from napari_cfm.cohort.morphology import describe_image
from napari_cfm.cohort.patients import group_by_patient, left_out_images
from napari_cfm.cohort.reliability import fails_across_sites
from napari_cfm.cohort.results import ScreenResults
from napari_cfm.cohort.significance import adjusted
from napari_cfm.cohort.tables.feature_table import unique_names
from napari_cfm.models.model import Model, WordModel, beats_chance
from napari_cfm.project.cases import Case
from napari_cfm.relevance.explainer import Explainer
from napari_cfm.slides.slide import Slide
from napari_cfm.tissue.finding import require_tissue

COMPARTMENTS = ("cancer", "lymphocyte", "stroma")
MIN_PATIENTS = 5
TOP_MARKERS = 20
_BLOCK_PX, _MAX_BLOCKS = 768, 8
_STEP_PX = 4  # 2 µm, well within a nucleus
_FEWEST_POINTS = 50


@dataclass(frozen=True, eq=False)
class Localisation:
    TABLES: ClassVar = ("localisation.csv", "localisation_by_patient.csv")

    frame: pd.DataFrame
    """A row for each marker and compartment, the strongest correlation first."""
    markers: list[str]
    compartments: list[str]
    patients: list[str]
    correlations: np.ndarray
    """(patients, markers, compartments); NaN where a map is flat."""
    notes: list[str]

    def summary(self) -> str:
        hits = self.frame[self.frame["significant"]]
        text = (
            f"Markers whose evidence follows or avoids a compartment: {hits['marker'].nunique()} of "
            f"{len(self.markers)}, over {len(self.patients)} patients."
        )
        if chance := self.frame["marker"][~self.frame["marker_beats_chance"]].nunique():
            text += f" Models that are no better than chance, whose place means nothing: {chance}."
        if local := self.frame["marker"][self.frame["may_reflect_site"]].nunique():
            text += (
                " Models that are not confirmed with sites kept apart, "
                f"and may reflect the hospital: {local}."
            )
        return text

    def save(self, folder: Path | str) -> None:
        write_table(Path(folder) / "localisation.csv", self.frame)
        rows = (
            (self.patients[patient], self.markers[marker], self.compartments[compartment], float(value))
            for (patient, marker, compartment), value in np.ndenumerate(self.correlations)
        )
        header = ("patient", "marker", "compartment", "correlation")
        write_rows(Path(folder) / "localisation_by_patient.csv", header, rows)


def marker_models(
    results: ScreenResults, features: Sequence[str] = (), top: int = TOP_MARKERS, progress: Progress = silent
) -> list[Model]:
    """The models of these features of a screen, or else of its best hits."""
    rows = [results.row_of(name) for name in features] or np.flatnonzero(results.frame["significant"])[
        :top
    ].tolist()
    if not rows:
        raise CfmError(
            f"{results.table_name}: no feature is predicted better than chance, so none has a place to find. "
            "Name features to look at them anyway."
        )
    models: list[Model] = []
    for row in rows:
        progress(len(models) / len(rows), "Fitting the markers' models")
        models.append(results.model(row))
    return models


def localise(
    cases: Sequence[Case], markers: Sequence[Model], cell_models: Sequence[Model], progress: Progress = silent
) -> Localisation:
    """Pearson's r on the tissue of each image. Pixels are not independent, so the test is over patients.

    Without `cell_models`, the starter model maps the compartments.
    """
    if not cell_models:
        from napari_cfm.models.cell.starter import starter_model

        cell_models = [starter_model()]
    offered = [target for model in cell_models for target in model.card.targets]
    compartments = [name for name in COMPARTMENTS if name in offered] or list(dict.fromkeys(offered))
    groups = group_by_patient(cases)
    tasks = [(patient, case) for patient, own in groups.items() for case in own]
    by_patient: dict[str, list[np.ndarray]] = {}
    notes, finished = left_out_images(cases), 0

    def report(*_: object) -> None:
        progress(finished / len(tasks), f"Comparing heatmaps: {finished:,} of {len(tasks):,} images")

    def work(task: tuple[str, Case]) -> np.ndarray | str:
        try:
            return image_correlations(task[1].open(), markers, cell_models, compartments, report)
        except CfmError as error:
            return str(error)

    for (patient, _), result in zip(tasks, parallel_map(work, tasks), strict=True):
        finished += 1
        if isinstance(result, str):
            notes.append(f"Image left out: {result}")
        else:
            by_patient.setdefault(patient, []).append(result)
    if len(by_patient) < MIN_PATIENTS:
        cause = (
            f"Usable patients: {len(by_patient)}, and a test over patients needs {MIN_PATIENTS}. Add some."
        )
        raise CfmError(" ".join([cause, *notes[:1]]))
    correlations = np.array(
        [np.ma.masked_invalid(own).mean(axis=0).filled(np.nan) for own in by_patient.values()]
    )
    names = unique_names(model.card.targets[0] for model in markers)
    frame = ranked(correlations, names, compartments)
    for column, test in (("marker_beats_chance", beats_chance), ("may_reflect_site", fails_across_sites)):
        frame[column] = frame["marker"].map(dict(zip(names, map(test, markers), strict=True)))
    return Localisation(frame, names, compartments, list(by_patient), correlations, notes)


def ranked(correlations: np.ndarray, markers: list[str], compartments: list[str]) -> pd.DataFrame:
    """A t-test of the patients' Fisher-transformed correlations against 0."""
    rows = []
    for marker, compartment in np.ndindex(correlations.shape[1:]):
        own = correlations[:, marker, compartment]
        own = own[~np.isnan(own)]
        fisher = np.arctanh(np.clip(own, -0.999999, 0.999999))
        p = stats.ttest_1samp(fisher, 0).pvalue if len(own) >= MIN_PATIENTS and np.ptp(own) > 1e-9 else 1.0
        rows.append(
            (markers[marker], compartments[compartment], len(own), own.mean() if len(own) else np.nan, p)
        )
    frame = pd.DataFrame(rows, columns=["marker", "compartment", "patients", "correlation", "p"])
    frame["q"] = adjusted(frame["p"].to_numpy())
    frame["significant"] = frame["q"] <= ALPHA
    return frame.sort_values("correlation", key=np.abs, ascending=False, kind="stable", ignore_index=True)


def image_correlations(
    slide: Slide,
    markers: Sequence[Model],
    cell_models: Sequence[Model],
    compartments: Sequence[str],
    progress: Progress = silent,
) -> np.ndarray:
    """(markers, compartments), from at most eight blocks spread over the tissue."""
    downsample = markers[0].downsample_for(slide)
    tissue = require_tissue(slide, progress)
    areas = [
        (block, _on_tissue(block, downsample / tissue.downsample, tissue.usable))
        for block in sampled_blocks(slide, downsample)
    ]
    if sum(on_tissue.sum() for _, on_tissue in areas) < _FEWEST_POINTS:
        raise CfmError(f"{slide.name}: no tissue was found on it. Check that it is the right image.")

    def sampled(explainer: Explainer) -> np.ndarray:
        """(targets, points), centred and of length 1."""
        parts, scale = [], downsample / explainer.downsample
        for block, on_tissue in areas:
            progress(0.0, "")
            planes = explainer.evidence(Window(*(round(edge * scale) for edge in block)))
            size = on_tissue.shape[::-1]
            parts.append(
                [cv2.resize(plane, size, interpolation=cv2.INTER_AREA)[on_tissue] for plane in planes]
            )
        values = np.concatenate(parts, axis=1, dtype=float)
        values -= values.mean(axis=1, keepdims=True)
        lengths = np.linalg.norm(values, axis=1, keepdims=True)
        return values / np.where(lengths > 1e-9, lengths, np.nan)

    maps: dict[str, np.ndarray] = {}
    for model in cell_models:
        maps = dict(zip(model.card.targets, sampled(Explainer(model, slide)), strict=True)) | maps
    morphology = np.array([maps[name] for name in compartments])
    explainers = (
        Explainer(model, slide, counts=describe_image(slide, model.vocabulary, progress).counts)
        if isinstance(model, WordModel)
        else Explainer(model, slide)
        for model in markers
    )
    return np.array([morphology @ sampled(explainer)[0] for explainer in explainers])


def sampled_blocks(slide: Slide, downsample: float, progress: Progress = silent) -> list[Window]:
    blocks = require_tissue(slide, progress).blocks(downsample, _BLOCK_PX)
    return [
        blocks[at]
        for at in np.linspace(0, len(blocks) - 1, min(len(blocks), _MAX_BLOCKS)).round().astype(int)
    ]


def _on_tissue(block: Window, scale: float, mask: np.ndarray) -> np.ndarray:
    """The mask at the centres of the block's coarse grid."""
    indices = []
    for start, length, limit in zip(block[:2], block.shape, mask.shape, strict=True):
        count = max(length // _STEP_PX, 1)
        centres = start + (np.arange(count) + 0.5) * length / count
        indices.append(np.minimum((centres * scale).astype(int), limit - 1))
    return mask[np.ix_(*indices)]
