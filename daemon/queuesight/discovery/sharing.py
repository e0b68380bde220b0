"""Place each service, and see that no two of them claim the same CPU."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from queuesight.discovery.inventory import Inventory
from queuesight.discovery.placement import Placement, place
from queuesight.discovery.pods import workload_of
from queuesight.discovery.remarks import Remarks
from queuesight.discovery.units import Unit
from queuesight.sources.prometheus.promql import among

SHARED_GROUP = "they share a group of process-exporter, whose CPU is left out; give each a group of its job's name"


def share_out(units: Sequence[Unit], inventory: Inventory, remarks: Remarks) -> Iterator[tuple[Unit, Placement]]:
    placed = [(unit, place(unit, inventory)) for unit in units]
    claims = Counter(where.group for _, where in placed)
    hosts = {host for unit in units if not unit.family.convention.store for host in unit.hosts}
    by_pods = defaultdict(list)
    for unit, where in placed:
        if unit.family.convention.remote and where.containers:
            by_pods[unit.family, where.containers[0].namespace, where.containers[0].pod, *unit.site.values()].append(
                (unit, where)
            )
        elif where.group and claims[where.group] > 1:
            remarks.warn(unit.name, SHARED_GROUP)
            yield unit, replace(where, group=None, busy=None, one_core="", processes=1)
        elif unit.family.convention.store and where.whole_hosts and hosts & unit.hosts:
            yield unit, replace(where, on_hosts=False, cores=None)  # that CPU is the application's too
        else:
            yield unit, where
    for (unit, where), *others in by_pods.values():
        yield _merged([unit, *(other for other, _ in others)], where) if others else unit, where


def _merged(units: Sequence[Unit], where: Placement) -> Unit:
    """A proxy may have a service for each of its routes to one workload."""
    *places, naming = units[0].identity
    return Unit(
        workload_of(where.containers[0].pod),
        {label: units[0].identity[label] for label in places},
        tuple(target for unit in units for target in unit.targets),
        (among(naming, (unit.identity[naming] for unit in units)),),
    )
