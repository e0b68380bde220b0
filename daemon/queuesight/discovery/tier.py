"""A close look at one service, or one fleet: its routes, the unit of its durations, and its CPU."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import amount
from queuesight.common.settings import format_duration
from queuesight.discovery.cpu import CpuQueries
from queuesight.discovery.families import bounds_of
from queuesight.discovery.inventory import LATELY, Inventory
from queuesight.discovery.placement import Placement, with_container
from queuesight.discovery.remarks import Remarks, listed
from queuesight.discovery.routes import MOST_ROUTES, Route, probes_among, routes_of, template, with_demands
from queuesight.discovery.scope import Scope
from queuesight.discovery.units import Unit
from queuesight.model.network import PERCENTILES
from queuesight.quality.plausibility import Timing, follows, in_milliseconds, usual_latency
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.labels import ROUTE
from queuesight.sources.prometheus.promql import literal
from queuesight.sources.prometheus.replies import BadQuery
from queuesight.sources.settings import ReleaseSettings

STEPS = 60  # of the past, two windows each
MOST_VALUES = 1_000  # of a route label, for their past to be read
NO_CPU = (
    "NO CPU FIGURE WAS FOUND. Demands are then guessed from latency alone: an alert can't tell dearer requests from "
    "longer waits, and headroom may be far off. Scrape cAdvisor or node_exporter, or have the process export "
    "process_cpu_seconds_total, and run init again"
)


class Service(NamedTuple):
    """What the survey has settled of a service before the close look."""

    unit: Unit
    placement: Placement
    scope: Scope
    window: float


@dataclass(frozen=True)
class Tier:
    name: str
    unit: Unit  # of a fleet, any member
    members: int
    window: float
    scope: Scope
    route_label: str
    routes: list[Route]  # busiest first, with no probes; one, with no name, where they have no label
    probes: list[Route]
    cpu: CpuQueries
    replicas: int
    busy: float | None  # cores over all replicas; for a fleet, of the median member
    peak: float  # the most of them that a replica has lately used
    percentiles: tuple[str, ...]
    truly_slow: bool  # its durations could pass for milliseconds, and are known not to be
    releases: ReleaseSettings | None = None

    @property
    def rate(self) -> float:
        return sum(route.rate for route in self.routes)

    def in_words(self) -> str:
        family, where = self.scope.family, self.cpu.where
        name = f"{self.name}, of {self.members:,} services" if self.scope.each else self.name
        stack = f" ({family.convention.stack})" if family.convention.stack else ""
        parts = [f"{amount('.rate', self.rate)} in {family.metric}{stack}"]
        if where.process:
            parts.append(f"CPU from {where.process.metric}")
        elif where.in_pods:
            parts.append("CPU from cAdvisor" + f", container {where.containers[0].name}" * (not self.scope.each))
        else:
            parts.append("CPU of its whole hosts" if where.on_hosts else "no CPU")
        parts += [f"releases by `{self.releases.label}`"] if self.releases else []
        parts += [f"probes left out: {listed([route.name for route in self.probes])}"] * bool(self.probes)
        return f"found {name}: {'; '.join(parts)}"


def matching(label: str, routes: Sequence[Route], *, negated: bool = False) -> str:
    if not routes or not label:
        return ""
    if len(routes) == 1 and routes[0].pattern == routes[0].name:
        return f"{label}{'!=' if negated else '='}{literal(routes[0].name)}"
    return f"{label}{'!~' if negated else '=~'}{literal('|'.join(route.pattern for route in routes))}"


@dataclass(frozen=True)
class _Past:
    client: Client
    window: float
    end: float

    async def by(self, label: str, query: str) -> dict[str, Floats]:
        """NaN where there is no value. It is only a help, so a query that fails gives nothing."""
        step, found = 2 * self.window, {}
        start = self.end - (STEPS - 1) * step
        with suppress(BadQuery):
            for series in await self.client.query_range(
                query.replace("$window", format_duration(step)), start, self.end, step
            ):
                row = found[series.labels.get(label, "")] = np.full(STEPS, np.nan)
                for moment, value in series.samples:
                    row[min(max(round((moment - start) / step), 0), STEPS - 1)] = value
        return found

    async def of(self, query: str | None) -> Floats:
        return (await self.by("", query) if query else {}).get("", np.full(STEPS, np.nan))


async def settle_container(client: Client, service: Service, inventory: Inventory) -> Service:
    """Of several that may be the application's, the one with the most CPU that comes and goes with the load."""
    if service.placement.sure:
        return service
    past, scores = _Past(client, service.window, time.time()), {}
    load = await past.of(service.scope.rate())
    for name in sorted({container.name for container in (*service.placement.containers, *service.placement.rivals)}):
        trial = replace(with_container(service.placement, name, inventory), process=None)
        busy = await past.of(CpuQueries(service.scope, service.unit, [trial], inventory.cpu).busy())
        known = np.isfinite(load + busy)
        scores[name] = (np.polyfit(load[known], busy[known], 1)[0] if follows(load, busy) else 0.0, trial.busy)
    return service._replace(placement=with_container(service.placement, max(scores, key=scores.__getitem__), inventory))


