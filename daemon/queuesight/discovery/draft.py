"""Write what a survey found as a short, commented configuration."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from queuesight.common.settings import format_duration
from queuesight.discovery.conventions import CPU_METRICS, NODE_CPU, escaped, is_limit
from queuesight.discovery.survey import Call, Survey, Tier, Traffic
from queuesight.model.network import PERCENTILES
from queuesight.model.schema import MAX_CALLS, MAX_CORES, MAX_REPLICAS
from queuesight.sources.prometheus.client import literal

ROUTES, CALLEE_ROUTES = 5, 3  # entries of their own, for a tier at the front and for one that is called
MINOR = 0.02  # a route with a smaller share of requests gets none
OUTSIDE = 0.2  # a called tier also has load from outside if its callers leave this share unexplained
_PLUMBING = re.compile(r"(.*/)?(metrics|prometheus|health.*|read(y|yz|iness)|live(z|ness)|ping)/?", re.IGNORECASE)


class Entry(NamedTuple):
    name: str
    matcher: str
    traffic: Traffic


def draft(found: Survey, source: Mapping[str, object]) -> str:
    """`source` is the settings that reach Prometheus."""
    seen = (
        f"four scrapes of {found.scrape_interval:g}s, or more"
        if found.scrape_interval
        else "guess: no scrape interval seen"
    )
    lines = [
        "# Made by `queuesight init`. Demands and delays are only first guesses, which the daemon replaces.",
        "# Do check the lines marked `guess`, and add objectives: headroom depends on both.",
        "version: 1",
        f"window: {format_duration(found.window)}  # {seen}",
        "sources:",
        "  prometheus:",
        "    type: prometheus",
        *(f"    {key}: {json.dumps(value)}" for key, value in source.items()),
        "services:",
    ]
    calls = _acyclic(found.calls)
    taken: set[str] = set()
    names = [_unique([tier.name.rpartition("/")[2], f"{tier.namespace}-{tier.name}"], taken) for tier in found.tiers]
    for group in _connected(len(found.tiers), calls):
        lines += _service({i: found.tiers[i] for i in group}, names, [call for call in calls if call.caller in group])
    return "\n".join(lines) + "\n"


def _unique(wishes: Iterable[str], taken: set[str]) -> str:
    """The first wish that is free, as a name that needs no quotes anywhere."""
    names = [re.sub(r"[^A-Za-z0-9-]+", "_", wish).strip("_-")[:48] or "root" for wish in wishes]
    name = next(n for n in (*names, *(f"{names[0]}_{i}" for i in range(2, 10_000))) if n not in taken)
    taken.add(name)
    return name


def _acyclic(calls: list[Call]) -> list[Call]:
    """A layered model has no cycles, so the lightest call of each is left out."""
    kept: list[Call] = []

    def reaches(start: int, goal: int) -> bool:
        return start == goal or any(reaches(call.callee, goal) for call in kept if call.caller == start)

    for call in calls:
        kept += [] if reaches(call.callee, call.caller) else [call]
    return kept


def _connected(count: int, calls: list[Call]) -> list[list[int]]:
    """Tiers that call one another share a model. Within a group, those that nothing calls come first."""
    group_of = list(range(count))
    for call in calls:
        old, new = group_of[call.callee], group_of[call.caller]
        group_of = [new if group == old else group for group in group_of]
    order = sorted(range(count), key=lambda i: any(call.callee == i for call in calls))
    return [[i for i in order if group_of[i] == group] for group in dict.fromkeys(group_of)]


def _entries(tier: Tier, name: str, limit: int, prefixed: bool, taken: set[str]) -> list[Entry]:
    busy = [route for route, traffic in tier.routes.items() if route and traffic.rate > MINOR * tier.rate]
    own = [route for route in busy if not _PLUMBING.fullmatch(route)][:limit]
    rest = [traffic for route, traffic in tier.routes.items() if route not in own]
    prefix = f"{name}_" * prefixed
    entries = [
        Entry(
            _unique([prefix + (route.strip("/") or "root")], taken),
            f"{tier.route_label}={literal(route)}",
            tier.routes[route],
        )
        for route in own
    ]
    if rest:
        rate = sum(traffic.rate for traffic in rest)
        matcher = f"{tier.route_label}!~{literal('|'.join(map(escaped, own)))}" if own else ""
        traffic = Traffic(rate, sum(t.rate * t.latency for t in rest) / (rate or 1))
        entries.append(Entry(_unique([f"{prefix}other" if own else name], taken), matcher, traffic))
    return entries


def _service(tiers: dict[int, Tier], names: list[str], calls: list[Call]) -> list[str]:
    taken: set[str] = set()
    incoming = {i: [call for call in calls if call.callee == i] for i in tiers}
    entries = {
        i: _entries(tier, names[i], CALLEE_ROUTES if incoming[i] else ROUTES, bool(incoming[i]), taken)
        for i, tier in tiers.items()
    }
    processors, tasks, signals = [], [], list[str]()
    for i, tier in tiers.items():
        processors.append(_processor(tier, names[i]))
        tasks += [f"{names[i]}:", f"  processor: {names[i]}  # add `threads` if a pool limits it", "  entries:"]
        outside = max(1 - sum(call.rate for call in incoming[i]) / (tier.rate or 1), 0.0) if incoming[i] else 1.0
        made = {
            target.name: min(
                call.rate / (tier.rate or 1) * target.traffic.rate / (tiers[call.callee].rate or 1), MAX_CALLS
            )
            for call in calls
            if call.caller == i
            for target in entries[call.callee]
        }
        for entry in entries[i]:
            tasks.append(f"    {_entry(tier, entry, outside, made)}")
            signals += _entry_signals(tier, entry, outside, incoming[i])
        signals += _processor_signals(tier, names[i])

    first = next(iter(tiers))
    front, busiest = tiers[first], entries[first][0]
    bounded, slack = ("p95", 10) if front.bucketed or "p95" in front.quantiles else ("latency", 4)
    return [
        f"  {names[first]}:",
        *([f"    each: [{', '.join(front.scope.each)}]  # {front.members} members now"] if front.scope.each else []),
        "    model:",
        "      processors:",
        *(f"        {line}" for line in processors),
        "      tasks:",
        *(f"        {line}" for line in tasks),
        "    signals:",
        *(f"      {line}" for line in signals),
        f"    # objectives: {{{busiest.name}.{bounded}: {_milliseconds(max(slack * busiest.traffic.latency, 0.05))}}}",
    ]


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{max(seconds, 1e-5) * 1000:.2g}'):g}ms"


def _processor(tier: Tier, name: str) -> str:
    busy = tier.cpu.value / tier.replicas if tier.cpu else 0.0
    replicas = min(tier.replicas, MAX_REPLICAS)
    if tier.cores and tier.cores.value > 0 and is_limit(tier.cores.source):
        quota = min(max(tier.cores.value, 1e-3), MAX_CORES)
        sizes = f"cores: {math.ceil(quota)}, quota: {quota:.4g}, replicas: {replicas}"
        return f"{name}: {{{sizes}}}  # quota from {tier.cores.source}"
    if tier.cores and tier.cores.value > 0:
        shared = tier.cores.source == "its host's CPUs"
        cores, remark = tier.cores.value, f"{'guess: ' * shared}cores from {tier.cores.source}"
    else:
        cores, remark = (
            max(math.ceil(busy / 0.8), 1),
            "guess: no CPU limit was found; set the cores that one replica can use",
        )
    return f"{name}: {{cores: {min(cores, MAX_CORES):.4g}, replicas: {replicas}}}  # {remark}"


def _entry(tier: Tier, entry: Entry, outside: float, calls: dict[str, float]) -> str:
    """The tier's CPU is shared out in proportion to latency."""
    seconds = sum(traffic.rate * traffic.latency for traffic in tier.routes.values())
    share = min(tier.cpu.value / seconds, 1.0) if tier.cpu and seconds > 0 else 0.5
    fields = [f"rate: {entry.traffic.rate * outside:.3g}"] * (outside > OUTSIDE)
    fields.append(f"demand: {_milliseconds(share * entry.traffic.latency or 0.005)}")
    if tier.cpu and not calls and share < 0.8 and entry.traffic.latency:
        fields.append(f"delay: {_milliseconds((1 - share) * entry.traffic.latency)}")
    if calls:
        fields.append(f"calls: {{{', '.join(f'{target}: {count:.3g}' for target, count in calls.items())}}}")
    return f"{entry.name}: {{{', '.join(fields)}}}" + "  # guess: every route makes the same calls" * bool(calls)


