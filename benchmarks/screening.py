"""The screening engines at the paper's 565 patients, beside a loop over scikit-learn's SVC.

    python -m benchmarks.screening            speed and agreement, on one core (about 5 minutes)
    python -m benchmarks.screening --genome   time and memory for a table of 60,000 features, on all cores

The word histograms and the features are synthetic.
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.stats import spearmanr

from benchmarks.common import machine
from napari_cfm.base.table_writing import write_table
from napari_cfm.base.threads import serial
from napari_cfm.cohort.engines.shared import EngineName, nested_scores
from napari_cfm.cohort.screening import screen_features
from napari_cfm.cohort.settings import ScreenSettings
from napari_cfm.cohort.significance import adjusted
from napari_cfm.cohort.splits import FoldDealer
from napari_cfm.cohort.tables.feature_table import Feature
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.cohort.targets import Rule, splits_of
from napari_cfm.cohort.validation import Outcome, Validator
from tests.cohort.synthetic import (
    centred_svc_scores,
    literal_nested_scores,
    svc_scores,
    unit_kernel,
    word_histograms,
)

PATIENTS = 565
HISTOGRAMS, TRAITS = word_histograms(PATIENTS, words=510)
KERNEL = unit_kernel(HISTOGRAMS)
NO_SITES = np.full(PATIENTS, -1)


def feature(strength: float, random: np.random.Generator) -> np.ndarray:
    """Noise, plus a mixture of the traits that the histograms follow."""
    mixture = random.normal(size=TRAITS.shape[1])
    return strength * TRAITS @ mixture / np.linalg.norm(mixture) + random.normal(size=PATIENTS)


def timed(name: EngineName, features: list[np.ndarray]) -> tuple[float, list[Outcome]]:
    """Core-seconds a feature, with the engine's set-up but without compiling."""
    for values in features[:2]:
        Validator(KERNEL, NO_SITES, name).validate(splits_of(Feature("", values), Rule(quantile=0.5)))
    start, validator = time.process_time(), Validator(KERNEL, NO_SITES, name)
    outcomes = [validator.validate(splits_of(Feature("", values), Rule())) for values in features]
    return (time.process_time() - start) / len(features), outcomes


def compare() -> None:
    random = np.random.default_rng(0)
    features = [feature(strength, random) for strength in np.linspace(0, 1.2, 100)]
    exact, seconds, ours, plain, centred = Validator(KERNEL, NO_SITES), [], [], [], []
    for values in (features[0], features[50], features[-1]):
        splits = splits_of(Feature("", values), Rule())
        folds = FoldDealer(PATIENTS, 0).folds(splits.present, splits.values)
        start = time.process_time()
        plain += [literal_nested_scores(svc_scores, KERNEL, row, folds) for row in splits.labels]
        seconds.append(time.process_time() - start)
        centred += [literal_nested_scores(centred_svc_scores, KERNEL, row, folds) for row in splits.labels]
        ours += list(nested_scores(exact.engine, splits.present, folds, splits.labels).scores)
    baseline = float(np.mean(seconds))
    gappy = [np.where(random.random(PATIENTS) < 0.02, np.nan, values) for values in features]
    runs = {"exact": timed("exact", features), "fast": timed("fast", features * 3)}
    runs["fast, 2% of values missing"] = timed("fast", gappy * 3)
    print(f"SVC loop: {baseline:.1f} s a feature (9 quantiles x 460 fits)")
    for name, (each, _) in runs.items():
        print(f"{name}: {1000 * each:.1f} ms a feature, {baseline / each:,.0f} times as fast")
    for name, theirs in (("SVC", plain), ("SVC with an undetermined bias centred", centred)):
        same, close = np.sign(ours) == np.sign(theirs), np.abs(np.subtract(ours, theirs)) < 0.01
        print(f"exact against {name}: of {same.size:,} held-out scores,")
        print(f"  {same.sum():,} have the same sign and {close.sum():,} are within 0.01")
    accuracies = [
        [outcome.balanced_accuracy for outcome in runs[name][1][:100]] for name in ("exact", "fast")
    ]
    print(f"fast against exact: rank correlation {spearmanr(*accuracies).statistic:.3f} over 100 features")
    print(f"  of balanced accuracy {min(accuracies[0]):.2f} to {max(accuracies[0]):.2f}")


def genome(count: int = 60_000, planted: int = 600) -> None:
    random, patients = np.random.default_rng(0), [f"P{index}" for index in range(PATIENTS)]
    with tempfile.TemporaryDirectory() as folder:
        os.environ["CFM_CACHE_DIR"] = folder  # nothing to resume from
        path = Path(folder) / "genome.tsv"
        with path.open("w") as file:
            file.write("\t".join(["gene", *patients]) + "\n")
            for index in range(count):
                values = feature(0.7, random) if index < planted else random.normal(size=PATIENTS)
                file.write(f"G{index}" + "\t%.4f" * PATIENTS % tuple(values.tolist()) + "\n")
        start, processor_start = time.perf_counter(), time.process_time()
        table = read_feature_table(path)
        table = table.by_patient(table.match(patients))
        result = screen_features(KERNEL, NO_SITES, table, ScreenSettings())
        write_table(Path(folder) / "results.csv", result.frame)
    frame = result.frame
    is_planted = frame["feature"].str[1:].astype(int) < planted
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    print(
        f"{count:,} features and {result.settings.permutations:,} shuffled ones: "
        f"{time.perf_counter() - start:.0f} s, "
        f"{time.process_time() - processor_start:.0f} core-seconds, peak memory {peak:.2f} GB"
    )
    print(f"planted and found: {frame['significant'][is_planted].sum()} of {planted}")
    print(f"false discoveries: {frame['significant'][~is_planted].sum()}")
    unchecked = adjusted(np.minimum(frame["p_paper"] * frame["splits"], 1).to_numpy()) <= 0.05
    print(f"  without the check against shuffled features: {unchecked[~is_planted].sum()}")
    print(
        f"confirmed by the exact engine: {(frame['confirmed'] == 'yes').sum()} "
        f"of {(frame['confirmed'] != '').sum()}"
    )
    print(f"random features with p < 0.05: {(frame['p'][~is_planted] < 0.05).mean():.2%}")


if __name__ == "__main__":
    print(machine())
    if "--genome" in sys.argv:
        genome()
    else:
        with serial():
            compare()
