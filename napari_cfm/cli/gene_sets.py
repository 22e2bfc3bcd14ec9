"""`napari-cfm gene-sets`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.cli.cohort_options import Seed, print_top, spare_inputs
from napari_cfm.cli.common import AsJson, print_json, progress_bar, with_encoding
from napari_cfm.cli.results_folder import check_folder


@with_encoding
def gene_sets(
    screen: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `screen` wrote.")],
    sets: Annotated[Path, typer.Option("--sets", "--gmt", metavar="SETS.gmt", help="The gene sets.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default the screen's folder.")] = None,
    min_genes: Annotated[
        int, typer.Option(min=2, metavar="N", help="The fewest screened genes of a set.")
    ] = 10,
    permutations: Annotated[int, typer.Option(min=19, metavar="N", help="For the p-values.")] = 10_000,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Test whether the genes of a set are better predicted than the other genes of a screen."""
    from napari_cfm.cohort.gene_sets import Enrichment, enrichment, gene_scores, read_gmt
    from napari_cfm.cohort.results import load_results
    from napari_cfm.report.cohort_figures import export

    scores, members = gene_scores(load_results(screen).frame), read_gmt(sets)
    out = out or (screen.parent if screen.is_file() else screen)
    check_folder(out)
    spare_inputs((out / name for name in Enrichment.TABLES), sets)
    with progress_bar() as progress:
        result = enrichment(
            scores,
            members,
            name=str(sets),
            min_genes=min_genes,
            permutations=permutations,
            seed=seed,
            progress=progress,
        )
    export(result, out)
    if as_json:
        print_json(
            {"genes": len(scores), "untested": result.untested, "sets": result.frame.to_dict("records")}
        )
    else:
        print_top(result.summary(), result.kept(), ["gene_set", "genes", "correlation", "p", "q"], out)
