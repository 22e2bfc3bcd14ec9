"""One table of a project's images and regions, with each patient's pooled figures beside them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from napari_cfm.annotations.named_regions import WHOLE_IMAGE, free_name
from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, portion, silent
from napari_cfm.results.figures import pooled
from napari_cfm.results.image import ImageResults, Row
from napari_cfm.results.kinds import CELLS
from napari_cfm.slides.open import image_stem

TEXT_COLUMNS = ("Image", "Region", "Patient", "Stain", "Checked", "Made by", "Notes")
_NOT_POOLED = (
    "Images of this patient that have no figures, or another stain or compartment, are left out: {}."
)
_CHECKED = (", checked", ", checked: from", ", checked: to")


class TableRow(NamedTuple):
    """`images` are places in the list that the table was made from: one, or those that are pooled."""

    row: Row
    patient: str
    images: tuple[int, ...]


def rows_of_all(
    images: Sequence[ImageResults], analyses: bool = False, progress: Progress = silent
) -> Iterator[list[Row]]:
    """Each image's rows, in turn. One that cannot be analysed gets a row that says why."""
    for index, image in enumerate(images):

        def report(done: float, message: str, index: int = index) -> None:
            progress(
                (index + done) / len(images), f"{index + 1} of {len(images)}, {images[index].name}: {message}"
            )

        try:
            report(0, "Opening")
            current = replace(image).analyse(progress=portion(report, 0, 0.9)) if analyses else replace(image)
            yield current.rows(portion(report, 0.9, 1))
        except CfmError as error:
            yield [Row(image=image.name, region=WHOLE_IMAGE, notes=(str(error),))]
        finally:
            if image.record.case.slide is None:  # the open image stays at hand
                image.store.release()


def table_of(
    images: Sequence[ImageResults], analyses: bool = False, progress: Progress = silent
) -> pd.DataFrame:
    rows = list(rows_of_all(images, analyses, progress))
    return as_frame(with_patients(rows, [each.record.patient for each in images]))


def write_all_cells(images: Sequence[ImageResults], folder: Path, progress: Progress = silent) -> None:
    """A table and a GeoJSON file for each image that has cells."""
    stems: list[str] = []
    for done, image in enumerate(images):
        progress(done / len(images), f"Saving the cells of {image.name}")
        if image.kept(CELLS) is not None:
            stems.append(free_name(image_stem(image.name), stems))
            for ending in ("csv", "geojson"):
                replace(image).write_cells(folder / f"{stems[-1]}.cells.{ending}")
        if image.record.case.slide is None:
            image.store.release()


def with_patients(rows: Sequence[Sequence[Row]], patients: Sequence[str]) -> list[TableRow]:
    """A patient's whole images of one kind are pooled, in a row that comes before the first of them."""
    groups: dict[tuple[str, str], list[int]] = {}
    for index, (own, patient) in enumerate(zip(rows, patients, strict=True)):
        if patient and own and own[0].figures:
            groups.setdefault((patient, own[0].kind), []).append(index)
    before = {members[0]: members for members in groups.values() if len(members) > 1}
    table = []
    for index, (own, patient) in enumerate(zip(rows, patients, strict=True)):
        if index in before:
            members = before[index]
            others = sum(each == patient for each in patients) - len(members)
            row = Row(
                image=f"Patient {patient}",
                region=f"{len(members)} images, pooled",
                stain=own[0].stain,
                figures=tuple(pooled([rows[each][0].figures for each in members])),
                notes=(_NOT_POOLED.format(others),) if others else (),
            )
            table.append(TableRow(row, patient, tuple(members)))
        table += [TableRow(row, patient, (index,)) for row in own]
    return table


def as_frame(table: Sequence[TableRow]) -> pd.DataFrame:
    """The headline figures come first. A blank is a figure that is not known."""
    figures = [each.row.figures for each in table]
    ranked = [
        *(own[at] for at in range(3) for own in figures if at < len(own)),
        *(each for own in figures for each in own),
    ]
    checked = {each.measure.heading for each in ranked if each.checked}
    headlines = {each.measure.heading for own in figures for each in own[:3]}
    first, rest = list[str](), list[str]()
    for heading in dict.fromkeys(each.measure.heading for each in ranked):
        endings = ("", *_CHECKED) if heading in checked else ("",)
        (first if heading in headlines else rest).extend(heading + ending for ending in endings)
    frame = pd.DataFrame(
        list(map(_values, table)), columns=[*TEXT_COLUMNS[:2], *first, *TEXT_COLUMNS[2:], *rest]
    )
    return frame.astype(dict.fromkeys(TEXT_COLUMNS, object) | dict.fromkeys(first + rest, float))


def _values(entry: TableRow) -> dict[str, Any]:
    row, values = entry.row, dict[str, Any]()
    for figure in row.figures:
        values[heading := figure.measure.heading] = figure.value
        if figure.checked:
            values |= {
                f"{heading}{ending}": each for ending, each in zip(_CHECKED, figure.checked, strict=False)
            }
    squares = max((each.checked.squares for each in row.figures if each.checked), default=0)
    stale = [each.out_of_date for each in row.figures]
    notes = [*stale, *row.notes, *(caveat for each in row.figures for caveat in each.caveats)]
    texts = (
        row.image,
        row.region,
        entry.patient,
        row.stain,
        f"In {squares} squares, where a checked value is given" if squares else "No",
        " ".join(dict.fromkeys(each.source for each in row.figures)),
        " ".join(dict.fromkeys(filter(None, notes))),
    )
    return values | dict(zip(TEXT_COLUMNS, texts, strict=True))
