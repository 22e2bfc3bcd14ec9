"""Marker models that are learnt from a measurement on the section, and which genes allow one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.base.statistics import ALPHA
from napari_cfm.cohort.significance import adjusted
from napari_cfm.cohort.training import verdict
from napari_cfm.models.card import ModelCard, TrainingSet
from napari_cfm.models.marker.model import WIDEST_SMOOTHING_PX, SpotModel
from napari_cfm.models.network.weights import network_for
from napari_cfm.spots.figures import as_good_as, optional
from napari_cfm.spots.markers import of_one_marker
from napari_cfm.spots.sampling import DAB
from napari_cfm.spots.sections import DescribedSection, MeasuredCase, describe_sections, measure_all
from napari_cfm.spots.spots import Spots, genes_in
from napari_cfm.spots.validation import BY_CORE, BY_PATIENT, Performance, SpotValidator

_FEWEST_DETECTIONS = 10
_VALUES_AT_ONCE = 8_000_000
_MOST_PLACES = 1000  # of an image, to tell which fold left a pixel out
_STAIN_SMOOTHING_PX = 8


@dataclass(frozen=True, eq=False)
class GeneRanking:
    frame: pd.DataFrame
    """A row for each gene, the best predicted first."""
    scheme: str
    untested: int
    notes: list[str]

    def summary(self) -> str:
        parts = [
            f"Predicted on held-out {self.scheme}: "
            f"{self.frame['significant'].sum():,} of {len(self.frame):,} genes, "
            f"at a false discovery rate of {ALPHA:.0%}.",
            f"Genes seen in too few spots to test: {self.untested:,}." if self.untested else "",
            _unproven(self.scheme),
        ]
        return " ".join(filter(None, parts))


def train_from_measurements(
    cases: Sequence[MeasuredCase], target: str, progress: Progress = silent
) -> SpotModel:
    """`target` is a gene or a set of genes; for IHC sections it names the marker."""
    left_out: list[str] = []
    if cases and all(each.ihc for each in cases):
        target, is_used, left_out = of_one_marker([each.marker for each in cases], target)
        cases = [each for each, used in zip(cases, is_used, strict=True) if used]
    measured = measure_all(cases, portion(progress, 0, 0.4))
    if cases[0].spots is None:
        genes = [DAB]
    else:
        genes = genes_in(target, _all_genes(measured), measured[0].source)
        target = "+".join(genes)
    measured = [each[np.isfinite(each.levels(genes)).all(axis=1)] for each in measured]
    for spots in measured:
        if len(spots) < _FEWEST_DETECTIONS:
            raise CfmError(f"{spots.source}: {target} was not measured on it. Leave this section out.")
    sections = describe_sections(cases, measured, portion(progress, 0.4, 0.85))
    return trained(sections, genes, target, left_out, portion(progress, 0.85, 1))


def trained(
    sections: Sequence[DescribedSection],
    genes: Sequence[str],
    target: str,
    notes: Sequence[str] = (),
    progress: Progress = silent,
) -> SpotModel:
    values = _levels(sections, genes).mean(axis=1, keepdims=True)
    if np.ptp(values) < (0.02 if (is_stain := sections[0].spots.is_comparable) else 1e-9):
        raise CfmError(
            f"{target} is about the same in every spot, so there is nothing to learn. Check the measurement."
        )
    validator = SpotValidator(sections)
    fit = validator.fitted(values, progress)
    card = _card(target, sections, validator, validator.performance(values, fit.held_out))
    model = SpotModel(
        card,
        network_for(card.modality),
        fit.head,
        np.array(list({each.picture: each.look for each in sections}.values())),
        fit.folds,
        _places(sections, validator),
        _STAIN_SMOOTHING_PX if is_stain else WIDEST_SMOOTHING_PX,
    )
    return replace(model, card=card.model_copy(update={"notes": (verdict(model), *card.notes, *notes)}))


def _places(sections: Sequence[DescribedSection], validator: SpotValidator) -> dict[str, np.ndarray]:
    fold_of = np.argmax([tested for _, tested in validator.folds], axis=0)
    spots = np.column_stack([np.vstack([each.spots.positions for each in sections]), fold_of]).astype(
        np.int32
    )
    pictures, places = np.array([each.picture for each in sections]), {}
    for picture in dict.fromkeys(pictures.tolist()):
        own = spots[(pictures == picture)[validator.section_of]]
        most = max(_MOST_PLACES, 100 * np.sum(pictures == picture)) if np.ptp(own[:, 2]) else 1
        places[picture] = own[np.random.default_rng(0).permutation(len(own))[:most]]
    return places


def rank_genes(cases: Sequence[MeasuredCase], progress: Progress = silent) -> GeneRanking:
    measured = measure_all(cases, portion(progress, 0, 0.3))
    return ranked(describe_sections(cases, measured, portion(progress, 0.3, 0.8)), portion(progress, 0.8, 1))


def ranked(sections: Sequence[DescribedSection], progress: Progress = silent) -> GeneRanking:
    validator, genes = SpotValidator(sections), _all_genes([each.spots for each in sections])
    step, parts = max(_VALUES_AT_ONCE // len(validator.features), 1), []
    for start in range(0, len(genes), step):
        progress(start / len(genes), "Ranking the genes")
        values = _levels(sections, names := genes[start : start + step])
        is_tested = np.isfinite(values).all(axis=0) & (np.count_nonzero(values, axis=0) >= _FEWEST_DETECTIONS)
        found = validator.performance(values[:, is_tested])._asdict()
        later = {name: found.pop(name) for name in ("r_cancer", "r_in_cancer", "r_across")}
        parts.append(
            pd.DataFrame(
                {
                    "gene": np.array(names, object)[is_tested],
                    **found,
                    "mean_level": values[:, is_tested].mean(axis=0),
                    **later,
                }
            )
        )
    frame = pd.concat(parts).sort_values("r", ascending=False, kind="stable", ignore_index=True)
    if frame.empty:
        raise CfmError(
            f"No gene has a value in every spot, and is seen in {_FEWEST_DETECTIONS} or more. "
            "Check the files."
        )
    frame.insert(3, "q", adjusted(frame["p"].to_numpy()))
    frame.insert(4, "significant", frame["q"] <= ALPHA)
    return GeneRanking(
        frame, validator.scheme, len(genes) - len(frame), [note for each in sections for note in each.notes]
    )


def _all_genes(measured: Sequence[Spots]) -> list[str]:
    return list(dict.fromkeys(name for spots in measured for name in spots.names))


def _levels(sections: Sequence[DescribedSection], genes: Sequence[str]) -> np.ndarray:
    return np.vstack([each.spots.levels(genes) for each in sections])


def _unproven(scheme: str) -> str:
    if scheme == BY_CORE:
        return "It was tested on other cores of one slide, so it is unproven for other slides."
    return "" if scheme == BY_PATIENT else "It was tested within one patient, so it is unproven for others."


def _figures(details: dict[str, Any]) -> str:
    def given(name: str, sentence: str, otherwise: str = "") -> str:
        return otherwise if details[name] is None else sentence

    parts = [
        "On held-out {held_out_unit} its correlation with the measurement within a section is r = {r:.2f}.",
        "Colour alone gives {r_colour:.2f}, and cell density alone {r_density:.2f}.",
        given("r_cancer", "The cancer heatmap alone gives {r_cancer:.2f}."),
        given("r_in_cancer", "Within cancer tissue alone, r = {r_in_cancer:.2f}."),
        given(
            "r_across",
            "Across {across_count} {across_unit}, its mean follows theirs with r = {r_across:.2f}.",
            "There are too few patients to say whether it tells a high one from a low one.",
        ),
    ]
    return " ".join(filter(None, parts)).format(**details)


def _card(
    target: str, sections: Sequence[DescribedSection], validator: SpotValidator, performance: Performance
) -> ModelCard:
    details: dict[str, Any] = {name: optional(values) for name, values in performance._asdict().items()}
    rivals = as_good_as(details["r"], details["r_cancer"], details["r_colour"], details["r_density"])
    details |= {
        "held_out_unit": validator.scheme,
        "across_unit": validator.across,
        "across_count": len(validator.samples),
        "caveat": f"{rivals} {_unproven(validator.scheme)}".strip(),
    }
    figures = _figures(details)
    return ModelCard(
        kind="molecular",
        method="learnt",
        targets=(target,),
        modality=sections[0].modality,
        trained_on=TrainingSet(
            images=tuple({each.picture: each.name for each in sections}.values()),
            patients=len({each.patient for each in sections}),
            counts={"spots": sum(len(each.spots) for each in sections)},
        ),
        notes=(
            figures,
            "Above 0, its heatmap speaks for more than in the average training spot.",
            "A training image is mapped by a copy of the model that learnt without it.",
            *dict.fromkeys(note for each in sections for note in each.notes),
        ),
        details=details | {"figures": figures},
    )
