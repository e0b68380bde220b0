"""The PromQL for a service's CPU, replicas and limit. Each takes the highest of whatever copies a series has."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from queuesight.discovery.inventory import GROUP_CPU, HOST, NODE_CPU, PERIOD, QUOTA, PodMetric
from queuesight.discovery.placement import Placement
from queuesight.discovery.pods import named_like, not_cron_jobs
from queuesight.discovery.scope import Scope
from queuesight.discovery.units import Unit
from queuesight.sources.prometheus.labels import SIDECARS
from queuesight.sources.prometheus.promql import Selector, aggregate, among, equal, literal, relabelled


@dataclass(frozen=True)
class CpuQueries:
    scope: Scope
    unit: Unit  # of a fleet, any member
    placements: Sequence[Placement]  # of all members, and equal
    containers: PodMetric
    lately: float | None = None  # seconds within which a living replica's pushed series grow

    @property
    def where(self) -> Placement:
        return self.placements[0]

    def busy(self) -> str | None:
        if self.where.process:
            return self._of_processes()
        if self.where.pod_label:
            return self.scope.total(self._of_serving_pods(self._pod_cpu()))
        if self.where.in_pods:
            return self._of_named_pods()
        if group := self.where.group:
            rates = f"rate({Selector(GROUP_CPU).where(*equal({'groupname': group.name}))}[$window])"
            return self.scope.total(
                self._of_hosts("sum", aggregate("max", (*self.unit.site, "instance", "mode"), rates))
            )
        if self.where.on_hosts:
            working = Selector(NODE_CPU, ('mode!~"idle|iowait|steal"',))
            cores = aggregate("max", (*self.unit.site, "instance", "cpu", "mode"), f"rate({working}[$window])")
            return self.scope.total(self._of_hosts("sum", cores))
        return None

    def replicas(self) -> str | None:
        convention, scope = self.scope.family.convention, self.scope
        if label := self.where.pod_label or self.unit.replica_label:
            return scope.replicas(label, self.lately)
        if self.where.in_pods:
            return scope.total(self._named(self._ready(self._pods(self.containers, "{}"))), operator="count")
        if convention.replicas:
            return scope.total(f"{Selector(convention.replicas, scope.matchers)} > 0", operator="max")
        return None

    def quota(self) -> str | None:
        if (metric := self.where.limit) is None:
            return None
        limits = self._pods(metric, "{}")
        if metric.selector == QUOTA:
            limits = f"({limits} / {limits.replace(QUOTA.metric, PERIOD.metric)} > 0)"
        return self._mean_of_running(limits)

    def throttled(self) -> str | None:
        """The share of all periods, of which there are ten a second. cAdvisor's own count leaves out the idle ones."""
        if (metric := self.where.throttled) is None:
            return None
        return f"{self._mean_of_running(self._pods(metric, 'rate({}[$window])'))} / 10"

    def unscraped(self) -> str | None:
        if not self.where.scraped:
            return None
        down = self.scope.total(f"1 - {Selector('up', self.scope.matchers)}")
        return f"{down} and {self.scope.zero()}" if self.scope.each else down  # not every target is of the fleet

    def _mean_of_running(self, pods: str) -> str:
        """An evicted or pending pod has a limit too."""
        if self.where.pod_label:
            return self.scope.total(self._of_serving_pods(pods), operator="avg")
        running = f"({pods} and {self._ready(self._pods(self.containers, '{}'))})"
        return self.scope.total(self._named(running), operator="avg")

    def cores(self) -> str | None:
        """By the runtime, or else the host."""
        if self.where.cpu_count:
            return self.scope.total(Selector(self.where.cpu_count, self.scope.matchers), operator="avg")
        if self.where.on_hosts:
            cores = aggregate("group", (*self.unit.site, "instance", "cpu"), Selector(NODE_CPU, ('mode="idle"',)))
            return self.scope.total(self._of_hosts("count", cores), operator="avg")
        return None

    def _of_processes(self) -> str:
        source, scope = self.where.process, self.scope
        assert source is not None
        series = Selector(source.metric, scope.matchers)
        if source.cores:
            cores = f"avg_over_time({series}[$window]) * {Selector(source.cores, scope.matchers)}"
        elif source.plus:
            cores = f"(rate({series}[$window]) + rate({Selector(source.plus, scope.matchers)}[$window]))"
        else:
            cores = f"rate({series}[$window])"
        if self.unit.replica_label:
            on = ", ".join(dict.fromkeys((*scope.each, self.unit.replica_label)))
            cores = f"{cores} and on ({on}) {scope.lately_serving()}"
        return scope.total(scope.once(cores)) + (f" / {source.per_second:g}" if source.per_second != 1 else "")

    def _of_hosts(self, operator: str, cores: str) -> str:
        on = (*self.unit.site, "host") if self.scope.each else ("host",)
        serving = relabelled(self.scope.lately_serving(), "host", "instance", HOST)
        return self._joined(aggregate(operator, on, relabelled(cores, "host", "instance", HOST)), on, serving)

    def _joined(self, inner: str, on: Sequence[str], serving: str) -> str:
        """`inner`, which has one series for each `on`, where `serving` has one too, with the labels of its member."""
        return f"{inner} * on ({', '.join(on)}) group_right () {self.scope.total(serving, *on, operator='group')}"

    @cached_property
    def _pod_key(self) -> tuple[str, ...]:
        """The labels that a pod is known by on both sides of a join."""
        has_namespace = self.where.namespace_label or not self.where.pod_label
        return (*self.where.sites, *(["namespace"] if has_namespace else []), "pod")

    def _pods(self, metric: PodMetric, form: str) -> str:
        """One series for each pod, of the application's container. `form` is what to make of the selector."""
        return aggregate(
            "max", self._pod_key, metric.plain(form.format(metric.selector.where(*self._matchers(metric))))
        )

    def _pod_cpu(self) -> str:
        return self._pods(self.containers, "rate({}[$window])")

    def _matchers(self, metric: PodMetric, *, of_containers: bool = True) -> list[str]:
        where, ours = self.where, [container for placement in self.placements for container in placement.containers]
        if self.scope.each:
            # A member that joins later may call its container anything.
            others = {c.name for placement in self.placements for c in placement.rivals} - {c.name for c in ours}
            sidecars = [] if any(SIDECARS.fullmatch(c.name) for c in ours) else [".*-proxy"]
            pattern = "|".join(["", "POD", *sidecars, *sorted(others)])
            matchers = [f"{metric.label('container')}!~{literal(pattern)}"] if of_containers else []
            return matchers + (not_cron_jobs(metric.label("pod"), where.suffix) if where.suffix else [])
        matchers = equal({name: self.unit.site[name] for name in where.sites})
        matchers.append(among(metric.label("namespace"), (container.namespace for container in ours)))
        matchers += [] if where.pod_label else named_like(metric.label("pod"), {container.pod for container in ours})
        return matchers + (equal({metric.label("container"): ours[0].name}) if of_containers else [])

    def _of_serving_pods(self, pods: str) -> str:
        serving = relabelled(self.scope.lately_serving(), "pod", self.where.pod_label)
        if self.where.namespace_label:
            serving = relabelled(serving, "namespace", self.where.namespace_label)
        return self._joined(pods, self._pod_key, serving)

    def _ready(self, pods: str) -> str:
        if (ready := self.where.ready) is None:
            return pods
        series = ready.plain(ready.selector.where(*self._matchers(ready, of_containers=False)))
        return f"({pods} and on ({', '.join(self._pod_key)}) {series} == 1)"

    def _named(self, pods: str) -> str:
        """In a fleet, each pod gets its member's labels from its own name."""
        if not self.scope.each:
            return pods
        *_, naming = self.unit.identity
        if self.where.namespace_label:
            pods = relabelled(pods, self.where.namespace_label, "namespace")
        pods = relabelled(pods, naming, "pod", f"(.+?){self.where.suffix}")
        return f"({pods} and on ({', '.join(self.scope.each)}) {self.scope.zero()})"

    def _of_named_pods(self) -> str:
        """A name can't tell a pod that serves from one that starts. While there are both, the median pod stands in."""
        scope, pods = self.scope, self._named(self._ready(self._pod_cpu()))
        if not self.unit.replica_label:
            return scope.total(pods)
        serving, median = scope.replicas(self.unit.replica_label), scope.total(f"0.5, {pods}", operator="quantile")
        return f"({scope.total(pods)} and {scope.total(pods, operator='count')} <= {serving}) or {median} * {serving}"
