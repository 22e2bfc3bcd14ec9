"""`napari-cfm register`."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import write_atomically
from napari_cfm.base.progress import portion
from napari_cfm.cli.common import AsJson, note, print_json, progress_bar, with_encoding
from napari_cfm.cli.image_options import ImageOptions, with_image_options


@with_encoding
@with_image_options
def register(
    fixed: Annotated[Path, typer.Argument(help="The image that stays as it is, usually the H&E.")],
    moving: Annotated[Path, typer.Argument(help="The neighbouring section, usually the IHC.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Gets transform.json and warped.ome.tif.")],
    points: Annotated[
        Path | None,
        typer.Option(metavar="P.csv", help="x and y in MOVING; DIR/points.csv gets them in FIXED."),
    ] = None,
    non_rigid: Annotated[
        bool, typer.Option("--non-rigid/--affine", help="Whether the tissue may stretch locally.")
    ] = True,
    landmarks: Annotated[
        Path | None,
        typer.Option(metavar="L.csv", help="Matching spots: fixed_x, fixed_y, moving_x, moving_y."),
    ] = None,
    moving_mpp: Annotated[
        float | None, typer.Option(help="MOVING's pixel size, if it differs from --mpp.")
    ] = None,
    downsample: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Reduce the warped image; by default to 400 megapixels or less."
        ),
    ] = None,
    as_json: AsJson = False,
    *,
    image_options: ImageOptions,
) -> None:
    """Align a neighbouring section at any angle, flip and pixel size. Image options but --mpp are FIXED's."""
    from napari_cfm.alignment import point_files
    from napari_cfm.alignment import register as registration
    from napari_cfm.alignment.warped_file import usual_downsample, write_warped
    from napari_cfm.slides.open import open_slide

    files = {"transform": out / "transform.json", "warped": out / "warped.ome.tif"}
    files |= {"points": out / "points.csv"} if points else {}
    for given in filter(None, (fixed, moving, points, landmarks)):
        if given.resolve() in [path.resolve() for path in files.values()]:
            raise CfmError(f"{given}: the result would replace this file. Choose another folder with --out.")
    here, there = (
        open_slide(fixed, **image_options),
        open_slide(moving, moving_mpp or image_options.get("mpp")),
    )
    table = point_files.read_points(points, there.mpp) if points else None
    pairs = point_files.read_landmarks(landmarks) if landmarks else ()
    if table is not None:
        for remark in table.notes:
            note(remark)
        if outside := int(((table.positions < -1) | (table.positions > there.shape)).any(axis=1).sum()):
            note(f"Warning: {points}: {outside:,} of its points lie outside {there.name}.")
    with progress_bar() as progress:
        alignment = registration.register(
            here, there, non_rigid=non_rigid, landmarks=pairs, progress=portion(progress, 0, 0.8)
        )
        if alignment.failed:
            raise CfmError(f"{there.name} on {here.name}: {alignment.sentence()}")
        write_atomically(files["transform"], alignment.to_json())
        if table is not None:
            if astray := int((~alignment.holds_at(table.positions)).sum()):
                note(
                    f"Warning: {points}: {astray:,} of its points lie on pieces that are not "
                    "aligned: do not use them."
                )
            carried = table._replace(positions=alignment.transform.to_fixed(table.positions))
            point_files.write_points(files["points"], carried)
        reduction = downsample or usual_downsample(here)
        write_warped(files["warped"], here, there, alignment.transform, reduction, portion(progress, 0.8, 1))
    if as_json:
        paths = {name: str(path) for name, path in files.items()}
        print_json(
            alignment.summary() | {"sentence": alignment.sentence(here.mpp), "downsample": reduction} | paths
        )
    else:
        typer.echo("\n".join([alignment.sentence(here.mpp), *map(str, files.values())]))
