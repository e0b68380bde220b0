"""Who calls whom: by traces, a mesh or the callers' own histograms; and failing those, by rates that move together."""

from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.discovery.bumps import link_of
from queuesight.discovery.conventions import ISTIO, LINKERD, SERVICE_GRAPH
from queuesight.discovery.families import Family
from queuesight.discovery.inventory import LATELY
from queuesight.discovery.remarks import Remarks
from queuesight.discovery.scope import Scope
from queuesight.discovery.tier import Tier
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.copies import find_copies
from queuesight.sources.prometheus.promql import among, equal

LARGEST_MODEL = 20  # tiers; in a mesh everything is connected, and the lightest calls are left out
BUSIEST = 6  # routes of a caller that are told apart
AS_GOOD = 0.15  # correlations that are this close don't tell which is the caller
TOO_LARGE = (
    f"the system has over {LARGEST_MODEL} tiers, so it is split at these, its lightest calls. Each callee then has "
    "that load as a `rate` of its own. To split it elsewhere, move a task and its signals to the other service"
)

_GRAPH = Family(ISTIO._replace(counter=f"{SERVICE_GRAPH}request_total", always=()), "counter")
_ISTIO_ENDS = (("source_workload_namespace", "source_workload"), (*ISTIO.namespaces, *ISTIO.names))
_MESHES = (
    (_GRAPH, (("client",), ("server",))),
    (Family(ISTIO, "summary"), _ISTIO_ENDS),
    (Family(ISTIO._replace(always=('reporter="waypoint"',)), "summary"), _ISTIO_ENDS),
    (
        Family(LINKERD._replace(always=('direction="outbound"',)), "summary"),
        (("namespace", "deployment"), ("dst_namespace", "dst_deployment")),
    ),
)
_CLIENTS = (
    "http_client_request_duration_seconds",
    "http_client_duration_milliseconds",
    "http_client_requests_seconds",
    "rpc_client_duration_milliseconds",
)
_PEERS = ("peer_service", "server_address", "net_peer_name", "client_name", "clientName", "host")
_INTERNAL = {"svc", "local", "internal", "consul", "lan"}
_PORTS = ("server_port", "net_peer_port")


class Call(NamedTuple):
    caller: int  # of the tiers
    callee: int
    rate: float
    evidence: str
    query: str | None  # of its rate; a guess has none


async def find_calls(client: Client, tiers: Sequence[Tier], names: Collection[str], remarks: Remarks) -> list[Call]:
    """Those that were seen come first, the busiest first."""
    alone = {i: tier for i, tier in enumerate(tiers) if not tier.scope.each}
    if len(alone) < 2:
        return []
    seen = dict[tuple[int, int], Call]()
    for source in (_by_mesh, _by_clients):
        async for call in source(client, alone, names):
            seen.setdefault((call.caller, call.callee), call._replace(rate=call.rate * tiers[call.callee].growth))
    calls = sorted((call for call in seen.values() if call.caller != call.callee), key=lambda call: -call.rate)
    calls, cut = _layered([*calls, *_guessed(alone, calls)])
    for call in cut:
        remarks.warn(f"{tiers[call.caller].name} -> {tiers[call.callee].name}", TOO_LARGE)
    return calls


def _named(tiers: Mapping[int, Tier], name: str, namespace: str | None) -> int | None:
    """A name that several tiers have can't be placed."""
    found = [i for i, tier in tiers.items() if tier.unit.short_name == name.rpartition("/")[2]]
    for wanted in (namespace, "") if namespace is not None else ():
        if near := [i for i in found if tiers[i].unit.namespace == wanted]:
            return near[0] if len(near) == 1 else None
    return found[0] if len(found) == 1 and namespace is None else None


async def _by_mesh(client: Client, tiers: Mapping[int, Tier], names: Collection[str]) -> AsyncIterator[Call]:
    window = max(tier.window for tier in tiers.values())

    def tier_at(end: tuple[str, ...], series: Mapping[str, str]) -> int | None:
        *namespace, name = (series.get(label, "") for label in end)
        return _named(tiers, name, namespace[0] if namespace else None)

    for family, ends in _MESHES:
        if (metric := family.series("count").metric) not in names:
            continue
        labels = (*ends[0], *ends[1])
        copies = await find_copies(client, family.series("sum"), window / 4, subjects=labels)
        scope = Scope(family, copies=tuple(sorted({name for copy in copies for name in copy.labels} - {"instance"})))
        for series, rate in await client.values(f"{scope.rate(*labels, span=LATELY)} > 0"):
            caller, callee = (tier_at(end, series) for end in ends)
            if caller is not None and callee is not None:
                yield Call(caller, callee, rate, f"by {metric}", scope.where(*equal(series)).rate())


