"""Windows from Prometheus. They are aligned to the clock, and fetched by range query whether past or present."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Mapping
from typing import NamedTuple

from queuesight.common.logs import log
from queuesight.common.settings import format_duration
from queuesight.common.window import Window
from queuesight.model.network import LATENCIES
from queuesight.sources.prometheus.buckets import from_buckets
from queuesight.sources.prometheus.client import BadQuery, Client, Series, Unavailable
from queuesight.sources.records import Schema
from queuesight.sources.settings import PrometheusSettings
from queuesight.sources.sink import Labels, Sink, backoff

# Unless `backfill` is configured: the latest windows, and before them a sample of some days for the long memory.
BACKFILL = 60
SAMPLED, SAMPLES = 3 * 86_400, 432  # seconds, and windows from them
FEWEST_SAMPLES, FLEET_SAMPLES = 48, 30_000  # for a member, and for all, so that a large fleet starts in minutes
MAX_STEPS = 1_000  # in one range query; the server refuses more than 11,000
MAX_POINTS = 20_000  # steps times members
RETRIES = 3  # of a single query that fails while the server is up


class Fetched(NamedTuple):
    windows: list[tuple[float, dict[Labels, Window]]]  # each time, with the members that have any signal at it
    faults: dict[str, tuple[str, str]]  # address -> cause and message


def lag_of(settings: PrometheusSettings, window: float) -> float:
    """How long after its end a window is read: the newest samples arrive late."""
    return min(max(window / 3, 1.0), 30.0) if settings.lag is None else settings.lag


def queries_of(schema: Schema) -> dict[str, str]:
    window = format_duration(schema.window)
    return {
        address: signal.query.replace("$window", window) for address, signal in schema.signals.items() if signal.query
    }


async def fetch(
    client: Client, schema: Schema, first: int, last: int, *, stride: int = 1, patient: bool = False
) -> Fetched:
    """The windows that end at `first` to `last` times the window length. A `patient` caller will ask again."""
    queries, step = queries_of(schema), round(schema.window, 3)
    distinct = list(dict.fromkeys(queries.values()))  # an entry's percentiles share their buckets
    asking = (client.query_range(query, first * step, last * step, stride * step) for query in distinct)
    by_query = dict(zip(distinct, await asyncio.gather(*asking, return_exceptions=True), strict=True))
    replies = [by_query[query] for query in queries.values()]
    answered, faults = {}, {}
    troubled = all(isinstance(reply, BadQuery) and reply.cause == "http" for reply in replies)
    for address, reply in zip(queries, replies, strict=True):
        if isinstance(reply, BadQuery) and not troubled and not (patient and reply.cause in ("partial", "http")):
            faults[address] = (reply.cause, str(reply))
        elif isinstance(reply, BaseException):
            raise reply
        else:
            answered[address] = reply
    return await asyncio.to_thread(_assemble, schema, range(first, last + 1, stride), answered, faults)


def _assemble(
    schema: Schema, numbers: range, answered: Mapping[str, list[Series]], faults: dict[str, tuple[str, str]]
) -> Fetched:
    step = round(schema.window, 3)
    table: list[dict[Labels, dict[str, float]]] = [{} for _ in numbers]
    for address, reply in answered.items():
        if not reply and not _awaits_requests(schema, address, answered):
            faults[address] = ("no_series", "the query returns no series")
        if address in schema.percentiles and any("le" in series.labels for series in reply):
            reply, fault = from_buckets(schema, address, reply)
            faults |= {address: ("buckets", fault)} if fault else {}
        scale, doubled = schema.signals[address].scale, []
        for series in reply:
            labels = tuple(series.labels.get(name, "") for name in schema.each)
            if schema.each and not any(labels):
                faults[address] = (
                    "no_labels",
                    f"a series has none of the `each` labels; use sum by ({', '.join(schema.each)})",
                )
                continue
            for moment, value in series.samples:
                if math.isfinite(moment) and (number := round(moment / step)) in numbers:
                    values = table[numbers.index(number)].setdefault(labels, {})
                    if address in values:
                        doubled.append(values)
                    values[address] = value * scale
        for values in doubled:
            values.pop(address, None)
        if doubled:
            faults[address] = ("several_series", _several(reply, schema.each))
    times = [round(number * step, 3) for number in numbers]
    return Fetched(
        [
            (at, {labels: Window(at, values) for labels, values in row.items() if values})
            for at, row in zip(times, table, strict=True)
        ],
        faults,
    )


def _awaits_requests(schema: Schema, address: str, answered: Mapping[str, list[Series]]) -> bool:
    """A route that has had no request has no series of durations yet."""
    name, quantity = schema.network.slots[address][:2]
    rates = answered.get(f"{name}.rate") or answered.get(f"{name}.throughput") or []
    return quantity in LATENCIES and {value for series in rates for _, value in series.samples} == {0}


def _several(reply: list[Series], each: tuple[str, ...]) -> str:
    differing = {
        name for series in reply for name, value in series.labels.items() if reply[0].labels.get(name) != value
    }
    names = ", ".join(sorted(differing - set(each))[:5]) or "their labels"
    advice = f"sum by ({', '.join(each)}) (...)" if each else "sum(...)"
    return f"the query returns several series where one is meant, differing in {names}; wrap it in {advice}"


def _steps(schema: Schema, fetched: Fetched | None) -> int:
    """How many windows to ask for at once. The size of a fleet isn't known until some have come."""
    members = max((len(members) for _, members in fetched.windows), default=0) if fetched else 0
    return max(min(MAX_STEPS, MAX_POINTS // members), 1) if members else 20 if schema.each else MAX_STEPS


async def history(client: Client, schema: Schema, start: float, end: float) -> AsyncIterator[Fetched]:
    step, fetched = round(schema.window, 3), None
    first, last = math.ceil(start / step), math.floor(end / step)
    while first <= last:
        until = min(last, first + _steps(schema, fetched) - 1)
        yield (fetched := await fetch(client, schema, first, until))
        first = until + 1


async def follow(client: Client, source: str, service: str, schema: Schema, sink: Sink) -> None:
    """Deliver every window in order for ever: first the backfill or what was missed, then each as it ends."""
    settings, step = client.settings, round(schema.window, 3)
    lag, backfill = lag_of(settings, step), BACKFILL * step if settings.backfill is None else settings.backfill
    resume = sink.resume_time(service)
    done = math.floor((time.time() - lag - backfill) / step) - 1 if resume is None else round(resume / step)
    failures, retries, fetched = 0, 0, None
    unsampled = settings.backfill is None
    while True:
        newest = math.floor((time.time() - lag) / step)
        # If the clock stepped back, follow it; if too much was missed, let the oldest go.
        done = newest - 1 if done > newest + 2 else max(done, newest - 1 - int(max(settings.catch_up, backfill) / step))
        if done >= newest:
            await asyncio.sleep(min(max((done + 1) * step + lag - time.time(), 0.0) + 0.005, 2.0))  # the clock may step
            continue
        until = min(newest, done + _steps(schema, fetched))
        try:
            if unsampled:
                await _sample_the_past(client, service, schema, sink, done)
                unsampled = False
            fetched = await fetch(client, schema, done + 1, until, patient=retries < RETRIES)
        except Unavailable as error:
            failures, retries = failures + 1, retries + isinstance(error, BadQuery)
            sink.health.source_error(
                source, error.cause, str(error), down=not isinstance(error, BadQuery) or retries > RETRIES
            )
            await asyncio.sleep(backoff(failures, min(max(2 * step, 2.0), 30.0)))
            continue
        failures, retries, done = 0, 0, until
        sink.health.source_up(source)
        # A stretch of the past with no series is no fault of the query.
        faults = {a: fault for a, fault in fetched.faults.items() if until == newest or fault[0] != "no_series"}
        sink.health.signal_faults(service, faults)
        for at, members in fetched.windows:
            if not members and not schema.each and sink.last_time(service, ()) is not None:
                sink.count(service, (), "empty")
            await _deliver(service, members, sink, at + lag)


async def _sample_the_past(client: Client, service: str, schema: Schema, sink: Sink, last: int) -> None:
    """Evenly spaced windows up to number `last`. They are only a help, and are skipped if they cost too much."""
    step, resume = round(schema.window, 3), sink.resume_time(service)
    first = max(last - int(SAMPLED / step), round(resume / step) + 1 if resume else 0)
    if first > last:
        return
    try:
        fetched = await fetch(client, schema, last + 1, last + 1)
        living = fetched.windows[0][1].keys() if schema.each else {()}
        samples = min(max(FLEET_SAMPLES // max(len(living), 1), FEWEST_SAMPLES), SAMPLES)
        stride = math.ceil(SAMPLED / step / samples)
        while living and first <= last:
            until = min(last, first + stride * _steps(schema, fetched) - 1)
            fetched = await fetch(client, schema, first, until, stride=stride)
            for at, members in fetched.windows:
                await _deliver(service, {labels: w for labels, w in members.items() if labels in living}, sink, at)
            first = until + 1
    except Unavailable as error:
        if error.cause != "timeout" and not isinstance(error, BadQuery):
            raise
        log.warning("backfill_cut_short", service=service, error=str(error))


async def _deliver(service: str, members: Mapping[Labels, Window], sink: Sink, seen: float) -> None:
    for labels, window in members.items():
        # Members resume together from the one furthest behind, so the others meet windows they have had.
        if not window.time <= (sink.last_time(service, labels) or -math.inf) <= time.time():
            await sink.deliver(service, labels, window, seen)
