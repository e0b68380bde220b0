"""Forecast load by a weighted vote of simple forecasters, each weighted by how well it has done lately.

They are exponential smoothers of five speeds; the same five on load divided by its daily profile; and a damped trend.
"""

from dataclasses import dataclass

import numpy as np

from queuesight.common.arrays import Floats, Stored
from queuesight.model.network import Network

SPEEDS = np.array([1.0, 0.5, 0.25, 0.12, 0.06])[:, None]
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
    errors: Stored  # by forecaster


def start(loads: tuple[str, ...], load: Floats, time: float) -> Forecaster:
    levels = np.tile(load, (len(SPEEDS), 1))
    return Forecaster(
        loads, time, 1, levels, levels, np.ones((HOURS, len(load))), load, load, 0 * load, np.zeros(2 * len(SPEEDS) + 1)
    )


def _hours(time: float) -> Floats:
    """Weights that interpolate between the two nearest hours."""
    hour, share = divmod(time % DAY / DAY * HOURS, 1)
    weights = np.zeros(HOURS)
    weights[int(hour)], weights[(int(hour) + 1) % HOURS] = 1 - share, share
    return weights


def _votes(state: Forecaster, season: Floats, windows: float) -> Floats:
    trended = state.level + state.trend * DAMPING * (1 - DAMPING**windows) / (1 - DAMPING)
    return np.concatenate([state.plain, state.adjusted * season, np.maximum(trended, 0)[None]])


def observe(state: Forecaster, load: Floats, time: float, window: float) -> Forecaster:
    hours = _hours(time)
    season = hours @ state.profile
    missed = np.abs(_votes(state, season, 1) - load).sum(axis=1)
    daily = state.daily + (load - state.daily) * min(max(1 / (state.windows + 1), window / DAY), 1.0)
    pace = max(PROFILE_SPEED, 1 / (1 + state.windows * window / DAY)) * min(window * HOURS / DAY, 1.0)
    profile = state.profile + pace * hours[:, None] * (np.minimum((load + 1e-9) / (daily + 1e-9), 4) - season)
    level = state.level + state.trend + TREND_LEVEL * (load - state.level - state.trend)
    return Forecaster(
        loads=state.loads,
        time=time,
        windows=state.windows + 1,
        plain=state.plain + SPEEDS * (load - state.plain),
        adjusted=state.adjusted + SPEEDS * (load / season - state.adjusted),
        profile=np.maximum(profile, 0.05),
        daily=daily,
        level=level,
        trend=state.trend + TREND_SPEED * (level - state.level - state.trend),
        errors=state.errors + (missed - state.errors) / min(state.windows, MEMORY),
    )


def follow(
    state: Forecaster | None, network: Network, inputs: Floats, time: float, window: float, load_unknown: bool
) -> Forecaster:
    """Take in a window's load, unless that is unknown."""
    loads = network.addresses("rate", "users")
    load = inputs[network.places(loads)]
    if state is None or state.loads != loads:
        return start(loads, load, time)
    return state if load_unknown else observe(state, load, time, window)


def predict(state: Forecaster, horizon: float, window: float) -> Floats:
    """The load of the window that ends `horizon` seconds after the last one observed."""
    weights = np.exp(-SHARPNESS * ((state.errors + 1e-12) / (state.errors.min() + 1e-12) - 1))
    votes = _votes(state, _hours(state.time + horizon) @ state.profile, horizon / window)
    return np.asarray(weights @ votes / weights.sum())
