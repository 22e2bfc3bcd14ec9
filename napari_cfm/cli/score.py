"""`napari-cfm score`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.cli.batch import parse_region
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar
from napari_cfm.cli.image_options import ImageOptions, with_image_options

if TYPE_CHECKING:
    from napari_cfm.spatial.cell_statistics import Measure


@with_image_options
def score(
    image: Annotated[Path, typer.Argument(help="An H-DAB or fluorescence image, or a whole slide.")],
    compartment: Annotated[
        Literal["nucleus", "cytoplasm"], typer.Option(help="cytoplasm is a ring of 2 µm around the nucleus.")
    ] = "nucleus",
    thresholds: Annotated[
        str,
        typer.Option(metavar="A,B,C", help="DAB's optical densities above which a cell is 1+, 2+ and 3+."),
    ] = "0.2,0.4,0.6",
    model: Annotated[
        Path | None, typer.Option(metavar="M.cfm", help="A cancer model for H-DAB: score only cancer cells.")
    ] = None,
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
    from napari_cfm.models.store import load_model
    from napari_cfm.scores.grades import checked_thresholds
    from napari_cfm.scores.ihc import COLOURS, IhcScore, IhcSettings, measure_ihc
    from napari_cfm.scores.phenotypes import Phenotypes, PhenotypeSettings, measure_channels, parse_phenotype
    from napari_cfm.slides.open import open_slide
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
                compartment=compartment,
                thresholds=checked_thresholds(
                    tuple(_number(each, "--thresholds") for each in thresholds.split(","))
                ),
                field_kind="um" if hotspot_um else "cells",
                field_size=hotspot_um or hotspot_cells,
            )
            measured = measure_ihc(
                slide, load_model(model) if model else None, regions, progress, is_negative=negative
            )
            scored = IhcScore(measured, settings, no_corrections)
            if not scored.grades.cells:
                raise CfmError(f"{slide.name}: {scored.sentence} Check the cancer model.")
            notes, result = scored.notes, scored.as_dict()
            not_said = [
                each for each in scored.measures() if not each.name.startswith(("Positive: ", "H-", "Allred"))
            ]
            lines = [scored.sentence, *_lines(not_said), *filter(None, [scored.why_no_hotspot])]
    if out is not None:
        write_measured(out, *scored.labelled(), COLOURS if isinstance(scored, IhcScore) else scored.colours)
    for remark in notes:
        note(f"Warning: {remark}")
    print_json(result | {"tissue": tissue_of(slide).summary()}) if as_json else typer.echo("\n".join(lines))


def _lines(measures: list[Measure]) -> list[str]:
    return [f"{each.name}: {each.text}" for each in measures]


def _number(text: str, option: str) -> float:
    from napari_cfm.base.numbers import parse_number

    if not abs(value := parse_number(text.strip())) < float("inf"):
        raise CfmError(f"{option}: {text!r} is not a number. Write it as 0.25.")
    return value


def _cutoff(text: str, channels: tuple[str, ...]) -> tuple[str, float]:
    from napari_cfm.scores.phenotypes import parse_phenotype

    name, _, value = text.rpartition("=")
    return next(iter(parse_phenotype(f"{name}+", channels)[1])), _number(value, "--cutoff")
