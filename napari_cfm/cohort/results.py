"""A screen's results: the table, the model behind any of its rows, and the folder that holds them."""

import json
import zipfile
import zlib
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from napari_cfm.base.archives import read_arrays
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import atomic_path, write_atomically
from napari_cfm.base.table_writing import write_rows, write_table
from napari_cfm.cohort.batches import ABSENT
from napari_cfm.cohort.morphology import Cohort
from napari_cfm.cohort.patients import examples
from napari_cfm.cohort.pictures import artefact_warning
from napari_cfm.cohort.settings import ScreenSettings
from napari_cfm.cohort.targets import Splits
from napari_cfm.cohort.training import fit_validated, site_remark
from napari_cfm.cohort.validation import Validator
from napari_cfm.features.recipe import WordRecipe
from napari_cfm.models.model import KernelModel, StoredArrays, vocabulary_arrays, vocabulary_from_arrays

FORMAT = "napari-cfm screen"
FORMAT_VERSION = 3
STORE = "screen.npz"
MAX_UNPACKED_BYTES = 2**31
COLUMNS = (
    "feature", "n", "quantile", "balanced_accuracy", "auc", "p_paper", "p", "q", "significant",
    "fdr_monte_carlo", "high", "low", "threshold", "n_high", "splits", "site_accuracy",
    "balanced_accuracy_sites_apart", "p_sites_apart", "sites", "balanced_accuracy_exact", "p_exact",
    "confirmed", "gene", "artefact",
)  # fmt: skip
_TEXT_COLUMNS = ("feature", "high", "low", "sites", "confirmed", "gene", "artefact")
_SITE_COLUMNS = ("site_accuracy", "balanced_accuracy_sites_apart", "p_sites_apart")


