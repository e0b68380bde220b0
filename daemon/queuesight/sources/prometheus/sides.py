"""The windows of one version of a tier, from queries that were written for all of it."""

import math
from dataclasses import replace
from typing import NamedTuple

from queuesight.common.errors import InputError, unknown
from queuesight.common.window import Window
from queuesight.model.network import LOADS, SIZES
from queuesight.sources.prometheus.client import Client, Remark
from queuesight.sources.prometheus.labels import POD
from queuesight.sources.prometheus.promql import (
    Selector,
    aggregate,
    among,
    equal,
    relabelled,
    restricted,
    selectors_in,
)
from queuesight.sources.prometheus.ranges import history
from queuesight.sources.prometheus.versions import any_of, carriers, queries_on, traffic_on
from queuesight.sources.records import Schema
from queuesight.sources.settings import ReleaseSettings, Signal
from queuesight.sources.sink import Labels

REPLICA = (*POD, "instance")  # labels that name one
PROBES = 100  # moments at which labels are looked for
_UNSPLIT = "its series have neither that label, nor the pod or instance of those that do"


class Stretch(NamedTuple):
    """Of one service, or one member of a fleet."""

    schema: Schema
    member: Labels
    start: float
    end: float


class _Version(NamedTuple):
    processor: str
    label: str
    value: str
    carriers: list[Selector]
    replicas: dict[str, set[str]]  # of all versions, by label


async def windows_of(client: Client, stretch: Stretch, remark: Remark) -> list[Window]:
    windows, faults = list[Window](), dict[str, str]()
    async for fetched in history(client, replace(stretch.schema, releases={}), stretch.start, stretch.end):
        windows += [members[stretch.member] for _, members in fetched.windows if stretch.member in members]
        faults |= {address: message for address, (cause, message) in fetched.faults.items() if cause != "no_series"}
    for address, message in faults.items():
        remark("signal", f"{address}, for at least part of the time: {message}")
    return windows


async def windows_of_version(
    client: Client, stretch: Stretch, label: str, value: str, remark: Remark, tier: str | None = None
) -> list[Window]:
    """Other tiers serve all versions alike, and so their measurements are left out."""
    schema, version = stretch.schema, await _find(client, stretch, label, value, tier)
    own, slots = queries_on(schema, version.processor), schema.network.slots
    selectors = dict.fromkeys(selector for query in own.values() for selector in selectors_in(query))
    labels = {selector: await _labels_of(client, stretch, [selector], label) for selector in selectors}
    split = {address: part for address, query in own.items() if (part := _split(query, version, labels))}
    # A tier with no rate of its own still counts its requests, for its mean latency.
    traffic = traffic_on(schema, version.processor) or _counts_behind(schema, own)
    ours = {address: part for address, query in traffic.items() if (part := _split(query, version, labels))}
    if ours:
        part, whole = (_total(schema, [queries[address] for address in ours]) for queries in (ours, traffic))
    elif split and version.replicas and not traffic:  # then each replica is taken to get the same
        part, whole = _replicas(schema, version, among(label, [value])), _replicas(schema, version)
    else:
        raise InputError(f"the requests of {version.processor} can't be split by `{label}`: {_UNSPLIT}")
    signals = {}
    for address, signal in schema.signals.items():
        quantity = slots[address].quantity
        if address in split:
            signals[address] = signal.model_copy(update={"query": split[address]})
        elif signal.query and quantity in LOADS:
            signals[address] = signal.model_copy(update={"query": f"({signal.query}) * {part} / {whole}"})
        elif quantity in SIZES and address != f"{version.processor}.replicas":
            signals[address] = signal
        elif address in own and quantity not in (*SIZES, "unscraped"):
            remark("unsplit", f"{address} can't be split by `{label}`, and is left out: {_UNSPLIT}")
    if version.replicas:
        replicas = Signal(query=_replicas(schema, version, among(label, [value])))
        signals.setdefault(f"{version.processor}.replicas", replicas)
    windows = await windows_of(client, stretch._replace(schema=replace(schema, signals=signals)), remark)
    served = ours.keys() & split.keys() or schema.network.addresses(*LOADS)
    return [window for window in windows if any(window.values.get(address, 0) > 0 for address in served)]


