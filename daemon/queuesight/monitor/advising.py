"""Track a history, so that advice can be drawn from it."""

from collections import deque
from collections.abc import Iterable

from queuesight.calibration.batch import MAX_WINDOWS
from queuesight.capacity.advice.target import Past
from queuesight.common.errors import InputError, RunError
from queuesight.common.window import Window
from queuesight.estimation.table import Table
from queuesight.monitor.monitor import Monitor
from queuesight.monitor.planning import uncertainty_of


def past_of(monitor: Monitor, windows: Iterable[Window]) -> Past:
    """The model is the baseline, with what has changed for good."""
    kept = deque[Window](maxlen=MAX_WINDOWS)
    for window in windows:
        if (report := monitor.step(window)) and report.outcome in ("tracked", "idle"):
            thinks = {a: p.value for a, p in report.parameters.items() if a.endswith(".think")}  # they are traffic
            kept.append(Window(window.time, report.measured | thinks))
    setup, state = monitor.setup, monitor.state
    if state.model is None or not setup.is_warm(state.model):
        raise InputError(
            f"the history is too short: {state.windows} windows have traffic and a measurement, and a baseline takes "
            f"{monitor.service.drift.warm_up}; give a day or more"
        )
    if state.trust.reason:
        raise RunError(f"the model doesn't explain the data, so advice is withheld: {state.trust.reason}")
    estimate = setup.estimate(state.model, setup.inputs(state.observed.last), state.time)
    values = uncertainty_of(setup, state.model, estimate).expected
    return Past(setup.network, values, Table.of(kept), setup.limits(state.model), setup.seconds)
