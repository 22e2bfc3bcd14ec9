"""Opening text files however they were saved: gzipped or not, UTF-8, UTF-16, UTF-32 or Western Windows."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, cast

from napari_cfm.base.errors import CfmError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HEAD_BYTES = 1 << 20


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("napari-cfm-western", _as_western)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's content, unpacked if it is gzipped. Whatever goes wrong in reading is a `CfmError`."""
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file)) if packed else file
    except FileNotFoundError as error:
        raise CfmError(f"{path}: no such file. Check the name and the folder.") from error
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise CfmError(f"{path}: the file is damaged or cut short. Copy or export it again.") from error
    except OSError as error:
        cause = "this is a folder" if path.is_dir() else error.strerror or error
        raise CfmError(f"{path}: could not be read ({cause}). Choose a file that you can open.") from error


def first_bytes(path: Path, count: int = _HEAD_BYTES) -> bytes:
    with open_bytes(path) as file:
        return file.read(count)


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that starts so; "cp1252" is a guess, and None means that it is not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    start = head[:2000]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in start.rstrip(b"\0"):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decoded(content: bytes) -> str:
    """A whole file as text. XML may declare a code page."""
    encoding = encoding_of(content[:_HEAD_BYTES]) or "utf-8"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", content[:200])
    if encoding == "cp1252" and declared:
        with suppress(LookupError, UnicodeError):
            name = codecs.lookup(declared[1].decode()).name
            if not name.startswith(("utf", "iso8859-1")):
                return content.decode(name)
    if encoding in ("cp1252", "utf-8", "utf-8-sig"):
        return content.decode("utf-8", "napari-cfm-western").strip("\ufeff\0\x1a")
    return content.decode(encoding, "replace").strip("\ufeff\0\x1a")


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[IO[str]]:
    """The file as text, with every kind of line end as a newline."""
    if encoding == "cp1252":
        encoding = "utf-8"  # files pasted together from several programs hold both
    errors = "napari-cfm-western" if encoding.startswith("utf-8") else "strict"
    with open_bytes(path) as file:
        yield io.TextIOWrapper(file, encoding=encoding, errors=errors)
