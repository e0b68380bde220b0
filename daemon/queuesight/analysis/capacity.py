"""How much room is left, what gives first, and how many replicas would do."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from queuesight.arrays import Floats, Ints
from queuesight.model.network import Network
from queuesight.model.schema import MAX_REPLICAS, MAX_USERS
from queuesight.model.solver import Solution, effort_of, resources, solve

FULL = 0.99  # users slow down as they queue and never quite fill a resource; this counts as saturated
MAX_HEADROOM = 1e6
MAX_ROUNDS = 40
SEARCH_EFFORT = 5e6  # a search gives up past this many operations a pass; open load needs few passes
SPARE = 1.15  # a replica is given up only if this much more load would still fit
PATIENCE = 5  # and would have for this many windows


class Limits(NamedTuple):
    places: Ints  # of the measurements that have an objective
    bounds: Floats
    utilization: float  # the most that replicas are planned for, where there is no objective


class Headroom(NamedTuple):
    factor: float | None  # None if no load could reach a limit
    bottleneck: str | None


@dataclass(frozen=True)
class Held:
    """A replica count that an autoscaler can follow."""

    replicas: tuple[int, ...]
    too_many_for: int = 0  # windows


def limits_of(network: Network, objectives: Mapping[str, float], utilization: float) -> Limits:
    return Limits(network.places(objectives), np.array(list(objectives.values()), dtype=float), utilization)


def _breaches(network: Network, solution: Solution, limits: Limits, fill: float = 1.0) -> Floats:
    """A number for each resource and objective that is positive if it is over its limit, and near linear in load."""
    strain = solution.strain[..., 0, :] / fill
    if network.closed_classes:
        taken = np.log1p(-np.minimum(solution.strain[..., 1, :], 1 - 1e-9)) / math.log(1 - min(fill, FULL))
        strain = np.maximum(strain, taken)
    slack = limits.bounds / np.maximum(solution.measurements[..., limits.places], 1e-12)
    return np.concatenate([strain - 1, np.maximum(1 - slack, -10)], axis=-1)


def headroom(network: Network, values: Floats, present: Solution, limits: Limits) -> Headroom:
    """The factor by which all load can grow before an objective breaks or a resource saturates."""
    known = {1.0: present}

    @cache
    def worst(factor: float) -> float:
        if factor not in known:
            known[factor] = solve(network, network.with_load(values, factor))
        return float(_breaches(network, known[factor], limits).max())

    most = min(MAX_HEADROOM, MAX_USERS / max(float(values[network.spans["users"]].sum()), 1e-9))
    if network.closed_classes:
        most = min(most, max(SEARCH_EFFORT / effort_of(network, values), 10.0))
    low = high = 1.0
    while worst(high) < 0:
        if high >= most:
            return Headroom(None, None)
        low, high = high, min(high * max(1.1 / max(float(known[high].strain.max()), 1e-9), 1.3), most)
    while worst(low) > 0 and low > 1e-5:
        low, high = low * min(0.9 / max(float(known[low].strain.max()), 1e-9), 0.5 * low), low
    factor = 0.0 if worst(low) > 0 else low if low == high else float(brentq(worst, low, high, rtol=1e-3))
    at = factor or 1.0
    worst(at)
    return Headroom(factor, _bottleneck(network, network.with_load(values, at), known[at], limits))


def _bottleneck(network: Network, values: Floats, solution: Solution, limits: Limits) -> str | None:
    """The resource of which more would help most. A full pool is often just waiting for cores further down."""
    names, strain = resources(network), solution.strain.max(axis=0)
    busiest = int(strain[: len(network.processors)].argmax())
    if strain[busiest] > 0.95 * max(strain.max(), 1.0):
        return names[busiest]
    candidates = [int(s) for s in np.argsort(-strain)[:16] if strain[s] > strain.max() / 4]
    if len(candidates) < 2:
        return names[candidates[0]] if candidates else None
    rows = np.tile(values, (len(candidates), 1))
    for row, s in zip(rows, candidates, strict=True):
        place = network.slots[names[s]].place
        row[place] = math.ceil(row[place] * 1.25) if s >= len(network.processors) else row[place] * 1.25
    after = _breaches(network, solve(network, rows), limits).max(axis=1)
    # Where nothing helps alone, the busiest processor is named.
    preference = [1e-3 * strain[s] * (s < len(network.processors)) for s in candidates]
    return names[candidates[int(np.argmin(after - preference))]]


def fewest_replicas(network: Network, values: Floats, present: Solution, limits: Limits) -> tuple[int, ...] | None:
    """By processor, replicas that meet the objectives and of which none can be spared; None if no number would."""
    span, fill = network.spans["replicas"], 1.0 if len(limits.places) else limits.utilization
    cores, background = values[network.spans["cores"]], values[network.spans["background"]]

    budget = max(SEARCH_EFFORT * (1 if network.closed_classes else 20), 100 * effort_of(network, values))

    def excess(solution: Solution) -> Floats:
        return np.asarray(np.maximum(_breaches(network, solution, limits, fill), 0).sum(axis=-1))

    def breach(counts: Floats) -> Floats:
        """For each row of counts, by how much it misses; infinite once the budget is spent."""
        nonlocal budget
        rows = np.tile(values, (len(counts), 1))
        rows[:, span] = counts
        budget -= len(rows) * effort_of(network, rows[-1])
        return np.full(len(rows), np.inf) if budget < 0 else excess(solve(network, rows))

    room = cores * fill - background
    work = np.maximum(present.strain[0, : len(cores)] * cores - background, 0) * values[span]
    least = np.floor(work / np.maximum(room, 1e-9) * (1 + 1e-9)) + 1
    # A thread is held for at least its entry's own demand and delay.
    flow = present.measurements[network.spans["throughput"]] * (network.closed_classes == 0)
    held = np.bincount(network.shape.task, flow * (values[network.spans["demand"]] + values[network.spans["delay"]]))
    np.maximum.at(least, network.shape.processor, np.ceil(held / values[network.spans["threads"]]))
    if least.max() > MAX_REPLICAS:
        return None
    counts, over = least, float(excess(present) if (least == values[span]).all() else breach(least[None])[0])
    if over > 0 and _breaches(network, solve(network, network.with_load(values, 1e-6)), limits, fill).max() > 0:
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


def hold_replicas(
    network: Network, values: Floats, present: Solution, limits: Limits, held: Held | None
) -> Held | None:
    """Follow the need up at once, and down only when it is clearly and lastingly lower."""
    needed = fewest_replicas(network, values, present, limits)
    if needed is None or held is None:
        return None if needed is None else Held(needed)
    raised = tuple(map(max, needed, held.replicas))
    if raised == needed:
        return Held(needed)
    heavier = network.with_load(values, SPARE)
    roomy = fewest_replicas(network, heavier, solve(network, heavier), limits) or raised
    lowered = tuple(map(min, raised, map(max, needed, roomy)))
    if lowered == raised:
        return Held(raised)
    return Held(lowered) if held.too_many_for + 1 >= PATIENCE else Held(raised, held.too_many_for + 1)
