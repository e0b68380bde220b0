"""The lines of a file, and the answers to what it can leave ambiguous."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

from queuesight.common.errors import InputError
from queuesight.common.text import open_text

MAX_LINE = 1_000_000  # characters

Warn = Callable[[str], None]


@dataclass(frozen=True)
class FileOptions:
    encoding: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    zone: tzinfo = UTC
    time_unit: float | None = None  # in seconds: of an access log's request times, if they are whole numbers


@dataclass(frozen=True)
class TextFile:
    path: Path
    name: str  # for messages
    options: FileOptions

    def lines(self) -> Iterator[str]:
        with open_text(self.path, self.options.encoding) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
                if len(line) > MAX_LINE:
                    raise InputError(f"{self.name}: row {number} is longer than the limit of {MAX_LINE:,} characters")
                yield line.lstrip("\ufeff").rstrip("\x1a")
