"""How many replicas would do."""

import math

import numpy as np

from queuesight.capacity.limits import NEARLY_FULL, SEARCH_EFFORT, Limits, breaches, is_crowd
from queuesight.common.arrays import Floats
from queuesight.model.network import Network
from queuesight.model.schema import MAX_REPLICAS
from queuesight.solver.means import Solution
from queuesight.solver.solution import effort_of, solve

MAX_ROUNDS = 40
AIM = 0.94  # of an objective; a size at which the expected latency just meets it breaks it in half the minutes
QUEUEING = 1.15  # times the latency with no queue at all; to cut it further takes ever more replicas for ever less


def _fill(limits: Limits) -> float:
    return 1.0 if len(limits.bounds) else limits.utilization


def fewest_replicas(
    network: Network, values: Floats, present: Solution, limits: Limits, at_least: Floats | float = 1.0
) -> tuple[int, ...] | None:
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
    least = np.maximum(np.floor(work / np.maximum(room, 1e-9) * (1 + 1e-9)) + 1, at_least)
    # A thread is held for at least its entry's own demand and delay.
    flow = present.measurements[network.spans["throughput"]] * (network.closed_classes == 0)
    holding = np.bincount(
        network.shape.task, flow * (cheapest * values[network.spans["demand"]] + values[network.spans["delay"]])
    )
    np.maximum.at(least, network.shape.processor, np.ceil(holding / values[network.spans["threads"]]))
    if least.max() > MAX_REPLICAS:
        return None
    counts, over = least, float(excess(present) if (least == values[span]).all() else breach(least[None])[0])
    if over > 0 and _unloaded(network, values, limits).max() > 0:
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


def enough_replicas(network: Network, values: Floats, limits: Limits, counts: Floats, most: Floats) -> Floats:
    """These `counts`, or more where the model says that they wouldn't do, and more would.

    Only a resource that would fill takes them past `most`, since the model is less sure of a latency.
    """
    values, aim = values.copy(), limits._replace(bounds=AIM * limits.bounds)
    values[network.spans["replicas"]] = counts
    solution = solve(network, values)
    if not np.count_nonzero(breaches(network, solution, aim, _fill(aim)) > 0):
        return counts

    def fewest(within: Limits) -> Floats:
        return np.array(fewest_replicas(network, values, solution, within, counts) or counts, float)

    if len(limits.bounds):
        unloaded = limits.bounds / (1 - _unloaded(network, values, limits)[-len(limits.bounds) :])
        attainable = np.where(unloaded < limits.bounds, np.maximum(aim.bounds, QUEUEING * unloaded), np.inf)
        if (attainable < np.inf).any():
            if ((found := fewest(aim._replace(bounds=attainable))) <= np.maximum(most, counts)).all():
                return found
            counts = np.clip(found, counts, np.maximum(most, counts))
    return fewest(limits.without_objectives())


def _unloaded(network: Network, values: Floats, limits: Limits) -> Floats:
    return breaches(network, solve(network, network.with_load(values, 1e-6)), limits, _fill(limits))
