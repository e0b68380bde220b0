"""Ask Prometheus which services there are, what they cost, and who calls whom."""

import asyncio
import itertools
import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from queuesight.common.errors import RunError
from queuesight.common.settings import format_duration
from queuesight.discovery.conventions import (
    CONVENTIONS,
    CPU_METRICS,
    ROUTE_LABELS,
    SERVICE_GRAPH,
    Convention,
    Scope,
    equal,
    select,
)
from queuesight.model.network import PERCENTILES
from queuesight.sources.prometheus.client import BadQuery, Client, Series

LARGE_FLEET = 20  # services of one kind; more become one `each`
SCRAPES = 4  # in a window, so that rate() survives a lost one
WINDOWS = (5, 10, 20, 30, 60, 120, 240, 300, 600)


class Traffic(NamedTuple):
    rate: float
    latency: float


class Found(NamedTuple):
    source: str
    query: str
    value: float  # for a fleet, the median member's


@dataclass(frozen=True)
class Tier:
    name: str
    namespace: str
    scope: Scope
    members: int
    route_label: str
    routes: dict[str, Traffic]  # busiest first; one, named "", where there is no label for them
    replicas: int
    cpu: Found | None
    cores: Found | None
    bucketed: bool  # its durations are a histogram
    quantiles: tuple[str, ...]  # or else the percentiles that its summary has

    @property
    def rate(self) -> float:
        return sum(traffic.rate for traffic in self.routes.values())


class Call(NamedTuple):
    caller: int  # of the tiers
    callee: int
    rate: float
    query: str


class Survey(NamedTuple):
    scrape_interval: float | None
    window: float
    tiers: list[Tier]
    calls: list[Call]


async def survey(client: Client) -> Survey:
    scopes: dict[tuple[str, str], tuple[Scope, int]] = {}
    for convention in CONVENTIONS:
        everything = Scope(convention, each=convention.identity)
        found = [
            _identity(convention, series)
            for series in await client.query(everything.total(everything.series(), "group"))
        ]
        fresh = sorted(key for key in found if key not in scopes and key[1] not in ("", "unknown"))
        if len(fresh) > LARGE_FLEET:
            each = convention.identity if any(namespace for namespace, _ in fresh) else convention.identity[1:]
            scopes["", "fleet" if ("", "fleet") not in scopes else convention.metric] = (
                Scope(convention, each=each),
                len(fresh),
            )
            continue
        for key in fresh:
            scopes[key] = (
                Scope(convention, equal({n: v for n, v in zip(convention.identity, key, strict=True) if v})),
                1,
            )
    if not scopes:
        raise RunError(
            f"found no request durations at {client.settings.address}. Looked for recent series of "
            f"{', '.join(f'{c.metric}_count' for c in CONVENTIONS)}, with a `job` or `destination_workload` label "
            f"(and would then have used {', '.join(CPU_METRICS)}). For other metrics, start from config/prometheus.yaml"
        )

    intervals = [
        gap for gap in await asyncio.gather(*(_scrape_interval(client, scope) for scope, _ in scopes.values())) if gap
    ]
    interval = max(intervals, default=None)
    window = next((w for w in WINDOWS if w >= SCRAPES * (interval or 15) * 0.98), math.ceil(SCRAPES * (interval or 15)))
    asker = _Asker(client, format_duration(window))
    tiers = await asyncio.gather(*(_tier(asker, *key, *scope) for key, scope in scopes.items()))
    return Survey(interval, window, tiers, await _calls(asker, tiers))


@dataclass(frozen=True)
class _Asker:
    client: Client
    window: str

    async def ask(self, query: str) -> list[Series]:
        with suppress(BadQuery):
            reply = await self.client.query(query.replace("$window", self.window))
            return [series for series in reply if series.samples and math.isfinite(series.samples[0][1])]
        return []

    async def first(self, queries: Mapping[str, str]) -> Found | None:
        for source, query in queries.items():
            if reply := await self.ask(query):
                return Found(source, query, statistics.median(series.samples[0][1] for series in reply))
        return None


