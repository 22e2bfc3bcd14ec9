"""Reading any tool's annotation file, and writing ours. A file's content decides how it is read."""

import codecs
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED, colour_for, standard_class, tidy_name
from napari_cfm.annotations.formats.contents import FileContents, Outline
from napari_cfm.annotations.formats.geojson import geojson_text, read_geojson
from napari_cfm.annotations.formats.imagej import is_imagej, read_imagej
from napari_cfm.annotations.formats.point_tables import read_point_table
from napari_cfm.annotations.formats.xml import ASAP, read_xml
from napari_cfm.annotations.placement import check_placement
from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import is_litter, write_atomically
from napari_cfm.base.table_writing import write_rows
from napari_cfm.base.text import decoded, encoding_of, first_bytes

if TYPE_CHECKING:
    from napari_cfm.slides.slide import Slide

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
GEOJSON_SUFFIXES = (".geojson", ".json")
MAX_DOCUMENT_BYTES = 400 << 20
MAX_NAME_CHARACTERS = 100

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Annotations:
    """What a file holds, under the file's own class names."""

    cells: Cells
    outlines: tuple[Outline, ...] = ()
    """Too large for cells. Only the user knows whether every cell in them is marked."""
    complete_regions: tuple[np.ndarray, ...] = ()
    """Those that were exported as such."""
    colours: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """What was guessed or left out."""
    excluded: tuple[Outline, ...] = ()
    """Areas that the file says to leave out."""

    def renamed(self, names: Mapping[str, str | None]) -> "Annotations":
        """Classes mapped to None are left out."""
        colours = {new: colour for old, colour in self.colours.items() if (new := names.get(old, old))}
        return replace(self, cells=self.cells.renamed(names), colours=colours)

    def standardised(self) -> "Annotations":
        return self.renamed({name: standard_class(name) for name in self.cells.counts()})

    def swapped(self) -> "Annotations":
        """With x and y exchanged."""
        return self._moved(lambda positions: positions[:, ::-1])

    def _moved(self, move: Any) -> "Annotations":
        return replace(
            self,
            cells=Cells(move(self.cells.positions), self.cells.classes),
            outlines=tuple(each._replace(polygon=move(each.polygon)) for each in self.outlines),
            excluded=tuple(each._replace(polygon=move(each.polygon)) for each in self.excluded),
            complete_regions=tuple(map(move, self.complete_regions)),
        )


def read_cells(path: Path | str, slide: "Slide | None" = None) -> Cells:
    """Read an annotation file of any supported tool. Doubts are logged as warnings.

    Args:
        path: a table, GeoJSON, XML, or ImageJ's ROIs.
        slide: their image. It supplies the pixel size for µm, and the origin for ASAP's coordinates.

    Returns:
        The n cells, at (n, 2) rows and columns, with "Tumor" and the like under our names.

    Raises:
        CfmError: if the file cannot be read, or is in µm while the pixel size is unknown.
    """
    return read_and_warn(Path(path), slide).cells


def write_cells(path: Path | str, cells: Cells) -> None:
    """Write cells in the format that the name's ending chooses.

    Args:
        path: `.csv`, `.tsv` or `.xlsx` gives `x,y,class`; `.geojson` gives points for QuPath.
        cells: at rows and columns of the full-size image.

    Raises:
        CfmError: for another ending, or if the file cannot be written. One that was there stays as it was.
    """
    write_annotations(Path(path), cells)


def read_annotations(
    path: Path, slide: "Slide | None" = None, mpp: float | None = None, *, wants_areas: bool = False
) -> Annotations:
    """`slide` is their image, which gives the pixel size unless `mpp` does."""
    found = FileContents(path, mpp or (slide.mpp if slide else None), slide.name if slide else "")
    found.wants_areas = wants_areas
    if slide is not None:
        found.is_calibrated, found.image_shape = slide.stated_mpp is not None, slide.shape
        found.centre_on_glass_um, found.stated_mpp_yx = slide.layout.centre_on_glass_um, slide.layout.mpp_yx
    if is_imagej(found):
        read_imagej(found)
    elif (text := _document(path)) is None:
        read_point_table(found)
    elif text.lstrip().startswith("<"):
        read_xml(text, found)
    else:
        read_geojson(text, found)
    for what, count in found.skipped.items():
        if count:
            found.note(f"left out: {what} ({count:,}).")
    if len(found.planes - {""}) > 1:
        found.note(f"the points lie on {len(found.planes)} planes or time points; all were put on one.")
    names = _one_spelling(found)
    annotations = Annotations(
        Cells(np.round(np.vstack([np.empty((0, 2)), *found.positions]), 3), [names[n] for n in found.names]),
        tuple(each._replace(name=tidy_name(each.name)[:MAX_NAME_CHARACTERS]) for each in found.outlines),
        tuple(found.complete_regions),
        {names[name]: colour for name, colour in found.colours.items() if name in names},
        tuple(found.notes),
        tuple(found.excluded),
    )
    if found.tool == ASAP and slide is not None:  # it shows the scanner's whole canvas
        return annotations._moved(lambda positions: positions - slide.scan_origin)
    return annotations


