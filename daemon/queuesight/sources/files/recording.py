"""A recording: the windows or requests of a file, checked and put in order, in constant memory."""

import itertools
import marshal
import math
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from queuesight.common.errors import InputError
from queuesight.common.events import moment
from queuesight.common.settings import format_duration
from queuesight.common.window import Request, Window
from queuesight.sources.files.tables import FileOptions, Table
from queuesight.sources.folding import Folder
from queuesight.sources.records import Schema, parse_record, passed_over

MAX_WARNINGS = 50


@dataclass(frozen=True)
class Recording:
    name: str
    schema: Schema
    of_requests: bool
    rows: sqlite3.Connection  # a temporary database, which spills to disk

    @property
    def span(self) -> tuple[float, float]:
        first, last = self.rows.execute("SELECT min(time), max(time) FROM rows").fetchone()
        return first, last

    def requests(self) -> Iterator[Request]:
        if self.of_requests:
            yield from (Request(time, *marshal.loads(data)) for time, _, data in self._ordered())

    def windows(self) -> Iterator[Window]:
        if self.of_requests:
            folder = Folder(self.schema)
            for request in self.requests():
                yield from folder.add(request) or ()
            yield from folder.flush()
            return
        for time, rows in itertools.groupby(self._ordered(), key=lambda row: row[0]):
            values: dict[str, float] = {}
            for _, number, data in rows:  # rows may repeat a window or add to it, but not contradict it
                for address, value in marshal.loads(data).items():
                    if values.setdefault(address, value) != value and not math.isnan(value):
                        raise InputError(
                            f"{self.name}: row {number}: column {address!r}: an earlier row has another value for "
                            f"{moment(time)}; were the times rounded, or several series saved in one file?"
                        )
            yield Window(time, values)

    def _ordered(self) -> Iterator[tuple[float, int, bytes]]:
        return self.rows.execute("SELECT time, number, data FROM rows ORDER BY time, number")


@contextmanager
def open_recording(
    path: Path, schema: Schema, options: FileOptions, warn: Callable[[str], None]
) -> Iterator[Recording]:
    """`-` is standard input. Every mistake in the file is raised here, before any window is given out."""
    with ExitStack() as stack:
        name = "standard input" if str(path) == "-" else str(path)
        if str(path) == "-" or path.is_fifo():  # read more than once
            copy = stack.enter_context(tempfile.NamedTemporaryFile())
            shutil.copyfileobj(
                sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb")), copy.file
            )
            copy.flush()
            path = Path(copy.name)
        rows = stack.enter_context(closing(sqlite3.connect("")))
        rows.execute("CREATE TABLE rows (time REAL, number INTEGER, data BLOB)")
        recording = Recording(name, schema, _load(Table(path, name, schema, options), rows, warn), rows)
        if not recording.of_requests:
            _check_spacing(recording, warn)
        yield recording


def _load(table: Table, rows: sqlite3.Connection, warn: Callable[[str], None]) -> bool:
    """Returns whether the rows are requests."""
    locale, kinds, signals = table.locale(), set(), False
    skipped: set[str] = set()

    def skip(name: str) -> None:
        if name not in skipped and len(skipped) < MAX_WARNINGS:
            skipped.add(name)
            warn(f"{table.name}: {passed_over(name, table.schema)}")

    for number, record in table.records():
        try:
            parsed = parse_record(record, table.schema, locale, skip)
        except InputError as error:
            raise InputError(f"{table.name}: row {number}: {error}") from None
        if parsed is not None:
            kinds.add(type(parsed))
            if len(kinds) > 1:
                raise InputError(f"{table.name}: row {number}: a file holds windows or requests, not both")
            data = parsed[1:] if isinstance(parsed, Request) else dict(parsed.values)
            signals |= bool(data)
            rows.execute("INSERT INTO rows VALUES (?, ?, ?)", (parsed.time, number, marshal.dumps(data)))
    if not signals:
        raise InputError(f"{table.name} has no row with a signal of this model")
    return Request in kinds


def _check_spacing(recording: Recording, warn: Callable[[str], None]) -> None:
    times = (window.time for window in recording.windows())
    gaps = sorted(after - before for before, after in itertools.pairwise(itertools.islice(times, 1000)))
    for _ in times:  # finds contradictions further on
        pass
    window = recording.schema.window
    usual = gaps[len(gaps) // 2] if gaps else window
    if usual < window / 1000 and recording.span[1] < 100_000:
        raise InputError(f"{recording.name}: column 'time' holds a spreadsheet's day numbers; format them as dates")
    if not 0.8 < usual / window < 1.25:
        warn(f"{recording.name}: rows are {format_duration(usual)} apart, but `window` is {format_duration(window)}")