async def _by_clients(client: Client, tiers: Mapping[int, Tier], names: Collection[str]) -> AsyncIterator[Call]:
    for family in (Family(ISTIO._replace(metric=m, always=()), "summary") for m in _CLIENTS if f"{m}_count" in names):
        for caller, tier in tiers.items():
            if tier.scope.family.convention.names:  # its labels are a proxy's
                continue
            scope, peers = Scope(family, tier.scope.matchers, copies=tier.scope.copies), defaultdict(list)
            for peer, rate in await client.values(f"{scope.rate(*_PEERS, *_PORTS, span=LATELY)} > 0"):
                if (callee := _addressed(tiers, peer, tier.unit.namespace)) is not None:
                    peers[callee].append((peer, rate))
            for callee, found in peers.items():
                labels = sorted({label for peer, _ in found for label in peer})
                query = scope.where(*(among(n, (peer.get(n, "") for peer, _ in found)) for n in labels)).rate()
                yield Call(caller, callee, sum(rate for _, rate in found), f"by {family.metric}", query)


def _addressed(tiers: Mapping[int, Tier], peer: Mapping[str, str], namespace: str) -> int | None:
    """By the address at which it is scraped, or by its name in DNS."""
    address = next((peer[label] for label in _PEERS if label in peer), "")
    address += next((f":{peer[label]}" for label in _PORTS if label in peer), "")
    if len(found := [i for i, tier in tiers.items() if address in tier.unit.values("instance")]) == 1:
        return found[0]
    name, *domain = address.partition(":")[0].split(".")
    if domain and _INTERNAL.isdisjoint(domain):  # NAME.NAMESPACE; but api.example.com is not the service `api`
        named = [i for i, tier in tiers.items() if [tier.unit.short_name, tier.unit.namespace] == [name, *domain]]
        return next(iter(named), None)
    return next((i for place in (*domain[:1], namespace, None) if (i := _named(tiers, name, place)) is not None), None)


def _guessed(tiers: Mapping[int, Tier], seen: Sequence[Call]) -> Iterator[Call]:
    """One caller for each tier that has none. Time spent in the callee must fit into what the caller has left."""
    spare = {i: tier.in_flight for i, tier in tiers.items() if not tier.scope.family.convention.store}
    causes = {i: _busiest_rates(tiers[i]) for i in spare}
    pooling = [i for i in spare if tiers[i].connections]
    for call in seen:
        if call.caller in spare:
            spare[call.caller] -= call.rate * tiers[call.callee].in_flight / (tiers[call.callee].rate or 1.0)
    for callee in sorted(tiers.keys() - {call.callee for call in seen}, key=lambda i: -tiers[i].in_flight):
        tier, effect, links = tiers[callee], tiers[callee].rates_of(tiers[callee].routes), {}
        for caller in (i for i in spare if i != callee and spare[i] > tier.in_flight):
            if link := link_of(causes[caller], effect):
                links[caller] = link
        if (best := max((link.correlation for link in links.values() if link.sure), default=None)) is None:
            if tier.is_sql and len(pooling) == 1 == sum(other.is_sql for other in tiers.values()):
                yield Call(pooling[0], callee, tier.rate, "a guess: nothing else has a pool of connections", None)
            continue
        links = {i: link for i, link in links.items() if link.correlation > best - AS_GOOD}
        # A whole chain shares its bumps. Services are most often called side by side, and a database from the end.
        caller = max(links, key=lambda i: tiers[i].in_flight)
        if tier.scope.family.convention.store:
            caller = min(links, key=lambda i: (not (tiers[i].connections and tier.is_sql), tiers[i].in_flight))
        spare[caller] -= tier.in_flight
        evidence = f"a guess: their rates move together, with a correlation of {links[caller].correlation:.2f}"
        yield Call(caller, callee, tier.rate, evidence, None)


def _busiest_rates(tier: Tier) -> Floats:
    """By route and window; the last row has all the rest."""
    parts = [[route] for route in tier.routes[:BUSIEST]] + [tier.routes[BUSIEST:]] * (len(tier.routes) > BUSIEST)
    return np.array([tier.rates_of(part) for part in parts])


def _layered(calls: list[Call]) -> tuple[list[Call], list[Call]]:
    """A layered model has no cycles, so the last call of each is left out. Also returns those that didn't fit."""
    kept, cut = list[Call](), list[Call]()
    models: dict[int, set[int]] = {}

    def reaches(start: int, goal: int) -> bool:
        return start == goal or any(reaches(call.callee, goal) for call in kept if call.caller == start)

    for call in calls:
        joined = models.get(call.caller, {call.caller}) | models.get(call.callee, {call.callee})
        if len(joined) > LARGEST_MODEL:
            cut.append(call)
        elif not reaches(call.callee, call.caller):
            kept.append(call)
            models |= dict.fromkeys(joined, joined)
    return kept, cut
