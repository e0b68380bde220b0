"""The time of the newest sample behind each window. A rate over samples that are still on their way is too low."""

import asyncio

from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.promql import aggregate, selectors_in
from queuesight.sources.prometheus.replies import Series, Unavailable
from queuesight.sources.prometheus.windows import Span, ask_over, queries_of
from queuesight.sources.records import Schema
from queuesight.sources.sink import Labels

LOOKBACK = 3600.0  # seconds; no store would reach further back for a sample

Sampled = dict[tuple[Labels, int], float]  # by member and window number


async def newest_samples(client: Client, schema: Schema, span: Span) -> Sampled:
    """Of the first counter of requests. It is only a help, so a failure gives none."""
    traffic = (query for address, query in queries_of(schema).items() if address.endswith((".rate", ".throughput")))
    selector = next((selector for query in traffic for selector in selectors_in(query)), None)
    if selector is None:
        return {}
    try:
        reply = await ask_over(client, schema, aggregate("max", schema.each, f"timestamp({selector})"), span)
    except Unavailable:
        return {}
    return await asyncio.to_thread(_by_member, schema, reply)


def _by_member(schema: Schema, reply: list[Series]) -> Sampled:
    step = round(schema.window, 3)
    sampled: Sampled = {}
    for series in reply:
        labels = tuple(series.labels.get(name, "") for name in schema.each)
        sampled |= {(labels, round(at / step)): time for at, time in series.samples if -1 < at - time < LOOKBACK}
    return sampled
