"""While nothing stirs, a window only goes through the steady filter, and waits to be held against the normal.

A change that could raise an alert within those windows would surprise the filter, and that ends the wait.
"""

import math
from collections.abc import Iterable

from queuesight.analysis import forecast
from queuesight.analysis.capacity.replicas import ReplicaPlan, holds_at, keep_planning
from queuesight.analysis.capacity.room import TIGHT, scaled
from queuesight.analysis.outlook import Horizon, Outlook, with_percentiles
from queuesight.analysis.recalibration import Gaps
from queuesight.analysis.screening import Screened
from queuesight.common.arrays import Floats
from queuesight.common.frozen import replace
from queuesight.common.window import Window
from queuesight.model.network import SIZES
from queuesight.model.readings import read
from queuesight.monitor.comparison import Comparison
from queuesight.monitor.models import limits_in, untracked_values
from queuesight.monitor.setup import Setup
from queuesight.monitor.stages.filtering import ENOUGH_REQUESTS, Filtered, Present, follow_load
from queuesight.monitor.stages.learning import row_of
from queuesight.monitor.state import Calm, State
from queuesight.solver.means import Solution
from queuesight.solver.solution import solve
from queuesight.tracking import cruise

MOST_WAITING = 11  # windows
CHANCE = 0.03  # a bound on that of a surprise in a window of noise
STEADY = 0.9  # the probability of the filter's usual mode
NEAR, QUEUEING = 1.4, 1.12  # factors by which the load, and a latency, may move
SAME = 0.05  # a forecast that has moved by less than this share stands; an autoscaler ignores twice as much
FLAT = 0.002  # and so do demands that their curves would move by less than this


def note_calm(
    setup: Setup, state: State, filtered: Filtered, present: Present, comparison: Comparison, outlook: Outlook
) -> State:
    """After a full analysis."""
    watch, room = state.watch, outlook.headroom.factor
    settled = state.memory.normal and not (state.settling or state.trust.scores)
    settled = settled and not state.overload.spoils_latency and len(watch.recent) > MOST_WAITING
    judged = watch.judged == state.time and watch.suspects_nothing
    planned = (room is None or room > TIGHT) and not any(plan.too_many_for for plan in state.plans.values())
    if not (settled and judged and planned and outlook.horizons and _is_unsurprising(setup, state, filtered)):
        return replace(state, calm=None) if state.calm else state
    calm = Calm(
        outlook,
        comparison.baselines,
        comparison.ratios,
        _sizes(setup, state),
        len(state.last.accepted),
        _work_at(present, outlook.headroom.bottleneck),
        _steepness(present),
        outlook.horizons[setup.service.horizons[0][1]].load,
    )
    return replace(state, calm=calm)


def coast(setup: Setup, state: State, screened: Screened) -> tuple[State, Gaps, Comparison, Outlook] | None:
    """In place of all later stages; None if they are needed."""
    calm, network, signals = state.calm, setup.network, screened.signals
    if calm is None or len(calm.waiting) == MOST_WAITING or screened.rejected:
        return None
    if calm.signals != len(state.last.accepted) or calm.sizes != _sizes(setup, state):
        return None
    now = calm.outlook.horizons[present := setup.service.horizons[0][1]]
    then = now.load
    if any(address in state.last.accepted and address not in signals for address in then):
        return None
    loads = {address: signals.get(address, load) for address, load in then.items()}
    growth = sum(loads.values()) / (sum(then.values()) + 1e-12)
    if not 1 / NEAR < growth < min(NEAR, (calm.outlook.headroom.factor or math.inf) / TIGHT):
        return None
    if calm.steepness * _distance(loads.values(), calm.followed) > FLAT:
        state, calm = follow_load(setup, state), replace(calm, followed=loads)
    reading = read(network, signals, untracked_values(setup, state))
    result = cruise.step(setup.tracker(state), state.known(), reading)
    if result is None:
        return None
    gaps = Gaps(Window(state.time, signals), network.named(result.predicted), result.deviation)
    if not all(1 / QUEUEING < gaps.predicted[a] / now.predicted[a] < QUEUEING for a in network.addresses("latency")):
        return None
    innovations, count = _innovations(gaps), len(calm.waiting) + 1
    bias = {signal: calm.bias.get(signal, 0.0) + innovation for signal, innovation in innovations.items()}
    if _surprises(innovations) or _surprises(bias, count):
        return None
    if sum(gaps.predicted[f"{network.slots[a].name}.throughput"] for a in loads) * setup.seconds < ENOUGH_REQUESTS:
        return None
    forecaster = forecast.follow(
        state.forecaster, network, reading.values, state.time, setup.seconds, load_unknown=False
    )
    state = replace(state, belief=result.belief, forecaster=forecaster, informative=state.informative + 1)
    horizons = _horizons(setup, state, reading.values, calm.outlook, loads, gaps.predicted)
    if (plans := _same_plans(setup, state, reading.values, horizons)) is None:
        return None
    waiting, kept = (*calm.waiting, Window(state.time, row_of(setup, state, signals))), calm.outlook
    highest = kept.highest_load and max(kept.highest_load / growth, 1.0)
    before, after = (sum(demand * at[a] for a, demand in calm.work.items()) for at in (now.predicted, gaps.predicted))
    room = scaled(kept.headroom, before / after if min(before, after) > 1e-9 else 1 / growth)
    outlook = Outlook(horizons, room, highest, kept.model_only)
    kept = replace(kept, horizons=horizons | {present: now})
    state = replace(state, plans=plans, calm=replace(calm, outlook=kept, waiting=waiting, bias=bias))
    return state, gaps, Comparison(calm.baselines, calm.ratios), outlook


