"""`napari-cfm [FILE...]`: the viewer with the panel docked."""

import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.base.errors import CfmError
from napari_cfm.cli.image_options import ImageOptions, with_image_options

_QT_BINDINGS = ("PyQt6", "PySide6", "PyQt5")
_DISPLAY_SETTINGS = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")


@with_image_options
def view(
    files: Annotated[
        list[Path] | None,
        typer.Argument(help="Images or a folder of them, their cells, a project, a manifest, models."),
    ] = None,
    *,
    image_options: ImageOptions,
) -> None:
    """Open the viewer; with no file, on your last project or the demo. The word `view` may be left out."""
    from napari_cfm.slides.options import SlideOptions

    SlideOptions().changed("Options", **image_options)
    for path in files or ():
        if not path.exists():
            raise CfmError(
                f"{path}: there is no such file or command. Check the name, or see `napari-cfm --help`."
            )
    _check_window_can_open()

    import napari

    from napari_cfm.widgets.shell.launch import launch

    launch([path.absolute() for path in files or ()], image_options)
    napari.run()


def _check_window_can_open() -> None:
    """Qt would abort the process with a message that names no way out."""
    if not any(find_spec(name) for name in _QT_BINDINGS):
        raise CfmError('The viewer needs Qt, which is not installed. Run: pip install "napari[pyqt6]"')
    if sys.platform == "linux" and not any(os.environ.get(name) for name in _DISPLAY_SETTINGS):
        raise CfmError(
            "There is no display to open a window on. `napari-cfm demo --out DIR` and the other commands "
            "need none: see `napari-cfm --help`."
        )