async def look(
    client: Client, name: str, scope: Scope, services: Sequence[Service], inventory: Inventory, remarks: Remarks
) -> Tier:
    """`services` are the one service, or the members of a fleet."""
    unit, window = services[0].unit, services[0].window
    replicas = round(statistics.median(_replicas(service) for service in services))
    label, routes, values = await _routes(client, scope, unit, window)
    probes = probes_among(routes, replicas * len(services))
    routes = [route._replace(rate=route.rate / len(services)) for route in routes if route not in probes][:MOST_ROUTES]
    scope = replace(scope, real=(matching(label, probes, negated=True),))
    cpu = CpuQueries(scope, unit, [service.placement for service in services], inventory.cpu)

    rates, history, peak, truly_slow = np.zeros((0, len(routes))), np.zeros(0), 0.0, False
    lately = [service.placement.busy for service in services if service.placement.busy is not None]
    busy = statistics.median(lately) if lately else None
    if not scope.each:
        past = _Past(client, window, time.time())
        history, counts = await past.of(cpu.busy()), await past.of(cpu.replicas())
        known = np.isfinite(history)
        if known.any():
            busy = float(history[known][-5:].mean())
            peak = float((history / np.where(counts > 0, counts, replicas))[known].max())
        follows_load = follows(history, await past.of(scope.where(*scope.real).latency()))
        if known.any() and 1 < len(routes) <= values <= MOST_VALUES:
            rates, history = _by_route(routes, await past.by(label, scope.rate(label)))[known], history[known]
        else:
            history = np.zeros(0)
        timing = _timing(routes, probes, busy, follows_load)
        scale, truly_slow = await _scale(client, scope, timing, name, remarks)
        routes = [route._replace(latency=route.latency * scale / scope.scale) for route in routes]
        scope = replace(scope, scale=scale)
    if cpu.busy() is None:
        remarks.warn(name, NO_CPU)
    routes, percentiles = with_demands(routes, busy, rates, history), await _percentiles(client, scope)
    return Tier(
        name,
        unit,
        len(services),
        window,
        scope,
        label,
        routes,
        probes,
        cpu,
        replicas,
        busy,
        peak,
        percentiles,
        truly_slow,
    )


def _replicas(service: Service) -> int:
    label = service.placement.pod_label or service.unit.replica_label
    return len(service.unit.values(label)) if label else max(len(service.placement.containers), 1)


