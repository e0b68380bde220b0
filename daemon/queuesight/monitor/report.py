"""What the monitor says about one window. Its JSON form is a line of `replay --format jsonl`."""

import math
from dataclasses import dataclass, field
from itertools import repeat

import numpy as np
from pydantic import TypeAdapter

from queuesight.capacity.outlook import Horizon, Outlook
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.diagnosis.policy import alerts_among
from queuesight.diagnosis.releases import Release
from queuesight.diagnosis.subjects import ratios_of
from queuesight.diagnosis.suspects import Suspect
from queuesight.diagnosis.traffic import traffic_ratio
from queuesight.estimation.estimate import Estimate
from queuesight.monitor.observation import Observation
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State

IDENTIFIABLE = 0.15  # the largest relative standard deviation of an estimate that is worth acting on
MODEL_ERROR = 0.012  # added to every interval: no amount of data makes the model exact


@dataclass(slots=True)  # frozen, it would take four times as long to make
class Parameter:
    value: float
    low: float
    high: float
    identifiable: bool
    relative_error: float  # half the width of the 95% interval, over the value
    baseline: float | None


@dataclass(frozen=True)
class Report:
    time: int | float
    service: str
    parameters: dict[str, Parameter] = field(default_factory=dict)
    predicted: dict[str, float] = field(default_factory=dict)  # before this window's measurements were seen
    mpard: float | None = None
    recalibrated: bool = False
    modes: dict[str, float] = field(default_factory=dict)
    drift: list[str] = field(default_factory=list)
    outcome: str = "empty"  # or tracked, idle, held, failed, overrun, suspended
    measured: dict[str, float] = field(default_factory=dict)  # the signals that passed screening
    rejected: dict[str, str] = field(default_factory=dict)  # the others, with the cause
    warming_up: bool = True
    drift_ratios: dict[str, float] = field(default_factory=dict)  # now over baseline, for all that can drift
    drift_since: dict[str, float] = field(default_factory=dict)
    drift_evidence: dict[str, str] = field(default_factory=dict)  # a sentence for each that is drifting
    drift_detectable: dict[str, float] = field(default_factory=dict)  # the least ratio that would now be found
    trusted: bool = True
    unreliable: str | None = None  # why it isn't, and the likely remedy
    headroom: float | None = None
    headroom_low: float | None = None  # a 95% interval
    headroom_high: float | None = None
    highest_load: float | None = None  # seen, over the present
    model_only: list[str] = field(default_factory=list)  # percentiles that no measurement has corrected
    bottleneck: str | None = None
    horizons: dict[str, Horizon] = field(default_factory=dict)
    replica_reasons: dict[str, str] = field(default_factory=dict)  # by processor, for its largest count
    versions: dict[str, list[str]] = field(default_factory=dict)  # that are serving, by processor; oldest first
    releases: dict[str, Release] = field(default_factory=dict)  # the latest
    condition: str = "idle"  # or healthy, slow, overloaded, failing
    condition_since: float | None = None
    condition_reason: str = ""
    suspects: list[Suspect] = field(default_factory=list)  # the likeliest cause first
    traffic: float = 1.0  # all load, over its usual level
    error: str | None = None  # a defect in Queuesight, that failed this window
    events: list[Event] = field(default_factory=list)


REPORT = TypeAdapter(Report)


def with_outlook(report: Report, outlook: Outlook) -> Report:
    room = outlook.headroom
    return replace(
        report,
        headroom=room.factor,
        headroom_low=room.low,
        headroom_high=room.high,
        highest_load=outlook.highest_load,
        model_only=outlook.model_only,
        bottleneck=room.bottleneck,
        horizons=outlook.horizons,
        replica_reasons=outlook.replica_reasons,
    )


def report_of(setup: Setup, state: State, observation: Observation) -> Report:
    """With all that needs no estimate."""
    observed, time = state.observed, state.time
    report = Report(
        int(time) if time == int(time) else time,
        setup.name,
        measured=observation.screened.signals,
        rejected=observation.screened.rejected,
        condition=observed.condition.name,
        condition_since=observed.condition.since or time,
        condition_reason=observed.condition.reason,
        traffic=traffic_ratio(observed.levels),
        versions={name: list(rollout.serving) for name, rollout in observed.rollouts.items()},
        releases={name: rollout.latest for name, rollout in observed.rollouts.items() if rollout.latest},
        events=observation.events,
    )
    return with_alerts(report, setup, state)


def with_alerts(report: Report, setup: Setup, state: State) -> Report:
    alerts = alerts_among(state.cases)
    return replace(
        report,
        warming_up=not setup.is_warm(state.model),
        drift=list(alerts),
        drift_since={subject: case.since for subject, case in alerts.items()},
        drift_evidence={subject: case.alert or "" for subject, case in alerts.items()},
        drift_ratios={subject: case.after / case.before for subject, case in alerts.items()},
        drift_detectable=state.model.detectable if state.model else {},
        trusted=state.trust.reason is None,
        unreliable=state.trust.reason,
    )


def with_estimate(report: Report, state: State, estimate: Estimate, flow: Floats) -> Report:
    """Fill in the parameters, and their ratios to the baseline. `flow` is each entry's throughput."""
    nominal, values, warm = estimate.nominal, estimate.parameters, not report.warming_up
    overlap = max(len(state.observed.sliding), 1)  # sliding windows show the filter each moment this many times
    errors = np.hypot(estimate.errors / values * math.sqrt(overlap), MODEL_ERROR)
    margins = 1.96 * errors
    columns = values, values * np.maximum(1 - margins, 0.01), values * (1 + margins), errors <= IDENTIFIABLE, margins
    baselines = nominal.values[nominal.causes.places].tolist() if warm else repeat(None)
    each = map(Parameter, *[column.tolist() for column in columns], baselines)
    parameters = dict(zip(nominal.causes.tracked, each, strict=True))
    ratios = ratios_of(nominal, estimate.changes, flow) if warm else {}
    return replace(report, parameters=parameters, modes=estimate.modes, drift_ratios=ratios | report.drift_ratios)
