"""`napari-cfm [FILE...]`: the viewer with the panel docked."""

from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.cli.common import Mpp


def view(files: Annotated[list[Path] | None, typer.Argument()] = None, mpp: Mpp = None) -> None:
    """Open the viewer."""
    import napari

    from napari_cfm.widgets.panel import dock_panel

    dock_panel(napari.Viewer())
    napari.run()
