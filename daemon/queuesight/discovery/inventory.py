"""All that a server knows of CPUs: containers and their limits, processes and their runtimes, hosts."""

import asyncio
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from queuesight.discovery.pods import is_cron_job, workload_of
from queuesight.sources.prometheus.client import Client
from queuesight.sources.prometheus.labels import SITE, LabelSet
from queuesight.sources.prometheus.promql import Selector, aggregate, relabelled

LATELY = "15m"
CONTAINER_CPU, NODE_CPU = "container_cpu_usage_seconds_total", "node_cpu_seconds_total"
LIMITS = Selector("kube_pod_container_resource_limits", ('resource="cpu"',))
QUOTA, PERIOD = Selector("container_spec_cpu_quota"), Selector("container_spec_cpu_period")
THROTTLED = Selector("container_cpu_cfs_throttled_periods_total")
GROUP_CPU, GROUP_PROCESSES, GROUP_THREADS = (
    f"namedprocess_namegroup_{name}" for name in ("cpu_seconds_total", "num_procs", "num_threads")
)
READY = Selector("kube_pod_status_ready", ('condition="true"',))
HOST = "(.*?)(?::[0-9]+)?"
_OF_A_CONTAINER = ("namespace", "pod", "container")


class ProcessCpu(NamedTuple):
    metric: str
    per_second: float = 1.0
    cores: str = ""  # then the metric is a gauge: the share in use of this many cores
    plus: str = ""  # a second counter


PROCESS_CPU = (
    ProcessCpu("process_cpu_seconds_total"),
    ProcessCpu("process_cpu_time_ns_total", 1e9),  # Micrometer
    ProcessCpu("jvm_cpu_time_seconds_total"),  # this and the next three are OpenTelemetry's
    ProcessCpu("process_cpu_time_seconds_total"),
    ProcessCpu("dotnet_process_cpu_time_seconds_total"),
    ProcessCpu("process_runtime_cpython_cpu_time_seconds_total"),
    ProcessCpu("process_cpu_usage", cores="system_cpu_count"),
    ProcessCpu("jvm_cpu_recent_utilization_ratio", cores="jvm_cpu_count"),
    ProcessCpu("process_runtime_jvm_cpu_utilization", cores="process_runtime_jvm_cpu_count"),
)
REDIS_CPU = ProcessCpu("redis_cpu_user_seconds_total", plus="redis_cpu_sys_seconds_total")
GOMAXPROCS = "go_sched_gomaxprocs_threads"
CPU_COUNTS = (GOMAXPROCS, "system_cpu_count", "jvm_cpu_count", "dotnet_process_cpu_count")
ONE_CORE = {"nodejs_version_info": "Node.js", "nodejs_eventloop_lag_seconds": "Node.js", "python_info": "Python"}
ONE_CORE |= {"nodejs_eventloop_utilization_ratio": "Node.js", "nodejs_heap_size_used_bytes": "Node.js"}
ONE_CORE |= {"python_gc_collections_total": "Python", "ruby_rss": "Ruby"}


class ProcessGroup(NamedTuple):
    """As process-exporter has it, on one host."""

    name: str
    host: str
    busy: float
    processes: int
    threads: int

    @property
    def forks(self) -> bool:
        """One process only watches over the others, each of which can use one core."""
        return self.processes > 1 and self.name.startswith(("gunicorn", "uwsgi"))

    @property
    def workers(self) -> int:
        """0 if they have threads of their own, which come and go."""
        return (self.processes - 1) * (self.forks and self.threads < 2 * self.processes - 1)


class Container(NamedTuple):
    site: LabelSet
    namespace: str
    pod: str
    name: str
    value: float


@dataclass(frozen=True)
class PodMetric:
    """A metric of containers. Scraped without honor_labels, its own labels are renamed to `exported_…`."""

    selector: Selector
    renamed: tuple[str, ...]
    by_pod: dict[str, list[Container]] = field(compare=False, repr=False)

    def label(self, name: str) -> str:
        return f"exported_{name}" if name in self.renamed else name

    def plain(self, inner: object) -> str:
        """With the usual names for its labels."""
        for name in self.renamed:
            inner = relabelled(inner, name, f"exported_{name}")
        return str(inner)


