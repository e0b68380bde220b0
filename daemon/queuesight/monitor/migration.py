"""State that earlier releases stored. Each class has only the fields that are still of use."""

from dataclasses import dataclass, replace

import numpy as np
from pydantic import TypeAdapter

from queuesight.capacity.forecast import Forecaster
from queuesight.common.events import Event, describe
from queuesight.common.window import Request
from queuesight.diagnosis.policy import Case
from queuesight.diagnosis.releases import Rollout
from queuesight.estimation.acquisition import SPREAD
from queuesight.estimation.fit import Fit
from queuesight.estimation.history import History
from queuesight.estimation.imm import Bank, combine
from queuesight.estimation.kalman import Gaussian
from queuesight.estimation.means import Basis
from queuesight.monitor.changes import adopt
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import Observed, Planning, State
from queuesight.quality.screening import LastReadings
from queuesight.quality.trust import Trust


@dataclass(frozen=True)
class _Belief:
    bank: Bank


@dataclass(frozen=True)
class _Common:
    time: float
    tracked: tuple[str, ...]
    belief: _Belief | None
    informative: int
    requests: tuple[Request, ...]
    forecaster: Forecaster | None

    def estimate(self) -> Gaussian | None:
        if self.belief is None:
            return None
        combined, count = combine(self.belief.bank), len(self.tracked)
        return Gaussian(combined.mean[:count], combined.covariance[:count, :count])


@dataclass(frozen=True)
class _Watch1:
    since: float
    active: bool


@dataclass(frozen=True)
class _Drift1:
    baseline: Gaussian
    watches: dict[str, _Watch1]


@dataclass(frozen=True)
class Version1(_Common):
    memory: LastReadings
    drift: _Drift1 | None


@dataclass(frozen=True)
class _Alert2:
    since: float
    before: float
    now: float
    evidence: str


@dataclass(frozen=True)
class _Watch2:
    alerts: dict[str, _Alert2]


@dataclass(frozen=True)
class _Normal2:
    fit: Fit


@dataclass(frozen=True)
class Version2(_Common):
    last: LastReadings
    bases: dict[str, Basis]
    watch: _Watch2
    rollouts: dict[str, Rollout]
    trust: Trust
    history: History
    normal: _Normal2 | None


VERSION_1, VERSION_2 = TypeAdapter(Version1), TypeAdapter(Version2)


def from_version_1(setup: Setup, old: Version1) -> State:
    """It had no history. Its baseline stands until the history has windows to go by."""
    cases, estimate = {}, old.estimate()
    for subject, watch in old.drift.watches.items() if old.drift else ():
        assert old.drift and estimate
        if watch.active and (rows := _rows_of(setup, old.tracked, subject)):
            before, now = (float(known.mean[rows].sum()) for known in (old.drift.baseline, estimate))
            sentence = describe(Event(old.time, "drift", subject, before, now, watch.since))
            cases[subject] = Case(watch.since, watch.since, old.time, before, now, sentence)
    state = State(Observed(old.time, old.memory, requests=old.requests), None, cases, planning=Planning(old.forecaster))
    return _resume(setup, old, state, History(), _fit_of(old, old.drift.baseline if old.drift else estimate))


def from_version_2(setup: Setup, old: Version2) -> State:
    observed = Observed(old.time, old.last, old.bases, requests=old.requests, rollouts=old.rollouts)
    cases = {s: Case(a.since, a.since, old.time, a.before, a.now, a.evidence) for s, a in old.watch.alerts.items()}
    fit = _fit_of(old, old.estimate())
    if fit and old.normal:
        fit = replace(old.normal.fit, accepted=old.normal.fit.accepted | fit.accepted)
    return _resume(setup, old, State(observed, None, cases, old.trust, Planning(old.forecaster)), old.history, fit)


def _resume(setup: Setup, old: _Common, state: State, history: History, fit: Fit | None) -> State:
    state = adopt(setup, state, history, fit)
    return replace(state, model=state.model and replace(state.model, windows=old.informative))


def _fit_of(old: _Common, known: Gaussian | None) -> Fit | None:
    """With the think times as last tracked, since they are traffic."""
    if known is None or (estimate := old.estimate()) is None:
        return None
    thinks = {a: value for a, value in zip(old.tracked, estimate.mean.tolist(), strict=True) if a.endswith(".think")}
    rows = [i for i, address in enumerate(old.tracked) if address not in thinks]
    mean, covariance = known.mean[rows], known.covariance[np.ix_(rows, rows)]
    spread = SPREAD * mean + np.sqrt(covariance.diagonal())
    return Fit(tuple(old.tracked[i] for i in rows), mean, spread, Gaussian(mean, covariance), accepted=thinks)


def _rows_of(setup: Setup, tracked: tuple[str, ...], subject: str) -> list[int]:
    """A parameter's, or those of the demands that make up a processor's cost."""
    network = setup.network
    costs = {a: f"{network.processors[network.processor_of(a)]}.cost" for a in network.addresses("demand")}
    return [i for i, address in enumerate(tracked) if subject in (address, costs.get(address))]
