"""Who calls whom, by traces or else by Istio."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from queuesight.common.settings import format_duration
from queuesight.discovery.conventions import ISTIO
from queuesight.discovery.families import Family
from queuesight.discovery.scope import Scope
from queuesight.discovery.tier import Tier
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.copies import find_copies
from queuesight.sources.prometheus.promql import equal

SERVICE_GRAPH = "traces_service_graph_request_total"
LARGEST_MODEL = 20  # tiers; in a mesh everything is connected, and the lightest calls are left out

_GRAPH = Family(ISTIO._replace(counter=SERVICE_GRAPH, always=()), "gauges")
_ISTIO_ENDS = (("source_workload_namespace", "source_workload"), (*ISTIO.namespaces, *ISTIO.names))
_SOURCES = (
    (_GRAPH, (("client",), ("server",))),
    (Family(ISTIO, "summary"), _ISTIO_ENDS),
    (Family(ISTIO._replace(always=('reporter="waypoint"',)), "summary"), _ISTIO_ENDS),
)


class Call(NamedTuple):
    caller: int  # of the tiers
    callee: int
    rate: float
    query: str


async def find_calls(client: Client, tiers: Sequence[Tier], names: Collection[str], window: float) -> list[Call]:
    """Busiest first. A name that several tiers have can't be placed."""
    known = defaultdict(list)
    for i, tier in enumerate(tiers):
        for key in [(tier.unit.short_name,), (tier.unit.namespace, tier.unit.short_name)] * (not tier.scope.each):
            known[key].append(i)

    def tier_of(*name: str) -> int | None:
        *namespace, short = (*name[:-1], name[-1].rpartition("/")[2])
        found = known.get((*namespace, short)) or known.get(("", short), [])
        return found[0] if len(found) == 1 else None

    calls: dict[tuple[int, int], Call] = {}
    for family, ends in _SOURCES if len(known) > 2 else ():
        if family.series("count").metric not in names:
            continue
        labels = (*ends[0], *ends[1])
        copies = await find_copies(client, family.series("sum"), window / 4, subjects=labels)
        scope = Scope(family, copies=tuple(sorted({name for copy in copies for name in copy.labels} - {"instance"})))
        for series, rate in await client.values(f"{scope.rate(*labels, span=format_duration(window))} > 0"):
            caller, callee = (tier_of(*(series.get(label, "") for label in end)) for end in ends)
            if caller is not None and callee is not None and caller != callee:
                calls.setdefault((caller, callee), Call(caller, callee, rate, scope.where(*equal(series)).rate()))
    return _layered(sorted(calls.values(), key=lambda call: -call.rate))


def _layered(calls: list[Call]) -> list[Call]:
    """A layered model has no cycles, so the lightest call of each is left out."""
    kept: list[Call] = []
    models: dict[int, set[int]] = {}

    def reaches(start: int, goal: int) -> bool:
        return start == goal or any(reaches(call.callee, goal) for call in kept if call.caller == start)

    for call in calls:
        joined = models.get(call.caller, {call.caller}) | models.get(call.callee, {call.callee})
        if len(joined) <= LARGEST_MODEL and not reaches(call.callee, call.caller):
            kept.append(call)
            models |= dict.fromkeys(joined, joined)
    return kept
