"""Standard input that may stay open: its windows are given as they come."""

import codecs
import os
import select
import sys
import tempfile
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from queuesight.common.errors import InputError
from queuesight.common.events import moment
from queuesight.common.window import Request, Window
from queuesight.sources.files.formats import items_of_file
from queuesight.sources.files.lines import MAX_LINE, FileOptions, TextFile, Warn
from queuesight.sources.folding import Folder
from queuesight.sources.records import Schema

NAME = "standard input"
LIVE = 1.0  # seconds from its first byte; a pipe that is still open then is live
QUIET = 0.05  # seconds, after which nothing more of a window is expected
FUTURE = 600.0  # seconds; one stray time must not make all that follow it late
CHUNK = 1 << 16


@contextmanager
def beginning() -> Iterator[tuple[Path, bool]]:
    """A copy of what has come so far, and whether the pipe is live. If it isn't, that is all."""
    with tempfile.NamedTemporaryFile() as copy:
        copy.write(chunk := _read())
        is_plain = not chunk.startswith(b"\x1f\x8b") and b"\0" not in chunk
        deadline = time.monotonic() + LIVE
        while chunk and (not is_plain or not chunk.endswith(b"\n") or _has_more(deadline - time.monotonic())):
            copy.write(chunk := _read())
        copy.flush()
        yield Path(copy.name), bool(chunk)


def live_windows(begun: Path, schema: Schema, options: FileOptions, warn: Warn) -> Iterator[Window]:
    """The beginning settles the format. Rows can't be sorted, so one that comes after its window is passed over."""
    pipe = _Pipe(begun, NAME, options)
    items = items_of_file(pipe, schema, warn)
    pipe.follow()
    return _in_order((item.parsed for item in items), pipe, schema, warn)


@dataclass(frozen=True)
class _Pipe(TextFile):
    """Until it is followed, its lines are those of the beginning, and may be read again and again."""

    unread: list[deque[str]] = field(default_factory=list)

    def follow(self) -> None:
        self.unread.append(deque(super().lines()))

    def is_quiet(self) -> bool:
        return not self.unread[0] and not _has_more(QUIET)

    def lines(self) -> Iterator[str]:
        return self._for_ever(self.unread[0]) if self.unread else super().lines()

    def _for_ever(self, unread: deque[str]) -> Iterator[str]:
        decoder, rest = codecs.getincrementaldecoder(self.options.encoding or "utf-8")("replace"), ""
        while True:
            while unread:
                yield unread.popleft()
            if not (chunk := _read()):
                break
            *whole, rest = (rest + decoder.decode(chunk)).split("\n")
            if len(rest) > MAX_LINE:
                raise InputError(f"{NAME}: a row is longer than the limit of {MAX_LINE:,} characters")
            unread.extend(line.removesuffix("\r") + "\n" for line in whole)
        yield rest


def _in_order(parts: Iterable[Window | Request], pipe: _Pipe, schema: Schema, warn: Warn) -> Iterator[Window]:
    """A window is whole once a later one comes, or the pipe is quiet and it has the signals of the one before."""
    folder, pending, given = Folder(schema, grace=schema.window / 4), None, Window(-1.0, {})
    for part in parts:
        latest = max(given.time, folder.closed_until, pending.time if pending else 0.0)
        if part.time > max(time.time() + FUTURE, latest + 10 * schema.window) and latest > 0:
            warn(f"{NAME}: a row of {moment(part.time)} is skipped: it is far ahead of the others, and of the clock")
            continue
        closed = folder.add(part) if isinstance(part, Request) else []
        if closed is None or part.time <= given.time or (pending and part.time < pending.time):
            warn(f"{NAME}: a row of {moment(part.time)} is skipped: it came late, and a live pipe can't be sorted")
            continue
        yield from closed
        if isinstance(part, Request):
            continue
        if pending and part.time > pending.time:
            yield (given := pending)
        elif pending:
            part = replace(part, values={**part.values, **pending.values})
        pending = part
        if pending.values.keys() >= given.values.keys() and pipe.is_quiet():
            yield (given := pending)
            pending = None
    yield from [pending] if pending else folder.flush()


def _read() -> bytes:
    return os.read(sys.stdin.fileno(), CHUNK)


def _has_more(seconds: float) -> bool:
    return bool(select.select([sys.stdin], [], [], max(seconds, 0.0))[0])
