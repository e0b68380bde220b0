"""When the model stops explaining latency, fit it afresh to the windows since the change."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from queuesight.calibration.methods import MethodName, calibrate
from queuesight.calibration.problem import OutOfTime, Problem, Unsuitable
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.settings import Duration, Fraction, PositiveDuration, Settings
from queuesight.common.window import Window
from queuesight.estimation.estimate import Innovation
from queuesight.estimation.kalman import Gaussian

OUTCOMES = ("accepted", "rejected", "failed")
CHANCE = 4.0  # standard deviations of a window's own noise
WITHIN_NOISE = 1.5  # a mean squared miss, in those, at which fitting better would only be fitting noise
COOL_DOWN = 10  # windows

Misses = Callable[[Floats, Window], Mapping[str, float]]  # of some values: by signal, in standard deviations


class RecalibrationSettings(Settings):
    mpard: Fraction = 0.25
    method: MethodName = "auto"
    windows: int = Field(3, ge=1, le=200)
    cool_down: Duration | None = None
    budget: PositiveDuration = 10.0


@dataclass(frozen=True)
class Schedule:
    calm_until: float = 0.0  # no recalibration starts before this
    windows: tuple[Window, ...] = ()  # gathered for one that has been triggered
    mpard: float = 0.0  # that triggered it


class Refit(NamedTuple):
    parameters: tuple[str, ...]
    estimate: Gaussian


def gaps_of(window: Window, predicted: Mapping[str, float], innovation: Innovation) -> dict[str, float]:
    """Between each measured and predicted latency, relatively. MPARD is the largest (Awad and Menascé, equation 1)."""
    return {a: abs(1 - predicted[a] / window.values[a]) for a in innovation.miss if a.endswith(".latency")}


def plan(
    schedule: Schedule,
    window: Window,
    gaps: Mapping[str, float],
    innovation: Innovation,
    settings: RecalibrationSettings,
) -> Schedule:
    """Start gathering windows once a latency is further from its prediction than the threshold, and than chance."""
    if schedule.windows:
        return replace(schedule, windows=(*schedule.windows, window))
    misses = {a: innovation.miss[a] for a, gap in gaps.items() if gap > settings.mpard}
    beyond_chance = (abs(math.expm1(miss)) > CHANCE * innovation.noise[a] for a, miss in misses.items())
    if window.time >= schedule.calm_until and any(beyond_chance):
        return Schedule(windows=(window,), mpard=max(gaps.values()))
    return schedule


def cool_down(time: float, settings: RecalibrationSettings, window: float) -> Schedule:
    return Schedule(calm_until=time + (COOL_DOWN * window if settings.cool_down is None else settings.cool_down))


def run(problem: Problem, misses: Misses, mpard: float, method: MethodName) -> tuple[Refit | None, Event]:
    """A fit counts if it explains the windows since the change better than the tracker, or as well as can be."""

    def misfit(values: Floats) -> float:
        return float(np.mean([miss**2 for window in windows for miss in misses(values, window).values()] or 0.0))

    def event(outcome: str, detail: str) -> Event:
        detail = f"recalibration {outcome} after an MPARD of {mpard:.0%}: {detail}"
        return Event(windows[-1].time, "recalibration", since=problem.windows[0].time, outcome=outcome, detail=detail)

    windows = _since_last_change(problem.windows, [misses(problem.values, window) for window in problem.windows])
    if not problem.tracked:
        return None, event("rejected", "no parameter has changed for good")
    if len(windows) == 1 < len(problem.windows):
        return None, event("rejected", "the newest window is unlike those before it, and may be an outlier")
    requests = [request for request in problem.requests if request.time > windows[0].time - problem.seconds]
    try:
        fit = calibrate(replace(problem, windows=windows, requests=requests), method)
    except (OutOfTime, Unsuitable, ArithmeticError, np.linalg.LinAlgError) as error:
        return None, event("failed", f"{method} gave up: {error}")
    values = problem.values.copy()
    values[problem.network.places(fit.parameters)] = fit.values
    tracked_misfit, fitted_misfit = misfit(problem.values), misfit(values)
    detail = (
        f"{fit.method} on {len(windows)} windows; misfit {fitted_misfit:.3g} against the tracker's {tracked_misfit:.3g}"
    )
    if fitted_misfit <= max(tracked_misfit, WITHIN_NOISE):
        return Refit(fit.parameters, Gaussian(fit.values, fit.covariance)), event("accepted", detail)
    return None, event("rejected", detail)


def _since_last_change(windows: Sequence[Window], misses: Sequence[Mapping[str, float]]) -> Sequence[Window]:
    """The system may have changed again while windows were gathered: keep those that look like the newest."""
    first, newest = len(windows) - 1, misses[-1]
    while first and all(
        abs(miss - newest.get(s, miss)) < math.sqrt(2) * CHANCE for s, miss in misses[first - 1].items()
    ):
        first -= 1
    return windows[first:]
