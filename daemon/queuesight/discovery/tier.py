"""A close look at one service, or one fleet: its routes, the unit of its durations, and its CPU."""

import math
import statistics
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.events import amount
from queuesight.common.settings import format_duration
from queuesight.discovery.cpu import CpuQueries
from queuesight.discovery.families import bounds_of
from queuesight.discovery.inventory import LATELY, Inventory
from queuesight.discovery.outcomes import with_outcomes
from queuesight.discovery.past import Past
from queuesight.discovery.placement import Placement, with_container
from queuesight.discovery.pools import Pool, find_connections, find_workers
from queuesight.discovery.remarks import Remarks, listed
from queuesight.discovery.routes import (
    MOST_ROUTES,
    Route,
    probes_among,
    routes_of,
    streams_among,
    template,
    with_demands,
)
from queuesight.discovery.scope import Scope
from queuesight.discovery.units import Unit
from queuesight.model.network import PERCENTILES
from queuesight.quality.plausibility import Timing, follows, in_milliseconds, usual_latency
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.labels import ROUTE
from queuesight.sources.prometheus.promql import label_name, literal
from queuesight.sources.settings import ReleaseSettings

STEPS = 60  # of the past, two windows each
MOST_VALUES = 1_000  # of a route label, for their past to be read
PUSHES = 0.6  # of a window, which then holds two pushes or more
BUSY_REPLICA = 20.0  # requests in that time; a replica with fewer may have none by chance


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
    workers: Pool | None = None
    connections: Pool | None = None
    growth: float = 1.0  # its rates now, over their means of late
    past: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # rates by window and route, on one grid for all

    @property
    def rate(self) -> float:
        return sum(route.rate for route in self.routes)

    @cached_property
    def in_flight(self) -> float:
        streams = streams_among(self.routes)
        return sum(route.rate * route.latency for route in self.routes if route not in streams)

    @property
    def is_sql(self) -> bool:
        return self.scope.family.convention.store and self.scope.family.convention.stack != "Redis"

    @property
    def one_core(self) -> bool:
        """A replica that has used more runs native threads, or several processes."""
        return bool(self.cpu.where.one_core) and self.peak <= 1.1 * self.cpu.where.processes

    def rates_of(self, routes: Sequence[Route]) -> Floats:
        """By window."""
        chosen = set(routes)
        return np.asarray(self.past @ np.array([route in chosen for route in self.routes]))

    def in_words(self) -> str:
        family, where = self.scope.family, self.cpu.where
        name = f"{self.name}, of {self.members:,} services" if self.scope.each else self.name
        stack = f" ({family.convention.stack})" if family.convention.stack else ""
        parts = [f"{amount('.rate', self.rate)} in {family.metric}{stack}"]
        if where.process:
            parts.append(f"CPU from {where.process.metric}")
        elif where.group:
            parts.append(f"CPU from process-exporter, group {where.group.name}")
        elif where.in_pods:
            parts.append("CPU from cAdvisor" + f", container {where.containers[0].name}" * (not self.scope.each))
        else:
            parts.append("CPU of its whole hosts" if where.on_hosts else "no CPU")
        pools = {"workers": self.workers, "connections": self.connections}
        parts += [f"{pool.size} {what} ({pool.kind})" for what, pool in pools.items() if pool]
        parts += [f"releases by `{self.releases.label}`"] if self.releases else []
        parts += [f"probes left out: {listed([route.name for route in self.probes])}"] * bool(self.probes)
        return f"found {name}: {'; '.join(parts)}"


def matching(label: str, routes: Sequence[Route], *, negated: bool = False) -> str:
    if not routes or not label:
        return ""
    label = label_name(label)
    if len(routes) == 1 and routes[0].pattern == routes[0].name:
        return f"{label}{'!=' if negated else '='}{literal(routes[0].name)}"
    return f"{label}{'!~' if negated else '=~'}{literal('|'.join(route.pattern for route in routes))}"


async def settle_container(client: Client, service: Service, inventory: Inventory) -> Service:
    """Of several that may be the application's, the one with the most CPU that comes and goes with the load."""
    if service.placement.sure:
        return service
    past, scores = Past(client, 2 * service.window, time.time(), STEPS), {}
    load = await past.of(service.scope.rate())
    for name in sorted({container.name for container in (*service.placement.containers, *service.placement.rivals)}):
        trial = replace(with_container(service.placement, name, inventory), process=None)
        busy = await past.of(CpuQueries(service.scope, service.unit, [trial], inventory.cpu).busy())
        known = np.isfinite(load + busy)
        scores[name] = (np.polyfit(load[known], busy[known], 1)[0] if follows(load, busy) else 0.0, trial.busy)
    return service._replace(placement=with_container(service.placement, max(scores, key=scores.__getitem__), inventory))


