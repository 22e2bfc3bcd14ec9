"""`napari-cfm points`: convert annotations."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.annotations.classes import DEFAULT_CLASSES, standard_class, suggested_class, tidy_name
from napari_cfm.annotations.exchange import (
    GEOJSON_SUFFIXES,
    Annotations,
    check_writable_format,
    read_annotations,
    write_annotations,
)
from napari_cfm.annotations.placement import check_placement
from napari_cfm.base.errors import CfmError
from napari_cfm.cli.common import AsJson, Mpp, note, print_json, progress_bar, with_encoding
from napari_cfm.project.reading import is_project_path
from napari_cfm.slides.open import open_slide
from napari_cfm.slides.options import SlideOptions


@with_encoding
def points(
    source: Annotated[
        Path, typer.Argument(metavar="IN", help="CSV, TSV, xlsx, GeoJSON or XML annotations, or a project.")
    ],
    out: Annotated[
        Path,
        typer.Option("--out", help="A .csv, .tsv, .xlsx or .geojson file; for a whole project, a folder."),
    ],
    image: Annotated[
        Path | None,
        typer.Option(help="Their image: gives the pixel size, and the points are checked against it."),
    ] = None,
    mpp: Mpp = None,
    renames: Annotated[
        list[str] | None,
        typer.Option("--map", metavar="OLD=NEW", help="Rename a class; OLD= leaves it out. May be repeated."),
    ] = None,
    keep_names: Annotated[
        bool, typer.Option("--keep-names", help='Do not turn "Tumor" into "cancer".')
    ] = False,
    swap_axes: Annotated[bool, typer.Option("--swap-axes", help="Exchange x and y.")] = False,
    regions: Annotated[
        bool, typer.Option("--regions", help="Keep large outlines, as regions in which every cell is marked.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Convert marked cells between QuPath, Fiji, ASAP, ImageScope, napari and x,y,class tables."""
    SlideOptions().changed("--mpp", mpp=mpp)
    is_project = is_project_path(source)
    if is_project and not out.suffix:
        if renames or swap_axes or image:
            raise CfmError(
                f"{out}: --image, --map and --swap-axes are for one image. Name a file to save to."
            )
        _export_project(source, out, as_json)
        return
    check_writable_format(out)
    if out.exists() and source.exists() and out.samefile(source):
        raise CfmError(f"{out}: this is the file that is being read. Choose another name.")
    slide = open_slide(image, mpp=mpp) if image and not is_project else None
    found = _of_project(source, image) if is_project else read_annotations(source, slide, mpp)
    names = _names(source, found, renames or [], keep_names or is_project)
    found = (found.swapped() if swap_axes else found).renamed(names)

    warnings = list(found.notes)
    kept = found.complete_regions + tuple(each.polygon for each in found.outlines if regions)
    if found.outlines and not regions:
        warnings.append(
            f"{source}: left out: outlines too large for a cell ({len(found.outlines):,}). "
            "--regions keeps them in GeoJSON."
        )
    if kept and out.suffix.lower() not in GEOJSON_SUFFIXES:
        warnings.append(f"{out}: a table cannot hold regions ({len(kept):,}). Save as .geojson to keep them.")
    if slide is not None and (placement := check_placement(found.cells, slide)).warning:
        advice = " --swap-axes exchanges them." if placement.looks_swapped else ""
        warnings.append(f"{source}: {placement.warning}{advice}")
    if not len(found.cells):
        warnings.append(f"{source}: it holds no cells.")

    write_annotations(out, found.cells, colours=found.colours, regions=kept)
    for warning in warnings:
        note(f"Warning: {warning}")
    counts = found.cells.counts()
    if as_json:
        print_json({"cells": len(found.cells), "classes": counts, "warnings": warnings})
    else:
        from napari_cfm.annotations.nuclei import counts_text

        listed = counts_text(dict(list(counts.items())[:20]))
        typer.echo(f"{out}: {listed or 'no cells'}")


def _names(source: Path, found: Annotations, renames: list[str], keep: bool) -> dict[str, str | None]:
    present = list(found.cells.counts())
    names: dict[str, str | None] = {name: name if keep else standard_class(name) for name in present}
    asked = set()
    for rename in renames:
        old, equals, new = rename.rpartition("=")
        meant = [
            n for n in present if tidy_name(old).casefold() in (n.casefold(), standard_class(n).casefold())
        ]
        if not equals or not meant:
            raise CfmError(
                f"{source}: --map {rename!r} names none of its classes. "
                f"Write OLD=NEW, with OLD one of: {', '.join(present[:20])}."
            )
        names |= dict.fromkeys(meant, tidy_name(new) or None)
        asked.update(meant)
    for name in [name for name in present if name not in asked and not keep][:20]:
        if str(names[name]).casefold() != name.casefold():
            note(f"{name!r} was taken for {names[name]}.")
        elif names[name] not in DEFAULT_CLASSES and (guess := suggested_class(name, DEFAULT_CLASSES)):
            note(f'{name!r} was kept. If it means {guess}, add --map "{name}={guess}".')
    return names


def _of_project(source: Path, image: Path | None) -> Annotations:
    from napari_cfm.project.project import Project

    project = Project.open(source, read_only=True)
    entries = project.images
    if image is not None:
        exact = [each for each in entries if project.image_path(each.id).resolve() == image.resolve()]
        entries = exact or [each for each in entries if each.name == image.name]
    if len(entries) != 1:
        raise CfmError(
            f"{source}: {len(entries)} of its images could be meant. "
            "Name one with --image, or give a folder as --out to export all."
        )
    chosen = entries[0].id
    return Annotations(
        project.cells(chosen), (), project.regions(chosen), project.colours, tuple(project.notices)
    )


def _export_project(source: Path, folder: Path, as_json: bool) -> None:
    from napari_cfm.project.export import Export
    from napari_cfm.project.project import Project

    project = Project.open(source, read_only=True)
    for notice in project.notices:
        note(f"Warning: {notice}")
    with progress_bar() as progress:
        manifest = Export.of(project).write(folder, progress)
    if as_json:
        print_json({"manifest": str(manifest), "images": len(project.images), "warnings": project.notices})
    else:
        typer.echo(manifest)
