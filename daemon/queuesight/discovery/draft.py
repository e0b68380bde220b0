"""Write what a survey found as a short, commented configuration."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from queuesight.common.settings import format_duration
from queuesight.discovery.calls import Call
from queuesight.discovery.remarks import listed, printable
from queuesight.discovery.routes import Group, Route, grouped, streams_among
from queuesight.discovery.survey import Survey
from queuesight.discovery.tier import Tier, matching
from queuesight.model.network import PERCENTILES
from queuesight.model.schema import MAX_CALLS, MAX_CORES, MAX_REPLICAS

ENTRIES, CALLEE_ENTRIES = 6, 3  # groups of routes, for a tier at the front and for one that is called
OUTSIDE = 0.2  # a called tier also has load from outside if its callers leave this share unexplained


class Entry(NamedTuple):
    name: str
    matcher: str
    group: Group
    remark: str = ""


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
    taken: set[str] = set()
    names = [_unique([tier.name], taken) for tier in found.tiers]
    for group in _connected(len(found.tiers), found.calls):
        calls = [call for call in found.calls if call.caller in group]
        lines += _service({i: found.tiers[i] for i in group}, names, calls, window)
    return "\n".join(lines) + "\n"


def _unique(wishes: Iterable[str], taken: set[str]) -> str:
    """The first wish that is free, as a name that needs no quotes anywhere."""
    names = [re.sub(r"[^A-Za-z0-9-]+", "_", wish).strip("_-")[:48] or "root" for wish in wishes]
    names = [f"{name}_" if name.lower() == "null" else name for name in names]
    name = next(n for n in (*names, *(f"{names[0]}_{i}" for i in range(2, 10_000))) if n not in taken)
    taken.add(name)
    return name


def _connected(count: int, calls: list[Call]) -> list[list[int]]:
    """Tiers that call one another share a model. Within a group, those that nothing calls come first."""
    group_of, called = list(range(count)), {call.callee for call in calls}
    for call in calls:
        old, new = group_of[call.callee], group_of[call.caller]
        group_of = [new if group == old else group for group in group_of]
    order = sorted(range(count), key=called.__contains__)
    return [[i for i in order if group_of[i] == group] for group in dict.fromkeys(group_of)]


def _entries(tier: Tier, name: str, called: bool, taken: set[str]) -> list[Entry]:
    label, busy = tier.route_label, [route for route in tier.routes if route.rate > 0]
    if not label or not busy or tier.scope.each:
        aside = [*tier.probes, *streams_among(tier.routes)]
        group = Group(tuple(route for route in tier.routes if route not in aside))
        return [Entry(_unique([name], taken), matching(label, aside, negated=True), group)]

    prefix, groups = f"{name}_" * called, grouped(busy, CALLEE_ENTRIES if called else ENTRIES, tier.window)
    entries = []
    for group in groups:
        first, *others = group.routes
        wish = "streams" if group.stream and others else (first.name.strip("/") or "root") + "_etc" * bool(others)
        remark = listed([route.name for route in group.routes]) if others else ""
        remark = f"{remark or 'a stream'}; its duration is not tracked" if group.stream else remark
        entries.append(Entry(_unique([prefix + wish], taken), matching(label, group.routes), group, remark))
    # A route that appears later has an entry to itself, where it spoils no baseline. No call could lead to that.
    named = [route for entry in entries[called:] for route in entry.group.routes]
    rest = matching(label, [*named, *tier.probes], negated=True)
    if called:
        return [entries[0]._replace(matcher=rest), *entries[1:]]
    typical = Route("", "", 0.0, groups[0].latency, groups[0].demand)
    return [*entries, Entry(_unique(["other"], taken), rest, Group((typical,)), "any route that appears later")]


def _service(tiers: dict[int, Tier], names: list[str], calls: list[Call], usual_window: float) -> list[str]:
    taken: set[str] = set()
    incoming = {i: [call for call in calls if call.callee == i] for i in tiers}
    entries = {i: _entries(tier, names[i], bool(incoming[i]), taken) for i, tier in tiers.items()}
    processors, tasks, signals = [], [], list[str]()
    for i, tier in tiers.items():
        processors.append(_processor(tier, names[i]))
        tasks += [f"{names[i]}:", f"  processor: {names[i]}  # add `threads` if a pool limits it", "  entries:"]
        outside = max(1 - sum(call.rate for call in incoming[i]) / (tier.rate or 1), 0.0) if incoming[i] else 1.0
        made = {
            target.name: min(
                call.rate / (tier.rate or 1) * target.group.rate / (tiers[call.callee].rate or 1), MAX_CALLS
            )
            for call in calls
            if call.caller == i
            for target in entries[call.callee]
            if not target.group.stream
        }
        for entry in entries[i]:
            share = 1.0 if entry.group.stream else outside
            tasks.append(f"    {_entry(tier, entry, share, {} if entry.group.stream else made)}")
            signals += _entry_signals(tier, entry, share, [] if entry.group.stream else incoming[i])
        signals += _processor_signals(tier, names[i])

    first = next(iter(tiers))
    front, busiest, window = tiers[first], entries[first][0], max(tier.window for tier in tiers.values())
    bounded, slack = ("p95", 10) if "p95" in front.percentiles else ("latency", 4)
    return [
        f"  {names[first]}:",
        *([f"    each: [{', '.join(front.scope.each)}]  # {front.members} members now"] if front.scope.each else []),
        *([f"    window: {format_duration(window)}"] if window != usual_window else []),
        "    model:",
        "      processors:",
        *(f"        {line}" for line in processors),
        "      tasks:",
        *(f"        {line}" for line in tasks),
        "    signals:",
        *(f"      {line}" for line in signals),
        *_releases({names[i]: tier for i, tier in tiers.items()}),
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


def _one_core(tier: Tier) -> bool:
    """A replica that has used more runs native threads, or several processes."""
    where = tier.cpu.where
    return bool(where.one_core) and tier.peak <= 1.1 * where.processes


def _processor(tier: Tier, name: str) -> str:
    where, replicas = tier.cpu.where, min(tier.replicas, MAX_REPLICAS)
    quota = where.quota and min(max(where.quota, 1e-3), MAX_CORES)
    cores, remark = math.ceil(quota) if quota else math.inf, "quota from its CPU limit"
    if _one_core(tier) and where.processes < cores:
        cores, remark = where.processes, f"guess: a {where.one_core} process uses one core; multiply by its workers"
    elif where.cores and where.cores < cores:
        cores, remark = where.cores, f"cores from {where.cpu_count}" if where.cpu_count else "guess: its host's CPUs"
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


def _entry(tier: Tier, entry: Entry, outside: float, calls: dict[str, float]) -> str:
    group = entry.group
    demand, latency = (group.demand, group.latency) if group.rate else (group.routes[0].demand, group.routes[0].latency)
    fields = [f"rate: {group.rate * outside:.3g}"] * (outside > OUTSIDE)
    fields.append(f"demand: {_milliseconds(demand or 0.005)}")
    if (tier.busy or group.stream) and not calls and demand < 0.8 * latency:
        fields.append(f"delay: {_milliseconds(latency - demand)}")
    if calls:
        fields.append(f"calls: {{{', '.join(f'{target}: {count:.3g}' for target, count in calls.items())}}}")
    remarks = "; ".join(
        filter(None, [printable(entry.remark), "guess: every route makes the same calls" * bool(calls)])
    )
    return f"{entry.name}: {{{', '.join(fields)}}}" + f"  # {remarks}" * bool(remarks)


def _signal(address: str, query: str, remark: str = "", scale: float | None = None) -> str:
    plain = re.fullmatch(r"[a-z(][ -~]*", query) and not re.search(r": | #", query)
    text = query if plain else json.dumps(query)
    text = text if scale is None else f"{{query: {json.dumps(query)}, scale: {scale:g}}}"
    return f"{address}: {text}" + f"  # {remark}" * bool(remark)


def _entry_signals(tier: Tier, entry: Entry, outside: float, incoming: list[Call]) -> Iterator[str]:
    scope = tier.scope.where(entry.matcher)
    rate = f"{scope.rate()} or {tier.scope.zero()}" if entry.matcher else scope.rate()
    if incoming:
        yield _signal(f"{entry.name}.throughput", rate)
        called = " + ".join(f"({call.query} or vector(0))" for call in incoming)
        rate = f"({rate}) * (1 - clamp_max(({called}) / clamp_min({tier.scope.rate()}, 1e-9), 1))"
    if outside > OUTSIDE:
        yield _signal(f"{entry.name}.rate", rate)
    if entry.group.stream:
        return
    yield _signal(f"{entry.name}.latency", scope.latency(), scale=1 if tier.truly_slow else None)
    for p in tier.percentiles if outside > OUTSIDE and entry.group.rate else ():
        query = scope.quantile(PERCENTILES[p]) if scope.family.kind == "summary" else scope.buckets()
        yield _signal(f"{entry.name}.{p}", query, scale=None if scope.scale == 1 else scope.scale)


def _processor_signals(tier: Tier, name: str) -> Iterator[str]:
    cpu, where = tier.cpu, tier.cpu.where
    if busy := cpu.busy():
        whole_host = where.on_hosts and not where.process
        yield _signal(f"{name}.busy", busy, "guess: this is all CPU on its hosts" * whole_host)
    else:
        yield f"# NO CPU FIGURE: add {name}.busy, the cores in use over all replicas, or demands are only a guess."
    if replicas := cpu.replicas():
        yield _signal(f"{name}.replicas", replicas)
    quota, cores = cpu.quota(), cpu.cores()
    if quota:
        yield _signal(f"{name}.quota", quota)
    if _one_core(tier):
        return
    if quota and where.quota and math.ceil(where.quota) <= (where.cores or math.inf):
        yield _signal(f"{name}.cores", f"ceil({quota})")
    elif cores and (tier.scope.each or where.cpu_count):
        yield _signal(f"{name}.cores", cores)