async def look(
    name: str, scope: Scope, services: Sequence[Service], inventory: Inventory, grid: Past, remarks: Remarks
) -> Tier:
    """`services` are the one service, or the members of a fleet. All tiers' rates are read on one `grid`."""
    client, store = grid.client, scope.family.convention.store
    unit, window = services[0].unit, services[0].window
    replicas = round(statistics.median(_replicas(service) for service in services))
    label, routes, values, growth = await _routes(client, scope, unit, window)
    probes = probes_among(routes, replicas * len(services))
    routes = [route._replace(rate=route.rate / len(services)) for route in routes if route not in probes][:MOST_ROUTES]
    scope = replace(scope, real=(matching(label, probes, negated=True),))
    placements, where = [service.placement for service in services], services[0].placement
    pushed = not where.scraped and not scope.family.convention.names and not store
    busy_enough = sum(route.rate for route in routes) * PUSHES * window >= BUSY_REPLICA * replicas
    cpu = CpuQueries(scope, unit, placements, inventory.cpu, PUSHES * window if pushed and busy_enough else None)

    rates, history, peak, truly_slow = np.zeros((0, len(routes))), np.zeros(0), 0.0, False
    recent = np.full((grid.steps, len(routes)), np.nan)
    lately = [service.placement.busy for service in services if service.placement.busy is not None]
    busy = statistics.median(lately) if lately else None
    if not scope.each:
        past = Past(client, 2 * window, time.time(), STEPS)
        history, counts = await past.of(cpu.busy()), await past.of(cpu.replicas())
        known = np.isfinite(history)
        if known.any():
            busy = float(history[known][-5:].mean())
            peak = float((history / np.where(counts > 0, counts, replicas))[known].max())
        follows_load = follows(history, await past.of(scope.where(*scope.real).latency()))
        if known.any() and 1 < len(routes) <= values <= MOST_VALUES:
            rates, history = np.nan_to_num(await _by_route(past, scope, label, routes))[known], history[known]
        else:
            history = np.zeros(0)
        recent = await _by_route(grid, scope, label, routes) if values <= MOST_VALUES else recent
        timing = _timing(routes, probes, busy, follows_load)
        scale, truly_slow = (scope.scale, False) if store else await _scale(client, scope, timing, name, remarks)
        routes = [route._replace(latency=route.latency * scale / scope.scale) for route in routes]
        scope = replace(scope, scale=scale)
    routes, percentiles = with_demands(routes, busy, rates, history), await _percentiles(client, scope)
    tier = Tier(
        name,
        unit,
        len(services),
        window,
        scope if store else await with_outcomes(client, scope),
        label,
        routes,
        probes,
        cpu,
        replicas,
        busy,
        peak,
        percentiles,
        truly_slow,
        past=recent,
        growth=growth,
    )
    if store or scope.family.convention.names or scope.each:
        return tier
    # A stream may or may not hold a worker, so with one the durations don't tell how many are busy.
    in_flight = math.inf if streams_among(routes) else tier.in_flight / replicas
    workers = await find_workers(client, scope, unit, where, inventory, in_flight)
    return replace(tier, workers=workers, connections=await find_connections(client, scope, unit, inventory))


def _replicas(service: Service) -> int:
    label = service.placement.pod_label or service.unit.replica_label
    return len(service.unit.values(label)) if label else max(len(service.placement.containers), 1)


async def _routes(client: Client, scope: Scope, unit: Unit, window: float) -> tuple[str, list[Route], int, float]:
    """The label for routes, the routes, how many values the label has, and the growth of their rates."""
    paths = {name for target in unit.targets for name, value in target.labels.items() if value.startswith("/")}
    routers = [name for name in scope.family.convention.names[:2] if len(unit.values(name)) > 1]
    others = [name for name in (*sorted(paths - {"metrics_path"}), *routers, "endpoint") if name not in scope.copies]
    labels, whole = scope.family.convention.routes or (*scope.family.spelled(ROUTE), *others), replace(scope, each=())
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
    return label, routes_of(rates, totals(spent, growth * scope.scale)), len(rates), growth


async def _by_route(past: Past, scope: Scope, label: str, routes: Sequence[Route]) -> Floats:
    """Rates by window and route. NaN where the service wasn't seen at all."""
    columns, rates = {route.pattern: i for i, route in enumerate(routes)}, np.zeros((past.steps, len(routes)))
    seen = np.zeros(past.steps, np.bool_)
    for value, row in (await past.by(label, scope.rate(*filter(None, [label])))).items():
        if (column := columns.get(template(value)[1])) is not None:
            rates[:, column] += np.nan_to_num(row)
        seen |= np.isfinite(row)
    return np.where(seen[:, None], rates, np.nan)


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
    """Those that its durations can give. Buckets that most requests overshoot give none, and nor does the first."""
    if scope.family.kind == "summary":
        return tuple([p for p, share in PERCENTILES.items() if await client.values(scope.quantile(share))])
    if scope.family.kind.endswith("histogram"):
        reply = await client.query(replace(scope, each=()).where(*scope.real).buckets().replace("$window", LATELY))
        counts = {series.labels.get("le", "").lower().lstrip("+"): series.samples[0][1] for series in reply}
        total = counts.pop("inf", None)
        if total is not None and counts and max(counts.values()) >= 0.5 * total:
            return tuple(p for p in ("p95", "p99") if min(counts.values()) <= PERCENTILES[p] * total)
    return ()
