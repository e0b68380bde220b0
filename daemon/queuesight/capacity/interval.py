"""How far headroom can be believed."""

import math
from typing import NamedTuple

import numpy as np

from queuesight.capacity.limits import Limits, breaches
from queuesight.common.arrays import Floats, Ints
from queuesight.estimation.baseline import variance_beyond
from queuesight.model.network import Network
from queuesight.solver.sensitivity import STEP
from queuesight.solver.solution import solve

# Standard deviations of the logarithm of headroom, for what no fit can know:
LEAST = 0.012  # the solver's own error
MOST = 1.5
DRAWS = 16  # they give a standard deviation to within about a fifth
TAIL, UNMEASURED_TAIL = 0.03, 0.2  # of the logarithm of a percentile
BATCHING = 1.25  # on the upper end: a server that finds many requests waiting does each for less


class Uncertainty(NamedTuple):
    """What is known of a model's values."""

    expected: Floats  # the values at the baseline, with what has changed for good
    places: Ints
    covariance: Floats  # of the values at those
    departure: Floats  # by value: how far the tracker is from `expected`
    highest_load: float
    scatter: Floats  # by processor: of the logarithm of its CPU
    hidden_cpu: Floats  # by entry: a delay that might be CPU, since none is measured
    seconds: float  # over which the load was counted


def headroom_interval(
    network: Network, values: Floats, flow: Floats, factor: float, limits: Limits, known: Uncertainty, full_cpu: bool
) -> tuple[float, float]:
    """For 95%, by the delta method: at the limit b(θ, f) = 0, so d log f / dθ = −(∂b / ∂θ) / (∂b / ∂ log f).

    `flow` is the throughput of each entry under `values`. `full_cpu`: the limit is a processor that open load fills.
    """
    if factor == 0:
        return 0.0, 1.0
    spread = np.sqrt(known.covariance.diagonal()) + 1e-12
    at_limit = network.with_load(known.expected + known.departure, factor)
    if full_cpu:  # utilisation is linear in load, and far quicker to solve without pools and below the limit
        at_limit = network.with_load(at_limit, 0.8)
        at_limit[network.spans["threads"]] = np.inf
        limits = limits.without_objectives()
    steps, covariance = np.diag(spread), known.covariance / np.outer(spread, spread)
    if len(spread) > 2 * DRAWS and not full_cpu:  # each row is then dear, and this part of the variance is seldom large
        steps, covariance = _draws(known.covariance)
    nudged = np.tile(at_limit, (len(steps), 1))
    nudged[:, known.places] += STEP * steps
    returned, busier = at_limit - STEP * known.departure, network.with_load(at_limit, 1 + STEP)
    solution = solve(network, np.vstack([nudged, returned, busier, at_limit]))
    breach, busiest = breaches(network, solution, limits), solution.utilization[-1, : len(known.scatter)].argmax()
    limit = int(breach[-1].argmax())
    binding, shape_error = breach[:, limit], 0.0
    if (index := limit - breach.shape[1] + len(limits.percentiles)) >= 0:
        shape_error = TAIL if limits.percentiles[index] in limits.corrections else UNMEASURED_TAIL
    *by_value, by_departure, by_load = (binding[:-1] - binding[-1]) / STEP
    by_load = max(by_load, 1e-9)
    gradient = np.array(by_value) / by_load

    load = float(network.total_load(values))
    variance = gradient @ covariance @ gradient + (by_departure / by_load) ** 2 / 2 + LEAST**2
    variance += variance_beyond(max(known.highest_load, load), factor * load)
    variance += (shape_error / by_load) ** 2 + known.scatter[busiest] ** 2
    if requests := values[network.spans["rate"]].sum() * known.seconds:  # they came by chance, and maybe in batches
        variance += (1 + 2 * values[network.spans["companions"]].max()) / max(requests, 10.0)
    margin = math.exp(1.96 * min(math.sqrt(max(variance, 0.0)), MOST))
    hidden = np.bincount(network.hosts, flow * known.hidden_cpu, len(network.processors)) / network.capacity(values)
    return 1 / (margin / factor + float(hidden.max())), factor * margin * BATCHING


def _draws(covariance: Floats) -> tuple[Floats, Floats]:
    """Errors that have this covariance, and the weights that turn their effects into a variance.

    A value may be at zero, so each error is the difference of two steps, which both go up.
    """
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(len(covariance)), covariance, DRAWS, "ignore", method="eigh"
    )
    lift = np.abs(draws).max(axis=0)
    differences = np.hstack([np.eye(DRAWS), -np.ones((DRAWS, 1))])
    return np.vstack([lift + draws, lift]), differences.T @ differences / DRAWS
