"""`napari-cfm rank-genes`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.cli.cohort_options import print_top, spare_inputs
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, with_image_options
from napari_cfm.cli.training_options import measured_cases_of


@with_encoding
@with_image_options
def rank_genes(
    manifest: Annotated[
        Path, typer.Argument(help="A CSV with image, spots, counts and patient; or a project.")
    ],
    out: Annotated[Path, typer.Option(metavar="GENES.csv", help="Gets a row for each gene.")],
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Rank all genes measured in spots by how well the image predicts them."""
    from napari_cfm.base.table_writing import write_table
    from napari_cfm.spots import learning

    cases = measured_cases_of(manifest, image_options)
    spare_inputs([out], manifest, *(path for each in cases for path in (each.spots, each.counts)))
    with progress_bar() as progress:
        ranking = learning.rank_genes(cases, progress)
    write_table(out, ranking.frame)
    for remark in ranking.notes:
        note(remark)
    if as_json:
        counts = {"genes": len(ranking.frame), "predicted": ranking.frame["significant"].sum()}
        print_json({**counts, "held_out": ranking.scheme, "untested": ranking.untested})
    else:
        print_top(
            ranking.summary(), ranking.frame, ["gene", "r", "q", "r_colour", "r_density", "r_cancer"], out
        )
