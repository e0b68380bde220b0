"""`/metrics`, made from the latest reports at each scrape, so that whatever is stale or gone vanishes from it.

The text is written here, and a member's is kept until its next report. prometheus_client, which gives the process's
own metrics, would build and check an object for every sample at every scrape, and a fleet has over 100,000.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest

from queuesight import __version__
from queuesight.model.network import PERCENTILES
from queuesight.monitor.report import Report
from queuesight.monitor.service import Service
from queuesight.runtime.engine import Engine
from queuesight.runtime.member import Member

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


class Family(NamedTuple):
    labels: tuple[str, ...]
    help: str
    perishable: bool = False  # withheld while the service is stale


_CANARY = ("processor", "version", "baseline")
SERVICE_FAMILIES = {
    "demand_seconds": Family(("entry",), "CPU time of one request."),
    "delay_seconds": Family(("entry",), "Time that a request holds its thread without using the CPU."),
    "think_seconds": Family(("entry",), "Time between a user's requests."),
    "background_cores": Family(("processor",), "Cores of each replica that are busy with no request."),
    "calls": Family(("entry", "target"), "Mean calls that one request makes."),
    "sends": Family(("entry", "target"), "Mean messages that one request sends."),
    "parameter_relative_error": Family(("parameter",), "Half the width of the 95% interval, over the estimate."),
    "parameter_identifiable": Family(("parameter",), "1 if the data determines the parameter."),
    "drift": Family(
        ("parameter",), "1 if a parameter, a processor's cost or an entry's latency has moved from its baseline."
    ),
    "drift_ratio": Family(("parameter",), "The estimate over its baseline."),
    "drift_detectable_ratio": Family(("parameter",), "The least ratio to the baseline that would now raise an alert."),
    "mode_probability": Family(("mode",), "How likely each of the tracker's modes is."),
    "predicted_latency_seconds": Family(("entry", "horizon"), "Mean latency by the model.", True),
    "predicted_throughput": Family(("entry", "horizon"), "Requests a second by the model.", True),
    "predicted_utilization_ratio": Family(("processor", "horizon"), "Share of the cores in use by the model.", True),
    "replicas_needed": Family(
        ("processor", "horizon"), "Replicas that meet the objectives, smoothed for an autoscaler.", True
    ),
    "measured_latency_seconds": Family(("entry",), "Mean latency in the last window.", True),
    "latency_objective_seconds": Family(("entry",), "The configured objective."),
    "predicted_tail_latency_seconds": Family(("entry", "percentile", "horizon"), "A percentile by the model.", True),
    "measured_tail_latency_seconds": Family(("entry", "percentile"), "A percentile in the last window.", True),
    "tail_latency_objective_seconds": Family(("entry", "percentile"), "The configured objective."),
    "tail_latency_model_only": Family(("entry", "percentile"), "1 if no measurement has corrected the prediction."),
    "mpard_ratio": Family((), "Largest relative gap between measured and predicted latency.", True),
    "headroom_ratio": Family(
        (), "Factor by which load can grow before an objective breaks or a resource saturates.", True
    ),
    "headroom_low_ratio": Family((), "The lower end of a 95% interval of headroom.", True),
    "headroom_high_ratio": Family((), "The upper end of a 95% interval of headroom.", True),
    "highest_load_ratio": Family((), "The highest load in the long memory, over the present load.", True),
    "model_trusted": Family((), "0 while the data contradicts the model. Headroom and replicas are then withheld."),
    "bottleneck": Family(("resource",), "1 for the resource that gives first.", True),
    "version_info": Family(("processor", "version"), "1 for each version that is serving.", True),
    "release_timestamp_seconds": Family(("processor", "version"), "When the latest release began to serve."),
    "canary_cost_ratio": Family(_CANARY, "CPU of a request in the newest version, over that in the oldest.", True),
    "canary_cost_low_ratio": Family(_CANARY, "The lower end of a 95% interval of that ratio.", True),
    "canary_cost_high_ratio": Family(_CANARY, "The upper end of a 95% interval of that ratio.", True),
    "canary_verdict": Family((*_CANARY, "verdict"), "1 for what `compare` says of the two versions.", True),
    "last_window_timestamp_seconds": Family((), "End of the last window."),
    "warming_up": Family((), "1 until the baseline is set."),
    "stale": Family((), "1 if no usable window has come lately."),
    "windows_total": Family(("outcome",), "Windows, by what became of them."),
    "recalibrations_total": Family(("outcome",), "Recalibrations, by what became of them."),
    "bad_readings_total": Family(("cause",), "Readings that were dropped."),
    "signal_error": Family(("signal", "cause"), "1 for a signal whose query now fails."),
    "data_finding": Family(("signal", "cause", "severity"), "1 for something wrong with the data behind a signal."),
    "members_refused_total": Family((), "Windows of fleet members that there was no room for."),
}
DAEMON_FAMILIES = {
    "source_up": Family(("source",), "1 if the source is reachable."),
    "source_errors_total": Family(("source", "cause"), "Failed requests and bad messages."),
    "state_healthy": Family((), "1 if the last write of the state succeeded."),
    "config_last_reload_successful": Family((), "1 unless the last reload failed."),
    "members": Family((), "Services and fleet members that this daemon tracks."),
    "queued_windows": Family((), "Windows waiting to be tracked."),
    "build_info": Family(("version",), "Always 1."),
}
FAMILIES = SERVICE_FAMILIES | DAEMON_FAMILIES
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

Sample = tuple[str, tuple[str, ...], float]  # family, label values, value


@lru_cache(maxsize=1 << 16)
def _pairs(names: tuple[str, ...], values: tuple[str, ...]) -> str:
    escaped = (value.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n") for value in values)
    return "".join(f',{name}="{value}"' for name, value in zip(names, escaped, strict=True))


def _lines(samples: Iterator[Sample], common: str) -> dict[str, str]:
    lines = defaultdict(list)
    for family, values, value in samples:
        labels = (common + _pairs(FAMILIES[family].labels, values))[1:]
        lines[family].append(
            f"queuesight_{family}{{{labels}}} {value + 0}\n" if labels else f"queuesight_{family} {value + 0}\n"
        )
    return {family: "".join(texts) for family, texts in lines.items()}


def _report_samples(report: Report, service: Service) -> Iterator[Sample]:
    slots = service.network.slots
    for address, parameter in report.parameters.items():
        if address in slots:
            name, quantity = slots[address][:2]
            if quantity == "calls":
                family = "sends" if address.startswith(f"{name}.sends.") else "calls"
                yield family, (name, service.network.callee_of(address)), parameter.value
            else:
                yield _PARAMETERS[quantity], (name,), parameter.value
            yield "parameter_relative_error", (address,), parameter.relative_error
            yield "parameter_identifiable", (address,), parameter.identifiable
    for subject in report.parameters | report.drift_ratios:
        yield "drift", (subject,), subject in report.drift
    yield from (("drift_ratio", (subject,), ratio) for subject, ratio in report.drift_ratios.items())
    yield from (("drift_detectable_ratio", (subject,), ratio) for subject, ratio in report.drift_detectable.items())
    yield from (("mode_probability", (mode,), probability) for mode, probability in report.modes.items())
    for label, horizon in report.horizons.items():
        for address, value in horizon.predicted.items():
            name, _, quantity = address.rpartition(".")
            if quantity in _PREDICTED:
                yield _PREDICTED[quantity], (name, label), value
            elif quantity in PERCENTILES:
                yield "predicted_tail_latency_seconds", (name, quantity, label), value
        yield from (("replicas_needed", (name, label), count) for name, count in (horizon.replicas or {}).items())
    for kind, values in (("measured_{}latency", report.measured), ("{}latency_objective", service.objectives)):
        for address, value in values.items():
            name, _, quantity = address.rpartition(".")
            if quantity == "latency":
                yield kind.format("") + "_seconds", (name,), value
            elif quantity in PERCENTILES:
                yield kind.format("tail_") + "_seconds", (name, quantity), value
    for address in report.predicted:
        name, _, quantity = address.rpartition(".")
        if quantity in PERCENTILES:
            yield "tail_latency_model_only", (name, quantity), address in report.model_only
    ratios = {
        "mpard_ratio": report.mpard,
        "headroom_ratio": report.headroom,
        "headroom_low_ratio": report.headroom_low,
        "headroom_high_ratio": report.headroom_high,
        "highest_load_ratio": report.highest_load,
    }
    yield from ((family, (), ratio) for family, ratio in ratios.items() if ratio is not None)
    yield "model_trusted", (), report.trusted
    if report.bottleneck:
        yield "bottleneck", (report.bottleneck,), 1
    yield from (("version_info", (name, v), 1) for name, versions in report.versions.items() for v in versions)
    yield from (("release_timestamp_seconds", (name, r.version), r.time) for name, r in report.releases.items())
    yield "last_window_timestamp_seconds", (), report.time


def _status_samples(member: Member, stale: bool) -> Iterator[Sample]:
    yield "stale", (), stale
    yield "warming_up", (), member.report is None or member.report.warming_up
    for name, (_, version, baseline, comparison) in member.canaries.items():
        yield "canary_verdict", (name, version, baseline, comparison.verdict), 1
        if cost := comparison.cost:
            for family, ratio in (("cost", cost.ratio), ("cost_low", cost.low), ("cost_high", cost.high)):
                yield f"canary_{family}_ratio", (name, version, baseline), ratio
    for kind, counts in member.counts.items():
        for cause, count in counts.items():
            if count or cause == "tracked" or kind == "recalibrations":
                yield f"{kind}_total", (cause,), count


class Exposition:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._process = CollectorRegistry()
        ProcessCollector(registry=self._process)
        self._rendered: WeakKeyDictionary[Member, tuple[Report, dict[str, str]]] = WeakKeyDictionary()

    def render(self) -> bytes:
        """Runs off the event loop, so it copies whatever the loop may change."""
        engine, texts = self.engine, defaultdict(list)
        members = list(engine.members.values())
        for member in members:
            stale = engine.is_stale(member)
            for family, text in self._member_lines(member, stale).items():
                if not (stale and FAMILIES[family].perishable):
                    texts[family].append(text)
        for service, faults in list(engine.health.faults.items()):
            failing = (("signal_error", (signal, cause), 1) for signal, (cause, _) in faults.items())
            texts["signal_error"] += _lines(failing, _pairs(("service",), (service,))).values()
        for service, findings in list(engine.health.findings.items()):
            found = (("data_finding", (f.signal, f.cause, f.severity), 1) for f in findings)
            texts["data_finding"] += _lines(found, _pairs(("service",), (service,))).values()
        for service, count in list(engine.refused.items()):
            texts["members_refused_total"] += _lines(
                iter([("members_refused_total", (), count)]), _pairs(("service",), (service,))
            ).values()
        for family, text in _lines(self._daemon_samples(members), "").items():
            texts[family].append(text)

        parts = []
        for name, (_, description, _) in FAMILIES.items():
            if texts[name]:
                kind = "counter" if name.endswith("_total") else "gauge"
                parts += [f"# HELP queuesight_{name} {description}\n# TYPE queuesight_{name} {kind}\n", *texts[name]]
        return "".join(parts).encode() + generate_latest(self._process)

    def _member_lines(self, member: Member, stale: bool) -> dict[str, str]:
        service, report = member.monitor.service, member.report
        labels = {"service": member.name}
        labels |= {
            name: value for name, value in zip(service.each, member.labels, strict=False) if name not in _OWN_LABELS
        }
        common = _pairs(tuple(labels), tuple(labels.values()))
        status = _lines(_status_samples(member, stale), common)
        if report is None:
            return status
        rendered = self._rendered.get(member)
        if rendered is None or rendered[0] is not report:
            rendered = self._rendered[member] = report, _lines(_report_samples(report, service), common)
        return rendered[1] | status

    def _daemon_samples(self, members: list[Member]) -> Iterator[Sample]:
        engine = self.engine
        yield from (("source_up", (name,), since is not None) for name, since in list(engine.health.up_since.items()))
        yield from (("source_errors_total", labels, count) for labels, count in list(engine.health.errors.items()))
        yield "state_healthy", (), engine.store.healthy
        yield "config_last_reload_successful", (), engine.reloaded
        yield "members", (), len(members)
        yield "queued_windows", (), sum(len(member.inbox) for member in members)
        yield "build_info", (__version__,), 1
