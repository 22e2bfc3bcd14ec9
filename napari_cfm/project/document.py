"""The life of an open project: opening, saving every edit, undo and redo, moving and closing."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Self

from psygnal import Signal

from napari_cfm.base.errors import CfmError
from napari_cfm.project import user_data
from napari_cfm.project.image_paths import is_there, locate, path_fields
from napari_cfm.project.state import (
    Change,
    FileLink,
    ImageEntry,
    SetClasses,
    SetImage,
    SetMarks,
    SetRegions,
    State,
)
from napari_cfm.project.storage import PROJECT_FILE, Storage, is_project

CLICKED = "clicked"
ON_IMAGE = ("named_regions", "rejected", "regraded")
"""The fields of an image that are places on it."""
_OWN_FOLDERS = ("models", "files", "images")


class Edit(NamedTuple):
    title: str
    changes: tuple[Change, ...]


class Document:
    """Use it from one thread. What it hands out is immutable, and safe to pass to others."""

    cells_changed = Signal(int)  # the image's id
    regions_changed = Signal(int)
    classes_changed = Signal()
    images_changed = Signal()
    current_changed = Signal()
    edited = Signal()  # after any of the above but the last, and when the project has moved

    def __init__(self, storage: Storage, state: State, read_only: str | None) -> None:
        self._storage = storage
        self._state = state
        self._undo: list[Edit] = []
        self._redo: list[Edit] = []
        self.read_only = read_only
        """Why edits are refused, or None."""
        self.notices = storage.notices
        """What was wrong at opening, and what was done about it."""
        self.author = user_data.author_name()
        self.view = storage.read_view()
        """Where the user is: anything JSON can hold. `save_view` stores it."""
        self.is_practice = False
        """A demo's: it is kept only if the user marks cells in it."""
        self._is_new = False
        self._current = self._present(self.view.get("image"))

    @classmethod
    def create(cls, folder: Path | str | None = None) -> Self:
        """A new project in an empty or new folder; without one, among the user's automatic projects."""
        state = State()
        project = cls(_new_storage(Path(folder or user_data.new_automatic_folder()), state), state, None)
        project._is_new = True
        return project

    @classmethod
    def open(cls, folder: Path | str, *, read_only: bool = False) -> Self:
        """Open a project by its folder or its project.json. While another window has it, it is read-only."""
        folder = project_folder(folder)
        if not is_project(folder):
            raise CfmError(f"{folder}: this is not a project. Choose a folder that holds {PROJECT_FILE}.")
        storage = Storage(folder)
        refusal = "it was opened for reading" if read_only else storage.lock()
        try:
            project = cls(storage, storage.load(repair=not refusal), refusal)
        except BaseException:
            storage.release()
            raise
        if not refusal:
            project._commit(None, *_path_updates(project._state, folder, folder))
        return project

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def folder(self) -> Path:
        return self._storage.folder

    @property
    def is_automatic(self) -> bool:
        return self.folder.parent == user_data.automatic_folder()

    @property
    def name(self) -> str:
        return "Practice" if self.is_practice else project_name(self.folder)

    @property
    def models_folder(self) -> Path:
        """Where its models go. Files may be put there only while the project is not `read_only`."""
        return self.folder / "models"

    def files_folder(self, image: int | None = None) -> Path:
        """For other files that belong to an image, such as its IHC's alignment. It may not exist yet."""
        return self.folder / "files" / str(self._id(image))

    @property
    def save_problem(self) -> str | None:
        """Set while edits are only in memory. They are tried again twice a second."""
        if (error := self._storage.journal.error) is None:
            return None
        return (
            f"Your latest edits are not saved: {self.folder} cannot be written to "
            f"({error.strerror or error}). Keep this window open, and free some space "
            "or save the project elsewhere."
        )

    @property
    def images(self) -> list[ImageEntry]:
        return [image for image in self._state.images.values() if not image.removed]

    @property
    def current(self) -> int | None:
        """The id of the image that is being worked on."""
        return self._current

    def set_current(self, image: int | None) -> None:
        if image != self._current:
            self._current = None if image is None else self._id(image)
            if not self.read_only and self._storage.is_quick_to_checkpoint:
                self._storage.checkpoint(self._state)
            self.save_view()
            self.current_changed.emit()

    def save_view(self) -> None:
        if self._current is not None:
            self.view["image"] = self._current
        if not self.read_only:
            self._storage.write_view(self.view)

    def _present(self, image: Any) -> int | None:
        """That image if it is in the project, else the nearest one."""
        wanted = image if isinstance(image, int) else 0
        return min((each.id for each in self.images), key=lambda id: abs(id - wanted - 0.1), default=None)

    def _id(self, image: int | None) -> int:
        image = self._current if image is None else image
        if image is None or image not in self._state.images:
            raise CfmError("No image is open. Open one first.")
        return image

    @property
    def undo_title(self) -> str | None:
        return self._undo[-1].title if self._undo else None

    @property
    def redo_title(self) -> str | None:
        return self._redo[-1].title if self._redo else None

    def undo(self) -> str | None:
        """Take the last edit back, going to its image so that the user sees it. Returns its title."""
        return self._replay(self._undo, self._redo)

    def redo(self) -> str | None:
        return self._replay(self._redo, self._undo)

    def _replay(self, source: list[Edit], other: list[Edit]) -> str | None:
        if not source:
            return None
        edit = source[-1]
        other.append(Edit(edit.title, self._apply(edit.changes)))
        source.pop()
        self._announce(edit.changes)
        images = {
            each.image
            for each in edit.changes
            if isinstance(each, SetMarks | SetRegions)
            or (isinstance(each, SetImage) and set(each.fields) & set(ON_IMAGE))
        }
        if len(images) == 1 and not self._state.images[image := images.pop()].removed:
            self.set_current(image)
        return edit.title

    def _commit(self, title: str | None, *changes: Change) -> None:
        """Make changes as one edit. One without a title is bookkeeping, which undo passes over."""
        if changes:
            back = self._apply(changes)
            if title is not None:
                self._undo.append(Edit(title, back))
                self._redo.clear()
            self._announce(changes)

    def check_writable(self) -> None:
        if self.read_only:
            raise CfmError(
                f"{self.folder}: this project cannot be changed here, because {self.read_only}. "
                "Save a copy to work on."
            )

    def _apply(self, changes: tuple[Change, ...]) -> tuple[Change, ...]:
        self.check_writable()
        back: list[Change] = []
        try:
            for change in changes:
                back.insert(0, self._state.apply(change))
            self._storage.record(changes, self._state)
        except BaseException:
            for change in back:
                self._state.apply(change)
            raise
        return tuple(back)

    def _announce(self, changes: tuple[Change, ...]) -> None:
        if any(isinstance(each, SetClasses) for each in changes):
            self.classes_changed.emit()
        if any(isinstance(each, SetImage) for each in changes):
            self.images_changed.emit()
            if self._current is not None and self._state.images[self._current].removed:
                self.set_current(self._present(self._current))
        for change in changes:
            if isinstance(change, SetMarks):
                self.cells_changed.emit(change.image)
            elif isinstance(change, SetRegions):
                self.regions_changed.emit(change.image)
        self.edited.emit()

    def save_as(self, folder: Path | str) -> None:
        """Go on in a new or empty folder. An automatic project moves there; any other stays behind."""
        old, target = self._storage, Path(folder).resolve()
        if target.is_relative_to(old.folder):
            raise CfmError(f"{target}: this is in the project itself. Choose a folder outside it.")
        moves = self.is_automatic and not self.read_only
        back = [self._state.apply(change) for change in _path_updates(self._state, old.folder, target)]
        try:
            storage = _new_storage(target, self._state, copy_from=old.folder)
        finally:
            forward = [self._state.apply(change) for change in back]
        if not self.read_only:
            old.checkpoint(self._state)
        old.release()
        for change in forward:
            self._state.apply(change)
        self._storage, self.read_only = storage, None
        self.save_view()
        if moves:
            shutil.rmtree(old.folder, ignore_errors=True)
        self.images_changed.emit()
        self.edited.emit()

    @property
    def is_blank(self) -> bool:
        """Whether it was made automatically just now, and images have only been looked at in it."""
        if not (self._is_new and self.is_automatic):
            return False
        if self.is_practice:
            return CLICKED not in self._state.texts
        return not (
            self._undo
            or self._redo
            or self._state.marks
            or self._state.regions
            or any(
                image.data or image.links or "mpp" in image.options or "tissue_edits" in image.options
                for image in self.images
            )
            or any(path.is_file() for name in ("models", "files") for path in (self.folder / name).rglob("*"))
        )

    def close(self) -> None:
        """Edits that its folder will not take are rescued as an automatic project."""
        if self.read_only:
            return
        saved = self._storage.checkpoint(self._state)
        self.save_view()
        if not saved and (self.save_problem or not is_project(self.folder)):
            with suppress(CfmError):
                self.save_as(user_data.new_automatic_folder())
                user_data.remember_project(self.folder)
        self._storage.release()
        self.read_only = "it was closed"
        if self.is_blank:
            shutil.rmtree(self.folder, ignore_errors=True)


