"""Windows from Prometheus. They are aligned to the clock, and fetched by range query whether past or present."""

import asyncio
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from queuesight.common.settings import format_duration
from queuesight.common.window import Window
from queuesight.model.network import LATENCIES
from queuesight.model.readings import serves_nothing
from queuesight.sources.prometheus.buckets import from_buckets
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.promql import reads_series
from queuesight.sources.prometheus.replies import Series, Unavailable
from queuesight.sources.records import Schema
from queuesight.sources.settings import PrometheusSettings
from queuesight.sources.sink import Labels, backoff

RETRIES = 3  # of a query that fails while others are answered

Faults = dict[str, tuple[str, str]]  # address -> cause and message
Answers = dict[str, list[Series] | Unavailable]  # by query


class Fetched(NamedTuple):
    windows: list[tuple[float, dict[Labels, Window]]]  # each time, with the members that have any signal at it
    faults: Faults
    unanswered: frozenset[str]  # those of the faults that may pass


class Span(NamedTuple):
    """The windows that end at `first` to `last` times the window length."""

    first: int
    last: int
    stride: int = 1

    @property
    def numbers(self) -> range:
        return range(self.first, self.last + 1, self.stride)


class Outage(Unavailable):
    """No query gave any data, and most failed."""

    def __init__(self, error: Unavailable, faults: Faults) -> None:
        super().__init__(error.cause, str(error))
        self.faults = faults


class TooCostly(Exception):
    pass


def lag_of(settings: PrometheusSettings, window: float) -> float:
    """How long after its end a window is read: the newest samples arrive late."""
    return min(max(window / 3, 1.0), 30.0) if settings.lag is None else settings.lag


def queries_of(schema: Schema) -> dict[str, str]:
    window = format_duration(schema.window)
    return {
        address: signal.query.replace("$window", window) for address, signal in schema.signals.items() if signal.query
    }


async def ask_over(client: Client, schema: Schema, query: str, span: Span) -> list[Series]:
    step = round(schema.window, 3)
    return await client.query_range(query, span.first * step, span.last * step, span.stride * step)


async def fetch(
    client: Client, schema: Schema, span: Span, *, divisible: bool = False, excused: Collection[str] = ()
) -> Fetched:
    """If the span is `divisible`, `TooCostly` calls for a shorter one. An `excused` signal is asked for only once."""
    queries = queries_of(schema)
    answers: Answers = {}
    wanted = list(dict.fromkeys(queries.values()))  # an entry's percentiles share their buckets
    for attempt in range(RETRIES + 1):
        await asyncio.sleep(backoff(attempt, min(schema.window, 2.0)) if attempt else 0)
        answers |= zip(wanted, await asyncio.gather(*(_answer(client, schema, q, span) for q in wanted)), strict=True)
        errors = {address: error for address, q in queries.items() if isinstance(error := answers[q], Unavailable)}
        costly = {queries[address] for address, error in errors.items() if error.costly}
        if divisible and costly and await _would_shorter_do(client, schema, costly, span):
            raise TooCostly
        _check_for_outage(answers, errors)
        unanswered = frozenset(address for address, error in errors.items() if not error.lasting)
        if not (wanted := list({queries[address] for address in unanswered.difference(excused)})):
            break
    answered = {address: series for address, q in queries.items() if isinstance(series := answers[q], list)}
    faults = {address: (error.cause, str(error)) for address, error in errors.items()}
    return Fetched(await asyncio.to_thread(_assemble, schema, span.numbers, answered, faults), faults, unanswered)


async def _answer(client: Client, schema: Schema, query: str, span: Span) -> list[Series] | Unavailable:
    try:
        return await ask_over(client, schema, query, span)
    except Unavailable as error:
        return error


async def _would_shorter_do(client: Client, schema: Schema, queries: Collection[str], span: Span) -> bool:
    """A query that fails even for one window must not make all the others crawl."""
    single = await asyncio.gather(*(_answer(client, schema, query, Span(span.last, span.last)) for query in queries))
    return any(isinstance(answer, list) for answer in single)


def _check_for_outage(answers: Answers, errors: Mapping[str, Unavailable]) -> None:
    """A constant, such as `vector(2)`, needs no store, and so its answer proves nothing."""
    passing = [error for error in errors.values() if not error.lasting]
    telling = [answer for query, answer in answers.items() if reads_series(query)]
    answered = [answer for answer in telling if isinstance(answer, list)]
    if passing and not any(answered) and 2 * len(answered) < len(telling):
        raise Outage(passing[0], {address: (e.cause, str(e)) for address, e in errors.items()})


def _assemble(
    schema: Schema, numbers: range, answered: Mapping[str, list[Series]], faults: Faults
) -> list[tuple[float, dict[Labels, Window]]]:
    """Adds to `faults`, and empties the replies."""
    step = round(schema.window, 3)
    table: dict[int, dict[Labels, dict[str, float]]] = {number: {} for number in numbers}
    for address, reply in answered.items():
        if not reply and not _awaits_requests(schema, address, answered):
            faults[address] = ("no_series", "the query returns no series")
        if address in schema.percentiles and any("le" in series.labels for series in reply):
            reply, fault = from_buckets(schema, address, reply)
            faults |= {address: ("buckets", fault)} if fault else {}
        elif any(series.native for series in reply):
            remedy = "take histogram_count(...) for a rate, and histogram_sum(...) over that for a latency"
            faults[address] = ("histogram", f"the query returns native histograms where a number is meant; {remedy}")
            continue
        scale, doubled = schema.signals[address].scale, []
        for series in reply:
            labels = tuple(series.labels.get(name, "") for name in schema.each)
            if schema.each and not any(labels):
                remedy = f"use sum by ({', '.join(schema.each)})"
                faults[address] = ("no_labels", f"a series has none of the `each` labels; {remedy}")
                continue
            for moment, value in series.samples:
                if math.isfinite(moment) and (row := table.get(round(moment / step))) is not None:
                    values = row.setdefault(labels, {})
                    if address in values:
                        doubled.append(values)
                    values[address] = value * scale
        for values in doubled:
            values.pop(address, None)
        if doubled:
            faults[address] = ("several_series", _several(reply, schema.each))
    for reply in answered.values():
        reply.clear()  # freeing a fleet's series all at once would hold up the event loop
    rows = ((round(number * step, 3), row) for number, row in table.items())
    return [(at, {labels: Window(at, values) for labels, values in row.items() if values}) for at, row in rows]


def _awaits_requests(schema: Schema, address: str, answered: Mapping[str, list[Series]]) -> bool:
    """A route that has had no good request has no series of durations yet."""
    name, quantity = schema.network.slots[address][:2]
    counts = (a for a in schema.network.addresses("rate", "throughput", "errors") if answered.get(a))
    return quantity in LATENCIES and serves_nothing(
        schema.network, name, {a: sum(value for series in answered[a] for _, value in series.samples) for a in counts}
    )


def _several(reply: list[Series], each: tuple[str, ...]) -> str:
    differing = {
        name for series in reply for name, value in series.labels.items() if reply[0].labels.get(name) != value
    }
    names = ", ".join(sorted(differing - set(each))[:5]) or "their labels"
    advice = f"sum by ({', '.join(each)}) (...)" if each else "sum(...)"
    return f"the query returns several series where one is meant, differing in {names}; wrap it in {advice}"
