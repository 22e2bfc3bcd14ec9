"""A project's files as text, and back. docs/formats.md describes them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_cfm.annotations.classes import colour_for
from napari_cfm.project.state import (
    MARK,
    NO_MARKS,
    CellClass,
    Change,
    ImageEntry,
    SetClasses,
    SetImage,
    SetRegions,
    State,
)

FORMAT = "napari-cfm project"
VERSION = 2
COLUMNS = ["id", "x", "y", "class", "author", "time", "source"]
DAMAGE = (ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError, RecursionError)
"""What reading a damaged file raises."""


class NewerVersion(Exception):
    pass


def as_json(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return text.encode("utf-8", "backslashreplace").decode()  # file names may hold lone surrogates


def _one_per_line(items: Iterable[Any]) -> str:
    lines = ",\n".join(map(as_json, items))
    return f"[\n{lines}\n]" if lines else "[]"


def _rows(marks: np.ndarray, state: State) -> list[tuple[Any, ...]]:
    texts = state.texts
    return list(
        zip(
            marks["id"].tolist(),
            marks["position"][:, 1].tolist(),
            marks["position"][:, 0].tolist(),
            marks["class"].tolist(),
            [texts[index] for index in marks["author"].tolist()],
            [f"{time}Z" for time in np.datetime_as_string(marks["time"].astype("M8[s]")).tolist()],
            [texts[index] for index in marks["source"].tolist()],
            strict=True,
        )
    )


def _outlines(regions: Iterable[np.ndarray]) -> list[Any]:
    return [region[:, ::-1].tolist() for region in regions]


def project_text(state: State) -> str:
    classes = _one_per_line(each.model_dump() for each in state.classes)
    images = _one_per_line(each.model_dump(exclude_defaults=True) for each in state.images.values())
    return f'{{"format": "{FORMAT}", "version": {VERSION},\n"classes": {classes},\n"images": {images}}}\n'


def marks_text(state: State, image: int) -> str:
    regions = _one_per_line(_outlines(state.regions.get(image, ())))
    # One call encodes many rows far faster than one call each; a quote inside a text is always escaped.
    cells = as_json(_rows(state.marks.get(image, NO_MARKS), state))[1:-1]
    plain = not any("], [" in text for text in state.texts)
    cells = cells.replace("], [", "],\n[") if plain else cells
    return (
        f'{{"version": {VERSION}, "columns": {as_json(COLUMNS)},\n'
        f'"regions": {regions},\n"cells": [\n{cells}\n]}}\n'
    )


def journal_line(changes: Iterable[Change], state: State) -> bytes:
    """One edit. It is one line so that it is either there or not."""

    def plain(change: Change) -> dict[str, Any]:
        if isinstance(change, SetClasses):
            return {"classes": [each.model_dump() for each in change.classes]}
        if isinstance(change, SetImage):
            return {"image": change.image, "set": dict(change.fields)}
        if isinstance(change, SetRegions):
            return {"image": change.image, "regions": _outlines(change.regions)}
        return {"image": change.image, "drop": change.drop.tolist(), "cells": _rows(change.put, state)}

    return (as_json({"version": VERSION, "changes": [plain(change) for change in changes]}) + "\n").encode()


def _document(content: bytes) -> dict[str, Any]:
    document = json.loads(content)
    if document["version"] > VERSION:
        raise NewerVersion(document["version"])
    return document


def _regions(outlines: Any) -> tuple[np.ndarray, ...]:
    regions = tuple(np.array(outline, dtype=float)[:, [1, 0]] for outline in outlines)
    if not all(len(region) >= 3 and np.isfinite(region).all() for region in regions):
        raise ValueError("not an outline")
    return regions


@dataclass
class Loader:
    """Gathers a state from files. Each method takes all of what it is given, or raises and takes none."""

    state: State = field(default_factory=State)
    touched: set[int] = field(default_factory=set)
    """The images whose marks the journal changes."""
    _edits: dict[int, dict[int, Any]] = field(default_factory=dict)

    def read_project(self, content: bytes) -> None:
        document = _document(content)
        if document["format"] != FORMAT:
            raise ValueError("another program's file")
        classes = tuple(CellClass(**each) for each in document["classes"])
        self.state.images = {image.id: image for image in (ImageEntry(**each) for each in document["images"])}
        self.state.classes = classes

    def read_marks(self, image: int, content: bytes) -> None:
        document = _document(content)
        marks, regions = self._marks(document["cells"]), _regions(document["regions"])
        self.state.marks[image], self.state.regions[image] = marks, regions

    def salvage_marks(self, image: int, contents: Iterable[bytes]) -> int:
        """Take every whole line of damaged files, and count the cells."""
        marks, regions = [NO_MARKS], {}
        for line in (line.strip().rstrip(b",") for content in contents for line in content.splitlines()):
            try:
                if line.startswith(b"[["):
                    regions[line] = _regions([json.loads(line)])[0]
                else:
                    marks.append(self._marks([json.loads(line)]))
            except DAMAGE:
                continue
        self.state.marks[image] = _in_order(np.concatenate(marks))
        self.state.regions[image] = tuple(regions.values())
        return len(self.state.marks[image])

    def read_journal_line(self, line: bytes) -> None:
        changes: list[Change] = []
        edits = []
        for change in _document(line)["changes"]:
            if "classes" in change:
                changes.append(SetClasses(tuple(CellClass(**each) for each in change["classes"])))
            elif "set" in change:
                changes.append(SetImage(ImageEntry(id=change["image"], **change["set"]).id, change["set"]))
            elif "regions" in change:
                changes.append(SetRegions(int(change["image"]), _regions(change["regions"])))
            else:
                edits.append(
                    (int(change["image"]), list(map(int, change["drop"])), self._marks(change["cells"]))
                )
        for each in changes:
            self.state.apply(each)
            if isinstance(each, SetRegions):
                self.touched.add(each.image)
        for image, drop, put in edits:  # gathered, since one array copy per click would make opening slow
            self.touched.add(image)
            edited = self._edits.setdefault(image, {})
            edited.update(dict.fromkeys(drop))
            edited.update(zip(put["id"].tolist(), put, strict=True))

    def finish(self) -> State:
        state = self.state
        for image, edited in self._edits.items():
            marks = state.marks.get(image, NO_MARKS)
            put = np.array([mark for mark in edited.values() if mark is not None], dtype=MARK)
            state.marks[image] = _in_order(np.concatenate([marks[~np.isin(marks["id"], list(edited))], put]))
        for image, marks in state.marks.items():  # what lost lines leave without an owner is not dropped
            marks.flags.writeable = False
            if len(marks) and not (image in state.images and state.images[image].path):
                state.images[image] = ImageEntry(id=image, path=f"unknown image {image}")
            for lost in set(np.unique(marks["class"]).tolist()) - {each.id for each in state.classes}:
                colour = colour_for("", [each.colour for each in state.classes])
                state.classes += (CellClass(id=lost, name=f"recovered class {lost}", colour=colour),)
        state.classes = state.classes or State().classes
        return state

    def _marks(self, rows: list[Any]) -> np.ndarray:
        marks = np.empty(len(rows), MARK)
        if rows:
            ids, x, y, classes, authors, times, sources = zip(*rows, strict=True)
            marks["id"], marks["class"], marks["position"] = ids, classes, np.array([y, x], dtype=float).T
            marks["author"] = [self.state.text_index(str(author)) for author in authors]
            marks["source"] = [self.state.text_index(str(source)) for source in sources]
            marks["time"] = np.array([time.removesuffix("Z") for time in times], dtype="M8[s]").astype("i8")
        if not np.isfinite(marks["position"]).all():
            raise ValueError("not a position")
        return _in_order(marks)


def _in_order(marks: np.ndarray) -> np.ndarray:
    return marks if len(marks) < 2 else marks[np.unique(marks["id"], return_index=True)[1]]
