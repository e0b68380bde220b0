"""Do a service's series count all of its requests? Its CPU does, so a part taken for the whole looks dear and small."""

import re
from collections.abc import AsyncIterator

from queuesight.common.settings import format_duration
from queuesight.sources.finding import Finding
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.promql import Selector

MISSED = 0.1  # of the requests
NEW_SERIES = 5  # within the span; fewer are a new route or status
_STATEMENTS = ("pg_stat_", "mysql_")  # only the heaviest are exported, and each enters with its whole past
_SPANS = re.compile(r"(traces_)?span_?metrics_")
_DROPPED = (
    '{__name__=~"otelcol_processor_(probabilistic_sampler|tail_sampling)_count_traces_sampled(_total)?",'
    'sampled="false"}'
)


async def gaps_in(client: Client, signal: str, requests: Selector, seconds: float) -> AsyncIterator[Finding]:
    """`requests` is a counter of them, which is judged over so many `seconds`."""
    span, metric = format_duration(seconds), requests.metric

    async def number(query: str) -> float:
        return sum(value for _, value in await client.values(query))

    known = f"group by (job, instance) (last_over_time({requests}[1h]))"
    if down := await number(f"count(up == 0 and on (job, instance) {known})"):
        message = (
            f"scrapes of {down:g} of its targets fail. If those still serve, their requests and CPU are missing, and "
            "so too few replicas seem needed; see Prometheus' page of targets"
        )
        yield Finding(signal, "failed_scrapes", message, fault=False)

    # A target that is new starts all of its series at once, and only once.
    earlier = f"{requests} offset {span}"
    born = f"(min_over_time({requests}[{span}]) unless {earlier}) and on (job, instance) {earlier}"
    if not metric.startswith(_STATEMENTS) and await number(f"count({born})") >= NEW_SERIES:
        first, later = await number(f"sum({born})"), await number(f"sum(increase({requests}[{span}]))")
        if first > MISSED * (first + later):
            message = (
                f"{metric} keeps getting new series, and rate() misses what is in the first sample of each, which is "
                f"up to {first / (first + later):.0%} of the requests; label them by route, and not by paths with ids"
            )
            yield Finding(signal, "new_series", message)

    if _SPANS.match(metric) and await number(f"sum({_DROPPED} > 0)"):
        message = (
            f"a collector is sampling traces. Unless {metric} is made before that, it counts only the sampled "
            "requests, and each looks dearer; connect spanmetrics ahead of the sampler"
        )
        yield Finding(signal, "sampled", message, fault=False)