def read_and_warn(
    path: Path,
    slide: "Slide | None" = None,
    mpp: float | None = None,
    warn: Callable[[str], object] = log.warning,
) -> Annotations:
    """For when there is nobody to ask: sure names become ours, and doubts go to `warn`."""
    annotations = read_annotations(path, slide, mpp).standardised()
    for note in annotations.notes:
        warn(note)
    if annotations.outlines:
        warn(f"{path}: left out: outlines too large for a cell ({len(annotations.outlines):,}).")
    if slide is not None and (warning := check_placement(annotations.cells, slide).warning):
        warn(f"{path}: {warning}")
    return annotations


def _one_spelling(found: FileContents) -> dict[str, str]:
    """Names that differ only in case or spacing are one class."""
    first: dict[str, str] = {}
    names = {}
    for name in dict.fromkeys(found.names):
        tidy = tidy_name(name)
        if len(tidy) > MAX_NAME_CHARACTERS:
            raise found.error(
                f"the class {tidy[:30]!r}… is over {MAX_NAME_CHARACTERS} letters long. Shorten it."
            )
        is_blank = standard_class(tidy) == UNCLASSIFIED
        names[name] = UNCLASSIFIED if is_blank else first.setdefault(tidy.casefold(), tidy)
    return names


def _document(path: Path) -> str | None:
    """The text of an XML or JSON file, plain, gzipped or zipped. None for what may be a table."""
    head = first_bytes(path, 4096)
    if head.startswith(b"PK\x03\x04"):
        content = _zipped_geojson(path)
        return None if content is None else _text(path, content)
    if (encoding := encoding_of(head)) is None:
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            return None
        raise CfmError(f"{path}: this is not an annotation file. Choose CSV, TSV, xlsx, GeoJSON or XML.")
    start = codecs.decode(head, encoding, "ignore").lstrip("\ufeff \t\r\n")
    if not re.match(r"<[?!\w]|\{|\[\s*([\[{\]]|$)", start):
        return None
    too_large = path.stat().st_size > MAX_DOCUMENT_BYTES
    return _text(path, None if too_large else first_bytes(path, MAX_DOCUMENT_BYTES + 1))


def _zipped_geojson(path: Path) -> bytes | None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(GEOJSON_SUFFIXES)]
            names = [name for name in names if not is_litter(name)]
            if len(names) > 1:
                raise CfmError(f"{path}: it holds {len(names)} annotation files. Unpack it and choose one.")
            return archive.open(names[0]).read(MAX_DOCUMENT_BYTES + 1) if names else None
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise CfmError(f"{path}: the file is damaged or cut short. Copy or export it again.") from error


def _text(path: Path, content: bytes | None) -> str:
    if content is None or len(content) > MAX_DOCUMENT_BYTES:
        raise CfmError(
            f"{path}: XML and GeoJSON of up to {MAX_DOCUMENT_BYTES >> 20} MB can be read. "
            "Export it without measurements, or as a table."
        )
    return decoded(content)


def write_annotations(
    path: Path,
    cells: Cells,
    *,
    colours: Mapping[str, str] | None = None,
    regions: Iterable[np.ndarray] = (),
    details: Mapping[str, Sequence[Any]] | None = None,
) -> None:
    """By the name's ending. Only GeoJSON holds `colours` and `regions`; `details` are further columns."""
    check_writable_format(path)
    if path.suffix.lower() in GEOJSON_SUFFIXES:
        write_atomically(path, geojson_text(cells, complete_colours(cells, colours or {}), regions))
        return
    x, y = (
        [int(value) if value.is_integer() else value for value in axis]
        for axis in np.round(cells.positions, 3).T[::-1].tolist()
    )
    columns = {"x": x, "y": y, "class": cells.classes.tolist(), **(details or {})}
    write_rows(path, list(columns), zip(*columns.values(), strict=True))


def write_areas(
    path: Path, areas: Iterable[tuple[str, np.ndarray]], excluded: Iterable[tuple[str, np.ndarray]] = ()
) -> None:
    """Named polygons, as GeoJSON. The `excluded` ones get QuPath's class for what is ignored."""
    if path.suffix.lower() not in GEOJSON_SUFFIXES:
        raise CfmError(f"{path}: areas are saved as GeoJSON. End the name in .geojson.")
    write_atomically(path, geojson_text(Cells(), {}, (), areas, excluded))


def check_writable_format(path: Path) -> None:
    if path.suffix.lower() not in TABLE_SUFFIXES + GEOJSON_SUFFIXES:
        raise CfmError(
            f"{path}: cells cannot be saved in this format. End the name in .csv, .tsv, .xlsx or .geojson."
        )


def complete_colours(cells: Cells, given: Mapping[str, str]) -> dict[str, str]:
    """A colour for each of their classes."""
    colours = dict(given)
    for name in cells.counts():
        if name not in colours:
            colours[name] = colour_for(name, colours.values())
    return colours