def project_folder(path: Path | str) -> Path:
    """Of a project's folder or its project.json."""
    path = Path(path).resolve()
    return path.parent if path.name == PROJECT_FILE else path


def project_name(folder: Path) -> str:
    if folder.parent != user_data.automatic_folder():
        return folder.name
    return f"Untitled, {folder.name[:16]}"


def _new_storage(folder: Path, state: State, copy_from: Path | None = None) -> Storage:
    folder = folder.resolve()
    storage = Storage(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(not path.name.startswith(".") for path in folder.iterdir()):
            raise CfmError(f"{folder}: this folder is not empty. Choose a new or empty one for the project.")
        if refusal := storage.lock():
            raise CfmError(f"{folder}: no project can be made here, because {refusal}. Choose another place.")
        for name in _OWN_FOLDERS:
            if copy_from is not None and (copy_from / name).is_dir():
                shutil.copytree(copy_from / name, folder / name)
        storage.write_all(state)
    except OSError as error:
        storage.release()
        raise CfmError(
            f"{folder}: could not be written ({error.strerror or error}). Choose another place."
        ) from error
    except BaseException:
        storage.release()
        raise
    return storage


def _path_updates(state: State, folder: Path, new_folder: Path) -> list[SetImage]:
    """What makes the images' paths right for a project that is in `folder` and goes to `new_folder`."""
    updates = []
    for image in state.images.values():
        links = {key: _moved(FileLink(**link), folder, new_folder) for key, link in image.links.items()}
        fields = {**_moved(image, folder, new_folder), "links": links}
        if any(getattr(image, name) != value for name, value in fields.items()):
            updates.append(SetImage(image.id, fields))
    return updates


def _moved(link: FileLink, folder: Path, new_folder: Path) -> dict[str, Any]:
    path = locate(link, folder)
    fields = link.model_dump(include=set(FileLink.model_fields))
    if path.is_relative_to(folder / "images"):
        return fields | {"last_seen": str(new_folder / path.relative_to(folder))}
    return path_fields(path, new_folder) if is_there(path) else fields
