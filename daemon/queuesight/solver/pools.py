"""Most pools of threads hardly ever fill. Such a one changes no latency, and would be the dearest part of a solve."""

import math

from queuesight.common.arrays import Flags, Floats
from queuesight.common.compiled import leaf
from queuesight.model.network import FCFS, Shape, Values
from queuesight.solver.layout import EPSILON

SELDOM = 2e-4  # the chance of a full pool, times the length of its queue, below which a pool is slack


@leaf
def is_slack(held: float, threads: float, busiest: float) -> bool:
    """`held` is the mean number of its threads that are busy, and `busiest` the utilisation of the worst queue behind.

    That number varies no more than a negative binomial one does that has its mean, and the tail of that queue:
    p(n + 1) = p(n) · ρ · (n + r) / (n + 1).
    """
    if threads == math.inf or held > threads / 2 or busiest > 0.99:
        return threads == math.inf
    tail = max(busiest, 0.01)
    r = (held + EPSILON) * (1 - tail) / tail
    ways = math.lgamma(threads + r) - math.lgamma(r) - math.lgamma(threads + 1)
    return math.exp(ways + r * math.log1p(-tail) + threads * math.log(tail)) < SELDOM * (1 - tail) ** 2


@leaf
def limit_pools(
    shape: Shape, values: Values, busy_threads: Floats, utilization: Floats, limited: Flags, busiest: Floats
) -> bool:
    """A model was solved with only some pools `limited` to their size. Mark each other one that wouldn't be slack.

    Returns whether there was one. Fills in the `utilization` of those that were unlimited, and by task the `busiest`.
    """
    processors, changed = len(shape.discipline), False
    busiest.fill(0.0)
    for e in range(len(shape.task) - 1, -1, -1):  # callees first
        t, p = shape.task[e], shape.processor[shape.task[e]]
        unevenness = max((1 + shape.scv[e]) / 2, 1.0) if shape.discipline[p] == FCFS else 1.0
        busiest[t] = max(busiest[t], utilization[p] ** (1 / unevenness))
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            busiest[t] = max(busiest[t], busiest[shape.task[shape.callee[c]]])
        if e and shape.task[e - 1] == t:
            continue
        if not limited[t]:
            held = busy_threads[t] / values.replicas[p]
            utilization[processors + t] = held / values.threads[t]
            if not is_slack(held, values.threads[t], busiest[t]):
                limited[t] = changed = True
        if limited[t]:
            busiest[t] = max(busiest[t], utilization[processors + t])
    return changed
