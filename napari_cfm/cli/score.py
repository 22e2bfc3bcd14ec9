"""`napari-cfm score`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.cli.batch import parse_region
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar
from napari_cfm.cli.image_options import ImageOptions, Organ, with_image_options

if TYPE_CHECKING:
    from napari_cfm.models.model import Model
    from napari_cfm.scores.measures import Measure

CountedCells = Annotated[
    Literal["all", "tumour"] | None,
    typer.Option(help="Which cells count. By default tumour cells for a nuclear stain, HER2 and PD-L1."),
]


@with_image_options
def score(
    image: Annotated[Path, typer.Argument(help="An IHC or fluorescence image, or a whole slide.")],
    marker: Annotated[
        str, typer.Option(metavar="NAME", help="Follow the rules of Ki67, ER, PR, HER2, PD-L1, CD3 or CD8.")
    ] = "",
    compartment: Annotated[
        Literal["nucleus", "cytoplasm", "membrane"] | None,
        typer.Option(help="Where to measure. By default where the picture shows the stain."),
    ] = None,
    cells: CountedCells = None,
    thresholds: Annotated[
        str | None,
        typer.Option(
            metavar="A,B,C", help="The optical densities of 1+, 2+ and 3+; 0.2,0.4,0.6 but in membranes."
        ),
    ] = None,
    chromogen: Annotated[
        Literal["brown", "red"] | None, typer.Option(help="Which to measure, where there are two.")
    ] = None,
    pick: Annotated[
        str | None, typer.Option(metavar="X,Y", help="Measure the colour that the stain has at this pixel.")
    ] = None,
    model: Annotated[
        Path | None,
        typer.Option(metavar="M.cfm", help="Your model of cancer in IHC: score only its cancer cells."),
    ] = None,
    organ: Organ = "",
    hotspot_cells: Annotated[
        int, typer.Option(min=10, max=100_000, metavar="N", help="The hotspot's number of cells.")
    ] = 500,
    hotspot_um: Annotated[
        float | None, typer.Option(min=10, max=100_000, metavar="N", help="Its width in µm instead.")
    ] = None,
    negative: Annotated[
        bool, typer.Option("--negative", help="Score a slide without any DAB as truly negative.")
    ] = False,
    phenotype: Annotated[
        list[str] | None,
        typer.Option(metavar="RULE", help='For fluorescence, such as "CD8+ CK-"; repeatable.'),
    ] = None,
    cutoff: Annotated[
        list[str] | None,
        typer.Option(metavar="CHANNEL=VALUE", help="A channel is positive above this; repeatable."),
    ] = None,
    region: Annotated[
        str | None, typer.Option(metavar="X,Y,WIDTH,HEIGHT", help="Score only these pixels.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save every cell, as CSV, xlsx or GeoJSON.")
    ] = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Give an IHC's share of positive cells, H-score, Allred score and hotspot, or count phenotypes."""
    import numpy as np

    from napari_cfm.annotations.exchange import check_writable_format
    from napari_cfm.annotations.nucleus_files import write_measured
    from napari_cfm.annotations.regions import outline_of
    from napari_cfm.scores.areas import TissueArea
    from napari_cfm.scores.ihc import COLOURS, IhcScore
    from napari_cfm.scores.measuring import measure_ihc
    from napari_cfm.scores.phenotypes import Phenotypes, PhenotypeSettings, measure_channels, parse_phenotype
    from napari_cfm.scores.settings import IhcSettings
    from napari_cfm.slides.open import open_slide
    from napari_cfm.stains.separation import picked_colour
    from napari_cfm.tissue.finding import tissue_of

    slide, window, no_corrections = open_slide(image, **image_options), parse_region(region), np.empty((0, 3))
    regions = [outline_of(window)] if window else []
    if out is not None:
        check_writable_format(out)
    scored: IhcScore | Phenotypes
    with progress_bar() as progress:
        if slide.is_fluorescence:
            for text in phenotype or ():
                parse_phenotype(text, slide.channels)
            chosen = PhenotypeSettings(
                thresholds=dict(_cutoff(each, slide.channels) for each in cutoff or ()),
                phenotypes=tuple(phenotype or ()),
            )
            scored = Phenotypes(measure_channels(slide, progress), chosen, no_corrections, regions)
            measures = scored.measures(slide)
            notes, lines = list(scored.measured.notes), _lines(measures)
            lines += [
                f"Cutoff: {name} above "
                f"{scored.thresholds[name]:g}{'' if name in chosen.thresholds else ' (automatic)'}"
                for name in dict.fromkeys(channel for rule in scored.rules.values() for channel in rule)
            ]
            result: dict[str, Any] = {
                "cells": int(scored.is_counted.sum()),
                "phenotypes": {name: int(own.sum()) for name, own in scored.members.items()},
                "thresholds": scored.thresholds,
                "measures": {each.name: each.value for each in measures},
                "notes": notes,
            }
        else:
            settings = IhcSettings(
                marker=marker,
                compartment=compartment,
                counted=cells,
                thresholds=_numbers(thresholds, "--thresholds", "0.2,0.4,0.6") if thresholds else None,
                chromogen=chromogen,
                colour=picked_colour(slide, np.array(_numbers(pick, "--pick", "120,80")[::-1]))
                if pick
                else None,
                is_negative=negative,
                field_kind="um" if hotspot_um else "cells",
                field_size=hotspot_um or hotspot_cells,
            )
            measured = measure_ihc(slide, tumour_model(model, organ), regions, progress, settings=settings)
            scored = IhcScore(measured, settings, tissue_mm2=TissueArea(slide, regions).mm2)
            if not scored.grades.cells:
                raise CfmError(f"{slide.name}: {scored.sentence} Check the cancer model.")
            notes, result = scored.notes, scored.as_dict()
            if scored.limit:
                note(f"Note: {scored.limit}")
            not_said = [
                each for each in scored.measures() if not each.name.startswith(("Positive: ", "H-", "Allred"))
            ]
            lines = [
                scored.sentence,
                f"Counted: {scored.counted}",
                *_lines(not_said),
                *filter(None, [scored.why_no_hotspot]),
            ]
    if out is not None:
        write_measured(out, *scored.labelled(), COLOURS if isinstance(scored, IhcScore) else scored.colours)
    for remark in notes:
        note(f"Warning: {remark}")
    print_json(result | {"tissue": tissue_of(slide).summary()}) if as_json else typer.echo("\n".join(lines))


