"""When the model stops explaining latency, fit it afresh to the windows since the change."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pydantic import Field

from queuesight.calibration.methods import MethodName, calibrate
from queuesight.calibration.problem import Estimate, OutOfTime, Problem
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.settings import Duration, Fraction, PositiveDuration, Settings
from queuesight.common.window import Request, Window
from queuesight.model.readings import read
from queuesight.solver.solution import solve
from queuesight.tracking import kalman
from queuesight.tracking.kalman import Gaussian, Tangent
from queuesight.tracking.tracker import Belief, Tracker

OUTCOMES = ("accepted", "rejected", "failed")
CHANCE = 4.0  # standard deviations of a window's own noise
WITHIN_NOISE = 1.5  # a mean squared miss, in those, at which fitting better would only be fitting noise
LOST = 4.0  # a mean squared miss past which what was known before is given up
COOL_DOWN = 10  # windows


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
    before: Gaussian | None = None  # the estimate before that


class Gaps(NamedTuple):
    """A window beside its prediction."""

    window: Window
    predicted: dict[str, float]
    deviation: Mapping[str, float]  # the noise of the logarithm of each signal that the tracker used

    def ratios(self) -> dict[str, float]:
        return {a: self.predicted[a] / self.window.values[a] for a in self.deviation if a.endswith(".latency")}

    @property
    def mpard(self) -> float | None:
        """The largest relative gap between a measured and a predicted latency (Awad and Menascé, equation 1)."""
        return max([abs(1 - ratio) for ratio in self.ratios().values()], default=None)


def plan(schedule: Schedule, gaps: Gaps, settings: RecalibrationSettings, before: Callable[[], Gaussian]) -> Schedule:
    """Start gathering windows once a latency is further from its prediction than the threshold, and than chance."""
    if schedule.windows:
        return replace(schedule, windows=(*schedule.windows, gaps.window))
    if gaps.window.time >= schedule.calm_until and any(
        abs(1 - ratio) > settings.mpard and abs(math.log(ratio)) > CHANCE * gaps.deviation[address]
        for address, ratio in gaps.ratios().items()
    ):
        return Schedule(windows=(gaps.window,), mpard=gaps.mpard or 0.0, before=before())
    return schedule


def cool_down(time: float, settings: RecalibrationSettings, window: float) -> Schedule:
    return Schedule(calm_until=time + (COOL_DOWN * window if settings.cool_down is None else settings.cool_down))


def run(
    tracker: Tracker,
    belief: Belief,
    untracked: Floats,
    schedule: Schedule,
    deviation: Mapping[str, float],
    requests: Sequence[Request],
    settings: RecalibrationSettings,
    expired: Callable[[], bool],
) -> tuple[Belief, Event]:
    """Fit, and reseed the tracker if that explains the windows since the change better, or as well as can be."""
    current = tracker.estimate(belief)
    network, values = tracker.ahead(belief, untracked)

    def misses(parameters: Floats, window: Window) -> dict[str, float]:
        """In standard deviations."""
        reading = read(network, window.values, values)
        reading.values[tracker.places] = parameters
        missed = reading.logs - np.log(solve(network, reading.values).measurements[reading.places] + 1e-30)
        return {
            s: miss / deviation[s] for s, miss in zip(reading.signals, missed.tolist(), strict=True) if s in deviation
        }

    def misfit(parameters: Floats) -> float:
        return float(np.mean([miss**2 for window in windows for miss in misses(parameters, window).values()]))

    def event(outcome: str, detail: str) -> Event:
        detail = f"recalibration {outcome} after an MPARD of {schedule.mpard:.0%}: {detail}"
        return Event(
            schedule.windows[-1].time, "recalibration", since=schedule.windows[0].time, outcome=outcome, detail=detail
        )

    windows = _since_last_change(schedule.windows, [misses(current.mean, window) for window in schedule.windows])
    recent = tuple(request for request in requests if request.time > windows[0].time - tracker.seconds)
    tracked_misfit = misfit(current.mean)
    try:
        problem = Problem(network, tracker.tracked, values, windows, tracker.seconds, recent, deviation, expired)
        fit = calibrate(problem, settings.method)
        fused = _fuse(tracker, belief, None if tracked_misfit > LOST else schedule.before, fit)
        fitted_misfit = misfit(fused.mean)
    except (OutOfTime, ArithmeticError, ValueError, RuntimeError) as error:
        return belief, event("failed", f"{settings.method} gave up: {error}")
    detail = (
        f"{fit.method} on {len(windows)} windows; misfit {fitted_misfit:.3g} against the tracker's {tracked_misfit:.3g}"
    )
    if fitted_misfit <= max(tracked_misfit, WITHIN_NOISE):
        return replace(belief, bank=tracker.seed(fused)), event("accepted", detail)
    return belief, event("rejected", detail)


def _since_last_change(windows: Sequence[Window], misses: Sequence[Mapping[str, float]]) -> Sequence[Window]:
    """The system may have changed again while windows were gathered: keep those that look like the newest."""
    first, newest = len(windows) - 1, misses[-1]
    while first and all(
        abs(miss - newest.get(s, miss)) < math.sqrt(2) * CHANCE for s, miss in misses[first - 1].items()
    ):
        first -= 1
    return windows[first:]


def _fuse(tracker: Tracker, belief: Belief, before: Gaussian | None, fit: Estimate) -> Gaussian:
    """A few windows say little, so a parameter that didn't move stays as well known as it was `before`, if given."""
    current = tracker.estimate(belief)
    moved = np.ones(len(current.mean), np.bool_)
    if before is not None:
        clearly = (current.mean - before.mean) ** 2 > 9 * (current.covariance + before.covariance).diagonal()
        moved = clearly if clearly.any() else moved
    freed = np.diag((moved * np.maximum(belief.full_scale, current.mean)) ** 2)
    prior = Gaussian(current.mean, (before or current).covariance + freed)
    rows = np.eye(len(tracker.tracked))[[tracker.tracked.index(address) for address in fit.parameters]]
    posterior = kalman.update(prior, fit.values, fit.covariance, Tangent(prior.mean, rows @ prior.mean, rows)).posterior
    return kalman.project(posterior, tracker.bounds[0])
