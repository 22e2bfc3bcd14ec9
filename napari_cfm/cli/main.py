"""The `napari-cfm` command. Only the module of the command that was asked for is imported."""

import sys
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

import typer

from napari_cfm.base.errors import CfmError

# Command "gene-sets" is the function `gene_sets` of the module `napari_cfm.cli.gene_sets`.
COMMANDS: list[str] = [
    "view",
    "demo",
    "info",
    "train",
    "evaluate",
    "predict",
    "table",
    "screen",
    "gene-sets",
    "localise",
    "marker-cells",
    "survival",
    "rank-genes",
    "points",
    "tissue",
    "heatmap",
    "cells",
    "compartments",
    "register",
    "pair",
    "quadrat",
    "check",
    "ki67",
    "score",
    "analyse",
    "report",
    "shapes",
    "cache",
    "shortcut",
]

_OWN_OPTIONS = ("--help", "-h", "--version")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"napari-cfm {version('napari-cfm')}")
        raise typer.Exit


def _overview(
    show_version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Evidence heatmaps for cancer, lymphocytes and molecular markers. For research, not diagnosis.

    `napari-cfm FILE...` opens the viewer on those files; `napari-cfm` alone opens the demo.
    """


def build_app(commands: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 110},
    )
    app.callback()(_overview)
    for command in commands:
        name = command.replace("-", "_")
        function = getattr(import_module(f"napari_cfm.cli.{name}"), name)
        app.command(command)(function)
    return app


def run(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit code: 1 for bad input, 2 for a wrong option."""
    arguments = list(arguments)
    if not arguments or arguments[0] not in (*COMMANDS, *_OWN_OPTIONS):
        if arguments and (meant := _command_meant(arguments[0])):
            return _fail(
                f"{arguments[0]}: there is no such file or command. Did you mean `napari-cfm {meant}`?", 1
            )
        arguments.insert(0, "view")
    command = arguments[0]
    needed = [command] if command in COMMANDS else [] if command == "--version" else COMMANDS
    try:
        code = build_app(needed)(arguments, prog_name="napari-cfm", standalone_mode=False)
    except CfmError as error:
        return _fail(str(error), 1)
    except typer.Abort:
        return _fail("Stopped.", 130)
    except typer.TyperException as error:
        reason = error.format_message() if hasattr(error, "format_message") else str(error)
        topic = f"{command} " if command in COMMANDS else ""
        return _fail(f"{reason} See `napari-cfm {topic}--help`.", 2)
    except MemoryError:
        return _fail("There is not enough memory. Close other programs, or work on a smaller region.", 1)
    except OSError as error:
        if error.filename is None:
            raise
        return _fail(f"{error.filename}: {error.strerror}. Check the path and its permissions.", 1)
    return code if isinstance(code, int) else 0


def _command_meant(word: str) -> str:
    is_name = not Path(word).suffix and not Path(word).exists() and not word.startswith("-")
    return next(iter(get_close_matches(word, COMMANDS, n=1)), "") if is_name else ""


def _fail(message: str, code: int) -> int:
    typer.echo("Error: " + " ".join(line.strip() for line in message.splitlines()), err=True)
    return code


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A console with a legacy code page must not turn "µm" or a file's name into a crash.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    sys.exit(run(sys.argv[1:]))
