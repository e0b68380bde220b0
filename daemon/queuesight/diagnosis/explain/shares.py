"""Each factor's share of a change in latency.

Factors interact: more traffic and a dearer query together cost more than the sum of each alone. So a factor's share is
the mean of what it adds, over the orders in which they might have come (Shapley, 1953). Such shares add up.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.diagnosis.explain.contrast import Contrast
from queuesight.model.network import UNLOADED
from queuesight.model.readings import FULL
from queuesight.solver.solution import full_resource, solve

MOST_ORDERS = 24
LITTLE = 0.05  # factors that add less than this to a full resource's load explain only a part of its queue


class Shares(NamedTuple):
    """By entry, in seconds."""

    before: Floats
    after: Floats  # NaN for a full queue that wasn't measured, since no model says how long that is
    parts: Floats  # by factor and entry
    weights: Floats  # each entry's share of the requests that come from outside
    full: int | None  # the resource, if the shares are those of its load

    def mean(self, seconds: Floats) -> Floats:
        """Over the requests from outside."""
        front = self.weights > 0
        return np.asarray(seconds[..., front] @ self.weights[front])


def shares_of(contrast: Contrast) -> Shares:
    network, (sets, orders) = contrast.network, _orders(len(contrast.factors))
    rows = contrast.values(sets)
    solved, ends = solve(network, rows), orders[0, [0, -1]]
    flow = (solved.measurements[ends[1], network.spans["throughput"]] + 1e-12) * (network.shape.load != UNLOADED)
    is_full = solved.offered >= FULL
    is_full[ends] |= contrast.full
    measured, modelled = np.array([contrast.before, contrast.after]), solved.latency[ends]
    modelled[is_full[ends].any(axis=1)] = np.nan
    before, after = np.where(np.isnan(measured), modelled, measured)

    steady = ~is_full[orders].any(axis=(1, 2))
    if steady.any():
        return Shares(before, after, _mean_gains(solved.latency, sets, orders[steady]), flow / flow.sum(), None)

    # Each factor keeps what it adds to a lone request. The rest is queueing, and goes to those that caused it.
    full = full_resource(network, (is_full[ends] if is_full[ends].any() else is_full).max(axis=0))
    alone = _mean_gains(solve(network, network.with_load(rows, 1e-6)).latency, sets, orders)
    queueing = after - before - alone.sum(axis=0)
    # What a full resource refuses looks like less traffic, and is no relief.
    pushes = np.maximum(_mean_gains(solved.offered[:, [full]], sets, orders) * np.sign(queueing), 0.0)
    parts = alone + queueing * pushes / np.maximum(pushes.sum(axis=0), LITTLE)
    return Shares(before, after, parts, flow / flow.sum(), full)


@cache
def _orders(count: int) -> tuple[Flags, Ints]:
    """Sets of factors; and for each order, the sets that it passes through. Too many orders are sampled, in pairs."""
    if math.factorial(count) <= MOST_ORDERS:
        orders = np.array(list(itertools.permutations(range(count))))
    else:
        half = np.random.default_rng(0).permuted(np.tile(np.arange(count), (MOST_ORDERS // 2, 1)), axis=1)
        orders = np.concatenate([half, count - 1 - half])
    passed = orders[:, None, :] < np.arange(count + 1)[:, None]
    sets, numbers = np.unique(passed.reshape(-1, count), axis=0, return_inverse=True)
    return sets, numbers.reshape(len(orders), count + 1)


def _mean_gains(outcomes: Floats, sets: Flags, orders: Ints) -> Floats:
    """By factor: what it adds to each column of `outcomes`, which has a row for each set."""
    joining = sets[orders[:, 1:]] & ~sets[orders[:, :-1]]
    return np.asarray(np.einsum("osf,osc->fc", joining, np.diff(outcomes[orders], axis=1)) / len(orders))
