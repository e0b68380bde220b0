"""Where a service runs: its pods and its container, or its processes, or its hosts; and how many cores it may use."""

import re
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from queuesight.discovery.inventory import (
    CPU_COUNTS,
    ONE_CORE,
    PROCESS_CPU,
    REDIS_CPU,
    Container,
    Inventory,
    PodMetric,
    ProcessCpu,
    ProcessGroup,
    host_of,
)
from queuesight.discovery.pods import application_of, suffix_of, workload_of
from queuesight.discovery.units import APPLICATION, Unit
from queuesight.sources.prometheus.labels import POD, RELAYED_POD, SIDECARS

RIVAL = 0.1  # a container with this share of the busiest one's CPU may be the application
ANY_SERVER = "(gunicorn|uwsgi|uvicorn|python|node|java|puma|ruby|php-fpm|dotnet).*"


@dataclass(frozen=True)
class Placement:
    """Services whose placements are equal can share their queries."""

    pod_label: str = ""  # of the requests, which names their pod
    suffix: str | None = None  # or else the pods are found by name, and this follows the workload's
    namespace_label: str = ""
    sites: tuple[str, ...] = ()  # labels that both the requests and the containers have
    process: ProcessCpu | None = None
    group: ProcessGroup | None = None  # on one of its hosts
    on_hosts: bool = False
    scraped: bool = False  # `up` has its labels
    throttled: PodMetric | None = None
    limit: PodMetric | None = None
    ready: PodMetric | None = None
    cpu_count: str = ""  # the runtime's metric for it
    one_core: str = ""  # the runtime, if each of its processes can use only one
    processes: int = 1  # in a replica

    containers: tuple[Container, ...] = field(default=(), compare=False)  # the application's, one for each pod
    rivals: tuple[Container, ...] = field(default=(), compare=False)  # the others in those pods
    sure: bool = field(default=True, compare=False)  # of which is the application's
    busy: float | None = field(default=None, compare=False)  # cores, over all replicas
    cores: float | None = field(default=None, compare=False)  # by the runtime or the host
    quota: float | None = field(default=None, compare=False)

    @property
    def in_pods(self) -> bool:
        return bool(self.pod_label) or self.suffix is not None

    @property
    def whole_hosts(self) -> bool:
        return self.on_hosts and not self.process and not self.group


def place(unit: Unit, inventory: Inventory) -> Placement:
    found = _by_label(unit, inventory) or _by_name(unit, inventory) or Placement()
    if found.in_pods:
        found = with_container(found, _application(unit, found.rivals), inventory)
    own = not unit.family.convention.names  # a proxy's process is not the service
    found = _with_runtime(unit, inventory, found) if own else found
    if own and not unit.relayed:
        found = replace(found, scraped=bool(inventory.process("up", unit.identity)))
        found = found if found.in_pods else _with_group(unit, inventory, found)
    hosts = unit.hosts
    if not found.in_pods and not unit.relayed and hosts <= inventory.host_cores.keys():
        cores = found.cores or statistics.median(inventory.host_cores[host] for host in hosts)
        return replace(found, on_hosts=True, cores=cores)
    return found


def _with_group(unit: Unit, inventory: Inventory, found: Placement) -> Placement:
    """The one that has its name, or else the only one of its kind. Behind a master, a worker's own CPU is a part."""
    hosts = unit.hosts
    near = [group for group in inventory.groups if group.host in hosts]
    kind = unit.family.convention.processes or ANY_SERVER
    for pattern in (re.escape(unit.short_name), kind):
        groups = [group for group in near if re.fullmatch(pattern, group.name)]
        if len({group.name for group in groups}) == 1 and (
            not found.process or (groups[0].forks and found.one_core == "Python")
        ):
            group, busy = groups[0], sum(group.busy for group in groups)
            if group.forks:
                found = replace(found, one_core="Python", processes=group.processes - 1)
            return replace(found, group=group, busy=busy, process=None)
    return found


def _near(unit: Unit, containers: Iterable[Container], namespace: str) -> list[Container]:
    site = unit.site
    return [
        container
        for container in containers
        if namespace in ("", container.namespace)
        and all(site.get(n, value) == value for n, value in container.site.items())
    ]


def _in(unit: Unit, containers: list[Container]) -> Placement:
    sites = tuple(name for name in unit.site if name in containers[0].site)
    return Placement(namespace_label=unit.namespace_label, sites=sites, rivals=tuple(containers))


def _by_label(unit: Unit, inventory: Inventory) -> Placement | None:
    if unit.family.convention.remote:
        return None
    for label in (*(RELAYED_POD if unit.relayed else POD), "instance", "host_name", "service_instance_id"):
        pods = unit.values(label)
        containers = [container for pod in pods for container in inventory.cpu.by_pod.get(pod, ())]
        containers = _near(unit, containers, min(unit.values(unit.namespace_label)))
        if unit.family.convention.store and all(SIDECARS.fullmatch(container.name) for container in containers):
            continue  # the exporter has a pod of its own
        if 2 * len({container.pod for container in containers}) >= len(pods):
            return replace(_in(unit, containers), pod_label=label)
    return None