async def _routes(client: Client, scope: Scope, unit: Unit, window: float) -> tuple[str, list[Route], int]:
    """The label for routes, the routes, and how many values the label has."""
    paths = {name for target in unit.targets for name, value in target.labels.items() if value.startswith("/")}
    others = [name for name in (*sorted(paths - {"metrics_path"}), "endpoint") if name not in scope.copies]
    labels, whole = scope.family.convention.routes or (*ROUTE, *others), replace(scope, each=())
    # A young server's rate over a long span reads low, and a rare route's over a short one reads zero.
    now, lately, spent = [
        await client.values(query)
        for query in (
            whole.rate(*labels, span=format_duration(window)),
            whole.rate(*labels, span=LATELY),
            whole.time_spent(*labels, span=LATELY),
        )
    ]
    seen = {name: {series.get(name, "") for series, _ in lately} for name in labels}
    varied = [name for name in labels if len(seen[name]) > 1]
    steady = [name for name in labels if any(value.startswith("/") for value in seen[name]) and not scope.each]
    label = next(iter(varied + steady), "")

    def totals(reply: list[tuple[dict[str, str], float]], factor: float) -> dict[str, float]:
        summed: dict[str, float] = defaultdict(float)
        for series, value in reply:
            summed[series.get(label, "")] += value * factor
        return summed

    growth = max(sum(value for _, value in now) / (sum(value for _, value in lately) or 1.0), 1.0)
    rates = totals(lately, growth) or {"": 0.0}
    return label, routes_of(rates, totals(spent, growth * scope.scale)), len(rates)


def _by_route(routes: Sequence[Route], by_value: dict[str, Floats]) -> Floats:
    columns, rates = {route.pattern: i for i, route in enumerate(routes)}, np.zeros((STEPS, len(routes)))
    for value, row in by_value.items():
        if (column := columns.get(template(value)[1])) is not None:
            rates[:, column] += np.nan_to_num(row)
    return rates


def _timing(routes: Sequence[Route], probes: Sequence[Route], busy: float | None, follows_load: bool | None) -> Timing:
    rates, latencies = np.array([[route.rate, route.latency] for route in routes]).T
    quickest = min((route.latency for route in (*routes, *probes) if route.rate > 0), default=0.0)
    cpu = busy / rates.sum() if busy and rates.any() else math.nan
    return Timing(usual_latency(rates, latencies), quickest, cpu, follows_load)


async def _scale(client: Client, scope: Scope, timing: Timing, name: str, remarks: Remarks) -> tuple[float, bool]:
    """The family's own, unless the durations can only be milliseconds; and whether slow ones are surely seconds."""
    verdict, metric = in_milliseconds(timing), scope.family.metric
    if scope.scale != 1 or verdict == "no":
        return scope.scale, timing.usual >= 1
    bounds = await bounds_of(client, scope.family, *scope.matchers)
    if bounds and bounds[0] < 1 and 20 <= bounds[-1] < 500 and timing.usual < bounds[-1]:
        return 1.0, True  # somebody chose the buckets for slow requests
    if verdict == "yes" or scope.family.scale is None or (bounds and bounds[0] >= 1 and bounds[-1] >= 500):
        remarks.warn(name, f"{metric} holds milliseconds, by the size of its values, and is read so")
        return 1e-3, False
    remarks.warn(name, f"{metric} may hold milliseconds; if so, add `scale: 0.001` to each latency")
    return 1.0, False


async def _percentiles(client: Client, scope: Scope) -> tuple[str, ...]:
    """Those that its durations can give. Buckets that nearly all requests overshoot give none."""
    if scope.family.kind == "native histogram":
        return ("p95", "p99")
    if scope.family.kind == "summary":
        return tuple([p for p, share in PERCENTILES.items() if await client.values(scope.quantile(share))])
    if scope.family.kind == "histogram":
        reply = await client.values(replace(scope, each=()).where(*scope.real).buckets().replace("$window", LATELY))
        counts = {labels.get("le", ""): count for labels, count in reply}
        total = counts.pop("+Inf", None)
        if total is not None and counts and max(counts.values()) >= 0.5 * total:
            return ("p95", "p99")
    return ()
