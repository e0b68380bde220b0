"""What the monitor says about one window. Its JSON form is a line of `replay --format jsonl`."""

from dataclasses import dataclass, field

import numpy as np
from pydantic import TypeAdapter

from queuesight.analysis.outlook import Horizon, Outlook
from queuesight.analysis.releases import Release
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.monitor.comparison import Comparison
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State

IDENTIFIABLE = 0.15  # the largest relative standard deviation of an estimate that is worth acting on
SOLVER_ERROR = 0.006  # added to every interval: no amount of data makes the model exact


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
    outcome: str = "empty"  # or tracked, idle, overloaded, held, failed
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
    versions: dict[str, list[str]] = field(default_factory=dict)  # that are serving, by processor; oldest first
    releases: dict[str, Release] = field(default_factory=dict)  # the latest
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
    )


def with_estimates(report: Report, setup: Setup, state: State, comparison: Comparison) -> Report:
    """Fill in what the state says of the parameters and their drift."""
    if state.belief is None:
        return report
    tracker, alerts = setup.tracker(state), state.watch.alerts
    estimate = tracker.estimate(state.belief)
    overlap = max(len(state.sliding), 1)  # sliding windows show the filter each moment this many times
    errors = np.sqrt(np.abs(estimate.covariance.diagonal()) * overlap / estimate.mean**2 + SOLVER_ERROR**2).tolist()
    baselines, parameters = comparison.baselines, {}
    for address, value, error in zip(state.tracked, estimate.mean.tolist(), errors, strict=True):
        margin = 1.96 * error
        low = value * (1 - margin if margin < 0.99 else 0.01)
        parameters[address] = Parameter(
            value, low, value * (1 + margin), error <= IDENTIFIABLE, margin, baselines.get(address)
        )
    return replace(
        report,
        parameters=parameters,
        modes=tracker.mode_probabilities(state.belief),
        warming_up=state.memory.normal is None,
        drift=list(alerts),
        drift_since={subject: alert.since for subject, alert in alerts.items()},
        drift_evidence={subject: alert.evidence for subject, alert in alerts.items()},
        drift_ratios=comparison.ratios,
        drift_detectable=state.detectable,
        trusted=state.trust.reason is None,
        unreliable=state.trust.reason,
        versions={name: list(rollout.serving) for name, rollout in state.rollouts.items()},
        releases={name: rollout.latest for name, rollout in state.rollouts.items() if rollout.latest},
    )
