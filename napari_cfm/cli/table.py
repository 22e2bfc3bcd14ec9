"""`napari-cfm table`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from napari_cfm.cli.cohort_options import spare_inputs
from napari_cfm.cli.common import AsJson, print_json, with_encoding


@with_encoding
def table(
    path: Annotated[Path, typer.Argument(metavar="TABLE", help="Molecular or clinical values.")],
    manifest: Annotated[
        Path | None, typer.Option(help="Join it to the patients of this list of images, or project.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="T.csv", help="Write the values as read, a row for each feature.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show how a table is understood and which patients it matches, without reading any image."""
    from napari_cfm.base.table_writing import write_rows
    from napari_cfm.cohort.patients import examples, group_by_patient, left_out_images
    from napari_cfm.cohort.tables.reading import read_feature_table
    from napari_cfm.project.reading import read_cases

    spare_inputs([out] if out else [], path, manifest)
    cases = read_cases(manifest, need_points=False) if manifest else []
    features = read_feature_table(path, cases)
    facts: dict[str, Any] = {
        "layout": features.layout,
        "features": features.names,
        "samples": features.samples,
    }
    lines = [features.summary(), examples(features.names, "Features: ", 8)]
    if cases:
        matching = features.match(list(group_by_patient(cases)))
        features = features.by_patient(matching)
        facts |= {"patients": matching.patients, "left_out": matching.left_out}
        facts["unused_samples"] = [[matching.samples[index], why] for index, why in matching.unused.items()]
        facts["left_out_images"] = left_out_images(cases)
        lines += [matching.summary(), *facts["left_out_images"]]
    if out is not None:
        rows = ([name, *features.feature(row).texts()] for row, name in enumerate(features.names))
        write_rows(out, ["feature", *features.samples], rows)
    if as_json:
        print_json(facts | {"notes": features.notes})
    else:
        typer.echo("\n".join(lines))
