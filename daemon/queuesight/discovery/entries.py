"""A tier's routes, or a database's statements, as the few entries of its task."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from queuesight.discovery.remarks import listed
from queuesight.discovery.routes import Group, Route, grouped, streams_among
from queuesight.discovery.tier import Tier, matching
from queuesight.quality.plausibility import ENOUGH

ENTRIES, CALLEE_ENTRIES = 6, 3  # groups of routes, for a tier at the front and for one that is called
STATEMENTS, HEAVY = 3, 0.1  # that may have an entry each, if they take this share of a database's time
SLOW_COMMAND = 1e-4  # seconds; most of Redis' take a few microseconds, and are all alike to their callers
STEADY = 0.8  # of the windows have such a statement


class Entry(NamedTuple):
    name: str
    matcher: str
    group: Group
    remark: str = ""
    open_ended: bool = False  # it takes in whatever appears later


def unique(wishes: Iterable[str], taken: set[str]) -> str:
    """The first wish that is free, as a name that needs no quotes anywhere."""
    names = [re.sub(r"[^A-Za-z0-9-]+", "_", wish).strip("_-")[:48] or "root" for wish in wishes]
    names = [f"{name}_" if name.lower() == "null" else name for name in names]
    name = next(n for n in (*names, *(f"{names[0]}_{i}" for i in range(2, 10_000))) if n not in taken)
    taken.add(name)
    return name


def entries_of(tier: Tier, name: str, taken: set[str], *, called: bool) -> list[Entry]:
    label, busy = tier.route_label, [route for route in tier.routes if route.rate > 0]
    if not label or not busy or tier.scope.each:
        aside = [*tier.probes, *streams_among(tier.routes)]
        group = Group(tuple(route for route in tier.routes if route not in aside))
        return [Entry(unique([name], taken), matching(label, aside, negated=True), group, open_ended=True)]
    if tier.scope.family.convention.store:
        return _statements(tier, name, busy, taken)

    prefix, groups = f"{name}_" * called, grouped(busy, CALLEE_ENTRIES if called else ENTRIES, tier.window)
    entries = []
    for group in groups:
        first, *others = group.routes
        wish = "streams" if group.stream and others else _stem(first.name) + "_etc" * bool(others)
        remark = listed([route.name for route in group.routes]) if others else ""
        remark = f"{remark or 'a stream'}; its duration is not tracked" if group.stream else remark
        entries.append(Entry(unique([prefix + wish], taken), matching(label, group.routes), group, remark))
    # A route that appears later has an entry to itself, where it spoils no baseline. No call could lead to that.
    named = [route for entry in entries[called:] for route in entry.group.routes]
    rest = matching(label, [*named, *tier.probes], negated=True)
    if called:
        return [entries[0]._replace(matcher=rest, open_ended=True), *entries[1:]]
    typical = Group((Route("", "", 0.0, groups[0].latency, groups[0].demand),))
    return [*entries, Entry(unique(["other"], taken), rest, typical, "any route that appears later", True)]


def _stem(route: str) -> str:
    """Without a last placeholder as Flask or express-prom-bundle writes it."""
    return re.sub(r"(/(<[^/]*>|#val))+$", "", route).strip("/") or "root"


def _statements(tier: Tier, name: str, busy: Sequence[Route], taken: set[str]) -> list[Entry]:
    """The heaviest have an entry each. One for the rest takes in a new statement, so it must never be idle."""
    spent = sum(route.rate * route.latency for route in busy)
    steady = [route for route in busy if _is_steady(tier, route)]
    heavy = [route for route in steady if route.rate * route.latency >= HEAVY * spent > 0]
    heavy = [route for route in heavy if tier.is_sql or route.latency >= SLOW_COMMAND]
    heavy = sorted(heavy, key=lambda route: -route.rate * route.latency)[:STATEMENTS]
    while heavy and sum(route.rate for route in steady if route not in heavy) * tier.window < ENOUGH:
        heavy.pop()
    label, entries = tier.route_label, []
    for route in heavy:
        short = route.name if route.name.isalpha() else re.sub(r"\W", "", route.name)[:8]
        entry = unique([f"{name}_{short}"], taken)
        entries.append(Entry(entry, matching(label, [route]), Group((route,)), f"{label} {route.name}"))
    others = Group(tuple(route for route in busy if route not in heavy))
    rest = matching(label, [*heavy, *tier.probes], negated=True)
    return [*entries, Entry(unique([name + "_other" * bool(heavy)], taken), rest, others, open_ended=True)]


def _is_steady(tier: Tier, route: Route) -> bool:
    rates = tier.rates_of([route])
    return not np.isfinite(rates).any() or bool(np.mean(rates[np.isfinite(rates)] > 0) >= STEADY)
