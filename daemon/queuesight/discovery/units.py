"""Which of the series of request durations make up one service, where `job` may hold several, or one twice."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from queuesight.discovery.conventions import LINKERD
from queuesight.discovery.families import Family
from queuesight.discovery.inventory import host_of
from queuesight.discovery.pods import application_of, named_like
from queuesight.discovery.remarks import Remarks
from queuesight.sources.prometheus.labels import NAMESPACE, POD, RELAYED_POD, SITE, LabelSet, first_of
from queuesight.sources.prometheus.promql import equal

APPLICATION: tuple[str, ...] = (
    "service_name",
    "k8s_deployment_name",
    "app_kubernetes_io_name",
    "app",
    "k8s_app",
    "application",
)
APPLICATION += ("exported_service", "service", "kubernetes_name", "app_kubernetes_io_instance", "name", "container")
_RELAY = re.compile(r".*(otel|opentelemetry|collector|pushgateway|alloy|grafana-agent|statsd|telegraf).*")
_SHARED_JOB = re.compile(
    rf"(.*/)?(kubernetes|k8s|pods|consul|docker|linkerd|federate|envoy-stats)([-_].*)?|{_RELAY.pattern}"
)

Mark = tuple[object, ...]


class Target(NamedTuple):
    """What one process counts, or one copy of that."""

    family: Family
    labels: LabelSet
    rate: float
    time_spent: float  # a second, in the family's unit
    copy_labels: frozenset[str]  # in which its copies differ from it
    original: int  # the same for a target and its copies


@dataclass(frozen=True)
class Unit:
    """A service."""

    name: str
    identity: LabelSet
    targets: tuple[Target, ...]
    by_pod: tuple[str, ...] = ()  # further matchers, where no label names the service

    @property
    def family(self) -> Family:
        return self.targets[0].family

    @property
    def matchers(self) -> tuple[str, ...]:
        return (*equal(self.identity), *self.by_pod)

    @cached_property
    def originals(self) -> list[Target]:
        return list({target.original: target for target in reversed(self.targets)}.values())

    @property
    def rate(self) -> float:
        return sum(target.rate for target in self.originals)

    @property
    def latency(self) -> float:
        """In the family's unit."""
        return sum(target.time_spent for target in self.originals) / (self.rate or 1.0)

    def values(self, label: str) -> set[str]:
        return {target.labels.get(label, "") for target in self.targets}

    @property
    def hosts(self) -> set[str]:
        return set(map(host_of, self.values("instance")))

    def label_among(self, names: Iterable[str]) -> str:
        """The first of these labels that all its series have."""
        return next((name for name in names if all(target.labels.get(name) for target in self.targets)), "")

    @cached_property
    def relayed(self) -> bool:
        """A collector or a proxy is scraped in its place, so `pod` and `namespace` are that one's."""
        return self.family.convention.remote or _is_relayed([target.labels for target in self.targets], self.name)

    @cached_property
    def namespace_label(self) -> str:
        if self.family.convention.names:
            return self.label_among(self.family.convention.namespaces)
        return self.label_among(NAMESPACE[:2] if self.relayed else NAMESPACE)

    @property
    def namespace(self) -> str:
        """OpenTelemetry, and the Prometheus operator's PodMonitor, put it before the job's name."""
        return min(self.values(self.namespace_label)) or self.name.rpartition("/")[0]

    @property
    def short_name(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def site(self) -> dict[str, str]:
        return {name: value for name, value in self.identity.items() if name in SITE and value}

    @cached_property
    def replica_label(self) -> str:
        """The label that tells its replicas apart, if they can be seen."""
        if self.family.convention.remote:
            return ""
        return self.label_among((*RELAYED_POD, "instance") if self.relayed else (*POD, "instance"))


def _is_relayed(series: Sequence[LabelSet], name: str) -> bool:
    if any(labels.get("exported_job") or labels.get("exported_instance") for labels in series):
        return True
    scraped = {application_of(labels.get("pod", "")) for labels in series}
    return all(_RELAY.fullmatch(pod) for pod in scraped) and not _RELAY.fullmatch(name)


def units_of(targets: Sequence[Target], by: Sequence[str], remarks: Remarks) -> list[Unit]:
    """`targets` are of all families, best first. `by` is the labels that tell services apart, if the user gave any."""
    if by:
        found = list(_by_labels(targets, by, by[-1], remarks))
    else:
        proxied = [target for target in targets if _names_another(target)]
        found = [*_by_job([target for target in targets if not _names_another(target)]), *_by_subject(proxied, remarks)]
    rank = {family: i for i, family in enumerate(dict.fromkeys(target.family for target in targets))}
    found.sort(key=lambda unit: (rank[unit.family], unit.name))
    return _best_of_each(_without_copies(found, remarks), remarks)


def _names_another(target: Target) -> bool:
    """A sidecar whose series lack the workload's name is placed by its pod, as an application is."""
    convention = target.family.convention
    return bool(convention.names) and (convention != LINKERD or bool(first_of(convention.names, target.labels)))


def _grouped(targets: Iterable[Target], names: Sequence[str]) -> Iterator[tuple[dict[str, str], list[Target]]]:
    """A label that only some have is empty in the identity of the others, or their selector would cover all."""
    groups = defaultdict(list)
    for target in targets:
        groups[tuple(target.labels.get(name, "") for name in names)].append(target)
    used = [any(key[i] for key in groups) for i in range(len(names))]
    for key, members in groups.items():
        yield {name: value for name, value, kept in zip(names, key, used, strict=True) if kept}, members


def _each_family(name: str, identity: LabelSet, targets: Sequence[Target], *by_pod: str) -> Iterator[Unit]:
    for family in dict.fromkeys(target.family for target in targets):
        yield Unit(name, identity, tuple(target for target in targets if target.family == family), by_pod)


def _by_labels(targets: Sequence[Target], labels: Sequence[str], naming: str, remarks: Remarks) -> Iterator[Unit]:
    for identity, members in _grouped(targets, labels):
        name = identity.get(naming, "")
        if name in ("", "unknown") or name.endswith("@internal"):
            remarks.skip(members[0].family.metric, f"some of its series name no service in `{naming}`")
        else:
            yield from _each_family(name, identity, members)


def _places(targets: Collection[Target], namespaces: Sequence[str]) -> list[str]:
    """The labels for where these targets run, less any that only tell copies apart."""
    present = {name for target in targets for name in target.labels}
    present -= {name for target in targets for name in target.copy_labels}
    return [name for name in SITE if name in present] + [name for name in namespaces if name in present][:1]


def _by_subject(targets: Sequence[Target], remarks: Remarks) -> Iterator[Unit]:
    for family in dict.fromkeys(target.family for target in targets):
        convention, members = family.convention, [target for target in targets if target.family == family]
        usual = next((n for n in convention.names if any(n in t.labels for t in members)), convention.names[0])
        # Linkerd has a label for each kind of workload.
        namings = [first_of(convention.names, t.labels) if convention == LINKERD else usual for t in members]
        for naming in dict.fromkeys(namings):
            alike = [target for target, own in zip(members, namings, strict=True) if own == naming]
            # A backend's name means something only to its own proxy.
            labels = [*_places(alike, convention.namespaces), *(["job"] if convention.counter else []), naming]
            yield from _by_labels(alike, labels, naming, remarks)


def _by_job(targets: Sequence[Target]) -> Iterator[Unit]:
    for _, of_job in _grouped(targets, ["job"]):
        relayed = any("exported_job" in target.labels for target in of_job)
        labels = [*_places(of_job, NAMESPACE[:2] if relayed else NAMESPACE), "job", "exported_job"]
        for identity, members in _grouped(of_job, labels):
            job = identity.get("exported_job") or identity.get("job") or members[0].family.metric.split("_")[0]
            yield from _applications(job, identity, members)


def _applications(job: str, identity: LabelSet, targets: Sequence[Target]) -> Iterator[Unit]:
    """A job is one service, unless its pods or its labels show that it holds several."""
    series, copy_labels = [target.labels for target in targets], {n for target in targets for n in target.copy_labels}
    pod_label = first_of(RELAYED_POD[:2] if _is_relayed(series, "") else (*RELAYED_POD[:2], *POD[3:]), series[0])
    of_pod = [application_of(labels.get(pod_label, "")) for labels in series]
    applications = {name for name, labels in zip(of_pod, series, strict=True) if name != labels.get(pod_label, "")}
    shared = bool(_SHARED_JOB.fullmatch(job)) or job.startswith("unknown_service")
    several = len(applications) > 1 and not all(job.rpartition("/")[2] in name for name in applications)

    for label in (name for name in APPLICATION if name not in copy_labels):
        values = [labels.get(label, "") for labels in series]
        # Where pods have names, the label must divide the series just as those do.
        agrees = not applications or len({*values}) == len({*of_pod}) == len({*zip(values, of_pod, strict=True)})
        names_them = all(values) and (label != "container" or values == of_pod)
        if (
            names_them
            and agrees
            and (shared or several or (len({*values}) > 1 and not applications and label != "name"))
        ):
            for more, members in _grouped(targets, [label]):
                yield from _each_family(more[label], {**identity, **more}, members)
            return
    if not (several or (shared and applications)) or not all(of_pod):
        yield from _each_family(job, identity, targets)
        return
    for name in sorted({*of_pod}):
        members = [target for target, application in zip(targets, of_pod, strict=True) if application == name]
        yield from _each_family(name, identity, members, *named_like(pod_label, {t.labels[pod_label] for t in members}))


def _without_copies(units: Sequence[Unit], remarks: Remarks) -> list[Unit]:
    """Two jobs may scrape the same pods."""
    owners: dict[int, Unit] = {}
    dropped = set()
    for unit in sorted(
        units, key=lambda u: (-len(u.originals), bool(_SHARED_JOB.fullmatch(u.identity.get("job", ""))))
    ):
        if all(target.original in owners for target in unit.targets):
            job = owners[unit.targets[0].original].identity.get("job", "")
            remarks.skip(f"{unit.name} in job {unit.identity.get('job', '')}", f"job {job} has the same requests")
            dropped.add(id(unit))
        else:
            owners |= {target.original: unit for target in unit.targets}
    return [unit for unit in units if id(unit) not in dropped]


def _best_of_each(units: Sequence[Unit], remarks: Remarks) -> list[Unit]:
    """Where several families describe one service, the first, unless it sees only a small part of the requests."""
    kept: dict[int, Unit] = {}
    owners: dict[Mark, int] = {}
    for i, unit in enumerate(sorted(units, key=lambda unit: unit.family.convention.beside)):
        same, known_as = _marks(unit)
        marks = same + known_as if unit.family.convention.beside else same
        rivals = (owners[mark] for mark in marks if mark in owners)
        place = next((rival for rival in rivals if kept[rival].family != unit.family), i)
        if place != i:
            better = (
                not (unit.family.convention.beside or unit.family.convention.store) and unit.rate > 5 * kept[place].rate
            )
            kept[place], unused = (unit, kept[place]) if better else (kept[place], unit)
            if not unused.family.convention.store:
                remarks.skip(f"{unused.family.metric} of {unused.name}", f"{kept[place].family.metric} is used for it")
        kept.setdefault(place, unit)
        for mark in same + known_as:
            owners.setdefault(mark, place)
    return list(kept.values())


def _marks(unit: Unit) -> tuple[list[Mark], list[Mark]]:
    """What a service shares with itself under another family, and with a proxy's view of it."""
    place, replicas = (*unit.site.values(), unit.namespace), unit.values(unit.replica_label)
    pods = replicas if unit.replica_label in POD else set()
    known_as = {unit.short_name, *pods, *map(application_of, pods)}
    store = unit.family.convention.store and unit.family.convention.stack  # may be scraped in an application's job
    return [(unit.matchers, replica, store) for replica in replicas], [(*place, name) for name in known_as]
