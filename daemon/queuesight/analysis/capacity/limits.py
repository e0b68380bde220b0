"""What a service must keep within: its objectives, and the capacity of its resources."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.model.network import Network
from queuesight.solver.solution import Solution

FULL = 0.99  # users slow down as they queue and never quite fill a resource; this counts as saturated
SEARCH_EFFORT = 5e6  # a search gives up past this many operations a pass; open load needs few passes


class Limits(NamedTuple):
    places: Ints  # of the measurements that have an objective
    bounds: Floats
    utilization: float  # the most that replicas are planned for, where there is no objective


def limits_of(network: Network, objectives: Mapping[str, float], utilization: float) -> Limits:
    return Limits(network.places(objectives), np.array(list(objectives.values()), dtype=float), utilization)


def breaches(network: Network, solution: Solution, limits: Limits, fill: float = 1.0) -> Floats:
    """A number for each resource and objective that is positive if it is over its limit, and near linear in load."""
    utilization = solution.offered / fill
    if network.closed_classes:
        taken = np.log1p(-np.minimum(solution.carried, 1 - 1e-9)) / math.log(1 - min(fill, FULL))
        utilization = np.maximum(utilization, taken)
    slack = limits.bounds / np.maximum(solution.measurements[..., limits.places], 1e-12)
    return np.concatenate([utilization - 1, np.maximum(1 - slack, -10)], axis=-1)
