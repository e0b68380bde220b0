"""What happens to one window. It does no I/O and reads no clock, so the daemon, a replay and the tests all agree."""

from collections.abc import Callable

import numpy as np

from queuesight.calibration.recalibration import Schedule
from queuesight.capacity.outlook import with_percentiles
from queuesight.common.errors import NumericalError
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.common.window import Window
from queuesight.diagnosis.failing import with_failures
from queuesight.diagnosis.policy import alerts_among, due_for_acceptance
from queuesight.diagnosis.subjects import findings_of
from queuesight.diagnosis.suspects import attribute
from queuesight.monitor.alerting import alert
from queuesight.monitor.changes import accept
from queuesight.monitor.learning import forget_mended, keep_up, remember
from queuesight.monitor.observation import Observation, observe
from queuesight.monitor.planning import Present, judge_trust, look_ahead
from queuesight.monitor.report import Report, report_of, with_estimate, with_outlook
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State
from queuesight.monitor.tracking import recalibrate, track

NUMERICAL = (NumericalError, FloatingPointError, OverflowError, np.linalg.LinAlgError)  # any other error is a defect


def step(setup: Setup, state: State, window: Window, expired: Callable[[], bool]) -> tuple[State, Report]:
    """A recalibration gives up once `expired()` is true."""
    observed, observation = observe(setup, state.observed, state.model, window)
    state = replace(state, observed=observed)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return _analyse(setup, state, observation, expired)
    except NUMERICAL as error:
        return _restart(setup, state, observation, error)


def _analyse(setup: Setup, state: State, observation: Observation, expired: Callable[[], bool]) -> tuple[State, Report]:
    observed, full, drift = state.observed, observation.condition.full, setup.service.drift
    if (model := keep_up(setup, state.model, observation, state.cases)) is None:
        return state, report_of(setup, state, observation)
    model, tracked = track(setup, model, observation)
    model, tracked, refits = recalibrate(setup, model, tracked, observation, observed.requests, expired)
    estimate, flow = tracked.estimate, tracked.flow

    trust, verdicts = judge_trust(state.trust, model.baseline, observation, tracked)
    findings, suspects = [], []
    if tracked.warm:
        findings = findings_of(estimate.nominal, estimate.changes, flow, alerts_among(state.cases))
        suspects = attribute(estimate, tracked.sensor, findings, observed.levels, full, drift.tolerance)
    limits = None if trust.reason else setup.limits(model)
    cases, alerts = alert(setup, state.cases, findings, observed, tracked, limits)
    planning, outlook = look_ahead(setup, state.planning, Present(model, estimate, not trust.reason), observation)

    model, milestones = remember(setup, model, observation, tracked, findings)
    if state.trust.reason and not trust.reason:
        model = forget_mended(setup, model, observation, tracked)
    state = replace(state, model=model, cases=cases, trust=trust, planning=planning)
    events = refits + alerts + milestones + verdicts
    if old := due_for_acceptance(cases, drift):
        state, accepted = accept(setup, state, old)
        estimate, events = setup.estimate(state.model or model, observation.inputs, state.time), events + accepted

    report = replace(
        report_of(setup, state, observation),
        outcome=tracked.outcome,
        predicted=with_percentiles(setup.network, tracked.predicted, next(iter(outlook.horizons.values()), None)),
        mpard=max(tracked.gaps.values(), default=None),
        recalibrated=any(event.outcome == "accepted" for event in refits),
        suspects=with_failures(setup.network, suspects, observed.outcomes, overloaded=bool(full)),
        events=observation.events + events,
    )
    return state, with_outlook(with_estimate(report, state, estimate, flow), outlook)


def _restart(setup: Setup, state: State, observation: Observation, error: Exception) -> tuple[State, Report]:
    """The tracker has lost its numerical health. It starts again at the baseline, and finds any change anew."""
    event = Event(state.time, "restart", detail=f"the filter restarted from the baseline: {error}")
    report = replace(report_of(setup, state, observation), outcome="failed", events=[*observation.events, event])
    if (model := state.model) is None:
        return state, report
    tracker, nominal = setup.tracker(model), setup.nominal(model, observation.inputs)
    belief = tracker.start(nominal, state.time, None, ())
    state = replace(state, model=replace(model, belief=belief, schedule=Schedule()))
    flow = np.ones(len(setup.network.entries))
    return state, with_estimate(report, state, tracker.estimate(belief, nominal, state.time), flow)
