"""Bringing many images into the project: files, a folder, or a manifest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from psygnal import Signal

from napari_cfm.project.adding import Additions, from_files, from_folder, from_manifest
from napari_cfm.project.cases import Case
from napari_cfm.project.image_paths import is_there
from napari_cfm.widgets.common.jobs import Runner, Work
from napari_cfm.widgets.controllers.opener import Opener
from napari_cfm.widgets.controllers.workspace import Workspace

_MOST_PROBLEMS_SHOWN = 4


class Adder:
    added = Signal()

    def __init__(self, workspace: Workspace, opener: Opener) -> None:
        self._workspace, self._opener, self._runner = workspace, opener, Runner(workspace.session)

    def add_files(self, paths: Sequence[Path]) -> None:
        if len(paths) == 1:
            self._opener.open(paths[0])
        elif paths:
            self._add(partial(from_files, paths), {})

    def add_collection(self, source: Path, **options: Any) -> None:
        """A folder or a manifest. `options` are those of `open_slide`."""
        self._add(partial(from_folder if source.is_dir() else from_manifest, source), options)

    def _add(self, gather: Work, options: dict[str, Any]) -> None:
        def open_first(found: Additions) -> None:
            """Showing it first lets the workspace find an earlier project that has these images."""
            cases = [replace(case, options={**case.options, **options}) for case in found.cases]
            first = [case for case in cases if case.image and is_there(case.image)][:1]
            paths = [case.image for case in first if case.image]
            self._opener.open_all(
                paths, partial(self._take, cases, found), **first[0].options if first else {}
            )

        self._runner.run("Adding images", gather, open_first, for_image=False)

    def _take(self, cases: list[Case], found: Additions) -> None:
        problems = found.problems
        if cases:
            self._workspace.project().add_cases(cases)
            self.added.emit()
        if problems or found.passed_over:
            more = len(problems) - _MOST_PROBLEMS_SHOWN
            lines = [*problems[:_MOST_PROBLEMS_SHOWN], *([f"And {more:,} more."] if more > 0 else [])]
            self._workspace.session.notify("\n".join([*lines, *found.passed_over]), "warning")
