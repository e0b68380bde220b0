"""How far load can grow, and what gives first."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from queuesight.capacity.interval import Uncertainty, headroom_interval
from queuesight.capacity.limits import NEARLY_FULL, SEARCH_EFFORT, Limits, breaches, is_crowd
from queuesight.common.arrays import Floats
from queuesight.model.network import Network
from queuesight.model.schema import MAX_USERS
from queuesight.solver.means import SATURATED, Solution
from queuesight.solver.solution import effort_of, full_resource, resources, solve

MAX_HEADROOM = 1e6


class Headroom(NamedTuple):
    factor: float | None  # None if no load could reach a limit
    bottleneck: str | None
    low: float | None = None  # a 95% interval, where the model was learned from data
    high: float | None = None


NO_FIGURE = Headroom(None, None)


class _Trial(NamedTuple):
    solution: Solution
    breach: float


def headroom(
    network: Network, values: Floats, present: Solution, limits: Limits, known: Uncertainty | None = None
) -> Headroom:
    """The factor by which all load can grow before an objective breaks or a resource saturates."""
    room = _search(network, values, present, limits)
    if known is None or room.factor is None:
        return room
    flow = present.measurements[network.spans["throughput"]]
    full_cpu = (
        not network.closed_classes and not len(limits.bounds) and not (room.bottleneck or "").endswith(".threads")
    )
    interval = headroom_interval(network, values, flow, room.factor, limits, known, full_cpu)
    return Headroom(room.factor, room.bottleneck, *interval)


def _search(network: Network, values: Floats, present: Solution, limits: Limits) -> Headroom:
    @cache
    def at(factor: float) -> _Trial:
        solution = present if factor == 1 else solve(network, network.with_load(values, factor))
        return _Trial(solution, float(breaches(network, solution, limits).max()))

    def worst(factor: float) -> float:
        return at(factor).breach

    def busiest(factor: float) -> float:
        return max(float(at(factor).solution.utilization.max()), 1e-9)

    most = min(MAX_HEADROOM, MAX_USERS / max(float(values[network.spans["users"]].sum()), 1e-9))
    if network.closed_classes:
        most = min(most, max(SEARCH_EFFORT / effort_of(network, values), 10.0))
    ceiling = max(NEARLY_FULL / busiest(1.0), 1.0) if is_crowd(network, values) else math.inf
    low = high = 1.0
    while worst(high) < 0:
        if high >= ceiling:
            return Headroom(high, resources(network, values)[int(at(high).solution.utilization.argmax())])
        if high >= most:
            return NO_FIGURE
        low, high = high, min(high * max(1.1 / busiest(high), 1.3), most, ceiling)
    while worst(low) > 0 and low > 1e-5:  # at least squaring, so that a hopeless objective is soon known
        low, high = low * min(0.9 / busiest(low), 0.5 * low), low
    factor = 0.0
    if worst(low) <= 0:
        factor = low if low == high else float(brentq(worst, low, high, rtol=1e-3))
    if not present.stable:  # whatever would give first on the way up, it is this that now holds everything back
        return Headroom(factor, resources(network, values)[full_resource(network, present.offered >= SATURATED)])
    limit = factor or 1.0
    return Headroom(factor, _bottleneck(network, network.with_load(values, limit), at(limit).solution, limits))


def _bottleneck(network: Network, values: Floats, solution: Solution, limits: Limits) -> str | None:
    """The resource of which more would help most. A full pool is often just waiting for cores further down."""
    names, utilization = resources(network, values), solution.utilization
    busiest = int(utilization[: len(network.processors)].argmax())
    if utilization[busiest] > 0.95 * max(utilization.max(), 1.0):
        return names[busiest]
    candidates = [int(s) for s in np.argsort(-utilization)[:16] if utilization[s] > utilization.max() / 4]
    if len(candidates) < 2:
        return names[candidates[0]] if candidates else None
    rows = np.tile(values, (len(candidates), 1))
    for row, s in zip(rows, candidates, strict=True):
        place = network.slots[names[s]].place
        if s < len(network.processors):
            row[network.spans["cores"]][s] *= 1.25
            row[network.spans["quota"]][s] *= 1.25
        else:
            row[place] = math.ceil(row[place] * 1.25)
    after = breaches(network, solve(network, rows), limits).max(axis=1)
    # Where nothing helps alone, the busiest processor is named.
    preference = [1e-3 * utilization[s] * (s < len(network.processors)) for s in candidates]
    return names[candidates[int(np.argmin(after - preference))]]
