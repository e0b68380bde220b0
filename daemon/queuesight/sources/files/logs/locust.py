"""Locust's `_stats_history.csv`. It has a running count and mean, whose differences give each interval's."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from queuesight.common.errors import InputError
from queuesight.common.window import Window
from queuesight.sources.files.lines import TextFile, Warn
from queuesight.sources.files.logs.hits import Row, csv_rows, header_of, number_of, read_each
from queuesight.sources.files.logs.tally import Tally
from queuesight.sources.folding import WHOLE, end_of_window, traffic_signals
from queuesight.sources.records import Schema

ALL = "Aggregated"
_COLUMNS = ("timestamp", "user count", "total request count", "total failure count", "total average response time")


class Totals(NamedTuple):
    name: str
    method: str
    time: float
    users: float
    requests: float
    failures: float
    milliseconds: float  # on average


def recognises(first: str) -> bool:
    header = set(header_of(first)[0])
    if {"request count", "average response time"} <= header:
        raise InputError("this is Locust's summary; give the file that ends in _stats_history.csv")
    return {"name", *_COLUMNS} <= header


def windows(file: TextFile, schema: Schema, tally: Tally, warn: Warn) -> Iterator[Window]:
    """Failures can't be taken out of a mean, so they stay in."""

    def read(row: Row) -> Totals:
        return Totals(row["name"], row.get("type", ""), *(number_of(row[c], f"`{c}`") for c in _COLUMNS))

    entry_of_all = _sole_entry(file, schema) if all(row.get("name", ALL) == ALL for _, row in csv_rows(file)) else None
    earlier: dict[tuple[str, str], Totals] = {}
    counts, spent = defaultdict[float, Counter[str]](Counter), defaultdict[tuple[float, str], float](float)
    failures = defaultdict[float, Counter[str]](Counter)
    seconds, user_seconds = defaultdict[float, float](float), defaultdict[float, float](float)
    rows: Iterator[Totals] = read_each(file, csv_rows(file), read, warn)
    for now in rows:
        # A name that is new has begun from nothing, unless the file begins in the middle of a run.
        unseen = now._replace(requests=0, failures=0) if ("", ALL) in earlier else now
        before, earlier[now.method, now.name] = earlier.get((now.method, now.name), unseen), now
        if now.requests < before.requests:  # the statistics were reset, or this is another run
            continue
        end, requests = end_of_window(now.time, schema.window), round(now.requests - before.requests)
        if now.name == ALL and now.requests and 0 < now.time - before.time <= schema.window:
            seconds[end] += now.time - before.time
            user_seconds[end] += (now.time - before.time) * now.users
        entry = entry_of_all or (None if now.name == ALL else schema.entry_of((now.name,)))
        if entry_of_all or now.name != ALL:
            tally.add(entry, now.name, requests, round(now.failures - before.failures))
        if entry:
            counts[end][entry] += requests
            failures[end][entry] += max(round(now.failures - before.failures), 0)
            spent[end, entry] += (now.requests * now.milliseconds - before.requests * before.milliseconds) / 1000
    closed = schema.network.addresses("users")
    for end in sorted(end for end in seconds if seconds[end] >= WHOLE * schema.window):
        values = {f"{entry}.latency": spent[end, entry] / count for entry, count in counts[end].items() if count}
        values |= {f"{entry}.errors": count / seconds[end] for entry, count in failures[end].items()}
        values |= {closed[0]: user_seconds[end] / seconds[end]} if len(closed) == 1 else {}
        yield Window(end, values | traffic_signals(schema.network, counts[end], seconds[end]))


def _sole_entry(file: TextFile, schema: Schema) -> str:
    loaded = schema.network.addresses("rate", "users")
    if len(loaded) > 1:
        raise InputError(f"{file.name} has only the total of all requests; run Locust with --csv-full-history")
    return schema.network.slots[loaded[0]].name
