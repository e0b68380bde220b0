"""Write what a survey found as a short, commented configuration."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping

from queuesight.common.settings import format_duration
from queuesight.discovery.entries import Entry
from queuesight.discovery.inventory import GOMAXPROCS
from queuesight.discovery.placement import Placement
from queuesight.discovery.pools import Pool
from queuesight.discovery.remarks import printable
from queuesight.discovery.signals import signals_of
from queuesight.discovery.survey import Survey
from queuesight.discovery.system import OUTSIDE, Member, systems_of
from queuesight.discovery.tier import Tier
from queuesight.model.schema import MAX_CORES, MAX_REPLICAS


def draft(found: Survey, source: Mapping[str, object]) -> str:
    """`source` is the settings that reach Prometheus."""
    window = Counter(tier.window for tier in found.tiers).most_common(1)[0][0]
    lines = [
        "# Made by `queuesight init`. Demands and delays are only first guesses, which the daemon replaces.",
        "# Do check the lines marked `guess`, and add objectives: headroom depends on both.",
        "version: 1",
        f"window: {format_duration(window)}  # at least four scrapes, and enough requests to judge by",
        "sources:",
        "  prometheus:",
        "    type: prometheus",
        *(f"    {key}: {json.dumps(value)}" for key, value in source.items()),
        "services:",
    ]
    for members in systems_of(found.tiers, found.calls):
        lines += _service(members, window)
    return "\n".join(lines) + "\n"


def _service(members: list[Member], usual_window: float) -> list[str]:
    pooled = {target: entry for member in members for entry, target in member.pooled.items()}
    front, busiest, window = members[0].tier, members[0].entries[0], max(member.tier.window for member in members)
    bounded, slack = ("p95", 10) if "p95" in front.percentiles else ("latency", 4)
    return [
        f"  {members[0].name}:",
        *([f"    each: [{', '.join(front.scope.each)}]  # {front.members} members now"] if front.scope.each else []),
        *([f"    window: {format_duration(window)}"] if window != usual_window else []),
        "    model:",
        "      processors:",
        *(f"        {line}" for line in (_processor(member.tier, member.name) for member in members)),
        "      tasks:",
        *(f"        {line}" for member in members for line in _tasks(member, members)),
        "    signals:",
        *(f"      {line}" for member in members for line in signals_of(member, pooled)),
        *_releases({member.name: member.tier for member in members}),
        f"    # objectives: {{{busiest.name}.{bounded}: {_milliseconds(max(slack * busiest.group.latency, 0.05))}}}",
    ]


def _releases(tiers: Mapping[str, Tier]) -> list[str]:
    lines = [
        f"      {name}: " + (f"{{label: {found.label}, info: {json.dumps(found.info)}}}" if found.info else found.label)
        for name, tier in tiers.items()
        if (found := tier.releases)
    ]
    return ["    releases:  # the label that has the version", *lines] if lines else []


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{max(seconds, 1e-5) * 1000:.2g}'):f}".rstrip("0").rstrip(".") + "ms"


def _processor(tier: Tier, name: str) -> str:
    where, replicas = tier.cpu.where, min(tier.replicas, MAX_REPLICAS)
    if tier.scope.family.convention.store and tier.cpu.busy() is None:
        return f"{name}: {{discipline: delay}}  # its CPU isn't seen, so it is taken never to fill"
    quota = where.quota and min(max(where.quota, 1e-3), MAX_CORES)
    cores, remark = math.ceil(quota) if quota else math.inf, "quota from its CPU limit"
    if tier.one_core and where.processes < cores:
        cores, remark = where.processes, _why_one_core(where)
    elif where.cores and where.cores < cores:
        cores, remark = where.cores, _whose_cores(where)
    elif not quota:
        cores = max(math.ceil(max(tier.peak, (tier.busy or 0) / tier.replicas) / 0.8), 1)
        remark = "guess: no CPU limit was found; set the cores that one replica can use"
    sizes = [
        f"cores: {min(cores, MAX_CORES):.4g}",
        *([f"quota: {quota:.4g}"] if quota else []),
        f"replicas: {replicas}",
    ]
    return f"{name}: {{{', '.join(sizes)}}}  # {remark}" + "; guess: its replicas can't be seen" * (
        not tier.cpu.replicas()
    )


def _why_one_core(where: Placement) -> str:
    if where.one_core == "Redis":
        return "Redis uses one core"
    if where.group:
        return "guess: a core for each worker"
    return f"guess: a {where.one_core} process uses one core; multiply by its workers"


def _whose_cores(where: Placement) -> str:
    if where.cpu_count == GOMAXPROCS:
        return "guess: GOMAXPROCS, which is its node's CPUs unless set"
    return f"cores from {where.cpu_count}" if where.cpu_count else "guess: its host's CPUs"


def _tasks(member: Member, members: list[Member]) -> Iterator[str]:
    name, workers, connections = member.name, member.tier.workers, member.tier.connections
    yield f"{name}:"
    yield from (f"  # {printable(remark)}" for remark in member.remarks)
    yield f"  processor: {name}" + "  # add `threads` if a pool limits it" * (not workers)
    if workers:
        yield from (_threads(workers), "  timer: inside  # its durations leave out the wait for a worker")
    yield "  entries:"
    yield from (f"    {_entry(member, entry)}" for entry in member.entries)
    if connections:
        yield from (f"{member.pool}:", f"  processor: {name}", _threads(connections), "  entries:")
        yield from (f"    {line}" for line in _pool_entries(member, connections, members))


def _threads(pool: Pool) -> str:
    return f"  threads: {pool.size}  # {printable(pool.kind)}" + f"; guess: {pool.guess}" * bool(pool.guess)


def _calls(calls: Mapping[str, float]) -> list[str]:
    return [f"calls: {{{', '.join(f'{target}: {count:.3g}' for target, count in calls.items())}}}"] * bool(calls)


def _entry(member: Member, entry: Entry) -> str:
    group, calls = entry.group, member.calls.get(entry.name, {})
    demand, latency = (group.demand, group.latency) if group.rate else (group.routes[0].demand, group.routes[0].latency)
    if not member.tier.scope.family.timed:
        demand = (member.tier.busy or 0.0) / (member.tier.rate or 1.0) or member.round_trip
    outside, latency = 1.0 if group.stream else member.outside, latency + member.round_trip
    fields = [f"rate: {group.rate * outside:.3g}"] * (outside > OUTSIDE)
    fields.append(f"demand: {_milliseconds(demand or 0.005)}")
    if (member.tier.busy or group.stream) and not calls and demand < 0.8 * latency:
        fields.append(f"delay: {_milliseconds(latency - demand)}")
    return f"{entry.name}: {{{', '.join(fields + _calls(calls))}}}" + f"  # {printable(entry.remark)}" * bool(
        entry.remark
    )


def _pool_entries(member: Member, pool: Pool, members: list[Member]) -> Iterator[str]:
    """A connection is held for its query, and for whatever else the application does meanwhile."""
    stores = [other for other in members if any(entry.name in member.pooled.values() for entry in other.entries)]
    rate = sum(store.tier.rate for store in stores) or member.tier.rate or 1.0
    querying = sum(store.tier.in_flight + store.tier.rate * store.round_trip for store in stores)
    fields = ["demand: 0.01ms", f"delay: {_milliseconds((pool.in_use - querying) / rate)}"]
    for entry, target in member.pooled.items():
        yield f"{entry}: {{{', '.join(fields + _calls({target: 1} if target else {}))}}}"
