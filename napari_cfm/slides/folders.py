"""Which files and folders are images. One slide may be many files."""

import re
from contextlib import suppress
from pathlib import Path

from napari_cfm.base.files import is_litter
from napari_cfm.slides.unreadable import UNREADABLE_SUFFIXES, unreadable_format, vsi_folder

IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".jp2"),
    *(".tif", ".tiff", ".btf", ".tf8", ".qptiff", ".lsm", ".czi", ".lif", ".nd2", ".zarr"),
    *(".svs", ".ndpi", ".mrxs", ".scn", ".vms", ".vmu", ".bif", ".svslide", ".dcm", ".dzi"),
)
"""For file dialogs and for finding the images in a folder."""
ZARR_MARKERS = ("zarr.json", ".zattrs", ".zgroup", ".zarray")
_BESIDE_DICOM = re.compile(r"thumb|label|macro|preview|overview", re.IGNORECASE)
_MOST_LISTED = 30


def is_image_folder(path: Path) -> bool:
    """Whether a folder is one picture (OME-Zarr or a DICOM slide), not a collection."""
    if not path.is_dir() or is_zarr(path):
        return path.is_dir()
    return len(dicom_slides(path)) == 1 and not any(
        each.suffix.lower() in IMAGE_SUFFIXES + UNREADABLE_SUFFIXES
        and not (is_dicom(each) or _BESIDE_DICOM.search(each.name))
        for each in _visible(path)
    )


def is_image(path: Path) -> bool:
    """Whether its name, or a folder's content, says that it is an image. Not all of them can be read."""
    if path.is_dir():
        return is_image_folder(path)
    return path.suffix.lower() in IMAGE_SUFFIXES + UNREADABLE_SUFFIXES or is_dicom(path)


def is_dicom(path: Path) -> bool:
    """Archives and scanners often give its files no ending. DICOMDIR only lists others."""
    if path.suffix.lower() in IMAGE_SUFFIXES or path.name.upper() == "DICOMDIR" or not path.is_file():
        return path.suffix.lower() == ".dcm"
    with suppress(OSError), path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"
    return False


def _visible(folder: Path) -> list[Path]:
    return sorted(
        path for path in folder.iterdir() if not (path.name.startswith(".") or is_litter(path.name))
    )


def images_in(folder: Path) -> list[Path]:
    """The images directly in a folder, each once, by name. Hidden files are left out."""
    images = _entries(folder)
    found = [path for path in images if is_image(path) and _has_reader(path)] + dicom_slides(folder)
    return sorted(
        found
        + [each for path in images if path.is_dir() and path not in found for each in dicom_slides(path)]
    )


def _has_reader(path: Path) -> bool:
    return (other := unreadable_format(path)) is None or other.has_reader


def passed_over(folder: Path, images: list[Path]) -> list[str]:
    """Sentences that name what else is in a folder than these images, which `images_in` gave."""
    taken = {*images, *(path.parent for path in images)}
    by_reason: dict[str, list[str]] = {}
    for path in _entries(folder):
        if path not in taken:
            if other := unreadable_format(path):
                reason = f"The format {other.name} cannot be read. {other.advice}"
            else:
                reason = "Folders inside it are not searched." if path.is_dir() else ""
            by_reason.setdefault(reason, []).append(path.name)
    return [
        f"Passed over in {folder.absolute().name}: {', '.join(names[:_MOST_LISTED])}"
        + (f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else "")
        + f". {reason or 'No format of image has such an ending.'}"
        for reason, names in sorted(by_reason.items(), reverse=True)
    ]


def _entries(folder: Path) -> list[Path]:
    """Without DICOM files, and without the files and folders that are parts of another file's slide."""
    visible = _visible(folder)
    parts = {name.casefold() for path in visible for name in _parts_of(path)}
    return [path for path in visible if path.name.casefold() not in parts and not is_dicom(path)]


def tile_folder(path: Path) -> Path:
    """Where a DeepZoom file's tiles are."""
    return path.with_name(f"{path.stem}_files")


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).is_file() for marker in ZARR_MARKERS)


def dicom_slides(folder: Path) -> list[Path]:
    """The first file of each series."""
    first: dict[str, Path] = {}
    with suppress(PermissionError):
        for path in filter(is_dicom, _visible(folder)):
            first.setdefault(_series_of(path), path)
    return [path for series, path in first.items() if series or len(first) == 1]


def _series_of(path: Path) -> str:
    import pydicom

    try:
        return str(
            pydicom.dcmread(
                path, stop_before_pixels=True, specific_tags=["SeriesInstanceUID"]
            ).SeriesInstanceUID
        )
    except Exception:  # opening the slide names what is wrong
        return ""


def _parts_of(index: Path) -> list[str]:
    """Some slides have a folder. A Hamamatsu one's text file names its tiles, its map and its photograph."""
    if (suffix := index.suffix.lower()) not in (".vms", ".vmu"):
        folders = {".mrxs": index.stem, ".dzi": tile_folder(index).name, ".vsi": vsi_folder(index).name}
        return [folders[suffix]] if suffix in folders else []
    with suppress(OSError), index.open(encoding="utf-8", errors="replace") as file:
        names = re.findall(r"^(?:ImageFile|MapFile|MacroImage)[^=\n]*=(.+)$", file.read(2**20), re.MULTILINE)
        return [name.strip() for name in names]
    return []
