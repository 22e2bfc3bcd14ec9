"""Validating features in batches, here or on a cluster. Finished ones are cached, so a run resumes."""

import hashlib
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from napari_cfm.base.cache import load_arrays, store_arrays
from napari_cfm.base.cluster import Cluster
from napari_cfm.base.progress import Progress
from napari_cfm.base.statistics import ALPHA
from napari_cfm.base.threads import parallel_map
from napari_cfm.cohort.engines.shared import seconds_per_feature
from napari_cfm.cohort.settings import ScreenSettings
from napari_cfm.cohort.tables.feature_table import Feature
from napari_cfm.cohort.targets import Unusable, splits_of
from napari_cfm.cohort.validation import Validator

NUMBERS = (
    "n", "quantile", "balanced_accuracy", "auc", "p_paper", "p", "threshold", "n_high", "splits", "split",
    "site_accuracy", "balanced_accuracy_sites_apart", "p_sites_apart",
)  # fmt: skip
TEXTS = ("high", "low", "skipped")
ABSENT = -1
_BATCH_S = 0.7  # of one core: short enough for Cancel, long enough for a cluster

Columns = dict[str, np.ndarray]
"""`NUMBERS` and `TEXTS` by feature, and "assignments": 2 * fold + is_high for each patient, or `ABSENT`."""


class FeatureBatch(NamedTuple):
    features: Sequence[Feature]
    only: Sequence[int] | None
    checks_sites: bool


def validate_batch(batch: FeatureBatch, validator: Validator, settings: ScreenSettings) -> Columns:
    size, rule, by_site = len(batch.features), settings.rule(), settings.folds == "sites"
    result = {name: np.full(size, np.nan) for name in NUMBERS}
    assignments = np.full((size, len(validator.kernel)), ABSENT, np.int8)
    texts = {name: [""] * size for name in TEXTS}
    for row, feature in enumerate(batch.features):
        only = None if batch.only is None else batch.only[row]
        try:
            splits = splits_of(feature, rule)
            outcome = validator.validate(splits, only=only, sites_apart=by_site, best_by=settings.best_by)
        except Unusable as reason:
            texts["skipped"][row] = str(reason)
            continue
        best = outcome.split
        figures = outcome._asdict() | {
            "n": len(splits.present),
            "quantile": splits.quantiles[best],
            "threshold": splits.thresholds[best],
            "n_high": splits.labels[best].sum(),
            "splits": len(splits.labels),
        }
        if batch.checks_sites and validator.spans_sites(splits):
            figures["site_accuracy"] = validator.site_alone(splits, best)
            if by_site or outcome.p_paper <= max(ALPHA, settings.alpha):
                apart = outcome if by_site else validator.validate(splits, only=best, sites_apart=True)
                figures["balanced_accuracy_sites_apart"] = apart.balanced_accuracy
                figures["p_sites_apart"] = apart.p_of_split
        for name in NUMBERS:
            result[name][row] = figures.get(name, np.nan)
        texts["high"][row], texts["low"][row] = splits.sides[best]
        assignments[row, splits.present] = 2 * outcome.folds + splits.labels[best]
    return result | {name: np.array(own) for name, own in texts.items()} | {"assignments": assignments}


def _validate_numbered(
    task: tuple[int, FeatureBatch], validator: Validator, settings: ScreenSettings
) -> Columns:
    return validate_batch(task[1], validator, settings)


def validate_all(
    whole: FeatureBatch,
    validator: Validator,
    settings: ScreenSettings,
    cluster: Cluster | None,
    progress: Progress,
    verb: str,
) -> Columns:
    count = len(whole.features)
    size = max(int(_BATCH_S / seconds_per_feature(validator.engine_name, len(validator.kernel))), 1)
    batches = [
        FeatureBatch(
            whole.features[at : at + size], whole.only and whole.only[at : at + size], whole.checks_sites
        )
        for at in range(0, count, size)
    ]
    shared = hashlib.sha256(validator.kernel.tobytes() + validator.sites.tobytes())
    shared.update(settings.model_dump_json(exclude={"engine", "fdr", "permutations", "confirm"}).encode())
    keys = [
        ("screen", version("napari-cfm"), validator.engine_name, shared.hexdigest(), _digest(b))
        for b in batches
    ]
    finished = {index: found for index, key in enumerate(keys) if (found := load_arrays(key)) is not None}
    waiting = [(index, batch) for index, batch in enumerate(batches) if index not in finished]

    def report(*_: object) -> None:
        done = min(len(finished) * size, count)
        progress(done / count, f"{verb}: {done:,} of {count:,}")

    report()
    results: Iterator[tuple[tuple[int, FeatureBatch], Columns]]
    if cluster is None:
        results = parallel_map(lambda task: (task, validate_batch(task[1], validator, settings)), waiting)
    else:
        results = cluster.map(_validate_numbered, waiting, validator, settings, waiting=report)
    for (index, _), columns in results:
        store_arrays(keys[index], columns, is_result=True)
        finished[index] = columns
        report()
    parts = [finished[index] for index in range(len(batches))]
    return {
        name: np.concatenate([part[name].astype(object) if name in TEXTS else part[name] for part in parts])
        for name in parts[0]
    }


def _digest(batch: FeatureBatch) -> str:
    digest = hashlib.sha256(repr((batch.only, batch.checks_sites)).encode())
    for name, values, classes in batch.features:
        digest.update(repr((name, classes)).encode() + values.tobytes())
    return digest.hexdigest()
