"""A report as chapters of text, tables and figures, and its one HTML file."""

import base64
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, Literal

import jinja2
from matplotlib.figure import Figure

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import write_atomically
from napari_cfm.base.progress import Progress, silent
from napari_cfm.base.table_writing import write_rows
from napari_cfm.report.figures import FORMATS, figure_bytes, save_figure

_MEDIA_TYPES = {"jpg": "image/jpeg", "svg": "image/svg+xml", "png": "image/png"}


@dataclass(frozen=True)
class Text:
    text: str
    tone: Literal["plain", "verdict", "warning", "note", "heading", "code"] = "plain"


@dataclass(frozen=True)
class ReportTable:
    """`name` is that of its CSV file, which holds `full` (a header and rows) if more than is shown."""

    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    caption: str = ""
    full: tuple[Sequence[str], Sequence[Sequence[Any]]] | None = None
    is_numeric: bool = True
    is_numbered: bool = True


@dataclass(frozen=True)
class Illustration:
    """A figure, or the bytes of a PNG. In the page, tissue is a JPEG and a plot is an SVG."""

    name: str
    figure: Figure | bytes
    caption: str = ""
    is_tissue: bool = True
    is_numbered: bool = True

    def data_uri(self) -> str:
        kind = "png" if isinstance(self.figure, bytes) else "jpg" if self.is_tissue else "svg"
        content = self.figure if isinstance(self.figure, bytes) else figure_bytes(self.figure, kind)
        return f"data:{_MEDIA_TYPES[kind]};base64,{base64.b64encode(content).decode()}"

    @property
    def width_in(self) -> float:
        return 6.4 if isinstance(self.figure, bytes) else self.figure.get_figwidth()


Block = Text | ReportTable | Illustration


@dataclass(frozen=True)
class Chapter:
    title: str
    blocks: list[Block] = field(default_factory=list)


def write_report(
    path: Path | str,
    title: str,
    chapters: Sequence[Chapter],
    *,
    export_to: Path | None = None,
    progress: Progress = silent,
) -> None:
    """One self-contained HTML file. `export_to` also gets every figure (PNG, SVG) and table (CSV).

    Scripts rely on the numbers in those files' names, so a new kind of block is not `is_numbered`.
    """
    check_report_path(Path(path))
    chapters = [chapter for chapter in chapters if chapter.blocks]
    parts = [block for chapter in chapters for block in chapter.blocks if not isinstance(block, Text)]
    sources, numbers = {}, itertools.count(1)
    for done, block in enumerate(parts):
        progress(done / len(parts), "Drawing the figures")
        if isinstance(block, Illustration):
            sources[id(block)] = block.data_uri()
        if export_to is not None:
            safe = re.sub(r"[^\w-]+", "_", block.name)[:80]
            _export(block, export_to, f"{next(numbers):02}_{safe}" if block.is_numbered else safe)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((files("napari_cfm.report") / "page.html").read_text("utf-8"))
    page = template.render(
        title=title,
        chapters=chapters,
        kind=lambda block: type(block).__name__,
        source=lambda block: sources[id(block)],
        software=f"napari-cfm {version('napari-cfm')}",
        date=datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
    )
    write_atomically(path, page.encode("utf-8", "replace"))


def check_report_path(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise CfmError(f"{path}: a report is one HTML file. End its name in .html.")


def _export(block: ReportTable | Illustration, folder: Path, stem: str) -> None:
    if isinstance(block, ReportTable):
        write_rows(folder / f"{stem}.csv", *(block.full or (block.header, block.rows)))
    elif isinstance(block.figure, bytes):
        write_atomically(folder / f"{stem}.png", block.figure)
    else:
        for ending in FORMATS:
            save_figure(block.figure, folder / f"{stem}.{ending}")
