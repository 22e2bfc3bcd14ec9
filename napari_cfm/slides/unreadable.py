"""Formats of slides that are recognised but cannot be read, or only with an optional library."""

from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from napari_cfm.base.errors import CfmError

_WITH_QUPATH = "Open it in QuPath, and save it with File > Export images > OME-TIFF."
_OR_INSTALL = "Or install napari-cfm[scanners], as the manual's page on formats shows."
_WITH_VIEWER = "Export it as SVS or pyramidal TIFF with the scanner's own software."


class Unreadable(NamedTuple):
    name: str
    advice: str
    suffixes: tuple[str, ...] = ()
    signature: tuple[int, bytes] | None = None
    """Where in the file, and what."""
    library: str = ""
    reader: str = ""
    """The module in `formats` that reads it where that library is installed."""

    @property
    def has_reader(self) -> bool:
        return bool(self.library and find_spec(self.library))

    def error(self, path: Path) -> CfmError:
        return CfmError(f"{path.name}: its format is {self.name}, which cannot be read. {self.advice}")


VSI = Unreadable(
    "Olympus VSI", f"{_WITH_QUPATH} {_OR_INSTALL}", (".vsi",), (8, b"\x18\0IS"), "slideio", "vsi"
)
VENTANA = Unreadable("Ventana BIF as the DP 200 and later scanners write it", _WITH_QUPATH)
_FORMATS = (
    VSI,
    Unreadable("Olympus ETS", "Open its VSI file in QuPath, and export that as OME-TIFF.", (".ets",)),
    Unreadable("Olympus FluoView", _WITH_QUPATH, (".oir", ".oib", ".oif")),
    Unreadable("Zeiss ZVI", _WITH_QUPATH, (".zvi",)),
    Unreadable("Imaris", _WITH_QUPATH, (".ims",)),
    Unreadable(
        "Philips iSyntax",
        f"Export it as TIFF with Philips' software, or with isyntax2raw and raw2ometiff. {_OR_INSTALL}",
        (".isyntax", ".i2syntax"),
        (0, b'<DataObject ObjectType="DPUfsImport"'),
        "isyntax",
        "philips",
    ),
    Unreadable(
        "KFBio KFB",
        "Convert it to SVS with KFBio's software, or to OME-Zarr with kfb2zarr.",
        (".kfb", ".kfbf"),
        (4, b"KFB"),
    ),
    Unreadable("Sqray SDPC", _WITH_VIEWER, (".sdpc",)),
    Unreadable("Motic MDS", _WITH_VIEWER, (".mds", ".mdsx")),
    Unreadable("UNIC TMAP", _WITH_VIEWER, (".tmap",)),
)
UNREADABLE_SUFFIXES = tuple(suffix for each in _FORMATS for suffix in each.suffixes)


def vsi_folder(path: Path) -> Path:
    """It holds the slide; the file itself has only a preview."""
    return path.with_name(f"_{path.stem}_")


def unreadable_format(path: Path, start: bytes = b"") -> Unreadable | None:
    """By the file's first bytes, or by its name."""
    for each in _FORMATS:
        is_signed = each.signature is not None and start.startswith(each.signature[1], each.signature[0])
        if is_signed or path.suffix.lower() in each.suffixes:
            return each
    return None
