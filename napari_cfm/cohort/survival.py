"""The paper's survival protocol: learn early against late death, and score every patient out of sample."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import stats

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import write_atomically
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.statistics import ALPHA, area_under_curve, balanced_accuracy
from napari_cfm.base.table_writing import write_rows
from napari_cfm.cohort.engines.exact import ExactEngine
from napari_cfm.cohort.morphology import DEFAULT_METHOD, join
from napari_cfm.cohort.patients import group_by_patient
from napari_cfm.cohort.significance import hoeffding_exponent
from napari_cfm.cohort.splits import FOLD_COUNT, FoldDealer
from napari_cfm.cohort.tables.feature_table import FeatureTable
from napari_cfm.cohort.tables.follow_up import FollowUp, follow_up
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.cohort.targets import MIN_CASES, Splits
from napari_cfm.cohort.training import fit_validated
from napari_cfm.cohort.validation import Outcome
from napari_cfm.models.model import KernelModel
from napari_cfm.models.store import save_model
from napari_cfm.project.cases import Case

TARGET = "shorter survival"
CUT_MONTHS = 60.0
MIN_EVENTS = 10
PERMUTATIONS = 999
_COST = 1.0


class Curve(NamedTuple):
    """A Kaplan-Meier estimate with its 95% band. Each value holds from its month on."""

    months: np.ndarray
    surviving: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def kaplan_meier(months: np.ndarray, died: np.ndarray) -> Curve:
    """The band is Greenwood's on the log-log scale, which stays between 0 and 1."""
    estimate = stats.ecdf(stats.CensoredData.right_censored(months, ~died)).sf
    times, surviving = estimate.quantiles, estimate.probabilities
    at_risk, deaths = (months >= times[:, None]).sum(axis=1), ((months == times[:, None]) & died).sum(axis=1)
    with np.errstate(all="ignore"):
        spread = np.exp(
            1.959964 * np.sqrt(np.cumsum(deaths / (at_risk * (at_risk - deaths)))) / np.log(surviving)
        )
        lower, upper = (
            np.where((surviving > 0) & (surviving < 1), surviving**power, surviving)
            for power in (1 / spread, spread)
        )
    return Curve(np.append(0, times), *(np.append(1, values) for values in (surviving, lower, upper)))


def log_rank(months: np.ndarray, died: np.ndarray, group: np.ndarray) -> tuple[float, float]:
    """z, which is above 0 if `group` dies sooner, and the two-sided p."""
    if group.all() or not group.any():
        return 0.0, 1.0
    with np.errstate(all="ignore"):
        test = stats.logrank(
            *(stats.CensoredData.right_censored(months[own], ~died[own]) for own in (group, ~group))
        )
    return (float(test.statistic), float(test.pvalue)) if np.isfinite(test.statistic) else (0.0, 1.0)


def concordance(months: np.ndarray, died: np.ndarray, risk: np.ndarray) -> float:
    """Harrell's C: of the pairs in which one is known to have died first, how often that one scored more."""
    first = months[died, None]
    comparable = (first < months) | ((first == months) & ~died)
    return float((np.sign(risk[died, None] - risk)[comparable].mean() + 1) / 2)


@dataclass(frozen=True, eq=False)
class SurvivalResult:
    TABLES: ClassVar = ("survival.csv",)

    patients: list[str]
    months: np.ndarray
    died: np.ndarray
    scores: np.ndarray
    """Out of sample; above 0 predicts shorter survival."""
    figures: dict[str, Any]
    model: KernelModel
    notes: list[str]

    def groups(self) -> dict[str, np.ndarray]:
        return {"Predicted shorter": self.scores > 0, "Predicted longer": self.scores <= 0}

    def summary(self) -> str:
        text = (
            "{patients} patients, {events} deaths. Concordance {concordance:.2f}. "
            "Log-rank p = {p_log_rank:.2g}; against shuffled outcomes, p = {p:.2g}. "
        ).format(**self.figures)
        if self.figures["p"] <= ALPHA:
            return text + "Those predicted to live shorter did so."
        return text + "The prediction is no better than chance."

    def save(self, folder: Path | str) -> None:
        folder = Path(folder)
        groups = np.where(self.scores > 0, "shorter", "longer").tolist()
        columns = self.months.round(3).tolist(), self.died.astype(int).tolist(), self.scores.tolist()
        rows = zip(self.patients, *columns, groups, strict=True)
        write_rows(folder / "survival.csv", ("patient", "months", "died", "score", "predicted"), rows)
        overview = {"format": "napari-cfm survival", "version": 1, **self.figures, "notes": self.notes}
        write_atomically(folder / "survival.json", json.dumps(overview, indent=1, ensure_ascii=False) + "\n")
        save_model(self.model, folder / "survival.cfm")