def _signal(address: str, query: str, remark: str = "") -> str:
    text = query if re.fullmatch(r"[a-z][ -~]*", query) and not re.search(r": | #", query) else json.dumps(query)
    return f"{address}: {text}" + f"  # {remark}" * bool(remark)


def _entry_signals(tier: Tier, entry: Entry, outside: float, incoming: list[Call]) -> Iterator[str]:
    rate = tier.scope.rate(entry.matcher)
    if incoming:
        yield _signal(f"{entry.name}.throughput", rate)
        called = " + ".join(f"({call.query} or vector(0))" for call in incoming)
        rate = f"{rate} * (1 - clamp_max(({called}) / clamp_min({tier.scope.rate()}, 1e-9), 1))"
    if outside > OUTSIDE:
        yield _signal(f"{entry.name}.rate", rate)
    yield _signal(f"{entry.name}.latency", tier.scope.latency(entry.matcher))
    if outside > OUTSIDE:
        queries = {p: tier.scope.buckets(entry.matcher) for p in ("p95", "p99") if tier.bucketed}
        queries |= {p: tier.scope.quantile(PERCENTILES[p], entry.matcher) for p in tier.quantiles}
        scale = tier.scope.convention.scale
        for p, query in queries.items():
            scaled = f"{entry.name}.{p}: {{query: {json.dumps(query)}, scale: {scale:g}}}"
            yield _signal(f"{entry.name}.{p}", query) if scale == 1 else scaled


def _processor_signals(tier: Tier, name: str) -> Iterator[str]:
    if tier.cpu:
        yield _signal(
            f"{name}.busy", tier.cpu.query, "guess: this is all CPU on its hosts" * (tier.cpu.source == NODE_CPU)
        )
    else:
        yield f"# No CPU figure for {name} in {', '.join(CPU_METRICS)}; demands are a guess from latency alone."
    yield _signal(f"{name}.replicas", tier.scope.replicas())
    if tier.cores and tier.scope.each and is_limit(tier.cores.source):
        yield _signal(f"{name}.cores", f"ceil({tier.cores.query})")
        yield _signal(f"{name}.quota", tier.cores.query)
    elif tier.cores and tier.scope.each:
        yield _signal(f"{name}.cores", tier.cores.query)
