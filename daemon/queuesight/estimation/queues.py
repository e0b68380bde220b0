"""No theory knows how long a full queue is, so the latencies of the entries that share it have to say."""

import math
from typing import NamedTuple

from queuesight.common.arrays import Floats
from queuesight.common.compiled import leaf
from queuesight.solver.layout import EPSILON

FILLING, FILLED = 0.7, 0.9  # between these utilisations, a queue's length passes from theory to measurement


class Excess(NamedTuple):
    """Of one task's measured latencies over theory's, in seconds."""

    mean: float
    shared: float  # the same, unless some entry has far less
    on_cpu: float  # the mean time there, by theory
    alike: float  # the share of the mean that doesn't grow with an entry's time on the CPU, by least squares


@leaf
def fullness_of(utilization: float) -> float:
    share = min(max((utilization - FILLING) / (FILLED - FILLING), 0.0), 1.0)
    return share * share * (3 - 2 * share)


@leaf
def excess_of(flow: Floats, measured: Floats, holding: Floats, cpu: Floats, wait: float) -> Excess:
    """The arrays are by entry. One that isn't `measured` has NaN there."""
    requests, total, on_cpu, least = EPSILON, 0.0, EPSILON, math.inf
    for e, latency in enumerate(measured):
        if not math.isnan(latency):
            own = latency - holding[e] - wait
            requests, total, on_cpu = requests + flow[e], total + flow[e] * own, on_cpu + flow[e] * cpu[e]
            least = min(least, own)
    mean, on_cpu = total / requests, on_cpu / requests
    if mean <= 0:
        return Excess(mean, 0.0, on_cpu, 0.0)

    covariance, variance = 0.0, EPSILON
    for e, latency in enumerate(measured):
        if not math.isnan(latency):
            covariance += flow[e] * (cpu[e] - on_cpu) * (latency - holding[e])
            variance += flow[e] * (cpu[e] - on_cpu) ** 2
    alike = 1 - covariance / variance * on_cpu / mean
    return Excess(mean, max(min(mean, 2 * least), 0.0), on_cpu, min(max(alike, 0.0), 1.0))
