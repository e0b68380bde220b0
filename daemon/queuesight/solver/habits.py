"""What real services add to the textbook: demands that depend on load, and arrivals that aren't Poisson."""

import math

import numpy as np

from queuesight.common.arrays import Floats
from queuesight.common.compiled import kernel, leaf
from queuesight.model.network import DELAY, Habits, Shape, Values
from queuesight.model.values import cut, cut_habits
from queuesight.solver.curves import below_one
from queuesight.solver.layout import NONE, Times, propagate
from queuesight.solver.quota import usable_cores


@kernel
def rescaled(shape: Shape, given: Floats) -> Floats:
    """Each row with its demands, and their reference, moved to its own open load."""
    rows = given.copy()
    nowhere, flow = np.zeros(len(shape.processor), np.bool_), np.zeros(len(shape.task))
    factors = np.zeros(len(shape.discipline))
    for row in range(len(rows)):
        values, habits = cut(shape, rows[row]), cut_habits(shape, rows[row])
        for e in range(len(flow)):
            flow[e] = values.rate[e]
        propagate(shape, values, nowhere, NONE, flow)
        follow_load(shape, values, habits, flow, factors, values.demand, habits.reference_rate)
    return rows


@leaf
def follow_load(
    shape: Shape, values: Values, habits: Habits, flow: Floats, factors: Floats, demand: Floats, rate: Floats
) -> None:
    """Fill in each `demand` under this flow, and each processor's `rate` and factor.

    From x₀ requests a second for each replica to x: D ← D · (x / x₀)^elasticity · e^(contention · (x − x₀)).
    """
    factors.fill(0.0)
    for e in range(len(flow)):
        factors[shape.processor[shape.task[e]]] += flow[e]
    for p, reference in enumerate(habits.reference_rate):
        own, factors[p] = min(max(factors[p] / values.replicas[p], habits.lowest_rate[p]), habits.highest_rate[p]), 1.0
        if reference > 0:
            factors[p] = math.exp(
                habits.elasticity[p] * math.log(own / reference) + habits.contention[p] * (own - reference)
            )
            rate[p] = own
    for e in range(len(flow)):
        demand[e] = values.demand[e] * factors[shape.processor[shape.task[e]]]


@leaf
def reshape_waits(shape: Shape, values: Values, habits: Habits, busy: Floats, times: Times, added: Floats) -> None:
    """Scale the waits in `times`, and add the wait behind a request's companions, given each replica's `busy` cores.

    With batch arrivals a single server takes (1 + companions) · D / (1 − ρ) (Burke, 1975). A server of c cores works
    through the companions c times as fast. `added` is room for what each entry's latency gains.
    """
    for e in range(len(added) - 1, -1, -1):
        p = shape.processor[shape.task[e]]
        more, on_cpu = math.expm1(habits.log_wait_factor[p]), 0.0
        if shape.discipline[p] != DELAY:
            cores = usable_cores(values, p)
            on_cpu = more * max(times.cpu[e] - values.demand[e] / min(values.cores[p], 1), 0.0)
            on_cpu += habits.companions[p] * values.demand[e] / cores / (1 - below_one(busy[p] / cores))
        added[e] = on_cpu + more * times.thread_wait[e]
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            added[e] += values.calls[c] * added[shape.callee[c]]
        times.cpu[e] += on_cpu
        times.thread_wait[e] *= 1 + more
        times.latency[e] += added[e]