@dataclass
class Inventory:
    cpu: PodMetric
    limits: list[PodMetric]
    ready: PodMetric
    pod_at: dict[str, str]  # by IP address
    of_processes: dict[str, list[tuple[LabelSet, float]]]  # by metric; a counter's value is its rate
    host_cores: dict[str, float]
    throttled: PodMetric
    groups: list[ProcessGroup]
    names: Collection[str]  # of all metrics
    by_workload: dict[str, list[Container]] = field(default_factory=lambda: defaultdict(list))
    _indexes: dict[tuple[str, ...], dict[tuple[str, ...], list[tuple[LabelSet, float]]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for pod, containers in self.cpu.by_pod.items():
            self.by_workload[workload_of(pod)] += [] if is_cron_job(pod) else containers

    def process(self, metric: str, identity: LabelSet) -> list[tuple[LabelSet, float]]:
        """The series of a metric that have these labels."""
        key = (metric, *identity)
        if key not in self._indexes:
            self._indexes[key] = defaultdict(list)
            for series in self.of_processes.get(metric, ()):
                self._indexes[key][tuple(series[0].get(name, "") for name in identity)].append(series)
        return self._indexes[key].get(tuple(identity.values()), [])


def host_of(instance: str) -> str:
    return re.sub(f"^{HOST}$", r"\1", instance)


async def take_inventory(client: Client, names: Collection[str]) -> Inventory:
    async def ask(metric: str, query: str) -> list[tuple[dict[str, str], float]]:
        return await client.values(query) if metric in names else []

    async def of_pods(selector: Selector, query: str) -> PodMetric:
        labels = (*SITE, *_OF_A_CONTAINER, *(f"exported_{name}" for name in _OF_A_CONTAINER))
        return _pod_metric(selector, await ask(selector.metric, aggregate("max", labels, query)))

    async def by_group(metric: str, form: str = "{}") -> dict[tuple[str, str], float]:
        reply = await ask(metric, aggregate("sum", ("groupname", "instance"), form.format(metric)))
        return {(labels.get("groupname", ""), host_of(labels.get("instance", ""))): value for labels, value in reply}

    gauges = ["up", *CPU_COUNTS, *ONE_CORE, *(source.metric for source in PROCESS_CPU if source.cores)]
    counters = [*(source.metric for source in PROCESS_CPU), REDIS_CPU.metric, REDIS_CPU.plus]
    queries = {metric: f"rate({metric}[{LATELY}])" for metric in counters} | {gauge: gauge for gauge in gauges}
    busy, processes = await by_group(GROUP_CPU, f"rate({{}}[{LATELY}])"), await by_group(GROUP_PROCESSES)
    threads = await by_group(GROUP_THREADS)
    replies = await asyncio.gather(*(ask(metric, query) for metric, query in queries.items()))
    addresses = await ask("kube_pod_info", 'group by (pod, exported_pod, pod_ip) (kube_pod_info{host_network!="true"})')
    cpus = await ask(NODE_CPU, f'count by (instance) (group by (instance, cpu) ({NODE_CPU}{{mode="idle"}}))')
    return Inventory(
        await of_pods(Selector(CONTAINER_CPU), f"rate({CONTAINER_CPU}[{LATELY}]) and {CONTAINER_CPU}"),
        # What is enforced comes before what is asked for, which a resize may never reach.
        [await of_pods(QUOTA, f"{QUOTA} / {PERIOD} > 0"), await of_pods(LIMITS, str(LIMITS))],
        await of_pods(READY, str(READY)),
        {labels.get("pod_ip", ""): labels.get("exported_pod") or labels.get("pod", "") for labels, _ in addresses},
        {metric: [*reply] for metric, reply in zip(queries, replies, strict=True)},
        {host_of(labels.get("instance", "")): count for labels, count in cpus},
        await of_pods(THROTTLED, str(THROTTLED)),
        [
            ProcessGroup(*key, cores, int(processes.get(key, 1)), int(threads.get(key, 0)))
            for key, cores in busy.items()
        ],
        names,
    )


def _pod_metric(selector: Selector, reply: list[tuple[dict[str, str], float]]) -> PodMetric:
    renamed = tuple(name for name in _OF_A_CONTAINER if any(f"exported_{name}" in labels for labels, _ in reply))
    metric = PodMetric(selector, renamed, {})
    for labels, value in reply:
        namespace, pod, container = (labels.get(metric.label(name), "") for name in _OF_A_CONTAINER)
        # cAdvisor also reports each pod's total, with no container's name, and its sandbox, as POD.
        if pod and (container not in ("", "POD") or selector == READY):
            site = {name: labels[name] for name in SITE if name in labels}
            metric.by_pod.setdefault(pod, []).append(Container(site, namespace, pod, container, value))
    return metric
