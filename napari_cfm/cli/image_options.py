"""The options of every command that reads images. On the command line, counting starts at 1."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

import typer

from napari_cfm.cli.common import Mpp, with_parameters

ImageOptions = dict[str, Any]
"""Keywords for `open_slide`; only those that the user gave."""

Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="A Dask scheduler to work on, instead of this computer."
    ),
]


Organ = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="Use the best installed model for this organ. Where there is none, no cell is called cancer.",
    ),
]


def _text(metavar: str, help_text: str) -> Any:
    return Annotated[str | None, typer.Option(metavar=metavar, help=help_text)]


def _number(help_text: str) -> Any:
    return Annotated[int | None, typer.Option(min=1, metavar="N", help=help_text)]


_OPTIONS = {
    "mpp": Mpp,
    "modality": _text(
        "STAIN",
        "he, h (haematoxylin alone), hdab, hred (a red chromogen), hdabred (both), other or fluorescence.",
    ),
    "nuclear_channel": _text("CHANNEL", "For fluorescence: a name, or a number from 1."),
    "cytoplasm_channel": _text("CHANNEL", "For fluorescence: a name, a number from 1, or none."),
    "scene": _number("Which scene or series of the file."),
    "time": _number("Which time point; the first by default."),
    "plane": _number("One plane of a stack, instead of a projection."),
    "projection": _text("max|mean", "How a stack's planes are combined; max by default."),
    "keep_artefacts": Annotated[
        bool | None, typer.Option("--keep-artefacts", help="Analyse pen, folds, blur and the like as tissue.")
    ],
}


def with_image_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's `image_options: ImageOptions` parameter by --mpp, --scene and the rest."""
    signature = inspect.signature(command, eval_str=True)
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter(name, keyword, default=None, annotation=kind) for name, kind in _OPTIONS.items()
    ]
    parameters = [each for each in signature.parameters.values() if each.name != "image_options"] + added

    @wraps(command)
    def wrapped(**arguments: Any) -> None:
        given = {name: value for name in _OPTIONS if (value := arguments.pop(name, None)) is not None}
        indices = {name: given[name] - 1 for name in ("scene", "time", "plane") if name in given}
        command(**arguments, image_options=given | indices)

    return with_parameters(wrapped, parameters)
