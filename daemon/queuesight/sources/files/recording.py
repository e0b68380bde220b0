"""A recording: the windows or requests of a file, checked and put in order, in constant memory."""

import itertools
import marshal
import math
import shutil
import sqlite3
import statistics
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from pathlib import Path

from queuesight.common.errors import InputError
from queuesight.common.events import moment
from queuesight.common.settings import format_duration
from queuesight.common.window import Request, Window
from queuesight.sources.cells import Locale, from_day_number
from queuesight.sources.files.cpu import joined
from queuesight.sources.files.formats import Item, items_of_file, items_of_records
from queuesight.sources.files.lines import FileOptions, TextFile, Warn
from queuesight.sources.files.pipe import NAME
from queuesight.sources.folding import Folder
from queuesight.sources.records import Schema

DAY_NUMBERS = 25_569, 100_000  # from 1970 on


@dataclass(frozen=True)
class Recording:
    name: str
    schema: Schema
    of_requests: bool
    exact: bool  # its requests' times weren't rounded
    rows: sqlite3.Connection  # a temporary database, which spills to disk
    cpu: "Recording | None" = None

    @property
    def span(self) -> tuple[float, float]:
        first, last = self.rows.execute("SELECT min(time), max(time) FROM rows").fetchone()
        return first, last

    def requests(self) -> Iterator[Request]:
        """For the methods that go by the order of arrivals and departures."""
        return (r for r in self._requests() if not r.failed) if self.of_requests and self.exact else iter(())

    def windows(self) -> Iterator[Window]:
        windows = self._folded() if self.of_requests else self._merged()
        return joined(windows, self.cpu.windows(), self.schema.window) if self.cpu else windows

    def _requests(self) -> Iterator[Request]:
        return (Request(time, *marshal.loads(data)) for time, _, data in self._ordered())

    def _folded(self) -> Iterator[Window]:
        folder = Folder(self.schema)

        def closed() -> Iterator[Window]:
            for request in self._requests():
                yield from folder.add(request) or ()
            yield from folder.flush()

        return (window if self.exact else replace(window, requests=()) for window in closed())

    def _merged(self) -> Iterator[Window]:
        for time, rows in itertools.groupby(self._ordered(), key=lambda row: row[0]):
            (_, _, first), *others = rows
            values = marshal.loads(first)
            for _, number, data in others:  # rows may repeat a window or add to it, but not contradict it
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
    path: Path, schema: Schema, options: FileOptions, warn: Warn, cpu: Path | None = None, name: str | None = None
) -> Iterator[Recording]:
    """`-` is standard input. Every mistake in the file is raised here, before any window is given out."""
    with ExitStack() as stack:
        recording = _read(stack, path, schema, options, warn, name)
        _check_spacing(recording, warn)
        beside = path.with_name(f"{path.name.partition('.')[0]}.cpu.csv") if path.name else path
        if cpu is None and beside != path and beside.is_file():
            warn(f"{recording.name}: taking CPU from {(cpu := beside)}")
        yield recording if cpu is None else _with_cpu(recording, _read(stack, cpu, schema, options, warn))


@contextmanager
def recording_of(records: Iterable[object], name: str, schema: Schema, warn: Warn) -> Iterator[Recording]:
    """Of mappings that are like the rows of a file."""
    with ExitStack() as stack:
        items = items_of_records(enumerate(records, 1), name, schema, Locale(), warn)
        _convert_day_numbers(recording := _store(stack, name, schema, items), UTC, warn)
        _check_spacing(recording, warn)
        yield recording


def _read(
    stack: ExitStack, path: Path, schema: Schema, options: FileOptions, warn: Warn, name: str | None = None
) -> Recording:
    name = name or (NAME if str(path) == "-" else str(path))
    if str(path) == "-" or path.is_fifo():  # read more than once
        copy = stack.enter_context(tempfile.NamedTemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb")), copy.file)
        copy.flush()
        path = Path(copy.name)
    recording = _store(stack, name, schema, items_of_file(TextFile(path, name, options), schema, warn))
    _convert_day_numbers(recording, options.zone, warn)
    return recording


def _store(stack: ExitStack, name: str, schema: Schema, items: Iterable[Item]) -> Recording:
    rows = stack.enter_context(closing(sqlite3.connect("")))
    rows.execute("CREATE TABLE rows (time REAL, number INTEGER, data BLOB)")
    kinds, signals, all_exact = set(), False, True
    for number, parsed, exact in items:
        kinds.add(type(parsed))
        if len(kinds) > 1:
            raise InputError(f"{name}: row {number}: a file holds windows or requests, not both")
        data = parsed[1:] if isinstance(parsed, Request) else dict(parsed.values)
        signals, all_exact = signals or bool(data), all_exact and exact
        rows.execute("INSERT INTO rows VALUES (?, ?, ?)", (parsed.time, number, marshal.dumps(data)))
    if not signals:
        raise InputError(f"{name} has no row with a signal of this model")
    return Recording(name, schema, Request in kinds, all_exact, rows)


def _with_cpu(recording: Recording, cpu: Recording) -> Recording:
    (first, last), (cpu_first, cpu_last) = recording.span, cpu.span
    if cpu.of_requests:
        raise InputError(f"{cpu.name} holds requests; it needs a `time` and columns such as PROCESSOR.busy")
    if cpu_last <= first or last <= cpu_first:
        raise InputError(
            f"{cpu.name} is of {moment(cpu_first)} to {moment(cpu_last)}, and {recording.name} of {moment(first)} to "
            f"{moment(last)}; if one is in local time, give --timezone"
        )
    for _ in cpu.windows():  # finds contradictions
        pass
    return replace(recording, cpu=cpu)


def _convert_day_numbers(recording: Recording, zone: tzinfo, warn: Warn) -> None:
    """Taken for seconds, they would put a thousand windows into one."""
    (first, last), rows = recording.span, recording.rows
    if not DAY_NUMBERS[0] < first < last < DAY_NUMBERS[1]:
        return
    times = [time for (time,) in rows.execute("SELECT DISTINCT time FROM rows ORDER BY time LIMIT 1000")]
    usual = statistics.median(after - before for before, after in itertools.pairwise(times))
    if recording.of_requests or usual >= recording.schema.window / 1000:
        return
    warn(f"{recording.name}: column 'time' is read as a spreadsheet's day numbers, in {zone}")
    dated = [(from_day_number(days, zone), row) for row, days in rows.execute("SELECT rowid, time FROM rows")]
    rows.executemany("UPDATE rows SET time = ? WHERE rowid = ?", dated)


def _check_spacing(recording: Recording, warn: Warn) -> None:
    if recording.of_requests:
        return
    times = (window.time for window in recording.windows())
    gaps = sorted(after - before for before, after in itertools.pairwise(itertools.islice(times, 1000)))
    if recording.rows.execute("SELECT count(time) > count(DISTINCT time) FROM rows").fetchone()[0]:
        for _ in times:  # finds contradictions further on
            pass
    window = recording.schema.window
    usual = gaps[len(gaps) // 2] if gaps else window
    if not 0.8 < usual / window < 1.25:
        warn(f"{recording.name}: rows are {format_duration(usual)} apart, but `window` is {format_duration(window)}")