def _is_unsurprising(setup: Setup, state: State, filtered: Filtered) -> bool:
    if not filtered.gaps.deviation or not filtered.load_complete or state.schedule.windows or state.sliding:
        return False
    modes = setup.tracker(state).modes
    if modes.wide_jump is None or not modes.learns_noise:  # a filter that was configured runs as it was told to
        return False
    steady = setup.tracker(state).mode_probabilities(state.known())["steady"]
    return steady > STEADY and not _surprises(_innovations(filtered.gaps))


def _innovations(gaps: Gaps) -> dict[str, float]:
    """In standard deviations."""
    window, predicted, deviation = gaps
    return {signal: math.log(window.values[signal] / predicted[signal]) / size for signal, size in deviation.items()}


def _surprises(sums: dict[str, float], windows: int = 1) -> bool:
    """The more signals there are, the further one of them strays by chance."""
    return max(map(abs, sums.values())) ** 2 > 2 * windows * math.log(len(sums) / CHANCE)


def _sizes(setup: Setup, state: State) -> dict[str, float]:
    accepted = state.last.accepted
    return {address: accepted[address] for address in setup.network.addresses(*SIZES) if address in accepted}


def _work_at(present: Present, bottleneck: str | None) -> dict[str, float]:
    network = present.network
    hosted = (network.hosts == network.processor_of(bottleneck)).nonzero()[0].tolist() if bottleneck else []
    return {f"{network.entries[e]}.throughput": float(present.values[network.spans["demand"]][e]) for e in hosted}


def _steepness(present: Present) -> float:
    rate, elasticity, contention = (
        present.values[present.network.spans[habit]] for habit in ("reference_rate", "elasticity", "contention")
    )
    return float(abs(elasticity + contention * rate).max())


def _distance(loads: Iterable[float], earlier: dict[str, float]) -> float:
    """As a share of the earlier load. A change of the mix counts."""
    return sum(abs(a - b) for a, b in zip(loads, earlier.values(), strict=True)) / (sum(earlier.values()) + 1e-12)


def _horizons(
    setup: Setup, state: State, values: Floats, kept: Outlook, loads: dict[str, float], means: dict[str, float]
) -> dict[str, Horizon]:
    """Under this window's `loads`, for which the model gives these `means`, and under the latest forecasts."""
    (_, now), *later = setup.service.horizons
    horizons = {now: _moved(setup, kept.horizons[now], loads, means)}
    for seconds, label in later:
        assert state.forecaster is not None
        horizon = horizons[label] = kept.horizons[label]
        expected = forecast.predict(state.forecaster, seconds, setup.seconds).tolist()
        if _distance(expected, horizon.load) > SAME:
            ahead = dict(zip(loads, expected, strict=True))
            horizons[label] = _moved(
                setup, horizon, ahead, setup.network.named(_solved(setup, state, values, ahead).measurements)
            )
    return horizons


def _same_plans(
    setup: Setup, state: State, values: Floats, horizons: dict[str, Horizon]
) -> dict[str, ReplicaPlan] | None:
    """None if any number of replicas is to change."""
    plans = dict(state.plans)
    for label, plan in state.plans.items():
        if not holds_at(plan, sum((loads := horizons[label].load).values())):
            planned = keep_planning(setup.network, _solved(setup, state, values, loads), limits_in(setup, state), plan)
            if planned is None or planned.replicas != plan.replicas or planned.too_many_for:
                return None
            plans[label] = planned
    return plans


def _solved(setup: Setup, state: State, values: Floats, loads: dict[str, float]) -> Solution:
    """`values` are the window's, before the tracked parameters were put in."""
    network, tracker, values = setup.network, setup.tracker(state), values.copy()
    values[tracker.places] = tracker.mean(state.known().bank)
    values[network.spans["reference_rate"]] = state.reference_rates or 0
    values[network.places(loads)] = list(loads.values())
    return solve(network, values)


def _moved(setup: Setup, horizon: Horizon, loads: dict[str, float], means: dict[str, float]) -> Horizon:
    return Horizon(loads, with_percentiles(setup.network, means, horizon), horizon.stable, horizon.replicas)
