"""What happens to one window. It does no I/O and reads no clock, so the daemon, a replay and the tests all agree."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from queuesight.analysis.screening import Screened
from queuesight.common.window import Window
from queuesight.monitor import stages
from queuesight.monitor.report import Report, with_estimates
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State


def step(setup: Setup, state: State, window: Window, expired: Callable[[], bool]) -> tuple[State, Report]:
    """A recalibration gives up once `expired()` is true."""
    state, screened = stages.screen(setup, state, window)
    if state.belief is None:  # no signal so far determines a parameter
        return state, _report(setup, state, screened)
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return _loop(setup, state, screened, expired)
    except (ArithmeticError, ValueError) as error:  # a singular matrix is a ValueError
        state, event = stages.restart(setup, state, error)
        return state, replace(_report(setup, state, screened), outcome="failed", events=[event])


def _loop(setup: Setup, state: State, screened: Screened, expired: Callable[[], bool]) -> tuple[State, Report]:
    state, tracked = stages.track(setup, state, screened)
    state, refits = stages.recalibrate(setup, state, tracked, expired)
    state, present = stages.solve_present(setup, state, screened, tracked)
    state, changes = stages.watch(setup, state, present)
    state, outlook = stages.look_ahead(setup, state, present, tracked)
    return state, replace(
        _report(setup, state, screened, present),
        predicted=tracked.gaps.predicted,
        mpard=tracked.gaps.mpard,
        recalibrated=any(event.outcome == "accepted" for event in refits),
        outcome=present.outcome,
        headroom=outlook.headroom.factor,
        bottleneck=outlook.headroom.bottleneck,
        horizons=outlook.horizons,
        events=refits + changes,
    )


def _report(setup: Setup, state: State, screened: Screened, present: stages.Present | None = None) -> Report:
    report = Report(stages.stamp(state), setup.name, measured=screened.signals, rejected=screened.rejected)
    return (
        with_estimates(report, state, setup.tracker(state), present.levels if present else {})
        if state.belief
        else report
    )