def _identity(convention: Convention, series: Series) -> tuple[str, str]:
    return series.labels.get(convention.identity[0], ""), series.labels.get(convention.identity[1], "")


async def _scrape_interval(client: Client, scope: Scope) -> float | None:
    """From the samples of one series, since not every server lists its targets."""
    for one in await client.query(f"topk(1, {scope.series()})"):
        labels = {name: value for name, value in one.labels.items() if name.isidentifier() and name != "__name__"}
        for series in await client.query(scope.series("count", equal(labels)) + "[15m]"):
            gaps = [after - before for (before, _), (after, _) in itertools.pairwise(series.samples[-20:])]
            return round(statistics.median(gaps), 1) if gaps else None
    return None


async def _tier(asker: _Asker, namespace: str, name: str, scope: Scope, members: int) -> Tier:
    workload = {} if scope.each else {"namespace": namespace, "name": name.rpartition("/")[2]}
    label, routes = await _routes(asker, scope, members)
    replicas = await asker.first({"": scope.replicas()})
    cpu, cores = await asker.first(scope.cpu(workload)), await asker.first(scope.cores(workload))
    bucketed = bool(await asker.ask(f"group({scope.series('bucket')})"))
    quantiles = (
        () if bucketed else tuple([p for p, share in PERCENTILES.items() if await asker.ask(scope.quantile(share))])
    )
    count = round(replicas.value) if replicas else 1
    return Tier(name, namespace, scope, members, label, routes, count, cpu, cores, bucketed, quantiles)


async def _routes(asker: _Asker, scope: Scope, members: int) -> tuple[str, dict[str, Traffic]]:
    labels = () if scope.each else ROUTE_LABELS
    counts, sums = [
        await asker.ask(f"sum by ({', '.join(labels)}) (rate({scope.series(part)}[$window]))")
        for part in ("count", "sum")
    ]
    label = next((name for name in labels if len({series.labels.get(name) for series in counts}) > 1), "")
    rates: dict[str, float] = defaultdict(float)
    seconds: dict[str, float] = defaultdict(float)
    for totals, reply in ((rates, counts), (seconds, sums)):
        for series in reply:
            totals[series.labels.get(label, "")] += series.samples[0][1]
    busiest = sorted(rates.items(), key=lambda item: (-item[1], item[0])) or [("", 0.0)]
    return label, {
        route: Traffic(rate / members, seconds[route] * scope.convention.scale / (rate or 1)) for route, rate in busiest
    }


async def _calls(asker: _Asker, tiers: list[Tier]) -> list[Call]:
    """By traces, whose names lack the namespace that a job's may start with, or else by Istio."""
    single = {i: tier for i, tier in enumerate(tiers) if not tier.scope.each}
    names = Counter(tier.name.rpartition("/")[2] for tier in single.values())
    by_name = {name: i for i, tier in single.items() if names[name := tier.name.rpartition("/")[2]] == 1}
    by_workload = {(tier.namespace, tier.name): i for i, tier in single.items()}
    calls: dict[tuple[int, int], Call] = {}

    istio = CONVENTIONS[-1]
    ends = ("source_workload_namespace", "source_workload", *istio.identity)
    for metric, always, labels in (
        (SERVICE_GRAPH, "", ("client", "server")),
        (f"{istio.metric}_count", istio.always, ends),
    ):
        for series in await asker.ask(f"sum by ({', '.join(labels)}) (rate({select(metric, always)}[$window])) > 0"):
            values = [series.labels.get(label, "") for label in labels]
            if metric == SERVICE_GRAPH:
                caller, callee = (by_name.get(value.rpartition("/")[2]) for value in values)
            else:
                caller, callee = (
                    by_workload.get((values[i], values[i + 1]), by_workload.get(("", values[i + 1]))) for i in (0, 2)
                )
            if caller is not None and callee is not None and caller != callee:
                query = f"sum(rate({select(metric, always, equal(dict(zip(labels, values, strict=True))))}[$window]))"
                calls.setdefault((caller, callee), Call(caller, callee, series.samples[0][1], query))
    return sorted(calls.values(), key=lambda call: -call.rate)
