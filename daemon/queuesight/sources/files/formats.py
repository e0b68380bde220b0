"""Tell a file's format by its first line, and read its windows or requests."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from queuesight.common.errors import InputError
from queuesight.common.window import Request, Window
from queuesight.sources.cells import Locale
from queuesight.sources.files.lines import TextFile, Warn
from queuesight.sources.files.logs import access, jmeter, k6, locust
from queuesight.sources.files.logs.hits import Hit, text_rows
from queuesight.sources.files.logs.tally import Tally
from queuesight.sources.files.tables import Table
from queuesight.sources.records import Schema, parse_record, passed_over

MAX_WARNINGS = 50
_LOGS = {"JMeter": jmeter, "k6": k6, "an access log": access}


class Item(NamedTuple):
    row: int
    parsed: Window | Request
    exact: bool = True


def items_of_file(file: TextFile, schema: Schema, warn: Warn) -> Iterator[Item]:
    first = next((line.strip() for _, line in text_rows(file) if "sep=" not in line[:5]), "")
    if first.startswith(("<?xml", "<testResults")):
        raise InputError(f"{file.name} is XML; have JMeter save its results as CSV")
    for tool, log in _LOGS.items():
        if log.recognises(first):
            return _requests(log.hits(file, first, warn), f"{file.name} ({tool})", schema, warn)
    if locust.recognises(first):
        return _history(file, schema, warn)
    table = Table(file, schema, warn)
    return items_of_records(table.records(), file.name, schema, table.locale(), warn)


def items_of_records(
    records: Iterable[tuple[int, object]], name: str, schema: Schema, locale: Locale, warn: Warn
) -> Iterator[Item]:
    skipped: set[str] = set()

    def skip(what: str) -> None:
        if what not in skipped and len(skipped) < MAX_WARNINGS:
            skipped.add(what)
            warn(f"{name}: {passed_over(what, schema)}")

    for number, record in records:
        try:
            parsed = parse_record(record, schema, locale, skip)
        except InputError as error:
            raise InputError(f"{name}: row {number}: {error}") from None
        yield from [] if parsed is None else [Item(number, parsed)]


def _requests(hits: Iterable[Hit], name: str, schema: Schema, warn: Warn) -> Iterator[Item]:
    """A transaction's row is only the sum of its requests, and so counts only where those don't."""
    tally, counted = Tally(), dict[str, bool]()
    for hit in hits:
        if hit.transaction and counted.get(hit.thread):
            continue
        entry = schema.entry_of(hit.names)
        tally.add(entry, hit.names[0] if hit.names else "", failures=hit.failed)
        if not hit.transaction:
            counted[hit.thread] = entry is not None
        if entry:
            yield Item(tally.total, Request(hit.time, entry, hit.latency, hit.failed), hit.exact)
    _conclude(name, tally, warn)


def _history(file: TextFile, schema: Schema, warn: Warn) -> Iterator[Item]:
    tally = Tally()
    windows = list(locust.windows(file, schema, tally, warn))
    _conclude(f"{file.name} (Locust)", tally, warn)
    if not windows:
        raise InputError(f"{file.name}: the run doesn't fill one window of {schema.window:g} s")
    return (Item(number, window) for number, window in enumerate(windows, 1))


def _conclude(name: str, tally: Tally, warn: Warn) -> None:
    if tally.total == tally.unmatched:
        raise InputError(f"no request can be used. {name}: {tally.in_words()}")
    warn(f"{name}: {tally.in_words()}")
