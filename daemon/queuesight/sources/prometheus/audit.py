"""Look behind a service's queries, at the series that they read."""

import asyncio
import math
import re
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from queuesight.common.settings import format_duration
from queuesight.model.network import PERCENTILES, SYMPTOMS
from queuesight.sources.finding import Finding
from queuesight.sources.prometheus.buckets import percentile_of
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.copies import Copy, find_copies
from queuesight.sources.prometheus.counters import resets_in_words, restless, sample_intervals
from queuesight.sources.prometheus.coverage import gaps_in
from queuesight.sources.prometheus.labels import SIDECARS
from queuesight.sources.prometheus.promql import Selector, among, restricted, selectors_in
from queuesight.sources.prometheus.replies import BadQuery
from queuesight.sources.prometheus.windows import queries_of
from queuesight.sources.records import Schema

SCRAPES = 4  # in a window, so that rate() survives a lost one
MATTERS = 0.1  # series that change a signal by less than this share are let be
_BOUND = re.compile(r"\d+(\.\d+)?(e[-+]?\d+)?|\+Inf")


class _Use(NamedTuple):
    signal: str
    query: str
    selector: Selector
    counter: bool  # its rate is taken


async def audit(client: Client, schema: Schema) -> list[Finding]:
    """Each cause once for a metric, at the first signal that shows it. A query that fails is reported elsewhere."""
    uses: dict[Selector, _Use] = {}
    steady = replace(schema, window=10 * schema.window)  # or chance would pass for an effect
    queries = queries_of(steady)
    for signal, query in sorted(queries.items(), key=lambda item: item[0].endswith(".latency")):
        for selector, counter in selectors_in(query).items():
            summed = signal not in schema.percentiles and schema.network.slots[signal].quantity not in SYMPTOMS
            if summed and not selector.metric.endswith("_sum"):
                uses.setdefault(selector, _Use(signal, query, selector, counter))
    found: dict[tuple[str, str], Finding] = {}
    for use in uses.values():
        with suppress(BadQuery):
            async for finding in _findings(client, schema, use):
                found.setdefault((finding.cause, use.selector.metric), finding)
    for signal in (signal for signal in schema.percentiles if signal in queries):
        with suppress(BadQuery):
            async for finding in _first_bucket(client, steady, signal, queries[signal]):
                found[finding.cause, signal.rpartition(".")[0]] = finding
    return list(found.values())


async def _first_bucket(client: Client, schema: Schema, signal: str, query: str) -> AsyncIterator[Finding]:
    """`histogram_quantile` makes up a value there, as a share of the bucket's bound."""
    share = PERCENTILES[schema.network.slots[signal].quantity]
    for selector in [s for s in selectors_in(query) if s.metric.endswith("_bucket") and not schema.each][:1]:
        reply = await client.values(f"sum by (le) (rate({selector}[{format_duration(schema.window)}]))")
        counts = {float(labels["le"]): count for labels, count in reply if _BOUND.fullmatch(labels.get("le", ""))}
        if percentile_of(counts, share) == 0:
            made_up = "histogram_quantile" in query
            effect = "histogram_quantile makes its value up" if made_up else "it is left out"
            bound = f"le={min(bound for bound in counts if bound > 0):g}"
            message = f"it lies in the first bucket, {bound}, which only bounds it, so {effect}; add lower buckets"
            yield Finding(signal, "first_bucket", message, fault=made_up)


async def _findings(client: Client, schema: Schema, use: _Use) -> AsyncIterator[Finding]:
    selector, interval = use.selector, schema.window / SCRAPES
    if use.counter:
        interval = max((await sample_intervals(client, selector)).values(), default=interval)
        follows_window = "$window" in (schema.signals[use.signal].query or "")
        if follows_window and schema.window < 2.9 * interval:
            yield _short_window(use, schema.window, interval)
        for target in (await restless(client, selector, interval))[:1]:
            yield Finding(use.signal, "resets", resets_in_words(selector.metric, target))
        if use.signal.endswith((".rate", ".throughput")):
            async for finding in gaps_in(client, use.signal, selector, 10 * schema.window):
                yield finding

    copies = await _copies(client, use, interval)
    of_containers = selector.metric.startswith(("container_", "kube_pod_container_"))
    for labels, matcher in (await asyncio.to_thread(_matchers, copies)).items():
        if matcher and not (of_containers and "container" in labels) and await _inflates(client, use, matcher):
            names = ", ".join(sorted(labels))
            remedy = f"put max without ({names}) (…) inside the sum, or store one copy only"
            yield Finding(
                use.signal, "duplicates", f"{selector.metric} has duplicates that differ in {names}; {remedy}"
            )
    if of_containers:
        async for finding in _of_containers(client, use):
            yield finding


def _short_window(use: _Use, window: float, interval: float) -> Finding:
    fault = window < 1.9 * interval
    effect = "rate() often has too few samples" if fault else "one lost scrape loses a window"
    message = (
        f"the window of {format_duration(window)} is too short for {use.selector.metric}, whose scrape interval is "
        f"{interval:g}s, so {effect}; set `window: {format_duration(math.ceil(SCRAPES * interval))}`"
    )
    return Finding(use.signal, "short_window", message, fault)


async def _copies(client: Client, use: _Use, interval: float) -> list[Copy]:
    """A sum of durations tells copies from equal shares better than their count does."""
    selector = use.selector
    if not selector.metric.endswith("_count"):
        # One exporter reports on many pods, whose equal shares of the load are no copies.
        pods = ("pod", "exported_pod") if selector.metric.startswith("container_") else ()
        return await find_copies(client, selector, interval, counter=use.counter, subjects=pods)
    return await find_copies(client, selector._replace(metric=selector.metric.removesuffix("count") + "sum"), interval)


def _matchers(copies: list[Copy]) -> dict[frozenset[str], str]:
    """By the labels in which copies differ."""
    alike = defaultdict(list)
    for copy in copies:
        alike[copy.labels].append(copy)
    return {labels: _leaving_out(some) for labels, some in alike.items()}


def _leaving_out(copies: list[Copy]) -> str:
    """A matcher that passes the originals and drops their copies, if one label can do that."""
    for name in sorted(copies[0].labels):
        values = {pair.copy.get(name, "") for pair in copies} - {pair.original.get(name, "") for pair in copies}
        if values:
            return among(name, values, negated=True)
    return ""


async def _inflates(client: Client, use: _Use, matcher: str) -> bool:
    """Is the signal higher for the series that `matcher` would drop? However the query is written, that shows."""
    fewer = restricted(use.query, {use.selector: matcher}, {})
    ratios = [ratio for _, ratio in await client.values(f"({use.query}) / ({fewer})")]
    return max(ratios, default=1.0) > 1 + MATTERS


async def _of_containers(client: Client, use: _Use) -> AsyncIterator[Finding]:
    metric = use.selector.metric
    names = {labels.get("container", "") for labels, _ in await client.values(f"group by (container) ({use.selector})")}
    if len(names) < 2:
        return
    if "" in names and await _inflates(client, use, 'container!=""'):
        message = f'{metric} has each pod as well as its containers, and both are counted; add container!=""'
        yield Finding(use.signal, "duplicates", message)
    sidecars = among("container", filter(SIDECARS.fullmatch, names), negated=True)
    if sidecars and await _inflates(client, use, sidecars):
        message = f"{metric} includes a sidecar, which can't do the application's work; add {sidecars}"
        yield Finding(use.signal, "sidecar", message, fault=False)
