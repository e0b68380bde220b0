"""State that earlier releases stored."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import TypeAdapter

from queuesight.analysis.capacity.replicas import ReplicaPlan
from queuesight.analysis.drift.causes import causes_of
from queuesight.analysis.drift.watch import Alert
from queuesight.analysis.forecast import Forecaster
from queuesight.analysis.normal.fit import Fit
from queuesight.analysis.normal.normal import SPREAD
from queuesight.analysis.recalibration import Schedule
from queuesight.analysis.screening import LastReadings
from queuesight.common.arrays import Stored
from queuesight.common.events import Event, describe
from queuesight.common.window import Request, Window
from queuesight.monitor.comparison import compare, tracked_change
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages.learning import rebuild
from queuesight.monitor.state import State
from queuesight.tracking.imm import Bank
from queuesight.tracking.kalman import Gaussian
from queuesight.tracking.noise import Noise
from queuesight.tracking.tracker import Belief

ALERT_ERROR = 0.1  # relative; version 1 didn't keep how well an alert's size was known


@dataclass(frozen=True)
class _Belief:
    bank: Bank
    noise: Noise
    reach: Stored


@dataclass(frozen=True)
class _Readings:
    accepted: dict[str, float]
    held: dict[str, float]


@dataclass(frozen=True)
class _Watch:
    since: float
    active: bool


@dataclass(frozen=True)
class _Drift:
    baseline: Gaussian
    watches: dict[str, _Watch]


@dataclass(frozen=True)
class _Version1:
    time: float
    tracked: tuple[str, ...]
    belief: _Belief | None
    memory: _Readings
    informative: int
    sliding: tuple[Window, ...]
    requests: tuple[Request, ...]
    schedule: Schedule
    drift: _Drift | None
    forecaster: Forecaster | None
    held: dict[str, ReplicaPlan]


_VERSION_1 = TypeAdapter(_Version1)


def from_version_1(monitor: Monitor, stored: bytes, same_configuration: bool) -> Monitor:
    """It had no long memory. Its baseline becomes the normal, until the memory has windows to go by."""
    old = _VERSION_1.validate_json(stored)
    monitor.state = State(
        time=old.time,
        tracked=old.tracked,
        belief=Belief(old.belief.bank, old.belief.noise, old.belief.reach) if old.belief else None,
        last=LastReadings(old.memory.accepted, old.memory.held),
        informative=old.informative,
        sliding=old.sliding,
        requests=old.requests,
        schedule=old.schedule,
        forecaster=old.forecaster,
        plans=old.held,
    )
    if not same_configuration:
        monitor.adopt(monitor.state)
    elif old.belief:
        monitor.state = _with_new_mode(monitor.setup, monitor.state)
    if old.belief and old.drift and monitor.state.belief:
        baseline = old.drift.baseline
        spread = SPREAD * np.maximum(old.belief.reach, baseline.mean)
        state = rebuild(monitor.setup, monitor.state, Fit(old.tracked, baseline.mean, spread, baseline))
        monitor.state = _with_alerts(
            monitor.setup, state, {s: w.since for s, w in old.drift.watches.items() if w.active}
        )
    return monitor


def _with_new_mode(setup: Setup, state: State) -> State:
    """The default modes have gained `back_to_normal`, as their last."""
    belief = state.known()
    if setup.tracker(state).modes.back_to_normal is None:
        return state
    modes, states = [*range(len(belief.bank.probabilities)), 0], belief.bank.states
    bank = Bank(Gaussian(states.mean[modes], states.covariance[modes]), np.append(belief.bank.probabilities, 0.0))
    return replace(state, belief=replace(belief, bank=bank))


def _with_alerts(setup: Setup, state: State, onsets: dict[str, float]) -> State:
    comparison, alerts = compare(setup, state), {}
    causes = {cause.name for cause in causes_of(setup.network, state.tracked, state.white.signals)}
    for subject, since in onsets.items():
        if subject in comparison.ratios:
            change, before = tracked_change(setup, state, subject, comparison), comparison.baselines[subject]
            cause, now = subject if subject in causes else next(iter(change)), before * comparison.ratios[subject]
            evidence = describe(Event(state.time, "drift", subject, before, now, since))
            alerts[subject] = Alert(since, cause, change, ALERT_ERROR, before, now, evidence)
    return replace(state, watch=replace(state.watch, alerts=alerts))
