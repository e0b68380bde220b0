"""The exact answer for a small network with several classes of users and no limiting pool.

Such a network has product form (Baskett, Chandy, Muntz and Palacios). Its normalising constants, one for each vector
of class populations, are built by convolving one processor at a time.
"""

import math

import numpy as np

from queuesight.common.arrays import Floats, Ints
from queuesight.common.compiled import inner, kernel, leaf
from queuesight.model.network import CLOSED, DELAY, FCFS, Shape
from queuesight.model.values import cut
from queuesight.solver.curves import with_background
from queuesight.solver.equilibrium import read_out
from queuesight.solver.layout import NONE, Times, lay_out, propagate, route

MAX_OPERATIONS = 5e6
MAX_USERS = 500  # the constants grow like e to this power


@leaf
def _one_more(table: Floats, out: Floats, work: Floats, users: Ints) -> None:
    """Add to `out` the states of `table` with one more job, of any class, at a station. `out` may be `table`."""
    for state in range(len(table)):
        stride = 1
        for k in range(len(users)):
            if (state // stride) % (users[k] + 1):
                out[state] += work[k] * table[state - stride]
            stride *= users[k] + 1


@inner
def _convolve(table: Floats, curve: Floats, work: Floats, users: Ints) -> tuple[Floats, Floats]:
    """Add a station: G'(N) = Σ f(n) · G(N − n) (Buzen, 1973), by Horner's rule.

    The second table weighs each state by the time that an arrival would take there.
    """
    m = len(curve) - 1
    step = curve[m] / (m + 1)
    plain = table.copy()
    _one_more(plain, plain, work * step, users)
    timed = plain * step
    _one_more(timed, timed, work * step, users)
    for j in range(m - 1, -1, -1):
        step = curve[j] / (j + 1)
        next_plain, next_timed = table.copy(), plain * step
        _one_more(plain, next_plain, work * step, users)
        _one_more(timed, next_timed, work * step, users)
        plain, timed = next_plain, next_timed
    return plain, timed


@kernel
def refine(shape: Shape, row: Floats, measurements: Floats, times: Times) -> None:
    """Replace an approximate solution by the exact one, if there is one and it is cheap.

    With G(N) the normalising constant of the populations N, class k has the throughput G(N − eₖ) / G(N).
    """
    values = cut(shape, row)
    layout = lay_out(shape, values)
    processors, entries = len(shape.discipline), len(shape.task)
    fronts = [e for e in range(entries) if shape.load[e] == CLOSED and values.users[e] > 0]
    users, states, servers = np.zeros(len(fronts), np.int64), 1.0, 0.0
    for k, e in enumerate(fronts):
        users[k] = int(values.users[e])
        states *= users[k] + 1 if users[k] == values.users[e] else math.inf
    hosted = np.zeros(processors)
    for e in range(entries):
        hosted[shape.processor[shape.task[e]]] += 1 if shape.scv[e] == 1 else 2
    for p in range(processors):
        servers += (layout.servers[p] + 1) * values.replicas[p]
        if values.quota[p] < values.cores[p]:
            return
        if shape.discipline[p] == FCFS and hosted[p] > 1:
            return  # only one exponential service time for all classes keeps the product form
    if layout.limited.any() or users.sum() > MAX_USERS or states * len(users) * servers * processors > MAX_OPERATIONS:
        return

    # Scaling each class by its approximate throughput keeps the constants in range.
    flows, work = np.zeros((len(fronts), entries)), np.zeros((processors, len(fronts)))
    unqueued = np.zeros(len(fronts))  # the work of thinking and of delays
    for k, front in enumerate(fronts):
        flows[k, front] = values.users[front] / (values.think[front] + times.latency[front])
        unqueued[k] = flows[k, front] * values.think[front]
        propagate(shape, values, layout.limited, NONE, flows[k])
        for e in range(entries):
            p = shape.processor[shape.task[e]]
            unqueued[k] += flows[k, e] * values.delay[e]
            if shape.discipline[p] == DELAY:
                unqueued[k] += flows[k, e] * values.demand[e]
            else:
                work[p, k] += flows[k, e] * values.demand[e] / values.replicas[p]

    plain, strides = np.ones(int(states)), np.ones(len(fronts) + 1, np.int64)
    for k in range(len(fronts)):
        strides[k + 1] = strides[k] * (users[k] + 1)
        for state in range(strides[k], strides[k + 1]):
            plain[state] = plain[state - strides[k]] * unqueued[k] / (state // strides[k])
    opened, nothing = route(shape, values, layout, values.rate), np.zeros(0)
    weighted = [nothing] * processors  # G again, with each state weighted by the time at that processor
    for p in range(processors):
        m = layout.servers[p]
        alone = np.array([max(1.0, (j + 1) / values.cores[p]) for j in range(m + 1)])
        curve = with_background(alone, opened.load[p] * opened.size[p], m, nothing, nothing)
        for copy in range(int(values.replicas[p])):
            for i in range(p + (copy > 0)):
                weighted[i] = _convolve(weighted[i], curve, work[p], users)[0]
            plain, timed = _convolve(plain, curve, work[p], users)
            if copy == 0:
                weighted[p] = timed

    flow, latency = opened.flow, np.zeros(entries)
    latency_sum, cpu_sum = np.zeros(entries), np.zeros(entries)  # weighted by flow
    for e in range(entries):
        latency_sum[e], cpu_sum[e] = flow[e] * times.latency[e], flow[e] * times.cpu[e]
    for k in range(len(fronts)):
        others = len(plain) - 1 - strides[k]
        for e in range(entries - 1, -1, -1):
            p = shape.processor[shape.task[e]]
            cpu = values.demand[e] * (1 if shape.discipline[p] == DELAY else weighted[p][others] / plain[others])
            latency[e] = cpu + values.delay[e]
            for c in range(shape.first_call[e], shape.first_call[e + 1]):
                latency[e] += values.calls[c] * latency[shape.callee[c]]
            exact = flows[k, e] * plain[others] / plain[-1]
            flow[e] += exact
            latency_sum[e] += exact * latency[e]
            cpu_sum[e] += exact * cpu
    for e in range(entries):
        times.latency[e], times.cpu[e] = latency_sum[e] / flow[e], cpu_sum[e] / flow[e]
    read_out(shape, values, flow, times, measurements)
