"""An area's figures, each with its source and its caveats."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from napari_cfm.annotations.classes import EPITHELIAL, standard_class
from napari_cfm.annotations.named_regions import exclusions_text
from napari_cfm.annotations.nuclei import NUCLEUS
from napari_cfm.base.errors import CfmError
from napari_cfm.models.cell.starter import limit_of
from napari_cfm.models.model import Model
from napari_cfm.results.figures import Figure
from napari_cfm.results.kinds import CELLS, CHANNELS, IHC_SCORE, REFUSAL
from napari_cfm.results.objects import Area, ImageObjects
from napari_cfm.results.squares import Squares, has_checks
from napari_cfm.results.stamps import METHOD, MODEL, out_of_date
from napari_cfm.results.store import ResultKind
from napari_cfm.scores.compartments import STROKES
from napari_cfm.scores.markers import MARKERS
from napari_cfm.scores.measures import ER_CATEGORY, HER2_SCORE, Measure, few_cells
from napari_cfm.scores.measuring import BY_MODEL
from napari_cfm.scores.tumour import TUMOUR_CAVEAT
from napari_cfm.slides.options import ASSUMED_MPP
from napari_cfm.stains.location import PLACES

NO_PIXEL_SIZE = f"The pixel size is unknown: {ASSUMED_MPP:g} µm was assumed, and no areas are given."
_FEW_CELLS = 20
_BY_CLASS = ("Tumour cell share", "Density: lymphocyte", "Count: all cells", "Density: all cells")


def figures_of(image: ImageObjects, area: Area, is_brief: bool = False) -> tuple[list[Figure], list[str]]:
    """The figures, headline first, and why others are missing. The brief ones are only the headline."""
    figures: dict[str, Figure] = {}
    problems = list(image.record.problems)
    problems += [refusal] if (refusal := image.kept(REFUSAL)) and image.is_current(REFUSAL) else []
    for kind, part in (IHC_SCORE, _of_score), (CHANNELS, _of_phenotypes), (CELLS, _of_cells):
        try:
            for each in part(image, area, is_brief):
                name = f"{each.name} (by class)" if each.name in figures else each.name
                figures[name] = each.model_copy(update={"name": name, "kind": kind.name})
        except CfmError as error:
            problems.append(str(error))
    problems += image.store.problems()
    headline = _headline(image, list(figures))
    chosen = [figures[name] for name in dict.fromkeys([*headline, *([] if is_brief else figures)])]
    if is_brief and not has_checks(image):
        return chosen, list(dict.fromkeys(problems))
    squares = cache(partial(Squares, image, area))
    sample = cache(lambda tallied: squares(tallied.family).sample(tallied))
    return [
        each.model_copy(update={"sample": sample(each.tallied)}) if each.tallied else each for each in chosen
    ], list(dict.fromkeys(problems))


def shared_caveats(image: ImageObjects, area: Area) -> list[str]:
    """Those that hold for all of an area's figures."""
    caveats = [*(image.found.notes if image.found else ()), exclusions_text(image.record.regions)]
    if image.slide.mpp is None:
        caveats.append(NO_PIXEL_SIZE)
    with suppress(CfmError):
        if image.found is not None and not image.covers(area):
            caveats.append("Only a part of this area was searched, and the figures are for that part.")
    return list(filter(None, caveats))


def _headline(image: ImageObjects, names: list[str]) -> list[str]:
    marker, rule = image.recipe.ihc.marker, MARKERS.get(image.recipe.ihc.marker)
    first = (
        [HER2_SCORE]
        if marker == "HER2"
        else ["Density: positive cells"]
        if rule and rule.is_all_or_none
        else []
    )
    scored = [
        *first,
        "Positive",
        ER_CATEGORY,
        "Allred score" if marker in ("ER", "PR") else "H-score",
        "Scored cells",
    ]
    lymphocytes = [name for name in names if standard_class(name.removeprefix("Density: ")) == "lymphocyte"]
    by_class = [_BY_CLASS[0], *lymphocytes, f"Density: {EPITHELIAL}"]
    shares = [name for name in names if name.startswith("Share: ")][:2]
    wanted = scored if image.slide.is_ihc else [*by_class, *shares, *scored[: len(first) + 1]]
    return [name for name in dict.fromkeys([*wanted, *by_class, *_BY_CLASS]) if name in names][:3]


