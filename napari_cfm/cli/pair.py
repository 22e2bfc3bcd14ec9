"""`napari-cfm pair`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.cli.batch import expand
from napari_cfm.cli.common import AsJson, print_json, progress_bar


def pair(
    images: Annotated[Path, typer.Argument(help="A folder of H&E images, such as a microarray's cores.")],
    sections: Annotated[Path, typer.Argument(help="A folder of their IHC sections. It may be the same.")],
    out: Annotated[Path, typer.Option(metavar="PAIRS.csv", help="A new manifest, for train --spatial.")],
    mpp: Annotated[float | None, typer.Option(help="The pixel size of all of them, in µm.")] = None,
    as_json: AsJson = False,
) -> None:
    """Find each H&E image's IHC section by its tissue, whatever the files are called."""
    from napari_cfm.base.table_writing import write_rows
    from napari_cfm.project.cases import Case
    from napari_cfm.sections.pairing import pair_up
    from napari_cfm.slides.options import SlideOptions
    from napari_cfm.spots.markers import MARKER, marker_in

    SlideOptions().changed("Options", mpp=mpp)
    if out.exists():  # its patients may have been typed in since
        raise CfmError(f"{out}: exists already. Remove it, or choose another --out.")
    ours, theirs = (
        [Case(image=path.absolute(), options={"mpp": mpp}) for path in expand([each])]
        for each in (images, sections)
    )
    with progress_bar() as progress:
        pairing = pair_up(ours, theirs, progress)
    if not pairing.partners:
        raise CfmError(f"{sections}: nothing was paired. {' '.join(pairing.notes)}")

    def shown(path: Path | None) -> str:
        assert path is not None
        folder = out.absolute().parent
        return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()

    rows = [
        [shown(ours[index].image), shown(path), "", mpp or "", marker_in(path.name, ours[index].name)]
        for index, path in pairing.partners.items()
    ]
    write_rows(out, ["image", "ihc", "patient", "mpp", MARKER], rows)
    if as_json:
        print_json({"manifest": str(out), "pairs": len(rows), "notes": pairing.notes})
    else:
        typer.echo(f"{pairing.sentence}\nSaved as {out}. Fill in its column patient before you train.")
