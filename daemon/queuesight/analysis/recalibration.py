"""When the model stops explaining latency, fit it afresh to the windows since the change."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from queuesight.arrays import Floats
from queuesight.calibration.methods import MethodName, calibrate
from queuesight.calibration.problem import OutOfTime, Problem
from queuesight.errors import InputError
from queuesight.model.readings import Reading, read
from queuesight.model.solver import solve
from queuesight.settings import Duration, Fraction, PositiveDuration, Settings
from queuesight.tracking import kalman
from queuesight.tracking.kalman import Gaussian, Tangent
from queuesight.tracking.tracker import Belief, Tracker
from queuesight.window import Request, Window

OUTCOMES = ("accepted", "rejected", "failed")
CHANCE = 4.0  # standard deviations of a window's own noise
COOL_DOWN = 10  # windows


class RecalibrationSettings(Settings):
    mpard: Fraction = 0.25
    method: MethodName = "auto"
    windows: int = Field(3, ge=1, le=200)
    cool_down: Duration | None = None
    budget: PositiveDuration = 10.0


@dataclass(frozen=True)
class Pending:
    """A recalibration that is gathering its windows."""

    mpard: float
    before: Gaussian  # the estimate before the change
    windows: tuple[Window, ...] = ()


@dataclass(frozen=True)
class Result:
    outcome: str
    belief: Belief
    detail: str


def mpard(
    measured: Mapping[str, float], predicted: Mapping[str, float], deviation: Mapping[str, float]
) -> float | None:
    """The largest relative gap between a measured and a predicted latency (Awad and Menascé, equation 1)."""
    return max((abs(1 - predicted[a] / measured[a]) for a in deviation if a.endswith(".latency")), default=None)


def triggers(
    measured: Mapping[str, float], predicted: Mapping[str, float], deviation: Mapping[str, float], threshold: float
) -> bool:
    """Is some latency further from its prediction than the threshold, and than chance would put it?"""
    return any(
        abs(1 - predicted[address] / measured[address]) > threshold
        and abs(math.log(predicted[address] / measured[address])) > CHANCE * noise
        for address, noise in deviation.items()
        if address.endswith(".latency")
    )


def recalibrate(
    tracker: Tracker,
    belief: Belief,
    pending: Pending,
    requests: Sequence[Request],
    deviation: Mapping[str, float],
    method: MethodName,
    expired: Callable[[], bool],
) -> Result:
    """Fit, and reseed the tracker if that explains the windows since the change at least as well as it does."""
    current = tracker.estimate(belief)
    network, values = tracker.ahead(belief, tracker.network.values)
    readings = [read(network, window.values, values) for window in pending.windows]

    def gaps(parameters: Floats, reading: Reading) -> dict[str, float]:
        row = reading.values.copy()
        row[tracker.places] = parameters
        missed = reading.logs - np.log(solve(network, row).measurements[reading.places] + 1e-30)
        return {
            s: gap / deviation[s] for s, gap in zip(reading.signals, missed.tolist(), strict=True) if s in deviation
        }

    def misfit(parameters: Floats) -> float:
        return float(np.mean([gap**2 for reading in readings for gap in gaps(parameters, reading).values()]))

    # The system may have changed again meanwhile: keep only the windows that look like the newest.
    newest, first = gaps(current.mean, readings[-1]), len(readings) - 1
    while first and all(
        abs(g - newest.get(s, g)) < 1.4 * CHANCE for s, g in gaps(current.mean, readings[first - 1]).items()
    ):
        first -= 1
    windows, readings = pending.windows[first:], readings[first:]
    recent = tuple(request for request in requests if request.time > windows[0].time - tracker.seconds)
    try:
        fit = calibrate(
            Problem(network, tracker.tracked, values, windows, tracker.seconds, recent, deviation, expired), method
        )
    except (InputError, OutOfTime, ArithmeticError, np.linalg.LinAlgError) as error:
        return Result("failed", belief, f"{method} failed: {error}")

    # A parameter that didn't move is as well known as it was.
    before, tracked_misfit = pending.before, misfit(current.mean)
    moved = (current.mean - before.mean) ** 2 > 9 * (current.covariance + before.covariance).diagonal()
    if tracked_misfit > CHANCE or not moved.any():
        moved[:] = True
    freed = (moved * (np.maximum(belief.reach, current.mean) + np.abs(current.mean - before.mean))) ** 2
    prior = Gaussian(current.mean, before.covariance + np.diag(freed))
    rows = np.eye(len(tracker.tracked))[[tracker.tracked.index(address) for address in fit.parameters]]
    fused = kalman.update(prior, fit.values, fit.covariance, Tangent(prior.mean, rows @ prior.mean, rows)).posterior
    fused = kalman.project(fused, tracker.bounds[0])

    fitted_misfit = misfit(fused.mean) if np.isfinite(fused.mean).all() else math.inf
    detail = (
        f"{fit.method} on {len(windows)} windows; misfit {fitted_misfit:.3g} against the tracker's {tracked_misfit:.3g}"
    )
    if fitted_misfit <= tracked_misfit + 0.01:
        return Result("accepted", replace(belief, bank=tracker.seed(fused)), detail)
    return Result("rejected", belief, detail)
