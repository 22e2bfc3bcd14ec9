"""Which of a table's features the images predict."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from napari_cfm.base.cluster import Cluster
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.statistics import ALPHA
from napari_cfm.cohort.batches import ABSENT, FeatureBatch, validate_all
from napari_cfm.cohort.confounding import has_several
from napari_cfm.cohort.engines.shared import EngineName, seconds_per_feature
from napari_cfm.cohort.morphology import join
from napari_cfm.cohort.patients import examples
from napari_cfm.cohort.pictures import artefact_warning, artefacts_with
from napari_cfm.cohort.results import COLUMNS, ScreenResults
from napari_cfm.cohort.settings import ScreenSettings
from napari_cfm.cohort.significance import adjusted, calibrated, monte_carlo_fdr, rejection_level
from napari_cfm.cohort.tables.feature_table import Feature, FeatureTable
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.cohort.targets import may_be_grade
from napari_cfm.cohort.validation import Validator
from napari_cfm.project.cases import Case

_EXACT_BUDGET_S = 60


class Screened(NamedTuple):
    frame: pd.DataFrame
    """A row for each feature that could be tested, the strongest first."""
    assignments: np.ndarray
    skipped: list[tuple[str, str]]
    settings: ScreenSettings
    """With the engine and the number of permutations that were used."""


def screen_cohort(
    cases: Sequence[Case],
    table: Path | str | FeatureTable,
    settings: ScreenSettings | None = None,
    *,
    features: Sequence[str] = (),
    cluster: Cluster | None = None,
    progress: Progress = silent,
) -> ScreenResults:
    """Cross-validate every feature of the table, or those named, and correct for their number."""
    settings = settings or ScreenSettings()
    if not isinstance(table, FeatureTable):
        table = read_feature_table(table, cases, portion(progress, 0, 0.02))
    wanted = table.only(features).names
    describing = portion(progress, 0.02, 0.4)
    study = join(
        cases, table, settings.method, site_column=settings.site_column, cluster=cluster, progress=describing
    )
    cohort, tested = study.cohort, study.table.only(wanted) if wanted else study.table
    screened = screen_features(
        cohort.kernel, cohort.site_codes, tested, settings, cluster, portion(progress, 0.4, 1)
    )
    assert cohort.traits is not None
    frame, labels = screened.frame, np.where(screened.assignments == ABSENT, -1, screened.assignments % 2)
    frame["artefact"] = artefacts_with(labels, cohort.traits, np.where(frame["significant"], 1, len(frame)))
    warnings = [
        artefact_warning(examples(own["feature"].tolist()), str(traits))
        for traits, own in frame[frame["artefact"] != ""].groupby("artefact")
    ]
    return ScreenResults(*screened, cohort, table.path.name, study.matching.rows(), study.notes + warnings)


def screen_features(
    kernel: np.ndarray,
    sites: np.ndarray,
    table: FeatureTable,
    settings: ScreenSettings,
    cluster: Cluster | None = None,
    progress: Progress = silent,
) -> Screened:
    """The table's samples are the kernel's patients."""
    if settings.folds == "sites" and not has_several(sites):
        raise CfmError(
            f"{table.path}: keeping sites apart needs two or more. Add a site column to the list of images, "
            "or name the table's (--site)."
        )
    features, which = _distinct(table)
    engine = _engine(settings, len(features), len(kernel))
    validator = Validator(kernel, sites, engine, settings.seed)
    screening = portion(progress, 0, 0.75)
    found = validate_all(
        FeatureBatch(features, None, True), validator, settings, cluster, screening, "Screening"
    )
    reasons = found.pop("skipped")[which]
    skipped = [(table.names[row], reasons[row]) for row in np.flatnonzero(reasons != "")]
    rows = np.flatnonzero(reasons == "")
    if not len(rows):
        raise CfmError(
            f"{table.path}: no feature can be tested on the {len(kernel)} matched patients; most often "
            f"{Counter(reasons).most_common(1)[0][0]}. Add patients, or allow fewer a side (--min-cases)."
        )
    rows = rows[np.lexsort((-found["balanced_accuracy"][which[rows]], found["p"][which[rows]]))]
    source = which[rows]
    assignments = found.pop("assignments")[source]
    frame = pd.DataFrame({name: values[source] for name, values in found.items()})
    frame["feature"] = [table.names[row] for row in rows]
    frame["gene"] = [table.genes.get(row, "") for row in rows.tolist()]

    count = _permutation_count(settings, len(rows))
    shuffled = shuffled_p = np.empty(0)
    if count:
        decoys = _shuffled([features[index] for index in source], count, sites, settings)
        shuffling = portion(progress, 0.75, 0.9)
        null = validate_all(
            FeatureBatch(decoys, None, False), validator, settings, cluster, shuffling, "Shuffled controls"
        )
        shuffled, shuffled_p = (null[name][null["skipped"] == ""] for name in ("balanced_accuracy", "p"))
    frame["fdr_monte_carlo"] = monte_carlo_fdr(frame["balanced_accuracy"].to_numpy(), shuffled)
    frame["p"] = calibrated(frame["p"].to_numpy(), shuffled_p)
    frame["q"] = adjusted(frame["p"].to_numpy(), settings.fdr)
    frame["significant"] = hits = frame["q"] <= settings.alpha
    checked = hits & frame["p_sites_apart"].notna()
    frame["sites"] = np.where(checked, np.where(frame["p_sites_apart"] <= ALPHA, "holds", "vanishes"), "")

    frame[["balanced_accuracy_exact", "p_exact"]], frame["confirmed"] = np.nan, ""
    if engine == "fast" and settings.confirm and hits.any():
        exact = Validator(kernel, sites, "exact", settings.seed)
        _confirm(
            frame,
            [features[index] for index in source],
            shuffled_p,
            exact,
            settings,
            cluster,
            portion(progress, 0.9, 1),
        )
    used = settings.model_copy(update={"engine": engine, "permutations": count})
    frame["artefact"] = ""
    frame = frame[list(COLUMNS)].astype({"n": int, "n_high": int, "splits": int})
    return Screened(frame, assignments, skipped, used)


def _distinct(table: FeatureTable) -> tuple[list[Feature], np.ndarray]:
    """Neighbouring genes share their copy numbers, so equal rows are computed once."""
    first: dict[object, int] = {}
    features, which = list[Feature](), np.empty(len(table.names), int)
    for row in range(len(table.names)):
        feature = table.feature(row)
        key = hashlib.sha256(feature.values.tobytes()).digest(), feature.classes, may_be_grade(feature.name)
        which[row] = first.setdefault(key, len(first))
        if which[row] == len(features):
            features.append(feature)
    return features, which


def _permutation_count(settings: ScreenSettings, feature_count: int) -> int:
    usual = max(min(10 * feature_count, 1000), 200, feature_count // 5)
    return usual if settings.permutations is None else settings.permutations


def _engine(settings: ScreenSettings, feature_count: int, patient_count: int) -> EngineName:
    if settings.engine != "auto":
        return settings.engine
    runs = feature_count + _permutation_count(ScreenSettings(), feature_count)
    return "exact" if runs * seconds_per_feature("exact", patient_count) <= _EXACT_BUDGET_S else "fast"


def _shuffled(
    features: list[Feature], count: int, sites: np.ndarray, settings: ScreenSettings
) -> list[Feature]:
    """Real features, ties and gaps included, dealt to other patients: within a site if folds are sites."""
    random = np.random.default_rng([settings.seed, 1])
    strata = sites if settings.folds == "sites" else np.zeros_like(sites)
    decoys = []
    for index in random.integers(len(features), size=count):
        values = features[index].values.copy()
        present = np.flatnonzero(~np.isnan(values))
        in_order = present[np.argsort(strata[present], kind="stable")]
        values[in_order] = values[present[np.lexsort((random.random(len(present)), strata[present]))]]
        decoys.append(features[index]._replace(values=values))
    return decoys


def _confirm(
    frame: pd.DataFrame,
    features: list[Feature],
    shuffled_p: np.ndarray,
    exact: Validator,
    settings: ScreenSettings,
    cluster: Cluster | None,
    progress: Progress,
) -> None:
    """A hit is confirmed if the exact engine's p, at the same split, would have made it one too."""
    hit_count = int(frame["significant"].sum())
    count = min(hit_count, settings.confirm)
    batch = FeatureBatch(features[:count], frame["split"][:count].astype(int).tolist(), False)
    found = validate_all(batch, exact, settings, cluster, progress, "Confirming with the exact engine")
    level = rejection_level(hit_count, len(frame), settings.alpha, settings.fdr)
    rows, p = frame.index[:count], calibrated(found["p"], shuffled_p)
    frame.loc[rows, "balanced_accuracy_exact"] = found["balanced_accuracy"]
    frame.loc[rows, "p_exact"] = p
    frame.loc[rows, "confirmed"] = np.where(p <= level, "yes", "no")
