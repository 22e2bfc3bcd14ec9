"""Importing cells: asks what foreign classes mean, and what to do about doubts, before anything changes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from qtpy.QtCore import Signal as QtSignal
from qtpy.QtWidgets import QCheckBox, QWidget

from napari_cfm.annotations.classes import UNCLASSIFIED, standard_class, suggested_class
from napari_cfm.annotations.exchange import Annotations, read_annotations
from napari_cfm.annotations.placement import Placement, check_placement
from napari_cfm.base.errors import CfmError
from napari_cfm.project import user_data
from napari_cfm.project.project import MAX_CLASSES, counted
from napari_cfm.slides.slide import Slide
from napari_cfm.widgets.common.forms import Dropdown
from napari_cfm.widgets.common.jobs import Runner
from napari_cfm.widgets.common.parts import Button, Label, column, listen, row
from napari_cfm.widgets.controllers.marking import Marking

_MOST_OUTLINE_KINDS = 8
_CAPTION_PX = 160


class ImportForm(QWidget):
    """Takes no room until there is something to ask. A file that raises no question goes straight in."""

    asking = QtSignal()

    def __init__(self, marking: Marking) -> None:
        super().__init__()
        self._marking = marking
        self._session = marking.session
        self._runner = Runner(marking.session)
        self.questions: Questions | None = None
        column(on=self)
        listen(self, self._session.slide_changed, self._dismiss)

    def import_file(self, path: Path) -> None:
        self.offer(path.name, lambda slide: read_annotations(path, slide))

    def offer(self, name: str, read: Callable[[Slide], Annotations]) -> None:
        """`read` runs off the main thread."""
        slide = self._session.slide
        if slide is None or self._marking.workspace.image is None:
            raise CfmError("Open the image first, then import its cells.")
        self._marking.workspace.project().check_writable()
        self._dismiss()

        def work(_: object) -> tuple[Annotations, Placement]:
            found = read(slide)
            return found, check_placement(found.cells, slide)

        self._runner.run(f"Reading {name}", work, lambda read: self._ask(name, *read))

    def _ask(self, name: str, found: Annotations, placement: Placement) -> None:
        project, names = self._marking.workspace.project(), found.cells.counts()
        if not (names or found.outlines or found.complete_regions):
            raise CfmError(f"{name}: it holds no cells or outlines. Choose another file.")
        if len(names) > MAX_CLASSES:
            raise CfmError(
                f"{name}: it has {len(names):,} classes, over {MAX_CLASSES}. Check its class column."
            )
        if found.outlines or found.notes or placement.warning or not all(map(project.find_class, names)):
            self.questions = Questions(
                name, found, placement, list(project.colours), self._take, self._dismiss
            )
            layout = self.layout()
            assert layout is not None
            layout.addWidget(self.questions)
            self.asking.emit()
        else:
            self._take(found)

    def _take(self, found: Annotations) -> None:
        project, image, slide = (
            self._marking.workspace.project(),
            self._marking.workspace.image,
            self._session.slide,
        )
        assert slide is not None
        cells, before = found.cells[found.cells.inside(slide.shape)], len(project.regions(image))
        added = project.add_cells(
            cells.positions,
            cells.classes,
            image=image,
            source="imported",
            regions=found.complete_regions,
            colours=found.colours,
            skip_repeats=True,
        )
        regions = len(project.regions(image)) - before
        parts = [f"Added {counted(len(added))}" + (f" and {counted(regions, 'region')}." if regions else ".")]
        if repeats := len(cells) - len(added):
            parts.append(f"Already there: {repeats:,}.")
        if outside := len(found.cells) - len(cells):
            parts.append(f"Outside the image, and left out: {outside:,}.")
        self._dismiss()
        self._session.notify(" ".join(parts))

    def _dismiss(self) -> None:
        if self.questions is not None:
            self.questions.hide()
            self.questions.deleteLater()
            self.questions = None


class Questions(QWidget):
    def __init__(
        self,
        title: str,
        found: Annotations,
        placement: Placement,
        classes: list[str],
        on_accept: Callable[[Annotations], None],
        on_cancel: Callable[[], None],
    ) -> None:
        super().__init__()
        self._found, self._on_accept = found, on_accept
        self._remembered = user_data.preference("class_names", {})
        self.choices = {name: self._choice(name, classes) for name in found.cells.counts()}
        self.swap = QCheckBox("Swap x and y")
        self.swap.setChecked(placement.looks_swapped)
        self.outlines: dict[str, QCheckBox] = {}
        widgets: list[QWidget] = [Label(f"Import {title}", "heading")]
        for name, count in found.cells.counts().items():
            caption = Label(f"{name} ({count:,})")
            caption.setFixedWidth(_CAPTION_PX)
            widgets.append(row(caption, self.choices[name]))
        if kinds := Counter(outline.name for outline in found.outlines).most_common(_MOST_OUTLINE_KINDS):
            widgets.append(
                Label("These outlines are areas, not cells. Tick those in which every cell is marked.")
            )
        for name, count in kinds:
            self.outlines[name] = QCheckBox(f"{(name or 'unnamed')[:36].replace('&', '&&')} ({count:,})")
            widgets.append(self.outlines[name])
        doubts = [note.split(": ", 1)[-1] for note in found.notes] + [placement.warning]
        widgets += [Label(doubt[0].upper() + doubt[1:], "warning") for doubt in doubts if doubt]
        widgets += [self.swap] if placement.warning else []
        column(
            *widgets,
            row(Button("Add to image", self._accept, primary=True), Button("Cancel", on_cancel)),
            on=self,
        )

    def _choice(self, name: str, classes: list[str]) -> Dropdown:
        options: dict[str, str | None] = {each: each for each in classes}
        sure = next(
            (each for each in classes if standard_class(each).casefold() == standard_class(name).casefold()),
            None,
        )
        if sure is None:
            options["(No class)" if name == UNCLASSIFIED else "(New class)"] = name
        choice = Dropdown({**options, "(Leave out)": None})
        remembered = self._remembered.get(name)
        known = isinstance(remembered, str) and remembered in options.values()
        choice.value = sure or (remembered if known else suggested_class(name, classes) or name)
        return choice

    def _accept(self) -> None:
        names = {name: choice.value for name, choice in self.choices.items()}
        found = (self._found.swapped() if self.swap.isChecked() else self._found).renamed(names)
        ticked = {name for name, box in self.outlines.items() if box.isChecked()}
        regions = found.complete_regions + tuple(
            each.polygon for each in found.outlines if each.name in ticked
        )
        names.pop(UNCLASSIFIED, None)  # the next such file may hold any kind of cell
        user_data.set_preference("class_names", self._remembered | names)
        self._on_accept(replace(found, complete_regions=regions))
