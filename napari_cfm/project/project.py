"""A project: images, classes, marked cells and complete regions, and the edits that users make to them."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from napari_cfm.annotations.cells import Cells
from napari_cfm.annotations.classes import UNCLASSIFIED, colour_for, standard_class, tidy_name
from napari_cfm.base.errors import CfmError
from napari_cfm.project.cases import TCGA_PATIENT, Case, with_short_own_patients
from napari_cfm.project.corrections import Corrections
from napari_cfm.project.document import CLICKED
from napari_cfm.project.image_paths import is_there, locate, path_fields
from napari_cfm.project.state import (
    MARK,
    NO_IDS,
    NO_MARKS,
    PICTURE_OPTIONS,
    CellClass,
    Change,
    ImageEntry,
    SetClasses,
    SetImage,
    SetMarks,
    SetRegions,
    rows_of,
)
from napari_cfm.slides.options import SlideOptions

MAX_CLASSES = 100


def counted(count: int, noun: str = "cell") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Project(Corrections):
    """Every edit is saved as it is made, and is one step to undo. `image` is an id; None is the current one.

    Make one with `Project.create` or `Project.open`, and `close` it (or use `with`) to let others edit it.
    """

    # Images

    def image(self, image: int | None = None) -> ImageEntry:
        return self._state.images[self._id(image)]

    def image_path(self, image: int | None = None) -> Path:
        return locate(self.image(image), self.folder)

    def missing_images(self) -> list[ImageEntry]:
        return [image for image in self.images if not is_there(self.image_path(image.id))]

    def find_image(self, path: Path, options: Mapping[str, Any] | None = None) -> ImageEntry | None:
        """The entry for this picture of this file, even if it was removed."""
        wanted = _picture(path_fields(path, self.folder)["path"], options or {})
        images = self._state.images.values()
        return next((image for image in images if _picture(image.path, image.options) == wanted), None)

    def find_copy(self, fingerprint: str) -> ImageEntry | None:
        return next((each for each in self._state.images.values() if each.fingerprint == fingerprint), None)

    def add_image(self, path: Path | str, *, patient: str = "", undoable: bool = True, **options: Any) -> int:
        """Add an image unless it is there, and return its id. `options` are those of `open_slide`."""
        case = Case(image=Path(path), patient=patient, options=options)
        return self.add_cases([case], undoable=undoable)[0]

    def add_cases(
        self, cases: Iterable[Case], *, source: str = "imported", undoable: bool = True
    ) -> list[int]:
        """Add images with their patients and marks. Cells that an image already has are not added twice."""
        cases = list(cases)
        known = {_picture(image.path, image.options): image.id for image in self._state.images.values()}
        next_id = max([*self._state.images, *self._state.marks, 0]) + 1
        changes: list[Change] = []
        ids, cells, regions = [], dict[int, Cells](), dict[int, tuple[np.ndarray, ...]]()
        for case in cases:
            if case.image is None:
                raise CfmError(f"{case.name}: this image has no file. Save it first.")
            fields = path_fields(case.image.absolute(), self.folder)
            image = known.setdefault(_picture(fields["path"], case.options), next_id)
            next_id += image == next_id
            old = self._state.images.get(image)
            barcode = TCGA_PATIENT.match(case.name) if old is None else None
            given = {
                "patient": case.patient if case.has_patient else barcode and barcode[0].upper(),
                "site": case.site,
                "fold": case.fold,
                "complete": case.complete,
                "options": {**(old.options if old else {}), **case.options},
            }
            fields |= {name: value for name, value in given.items() if value} | {"removed": False}
            fields = {name: value for name, value in fields.items() if not old or getattr(old, name) != value}
            changes += [SetImage(image, fields)] if fields else []
            cells[image] = cells.get(image, Cells()) + case.cells + Cells(case.unclassified, UNCLASSIFIED)
            regions[image] = regions.get(image, ()) + case.regions
            ids.append(image)
        marks = self._additions(cells, regions, source, {}, skip_repeats=True)
        undoable |= bool(marks and (self._undo or self._redo))  # earlier steps may refer to the same cells
        self._commit(f"add {counted(len(cases), 'image')}" if undoable else None, *changes, *marks)
        return ids

    def update_image(self, image: int | None = None, *, undoable: bool = True, **fields: Any) -> None:
        """Set `patient`, `site`, `fold`, `options` or `complete`."""
        entry = self.image(image)
        if fields := {name: value for name, value in fields.items() if getattr(entry, name) != value}:
            what = {"complete": "“every cell is marked”", "options": "the settings"}
            title = f"change {' and '.join(what.get(name, f'the {name}') for name in fields)} of {entry.name}"
            self._commit(title if undoable else None, SetImage(entry.id, fields))

    def set_options(self, images: Iterable[int], **options: Any) -> None:
        """Give many images the same `SlideOptions`, in one step. None leaves one to the file."""
        changes = []
        for entry in map(self.image, images):
            SlideOptions().changed(entry.name, **options)
            new = {name: value for name, value in (entry.options | options).items() if value is not None}
            changes += [SetImage(entry.id, {"options": new})] if new != entry.options else []
        self._commit(f"change the settings of {counted(len(changes), 'image')}", *changes)

    def set_patient(self, images: Iterable[int], patient: str) -> None:
        changes = [
            SetImage(each.id, {"patient": patient})
            for each in map(self.image, images)
            if each.patient != patient
        ]
        self._commit(f"change the patient of {counted(len(changes), 'image')}", *changes)

    def remove_images(self, images: Iterable[int]) -> None:
        changes = [SetImage(self._id(image), {"removed": True}) for image in images]
        self._commit(f"remove {counted(len(changes), 'image')}", *changes)

    def relink(self, paths: Mapping[int, Path]) -> None:
        """Say where images are now."""
        changes = [
            SetImage(self._id(id), path_fields(path.absolute(), self.folder)) for id, path in paths.items()
        ]
        self._commit(None, *changes)

    def neighbour(self, step: int, image: int | None) -> int | None:
        """The image `step` places after this one, or the first; None beyond the ends."""
        ids = [image.id for image in self.images]
        place = ids.index(image) + step if image in ids else 0
        return ids[place] if 0 <= place < len(ids) else None

    def case(self, image: int | None = None) -> Case:
        entry = self.image(image)
        return Case(
            image=self.image_path(entry.id),
            name=entry.name,
            cells=self.cells(entry.id),
            patient=entry.patient,
            fold=entry.fold or None,
            site=entry.site or None,
            complete=entry.complete,
            regions=self.regions(entry.id),
            options=dict(entry.options),
        )

    def cases(self) -> list[Case]:
        """A snapshot of all its images, marked or not."""
        return with_short_own_patients([self.case(image.id) for image in self.images])

    # Classes

    @property
    def classes(self) -> tuple[CellClass, ...]:
        """In the order of their number keys."""
        return self._state.classes

    @property
    def colours(self) -> dict[str, str]:
        """Each class' name and its colour as #rrggbb."""
        return {each.name: each.colour for each in self.classes}

    def find_class(self, name: str) -> CellClass | None:
        return _find_class(self.classes, name)

    def add_class(self, name: str, colour: str | None = None) -> None:
        name = self._free_name(name)
        classes, _ = self._with_classes([name], {name: colour} if colour else {})
        self._commit(f"add the class {name}", SetClasses(classes))

    def rename_class(self, name: str, new_name: str) -> None:
        self._change_class(
            name, f"rename the class {name}", new_name=self._free_name(new_name, self._class(name))
        )

    def recolour_class(self, name: str, colour: str) -> None:
        self._change_class(name, f"recolour the class {name}", colour=colour)

    def remove_class(self, name: str) -> None:
        """Remove a class, and its cells from every image."""
        gone = self._class(name)
        if len(self.classes) == 1:
            raise CfmError("The last class cannot be removed. Rename it, or add another first.")
        drops = {image: marks["id"][marks["class"] == gone.id] for image, marks in self._state.marks.items()}
        self._commit(
            f"remove the class {name}",
            *(SetMarks(image, ids, NO_MARKS) for image, ids in drops.items() if len(ids)),
            SetClasses(tuple(each for each in self.classes if each != gone)),
        )

    def _class(self, name: str) -> CellClass:
        if (found := self.find_class(name)) is None:
            raise CfmError(f"There is no class {name!r}. Choose one of: {', '.join(self.colours)}.")
        return found

    def _free_name(self, name: str, owner: CellClass | None = None) -> str:
        if not (name := tidy_name(name)):
            raise CfmError("A class needs a name. Type one.")
        if (taken := self.find_class(name)) not in (None, owner):
            raise CfmError(f"There is already a class {taken and taken.name!r}. Choose another name.")
        return name

    def _change_class(self, name: str, title: str, new_name: str = "", colour: str = "") -> None:
        old = self._class(name)
        new = CellClass(id=old.id, name=new_name or old.name, colour=colour or old.colour)
        if new != old:
            self._commit(title, SetClasses(tuple(new if each == old else each for each in self.classes)))

    def _with_classes(
        self, names: Iterable[str], colours: Mapping[str, str]
    ) -> tuple[tuple[CellClass, ...], dict[str, int]]:
        """The classes, with any of these that are new, and each name's id."""
        classes, ids = self.classes, {}
        for name in names:
            if (found := _find_class(classes, name)) is None:
                if len(classes) == MAX_CLASSES:
                    raise CfmError(
                        f"A project has at most {MAX_CLASSES} classes. Merge some, or leave them out."
                    )
                taken = [each.colour for each in classes]
                colour = (
                    colours[name] if colours.get(name, taken[0]) not in taken else colour_for(name, taken)
                )
                new_id = max(each.id for each in classes) + 1
                found = CellClass(id=new_id, name=tidy_name(name) or UNCLASSIFIED, colour=colour)
                classes += (found,)
            ids[name] = found.id
        return classes, ids

    # Cells

    def marks(self, image: int | None = None) -> np.ndarray:
        """The image's cells as a read-only array of `MARK`, in the order of `cells`. It costs nothing."""
        if image is None and self._current is None:
            return NO_MARKS
        return self._state.marks.get(self._id(image), NO_MARKS)

    def class_indices(self, marks: np.ndarray) -> np.ndarray:
        """Each mark's place in `classes`."""
        ids = np.array([each.id for each in self.classes])
        order = np.argsort(ids)
        return order[np.searchsorted(ids[order], marks["class"])]

    def cells(self, image: int | None = None) -> Cells:
        marks = self.marks(image)
        return Cells(marks["position"], np.array(list(self.colours))[self.class_indices(marks)])

    def counts(self, image: int | None = None) -> dict[str, int]:
        """Of every class, on one image."""
        counts = np.bincount(self.class_indices(self.marks(image)), minlength=len(self.classes))
        return dict(zip(self.colours, counts.tolist(), strict=True))

    def provenance(self, marks: np.ndarray) -> dict[str, list[str]]:
        """Who last placed or classified each mark (`author`), when (`time`, UTC) and how (`source`)."""
        texts = self._state.texts
        return {
            "author": [texts[index] for index in marks["author"].tolist()],
            "time": [f"{each}Z" for each in np.datetime_as_string(marks["time"].astype("M8[s]")).tolist()],
            "source": [texts[index] for index in marks["source"].tolist()],
        }

    def add_cells(
        self,
        positions: Any,
        classes: Any,
        *,
        image: int | None = None,
        source: str = CLICKED,
        regions: Iterable[np.ndarray] = (),
        colours: Mapping[str, str] | None = None,
        skip_repeats: bool = False,
    ) -> np.ndarray:
        """Add (n, 2) positions with a class each, or one for all, and return their ids.

        Unknown classes are added. `source` says how they came about: "clicked", "imported", "accepted".
        With `skip_repeats`, a cell that is already there with that class is left out.
        """
        image = self._id(image)
        changes = self._additions(
            {image: Cells(positions, classes)}, {image: tuple(regions)}, source, colours or {}, skip_repeats
        )
        ids = next((each.put["id"] for each in changes if isinstance(each, SetMarks)), NO_IDS)
        self._commit(f"add {counted(len(ids)) if len(ids) else 'regions'}", *changes)
        return ids

    def move_cells(self, ids: Any, shift: Any, image: int | None = None) -> None:
        """Shift cells by (rows, columns): all alike, or each by its own, in the order of their ids."""
        marks = self._restamped(ids, image)
        marks["position"] = np.round(marks["position"] + shift, 3)
        self._put(f"move {counted(len(marks))}", image, marks)

    def relabel_cells(self, ids: Any, name: str, image: int | None = None) -> None:
        marks, new = self._restamped(ids, image), self._class(name)
        marks = marks[marks["class"] != new.id]
        marks["class"] = new.id
        self._put(f"make {counted(len(marks))} {new.name}", image, marks)

    def delete_cells(self, ids: Any, image: int | None = None) -> None:
        marks = self.marks(image)
        if len(ids := marks["id"][rows_of(marks, ids)]):
            self._commit(f"delete {counted(len(ids))}", SetMarks(self._id(image), ids, NO_MARKS))

    def _put(self, title: str, image: int | None, marks: np.ndarray) -> None:
        if len(marks):
            self._commit(title, SetMarks(self._id(image), NO_IDS, marks))

    def _restamped(self, ids: Any, image: int | None) -> np.ndarray:
        marks = self.marks(image)
        marks = marks[rows_of(marks, ids)]
        marks["author"], marks["time"] = self._state.text_index(self.author), int(time.time())
        return marks

    def _additions(
        self,
        cells: Mapping[int, Cells],
        regions: Mapping[int, tuple[np.ndarray, ...]],
        source: str,
        colours: Mapping[str, str],
        skip_repeats: bool,
    ) -> list[Change]:
        names = dict.fromkeys(name for each in cells.values() for name in each.classes.tolist())
        classes, class_ids = self._with_classes(names, colours)
        changes: list[Change] = [SetClasses(classes)] if classes != self.classes else []
        for image, added in cells.items():
            old = self._state.marks.get(image, NO_MARKS)
            new = np.zeros(len(added), MARK)
            new["position"] = np.round(added.positions, 3)
            new["class"] = [class_ids[name] for name in added.classes.tolist()]
            if skip_repeats and len(old) and len(new):
                there = set(_places(old))
                new = new[[place not in there for place in _places(new)]]
            new["id"] = np.arange(len(new)) + (old["id"][-1] + 1 if len(old) else 1)
            new["author"], new["source"] = self._state.text_index(self.author), self._state.text_index(source)
            new["time"] = int(time.time())
            changes += [SetMarks(image, NO_IDS, new)] if len(new) else []
        for image, outlines in regions.items():
            kept = self._state.regions.get(image, ())
            fresh = [
                each for each in map(_outline, outlines) if not any(np.array_equal(each, k) for k in kept)
            ]
            changes += [SetRegions(image, (*kept, *fresh))] if fresh else []
        return changes

    # Regions in which every cell is marked

    def regions(self, image: int | None = None) -> tuple[np.ndarray, ...]:
        if image is None and self._current is None:
            return ()
        return self._state.regions.get(self._id(image), ())

    def add_region(self, polygon: Any, image: int | None = None) -> None:
        self._commit("add a region", SetRegions(self._id(image), (*self.regions(image), _outline(polygon))))

    def remove_region(self, index: int, image: int | None = None) -> None:
        regions = list(self.regions(image))
        del regions[index]
        self._commit("delete a region", SetRegions(self._id(image), tuple(regions)))


def _picture(path: str, options: Mapping[str, Any]) -> tuple[Any, ...]:
    return path, *({**options, "time": options.get("time") or 0}.get(name) for name in PICTURE_OPTIONS)


def _find_class(classes: Iterable[CellClass], name: str) -> CellClass | None:
    """Synonyms count: "Tumour" finds "cancer", and the other way round."""
    meaning = standard_class(name).casefold()
    return next((each for each in classes if standard_class(each.name).casefold() == meaning), None)


def _places(marks: np.ndarray) -> list[tuple[Any, ...]]:
    return list(zip(*marks["position"].T.tolist(), marks["class"].tolist(), strict=True))


def _outline(polygon: Any) -> np.ndarray:
    outline = np.round(np.array(polygon, dtype=float), 3)
    if outline.ndim != 2 or outline.shape[1] != 2 or len(outline) < 3 or not np.isfinite(outline).all():
        raise ValueError("a region is (k, 2) finite corners, at least three")
    outline.flags.writeable = False
    return outline
