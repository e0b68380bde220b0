"""Tiers that call one another, as one layered model: its entries, and which makes how many calls to which."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.discovery.bumps import link_of
from queuesight.discovery.calls import Call
from queuesight.discovery.entries import Entry, entries_of, unique
from queuesight.discovery.tier import Tier
from queuesight.model.schema import MAX_CALLS
from queuesight.quality.trust import IDLE_SHARE

OUTSIDE = 0.2  # a called tier also has load from outside if its callers leave this share unexplained
CHANCE = 0.08  # a route that seems to make a smaller share of an entry's requests makes none
SOMETIMES = 0.02  # calls of any route to the rest of a database's statements, so that a new query can be put on it
ROUND_TRIP = 5e-5  # seconds that a query takes beyond the server's timer at the least, as on one host,
MOST_IN_TRANSIT = 0.3  # unless that would be over this share of its callers' time, as when they are pipelined


@dataclass
class Member:
    """A tier in its system."""

    name: str
    tier: Tier
    incoming: list[Call]
    entries: list[Entry]
    pool: str  # the name of the task for its connections, if it has a pool of them
    calls: dict[str, dict[str, float]] = field(default_factory=dict)  # by entry and target
    remarks: list[str] = field(default_factory=list)  # on those
    pooled: dict[str, str] = field(default_factory=dict)  # the entries of its connection pool, with their targets
    round_trip: float = 0.0

    @property
    def outside(self) -> float:
        """The share of its requests that no other tier makes."""
        return max(1 - sum(call.rate for call in self.incoming) / (self.tier.rate or 1), 0.0) if self.incoming else 1.0


def systems_of(tiers: Sequence[Tier], calls: Sequence[Call]) -> Iterator[list[Member]]:
    """In each, the tiers that nothing calls come first."""
    services: set[str] = set()
    names = [unique([tier.name], services) for tier in tiers]
    for group in _connected(len(tiers), calls):
        members, taken = {}, set[str]()
        for i in group:
            incoming = [call for call in calls if call.callee == i]
            entries = entries_of(tiers[i], names[i], taken, called=bool(incoming))
            members[i] = Member(names[i], tiers[i], incoming, entries, unique([f"{names[i]}_pool"], set(services)))
        for call in (call for call in calls if call.caller in members):
            _join(members[call.caller], members[call.callee], call, taken)
        for member in members.values():
            member.round_trip = _round_trip(member, members)
            if member.tier.connections and not member.pooled:  # its database isn't seen
                member.pooled[entry := unique([f"{member.name}_pool"], taken)] = ""
                for caller in (caller for caller in member.entries if not caller.group.stream):
                    member.calls.setdefault(caller.name, {})[entry] = 1.0
        yield list(members.values())


def _connected(count: int, calls: Sequence[Call]) -> list[list[int]]:
    group_of, called = list(range(count)), {call.callee for call in calls}
    for call in calls:
        old, new = group_of[call.callee], group_of[call.caller]
        group_of = [new if group == old else group for group in group_of]
    order = sorted(range(count), key=called.__contains__)
    return [[i for i in order if group_of[i] == group] for group in dict.fromkeys(group_of)]


def _join(caller: Member, callee: Member, call: Call, taken: set[str]) -> None:
    sources, alike = [entry for entry in caller.entries if not entry.group.stream], False
    through_pool = bool(caller.tier.connections and callee.tier.is_sql and not caller.pooled)
    for target in (entry for entry in callee.entries if not entry.group.stream):
        # Each tier's growth is from one window, and their difference is chance.
        rate = call.rate * target.group.rate / (callee.tier.rate or 1) * caller.tier.growth / callee.tier.growth
        counts = _by_route(caller.tier, sources, callee.tier.rates_of(target.group.routes))
        alike |= counts is None and len(sources) > 1
        counts = np.ones(len(sources)) * rate / (caller.tier.rate or 1) if counts is None else counts * rate
        counts = np.maximum(counts, SOMETIMES * (callee.tier.is_sql and target.open_ended))
        name = target.name
        if through_pool:
            caller.pooled[name := unique([f"{caller.name}_pool_{target.name}"], taken)] = target.name
        for source, count in zip(sources, counts.tolist(), strict=True):
            if count > 0:
                caller.calls.setdefault(source.name, {})[name] = min(count, MAX_CALLS)
    caller.remarks.append(f"calls {callee.name}, {call.evidence}" + "; guess: every route makes the same calls" * alike)


def _by_route(tier: Tier, sources: Sequence[Entry], effect: Floats) -> Floats | None:
    """The calls of each, were the target to get one request a second. A route that is yet to come has the mean's."""
    rates = np.array([entry.group.rate for entry in sources])
    link = link_of(np.array([tier.rates_of(entry.group.routes) for entry in sources]), effect)
    if link is None or not link.sure:
        return None
    shares = link.calls * rates
    if not shares.any():
        return None
    shares = shares * (shares >= min(CHANCE * shares.sum(), shares.max()))
    return np.asarray(np.where(rates > 0, shares / shares.sum() / np.maximum(rates, 1e-9), 1 / rates.sum()))


def _round_trip(member: Member, members: Mapping[int, Member]) -> float:
    """A database's timer leaves out the network, and the CPU that it takes to read and plan a query.

    Too much would make a query in a loop look slower than its caller is, and too little only leaves that a delay.
    """
    tier = member.tier
    if not tier.scope.family.convention.store or not tier.rate:
        return 0.0
    callers = sum(members[call.caller].tier.in_flight for call in member.incoming) or np.inf
    untimed = ((tier.busy or 0.0) - IDLE_SHARE * tier.replicas - tier.in_flight) / tier.rate
    return float(f"{max(min(ROUND_TRIP, MOST_IN_TRANSIT * callers / tier.rate), untimed):.2g}")
