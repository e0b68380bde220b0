"""Find the throughputs at which the users' cycle closes, and read the results off."""

import math

import numpy as np

from queuesight.common.arrays import Flags, Floats, Ints
from queuesight.common.compiled import inner, kernel, leaf
from queuesight.model.network import CLOSED, DELAY, OPEN, Shape, Values
from queuesight.model.values import cut, cut_habits
from queuesight.solver.corrections import exclude_self, find_variability
from queuesight.solver.curves import KNEE
from queuesight.solver.groups import Tables, Variability
from queuesight.solver.habits import reshape_waits
from queuesight.solver.layers import entry_times, sweep
from queuesight.solver.layout import EPSILON, Layout, Times, Traffic, lay_out, route
from queuesight.solver.pools import limit_pools
from queuesight.solver.quota import usable_cores

TOLERANCE = 1e-8  # on log throughput: far below the step of a numerical derivative
MAX_PASSES = 80
MOST_LOAD = 1.02  # of a trial: a little past full, so that the answer for a saturated processor lies inside


@inner
def _busy(traffic: Traffic, processors: int) -> Floats:
    return np.array([traffic.load[p] * traffic.size[p] for p in range(processors)])


@leaf
def _limit_load(
    shape: Shape, values: Values, busy: Floats, fixed: Floats, limit: float, kind: int, outside: Floats
) -> bool:
    """Scale one kind of load until no processor is utilised past `limit`. Other work keeps `fixed` cores busy."""
    factor = 1.0
    for p in range(len(busy)):
        if shape.discipline[p] != DELAY and busy[p] > max(limit * usable_cores(values, p), fixed[p] * (1 + 1e-9)):
            factor = min(factor, max((limit * usable_cores(values, p) - fixed[p]) / (busy[p] - fixed[p]), 1e-6))
    for e in range(len(outside)):
        if shape.load[e] == kind:
            outside[e] *= factor
    return factor < 1


@inner
def _settle(
    shape: Shape, values: Values, layout: Layout, variability: Variability, outside: Floats, fixed: Floats
) -> tuple[Tables, Times]:
    """Solve the response time law X = N / (Z + R(X)) for the closed entries in `outside`.

    Broyden's method (1965) works on log X, and updates its inverse Jacobian B by B ← B + (s − B y) sᵀB / sᵀB y, for
    a step s that shrank the gap by y. Below, B y is `foreseen` and sᵀB is `step_row`.
    """
    classes = [e for e in range(len(outside)) if shape.load[e] == CLOSED and values.users[e] > 0]
    n = len(classes)
    inverse, step, gap, last_gap, foreseen = np.zeros((n, n)), np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    last = np.zeros(n)
    passes, last_miss, retreats = 0, math.inf, 0
    while True:
        traffic = route(shape, values, layout, outside)
        if n and _limit_load(shape, values, _busy(traffic, len(fixed)), fixed, MOST_LOAD, CLOSED, outside):
            traffic = route(shape, values, layout, outside)
            for i, e in enumerate(classes):
                step[i] = math.log(outside[e] / last[i]) if passes else 0.0
        tables = sweep(shape, values, layout, traffic, variability)
        times = entry_times(shape, values, tables, variability)
        exclude_self(shape, values, tables, times)
        miss = 0.0
        for i, e in enumerate(classes):
            gap[i] = math.log(values.users[e] / (values.think[e] + times.latency[e]) / outside[e])
            miss = max(miss, abs(gap[i]))
        passes += 1
        if miss < TOLERANCE or passes == MAX_PASSES:
            return tables, times
        if miss > 2 * last_miss and retreats < 4:
            retreats += 1
            for i, e in enumerate(classes):
                step[i] /= 2
                outside[e] *= math.exp(-step[i])
            continue

        curvature = 0.0
        for i in range(n):
            foreseen[i] = 0.0
            for j in range(n):
                foreseen[i] += inverse[i, j] * (last_gap[j] - gap[j])
            curvature += step[i] * foreseen[i]
        for j in range(n):
            step_row = 0.0
            for i in range(n):
                step_row += step[i] * inverse[i, j]
            for i in range(n):
                if curvature > 0:
                    inverse[i, j] += (step[i] - foreseen[i]) * step_row / curvature
                else:  # the first step, or a secant that points the wrong way
                    inverse[i, j] = (i == j) * (0.5 if retreats or passes > 1 else 1.0)
        longest = 1.0
        for i in range(n):
            step[i] = 0.0
            for j in range(n):
                step[i] += inverse[i, j] * gap[j]
            longest = max(longest, abs(step[i]) / 2)
        for i, e in enumerate(classes):
            step[i] /= longest
            last[i], last_gap[i] = outside[e], gap[i]
            outside[e] *= math.exp(step[i])
        last_miss, retreats = miss, 0


