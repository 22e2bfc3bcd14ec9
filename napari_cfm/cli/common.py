"""What the commands share: options, the progress bar and JSON output."""

import inspect
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as ProgressBar

from napari_cfm.base.progress import Progress
from napari_cfm.base.text import encoding_chosen

Mpp = Annotated[float | None, typer.Option("--mpp", help="Pixel size in µm; overrides what the file says.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Progress on standard error: a bar in a terminal, else a line for every tenth after the first."""
    console = Console(stderr=True)
    if not console.is_terminal:
        tenths_shown = 0

        def print_line(done: float, message: str) -> None:
            nonlocal tenths_shown
            if int(done * 10) > tenths_shown:
                tenths_shown = int(done * 10)
                note(f"{done:4.0%} {message}")

        yield print_line
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with ProgressBar(*columns, TimeElapsedColumn(), console=console, transient=True) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda done, message: bar.update(task, completed=done, description=message)


def note(message: str) -> None:
    """A warning or remark, on standard error so that `--json` stays clean."""
    typer.echo(message, err=True)


def print_json(result: dict[str, Any]) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    typer.echo(json.dumps(_plain(result), allow_nan=False))


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def with_encoding(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command that reads tables the option `--encoding`."""

    @wraps(command)
    def wrapped(encoding: str | None = None, **arguments: Any) -> None:
        with encoding_chosen(encoding) if encoding else nullcontext():
            command(**arguments)

    option = typer.Option(
        metavar="NAME", help="The code page of tables that are not Unicode, such as cp1250."
    )
    added = inspect.Parameter(
        "encoding", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, option]
    )
    return with_parameters(wrapped, [*inspect.signature(command, eval_str=True).parameters.values(), added])


def with_parameters(command: Callable[..., None], parameters: list[inspect.Parameter]) -> Callable[..., None]:
    """Typer reads a command's options from its signature."""
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in parameters}
    return command
