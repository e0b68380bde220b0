"""A container's CPU limit: requests run at full speed until a period's quota is spent, and then all wait."""

import math

from queuesight.common.compiled import leaf
from queuesight.model.network import QUOTA_PERIOD, Shape, Values
from queuesight.solver.layout import EPSILON, Traffic

CREDIT = 0.7 * QUOTA_PERIOD  # how much of a slow core's time a fresh quota makes up for; fitted to the simulator


@leaf
def usable_cores(values: Values, p: int) -> float:
    return float(min(values.cores[p], values.quota[p]))


@leaf
def _stretch(cores: float, busy: float) -> float:
    """Residence time over demand in an M/M/c queue, for any real c (Sakasegawa, 1977)."""
    exponent = math.sqrt(2 * (max(cores, 1.0) + 1)) - 1
    return float(1 / min(cores, 1.0) + (busy / cores) ** exponent / (cores - busy))


@leaf
def effective_cores(shape: Shape, values: Values, traffic: Traffic, p: int) -> float:
    """The cores without a quota on which requests would take as long: all when idle, and the quota when full.

    On a slow core of speed q, the backlog takes an exponential time of mean m = D / (q − busy) to clear. The quota
    hides the first `CREDIT` seconds of that, which leaves the share e^(−CREDIT / m) of the slowdown.
    """
    cores, quota, busy = float(values.cores[p]), float(values.quota[p]), traffic.load[p] * traffic.size[p]
    if quota >= cores or busy >= quota:
        return min(cores, quota)
    work, square = EPSILON, EPSILON**2
    for e in range(len(shape.task)):
        if shape.processor[shape.task[e]] == p:
            work += traffic.flow[e] * values.demand[e]
            square += traffic.flow[e] * values.demand[e] ** 2 * (1 + shape.scv[e]) / 2
    throttled = math.exp(-CREDIT * (quota - busy) * work / square)
    target = (1 - throttled) * _stretch(cores, busy) + throttled * _stretch(quota, busy)
    low, high = quota, cores
    for _ in range(48):
        middle = (low + high) / 2
        low, high = (middle, high) if _stretch(middle, busy) >= target else (low, middle)
    return low