@inner
def _overload(shape: Shape, values: Values, asked: Floats, times: Times) -> None:
    """Add to `times` along the tangent of demand / (1 − ρ) at the knee, wherever open load asks for more."""
    added = np.zeros(len(shape.task))
    for e in range(len(added) - 1, -1, -1):
        p = shape.processor[shape.task[e]]
        if shape.discipline[p] != DELAY:
            added[e] = (
                values.demand[e]
                / usable_cores(values, p)
                * max(asked[p] / usable_cores(values, p) - KNEE, 0.0)
                / (1 - KNEE) ** 2
            )
        times.cpu[e] += added[e]
        for c in range(shape.first_call[e], shape.first_call[e + 1]):
            added[e] += values.calls[c] * added[shape.callee[c]]
        times.latency[e] += added[e]


@leaf
def read_out(shape: Shape, values: Values, flow: Floats, times: Times, out: Floats) -> None:
    """Write the measurements to `out`, in the order of `MEASUREMENTS`.

    Busy cores are Σ X · demand + background, by the utilisation law, and busy threads Σ X · holding time, by Little's.
    """
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    utilization, busy_threads = processors, 2 * processors  # where each quantity starts; `busy` comes first
    latency, throughput = busy_threads + tasks, busy_threads + tasks + entries
    out.fill(0.0)
    for e in range(entries):
        t = shape.task[e]
        out[shape.processor[t]] += flow[e] * values.demand[e]
        out[busy_threads + t] += flow[e] * max(times.latency[e] - times.thread_wait[e], 0.0)
        out[latency + e] = times.latency[e]
        out[throughput + e] = flow[e]
    for p in range(processors):
        out[p] += values.background[p] * values.replicas[p]
        out[utilization + p] = out[p] / (usable_cores(values, p) * values.replicas[p])


@leaf
def _utilizations(shape: Shape, values: Values, tables: Tables, traffic: Traffic, out: Floats) -> None:
    """By station, its load over the rate at which it completes work when it is full."""
    for s in range(len(out)):
        if s >= len(shape.discipline):
            m = tables.layout.servers[s]
            out[s] = traffic.load[s] * tables.curve[s, m] / (m + 1)
        elif shape.discipline[s] != DELAY:
            out[s] = traffic.load[s] * traffic.size[s] / usable_cores(values, s)


@inner
def _solve(shape: Shape, values: Values) -> tuple[Tables, Times, Traffic, Floats]:
    """Also returns the traffic that open load asks for, and the flow through each entry."""
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    layout = lay_out(shape, values)
    outside = values.rate.copy()
    opened = route(shape, values, layout, outside)
    asked = _busy(opened, processors)
    # Past a processor's knee the model is solved at the knee, and `_overload` goes on from there.
    overloaded = _limit_load(shape, values, asked, values.background, KNEE, OPEN, outside)
    fixed = _busy(route(shape, values, layout, outside), processors) if overloaded else asked
    for e in range(entries):
        if shape.load[e] == CLOSED:
            outside[e] = values.users[e] / (values.think[e] + layout.unloaded[e])

    variability = Variability(np.zeros((tasks + 2, processors + tasks)), np.zeros(processors + tasks))
    corrected = False
    while True:
        tables, times = _settle(shape, values, layout, variability, outside, fixed)
        if corrected:
            break
        variability, corrected = find_variability(shape, values, tables, times), True
        if not variability.queued_share.any():
            break

    if not overloaded:
        return tables, times, opened, tables.traffic.flow
    _overload(shape, values, asked, times)
    for e in range(entries):
        outside[e] = max(outside[e], values.rate[e])
    return tables, times, opened, route(shape, values, layout, outside).flow


@kernel
def solve_rows(
    shape: Shape,
    rows: Floats,
    wanted: Ints,
    pools: Flags,
    measurements: Floats,
    thread_wait: Floats,
    cpu: Floats,
    offered: Floats,
    carried: Floats,
) -> None:
    """Solve each `wanted` row of values, into that row of the last arguments, which are the fields of a `Solution`.

    Only the `pools` that are marked have their size. If others prove too small they are marked, and it is solved again.
    """
    processors, tasks, entries = len(shape.discipline), len(shape.processor), len(shape.task)
    for row in wanted:
        values, trial = cut(shape, rows[row]), cut(shape, rows[row].copy())
        busy_threads, again = measurements[row, 2 * processors :], True
        while again:
            for t in range(tasks):
                trial.threads[t] = values.threads[t] if pools[row, t] else math.inf
            tables, times, opened, flow = _solve(shape, trial)
            read_out(shape, values, flow, times, measurements[row])
            _utilizations(shape, values, tables, tables.traffic, carried[row])
            again = limit_pools(shape, values, busy_threads, carried[row], pools[row], np.zeros(tasks))

        habits = cut_habits(shape, rows[row])
        if habits.log_wait_factor.any() or habits.companions.any():
            reshape_waits(shape, values, habits, _busy(opened, processors), times, np.zeros(entries))
            read_out(shape, values, flow, times, measurements[row])
        for e in range(entries):
            thread_wait[row, e], cpu[row, e] = times.thread_wait[e], times.cpu[e]
        _utilizations(shape, values, tables, opened, offered[row])
        for s in range(processors, processors + tasks):
            offered[row, s] = carried[row, s] * opened.load[s] / (tables.traffic.load[s] + EPSILON)
