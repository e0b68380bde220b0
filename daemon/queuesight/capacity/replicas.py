"""How many replicas would do."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from queuesight.capacity.limits import NEARLY_FULL, SEARCH_EFFORT, Limits, breaches, is_crowd
from queuesight.common.arrays import Flags, Floats
from queuesight.model.network import Network
from queuesight.model.schema import MAX_REPLICAS
from queuesight.solver.means import Solution
from queuesight.solver.solution import effort_of, solve

MAX_ROUNDS = 40
SPARE = 1.15  # a replica is given up only if this much more load would still fit
PATIENCE = 5  # and would have for this many windows
SURGE_GROWTH = 1.5  # of a saturated tier, whose true load is unknown


@dataclass(frozen=True)
class ReplicaPlan:
    """A replica count that an autoscaler can follow."""

    replicas: tuple[int, ...]
    too_many_for: int = 0  # windows


def _fill(limits: Limits) -> float:
    return 1.0 if len(limits.bounds) else limits.utilization


def fewest_replicas(network: Network, values: Floats, present: Solution, limits: Limits) -> tuple[int, ...] | None:
    """By processor, replicas that meet the objectives and of which none can be spared; None if no number would."""
    span, fill = network.spans["replicas"], _fill(limits)
    cores, background = network.usable_cores(values), values[network.spans["background"]]

    budget = max(SEARCH_EFFORT * (1 if network.closed_classes else 20), 100 * effort_of(network, values))

    def excess(solution: Solution) -> Floats:
        return np.asarray(np.maximum(breaches(network, solution, limits, fill), 0).sum(axis=-1))

    def breach(counts: Floats) -> Floats:
        """For each row of counts, by how much it misses; infinite once the budget is spent."""
        nonlocal budget
        rows = np.tile(values, (len(counts), 1))
        rows[:, span] = counts
        budget -= len(rows) * effort_of(network, rows[-1])
        return np.full(len(rows), np.inf) if budget < 0 else excess(solve(network, rows))

    room = cores * fill - background
    work = np.maximum(present.offered[: len(cores)] * cores - background, 0) * values[span]
    cheapest = 0.5 if values[network.spans["reference_rate"]].any() else 1.0  # other counts may change the demands
    if is_crowd(network, values):
        room, work = cores * min(fill, NEARLY_FULL) - background, present.carried[: len(cores)] * cores * values[span]
    work *= cheapest
    least = np.floor(work / np.maximum(room, 1e-9) * (1 + 1e-9)) + 1
    # A thread is held for at least its entry's own demand and delay.
    flow = present.measurements[network.spans["throughput"]] * (network.closed_classes == 0)
    holding = np.bincount(
        network.shape.task, flow * (cheapest * values[network.spans["demand"]] + values[network.spans["delay"]])
    )
    np.maximum.at(least, network.shape.processor, np.ceil(holding / values[network.spans["threads"]]))
    if least.max() > MAX_REPLICAS:
        return None
    counts, over = least, float(excess(present) if (least == values[span]).all() else breach(least[None])[0])
    if over > 0 and breaches(network, solve(network, network.with_load(values, 1e-6)), limits, fill).max() > 0:
        return None
    for _ in range(MAX_ROUNDS):
        if over in (0, math.inf):
            break
        # Add where it helps most for each replica. Growing all together gets past tiers that only help jointly.
        more = np.minimum(counts + np.ceil(counts / 4), MAX_REPLICAS)
        trials = np.vstack([np.where(np.eye(len(counts), dtype=bool), more, counts), more])
        after = breach(trials)
        gain = (over - after) / np.maximum((trials - counts).sum(axis=1), 1)
        best = int(gain.argmax()) if gain.max() > 1e-6 else -1
        counts, over = trials[best], float(after[best])
    if over > 0:
        return None
    for p in np.flatnonzero(counts > least):
        too_few = least[p] - 1
        while counts[p] - too_few > 1:
            trial = counts.copy()
            trial[p] = (counts[p] + too_few) // 2 if counts[p] > 8 else counts[p] - 1
            counts, too_few = (trial, too_few) if breach(trial[None])[0] == 0 else (counts, trial[p])
    return tuple(int(count) for count in counts)


def plan_replicas(network: Network, present: Solution, limits: Limits, plan: ReplicaPlan | None) -> ReplicaPlan | None:
    """Follow the need up at once, and down only when it is clearly and lastingly lower."""
    values = present.values
    if plan is None or not (fit := _try(network, present, limits, plan.replicas))[0]:
        needed = fewest_replicas(network, values, present, limits)
        return ReplicaPlan(tuple(map(max, needed, plan.replicas if plan else needed))) if needed else None
    too_many_for = plan.too_many_for + 1 if fit[1:].any() else 0
    if too_many_for < PATIENCE:
        return ReplicaPlan(plan.replicas, too_many_for)
    heavier = network.with_load(values, SPARE)
    return ReplicaPlan(fewest_replicas(network, heavier, solve(network, heavier), limits) or plan.replicas)


def _try(network: Network, present: Solution, limits: Limits, replicas: tuple[int, ...]) -> Flags:
    """Would these do? And under `SPARE` times the load, would one fewer, on each processor that has the CPU for it?"""
    values, span, counts = present.values, network.spans["replicas"], np.array(replicas)
    fill = NEARLY_FULL / SPARE if is_crowd(network, values) else _fill(limits)
    needs = present.utilization[: len(counts)] * values[span] / fill
    [spared] = (counts - 1 > needs).nonzero()
    rows = np.array([values, *[network.with_load(values, SPARE)] * len(spared)])
    rows[:, span] = counts
    rows[1 + np.arange(len(spared)), span.start + spared] -= 1
    return np.asarray(breaches(network, solve(network, rows), limits, _fill(limits)).max(axis=1) <= 0)


def no_fewer(network: Network, values: Floats, plan: ReplicaPlan | None, earlier: ReplicaPlan | None) -> ReplicaPlan:
    """Than in the `earlier` plan, or if there was none, than now."""
    least = earlier.replicas if earlier else tuple(int(count) for count in values[network.spans["replicas"]])
    return ReplicaPlan(tuple(map(max, least, plan.replicas if plan else least)))


def meet_surge(network: Network, values: Floats, saturated: Flags, plans: Iterable[ReplicaPlan | None]) -> ReplicaPlan:
    """Half as many again on each `saturated` processor, and nowhere fewer than now, or than any of these plans has."""
    present = values[network.spans["replicas"]]
    least = np.minimum(np.ceil(present * np.where(saturated, SURGE_GROWTH, 1.0)), MAX_REPLICAS)
    return ReplicaPlan(tuple(int(count) for count in np.vstack([least, *(p.replicas for p in plans if p)]).max(axis=0)))
