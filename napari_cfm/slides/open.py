"""Any image file -> Slide. The content decides the format, never the name."""

import hashlib
import itertools
import logging
import os
import re
from collections.abc import Iterable, Iterator
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import Any

from napari_cfm.base.errors import CfmError
from napari_cfm.base.files import is_litter
from napari_cfm.slides.folders import (
    IMAGE_SUFFIXES,
    ZARR_MARKERS,
    dicom_slides,
    is_dicom,
    is_zarr,
    tile_folder,
)
from napari_cfm.slides.options import SlideOptions
from napari_cfm.slides.slide import Slide
from napari_cfm.slides.source import Source, damaged
from napari_cfm.slides.unreadable import VENTANA, VSI, unreadable_format

_SIGNATURES = {
    "pictures": (
        b"\x89PNG",
        b"\xff\xd8\xff",
        b"BM",
        b"GIF8",
        b"RIFF",
        b"\0\0\0\x0cjP",
        b"\xff\x4f\xff\x51",
        b"P5",
        b"P6",
    ),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "czi": (b"ZISRAWFILE",),
    "lif": (b"\x70\0\0\0",),
    "nd2": (b"\xda\xce\xbe\x0a",),
}
_OLD_ND2_ENDING = b"LABORATORY IMAGING ND BOX MAP"  # of a file that starts as JPEG 2000
_READER_PACKAGES = {
    "czi": "pylibczirw",
    "lif": "liffile",
    "nd2": "nd2",
    "ome_zarr": "zarr",
    "philips": "pyisyntax",
    "scanners": "openslide-bin",
    "vsi": "slideio",
}
_HASHED_WHOLE_BYTES = 32 * 2**20
_MAX_LISTED_FILES = 2000

# tifffile logs what it finds odd, and we report what matters as one line.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def open_slide(path: Path | str, mpp: float | None = None, **options: Any) -> Slide:
    """Open an image or a whole slide without reading it all.

    Args:
        path: a file, or the folder of an OME-Zarr image or a DICOM slide.
        mpp: µm per pixel, instead of the file's.
        options: `modality`, `nuclear_channel`, `cytoplasm_channel`, `scene`, `time`, `plane` (from 0),
            `projection` and `keep_artefacts`.

    Returns:
        The slide, which reads its pixels when they are asked for.

    Raises:
        CfmError: if the file cannot be read, is beyond a limit of size, or lacks what an option names.
    """
    path = Path(path).expanduser().absolute()
    if path.name in ZARR_MARKERS:
        path = path.parent
    chosen = SlideOptions().changed(path.name, mpp=mpp, **options)
    return Slide(path.name, path, chosen, partial(open_source, path), cache(partial(_fingerprint, path)))


def image_stem(path: Path | str) -> str:
    """The name that results are filed under: `a.ome.tif` and `a.svs` both give `a`."""
    path = Path(path)
    if path.suffix[1:].isdecimal() and is_dicom(path):  # such a name is numbers with points between them
        return path.name
    stem = path.stem if path.suffix.lower() in IMAGE_SUFFIXES or not path.is_dir() else path.name
    return stem[:-4] if stem.lower().endswith(".ome") and len(stem) > 4 else stem


def open_source(path: Path, options: SlideOptions | None = None) -> Source:
    """The stored pixels and what the file says about them."""
    options = options or SlideOptions()
    try:
        return _open_folder(path, options) if path.is_dir() else _open_file(path, options)
    except CfmError:
        raise
    except Exception as error:  # each reader library has its own exceptions
        if not path.exists():
            raise CfmError(f"{path}: there is no such file. Check its name and folder.") from error
        if isinstance(error, PermissionError):
            raise CfmError(f"{path}: you may not read this file. Ask for access, or copy it.") from error
        raise damaged(path.name, error) from error


def _open_folder(path: Path, options: SlideOptions) -> Source:
    if is_zarr(path):
        return _reader("ome_zarr", path).open_source(path, options)
    if slides := dicom_slides(path):
        source = _open_file(slides[0], options)
        if len(slides) > 1:
            source.layout.notes.append(
                f"The folder holds {len(slides)} slides; this is that of {slides[0].name}."
            )
        return source
    raise CfmError(f"{path}: is a folder, but neither OME-Zarr nor a DICOM slide. Choose an image in it.")


