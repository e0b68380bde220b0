"""`/metrics`, made anew from what each member last published, so that whatever is stale or gone vanishes from it.

The text is written here, from templates that the members of a fleet share. prometheus_client, which gives the process's
own metrics, would build and check an object for every sample at every scrape, and a large fleet has a million.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from pydantic_core import to_json

from queuesight import __version__
from queuesight.diagnosis.condition import CONDITIONS
from queuesight.model.network import PERCENTILES, Network
from queuesight.monitor.report import Report
from queuesight.monitor.service import Service
from queuesight.runtime.engine import Engine
from queuesight.runtime.member import Member
from queuesight.web.families import FAMILIES

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MOST_SUSPECTS = 5
_OWN_LABELS = {"service", "le", "quantile"} | {label for family in FAMILIES.values() for label in family.labels}
_PARAMETERS = {
    "demand": "demand_seconds",
    "delay": "delay_seconds",
    "think": "think_seconds",
    "background": "background_cores",
}
_PREDICTED = {
    "latency": "predicted_latency_seconds",
    "throughput": "predicted_throughput",
    "utilization": "predicted_utilization_ratio",
}
_COMMON = "\0"  # where a member's own labels go; no name can hold it

Series = tuple[str, tuple[str, ...]]  # a family, and the values of its labels
Sample = tuple[str, tuple[str, ...], float]
Naming = Callable[[Network, str, str], Series | None]  # from the key of a value, and what the group has in common
Group = tuple[Naming, str, Iterable[str], list[float]]  # with the keys, and the values
Lines = dict[str, bytes]  # by family


def _pairs(names: Iterable[str], values: Iterable[str]) -> str:
    escaped = (value.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n") for value in values)
    return ",".join(f'{name}="{value}"' for name, value in zip(names, escaped, strict=True))


def _line(family: str, values: tuple[str, ...], value: object, common: str) -> str:
    labels = ",".join(filter(None, [common, _pairs(FAMILIES[family].labels, values)]))
    return f"queuesight_{family}{{{labels}}} {value}\n" if labels else f"queuesight_{family} {value}\n"


def _digits(values: list[float]) -> list[str]:
    """Exact, like `repr`, which would take half of a scrape's time."""
    return to_json(values, fallback=float).decode()[1:-1].replace("Infinity", "Inf").split(",")


def _labelled(_: Network, key: str, family: str) -> Series:
    return family, (key,)


def _bare(_: Network, family: str, __: str) -> Series:
    return family, ()


def _parameter(network: Network, address: str, _: str) -> Series | None:
    if address not in network.slots:
        return None
    name, quantity = network.slots[address][:2]
    if quantity != "calls":
        return _PARAMETERS[quantity], (name,)
    return "sends" if address.startswith(f"{name}.sends.") else "calls", (name, network.callee_of(address))


def _predicted(_: Network, address: str, horizon: str) -> Series | None:
    name, _dot, quantity = address.rpartition(".")
    if quantity in PERCENTILES:
        return "predicted_tail_latency_seconds", (name, quantity, horizon)
    return (_PREDICTED[quantity], (name, horizon)) if quantity in _PREDICTED else None


def _replicas(_: Network, processor: str, horizon: str) -> Series:
    return "replicas_needed", (processor, horizon)


def _latency(_: Network, address: str, family: str) -> Series | None:
    """`family` has a gap for the `tail_` of a percentile."""
    name, _dot, quantity = address.rpartition(".")
    if quantity in PERCENTILES:
        return family.format("tail_"), (name, quantity)
    return (family.format(""), (name,)) if quantity == "latency" and "{}" in family else None


