"""Open a text file in whatever encoding it was saved, gzipped or not."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from queuesight.common.errors import InputError, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {b"PK\x03\x04": "a zip archive or a spreadsheet; save it as CSV"}
_BINARY |= dict.fromkeys((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"), "compressed; unpack it first")


def _open_bytes(path: Path) -> BinaryIO:
    with path.open("rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"
    return cast(BinaryIO, gzip.open(path)) if gzipped else path.open("rb")


def _detect(path: Path) -> str:
    """Trust a byte-order mark; else UTF-16 if it looks so, UTF-8 if all of it is, and otherwise Windows-1252."""
    with _open_bytes(path) as file:
        chunk = file.read(1 << 16)
        for mark, encoding in _MARKS:
            if chunk.startswith(mark):
                return encoding
        for start, what in _BINARY.items():
            if chunk.startswith(start):
                raise InputError(f"{path} is {what}")
        for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
            if chunk[offset::2].count(0) > len(chunk) / 3:
                return encoding
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while chunk:
                decoder.decode(chunk)
                chunk = file.read(1 << 16)
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8"


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """Bytes that don't decode become U+FFFD, so that they show up in a message about the value they spoil."""
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {quoted(encoding)}") from None
    try:
        with _open_bytes(path) as raw, io.TextIOWrapper(raw, encoding or _detect(path), errors="replace") as file:
            yield file
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is a gzip file that is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}") from None
