"""The stages of a step, in order. Each takes the state, and returns the new one with what the stage found."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from queuesight.analysis import drift, forecast, outlook, recalibration, screening
from queuesight.analysis.capacity.headroom import Headroom
from queuesight.analysis.drift import Drift, Level
from queuesight.analysis.outlook import Outlook
from queuesight.analysis.recalibration import Gaps, Schedule
from queuesight.analysis.screening import Screened
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.window import Window
from queuesight.model.readings import pool, read
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import State
from queuesight.solver.solution import Solution, solve
from queuesight.tracking.tracker import Belief

MAX_REQUESTS = 2_000  # kept for the methods that work on single requests
MAX_SLIDING = 500  # windows
ENOUGH_REQUESTS = 3.0  # in a window, for it to count toward warm-up and drift


class Tracked(NamedTuple):
    prior: Belief
    gaps: Gaps
    posterior_deviation: dict[str, float]
    load_complete: bool  # no rate had to be carried forward
    load_unknown: bool  # then the window's measurements were not used


class Present(NamedTuple):
    """The tracked model under this window's load."""

    solution: Solution
    levels: dict[str, Level]
    outcome: str


def stamp(state: State) -> int | float:
    return int(state.time) if state.time == int(state.time) else state.time


def screen(setup: Setup, state: State, window: Window) -> tuple[State, Screened]:
    """Drop bad readings. A signal that is new may bring more parameters to track."""
    screened = screening.screen(setup.network, window.values, state.memory, setup.seconds)
    signals_changed = screened.memory.accepted.keys() != state.memory.accepted.keys()
    requests = (state.requests + window.requests)[-MAX_REQUESTS:]
    state = replace(state, time=window.time, memory=screened.memory, requests=requests)
    return setup.choose_parameters(state) if signals_changed else state, screened


def track(setup: Setup, state: State, screened: Screened) -> tuple[State, Tracked]:
    """Predict the window, and update the filter with it."""
    network, prior = setup.network, state.known()
    loads = [a for a in network.addresses("rate", "users") if a in state.memory.accepted or a in setup.service.signals]
    missing = [address for address in loads if address not in screened.signals]
    load_unknown = screened.load_suspect or (bool(loads) and missing == loads)
    state, window = (state, Window(state.time, {})) if load_unknown else _slide(setup, state, screened.signals)
    reading = read(network, window.values, setup.inputs(state))
    result = setup.tracker(state).step(prior, reading, network.places(missing))
    gaps = Gaps(window, network.named(result.predicted), result.deviation)
    tracked = Tracked(prior, gaps, result.posterior_deviation, not missing, load_unknown)
    return replace(state, belief=result.belief), tracked


def _slide(setup: Setup, state: State, signals: dict[str, float]) -> tuple[State, Window]:
    window, length = Window(state.time, signals), setup.service.tracker.sliding
    if not length:
        return state, window
    count = min(max(round(length / setup.seconds), 1), MAX_SLIDING)
    sliding = (*state.sliding, window)[-count:]
    return replace(state, sliding=sliding), pool(setup.network, sliding)


def recalibrate(setup: Setup, state: State, tracked: Tracked, expired: Callable[[], bool]) -> tuple[State, list[Event]]:
    """Once MPARD has passed its threshold, gather a few windows and fit them afresh."""
    tracker, settings = setup.tracker(state), setup.service.recalibration
    belief, schedule = state.known(), state.schedule
    # A first guess that misses is no change in the system, and the tracker has just dealt with it.
    first_sight = not np.array_equal(tracked.prior.reach > 0, belief.reach > 0)
    if tracked.gaps.deviation and tracked.load_complete and not first_sight:
        schedule = recalibration.plan(schedule, tracked.gaps, settings, lambda: tracker.estimate(tracked.prior))
    if len(schedule.windows) < settings.windows:
        return replace(state, schedule=schedule), []
    belief, event = recalibration.run(
        tracker, belief, schedule, tracked.posterior_deviation, state.requests, settings, expired
    )
    return replace(state, belief=belief, schedule=recalibration.cool_down(state.time, settings, setup.seconds)), [event]


def solve_present(setup: Setup, state: State, screened: Screened, tracked: Tracked) -> tuple[State, Present]:
    """Solve the updated model, and settle whether the window had enough traffic to count."""
    network = setup.network
    variant, values = setup.tracker(state).ahead(state.known(), setup.inputs(state))
    solution = solve(variant, values)
    requests = solution.measurements[network.spans["throughput"]][network.shape.load > 0].sum() * setup.seconds
    if not tracked.load_unknown and screened.signals and requests < ENOUGH_REQUESTS:
        outcome = "idle"
    elif tracked.gaps.deviation:
        outcome, state = "tracked", replace(state, informative=state.informative + 1)
    else:
        outcome = "held" if screened.load_suspect else "empty"
    return state, Present(solution, levels_of(setup, state, values, solution), outcome)


def levels_of(setup: Setup, state: State, values: Floats, solution: Solution) -> dict[str, Level]:
    if state.drift is None or state.belief is None:
        return {}
    flow = solution.measurements[setup.network.spans["throughput"]]
    estimate = setup.tracker(state).estimate(state.belief)
    return drift.find_levels(
        setup.network, state.tracked, estimate, state.drift.baseline, state.belief.reach, values, flow
    )


def watch(setup: Setup, state: State, present: Present) -> tuple[State, list[Event]]:
    """Compare with the baseline, or at the end of warm-up set it."""
    tracker, settings = setup.tracker(state), setup.service.drift
    if present.outcome != "tracked":
        return state, []
    if state.drift is not None:
        watched, events = drift.watch(
            state.drift, present.levels, tracker.estimate(state.known()), state.time, settings
        )
        return replace(state, drift=watched), events
    if state.informative < settings.warm_up:
        return state, []
    event = Event(state.time, "baseline", detail="warm-up is over; the baseline is set")
    return replace(state, drift=Drift(tracker.knowledge(state.known()))), [event]


def look_ahead(setup: Setup, state: State, present: Present, tracked: Tracked) -> tuple[State, Outlook]:
    """Forecast the load, and find headroom and replicas."""
    if not state.informative:  # predictions from first guesses alone would mislead
        return state, Outlook({}, Headroom(None, None), {})
    service, inputs = setup.service, setup.inputs(state)
    forecaster = forecast.follow(
        state.forecaster, setup.network, inputs, state.time, setup.seconds, tracked.load_unknown
    )
    plans = state.held if state.drift else None
    found = outlook.look_ahead(
        setup.tracker(state),
        state.known(),
        inputs,
        present.solution,
        forecaster,
        setup.seconds,
        service.capacity.horizons,
        service.limits,
        plans,
    )
    return replace(state, forecaster=forecaster, held=found.plans), found


def restart(setup: Setup, state: State, error: Exception) -> tuple[State, Event]:
    """In place of all stages but the first, when the filter has lost its numerical health."""
    event = Event(stamp(state), "restart", detail=f"the filter restarted from its last good estimate: {error}")
    return replace(state, belief=setup.tracker(state).recover(state.known()), schedule=Schedule()), event