def _groups(report: Report, objectives: Mapping[str, float]) -> Iterator[Group]:
    parameters, subjects = report.parameters.values(), report.parameters | report.drift_ratios
    suspects = report.suspects[:MOST_SUSPECTS]
    yield _parameter, "", report.parameters, [p.value for p in parameters]
    yield _labelled, "parameter_relative_error", report.parameters, [p.relative_error for p in parameters]
    yield _labelled, "parameter_identifiable", report.parameters, [int(p.identifiable) for p in parameters]
    yield _labelled, "drift", subjects, [int(subject in report.drift) for subject in subjects]
    ratios = {
        "mpard_ratio": report.mpard,
        "headroom_ratio": report.headroom,
        "headroom_low_ratio": report.headroom_low,
        "headroom_high_ratio": report.headroom_high,
        "highest_load_ratio": report.highest_load,
        "model_trusted": int(report.trusted),
        "last_window_timestamp_seconds": report.time,
    }
    mappings: list[tuple[Naming, str, Mapping[str, float]]] = [
        (_labelled, "condition", {condition: int(condition == report.condition) for condition in CONDITIONS}),
        (_labelled, "suspect_rank", {s.subject: rank for rank, s in enumerate(suspects, 1)}),
        (_labelled, "suspect_ratio", {s.subject: s.ratio for s in suspects}),
        (_labelled, "suspect_seconds", {s.subject: s.seconds for s in suspects if s.seconds is not None}),
        (_labelled, "drift_ratio", report.drift_ratios),
        (_labelled, "drift_detectable_ratio", report.drift_detectable),
        (_labelled, "mode_probability", report.modes),
        (_labelled, "bottleneck", {report.bottleneck: 1} if report.bottleneck else {}),
        (_latency, "measured_{}latency_seconds", report.measured),
        (_latency, "{}latency_objective_seconds", objectives),
        (_bare, "", {family: ratio for family, ratio in ratios.items() if ratio is not None}),
    ]
    for label, horizon in report.horizons.items():
        mappings += [(_predicted, label, horizon.predicted), (_replicas, label, horizon.replicas or {})]
    yield from ((naming, shared, values, list(values.values())) for naming, shared, values in mappings)
    yield _latency, "tail_latency_model_only", report.predicted, [int(a in report.model_only) for a in report.predicted]


def _status_groups(member: Member, report: Report | None, stale: bool) -> Iterator[Group]:
    yield _bare, "", ("stale", "warming_up"), [int(stale), int(report is None or report.warming_up)]
    if cause := member.standing.cause:
        yield _labelled, "suspended", (cause,), [1]
    for kind, counts in member.counts.items():
        shown = {cause: n for cause, n in counts.items() if n or cause == "tracked" or kind == "recalibrations"}
        yield _labelled, f"{kind}_total", shown, list(shown.values())


def _release_samples(member: Member) -> Iterator[Sample]:
    if report := member.report:
        yield from (("version_info", (name, v), 1) for name, versions in report.versions.items() for v in versions)
        yield from (("release_timestamp_seconds", (name, r.version), r.time) for name, r in report.releases.items())
    for name, (_, version, baseline, comparison) in member.canaries.items():
        yield "canary_verdict", (name, version, baseline, comparison.verdict), 1
        if cost := comparison.cost:
            for family, ratio in (("cost", cost.ratio), ("cost_low", cost.low), ("cost_high", cost.high)):
                yield f"canary_{family}_ratio", (name, version, baseline), ratio


@lru_cache(8192)
def _template(
    network: Network, layout: tuple[tuple[Naming, str, tuple[str, ...]], ...], stale: bool
) -> tuple[list[str], str, list[int]]:
    """The families; their lines as one template, parted by \\1; and which values fill it."""
    lines: dict[str, list[tuple[str, int]]] = defaultdict(list)
    every = (naming(network, key, shared) for naming, shared, keys in layout for key in keys)
    for number, series in enumerate(every):
        if series and not (stale and FAMILIES[series[0]].perishable):
            lines[series[0]].append((_line(*series, "", _COMMON).replace("%", "%%")[:-1] + "%s\n", number))
    template = "\1".join("".join(line for line, _ in own) for own in lines.values())
    return list(lines), template, [number for own in lines.values() for _, number in own]


