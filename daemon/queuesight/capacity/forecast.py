"""Forecast load by a weighted vote of simple forecasters, each weighted by how well it has done lately.

They are exponential smoothers of five speeds; the same five on load divided by its daily profile; and a damped trend.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Stored
from queuesight.common.compiled import kernel, leaf
from queuesight.model.network import Network

SPEEDS = (1.0, 0.5, 0.25, 0.12, 0.06)
TREND_LEVEL, TREND_SPEED, DAMPING = 0.5, 0.3, 0.95
DAY, HOURS = 86_400, 24
PROFILE_SPEED = 0.25  # how much of the daily profile one day rewrites
MEMORY = 300  # windows over which a forecaster is judged
SHARPNESS = 30.0  # a forecaster that errs 1/30 more than the best gets 1/e of its weight


@dataclass(frozen=True)
class Forecaster:
    """The last axis of each array, but for `errors`, is the kind of load."""

    loads: tuple[str, ...]  # addresses
    time: float
    windows: int
    plain: Stored  # by speed
    adjusted: Stored  # by speed
    profile: Stored  # by hour of the day, as a multiple of `daily`
    daily: Stored
    level: Stored
    trend: Stored
    errors: Stored  # by forecaster: the plain ones, the adjusted ones, and the trend


def start(loads: tuple[str, ...], load: Floats, time: float) -> Forecaster:
    levels = np.tile(load, (len(SPEEDS), 1))
    return Forecaster(
        loads, time, 1, levels, levels, np.ones((HOURS, len(load))), load, load, 0 * load, np.zeros(2 * len(SPEEDS) + 1)
    )


@leaf
def _nearest_hours(time: float) -> tuple[tuple[int, float], tuple[int, float]]:
    """Each with its weight."""
    hour = time % DAY / DAY * HOURS
    return (int(hour), 1 - hour % 1), ((int(hour) + 1) % HOURS, hour % 1)


@leaf
def _season(profile: Floats, k: int, time: float) -> float:
    season = 0.0
    for hour, weight in _nearest_hours(time):
        season += weight * profile[hour, k]
    return season


class _Smoothed(NamedTuple):
    """The arrays of a forecaster, for a kernel to change."""

    plain: Floats
    adjusted: Floats
    profile: Floats
    daily: Floats
    level: Floats
    trend: Floats
    errors: Floats


def observe(state: Forecaster, load: Floats, time: float, window: float) -> Forecaster:
    day_share = min(max(1 / (state.windows + 1), window / DAY), 1.0)
    pace = max(PROFILE_SPEED, 1 / (1 + state.windows * window / DAY)) * min(window * HOURS / DAY, 1.0)
    smoothed = _Smoothed._make(getattr(state, name).copy() for name in _Smoothed._fields)
    _observe(smoothed, load, float(time), day_share, pace, min(state.windows, MEMORY))
    return Forecaster(state.loads, time, state.windows + 1, *smoothed)


@kernel
def _observe(smoothed: _Smoothed, loads: Floats, time: float, day_share: float, pace: float, judged_over: int) -> None:
    """Score each forecaster by what it foresaw, and then smooth it."""
    plain, adjusted, profile, daily, level, trend, errors = smoothed
    for i in range(len(errors)):
        errors[i] -= errors[i] / judged_over
    for k, load in enumerate(loads):
        season = _season(profile, k, time)
        for i, speed in enumerate(SPEEDS):
            errors[i] += abs(plain[i, k] - load) / judged_over
            errors[len(SPEEDS) + i] += abs(adjusted[i, k] * season - load) / judged_over
            plain[i, k] += speed * (load - plain[i, k])
            adjusted[i, k] += speed * (load / season - adjusted[i, k])
        errors[-1] += abs(max(level[k] + trend[k] * DAMPING, 0.0) - load) / judged_over
        daily[k] += (load - daily[k]) * day_share
        for hour, weight in _nearest_hours(time):
            change = pace * weight * (min((load + 1e-9) / (daily[k] + 1e-9), 4.0) - season)
            profile[hour, k] = max(profile[hour, k] + change, 0.05)
        correction = TREND_LEVEL * (load - level[k] - trend[k])
        level[k] += trend[k] + correction
        trend[k] += TREND_SPEED * correction


def follow(
    state: Forecaster | None, network: Network, inputs: Floats, time: float, window: float, load_unknown: bool
) -> Forecaster:
    """Take in a window's load, unless that is unknown."""
    loads = network.addresses("rate", "users")
    load = inputs[network.places(loads)]
    if state is None or state.loads != loads:
        return start(loads, load, time)
    return replace(state, time=time) if load_unknown else observe(state, load, time, window)


def predict(state: Forecaster, horizon: float, window: float) -> Floats:
    """The load of the window that ends `horizon` seconds after the latest."""
    ahead = DAMPING * (1 - DAMPING ** (horizon / window)) / (1 - DAMPING)  # windows' worth of the trend
    time = float(state.time + horizon)
    return _vote(state.errors, state.plain, state.adjusted, state.profile, state.level, state.trend, time, ahead)


@kernel
def _vote(
    errors: Floats,
    plain: Floats,
    adjusted: Floats,
    profile: Floats,
    level: Floats,
    trend: Floats,
    time: float,
    ahead: float,
) -> Floats:
    least, weights, total = math.inf, np.empty(len(errors)), 0.0
    for error in errors:
        least = min(least, error)
    for i, error in enumerate(errors):
        weights[i] = math.exp(-SHARPNESS * ((error + 1e-12) / (least + 1e-12) - 1))
        total += weights[i]
    loads = np.empty(len(level))
    for k in range(len(loads)):
        votes, season = weights[-1] * max(level[k] + trend[k] * ahead, 0.0), _season(profile, k, time)
        for i in range(len(SPEEDS)):
            votes += weights[i] * plain[i, k] + weights[len(SPEEDS) + i] * adjusted[i, k] * season
        loads[k] = votes / total
    return loads
