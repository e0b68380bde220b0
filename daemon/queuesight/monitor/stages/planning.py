"""Judge the model, and if it holds, say how much room is left."""

from dataclasses import replace

import numpy as np

from queuesight.analysis import forecast, tails, trust
from queuesight.analysis.capacity.headroom import NO_HEADROOM, Headroom, headroom
from queuesight.analysis.capacity.replicas import ReplicaPlan, meet_surge, plan_replicas
from queuesight.analysis.outlook import Outlook, horizon_of, under_forecast
from queuesight.analysis.overload import SATURATED
from queuesight.analysis.screening import Screened
from queuesight.common.arrays import Flags
from queuesight.common.events import Event
from queuesight.common.settings import format_duration
from queuesight.monitor.models import limits_in, tracked_model, uncertainty_of
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages.filtering import Filtered, Present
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
    horizons, plans = {}, dict[str, ReplicaPlan]()
    for seconds in (0.0, *service.capacity.horizons):
        label, (network, values, solution, _) = format_duration(seconds), present
        if seconds:
            network, values = tracked_model(setup, state, round(seconds / setup.seconds))
            values = under_forecast(network, values, forecaster, seconds, setup.seconds)
            solution = solve(network, values)
        plan, earlier = None, state.plans.get(label)
        if state.memory.normal and not state.trust.reason:
            plan = plan_replicas(network, values, solution, limits, earlier)
            plan = meet_surge(network, values, saturated, [plan, earlier]) if saturated.any() else plan
        plans |= {label: plan} if plan else {}
        horizons[label] = horizon_of(
            network, solution, tails.by_address(network, solution, named, limits.corrections), plan
        )

    load, normal = float(setup.network.total_load(present.values)), state.memory.normal
    highest = max(normal.highest_load / load, 1.0) if normal and load > 0 else None
    outlook = Outlook(
        horizons, _headroom(setup, state, present), highest, tails.unmeasured(setup.network, named, limits.corrections)
    )
    return replace(state, forecaster=forecaster, plans=plans), outlook


def with_percentiles(setup: Setup, predicted: dict[str, float], outlook: Outlook) -> dict[str, float]:
    """The filter's prediction has only means. Each percentile stands to its mean as it does in the outlook."""
    now = outlook.horizons[format_duration(0.0)].predicted if outlook.horizons else {}
    means = {address: f"{setup.network.slots[address].name}.latency" for address in now.keys() - predicted.keys()}
    return predicted | {address: predicted[mean] * now[address] / now[mean] for address, mean in sorted(means.items())}


def _headroom(setup: Setup, state: State, present: Present) -> Headroom:
    if state.trust.reason:
        return NO_HEADROOM
    known = uncertainty_of(setup, state, present.values)
    room = headroom(present.network, present.values, present.solution, limits_in(setup, state), known)
    if not state.overload.processors or room.factor is None:
        return room
    # The rate is only what got through, so there is no room, and nobody knows how much too little.
    return Headroom(min(room.factor, 1.0), room.bottleneck, 0.0, min(room.high or 1.0, 1.0))


def _saturated(state: State, present: Present) -> Flags:
    """By processor: its CPU is measured to be full, or by the model its CPU or one of its pools is."""
    network = present.network
    full = present.solution.offered >= SATURATED
    saturated = full[: len(network.processors)] | np.isin(network.processors, state.overload.processors)
    if not saturated.any():  # or a full pool is only waiting for those cores
        saturated[network.shape.processor[full[len(network.processors) :]][-1:]] = True
    return saturated
