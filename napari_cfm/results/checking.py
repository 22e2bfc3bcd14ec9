"""Where a check goes on: in one image's area, or in whichever of a patient's images is next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_cfm.annotations.named_regions import WHOLE_IMAGE
from napari_cfm.base.errors import CfmError
from napari_cfm.results.figures import Figure, pooled
from napari_cfm.results.image import ImageResults
from napari_cfm.results.objects import Area
from napari_cfm.results.squares import Squares


class Checking(NamedTuple):
    """`names` are the figures that could be checked, and `figure` is the one that is."""

    names: list[str]
    figure: Figure
    squares: Squares
    """Of the image that holds the square to show."""
    square: int | None
    """Its index; None if all are checked."""
    done: int


def checking(images: Sequence[ImageResults], area: Area, name: str = "", steps_back: int = 0) -> Checking:
    """The first image is the open one. Several are pooled whole; those of another stain are left out.

    It leads to the next square, or to the one that was checked so many steps back.
    """
    if len(images) == 1:
        owners, rows = list(images), [images[0].row(area).figures]
    else:
        whole = [(image, image.rows()[0]) for image in images]
        if lacking := [image.name for image, row in whole if not row.figures]:
            raise CfmError(f"{lacking[0]}: is not analysed yet. Press Analyse all, under Images.")
        owners = [image for image, row in whole if row.kind == whole[0][1].kind]
        rows, area = [row.figures for _, row in whole if row.kind == whole[0][1].kind], WHOLE_IMAGE
    figures = {
        each.name: each
        for each in (pooled(rows) if len(rows) > 1 else rows[0])
        if each.sample and each.tallied
    }
    if not figures:
        raise CfmError("There is no count, density or share to check yet. Wait for the analysis.")
    figure = figures.get(name) or next(iter(figures.values()))
    if figure.out_of_date:
        raise CfmError(f"{figure.out_of_date} Analyse {'all images' if len(rows) > 1 else 'it'} again first.")
    samples = [next(each.sample for each in row if each.name == figure.name and each.sample) for row in rows]
    done = sorted(
        (square[0], owner, place)
        for owner, own in enumerate(samples)
        for place, square in enumerate(own.rows)
    )
    owner, place = int(np.argmin([each.next_number for each in samples])), None
    if steps_back and done:
        _, owner, place = done[-min(steps_back, len(done))]
    assert figure.tallied is not None
    squares = Squares(owners[owner], area, figure.tallied.family)
    return Checking(
        list(figures), figure, squares, squares.next if place is None else squares.done[place], len(done)
    )