def _filled(network: Network, groups: list[Group], stale: bool, common: str) -> Lines:
    layout = tuple((naming, shared, tuple(keys)) for naming, shared, keys, _ in groups)
    families, template, numbers = _template(network, layout, stale)
    values = _digits([value for *_, own in groups for value in own])
    text = (template % tuple(map(values.__getitem__, numbers))).replace(_COMMON, common)
    return dict(zip(families, text.encode().split(b"\1"), strict=True))


def _common_labels(member: Member) -> str:
    own = zip(member.monitor.service.each, member.labels, strict=False)
    labels = {"service": member.name} | {name: value for name, value in own if name not in _OWN_LABELS}
    return _pairs(labels, labels.values())


class _Written(NamedTuple):
    """A report's lines, and all that they depend on."""

    report: Report | None
    service: Service
    stale: bool
    common: str
    lines: Lines


class Exposition:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._written = WeakKeyDictionary[Member, _Written]()
        self._process = CollectorRegistry()
        ProcessCollector(registry=self._process)

    def render(self) -> list[bytes]:
        """A piece for each family. It copies whatever the event loop may change.

        A single write of everything would hold up the loop. Many small ones would each wait for the tracker's thread.
        """
        members, texts = list(self.engine.members.values()), defaultdict[str, list[bytes]](list)
        for member in members:
            for family, text in self._member_lines(member):
                texts[family].append(text)
        for service, (family, values, value) in self._other_samples(members):
            texts[family].append(_line(family, values, value + 0, service and _pairs(["service"], [service])).encode())
        pieces = []
        for name, (_, description, _) in FAMILIES.items():
            if texts[name]:
                kind = "counter" if name.endswith("_total") else "gauge"
                head = f"# HELP queuesight_{name} {description}\n# TYPE queuesight_{name} {kind}\n"
                pieces.append(b"".join([head.encode(), *texts[name]]))
        return [*pieces, generate_latest(self._process)]

    def prepare(self, member: Member) -> _Written:
        """Called as each report comes, it leaves a scrape little to do but join lines."""
        report, service, stale = member.report, member.monitor.service, self.engine.is_stale(member)
        last = self._written.get(member)
        if last and last.report is report and last.service is service and last.stale == stale:
            return last
        common = _common_labels(member)
        lines = _filled(service.network, list(_groups(report, service.objectives)), stale, common) if report else {}
        written = self._written[member] = _Written(report, service, stale, common, lines)
        return written

    def _member_lines(self, member: Member) -> Iterator[tuple[str, bytes]]:
        report, service, stale, common, lines = self.prepare(member)
        yield from lines.items()
        yield from _filled(service.network, list(_status_groups(member, report, stale)), stale, common).items()
        for family, own, value in _release_samples(member):
            if not (stale and FAMILIES[family].perishable):
                yield family, _line(family, own, value, common).encode()

    def _other_samples(self, members: list[Member]) -> Iterator[tuple[str, Sample]]:
        """Each with its service, if it has one."""
        engine, health = self.engine, self.engine.health
        for service, faults in list(health.faults.items()):
            yield from ((service, ("signal_error", (signal, cause), 1)) for signal, (cause, _) in faults.items())
        for service, findings in list(health.findings.items()):
            yield from ((service, ("data_finding", (f.signal, f.cause, f.severity), 1)) for f in findings)
        yield from ((service, ("members_refused_total", (), count)) for service, count in list(engine.refused.items()))
        own: list[Sample] = [
            *(("source_up", (name,), since is not None) for name, since in list(health.up_since.items())),
            *(("source_errors_total", labels, count) for labels, count in list(health.errors.items())),
            *(("damaged_records_total", (table,), count) for table, count in list(engine.store.damaged.items())),
            ("state_healthy", (), engine.store.healthy),
            ("config_last_reload_successful", (), engine.reloaded),
            ("members", (), len(members)),
            ("queued_windows", (), sum(len(member.inbox) for member in members)),
            ("build_info", (__version__,), 1),
        ]
        yield from (("", sample) for sample in own)
