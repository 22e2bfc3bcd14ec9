"""A figure is a number with all that a reader needs to weigh it."""

from collections.abc import Sequence
from functools import cached_property

from pydantic import BaseModel, ConfigDict

from napari_cfm.scores.estimates import Estimate, SquareSample, estimate, joined_samples
from napari_cfm.scores.grades import GRADE_NAMES, Grades
from napari_cfm.scores.ihc import graded_measures
from napari_cfm.scores.markers import her2_doubt
from napari_cfm.scores.measures import HER2_SCORE, Measure, Tallied, few_cells, number_text

NOT_CHECKED = "not checked"


class Figure(BaseModel):
    """One result for a region.

    Attributes:
        name, unit: such as "Density: lymphocyte" and "per mm²".
        value: None where it is not known. Zero is 0.
        source: the model and the settings that made it.
        caveats: what speaks against trusting it.
        out_of_date: why it no longer fits its inputs; empty if it does.
    """

    model_config = ConfigDict(frozen=True)

    name: str
    value: int | float | None
    unit: str = ""
    parts: tuple[int | float, int | float | None] | None = None
    tallied: Tallied | None = None
    kind: str = ""
    source: str = ""
    caveats: tuple[str, ...] = ()
    on_counts: tuple[str, ...] = ()
    """Caveats that follow from this area's counts, and so do not hold for a pooled figure."""
    out_of_date: str = ""
    sample: SquareSample | None = None

    @property
    def measure(self) -> Measure:
        return Measure(self.name, self.value, self.unit, self.parts, self.tallied)

    @property
    def text(self) -> str:
        return self.measure.text

    @cached_property
    def checked(self) -> Estimate | None:
        """The corrected `value`, with `low` and `high`, once enough `squares` have been checked by hand."""
        if self.sample is None or self.tallied is None or self.parts is None or self.out_of_date:
            return None
        is_share, bottom = self.tallied.among != (), self.parts[1]
        return (
            estimate(self.sample, is_share, 100 if is_share else 1 / bottom if bottom else 1)
            if bottom != 0
            else None
        )

    @property
    def check_text(self) -> str:
        if (checked := self.checked) is None:
            return NOT_CHECKED
        value, low, high = (number_text(each) for each in checked[:3])
        value = f"{value} {self.unit}".strip()
        return f"checked in {checked.squares} squares: {value} (95% interval {low} to {high})"


def pooled(rows: Sequence[Sequence[Figure]]) -> list[Figure]:
    """The figures of several images as one: counts and areas are added, and ratios are taken from
    those sums.
    """
    figures: list[Figure] = []
    for name in dict.fromkeys(each.name for row in rows for each in row):
        own = [each for row in rows for each in row if each.name == name]
        parts = [each.parts for each in own if each.parts is not None]
        value, both = None, None
        if len(parts) == len(rows) or (len(parts) == len(own) and name.startswith("Left out")):
            top, bottom = sum(each[0] for each in parts), sum(each[1] or 0 for each in parts)
            both = top, None if parts[0][1] is None else bottom
            value = top if both[1] is None else top / bottom if bottom else None
        sources = list(dict.fromkeys(each.source for each in own))
        mixed = ["It pools images that were analysed in different ways."] if len(sources) > 1 else []
        caveats = [caveat for each in own for caveat in each.caveats if caveat not in each.on_counts]
        if both and own[0].tallied and own[0].tallied.among:
            caveats.append(few_cells(both[1] or 0))
        samples = [each.sample for each in own if each.sample and each.tallied == own[0].tallied]
        figures.append(
            Figure(
                name=name,
                value=value,
                unit=own[0].unit,
                parts=both,
                tallied=own[0].tallied,
                source=" | ".join(sources),
                caveats=tuple(dict.fromkeys(filter(None, mixed + caveats))),
                out_of_date=next((each.out_of_date for each in own if each.out_of_date), ""),
                sample=joined_samples(samples) if len(samples) == len(rows) else None,
            )
        )
    return _with_graded(figures)


def _with_graded(figures: list[Figure]) -> list[Figure]:
    """The Allred and HER2 scores are no ratios, but follow from the pooled grades."""
    values = {each.name: each.value for each in figures}
    counts = [values.get(f"Scored cells: {name}") for name in GRADE_NAMES]
    if None in counts:
        return figures
    grades = Grades(*(int(each or 0) for each in counts))
    again = {each.name: each.value for each in graded_measures(grades)}
    doubts = {HER2_SCORE: (doubt,)} if (doubt := her2_doubt(grades)) else {}
    return [
        each.model_copy(update={"value": again[name], "caveats": each.caveats + doubts.get(name, ())})
        if (name := each.name) in again
        else each
        for each in figures
    ]
