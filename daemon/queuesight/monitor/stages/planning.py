"""Judge the model, and if it holds, say how much room is left."""

import math

import numpy as np

from queuesight.analysis import forecast, tails, trust
from queuesight.analysis.capacity.headroom import NO_HEADROOM, Headroom, headroom
from queuesight.analysis.capacity.replicas import ReplicaPlan, keep_planning, meet_surge, plan_replicas
from queuesight.analysis.capacity.room import TIGHT, Room, carry, room_at
from queuesight.analysis.outlook import Outlook, horizon_of, under_forecast
from queuesight.analysis.overload import SATURATED
from queuesight.analysis.screening import Screened
from queuesight.common.arrays import Flags
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.monitor.models import limits_in, tracked_model, uncertainty_of
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages.filtering import Filtered, Present
from queuesight.monitor.stages.learning import forget_mended
from queuesight.monitor.state import State
from queuesight.solver.solution import solve


def judge_trust(
    setup: Setup, state: State, screened: Screened, filtered: Filtered, present: Present
) -> tuple[State, list[Event]]:
    """No model explains an overload, so that counts neither way."""
    unreadable = "impossible" in screened.rejected.values()
    if state.overload.spoils_latency or (present.outcome != "tracked" and not unreadable):
        return state, []
    found = trust.contradictions(setup.network, screened, present.values, filtered.gaps, state.memory.normal)
    judged, events = trust.judge(state.trust, found), []
    if judged.reason and not state.trust.reason:
        events.append(Event(state.time, "unreliable", detail=f"headroom and replicas are withheld: {judged.reason}"))
    elif state.trust.reason and not judged.reason:
        events.append(Event(state.time, "trusted", detail="the model explains the data again"))
        state = forget_mended(setup, state)
    return replace(state, trust=judged), events


def look_ahead(setup: Setup, state: State, present: Present, filtered: Filtered) -> tuple[State, Outlook]:
    """Forecast the load, and find the replicas for each horizon, and the headroom."""
    if not state.informative:  # predictions from first guesses alone would mislead
        return state, Outlook()
    service, limits, saturated = setup.service, limits_in(setup, state), _saturated(state, present)
    named = setup.network.percentiles_among(service.objectives | service.signals | state.last.accepted)
    forecaster = forecast.follow(
        state.forecaster, setup.network, present.values, state.time, setup.seconds, filtered.load_unknown
    )
    (room, found), normal, horizons, plans = (
        _room(setup, state, present),
        state.memory.normal,
        {},
        dict[str, ReplicaPlan](),
    )
    for seconds, label in service.horizons:
        network, values, solution, _ = present
        if seconds:
            if setup.tracker(state).modes.trends:
                network, values = tracked_model(setup, state, round(seconds / setup.seconds))
            solution = solve(network, under_forecast(network, values, forecaster, seconds, setup.seconds))
        plan, earlier = None, state.plans.get(label)
        if earlier and room is not state.room:  # the model has moved
            earlier = ReplicaPlan(earlier.replicas, earlier.too_many_for)
        if normal and not state.trust.reason:
            tight = (found.factor or math.inf) < TIGHT
            plan = (
                plan_replicas(network, solution.values, solution, limits, earlier)
                if tight
                else keep_planning(network, solution, limits, earlier)
            )
            plan = plan if saturated is None else meet_surge(network, values, saturated, [plan, earlier])
        plans |= {label: plan} if plan else {}
        percentiles = tails.by_address(network, solution, named, limits.corrections)
        horizons[label] = horizon_of(network, solution, percentiles, plan)
    load = float(setup.network.total_load(present.values))
    highest = max(normal.highest_load / load, 1.0) if normal and load > 0 else None
    unmeasured = tails.unmeasured(setup.network, named, limits.corrections)
    outlook = Outlook(horizons, _under_overload(found) if state.overload.processors else found, highest, unmeasured)
    return replace(state, forecaster=forecaster, plans=plans, room=room), outlook


def _room(setup: Setup, state: State, present: Present) -> tuple[Room | None, Headroom]:
    if state.trust.reason:
        return None, NO_HEADROOM
    network, normal = present.network, state.memory.normal
    knowledge = (normal.windows, len(normal.corrections), len(state.watch.alerts)) if normal else ()
    now = room_at(network, present.solution, NO_HEADROOM, state.informative, knowledge)
    if state.room and (carried := carry(network, state.room, now)):
        return state.room, carried
    known = uncertainty_of(setup, state, present.values)
    found = headroom(network, present.values, present.solution, limits_in(setup, state), known)
    return replace(now, headroom=found), found


def _under_overload(room: Headroom) -> Headroom:
    if room.factor is None:
        return room
    # The rate is only what got through, so there is no room, and nobody knows how much too little.
    return Headroom(min(room.factor, 1.0), room.bottleneck, 0.0, min(room.high or 1.0, 1.0))


def _saturated(state: State, present: Present) -> Flags | None:
    """By processor: its CPU is measured to be full, or by the model its CPU or one of its pools is. None if none is."""
    network = present.network
    full = present.solution.offered >= SATURATED
    if not state.overload.processors and not np.count_nonzero(full):
        return None
    saturated = full[: len(network.processors)] | np.isin(network.processors, state.overload.processors)
    if not saturated.any():  # or a full pool is only waiting for those cores
        saturated[network.shape.processor[full[len(network.processors) :]][-1:]] = True
    return saturated
