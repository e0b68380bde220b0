"""What happens to one window. It does no I/O and reads no clock, so the daemon, a replay and the tests all agree."""

from collections.abc import Callable

import numpy as np

from queuesight.analysis.outlook import Outlook, with_percentiles
from queuesight.analysis.recalibration import Gaps
from queuesight.analysis.screening import Screened
from queuesight.common.frozen import replace
from queuesight.common.window import Window
from queuesight.monitor.comparison import Comparison, compare_alerts
from queuesight.monitor.report import Report, with_estimates, with_outlook
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages import coasting, filtering, learning, planning, watching
from queuesight.monitor.state import State


def step(setup: Setup, state: State, window: Window, expired: Callable[[], bool]) -> tuple[State, Report]:
    """A recalibration gives up once `expired()` is true."""
    state, screened = filtering.screen(setup, state, window)
    state, releases = watching.note_releases(setup, state, window.versions)
    report = Report(
        filtering.stamp(state), setup.name, measured=screened.signals, rejected=screened.rejected, events=releases
    )
    if state.belief is None:  # no signal so far determines a parameter
        return state, report
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return _loop(setup, state, screened, report, expired)
    except (ArithmeticError, ValueError) as error:  # a singular matrix is a ValueError
        state, event = filtering.restart(setup, state, error)
        report = replace(report, outcome="failed", events=[*releases, event])
        return state, with_estimates(report, setup, state, compare_alerts(state))


def _loop(
    setup: Setup, state: State, screened: Screened, report: Report, expired: Callable[[], bool]
) -> tuple[State, Report]:
    state, screened = learning.imply_means(setup, state, screened)
    if calm := coasting.coast(setup, state, screened):
        state, gaps, comparison, outlook = calm
        return state, _completed(replace(report, outcome="tracked"), setup, state, gaps, comparison, outlook)
    state = filtering.follow_load(setup, state)
    state, overloads = filtering.spot_overload(setup, state, screened)
    state, filtered = filtering.track(setup, state, screened)
    state, refits = filtering.recalibrate(setup, state, filtered, expired)
    state, present = filtering.solve_present(setup, state, screened, filtered)
    state, comparison, changes = watching.watch(setup, state, present, filtered, screened.signals)
    state, milestones = learning.remember(setup, state, present, filtered, screened.signals)
    state, verdicts = planning.judge_trust(setup, state, screened, filtered, present)
    state, outlook = planning.look_ahead(setup, state, present, filtered)
    state = coasting.note_calm(setup, state, filtered, present, comparison, outlook)
    report = replace(
        report,
        recalibrated=any(event.outcome == "accepted" for event in refits),
        outcome=present.outcome,
        events=report.events + overloads + refits + changes + milestones + verdicts,
    )
    return state, _completed(report, setup, state, filtered.gaps, comparison, outlook)


def _completed(
    report: Report, setup: Setup, state: State, gaps: Gaps, comparison: Comparison, outlook: Outlook
) -> Report:
    report = with_outlook(with_estimates(report, setup, state, comparison), outlook)
    now = next(iter(outlook.horizons.values()), None)
    return replace(report, predicted=with_percentiles(setup.network, gaps.predicted, now), mpard=gaps.mpard)
