"""Many services of one kind share their queries, as a fleet."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from queuesight.discovery.pods import workload_of
from queuesight.discovery.scope import Scope
from queuesight.discovery.tier import Service
from queuesight.sources.prometheus.promql import among, equal

LARGE_FLEET = 20  # services of one kind; more become one `each`


def arranged(services: Sequence[Service], skipped: Sequence[Service]) -> Iterator[tuple[Scope, list[Service]]]:
    """Each fleet, and each other service alone. The queries of a fleet must leave out what was `skipped`."""
    kinds: dict[object, list[Service]] = defaultdict(list)
    for service in services:
        kinds[_kind(service)].append(service)
    alone, open_to_newcomers = [], set()
    for members in sorted(kinds.values(), key=len, reverse=True):
        family, (*_, naming) = members[0].unit.family, members[0].unit.identity or [""]
        ours = {id(service) for service in members}
        others = (
            [
                service.unit
                for service in (*services, *skipped)
                if service.unit.family == family and id(service) not in ours
            ]
            if len(members) > LARGE_FLEET
            else []
        )
        taken = {name for unit in others for name in unit.values(naming)}
        fleet = [service for service in members if service.unit.identity.get(naming) not in taken]
        if len(fleet) <= LARGE_FLEET:
            alone += members
            continue
        alone += [service for service in members if service.unit.identity.get(naming) in taken]
        # One fleet of a family takes in the services that appear later.
        if family in open_to_newcomers:
            matcher = among(naming, (service.unit.identity[naming] for service in fleet))
        else:
            matcher = among(naming, taken | {"", "unknown"}, negated=True)
        open_to_newcomers.add(family)
        identity = fleet[0].unit.identity
        fixed = {name: value for name, value in identity.items() if name.endswith("job") and name != naming}
        each = tuple(name for name in identity if name not in fixed)
        yield replace(fleet[0].scope, matchers=(*equal(fixed), matcher), each=each), fleet
    yield from ((service.scope, [service]) for service in alone)


def _kind(service: Service) -> object:
    unit, placement, scope = service.unit, service.placement, service.scope
    *places, naming = unit.identity or [""]
    in_doubt = scope.scale == 1 and unit.latency >= 1  # its unit, or its streams, need a close look
    named_after_it = placement.suffix is None or (
        bool(placement.namespace_label) and workload_of(placement.containers[0].pod) == unit.identity.get(naming)
    )
    if not naming or in_doubt or not named_after_it or scope.matchers != unit.matchers or unit.by_pod:
        return id(service)
    jobs = tuple(unit.identity[name] for name in places if name.endswith("job"))
    return unit.family, tuple(unit.identity), jobs, unit.replica_label, scope.copies, placement, service.window