class Protocol(NamedTuple):
    cut_months: float = CUT_MONTHS
    use_survivors: bool = False
    """Also train on censored patients who were followed beyond the cut. The paper does not."""
    seed: int = 0
    permutations: int = PERMUTATIONS

    def labels(self, months: np.ndarray, died: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Who is trained on, and who died early."""
        return died | (self.use_survivors & (months > self.cut_months)), died & (months <= self.cut_months)


def held_out_risk(
    engine: ExactEngine, known: np.ndarray, early: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Scores and folds. Who is never trained on is scored by one fold's model, chosen at random."""
    folds = np.random.default_rng([seed, 2]).integers(FOLD_COUNT, size=len(known))
    folds[known] = FoldDealer(len(known), seed).folds(np.flatnonzero(known), early[known])
    scores = np.empty(len(known))
    for fold in np.unique(folds):
        scores[folds == fold] = engine.train_and_score(early, known & (folds != fold), _COST)[folds == fold]
    return scores, folds


def permutation_p(
    engine: ExactEngine, months: np.ndarray, died: np.ndarray, protocol: Protocol, progress: Progress = silent
) -> float:
    """The log-rank test assumes groups that owe nothing to the outcomes, so the protocol is repeated.

    The one-sided share is doubled, to compare with the log-rank p; a prediction that is backwards gets 1.
    """
    random, statistics = np.random.default_rng([protocol.seed, 3]), []
    for run in range(protocol.permutations + 1):
        progress(run / (protocol.permutations + 1), "Repeating with shuffled outcomes")
        order = random.permutation(len(months)) if run else slice(None)
        scores, _ = held_out_risk(engine, *protocol.labels(months[order], died[order]), protocol.seed)
        statistics.append(log_rank(months[order], died[order], scores > 0)[0])
    return min(2 * float(np.mean(np.array(statistics) >= statistics[0])), 1.0)


def _check_events(path: Path, outcomes: FollowUp, protocol: Protocol) -> None:
    followed = ~np.isnan(outcomes.months)
    months, died = outcomes.months[followed], outcomes.died[followed]
    if died.sum() < MIN_EVENTS:
        raise CfmError(
            f"{path}: too few events: {died.sum()} deaths among {len(died)} matched patients, and survival "
            f"analysis needs {MIN_EVENTS} or more. Add patients or longer follow-up."
        )
    known, early = protocol.labels(months, died)
    if min(early.sum(), (known & ~early).sum()) < MIN_CASES:
        could = not protocol.use_survivors and early.sum() >= MIN_CASES
        raise CfmError(
            f"{path}: too few events: {early.sum()} deaths within {protocol.cut_months:g} months and "
            f"{(known & ~early).sum()} patients beyond, where each side needs {MIN_CASES}. Choose another cut"
            + (", or also learn from long survivors (--use-survivors)." if could else ".")
        )


def analyse_survival(
    cases: Sequence[Case],
    table: Path | str | FeatureTable,
    protocol: Protocol | None = None,
    *,
    time_column: str | None = None,
    event_column: str | None = None,
    unit: str | None = None,
    method: str = DEFAULT_METHOD,
    progress: Progress = silent,
) -> SurvivalResult:
    """With too few deaths to learn from or to draw, this raises before any image is read."""
    protocol = protocol or Protocol()
    if not isinstance(table, FeatureTable):
        table = read_feature_table(table, cases)
    matched = table.by_patient(table.match(list(group_by_patient(cases))))
    _check_events(table.path, follow_up(matched, time_column, event_column, unit), protocol)
    study = join(cases, table, method, progress=portion(progress, 0, 0.7))
    outcomes = follow_up(study.table, time_column, event_column, unit)
    _check_events(table.path, outcomes, protocol)
    followed = np.flatnonzero(~np.isnan(outcomes.months))
    months, died = outcomes.months[followed], outcomes.died[followed]
    engine = ExactEngine(study.cohort.kernel[np.ix_(followed, followed)], (_COST,))
    known, early = protocol.labels(months, died)
    scores, folds = held_out_risk(engine, known, early, protocol.seed)
    if min((scores > 0).sum(), (scores <= 0).sum()) < MIN_CASES:
        raise CfmError(
            f"{table.path}: the model puts nearly all {len(scores)} patients in one group, so there are "
            "no two curves to compare. Add patients, or choose another cut."
        )
    p = permutation_p(engine, months, died, protocol, portion(progress, 0.7, 1))
    labels = early[known]
    accuracy, auc = float(balanced_accuracy(labels, scores[known])), area_under_curve(labels, scores[known])
    figures = protocol._asdict() | {
        "patients": len(months),
        "events": int(died.sum()),
        "balanced_accuracy": accuracy,
        "auc": auc,
        "concordance": concordance(months, died, scores),
        "p_log_rank": log_rank(months, died, scores > 0)[1],
        "p": p,
    }
    sides = f"death within {protocol.cut_months:g} months", "longer survival"
    splits = Splits(
        followed[known], labels, labels[None], 1 - labels.mean(keepdims=True), np.full(1, np.nan), [sides]
    )
    p_paper = float(np.exp(-hoeffding_exponent(accuracy, labels.sum(), (~labels).sum())))
    outcome = Outcome(0, scores[known], folds[known], _COST, accuracy, auc, p_paper, p, p)
    model = fit_validated(
        study.cohort, TARGET, splits, outcome, {"table": table.path.name, "survival": figures}
    )
    lacking = len(outcomes.months) - len(followed)
    notes = [
        *study.notes,
        outcomes.source,
        *[f"Patients without a time or a status: {lacking}."] * bool(lacking),
    ]
    return SurvivalResult(
        [study.cohort.patients[row] for row in followed], months, died, scores, figures, model, notes
    )
