"""From a window to an updated filter: the loop of the papers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuesight.analysis import overload, recalibration, screening
from queuesight.analysis.recalibration import Gaps, Schedule
from queuesight.analysis.screening import Screened
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.common.window import Window
from queuesight.model.network import LOADS, MEASUREMENTS, UNLOADED, Network
from queuesight.model.readings import pool, read
from queuesight.monitor.models import anchor_of, tracked_model, traffic, untracked_values
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State
from queuesight.solver.means import Solution
from queuesight.solver.solution import at_own_load, solve
from queuesight.tracking.tracker import Belief

MAX_REQUESTS = 2_000  # kept for the methods that work on single requests
MAX_SLIDING = 500  # windows
ENOUGH_REQUESTS = 3.0  # in a window, for it to count toward warm-up and drift


class Filtered(NamedTuple):
    prior: Belief
    gaps: Gaps
    posterior_deviation: dict[str, float]
    load_complete: bool  # no rate had to be carried forward
    load_unknown: bool  # then the window's measurements were not used


class Present(NamedTuple):
    """The tracked model under this window's load."""

    network: Network
    values: Floats
    solution: Solution
    outcome: str


def stamp(state: State) -> int | float:
    return int(state.time) if state.time == int(state.time) else state.time


def screen(setup: Setup, state: State, window: Window) -> tuple[State, Screened]:
    """Drop bad readings. A signal that is new may bring more parameters to track."""
    screened = screening.screen(setup.network, window.values, state.last, setup.seconds)
    signals_changed = screened.last.accepted.keys() != state.last.accepted.keys()
    requests = (state.requests + window.requests)[-MAX_REQUESTS:]
    state = replace(state, time=window.time, last=screened.last, requests=requests)
    return setup.choose_parameters(state) if signals_changed else state, screened


def spot_overload(setup: Setup, state: State, screened: Screened) -> tuple[State, list[Event]]:
    """Note which tiers are past their capacity."""
    found, events = overload.spot(state.overload, setup.network, screened.signals, setup.inputs(state), state.time)
    return replace(state, overload=found), events


def follow_load(setup: Setup, state: State) -> State:
    """Move the tracked demands along their learned curves, from the last window's load to this one's."""
    normal, span = state.memory.normal, setup.network.spans["reference_rate"]
    if normal is None or not len(normal.fit.habits):
        return replace(state, reference_rates=())
    network, tracker, before = (
        setup.network,
        setup.tracker(state),
        normal.fit.with_habits(setup.network, traffic(setup, state)),
    )
    fitted, earlier = before[span].tolist(), state.reference_rates or (0.0,) * len(network.processors)
    before[span] = [rate and (own or rate) for rate, own in zip(fitted, earlier, strict=True)]
    after = at_own_load(network, before)
    factors = after[tracker.places] / before[tracker.places]
    if not all(earlier):  # on a processor that had no curve, the demands are those of the present load already
        factors[[not earlier[network.processor_of(address)] for address in state.tracked]] = 1.0
    return replace(state, belief=tracker.rescale(state.known(), factors), reference_rates=tuple(after[span].tolist()))


def track(setup: Setup, state: State, screened: Screened) -> tuple[State, Filtered]:
    """Predict the window, and update the filter with it."""
    network, prior = setup.network, state.known()
    loads = [a for a in network.addresses(*LOADS) if a in state.last.accepted or a in setup.service.signals]
    missing = [address for address in loads if address not in screened.signals]
    load_unknown = screened.load_suspect or (bool(loads) and missing == loads)
    signals = _steady_signals(setup, state, screened.signals)
    state, window = (state, Window(state.time, {})) if load_unknown else _slide(setup, state, signals)
    reading = read(network, window.values, untracked_values(setup, state))
    result = setup.tracker(state).step(prior, reading, network.places(missing), anchor_of(setup, state))
    gaps = Gaps(window, network.named(result.predicted), result.deviation)
    filtered = Filtered(prior, gaps, result.posterior_deviation, not missing, load_unknown)
    return replace(state, belief=result.belief), filtered


def _steady_signals(setup: Setup, state: State, signals: dict[str, float]) -> dict[str, float]:
    """Under overload the queues aren't steady. If the model foresees it, the rate may count refused requests too."""
    if not state.overload.spoils_latency or not state.informative:
        return signals
    foreseen = state.memory.normal is not None and solve(*tracked_model(setup, state)).offered.max() >= 1
    return overload.without(setup.network, signals, *(MEASUREMENTS if foreseen else ("latency", "busy_threads")))


def _slide(setup: Setup, state: State, signals: dict[str, float]) -> tuple[State, Window]:
    window, length = Window(state.time, signals), setup.service.tracker.sliding
    if not length:
        return state, window
    count = min(max(round(length / setup.seconds), 1), MAX_SLIDING)
    sliding = (*state.sliding, window)[-count:]
    return replace(state, sliding=sliding), pool(setup.network, sliding)


def recalibrate(
    setup: Setup, state: State, filtered: Filtered, expired: Callable[[], bool]
) -> tuple[State, list[Event]]:
    """Once MPARD has passed its threshold, gather a few windows and fit them afresh."""
    tracker, settings = setup.tracker(state), setup.service.recalibration
    belief, schedule = state.known(), state.schedule
    # A first guess that misses is no change in the system, and the tracker has just dealt with it.
    first_sight = np.count_nonzero(filtered.prior.full_scale) != np.count_nonzero(belief.full_scale)
    if filtered.gaps.deviation and filtered.load_complete and not first_sight:
        schedule = recalibration.plan(schedule, filtered.gaps, settings, lambda: tracker.estimate(filtered.prior))
    if len(schedule.windows) < settings.windows:
        return replace(state, schedule=schedule), []
    belief, event = recalibration.run(
        tracker,
        belief,
        untracked_values(setup, state),
        schedule,
        filtered.posterior_deviation,
        state.requests,
        settings,
        expired,
    )
    return replace(state, belief=belief, schedule=recalibration.cool_down(state.time, settings, setup.seconds)), [event]


def solve_present(setup: Setup, state: State, screened: Screened, filtered: Filtered) -> tuple[State, Present]:
    """Solve the updated model, and settle whether the window had enough traffic to count."""
    network = setup.network
    variant, values = tracked_model(setup, state)
    solution = solve(variant, values)
    requests = solution.measurements[network.spans["throughput"]][network.shape.load != UNLOADED].sum() * setup.seconds
    if not filtered.load_unknown and screened.signals and requests < ENOUGH_REQUESTS:
        outcome = "idle"
    elif filtered.gaps.deviation:
        outcome, state = "tracked", replace(state, informative=state.informative + 1)
    elif state.overload.spoils_latency and not filtered.load_unknown:
        outcome = "overloaded"
    else:
        outcome = "held" if screened.load_suspect else "empty"
    return state, Present(variant, values, solution, outcome)


def restart(setup: Setup, state: State, error: Exception) -> tuple[State, Event]:
    """In place of all stages but the first, when the filter has lost its numerical health."""
    event = Event(stamp(state), "restart", detail=f"the filter restarted from its last good estimate: {error}")
    return replace(state, belief=setup.tracker(state).recover(state.known()), schedule=Schedule(), calm=None), event