@dataclass(frozen=True, eq=False)
class ScreenResults:
    TABLES: ClassVar = ("results.csv", "skipped.csv", "patients.csv")

    frame: pd.DataFrame
    """`COLUMNS`, for each feature that could be tested, the strongest first."""
    assignments: np.ndarray
    """int8 (rows, patients): 2 * fold + is_high, or `ABSENT`."""
    skipped: list[tuple[str, str]]
    settings: ScreenSettings
    cohort: Cohort
    table_name: str
    patient_rows: list[tuple[str, str, str]]
    notes: list[str]

    def counts(self) -> dict[str, int]:
        frame = self.frame
        return {
            "patients": len(self.cohort.patients),
            "tested": len(frame),
            "skipped": len(self.skipped),
            "significant": int(frame["significant"].sum()),
            "hold_with_sites_apart": int((frame["sites"] == "holds").sum()),
            "vanish_with_sites_apart": int((frame["sites"] == "vanishes").sum()),
            "repeated_exactly": int((frame["confirmed"] != "").sum()),
            "confirmed": int((frame["confirmed"] == "yes").sum()),
        }

    def summary(self) -> str:
        counts = self.counts()
        text = (
            "Predicted better than chance: {significant:,} of {tested:,} features, on {patients:,} patients"
            + f", at a false discovery rate of {100 * self.settings.alpha:g}%."
        )
        if self.settings.folds == "sites":
            text += " Sites were kept apart."
        elif counts["hold_with_sites_apart"] + counts["vanish_with_sites_apart"]:
            text += (
                " With sites kept apart: {hold_with_sites_apart:,} hold, {vanish_with_sites_apart:,} vanish."
            )
        if counts["repeated_exactly"]:
            text += " The exact engine confirms {confirmed:,} of the best {repeated_exactly:,}."
        if counts["skipped"]:
            text += " Features that could not be tested: {skipped:,}."
        return text.format(**counts)

    def row_of(self, feature: str) -> int:
        if not len(rows := np.flatnonzero(self.frame["feature"] == feature)):
            strongest = examples(self.frame["feature"][:4].tolist())
            raise CfmError(f"{self.table_name}: {feature!r} was not screened. Name one such as {strongest}")
        return int(rows[0])

    def describe(self, row: int) -> tuple[str, bool]:
        """What a row says, in plain words, and whether it can be trusted."""
        figures = self.frame.iloc[row].to_dict()
        sides = (
            "{high} against {low}"
            if np.isnan(figures["threshold"])
            else "over {threshold:.4g} against the rest"
        )
        text = f"{{feature}}, {sides}: balanced accuracy {{balanced_accuracy:.2f}}, AUC {{auc:.2f}}, "
        text = (text + "q = {q:.2g}, on {n} patients. ").format(**figures)
        if not figures["significant"]:
            return text + "No better than chance: do not interpret this heatmap.", False
        remark = "" if self.settings.folds == "sites" else site_remark(figures)
        doubt = "The exact engine does not confirm it." if figures["confirmed"] == "no" else ""
        if figures["artefact"]:
            doubt = f"{doubt} {artefact_warning('it', figures['artefact'])}".strip()
        return " ".join(filter(None, [text + "Better than chance.", remark, doubt])), not (
            doubt or figures["sites"] == "vanishes"
        )

    def model(self, row: int) -> KernelModel:
        """The paper's SVM for a row's split, validated on the row's folds whichever engine screened it."""
        figures = self.frame.iloc[row].to_dict()
        present = np.flatnonzero(self.assignments[row] != ABSENT)
        folds, labels = np.divmod(self.assignments[row, present].astype(int), 2)
        quantile, threshold = np.array([[figures["quantile"]], [figures["threshold"]]])
        splits = Splits(
            present, labels, labels[None] > 0, quantile, threshold, [(figures["high"], figures["low"])]
        )
        outcome = Validator(self.cohort.kernel, self.cohort.site_codes).validate(splits, folds=folds)
        kept = ("p_paper", "p", "q", *_SITE_COLUMNS)
        details: dict[str, Any] = {name: float(figures[name]) for name in kept if not np.isnan(figures[name])}
        details |= {"table": self.table_name, "alpha": self.settings.alpha, "seed": self.settings.seed}
        details["folds_by"] = self.settings.folds.removesuffix("s")
        note = (
            f"One of {len(self.frame):,} features screened in {self.table_name}; its q-value allows for that."
        )
        is_warned = figures["artefact"] and self.cohort.traits is None
        notes = [artefact_warning(figures["feature"], figures["artefact"]), note] if is_warned else [note]
        return fit_validated(self.cohort, figures["feature"], splits, outcome, details, notes)

    def save(self, folder: Path | str) -> None:
        """Tables for people, and `screen.npz`, which `load_results` reads and spreadsheets cannot spoil."""
        folder, cohort = Path(folder), self.cohort
        overview = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "software": f"napari-cfm {version('napari-cfm')}",
            "table": self.table_name,
            "settings": self.settings.model_dump(),
            "counts": self.counts(),
            "notes": self.notes,
        }
        header = overview | {
            "recipe": cohort.vocabulary.recipe.model_dump(),
            "cohort": {"patients": cohort.patients, "images": cohort.images, "sites": cohort.sites},
            "texts": {name: self.frame[name].tolist() for name in _TEXT_COLUMNS},
            "skipped": self.skipped,
            "patient_rows": self.patient_rows,
        }
        arrays = {
            f"column_{name}": self.frame[name].to_numpy() for name in COLUMNS if name not in _TEXT_COLUMNS
        }
        arrays |= vocabulary_arrays(cohort.vocabulary) | {"histograms": cohort.histograms}
        arrays |= {
            "assignments": self.assignments,
            "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        }
        with (
            atomic_path(folder / STORE) as temporary,
            zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
        write_atomically(folder / "screen.json", json.dumps(overview, indent=1, ensure_ascii=False) + "\n")
        write_rows(folder / "skipped.csv", ("feature", "reason"), self.skipped)
        write_rows(folder / "patients.csv", ("patient", "sample", "status"), self.patient_rows)
        write_table(folder / "results.csv", self.frame.astype({"threshold": np.float32}))


def load_results(folder: Path | str) -> ScreenResults:
    """From the folder that a screen was saved in, or from any file in it."""
    folder = Path(folder)
    path = (folder.parent if folder.is_file() else folder) / STORE
    if not path.is_file():
        raise CfmError(f"{folder}: there is no {STORE} in it. Choose the folder that a screen was saved in.")
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise CfmError(f"{path}: it unpacks to more than 2 GB, which no screen does. Choose another.")
            arrays = read_arrays(archive)
        header = json.loads(arrays["header"].tobytes())
        if header["version"] > FORMAT_VERSION:
            raise CfmError(f"{path}: it was saved by a newer napari-cfm. Upgrade to open it.")
        return _assemble(header, arrays)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise CfmError(f"{path}: it is damaged or cut short. Run the screen again.") from error


def _assemble(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> ScreenResults:
    stored, settings, people = StoredArrays(arrays), ScreenSettings(**header["settings"]), header["cohort"]
    vocabulary = vocabulary_from_arrays(WordRecipe(**header["recipe"]), stored)
    header["texts"].setdefault("artefact", [""] * len(header["texts"]["feature"]))  # version 1 lacks it
    frame = pd.DataFrame(
        {
            name: header["texts"][name] if name in _TEXT_COLUMNS else arrays[f"column_{name}"]
            for name in COLUMNS
        }
    )
    histograms = stored.take("histograms", len(people["patients"]), vocabulary.size)
    cohort = Cohort(
        people["patients"], people["images"], people["sites"], histograms, vocabulary, settings.method
    )
    assignments = stored.take("assignments", len(frame), len(histograms), dtype=np.int8)
    skipped, patient_rows = ([tuple(row) for row in header[name]] for name in ("skipped", "patient_rows"))
    return ScreenResults(
        frame, assignments, skipped, settings, cohort, header["table"], patient_rows, header["notes"]
    )
