"""`napari-cfm cache`."""

from typing import Annotated

import typer

from napari_cfm.cli.common import AsJson, print_json


def cache(
    clear: Annotated[bool, typer.Option("--clear", help="Empty it. Marks and models are not in it.")] = False,
    limit_gb: Annotated[float | None, typer.Option(help="Set its size limit; 0 turns it off.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show, limit or clear the disk cache of features and unfinished heatmaps."""
    from napari_cfm.base import cache as store
    from napari_cfm.base.files import cache_folder

    if limit_gb is not None:
        store.set_limit(limit_gb)
    if clear:
        store.clear()
    size_gb, limit_gb = store.size_bytes() / store.GB, store.limit_bytes() / store.GB
    if as_json:
        print_json({"folder": str(cache_folder()), "size_gb": size_gb, "limit_gb": limit_gb})
    else:
        typer.echo(f"{cache_folder()}: {size_gb:.2f} GB used, of at most {limit_gb:g} GB")
