"""Which versions of each tier are serving."""

from dataclasses import replace

from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.promql import Selector, aggregate, selectors_in
from queuesight.sources.prometheus.replies import Unavailable
from queuesight.sources.prometheus.windows import Fetched, Span, ask_over
from queuesight.sources.records import Schema
from queuesight.sources.settings import ReleaseSettings
from queuesight.sources.sink import Labels

MOST_VERSIONS, LONGEST = 10, 200  # of one tier at a time; characters


def queries_on(schema: Schema, processor: str) -> dict[str, str]:
    network = schema.network
    return {
        address: signal.query
        for address, signal in schema.signals.items()
        if signal.query and network.processors[network.processor_of(address)] == processor
    }


def traffic_on(schema: Schema, processor: str) -> dict[str, str]:
    """A called entry's `rate` is only a part of its `throughput`, and calls within the tier are no traffic."""
    network = schema.network
    inner = network.shape.callee[network.hosts[network.callers] == network.hosts[network.shape.callee]]
    queries = queries_on(schema, processor)
    return {
        address: query
        for address, query in queries.items()
        if (address.endswith(".throughput") and network.slots[address].owner not in inner)
        or (address.endswith(".rate") and address.removesuffix("rate") + "throughput" not in queries)
    }


def carriers(schema: Schema, processor: str, release: ReleaseSettings) -> list[Selector]:
    """The series that have the version as a label: the info metric, or those of the tier's requests."""
    queries = (
        [release.info] if release.info else (traffic_on(schema, processor) or queries_on(schema, processor)).values()
    )
    return list(dict.fromkeys(selector for query in queries for selector in list(selectors_in(query))[:1]))


def any_of(selectors: list[Selector], *by: str) -> str:
    return " or ".join(aggregate("group", by, selector) for selector in selectors)


async def with_versions(client: Client, schema: Schema, span: Span, fetched: Fetched) -> Fetched:
    """They only name what happens, so a failure is a fault to show, and holds up no window."""
    if not schema.releases:
        return fetched
    step, faults = round(schema.window, 3), dict(fetched.faults)
    serving: dict[tuple[Labels, int], dict[str, tuple[str, ...]]] = {}
    for processor, release in schema.releases.items():
        query = any_of(carriers(schema, processor, release), *schema.each, release.label)
        try:
            reply = await ask_over(client, schema, query, span) if query else []
        except Unavailable as error:
            faults[f"releases.{processor}"] = error.cause, str(error)
            continue
        for series in reply:
            labels = tuple(series.labels.get(name, "") for name in schema.each)
            version = series.labels.get(release.label, "")[:LONGEST]
            for at, _ in series.samples if version else ():
                found = serving.setdefault((labels, round(at / step)), {})
                found[processor] = (*found.get(processor, ()), version)[:MOST_VERSIONS]
    windows = [
        (
            at,
            {labels: replace(w, versions=serving.get((labels, round(at / step)), {})) for labels, w in members.items()},
        )
        for at, members in fetched.windows
    ]
    return fetched._replace(windows=windows, faults=faults)
