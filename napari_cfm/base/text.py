"""Opening text files however they were saved: gzipped or not, Unicode or a code page."""

import codecs
import gzip
import io
import re
import unicodedata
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
CODE_PAGES = {
    "cp1252": "Western European (Windows-1252)",
    "cp1251": "Cyrillic (Windows-1251)",
    "gb18030": "Simplified Chinese (GBK)",
    "cp932": "Japanese (Shift JIS)",
    "cp949": "Korean (EUC-KR)",
    "cp950": "Traditional Chinese (Big5)",
}
# The letters of everyday text in each, by their bytes there. Other code pages' text falls outside.
_USUAL_LETTERS = {
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "cp950": rb"[\xa1\xa4-\xc6][\x40-\x7e\xa1-\xfe]",
}
_RARE_IN_KOREAN = re.compile(
    "[\\u1101\\u1104\\u1108\\u110a\\u110d\\u11a9\\u11aa\\u11ac-\\u11ae\\u11b0-\\u11b6\\u11b9-\\u11bb\\u11bd-\\u11c2]"
)
_EVERYDAY_RARE = "있없낮높많않같좋값몇쪽"
_chosen: list[str] = []


@contextmanager
def encoding_chosen(name: str) -> Iterator[None]:
    """Meanwhile, every thread reads text that is not Unicode in this code page."""
    try:
        "a".encode(name)
    except (LookupError, ValueError) as error:
        raise CfmError(
            f"{name!r} is not a known encoding. Try cp1250, cp1251, gbk, big5 or shift_jis."
        ) from error
    _chosen.append(codecs.lookup(name).name)
    try:
        yield
    finally:
        _chosen.pop()


def chosen_encoding() -> str | None:
    return _chosen[-1] if _chosen else None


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
    """In parts, since asking for many bytes at once reserves memory for them all."""
    content = bytearray()
    with open_bytes(path) as file:
        while part := file.read(min(count - len(content), _HEAD_BYTES)):
            content += part
    return bytes(content)


def encoding_of(head: bytes) -> str | None:
    """The encoding of a file that starts so; a code page is a guess, and None means that it is not text."""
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
        return chosen_encoding() or _code_page(head)
    return "utf-8"


def _code_page(head: bytes) -> str:
    """Western accents stand singly among plain letters, while other scripts fill whole words."""
    words = list(dict.fromkeys(re.findall(rb"(?:[\x80-\xff][\x40-\x7e]?)+", head)))[:2000]
    words = [word for word in words if not _is_utf8(word)]
    text = b"".join(words)
    runs = [run for word in words for run in re.findall(b"(?:%s){3,}" % _USUAL_LETTERS["cp932"], word)]
    in_runs = max(sum(map(len, found)) for found in (runs, re.findall(rb"[\x80-\xff]{2,}", text)))
    if in_runs < 0.4 * len(text) or len(text) < 4:
        return "cp1252"
    # Cyrillic is in small letters after at most one capital, or all in capitals.
    is_cyrillic = re.compile(rb"[\xa8\xc0-\xdf]?[\xb3\xb8\xba\xbf\xe0-\xff]+|[\xa8\xc0-\xdf]+|\xb9").fullmatch
    shares = {"cp1251": sum(len(word) for word in words if is_cyrillic(word)) / len(text)}
    for name, letter in _USUAL_LETTERS.items():
        pairs = re.findall(rb"[\x80-\xff].?", b" ".join(words), re.DOTALL)
        shares[name] = sum(bool(re.fullmatch(letter, pair)) for pair in pairs) / len(pairs)
    best = max(shares, key=lambda name: shares[name])
    if best == "cp949" and not _sounds_korean(b" ".join(words).decode(best, "ignore")):
        best = "gb18030"  # its first letters have the same bytes
    return best if shares[best] > 0.7 else "cp1252"


def _sounds_korean(text: str) -> bool:
    """Few real syllables have a doubled or compound consonant or a rare last one; many random ones do."""
    sounds = [unicodedata.normalize("NFD", letter) for letter in text if letter not in _EVERYDAY_RARE]
    return sum(bool(_RARE_IN_KOREAN.search(each)) for each in sounds) <= 0.25 * len(text.replace(" ", ""))


def _is_utf8(content: bytes) -> bool:
    return "\ufffd" not in content.decode("utf-8", "replace")


def decoded(content: bytes) -> str:
    """A whole file as text. XML may declare a code page."""
    encoding = encoding_of(content[:_HEAD_BYTES]) or "utf-8"
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]+)""", content[:200])
    if not encoding.startswith("utf") and declared:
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
    errors = (
        "napari-cfm-western" if encoding.startswith("utf-8") else "strict" if "utf" in encoding else "replace"
    )
    with open_bytes(path) as file:
        yield io.TextIOWrapper(file, encoding=encoding, errors=errors)