def tumour_model(path: Path | None, organ: str) -> Model | None:
    """The user's own, or else the starter for IHC of the organ."""
    from napari_cfm.models.cell.starter import starter_for
    from napari_cfm.models.store import load_model
    from napari_cfm.scores.measuring import check_cancer_model

    if path is None:
        return starter_for("hdab", organ)
    check_cancer_model(model := load_model(path), path.name)
    return model


def _lines(measures: list[Measure]) -> list[str]:
    return [f"{each.name}: {each.text}" for each in measures]


def _number(text: str, option: str) -> float:
    from napari_cfm.base.numbers import parse_number

    if not abs(value := parse_number(text.strip())) < float("inf"):
        raise CfmError(f"{option}: {text!r} is not a number. Write it as 0.25.")
    return value


def _numbers(text: str, option: str, example: str) -> Any:
    if text.count(",") != example.count(","):
        raise CfmError(f"{option}: {text!r} is not {example.count(',') + 1} numbers. Write it as {example}.")
    return tuple(_number(each, option) for each in text.split(","))


def _cutoff(text: str, channels: tuple[str, ...]) -> tuple[str, float]:
    from napari_cfm.scores.phenotypes import parse_phenotype

    name, _, value = text.rpartition("=")
    return next(iter(parse_phenotype(f"{name}+", channels)[1])), _number(value, "--cutoff")
