"""Percentiles of latency: the waits for a thread and for the CPU, plus a gamma distribution for all the rest."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import inner, kernel
from queuesight.model.network import PERCENTILES, Network
from queuesight.solver.layout import EPSILON
from queuesight.solver.means import Solution
from queuesight.solver.moments import STEEPEST, Moments

TOLERANCE = 1e-5  # on a step of Newton's method, which leaves about its square

# Abate and Whitt's Euler algorithm (1995) inverts a Laplace transform: f(t) ≈ Σ weight · Re f*(node / t) / t.
_DAMPING, _TERMS, _AVERAGED = 18.4, 28, 11
_K = np.arange(_TERMS + _AVERAGED + 1)
_NODES = _DAMPING / 2 + 1j * math.pi * _K
_TAPER = [
    sum(math.comb(_AVERAGED, j) for j in range(max(k - _TERMS, 0), _AVERAGED + 1)) / 2**_AVERAGED
    for k in range(len(_K))
]
_WEIGHTS = math.exp(_DAMPING / 2) * (-1.0) ** _K * np.where(_K == 0, 0.5, _TAPER)


def percentiles(network: Network, solution: Solution, moments: Moments, addresses: Sequence[str]) -> Floats:
    """By address, in the last axis. They are exact for M/M/c."""
    slots, latency = [network.slots[address] for address in addresses], np.array(solution.latency, ndmin=2, order="C")
    entries = np.array([slot.owner for slot in slots], np.int64)
    beyond, found = np.array([1 - PERCENTILES[slot.quantity] for slot in slots]), np.empty((len(latency), len(slots)))
    _fill_rows(latency, Moments(*(part.reshape(latency.shape) for part in moments)), entries, beyond, found)
    return found if solution.latency.ndim > 1 else found[0]


@kernel
def _fill_rows(latency: Floats, moments: Moments, entries: Ints, beyond: Floats, out: Floats) -> None:
    for i in range(len(latency)):
        for j, e in enumerate(entries):
            thread = moments.thread_chance[i, e], moments.thread_length[i, e]
            cpu = moments.cpu_chance[i, e], moments.cpu_length[i, e]
            out[i, j] = _time_beyond(beyond[j], latency[i, e] + EPSILON, moments.variance[i, e], (thread, cpu))


@inner
def _time_beyond(share: float, mean: float, variance: float, waits: tuple[tuple[float, float], ...]) -> float:
    """The time that this `share` of requests takes longer than, by Newton's method on logarithms."""
    time, rest = mean - (math.log(share) + 1) * min(math.sqrt(variance), mean), mean
    for chance, length in waits:
        rest, variance = rest - chance * length, variance - chance * (2 - chance) * length**2
    rest = max(rest, 1e-6 * mean)
    scale, low, high = max(variance / rest, rest / STEEPEST), time / 1e3, time * 1e3
    for _ in range(60):
        survival, density = 0.0, 0.0
        for k in range(len(_NODES)):
            s = _NODES[k] / time
            transform = cmath.exp(-rest / scale * cmath.log(1 + scale * s))
            for chance, length in waits:
                transform *= 1 - chance + chance / (1 + length * s)
            survival += _WEIGHTS[k] * ((1 - transform) / _NODES[k]).real
            density += _WEIGHTS[k] * transform.real
        survival = max(survival, 1e-7)
        step = min(max(math.log(survival / share) / max(density / survival, 1e-3), -1.0), 1.0)
        low, high = (time, high) if step > 0 else (low, time)
        time *= math.exp(step)
        if abs(step) < TOLERANCE:
            break
        time = time if low < time < high else math.sqrt(low * high)
    return time
