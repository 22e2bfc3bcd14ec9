"""A molecular or clinical model from images and one feature of a table."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.statistics import ALPHA
from napari_cfm.cohort.engines.shared import COSTS
from napari_cfm.cohort.morphology import DEFAULT_METHOD, Cohort, join
from napari_cfm.cohort.patients import examples, group_by_patient
from napari_cfm.cohort.pictures import artefact_warning, artefacts_with
from napari_cfm.cohort.reliability import held_out_details, tails
from napari_cfm.cohort.tables.feature_table import Feature, FeatureTable
from napari_cfm.cohort.tables.reading import read_feature_table
from napari_cfm.cohort.targets import Rule, Splits, Unusable, as_values, splits_of
from napari_cfm.cohort.validation import Outcome, Validator
from napari_cfm.models.card import ModelCard, TrainingSet, Validation
from napari_cfm.models.kernel.molecular import fit_molecular_model
from napari_cfm.models.model import KernelModel, Model, beats_chance
from napari_cfm.project.cases import Case

_FEWEST_CASES = 2
_CLINICAL_COSTS = (1.0,)  # as in the paper


def train_from_table(
    cases: Sequence[Case],
    table: Path | str | FeatureTable,
    target: str,
    *,
    method: str = DEFAULT_METHOD,
    positive: str | Sequence[str] | None = None,
    negative: str | Sequence[str] | None = None,
    quantile: float | None = None,
    site_column: str | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> KernelModel:
    """Train high against low, or one class against another. The card tells how it validated.

    Args:
        cases: the images, with their patients.
        table: a file of the patients' values.
        target: a feature of the table.
        method: the visual words: "learnt", "fast" or "paper".
        positive, negative: the values that count as either. Without `negative`, all others do. Neither is
            needed for positive and negative, for grades, or for a column of two classes.
        quantile: where to split a measurement; by default the best of the nine deciles.
        site_column: the feature that names each patient's hospital or batch.
        progress: see the API's page.

    Returns:
        A model for `image_score` and `compute_heatmaps`.

    Raises:
        CfmError: if the table lacks the feature, too few patients match or fall on a side, or two patients
            have the same picture.
    """
    if not isinstance(table, FeatureTable):
        table = read_feature_table(table, cases, portion(progress, 0, 0.02))
    rule = Rule(as_values(positive), as_values(negative), quantile)
    target = table.names[table.row_of(target)]
    # Once before the images are read, so that a mistake shows at once.
    one = table.only([target])
    _splits(one.by_patient(one.match(list(group_by_patient(cases)))).feature(0), rule, table.path)
    study = join(cases, table, method, site_column=site_column, progress=portion(progress, 0.02, 0.9))
    splits = _splits(study.table.feature(target), rule, table.path)
    progress(0.9, "Validating by patient")
    costs = _CLINICAL_COSTS if np.isnan(splits.thresholds[0]) else COSTS
    validator = Validator(study.cohort.kernel, study.cohort.site_codes, "exact", seed, costs)
    outcome = validator.validate(splits)
    progress(0.97, "Fitting the model")
    details = {"table": table.path.name, "seed": seed} | site_details(validator, splits, outcome)
    return fit_validated(study.cohort, target, splits, outcome, details, study.notes[1:])


def _splits(feature: Feature, rule: Rule, path: Path) -> Splits:
    """A small cohort still gets a model, whose card says what it is worth."""
    if feature.classes and rule.quantile is not None:
        raise CfmError(f"{path}: {feature.name} holds classes, so it has no quantile. Name the positive one.")
    try:
        try:
            splits = splits_of(feature, rule)
        except Unusable:
            splits = splits_of(feature, replace(rule, min_cases=_FEWEST_CASES))
    except Unusable as error:
        advice = "" if ". " in str(error) else ". Add patients, or choose another feature"
        raise CfmError(f"{path}: {feature.name} cannot be learnt: {error}{advice}.") from error
    if feature.classes and len(splits.labels) > 1:
        choices = examples([high for high, _ in splits.sides], count=8)
        raise CfmError(
            f"{path}: {feature.name} has several classes. Name the one to learn (--positive): {choices}."
        )
    return splits


def site_details(validator: Validator, splits: Splits, outcome: Outcome) -> dict[str, Any]:
    if not validator.spans_sites(splits):
        return {}
    apart = validator.validate(splits, only=outcome.split, sites_apart=True)
    return {
        "site_accuracy": validator.site_alone(splits, outcome.split),
        "balanced_accuracy_sites_apart": apart.balanced_accuracy,
        "auc_sites_apart": apart.auc,
        "p_sites_apart": apart.p_of_split,
    }


def fit_validated(
    cohort: Cohort,
    target: str,
    splits: Splits,
    outcome: Outcome,
    details: dict[str, Any],
    notes: Sequence[str] = (),
) -> KernelModel:
    """The SVM on all patients, with the split and the C that the cross-validation chose."""
    labels, (high, low) = splits.labels[outcome.split], splits.sides[outcome.split]
    threshold = float(splits.thresholds[outcome.split])
    details = {
        "high": high,
        "low": low,
        "quantile": float(splits.quantiles[outcome.split]),
        "threshold": None if np.isnan(threshold) else float(f"{threshold:.7g}"),
        "cost": outcome.cost,
        "p_paper": outcome.p_paper,
        "p": outcome.p,
        "held_out": held_out_details(outcome.scores, labels),
    } | details
    counts = {
        f"of class {name}" if name[:1].isdigit() else name: int(own.sum())
        for name, own in ((high, labels), (low, ~labels))
    }
    validation = Validation(
        scheme=f"by {details.get('folds_by', 'patient')}, {len(np.unique(outcome.folds))} folds",
        unit="patient",
        balanced_accuracy=outcome.balanced_accuracy,
        auc=outcome.auc,
        positives=int(labels.sum()),
        negatives=int((~labels).sum()),
    )
    images = tuple(name for patient in splits.present for name in cohort.images[patient])
    card = ModelCard(
        kind="molecular",
        method=cohort.method,
        targets=(target,),
        trained_on=TrainingSet(images=images, patients=len(labels), counts=counts),
        validation={target: validation},
        details=details,
    )
    model = fit_molecular_model(
        cohort.histograms[splits.present], labels, cohort.vocabulary, card, outcome.cost
    )
    lacking = len(cohort.patients) - len(labels)
    left_out = [f"Matched patients who are in neither class: {lacking:,}."] if lacking else []
    if cohort.traits is not None and (
        traits := artefacts_with(labels[None].astype(int), cohort.traits[splits.present])[0]
    ):
        notes = [artefact_warning(target, traits), *notes]
    all_notes = (_meaning(details), verdict(model), *_tail_notes(model), *notes, *left_out)
    return replace(model, card=model.card.model_copy(update={"notes": all_notes}))


def _meaning(details: dict[str, Any]) -> str:
    if details["threshold"] is None:
        return f"A score above 0 means {details['high']}; below 0, {details['low']}."
    return (
        f"A score above 0 means high: over {details['threshold']:g}, the {details['quantile']:.0%} quantile."
    )


def _tail_notes(model: Model) -> list[str]:
    return [
        f"Scores of {tail.beyond:.2f} and {'more' if tail.beyond > 0 else 'less'} were {tail.label} in "
        f"{tail.accuracy:.0%} of {tail.count_in_tail} held-out patients."
        for tail in (tails(model) if beats_chance(model) else [])
    ]


def verdict(model: Model) -> str:
    """What the validation means, in plain words."""
    details = model.card.details
    name = "q" if "q" in details else "p"
    figure = f"{name} = {details[name]:.2g}" if name in details else "not validated"
    marker = model.card.targets[0]
    if not beats_chance(model):
        return (
            f"{marker} is predicted no better than chance ({figure}): "
            "do not interpret this model's heatmap or scores."
        )
    caveat = details.get("caveat") or site_remark(details)
    return f"{marker} is predicted better than chance ({figure}). {caveat}".strip()


def site_remark(figures: dict[str, Any]) -> str:
    """For a card's details, or a row of a screen's results."""
    apart, alone = figures.get("balanced_accuracy_sites_apart", np.nan), figures.get("site_accuracy", np.nan)
    if np.isnan(apart):
        return ""
    numbers = f"balanced accuracy {apart:.2f}; the site alone gives {alone:.2f}"
    if figures["p_sites_apart"] <= ALPHA:
        return f"It holds with sites kept apart ({numbers})."
    return f"It is not confirmed with sites kept apart ({numbers}), so it may reflect the hospital or batch."