def _open_file(path: Path, options: SlideOptions) -> Source:
    if path.exists() and not path.is_file():
        raise CfmError(f"{path}: is not an ordinary file. Save the image to a file first.")
    with path.open("rb") as file:
        start = file.read(132)
        file.seek(max(path.stat().st_size - 64, 0))
        is_old_nd2 = _OLD_ND2_ENDING in file.read(64)
    if not start:
        raise CfmError(f"{path.name}: is empty. Copy or export it again.")
    kind = next((kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures)), None)
    kind = "nd2" if is_old_nd2 else kind or ("deepzoom" if _is_deepzoom(path) else None)
    other = unreadable_format(path, start)
    is_vsi = other is VSI and kind in (None, "tiff")  # it is a TIFF of the slide's preview
    if other and other.has_reader and (is_vsi or kind is None):
        return _reader(other.reader, path).open_source(path, options)
    if is_vsi:
        raise VSI.error(path)
    is_mirax = path.suffix.lower() == ".mrxs"  # its main file is a JPEG preview
    if kind in (None, "tiff") or is_mirax:
        scanners = _scanners_for(path, kind)
        if scanners and (vendor := scanners.vendor(path)):
            try:
                return scanners.ScannerSource(path, options)
            except scanners.openslide.OpenSlideError as error:
                if vendor == "ventana" and re.search("direction|tile join", str(error)):
                    raise VENTANA.error(path) from error
                if kind != "tiff" or vendor not in ("leica", "aperio"):  # their fluorescence is plain TIFF
                    raise
        elif is_mirax:
            raise CfmError(f"{path.name}: its folder {path.stem!r} is missing. Keep the two side by side.")
    if kind is None and other:
        raise other.error(path)
    if kind is None and start[128:] == b"DICM":
        raise CfmError(
            f"{path.name}: is DICOM, but no whole slide that can be read. "
            "Choose a file of the slide itself, or export the picture as TIFF."
        )
    if kind is None:
        raise CfmError(
            f"{path.name}: is not an image in a known format. "
            "Use PNG, JPEG, TIFF, OME-Zarr, CZI, LIF, ND2, DeepZoom or a scanner's slide."
        )
    return _reader(kind, path).open_source(path, options)


def _is_deepzoom(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1024).replace(b"\0", b"")
    return b"<Image" in start and b"TileSize" in start


def _scanners_for(path: Path, kind: str | None) -> Any:
    """None for an ordinary TIFF while OpenSlide is missing."""
    try:
        return _reader("scanners", path)
    except CfmError:
        if kind == "tiff" and path.suffix.lower() not in (".ndpi", ".scn", ".bif"):
            return None
        raise


def _reader(kind: str, path: Path) -> Any:
    """Imported on demand: together the reader libraries take seconds to load."""
    try:
        return import_module(f"napari_cfm.slides.formats.{kind}")
    except (ImportError, OSError) as error:
        package = _READER_PACKAGES.get(kind, "napari-cfm")
        raise CfmError(
            f"{path.name}: its format needs the package {package}, which is missing or cannot be loaded. "
            f"Install it (pip install {package}), or export the image as OME-TIFF."
        ) from error


def _sampled(path: Path, places: int, whole_bytes: int = _HASHED_WHOLE_BYTES) -> bytes:
    size = path.stat().st_size
    with path.open("rb") as file:
        if size <= whole_bytes:
            return file.read()
        parts = [str(size).encode()]
        for place in range(places + 1):
            file.seek((size - 2**13) * place // places)
            parts.append(file.read(2**13))
        return b"".join(parts)


def _coarse_tiles(folder: Path) -> Iterator[Path]:
    """DeepZoom's tiles, coarsest first: the first thousands show all of the slide."""
    for level in sorted(
        (each for each in folder.iterdir() if each.name.isdecimal()), key=lambda each: int(each.name)
    ):
        yield from sorted(level.glob("[0-9]*"))


def _fingerprint(path: Path) -> str:
    """All the bytes of a small file. Of a large one, or of a folder, sizes and samples of the bytes.

    Dates would not do: computers see other ones on a network drive, and copying changes them.
    """
    digest = hashlib.sha256()
    try:
        if path.is_file():
            digest.update(_sampled(path, 64))
        folder = path.with_suffix("") if path.suffix.lower() == ".mrxs" else path
        members: Iterable[Path] = (
            Path(parent, name)
            for parent, _, names in os.walk(folder)
            for name in names
            if not is_litter(name)
        )
        if path.is_file() and _is_deepzoom(path):
            folder = tile_folder(path)
            members = _coarse_tiles(folder)
        listed = sorted(itertools.islice(members, _MAX_LISTED_FILES))
        for member in listed:
            digest.update(repr((member.relative_to(folder).parts, member.stat().st_size)).encode())
        for member in listed[:: len(listed) // 64 + 1]:
            digest.update(_sampled(member, 2, whole_bytes=2**14))
    except OSError as error:
        raise CfmError(f"{path}: can no longer be read ({error.strerror}). Open it again.") from error
    return digest.hexdigest()