def _described(
    image: ImageObjects,
    area: Area,
    measures: Iterable[Measure],
    source: str,
    changes: list[str],
    caveats: Callable[[Measure], Iterable[str]],
    on_counts: Iterable[str] = (),
) -> list[Figure]:
    shared = shared_caveats(image, area)
    return [
        Figure(
            **each._asdict(),
            source=source,
            caveats=tuple(dict.fromkeys(filter(None, [*caveats(each), *shared]))),
            on_counts=tuple(on_counts),
            out_of_date=out_of_date("It is", changes),
        )
        for each in measures
    ]


def _departure(image: ImageObjects, field: str) -> str:
    is_own = getattr(image.recipe, field) != getattr(image.project_recipe, field)
    return " This image departs from the project's recipe." if is_own else ""


def _model_name(image: ImageObjects, kind: ResultKind[Any], model: Model | None) -> str:
    if set(image.changes(kind)) & {MODEL, METHOD}:
        return "An earlier model"
    return model.card.title if model else "Nuclei without classes"


def _of_cells(image: ImageObjects, area: Area, is_brief: bool) -> list[Figure]:
    if image.nuclei is None:
        return []
    statistics, model = image.statistics(area), image.cell_model
    measures = statistics.simple_measures() if is_brief or image.slide.is_ihc else statistics.measures()
    areas = (
        image.tumour.measures(statistics.cells, statistics.area)
        if image.shows_tumour and not is_brief
        else []
    )
    if set(statistics.counts) == {NUCLEUS}:
        measures = [each for each in measures if not each.name.endswith(NUCLEUS)]
    few, is_complete = few_cells(sum(statistics.counts.values()), _FEW_CELLS), image.record.case.complete
    source = "Your marks: every cell is marked." if is_complete else f"{_model_name(image, CELLS, model)}."
    source += (
        " With your corrections."
        if not is_complete and image.corrected and len(image.corrected.settled_rows)
        else ""
    )

    def caveats(measure: Measure) -> list[str]:
        return [
            ""
            if is_complete or model is None
            else limit_of(model, image.slide, image.recipe.organ, measure.name),
            TUMOUR_CAVEAT if measure in areas else "",
            few if measure.unit == "%" else "",
        ]

    source += f" {image.compartments_source}" * bool(image.tissue_model or image.record.data.get(STROKES))
    changes, organ = image.cell_changes(), image.recipe.organ.replace("-", " ")
    source += f" The organ is {organ}." * (not changes and organ.lower() not in source.lower())
    source += _departure(image, "cell_models")
    return _described(image, area, measures + areas, source, changes, caveats, [few] if few else [])


def _of_score(image: ImageObjects, area: Area, is_brief: bool) -> list[Figure]:
    if (score := image.score(area)) is None or image.scored is None:
        return []
    limits = ", ".join(f"{each:g}" for each in score.thresholds)
    what = " of ".join(filter(None, [score.settings.marker or "The stain", image.scored.section]))
    source = f"{what} {PLACES[score.compartment]}, above {limits}, in {score.counted}."
    if score.settings.marker == "PD-L1" and score.counts_tumour and score.compartment == "membrane":
        source += " The positive share is its tumour proportion score."
    if score.counts_tumour and score.measured.counted_by == BY_MODEL:
        kind = CELLS if image.score_follows_cells else IHC_SCORE
        source += f" {_model_name(image, kind, image.shelf.cell_model('hdab', image.recipe))}."
    measures, notes = score.measures(with_hotspot=not is_brief), [*score.notes, score.limit]
    source += _departure(image, "ihc")
    return _described(
        image, area, measures, source, image.score_changes(), lambda _: notes, score.notes_on_counts
    )


def _of_phenotypes(image: ImageObjects, area: Area, is_brief: bool) -> list[Figure]:
    if (phenotypes := image.phenotypes(area)) is None:
        return []
    used, given = (
        dict.fromkeys(name for rule in phenotypes.rules.values() for name in rule),
        phenotypes.settings.thresholds,
    )
    limits = ", ".join(f"{name} {phenotypes.thresholds[name]:g}" for name in used)
    source = f"Positive above: {limits or 'nothing'}."
    notes = [*phenotypes.measured.notes]
    if automatic := [name for name in used if name not in given]:
        notes.insert(
            0, f"The thresholds of {', '.join(automatic)} are automatic, and differ from image to image."
        )
    measures = phenotypes.measures(image.slide, with_distances=not is_brief)
    return _described(
        image,
        area,
        measures,
        source + _departure(image, "phenotypes"),
        image.changes(CHANNELS),
        lambda _: notes,
    )
