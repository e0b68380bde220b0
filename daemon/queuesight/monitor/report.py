"""What the monitor says about one window. Its JSON form is a line of `replay --format jsonl`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from pydantic import TypeAdapter

from queuesight.analysis.drift import Level
from queuesight.analysis.outlook import Horizon
from queuesight.common.events import Event
from queuesight.monitor.state import State
from queuesight.tracking.tracker import Tracker

IDENTIFIABLE = 0.15  # the largest relative standard deviation of an estimate that is worth acting on
SOLVER_ERROR = 0.006  # added to every interval: no amount of data makes the model exact


@dataclass(frozen=True)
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
    outcome: str = "empty"  # or tracked, idle, held, failed
    measured: dict[str, float] = field(default_factory=dict)  # the signals that passed screening
    rejected: dict[str, str] = field(default_factory=dict)  # the others, with the cause
    warming_up: bool = True
    drift_ratios: dict[str, float] = field(default_factory=dict)  # now over baseline, for all that can drift
    drift_since: dict[str, float] = field(default_factory=dict)
    headroom: float | None = None
    bottleneck: str | None = None
    horizons: dict[str, Horizon] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)


REPORT = TypeAdapter(Report)


def with_estimates(report: Report, state: State, tracker: Tracker, levels: Mapping[str, Level] | None = None) -> Report:
    """Fill in what the state says of the parameters and their drift."""
    if state.belief is None:
        return report
    estimate, drift = tracker.estimate(state.belief), state.drift
    overlap = max(len(state.sliding), 1)  # sliding windows show the filter each moment this many times
    baselines = drift.baseline.mean.tolist() if drift else [None] * len(state.tracked)
    values, variances, parameters = estimate.mean.tolist(), estimate.covariance.diagonal().tolist(), {}
    for address, value, variance, baseline in zip(state.tracked, values, variances, baselines, strict=True):
        error = math.sqrt(overlap * max(variance, 0) / value**2 + SOLVER_ERROR**2)
        low, high = value * max(1 - 1.96 * error, 0.01), value * (1 + 1.96 * error)
        parameters[address] = Parameter(value, low, high, error <= IDENTIFIABLE, 1.96 * error, baseline)
    return replace(
        report,
        parameters=parameters,
        modes=tracker.mode_probabilities(state.belief),
        warming_up=drift is None,
        drift=drift.active if drift else [],
        drift_since={subject: drift.watches[subject].since for subject in drift.active} if drift else {},
        drift_ratios={subject: level.now / level.before for subject, level in (levels or {}).items()},
    )