def _counts_behind(schema: Schema, queries: dict[str, str]) -> dict[str, str]:
    counts = [s for query in queries.values() for s in selectors_in(query) if s.metric.endswith("_count")]
    return {str(count): aggregate("sum", schema.each, f"rate({count}[$window])") for count in counts}


def _replicas(schema: Schema, version: _Version, *matchers: str) -> str:
    carrying = [selector.where(*matchers) for selector in version.carriers]
    return aggregate("count", schema.each, any_of(carrying, *schema.each, next(iter(version.replicas))))


async def _find(client: Client, stretch: Stretch, label: str, value: str, tier: str | None) -> _Version:
    """In `tier`, or else in the first that has had that version."""
    schema, seen = stretch.schema, set[str]()
    member = equal(dict(zip(schema.each, stretch.member, strict=True)))
    configured = [(name, release) for name, release in schema.releases.items() if release.label == label]
    plain = [(name, ReleaseSettings(label=label)) for name in schema.network.processors]
    for processor, release in (item for item in configured + plain if tier in (None, item[0])):
        selectors = [selector.where(*member) for selector in carriers(schema, processor, release)]
        labels = await _labels_of(client, stretch, selectors, label) if selectors else {}
        if value in labels.get(label, ()):
            return _Version(processor, label, value, selectors, {n: labels[n] for n in REPLICA if n in labels})
        seen |= labels.get(label, set())
    if seen:
        raise InputError(unknown(label, value, sorted(seen)) + ", or reach further back with --from")
    raise InputError(
        f"in that time no series of requests has the label `{label}`; "
        "if an info metric has it, name that under `releases`"
    )


async def _labels_of(client: Client, stretch: Stretch, selectors: list[Selector], label: str) -> dict[str, set[str]]:
    """The values of `label`, and of those that name a replica."""
    step = max(math.ceil((stretch.end - stretch.start) / PROBES), stretch.schema.window)
    start = stretch.end - (stretch.end - stretch.start) // step * step
    found: dict[str, set[str]] = {}
    for series in await client.query_range(any_of(selectors, label, *REPLICA), start, stretch.end, step):
        for name, value in series.labels.items():
            found.setdefault(name, set()).add(value)
    return found


def _split(query: str, version: _Version, labels: dict[Selector, dict[str, set[str]]]) -> str | None:
    """None if the first of its selectors can't be narrowed."""
    matchers, conditions, selectors = {}, {}, list(selectors_in(query))
    for selector in selectors:
        # One that has no series yet is like the others of its metric.
        alike = (found for other, found in labels.items() if other.metric == selector.metric and found)
        own = labels[selector] or next(alike, {})
        condition = _on_its_replicas(version, own)
        if condition and version.value not in own.get(version.label, ()):
            conditions[selector] = condition
        elif version.label in own or not own:
            matchers[selector] = among(version.label, [version.value])
    return restricted(query, matchers, conditions) if selectors and selectors[0] in matchers | conditions else None


def _on_its_replicas(version: _Version, own: dict[str, set[str]]) -> str | None:
    """A replica that is upgraded in place has both versions for a moment, and then counts for neither."""
    pairs = ((a, b) for a in REPLICA for b, values in version.replicas.items() if values & own.get(a, set()))
    name, theirs = next(pairs, ("", ""))
    if not name:
        return None
    ours, others = (
        relabelled(f"({any_of([selector.where(*matchers) for selector in version.carriers], theirs)})", name, theirs)
        for matchers in (
            [among(version.label, [version.value])],
            [among(version.label, [version.value, ""], negated=True)],
        )
    )
    return f"and on ({name}) {ours} unless on ({name}) {others}"


def _total(schema: Schema, queries: list[str]) -> str:
    """Their sum, though some may have no series."""
    tagged = (f'label_replace({query}, "part", "{i}", "", "")' for i, query in enumerate(queries))
    return aggregate("sum", schema.each, " or ".join(tagged))
