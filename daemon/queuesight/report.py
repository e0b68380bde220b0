"""What the monitor says about one window. Its JSON form is a line of `replay --format jsonl`."""

import math
from dataclasses import dataclass

from pydantic import TypeAdapter

from queuesight.analysis.outlook import Horizon
from queuesight.events import Event
from queuesight.state import State
from queuesight.tracking.kalman import Gaussian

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
    parameters: dict[str, Parameter]
    predicted: dict[str, float]  # before this window's measurements were seen
    mpard: float | None
    recalibrated: bool
    modes: dict[str, float]
    drift: list[str]
    outcome: str  # tracked, idle, empty, held or failed
    measured: dict[str, float]  # the signals that passed screening
    rejected: dict[str, str]  # the others, with the cause
    warming_up: bool
    drift_ratios: dict[str, float]  # now over baseline, for all that can drift
    drift_since: dict[str, float]
    headroom: float | None
    bottleneck: str | None
    horizons: dict[str, Horizon]
    events: list[Event]


REPORT = TypeAdapter(Report)


def describe_parameters(state: State, estimate: Gaussian) -> dict[str, Parameter]:
    overlap = max(len(state.sliding), 1)  # sliding windows show the filter each moment this many times
    baselines = state.drift.baseline.mean.tolist() if state.drift else [None] * len(state.tracked)
    values, variances, parameters = estimate.mean.tolist(), estimate.covariance.diagonal().tolist(), {}
    for address, value, variance, baseline in zip(state.tracked, values, variances, baselines, strict=True):
        error = math.sqrt(overlap * max(variance, 0) / value**2 + SOLVER_ERROR**2)
        low, high = value * max(1 - 1.96 * error, 0.01), value * (1 + 1.96 * error)
        parameters[address] = Parameter(value, low, high, error <= IDENTIFIABLE, 1.96 * error, baseline)
    return parameters
