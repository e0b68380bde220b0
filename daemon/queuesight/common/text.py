"""Open a text file in whatever encoding it was saved."""

import codecs
from pathlib import Path
from typing import TextIO

from queuesight.common.errors import InputError, quoted

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {b"PK\x03\x04": "a zip archive or a spreadsheet; save it as CSV", b"\x1f\x8b": "compressed; unpack it first"}


def _detect(path: Path) -> str:
    """Trust a byte-order mark; else UTF-16 if it looks so, UTF-8 if all of it is, and otherwise Windows-1252."""
    with path.open("rb") as file:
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


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """Bytes that don't decode become U+FFFD, so that they show up in a message about the value they spoil."""
    try:
        return path.open(encoding=encoding or _detect(path), errors="replace")
    except OSError as error:
        raise InputError(f"can't read {path}: {error.strerror}") from None
    except LookupError:
        raise InputError(f"unknown encoding {quoted(encoding)}") from None