def _by_name(unit: Unit, inventory: Inventory) -> Placement | None:
    for name, namespace in _workloads(unit, inventory):
        containers = _near(unit, inventory.by_workload.get(name, ()), namespace)
        if len({(container.namespace, *container.site.values()) for container in containers}) == 1:
            suffix = suffix_of({container.pod for container in containers})
            containers = [container for container in containers if suffix_of([container.pod]) == suffix]
            ready = inventory.ready if containers[0].pod in inventory.ready.by_pod else None
            return replace(_in(unit, containers), suffix=suffix, ready=ready)
    return None


def _workloads(unit: Unit, inventory: Inventory) -> Iterator[tuple[str, str]]:
    """The names and namespaces that the service's workload may have, likeliest first."""
    labelled = min(unit.values(unit.namespace_label))
    if unit.family.convention.store:
        yield re.sub(r"^prometheus-|[-_](exporter|metrics)$", "", unit.short_name), labelled
        return
    if not unit.family.convention.remote:
        at_addresses = (inventory.pod_at.get(host_of(instance)) for instance in unit.values("instance"))
        for name, _ in Counter(workload_of(pod) for pod in at_addresses if pod).most_common(0 if unit.relayed else 1):
            yield name, labelled
    yield from ((unit.short_name, unit.namespace), (unit.short_name, labelled))
    # Traefik's name for a service in Kubernetes is NAMESPACE-NAME-PORT@PROVIDER.
    words = unit.name.partition("@kubernetes")[0].split("-") if "@kubernetes" in unit.name else []
    for end in range(len(words), 1, -1):
        yield from (("-".join(words[start:end]), "-".join(words[:start])) for start in range(1, end))


def _application(unit: Unit, containers: tuple[Container, ...]) -> str | None:
    """The name of the application's container, or None if only its CPU's response to load can tell."""
    cpu = {name: sum(c.value for c in containers if c.name == name) for name in sorted({c.name for c in containers})}
    scraped = set() if unit.relayed or unit.family.convention.names else unit.values("container")
    names = {unit.short_name, application_of(containers[0].pod), *(unit.identity.get(label) for label in APPLICATION)}
    likely = [name for name in cpu if not SIDECARS.fullmatch(name) or name in names] or list(cpu)
    if unit.family.convention.stack == "Envoy":
        likely = [name for name in cpu if name in scraped and name != "istio-proxy"] or likely
    for wanted in (scraped, names):
        if named := [name for name in likely if name in wanted]:
            return named[0]
    busiest, *others = sorted(likely, key=lambda name: -cpu[name])
    return None if any(cpu[name] > RIVAL * cpu[busiest] for name in others) else busiest


def with_container(found: Placement, name: str | None, inventory: Inventory) -> Placement:
    """With no name the busiest is taken, for now."""
    everything = (*found.containers, *found.rivals)
    chosen = name or max(everything, key=lambda container: container.value).name
    ours = tuple(container for container in everything if container.name == chosen)
    found = replace(found, containers=ours, rivals=tuple(c for c in everything if c.name != chosen), sure=bool(name))
    found = replace(found, busy=sum(container.value for container in ours), limit=None, quota=None)
    throttled = inventory.throttled if ours[0].pod in inventory.throttled.by_pod else None
    for metric in inventory.limits:
        limits = [
            limit.value
            for container in ours
            for limit in metric.by_pod.get(container.pod, ())
            if (limit.namespace, limit.name) == (container.namespace, chosen)
            and all(container.site.get(label, value) == value for label, value in limit.site.items())
        ]
        if limits and max(limits) > 0:
            return replace(found, limit=metric, quota=statistics.median(limits), throttled=throttled)
    return found


def _with_runtime(unit: Unit, inventory: Inventory, found: Placement) -> Placement:
    replicas = unit.values(unit.replica_label)

    def values(metric: str) -> list[float]:
        series = inventory.process(metric, unit.identity)
        return [value for labels, value in series if labels.get(unit.replica_label, "") in replicas]

    copies = len(unit.targets) / len(unit.originals)
    if unit.family.convention.store:  # the process that is scraped is only its exporter
        if not values(REDIS_CPU.metric):
            return found
        busy = sum(values(REDIS_CPU.metric) + values(REDIS_CPU.plus)) / copies
        return replace(found, process=REDIS_CPU, busy=busy, one_core="Redis")
    # A process's own figure needs no guess at which pods serve.
    for source in PROCESS_CPU if not found.pod_label else ():
        if values(source.metric) and (not source.cores or values(source.cores)):
            size = statistics.median(values(source.cores)) if source.cores else 1 / source.per_second
            found = replace(found, process=source, busy=sum(values(source.metric)) * size / copies)
            break
    if count := next((metric for metric in CPU_COUNTS if values(metric)), ""):
        found = replace(found, cpu_count=count, cores=statistics.median(values(count)))
    runtime = next((name for metric, name in ONE_CORE.items() if values(metric)), "")
    processes = {
        tuple(t.labels.get(n) for n in (unit.replica_label, "instance", "pid", "worker")) for t in unit.originals
    }
    return replace(found, one_core=runtime, processes=max(len(processes) // len(replicas), 1) if runtime else 1)
