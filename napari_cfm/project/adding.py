"""Gathering images for a project. One that cannot be read is named, and the rest go on."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from napari_cfm.base.errors import CfmError
from napari_cfm.base.progress import Progress, silent
from napari_cfm.project.cases import Case
from napari_cfm.project.image_paths import is_there
from napari_cfm.project.manifest import read_manifest
from napari_cfm.slides.folders import images_in, is_image_folder, passed_over
from napari_cfm.slides.open import open_source


class Additions(NamedTuple):
    cases: list[Case]
    problems: list[str]
    passed_over: Sequence[str] = ()


def from_files(paths: Sequence[Path], progress: Progress = silent) -> Additions:
    cases, problems = [], []
    for number, path in enumerate(paths):
        progress(number / len(paths), f"Checking {path.name}")
        try:
            open_source(path)
        except CfmError as error:
            problems.append(f"Left out {error}")
        else:
            cases.append(Case(image=path))
    return Additions(cases, problems)


def from_folder(folder: Path, progress: Progress = silent) -> Additions:
    try:
        paths = [folder] if is_image_folder(folder) else images_in(folder)
        others = [] if paths == [folder] else passed_over(folder, paths)
    except OSError as error:
        raise CfmError(f"{folder}: could not be read ({error.strerror}). Choose another folder.") from error
    if not paths:
        refusal = f"{folder}: there are no images directly in it that can be read."
        raise CfmError(" ".join([refusal, *others, "Choose the folder that holds them."]))
    return from_files(paths, progress)._replace(passed_over=others)


def from_manifest(path: Path, progress: Progress = silent) -> Additions:
    """An image that is not there is added with its marks, to be relinked."""
    problems: list[str] = []
    cases = read_manifest(path, progress=progress, warn=problems.append)
    if not cases:
        raise CfmError(f"{path}: it lists no images. Add some.")
    problems += [
        f"{case.image}: cannot be found." for case in cases if case.image and not is_there(case.image)
    ]
    return Additions(cases, problems)
