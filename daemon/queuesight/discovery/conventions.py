"""The metric names that are recognised, and the PromQL for each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from queuesight.sources.prometheus.client import literal


class Convention(NamedTuple):
    """A family of request durations."""

    metric: str  # less _count and _sum
    scale: float = 1.0  # to seconds
    identity: tuple[str, str] = ("namespace", "job")  # the labels that tell services apart
    always: str = ""  # a matcher for every query


CONVENTIONS = (
    Convention("http_request_duration_seconds"),
    Convention("http_server_request_duration_seconds"),  # OpenTelemetry
    Convention("http_server_requests_seconds"),  # Micrometer
    # Both ends of a call report it.
    Convention(
        "istio_request_duration_milliseconds",
        1e-3,
        ("destination_workload_namespace", "destination_workload"),
        'reporter="destination"',
    ),
)
# The Prometheus operator also sets `endpoint`, to the name of a port, so that comes last.
ROUTE_LABELS = ("http_route", "route", "handler", "uri", "path", "view", "url", "request_operation", "endpoint")
SERVICE_GRAPH = "traces_service_graph_request_total"
CPU_METRICS = CONTAINER_CPU, PROCESS_CPU, NODE_CPU = (
    "container_cpu_usage_seconds_total",
    "process_cpu_seconds_total",
    "node_cpu_seconds_total",
)
# cAdvisor also reports each pod's total, with no container name, and the sandbox, as POD.
_CONTAINERS = 'container!="",container!="POD"'
_HOST = '"host", "$1", "instance", "(.*?)(:[0-9]+)?"'


def select(metric: str, *matchers: str) -> str:
    inside = ",".join(filter(None, matchers))
    return f"{metric}{{{inside}}}" if inside else metric


def equal(labels: Mapping[str, str]) -> str:
    return ",".join(f"{name}={literal(value)}" for name, value in labels.items())


@dataclass(frozen=True)
class Scope:
    """The series of one service, or of a whole fleet, whose members are told apart by `each`."""

    convention: Convention
    matcher: str = ""
    each: tuple[str, ...] = ()

    def total(self, inner: str, operator: str = "sum") -> str:
        return f"{operator} by ({', '.join(self.each)}) ({inner})" if self.each else f"{operator}({inner})"

    def series(self, suffix: str = "count", *matchers: str) -> str:
        return select(f"{self.convention.metric}_{suffix}", self.convention.always, self.matcher, *matchers)

    def rate(self, *matchers: str) -> str:
        return self.total(f"rate({self.series('count', *matchers)}[$window])")

    def latency(self, *matchers: str) -> str:
        seconds = self.total(f"rate({self.series('sum', *matchers)}[$window])")
        mean = f"{seconds} / {self.rate(*matchers)}"
        return mean if self.convention.scale == 1 else f"{mean} / {1 / self.convention.scale:g}"

    def buckets(self, *matchers: str) -> str:
        return f"sum by ({', '.join((*self.each, 'le'))}) (rate({self.series('bucket', *matchers)}[$window]))"

    def quantile(self, share: float, *matchers: str) -> str:
        """Of a summary. Its instances' quantiles can't be merged, so their mean stands in. An idle one is NaN."""
        series = select(
            self.convention.metric, self.convention.always, self.matcher, *matchers, f'quantile="{share:g}"'
        )
        return self.total(f"{series} >= 0", "avg")

    def replicas(self) -> str:
        return self.total(f"group by ({', '.join((*self.each, 'instance'))}) ({self.series()})", "count")

    def _joined(self, inner: str, on: tuple[str, ...], ours: str) -> str:
        """`inner`, which has one series for each `on`, where this scope has a series too."""
        kept = ", ".join(dict.fromkeys((*on, *self.each)))
        return f"{inner} * on ({', '.join(on)}) group_right () group by ({kept}) ({ours})"

    def _of_pods(self, inner: str) -> str:
        return self._joined(f"sum by (namespace, pod) ({inner})", ("namespace", "pod"), self.series())

    def _of_hosts(self, operator: str, inner: str) -> str:
        return self._joined(
            f"{operator} by (host) (label_replace({inner}, {_HOST}))",
            ("host",),
            f"label_replace({self.series()}, {_HOST})",
        )

    def cpu(self, workload: Mapping[str, str]) -> dict[str, str]:
        """Queries for busy cores, by the metric they use, best first. `workload` names one service, if this is one."""
        containers = f"rate({select(CONTAINER_CPU, _CONTAINERS)}[$window])"
        queries = {CONTAINER_CPU: self.total(self._of_pods(containers))}
        if "job" in self.convention.identity:  # an Istio proxy's own process is not the service
            queries[PROCESS_CPU] = self.total(f"rate({select(PROCESS_CPU, self.matcher)}[$window])")
        if workload:
            queries[f"{CONTAINER_CPU} of the pods named after it"] = (
                f"sum(rate({select(CONTAINER_CPU, _CONTAINERS, _pods(workload))}[$window]))"
            )
        working = select(NODE_CPU, 'mode!~"idle|iowait|steal"')
        return queries | {NODE_CPU: self.total(self._of_hosts("sum", f"rate({working}[$window])"))}

    def cores(self, workload: Mapping[str, str]) -> dict[str, str]:
        """Queries for the cores of one replica, by where the figure comes from, best first."""
        queries = {source: self.total(self._of_pods(limit), "avg") for source, limit in _limits("").items()}
        for source, limit in _limits(_pods(workload)).items() if workload else ():
            queries[f"{source}, by pod name"] = f"avg(sum by (pod) ({limit}))"
        if "job" in self.convention.identity:
            for metric in ("system_cpu_count", "jvm_cpu_count", "go_sched_gomaxprocs_threads"):
                queries[metric] = self.total(select(metric, self.matcher), "avg")
        return queries | {
            "its host's CPUs": self.total(self._of_hosts("count", select(NODE_CPU, 'mode="idle"')), "avg")
        }


def is_limit(source: str) -> bool:
    """Is this source of `cores` a container's limit, and so a quota?"""
    return source.startswith(tuple(_limits("")))


def _limits(pods: str) -> dict[str, str]:
    quota, period = (select(f"container_spec_cpu_{part}", _CONTAINERS, pods) for part in ("quota", "period"))
    limit = select("kube_pod_container_resource_limits", 'resource="cpu"', pods)
    return {"its CPU limit": limit, "its CPU quota": f"{quota} / {period}"}


def _pods(workload: Mapping[str, str]) -> str:
    """A matcher for the pods of a Deployment, StatefulSet or DaemonSet of this name."""
    pattern = escaped(workload["name"]) + "-([a-z0-9]+-[a-z0-9]{5}|[a-z0-9]{5}|[0-9]+)"
    return ",".join(
        filter(
            None,
            [equal({"namespace": workload["namespace"]}) * bool(workload["namespace"]), f"pod=~{literal(pattern)}"],
        )
    )


def escaped(text: str) -> str:
    """`text` as a regular expression that matches only itself."""
    return "".join(f"\\{character}" if character in r"\.+*?()|[]{}^$" else character for character in text)
