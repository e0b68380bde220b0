"""Judge the model, and if it holds, say how much room is left and how many replicas would do."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from queuesight.capacity import forecast
from queuesight.capacity.headroom import NO_FIGURE, Headroom, headroom
from queuesight.capacity.interval import Uncertainty
from queuesight.capacity.outlook import Outlook, horizon_of, under_forecast
from queuesight.capacity.room import Room, carry, probe_of, room_of
from queuesight.common.arrays import Floats
from queuesight.common.events import Event
from queuesight.common.frozen import replace
from queuesight.diagnosis.subjects import deviation_of
from queuesight.estimation import tails
from queuesight.estimation.baseline import Baseline
from queuesight.estimation.estimate import Estimate
from queuesight.model.network import SENT, Network
from queuesight.monitor.autoscaling import Needed, scale
from queuesight.monitor.observation import Observation
from queuesight.monitor.setup import Setup
from queuesight.monitor.state import Model, Planning
from queuesight.monitor.tracking import Tracked
from queuesight.quality import trust
from queuesight.quality.trust import Trust
from queuesight.solver.means import Solution
from queuesight.solver.solution import at_own_load, solve


class Present(NamedTuple):
    """The tracked model under this window's load."""

    model: Model
    estimate: Estimate
    trusted: bool


def judge_trust(
    earlier: Trust, baseline: Baseline, observation: Observation, tracked: Tracked
) -> tuple[Trust, list[Event]]:
    """No steady state explains an overload or an outage, so that counts neither way."""
    screened, (_, network, values, *_) = observation.screened, tracked.estimate
    if not observation.steady or (tracked.outcome != "tracked" and "impossible" not in screened.rejected.values()):
        return earlier, []
    found = trust.contradictions(
        network,
        screened,
        observation.measured.utilization,
        values,
        tracked=observation.window.values,
        predicted=tracked.predicted,
        flow=tracked.flow,
        noise=tracked.innovation.noise,
        idle_cores=baseline.idle_cores,
        misfits=baseline.misfits if tracked.warm else {},
    )
    return trust.judge(earlier, found, observation.time)


def look_ahead(
    setup: Setup, planning: Planning, present: Present, observation: Observation
) -> tuple[Planning, Outlook]:
    """Forecast the load, and find the replicas for each horizon, and the headroom."""
    if not present.model.windows:  # predictions from first guesses alone would mislead
        return planning, Outlook()
    seen, full = observation.seen, observation.condition.full
    service, (model, estimate, trusted) = setup.service, present
    network, values, limits = estimate.network, estimate.values, setup.limits(model)
    named = list(dict.fromkeys(network.percentiles_among([*service.objectives, *service.signals, *seen])))
    forecaster = forecast.follow(
        planning.forecaster, network, values, observation.time, setup.seconds, not observation.load_known
    )
    later = [_expected(setup, present, forecaster, seconds) for seconds in service.capacity.horizons]
    load = float(network.total_load(values))
    room = planning.room if trusted and load and _still_holds(planning.room, model.baseline) else None
    probes = [probe_of(network, values, load, room)] if room else []
    solved = solve(network, np.array([values, *later, *probes]))  # together they cost little more than one
    now, *_ = solutions = [solved.row(i) for i in range(1 + len(later))]
    found = carry(network, solved.row(-1), load, limits, room) if room else None
    if found is None:
        room, found = _search(setup, present, now) if trusted else (None, NO_FIGURE)
    scaling, needed = planning.scaling, Needed()
    if setup.is_warm(model):
        scaling, needed = scale(setup, scaling, forecaster, observation, estimate, now, limits if trusted else None)
    horizons = {}
    for (_, label), solution in zip(service.horizons, solutions, strict=True):
        percentiles = tails.by_address(network, solution, named, limits.corrections)
        horizons[label] = horizon_of(network, solution, percentiles, needed.replicas.get(label))
    highest = max(model.baseline.highest_load / load, 1.0) if load > 0 else None
    if found.factor is not None and _overflows(network, full):
        # The rate is only what got through, so there is no room, and nobody knows how much too little.
        found = Headroom(min(found.factor, 1.0), found.bottleneck, 0.0, min(found.high or 1.0, 1.0))
    elif found.factor == 0 and observation.condition.name == "healthy":
        found = NO_FIGURE  # the model says that no load is low enough, and this one is
    model_only = tails.unmeasured(network, named, limits.corrections)
    outlook = Outlook(horizons, found, highest, model_only, dict(needed.reasons))
    return replace(planning, forecaster=forecaster, scaling=scaling, room=room), outlook


def uncertainty_of(setup: Setup, model: Model, estimate: Estimate) -> Uncertainty:
    network, nominal, fit = setup.network, estimate.nominal, model.baseline.fit
    expected = nominal.at_reference_rates(deviation_of(nominal, estimate.changes))
    shifted, places = np.maximum(at_own_load(network, expected), 1e-12), network.places(fit.parameters)
    departure = np.zeros(len(expected))
    departure[places] = (estimate.values[places] / shifted[places] - 1) * expected[places]
    unmeasured = [network.cpu_signal(p, nominal.causes.signals) is None for p in network.hosts.tolist()]
    hidden_cpu = np.maximum(expected[network.spans["delay"]] - nominal.values[network.spans["delay"]], 0.0) * unmeasured
    highest, scatter = model.baseline.highest_load, model.baseline.scatter
    return Uncertainty(expected, *fit.uncertainty(network), departure, highest, scatter, hidden_cpu, setup.seconds)


def _expected(setup: Setup, present: Present, forecaster: forecast.Forecaster, seconds: float) -> Floats:
    """The values so many seconds on."""
    model, estimate, _ = present
    network, values = setup.tracker(model).ahead(model.belief, estimate.nominal, round(seconds / setup.seconds))
    return under_forecast(network, values, forecaster, seconds, setup.seconds)


def _still_holds(room: Room | None, baseline: Baseline) -> bool:
    return room is not None and room.load > 0 and room.learned == baseline.learned


def _search(setup: Setup, present: Present, solution: Solution) -> tuple[Room, Headroom]:
    model, estimate, _ = present
    network, values, limits = estimate.network, estimate.values, setup.limits(model)
    found = headroom(network, values, solution, limits, uncertainty_of(setup, model, estimate))
    return room_of(network, values, limits, found, model.baseline.learned), found


def _overflows(network: Network, full: Collection[str]) -> bool:
    """Users wait for their turn, so only open load and messages can ask for more than there is."""
    return bool(full) and (bool(network.addresses("rate")) or SENT in network.shape.manner)
