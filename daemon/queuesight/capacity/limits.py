"""What a service must keep within: its objectives, and the capacity of its resources."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.estimation import tails
from queuesight.model.network import MEASUREMENTS, Network
from queuesight.solver.means import Solution

FILLED_BY_USERS = 0.99  # users slow down as they queue and never quite fill a resource; this counts as saturated
CROWD, NEARLY_FULL = 1_000, 0.85  # so many users take seconds to solve past this utilisation, so searches stop there
SEARCH_EFFORT = 5e6  # a search gives up past this many operations a pass; open load needs few passes


class Limits(NamedTuple):
    places: Ints  # of the measurements that have an objective
    percentiles: tuple[str, ...]  # that have one
    bounds: Floats  # of the first, and then of the second
    utilization: float  # the most that replicas are planned for, where there is no objective
    corrections: Mapping[str, tails.Correction] = {}

    def addresses(self, network: Network) -> list[str]:
        """Of the objectives, in the order of `bounds`."""
        return [*(network.addresses(*MEASUREMENTS)[place] for place in self.places), *self.percentiles]

    def without_objectives(self) -> "Limits":
        return self._replace(places=self.places[:0], percentiles=(), bounds=self.bounds[:0])


def limits_of(network: Network, objectives: Mapping[str, float], utilization: float) -> Limits:
    percentiles = network.percentiles_among(objectives)
    means = [address for address in objectives if address not in percentiles]
    bounds = np.array([objectives[address] for address in means + percentiles], dtype=float)
    return Limits(network.places(means), tuple(percentiles), bounds, utilization)


def is_crowd(network: Network, values: Floats) -> bool:
    return bool(values[network.spans["users"]].sum() > CROWD)


def breaches(network: Network, solution: Solution, limits: Limits, fill: float = 1.0) -> Floats:
    """A number for each resource and objective that is positive if it is over its limit, and near linear in load."""
    utilization = solution.offered / fill
    if network.closed_classes:
        taken = np.log1p(-np.minimum(solution.carried, 1 - 1e-9)) / math.log(1 - min(fill, FILLED_BY_USERS))
        utilization = np.maximum(utilization, taken)
    if not len(limits.bounds):
        return utilization - 1
    slack = limits.bounds / np.maximum(bounded(network, solution, limits), 1e-12)
    return np.concatenate([utilization - 1, np.maximum(1 - slack, -10)], axis=-1)


def bounded(network: Network, solution: Solution, limits: Limits) -> Floats:
    """What each objective bounds."""
    means = solution.measurements[..., limits.places]
    if not limits.percentiles:
        return means
    return np.append(means, tails.predict(network, solution, limits.percentiles, limits.corrections), axis=-1)
